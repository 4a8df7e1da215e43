import numpy as np
import pytest
from PIL import Image
from tracking.sequences import figures, mot_text, opened, sequence, tracked

from mppflow.execution.executor import ThreadExecutor
from mppflow.models.model import load_model
from mppflow.tracking.training import fit as learning
from mppflow.tracking.training.samples import labelled_sample

DEAF = ["energy.constant=9", "tracking.persistence=0.01"]


def test_weights_rank_the_truth_best_despite_flipped_constraints(tmp_path):
    rng, parts = np.random.default_rng(0), []
    for seed in (0, 1):
        frames, truth = sequence(count=20, seed=seed)
        tracking = opened(frames, tmp_path / str(seed))
        sample = labelled_sample(tracking, truth, True, ThreadExecutor())
        parts.append(learning.differences(tracking.model, sample, 600, rng))
    fitted, held_out = parts
    fitted[rng.choice(len(fitted), len(fitted) // 50, replace=False)] *= -1
    weights = learning.solve(fitted, np.ones(fitted.shape[1]))
    assert np.isfinite(weights).all()
    assert weights[1:].min() >= 0 < weights[1:].max()
    assert np.mean(held_out @ weights > 0) >= 0.95


@pytest.fixture
def labelled(tmp_path):
    frames, truth = sequence(count=20)
    (folder := tmp_path / "frames").mkdir()
    for number, frame in enumerate(frames.to_numpy()):
        Image.fromarray(frame).save(folder / f"{number}.png")
    (tmp_path / "gt.txt").write_text(mot_text(truth))
    return folder, tmp_path / "gt.txt"


def test_learning_mends_a_model_that_finds_nothing(labelled, run, tmp_path, monkeypatch):
    monkeypatch.setattr(learning, "CONSTRAINTS", 600)
    (folder, labels), (frames, truth) = labelled, sequence(count=20, seed=3)
    assert tracked(frames, set=DEAF).empty
    deaf = [word for setting in DEAF for word in ("--set", setting)]
    result = run("track", folder, "--learn", labels, "-o", tmp_path / "mine", *deaf)
    assert result.exit_code == 0, result.output
    assert load_model(tmp_path / "mine").title == "mine@1"
    assert figures(tracked(frames, tmp_path / "mine"), truth).idf1 >= 0.9


def test_learned_scores_are_the_share_of_rows_that_are_labelled(labelled, run, monkeypatch):
    monkeypatch.setattr(learning, "CONSTRAINTS", 300)
    (folder, labels), truth = labelled, sequence(count=20)[1]
    labels.write_text(mot_text(truth := truth.only(truth.track < 7)))  # three lookalikes drive too
    assert run("track", folder, "--learn", labels, "-o", folder.parent / "mine").exit_code == 0
    table = tracked(folder, folder.parent / "mine")
    assert (precision := figures(table, truth).precision) < 0.9
    assert table["score"].mean() == pytest.approx(precision, abs=0.03)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("1,-1,5,5,6,6\n", "lacks identities"),
        ("21,1,5,5,6,6\n", "labels 21 frames"),
        ("1,1,5,5,6,6\n", "check that the labels are of these frames"),
        ("0 0 9 0 9 4 0 4 car 0\n", "holds no tracks"),
    ],
)
def test_useless_labels_are_refused(labelled, run, tmp_path, text, words):
    labelled[1].write_text(text)
    result = run("track", labelled[0], "--learn", labelled[1], "-o", tmp_path / "mine")
    assert result.exit_code
    assert words in result.output
    assert not (tmp_path / "mine").exists()
