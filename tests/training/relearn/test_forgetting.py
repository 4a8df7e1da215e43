"""What relearning on one kind of imagery does about a catalogue's other kinds."""

from types import SimpleNamespace

import numpy as np
import pytest
from catalog.samples import JUNE
from scipy.ndimage import gaussian_filter, uniform_filter1d
from scipy.spatial import KDTree

from mppflow.models.model import load_model
from mppflow.simulation.town import town_block
from mppflow.training.dataset import Example, digest_of
from mppflow.training.relearn import forgetting
from mppflow.training.relearn import run as relearning
from mppflow.training.relearn.cells import read_cells, reviewed_cells
from mppflow.training.relearn.compare import Comparison, Figure, Retention
from mppflow.training.relearn.forgetting import (
    TOLERANCES,
    look_of,
    other_imagery,
    with_steady_count,
)


def test_haze_dusk_blur_and_one_band_look_unlike_a_clear_day_and_nodata_does_not():
    clear = town_block(7, 0, 0)[0]

    def differs(pixels):
        return (abs(look_of(pixels.astype(np.uint8)) - look_of(clear)) > TOLERANCES).any()

    others = (
        0.4 * clear + 120,
        clear / 3,
        gaussian_filter(clear, (1.5, 1.5, 0)),
        uniform_filter1d(clear, 5, axis=0),
        uniform_filter1d(clear, 5, axis=1),
        clear[..., [1] * 3],
    )
    assert all(map(differs, others)) and not differs(np.pad(clear, ((0, 90), (0, 90), (0, 0))))


def test_only_imagery_unlike_the_labels_is_taken_and_its_labels_are_true(catalog, town):
    model = load_model()
    town("hazy", transmission=0.4).review()
    town("as hazy", seed=9, east=1000, transmission=0.4)
    clear = town("clear", seed=8, time=JUNE)
    town("gone", east=2000).path.unlink()
    other = other_imagery(
        catalog, model, read_cells(reviewed_cells(catalog), model), rehearses=True
    )
    pieces = [*other.rehearsed, *other.checked]
    assert {piece.name for piece in pieces} == {"clear"}
    assert len(set(map(digest_of, pieces))) == len(pieces)
    [first] = [one for one in pieces if np.array_equal(one.pixels, clear.pixels[:160, :160])]
    distance = KDTree(clear.objects[:, :2]).query(first.objects[:, :2])[0]
    assert len(distance) > 20 and np.mean(distance < 2) > 0.95


def test_a_count_that_swells_or_shrinks_on_other_imagery_is_a_fault_too():
    def fault(count):
        return Retention(pieces=5, objects=80, kept=80, counts=(100, count)).fault(0.9)

    assert fault(110) is None and fault(91) is None
    assert fault(115) == "counts 15% more" and fault(85) == "counts 15% fewer"


@pytest.mark.parametrize(("threshold", "count"), [(0.1, 105), (0.49, 102), (0.9, 95)])
def test_the_threshold_moves_only_as_far_as_keeps_the_other_count(threshold, count, monkeypatch):
    scores = np.linspace(0.0025, 0.9975, 200)
    monkeypatch.setattr(forgetting, "assess", lambda *_, **__: [SimpleNamespace(score=scores)])
    piece = Example("clear", np.zeros((8, 8, 3)), np.zeros((100, 5)), np.zeros(100, bool))
    other = forgetting.OtherImagery([], [piece])
    candidate = load_model().with_settings(threshold=threshold)
    assert (scores >= with_steady_count(candidate, other, 0.9).settings.threshold).sum() == count
    assert with_steady_count(candidate, other, 0).settings.threshold == threshold


def test_a_comparison_that_is_blind_says_so_and_how_the_count_moved():
    caveat = Comparison(scenes=5, objects=90, figures={}, counts=(60, 84)).caveat()
    assert "cannot see" in caveat and "+40%" in caveat


def test_a_candidate_that_loses_the_other_imagery_is_not_promoted(catalog, town, monkeypatch):
    town("hazy", transmission=0.4).review()
    town("clear", seed=8, time=JUNE)
    gain = Figure(current=0.5, candidate=0.8, least_gain=0.2)
    better = Comparison(scenes=5, objects=50, figures={"AP": gain, "F1": gain})
    monkeypatch.setattr(relearning, "compare", lambda *_: better)
    monkeypatch.setattr(relearning, "refit", lambda model, *_, **__: model)
    monkeypatch.setattr(relearning, "with_true_count", lambda model, *_: model)
    monkeypatch.setattr(relearning, "assess", lambda *_, **__: [])

    def verdict(threshold, **options):
        monkeypatch.setattr(
            relearning,
            "with_steady_count",
            lambda model, *_: model.with_settings(threshold=threshold),
        )
        return relearning.relearn(None, catalog.folder.location, force=True, **options)

    blind = verdict(1)
    assert blind.outcome == "kept" and "loses 100%" in blind.reason
    sound = verdict(load_model().settings.threshold + 0.01)
    retention = sound.comparison.retention
    assert sound.outcome == "promoted" and retention.kept > 0.95 * retention.objects > 20
    assert "other imagery" in sound.in_full() and "cannot see" not in sound.in_full()
    assert verdict(1, min_retention=0).outcome == "promoted"
