from pathlib import Path

from promises.surface import surface

PROMISED = set(Path(__file__).with_name("surface.txt").read_text("utf-8").splitlines())


def test_nothing_that_was_promised_has_gone():
    assert sorted(PROMISED - surface()) == []


def test_nothing_becomes_public_unnoticed():
    """If it is meant to last, add its line to surface.txt and describe it in the docs."""
    assert sorted(surface() - PROMISED) == []
