"""Labelled samples, which sort a sequence's candidates into true and false, and the noise fit."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from mppflow.energy.item import FRAME_COLUMN, MEASURE_COLUMN, Rows
from mppflow.errors import TableError
from mppflow.evaluation.detections import Matches
from mppflow.evaluation.tracks import Tracks, best_of, near
from mppflow.execution.executor import Executor
from mppflow.models.movers.maps import FrameObservation
from mppflow.models.movers.terms import BRIGHTNESS
from mppflow.models.settings import TrackSettings
from mppflow.sampler.compiled.sampler import Chain
from mppflow.tables.geometry import centres, on_grid
from mppflow.tables.sequences import frames_and_tracks, pixel_places, read_tracks
from mppflow.tracking.anneal import NO_ROWS, Block, TrackJob, make_room, maps_with_room, observed
from mppflow.tracking.kalman import PLACE, TAILS, Dynamics, Nodes
from mppflow.tracking.linking import FRAME
from mppflow.tracking.registration import moved
from mppflow.tracking.run import TrackingRun
from mppflow.utils.progress import Progress, silent
from mppflow.utils.storage import Location

WITHIN = 4.0  # pixels from a label, within which a candidate is that object
FALSE = -1
BLANKS = 24  # in the first frame of each chunk


class Sample(NamedTuple):
    rows: Rows  # the candidates, by frame
    label: np.ndarray  # of each one's true track, or FALSE
    blanks: Rows  # objects that were fitted at random places, where nearly always nothing is


def nodes_of(rows: Rows) -> Nodes:
    frame, brightness = rows[:, FRAME_COLUMN].astype(int), rows[:, MEASURE_COLUMN + BRIGHTNESS]
    return Nodes(frame, rows[:, :2], brightness, np.zeros(len(rows)))


def read_truth(
    location: Location, tracking: TrackingRun, mot_origin: int = 1
) -> tuple[Tracks, bool]:
    """Read true tracks on the working grid, and whether that is each frame's own or the first's."""
    layer = read_tracks(location, mot_origin)
    grid, count = tracking.frames.first.grid, len(tracking.frames)
    frame, track = frames_and_tracks(layer)
    if not len(track) or (track < 0).any():
        raise TableError(f"{location} lacks identities: give every object its track")
    if frame.max() >= count:
        raise TableError(
            f"{location} labels {frame.max() + 1} frames, and there are {count}: "
            "check that the two belong together"
        )
    if (places := pixel_places(layer)) is not None:
        return Tracks(frame, track, grid.from_source(places)), True
    return Tracks(frame, track, centres(on_grid(layer.geometries, layer.crs, grid))), False


def labelled_sample(
    tracking: TrackingRun,
    truth: Tracks,
    drifts: bool,
    executor: Executor,
    progress: Progress = silent,
) -> Sample:
    """Find the candidates from the first labelled frame to the last, and match them to labels."""
    tracking.register(executor, progress)
    tracking.survey(executor, progress)
    first, last = truth.frame.min(), truth.frame.max()
    blocks = [b for b in tracking.blocks() if b.frames.start <= last and b.frames.stop > first]
    results = executor.map(partial(_candidates, tracking.job), blocks, "chunks", progress)
    parts = [part for _, part in sorted(results, key=lambda result: result[0].place)]
    rows, blanks = map(np.vstack, zip(*parts, strict=True))
    rows = rows[(rows[:, FRAME_COLUMN] >= first) & (rows[:, FRAME_COLUMN] <= last)]
    rows = rows[np.argsort(rows[:, FRAME_COLUMN], kind="stable")]
    nodes = nodes_of(rows)
    return Sample(rows, _labels(tracking, nodes.frame, nodes.place, truth, drifts), blanks)


def scored_sample(tracking: TrackingRun, truth: Tracks, drifts: bool) -> Matches:
    """Match a finished run's objects to labels. Their scores are their log intensities."""
    batches = list(tracking.batches())
    found = np.vstack([batch.found for batch in batches])
    evidence = np.concatenate([batch.shares.sum(axis=1) for batch in batches])
    frame = found[:, FRAME].astype(int)
    label = _labels(tracking, frame, found[:, :2], truth, drifts)
    is_unlabelled = (frame < truth.frame.min()) | (frame > truth.frame.max())
    return Matches(evidence, label != FALSE, is_unlabelled, len(truth.frame), label)


def _labels(
    tracking: TrackingRun, frames: np.ndarray, places: np.ndarray, truth: Tracks, drifts: bool
) -> np.ndarray:
    """Return the true track of each object on the common grid, or FALSE."""
    place = truth.place - tracking.registration.origin
    for frame in np.unique(truth.frame) if drifts else ():
        back = np.linalg.inv(tracking.registration.motions[frame])
        place[truth.frame == frame] = moved(back, truth.place[truth.frame == frame])
    label = np.full(len(frames), FALSE)
    ours, theirs, cost = near(Tracks(frames, label, places), truth._replace(place=place), WITHIN)
    chosen = best_of(ours, theirs, 1.5 - cost)
    label[ours[chosen]] = truth.track[theirs[chosen]]
    return label


def _candidates(job: TrackJob, block: Block) -> tuple[Rows, Rows]:
    """Every peak, and some blanks, under so low a constant that none is dropped for its looks."""
    energy, free = job.model.energy, job.tiling.sampled(block.chunk)
    data = sum(abs(entry.weight) for entry in energy.terms if entry.term.is_data)
    generous, core = replace(energy, constant=-2 * data), job.tiling.core(block.chunk)

    def fitted(observation: FrameObservation, objects: np.ndarray) -> Rows:
        make_room(maps := maps_with_room(observation, free), free, objects)
        chain = Chain(generous, maps, free, NO_ROWS)
        chain.offer(objects)
        chain.descend()
        return chain.rows[core.contains(chain.rows)]

    least = energy.ranges.min_width, energy.ranges.min_length, 0
    places = np.random.default_rng([job.seed, *block.place]).uniform(
        core[:2], core[2:], (BLANKS, 2)
    )
    parts, blanks = [], NO_ROWS
    for frame, observation in observed(job, block):
        if frame in block.frames:
            parts.append(fitted(observation, observation.peaks))
        if frame == block.frames.start:
            blanks = fitted(observation, np.hstack([places, np.tile(least, (BLANKS, 1))]))
    return np.vstack(parts), blanks


NAMES = ("jitter", "acceleration", "swerve")
LEAST, MOST = (0.3, 0.02, 0.005), (4, 10, 0.5)
RUN = 16  # objects of a track that are filtered together, at most


def fit_kalman_noise(samples: Sequence[Sample], dynamics: Dynamics) -> TrackSettings:
    """Fit the filter's deviations to the labelled tracks, by their likelihood."""
    runs = [run for sample in samples for run in _runs(sample) if len(run) > 2]
    if not runs:
        return dynamics.settings
    padded = [np.pad(run, ((0, RUN - len(run)), (0, 0)), "edge") for run in runs]
    steps, places = np.diff(np.array(padded)[..., 0]).T, np.array(padded)[..., 1:].swapaxes(0, 1)

    def settings(values: np.ndarray) -> TrackSettings:
        return dynamics.settings.model_copy(update=dict(zip(NAMES, values.tolist(), strict=True)))

    def surprise(logs: np.ndarray) -> float:
        trial, total = dynamics._replace(settings=settings(np.exp(logs))), 0.0
        states = trial.started(places[0])
        for frames, place in zip(steps, places[1:], strict=True):
            states = trial.predicted(states, frames)
            spread, squared = trial.spread(states), ((place - states[:, PLACE]) ** 2).sum(axis=1)
            nats = (TAILS / 2 + 1) * np.log1p(squared / spread / TAILS) + np.log(spread)
            total, states = total + nats[frames > 0].sum(), trial.updated(states, place)
        return total / len(runs)

    start = np.clip([getattr(dynamics.settings, name) for name in NAMES], LEAST, MOST)
    best = minimize(surprise, np.log(start), bounds=np.log([LEAST, MOST]).T, tol=1e-4)
    return settings(np.exp(best.x).round(3))


def _runs(sample: Sample) -> list[np.ndarray]:
    """Cut the true tracks into runs of up to RUN rows of frame, x and y."""
    nodes, true = nodes_of(sample.rows), np.flatnonzero(sample.label != FALSE)
    true = true[np.argsort(sample.label[true], kind="stable")]
    rows = np.column_stack([nodes.frame, nodes.place])[true]
    tracks = np.split(rows, np.flatnonzero(np.diff(sample.label[true])) + 1)
    return [track[first : first + RUN] for track in tracks for first in range(0, len(track), RUN)]
