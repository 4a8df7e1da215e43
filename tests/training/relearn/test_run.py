"""The command, on simulated scenes. benchmarks/relearning.py does the same on real ones."""

import json
import shutil
from pathlib import Path

import pytest
from training.relearn.labelled import write_labelled

from mppflow.catalog.catalog import Catalog
from mppflow.evaluation.detections import summarise
from mppflow.models.model import load_model
from mppflow.training.calibration import assess
from mppflow.training.dataset import digest_of, read_examples
from mppflow.training.relearn import run as relearning

SCENES, STEPS = 10, 12
# Haze hardly troubles the built-in model.
(VEHICLES_3,) = Path(__file__).parents[2].glob("promises/vehicles-3/catalog/_catalog/models/*")


@pytest.fixture
def models(catalog):
    return catalog.models


@pytest.fixture
def relearn(run, tmp_path):
    def relearn(data, *options):
        words = ("--catalog", tmp_path / "catalog", "--gsd", 0.5, "--json", *options)
        result = run("relearn", data, *words)
        assert result.exit_code == 0, result.stderr
        return json.loads(result.stdout)

    return relearn


@pytest.fixture
def fits(models, monkeypatch):
    """A current model that keeps nothing, and in place of the fit, one that mends just that."""
    good, calls = load_model(), []
    models.promote(models.add(good.with_settings(threshold=1, version="1")).name)

    def refit(model, *_, **__):
        calls.append(model.title)
        return model.with_settings(threshold=good.settings.threshold)

    monkeypatch.setattr(relearning, "refit", refit)
    return calls


def test_hazy_labels_promote_a_model_that_is_better_on_further_hazy_scenes(
    relearn, models, tmp_path
):
    given, old = {f"view{number}" for number in range(SCENES)}, load_model(VEHICLES_3)
    models.promote(models.add(old).name)
    for haze in (0.3, 0.2, 0.15, 0.1, 0.06):  # the lightest that troubles it
        scenes = read_examples(write_labelled(tmp_path / "all", SCENES + 4, haze), 0.5, gsd=0.5)
        further = [scene for scene in scenes if scene.name not in given]
        before = summarise(assess(old, further), old.settings.threshold)
        if before.f1 < 0.5:
            break

    verdict = relearn(write_labelled(tmp_path / "hazy", SCENES, haze), "--network-steps", STEPS)
    assert verdict["outcome"] == "promoted", verdict["reason"]
    assert models.current().name == verdict["candidate"]
    new = models.load(verdict["candidate"])
    learned = {scene.name for scene in scenes if digest_of(scene) in new.settings.learned_from}
    assert learned == given - set(verdict["held_back"]) and len(verdict["held_back"]) >= 5
    after = summarise(assess(new, further), new.settings.threshold)
    assert after.ap > before.ap and after.f1 > before.f1 + 0.1


def test_shuffled_labels_promote_nothing(relearn, models, tmp_path):
    verdict = relearn(write_labelled(tmp_path / "shuffled", 7, shuffled=True))
    assert verdict["outcome"] == "kept"
    assert models.current().key == load_model().key and len(models.history()) == 1
    assert "not promoted" in models.version(verdict["candidate"]).note


def test_only_new_labels_or_options_are_learned_from(relearn, models, fits, tmp_path):
    data = write_labelled(tmp_path / "labels", 7)
    assert relearn(data)["outcome"] == "promoted" and models.current().name == "vehicles@2"
    moved = shutil.move(data, tmp_path / "moved")
    lines = (moved / "view0.txt").read_text().splitlines(keepends=True)
    (moved / "view0.txt").write_text("".join(reversed(lines)))
    assert "no labels are new" in relearn(moved)["reason"]

    models.roll_back()
    assert relearn(moved)["outcome"] == "skipped" and models.current().name == "vehicles@1"
    assert relearn(moved, "--force")["candidate"] == "vehicles@3"
    assert relearn(moved, "--margin", 0.02)["outcome"] == "kept"
    (moved / "view0.txt").write_text("".join(lines[1:]))
    assert relearn(moved)["outcome"] == "kept"
    assert len(fits) == 4


def test_a_promotion_made_meanwhile_stands(run, models, fits, tmp_path, monkeypatch):
    other, judge = models.add(load_model().with_settings(name="other")).name, relearning.judge
    monkeypatch.setattr(relearning, "judge", lambda *given: models.promote(other) and judge(*given))
    data = write_labelled(tmp_path / "labels", 7)
    result = run("relearn", data, "--catalog", tmp_path / "catalog", "--gsd", 0.5)
    assert result.exit_code == 1 and f"the current model is now {other}" in result.stderr
    assert models.current().name == other


def test_too_few_scenes_are_said_to_be(relearn, fits, tmp_path):
    verdict = relearn(write_labelled(tmp_path / "labels", 4))
    assert verdict["outcome"] == "skipped" and "label 3 more" in verdict["reason"] and not fits


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ((), "not a folder or a file"),
        (("--margin", 0), "margin"),
        (("--method", "guess"), "contrastive"),
    ],
)
def test_bad_input_gets_one_line_and_makes_no_catalogue(run, tmp_path, options, words):
    result = run("relearn", tmp_path / "absent", "--catalog", tmp_path / "catalog", *options)
    [line] = result.stderr.splitlines()
    assert result.exit_code == 1 and words in line and not (tmp_path / "catalog").exists()


def test_a_folder_without_labels_makes_no_catalogue(run, tmp_path):
    (tmp_path / "empty").mkdir()
    result = run("relearn", tmp_path / "empty", "--catalog", tmp_path / "catalog")
    assert result.exit_code == 1 and "empty" in result.stderr
    assert not (tmp_path / "catalog").exists()


def test_readable_labels_start_a_catalogue(relearn, tmp_path):
    verdict = relearn(write_labelled(tmp_path / "labels", 2))
    assert Catalog(tmp_path / "catalog").models.current().name == verdict["current"]


def test_reviewed_cells_need_no_folder(run, catalog, town, fits):
    def relearned():
        result = run("relearn", "--catalog", catalog.folder.location)
        assert result.exit_code == 0, result.stderr
        return result.stdout

    lot = town("lot")
    assert "no cell has been reviewed" in relearned()
    lot.review(range(3))
    assert "needs 5 cells with objects" in relearned() and not fits
    lot.review()
    printed = relearned()
    assert "Promoted vehicles@2" in printed and "cannot see whether" in printed
    assert "no labels are new" in relearned()


def test_cells_of_points_and_boxes_fine_tune_a_real_model(catalog, town):
    town("hazy", transmission=0.3).review()
    town("clear", seed=8, east=1000)
    verdict = relearning.relearn(None, catalog.folder.location, network_steps=2)
    assert verdict.comparison.unit == "cells" and verdict.comparison.figures["AP"].candidate > 0.5
    candidate = catalog.models.load(verdict.candidate)
    assert len(candidate.settings.learned_from) > len(load_model().settings.learned_from)
    # The clear town is rehearsed, and so few cells must not undo what suits it.
    assert "rehearsing" in candidate.card and candidate.weights != load_model().weights
    for name in ("scoring", "surroundings", "calibration"):
        assert getattr(candidate.settings, name) == getattr(load_model().settings, name)


def test_cells_refuse_what_does_not_suit_them(run, catalog, town, tmp_path):
    town("lot").review()
    for words, remedy in (
        (("--catalog", tmp_path / "absent"), "not a catalogue"),
        (("--catalog", catalog.folder.location, "--method", "margin"), "leave it out"),
        (("--catalog", catalog.folder.location, "--area", "lots.gpkg"), "export"),
    ):
        result = run("relearn", *words)
        [line] = result.stderr.splitlines()
        assert result.exit_code == 1 and remedy in line
    assert not (tmp_path / "absent").exists()
