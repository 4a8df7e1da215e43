from pathlib import Path

import pytest

from mppflow import MppflowError, load_model
from mppflow.errors import ModelError
from mppflow.models.inference import predictor_of
from mppflow.terms import term, weighted


@pytest.fixture
def folder(tmp_path):
    load_model().save(tmp_path / "model")
    return tmp_path / "model"


def test_a_saved_model_loads_unchanged(folder):
    assert load_model(folder) == load_model("vehicles")
    assert load_model(folder).key == load_model().key != load_model().with_settings(label="x").key


def test_only_models_with_the_newer_settings_get_format_3(tmp_path):
    old = load_model(Path(__file__).parents[1] / "promises/format-1/model")
    old.save(tmp_path / "old")
    text = (tmp_path / "old/model.toml").read_text()
    assert "format = 1" in text and "classes" not in text and "normalisation" not in text
    for changes in {"classes": ("yacht", "barge")}, {"local_normalisation": True}:
        old.with_settings(**changes).save(tmp_path / "new")
        new = load_model(tmp_path / "new")
        assert new.settings.format == 3 and new.key != old.key
        assert new.with_settings(classes=(), local_normalisation=False).key == old.key


def test_the_built_in_model_is_small_and_states_its_terms():
    model = load_model()
    assert len(model.weights) < 10e6
    assert "academic use only" in model.card.lower()


def test_the_open_model_is_like_the_default_one_but_for_its_terms():
    model, usual = load_model("vehicles-open"), load_model()
    for name in "architecture", "classes", "label", "resolution", "sizes":
        assert getattr(model.settings, name) == getattr(usual.settings, name)
    assert model.int8 and model.screening and model.settings.screening
    assert "academic" not in model.card.lower()
    assert all(words in model.card for words in ("CC BY 4.0", "second hand", "model-labelled"))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_settings_saved_on_windows_load(folder, encoding):
    text = (folder / "model.toml").read_text()
    (folder / "model.toml").write_text(text, encoding, newline="\r\n")
    assert load_model(folder).key == load_model().key


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("format = ", "novelty = 1\nformat = 9", "upgrade mppflow"),
        ("resolution =", "resolutoin =", "did you mean 'resolution'"),
        ('kind = "overlap"', 'kind = "overlaps"', "did you mean 'overlap'"),
        ("[energy]", "[energy", "not valid TOML"),
    ],
)
def test_wrong_settings_are_explained(folder, old, new, cause):
    (folder / "model.toml").write_text((folder / "model.toml").read_text().replace(old, new))
    with pytest.raises(ModelError, match=cause):
        load_model(folder)


def test_cut_or_foreign_weights_are_refused(folder):
    with pytest.raises(ModelError, match="channels"):
        predictor_of(load_model(folder).with_settings(channels=(8, 8, 8), int8=False))
    (folder / "network.safetensors").write_bytes(load_model().weights[:-9])
    with pytest.raises(ModelError, match="damaged"):
        load_model(folder)


def test_a_users_term_changes_the_key_and_is_never_saved(tmp_path):
    @term()
    def long(y):
        return y.length

    one, other = (load_model().with_terms(weighted(long, weight)) for weight in (1, 2))
    assert len({one.key, other.key, load_model().key}) == 3
    with pytest.raises(ModelError, match="no code"):
        one.save(tmp_path)


@pytest.mark.parametrize("name", ["vehicles", "plantation"])
def test_an_added_built_in_term_is_saved(tmp_path, name):
    model = load_model(name).with_terms(weighted("alignment", 0.3, name="crosswise", turn=1.571))
    model.save(tmp_path)
    stored = load_model(tmp_path)
    assert (stored.energy, stored.scoring) == (model.energy, model.scoring)


def bare(y, limit=1.0):
    return y.length - limit


@pytest.mark.parametrize(
    ("slip", "remedy"),
    [
        (lambda: term(bare), "brackets"),
        (lambda: weighted(bare, 1), "@term"),
        (lambda: weighted("alignmnt", 1), "did you mean 'alignment'"),
        (lambda: weighted(term()(bare), 1, limt=3), "did you mean 'limit'"),
        (lambda: load_model().with_terms(term()(bare)), "weighted"),
    ],
)
def test_slips_in_adding_a_term_are_explained(slip, remedy):
    with pytest.raises(MppflowError, match=remedy):
        slip()
