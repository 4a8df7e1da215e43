"""The filter's deviations, fitted to labelled tracks by their likelihood."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import minimize

from mppflow.models.tracks import TrackSettings
from mppflow.tracking.filters import PLACE, TAILS, Dynamics
from mppflow.tracking.samples import FALSE, Sample, nodes_of

NAMES = ("jitter", "acceleration", "swerve")
LEAST, MOST = (0.3, 0.02, 0.005), (4, 10, 0.5)
RUN = 16  # objects of a track that are filtered together, at most


def fitted_filter(samples: Sequence[Sample], dynamics: Dynamics) -> TrackSettings:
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
    """Rows of frame, x and y."""
    nodes, true = nodes_of(sample.rows), np.flatnonzero(sample.label != FALSE)
    true = true[np.argsort(sample.label[true], kind="stable")]
    rows = np.column_stack([nodes.frame, nodes.place])[true]
    tracks = np.split(rows, np.flatnonzero(np.diff(sample.label[true])) + 1)
    return [track[first : first + RUN] for track in tracks for first in range(0, len(track), RUN)]
