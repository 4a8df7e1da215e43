"""What `mppflow track --learn` does: fit all weights by one linear programme over sequences."""

import re
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import PurePosixPath

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from mppflow.energy.item import FRAME_COLUMN, Rows
from mppflow.errors import ModelError, RunError, SettingsError
from mppflow.execution.executor import Executor
from mppflow.execution.run import Driver, FileRequest, Run, Stage
from mppflow.models.model import SETTINGS_FILE, Model, store
from mppflow.sampler.compiled.sampler import CompiledSampler
from mppflow.tables.formats import WRITTEN
from mppflow.tracking.kalman import STEP_WEIGHTS, Histories, Indices
from mppflow.tracking.model import dynamics_of
from mppflow.tracking.options import TrackOptions
from mppflow.tracking.run import TrackingRun, open_tracking
from mppflow.tracking.training.perturbations import Perturbation, Perturber, hard_negatives
from mppflow.tracking.training.samples import (
    FALSE,
    Sample,
    fit_kalman_noise,
    labelled_sample,
    nodes_of,
    read_truth,
    scored_sample,
)
from mppflow.training.calibration import platt
from mppflow.utils.failures import redact_url
from mppflow.utils.outputs import check_folder
from mppflow.utils.progress import Progress, silent
from mppflow.utils.storage import filesystem

CONSTRAINTS, LEAST_OBJECTS = 6000, 20
ROUNDS, NEGATIVES = 2, 0.1  # of adding the weights' own mistakes, and the share of them that is
HELD_OUT = 6  # one more for every so many
LASSO = 0.5  # on the sum of the weights, against the sum of shortfalls
LEAST_SHARE = 0.02  # of the sum: data terms also place objects, and motion also bridges gaps
TRACK_WEIGHTS = ("persistence", *STEP_WEIGHTS)


def learn(model: Model, samples: Sequence[Sample], name: str, seed: int = 0) -> tuple[Model, str]:
    """Return the fitted model, and a sentence on how well it fits."""
    if dynamics_of(model).settings.is_persistence_shared:
        raise ModelError("a shared persistence cannot be learned from pieces of tracks: unset it")
    counts = [int((sample.label != FALSE).sum()) for sample in samples]
    if sum(counts) < LEAST_OBJECTS:
        raise RunError(
            f"only {sum(counts)} labelled objects show in the frames, and {LEAST_OBJECTS} are "
            "needed: check that the labels are of these frames, and the objects' sizes"
        )
    model = model.with_settings(tracking=fit_kalman_noise(samples, dynamics_of(model)))
    rng, wanted = np.random.default_rng(seed), CONSTRAINTS + CONSTRAINTS // HELD_OUT
    parts = [
        differences(model, sample, max(wanted * count // sum(counts), 1), rng)
        for sample, count in zip(samples, counts, strict=True)
        if count
    ]
    rows, start = rng.permutation(np.vstack(parts)), weights_of(model)
    held_out, fitted = np.split(rows, [len(rows) // (HELD_OUT + 1)])
    weights = solve(fitted, start)
    for _ in range(ROUNDS):
        share = min(CONSTRAINTS / sum(counts), 1) * NEGATIVES
        for sample in samples:
            drawn = hard_negatives(with_weights(model, weights), sample, share, rng)
            fitted = np.vstack([fitted, _differences(model, sample.rows, drawn)])
        weights = solve(fitted, start)
    before, after = (np.mean(held_out @ w > 0) for w in (start, weights))
    summary = (
        f"{name}, learned from {sum(counts):,} objects, prefers the truth to {after:.1%} of "
        f"{len(held_out):,} further perturbations ({model.settings.name}: {before:.1%})"
    )
    card = f"# {name}\n\nFor `mppflow track`. {summary}.\n\nThe card of {model.title} follows.\n\n"
    learned = with_weights(model, weights).with_settings(name=name, version="1")
    return replace(learned, card=card + model.card), summary


def solve(rows: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Weights under which each row is positive by a common margin, with slack for conflicts.

    The first is the constant, which is free. The others keep the sum that they have in `start`.
    """
    count, size = rows.shape
    is_needed = start[1:] > 0
    floors = LEAST_SHARE * is_needed[:, None] - np.eye(size - 1)
    blocks = [[-rows, -sparse.eye_array(count)], [np.pad(floors, ((0, 0), (1, 0))), None]]
    result = linprog(
        np.concatenate([[0], np.full(size - 1, LASSO), np.ones(count)]),
        A_ub=sparse.block_array(blocks),
        b_ub=np.append(-np.ones(count), np.zeros(size - 1)),
        bounds=[(None, None)] + [(0, None)] * (size - 1 + count),
        method="highs-ipm",
    )
    if not result.success or (total := result.x[1:size].sum()) < 1e-6:
        raise RunError("no weights prefer these labels: check that they are of these frames")
    return result.x[:size] * (start[1:].sum() or 1) / total


def weights_of(model: Model) -> np.ndarray:
    energy, settings = model.energy, dynamics_of(model).settings
    of_tracks = [getattr(settings, name) for name in TRACK_WEIGHTS]
    return np.array([energy.constant, *energy.weights[_learned(model)], *of_tracks])


def with_weights(model: Model, weights: np.ndarray) -> Model:
    (constant, *rest), terms = weights.round(4).tolist(), list(model.energy.terms)
    for index, weight in zip(_learned(model), rest, strict=False):
        terms[index] = replace(terms[index], weight=weight)
    of_tracks = dict(zip(TRACK_WEIGHTS, rest[-len(TRACK_WEIGHTS) :], strict=True))
    model = model.with_energy(replace(model.energy, constant=constant, terms=tuple(terms)))
    return model.with_settings(tracking=dynamics_of(model).settings.model_copy(update=of_tracks))


def differences(model: Model, sample: Sample, count: int, rng: np.random.Generator) -> np.ndarray:
    """By perturbation, its unweighted terms less those of the truth, ordered as `weights_of`."""
    perturber = Perturber(sample, dynamics_of(model), rng)
    drawn = list(perturber.drawn(count))
    return _differences(model, np.array(perturber.rows), drawn)


def _differences(model: Model, rows: Rows, drawn: list[Perturbation]) -> np.ndarray:
    true = _terms(model, rows, [perturbation.true for perturbation in drawn])
    result = _terms(model, rows, [perturbation.wrong for perturbation in drawn]) - true
    result[[not perturbation.is_linked for perturbation in drawn], -len(TRACK_WEIGHTS) :] = 0
    return result


def _learned(model: Model) -> list[int]:
    """Return the places of the terms to learn. Exclusion is a rule, and is not among them."""
    terms = enumerate(model.energy.terms)
    return [index for index, entry in terms if not entry.term.kind.endswith("exclusion")]


def _terms(model: Model, rows: Rows, configurations: list[list[Indices]]) -> np.ndarray:
    sampler, learned = CompiledSampler(model.energy), _learned(model)
    result = np.zeros((len(configurations), 1 + len(learned) + len(TRACK_WEIGHTS)))
    members, previous, owners = (list[int]() for _ in range(3))
    for owner, tracks in enumerate(configurations):
        if tracks := [track for track in tracks if len(track)]:
            objects = rows[np.concatenate(tracks)]
            values = sampler.changes_in_order(objects).sum(axis=0)[learned]
            result[owner, : -len(STEP_WEIGHTS)] = len(objects), *values, len(tracks)
        for track in tracks:
            previous += [-1, *range(len(members), len(members) + len(track) - 1)]
            members += track.tolist()
            owners += [owner] * len(track)
    # All tracks are filtered at once, which needs their objects in the order of the frames.
    order = np.argsort(rows[np.array(members, int), FRAME_COLUMN], kind="stable")
    links = np.append(np.argsort(order), -1)[np.array(previous, int)[order]]
    nodes = nodes_of(rows[np.array(members, int)[order]])
    steps = Histories.along(nodes, links, dynamics_of(model)).steps
    np.add.at(result[:, -len(STEP_WEIGHTS) :], np.array(owners, int)[order], steps)
    return result


class LearningRun(Run):
    """Sequences, each with the location of its true tracks."""

    def __init__(
        self, trackings: Sequence[TrackingRun], truths: Sequence[str], name: str, mot_origin: int
    ) -> None:
        self.model, self._trackings, self._name = trackings[0].model, trackings, name
        self._trials: list[TrackingRun] = []
        self._truths = [
            read_truth(*pair, mot_origin) for pair in zip(truths, trackings, strict=True)
        ]

    @property
    def stages(self) -> Sequence[Stage]:
        return self.label, self.fit

    @property
    def is_one_chunk(self) -> bool:
        return all(tracking.is_one_chunk for tracking in self._trackings)

    def label(self, executor: Executor, progress: Progress = silent) -> None:
        self.samples = [
            labelled_sample(tracking, *truth, executor, progress)
            for tracking, truth in zip(self._trackings, self._truths, strict=True)
        ]

    def fit(self, executor: Executor, progress: Progress = silent) -> None:
        """Learn the weights, track with them, and calibrate the scores on what comes out."""
        seed = self._trackings[0].options.seed
        model, self.account = learn(self.model, self.samples, self._name, seed)
        self._trials = [tracking.with_model(model) for tracking in self._trackings]
        matches = []
        for trial, truth in zip(self._trials, self._truths, strict=True):
            trial.run(executor, progress)
            matches.append(scored_sample(trial, *truth))
        self.learned = model.with_settings(calibration=platt(matches))

    def clean_up(self) -> None:
        for tracking in (*self._trackings, *self._trials):
            tracking.clean_up()


@dataclass(frozen=True)
class LearnRequest(FileRequest[LearningRun, str]):
    frames: Sequence[str]
    output: str
    model: str
    options: TrackOptions
    truths: Sequence[str]
    mot_origin: int = 1

    def open(self) -> LearningRun:
        if 1 < len(self.truths) != len(self.frames):
            raise SettingsError(
                f"--learn is given {len(self.truths)} times for {len(self.frames)} sequences: "
                "give one folder, stack or video for each"
            )
        check_folder(
            self.output,
            "the new model",
            lambda names: set() if SETTINGS_FILE in names else names,
            tuple(WRITTEN),
        )
        sequences = [self.frames] if len(self.truths) == 1 else self.frames
        opened = [open_tracking(s, self.model, self.options, self.work_folder) for s in sequences]
        folder = PurePosixPath(filesystem(self.output)[1]).name
        name = re.sub(r"[^\w.-]+", "-", folder).lstrip(".-") or "movers"
        return LearningRun(opened, self.truths, name, self.mot_origin)

    def publish(self, run: LearningRun, driver: Driver) -> str:
        with self.publishing(run):
            store(run.learned, self.output)
        return f"{run.account}, in {time.time() - driver.started:.1f} s: {redact_url(self.output)}"
