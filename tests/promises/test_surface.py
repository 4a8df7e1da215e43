from promises.surface import PINNED, surface

PROMISED = set(PINNED.read_text("utf-8").splitlines())


def test_nothing_that_was_promised_has_gone():
    assert sorted(PROMISED - surface()) == []


def test_nothing_becomes_public_unnoticed():
    """If it is meant to last, run surface.py, which pins it, and describe it in the docs."""
    assert sorted(surface() - PROMISED) == []
