"""The usual tracker: a Kalman filter for each track, and the Hungarian method in each frame.

It gets what a batch method may have too: gaps are filled in, and short or still tracks dropped.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from mppflow.energy.maps import lay_out
from mppflow.evaluation.tracks import Tracks
from mppflow.tracking.anneal import observed
from mppflow.tracking.kalman import Dynamics
from mppflow.tracking.registration import moved
from mppflow.tracking.run import TrackingRun


class Knobs(NamedTuple):
    least_logit: float
    jitter: float
    acceleration: float
    swerve: float
    gate: float  # deviations
    patience: int  # frames that a track may go unseen
    least_hits: int
    least_travel: float


def peaks_of(tracking: TrackingRun) -> list[np.ndarray]:
    """By frame: x, y and logit of the peaks of the very maps that the point process reads."""
    parts: list[list[np.ndarray]] = [[] for _ in range(len(tracking.frames))]
    for block in tracking.blocks():
        tiling = tracking.job.tiling
        for frame, (sites, peaks) in observed(tracking.job, block):
            if frame in block.frames:
                maps = lay_out(sites, tiling.sampled(block.chunk))
                peaks = peaks[tiling.core(block.chunk).contains(peaks)]
                column, row = (peaks[:, :2] - (maps.left, maps.top)).astype(int).T
                parts[frame].append(np.column_stack([peaks[:, :2], maps.logits[row, column]]))
    return [np.vstack(part) for part in parts]


def follow(peaks: list[np.ndarray], dynamics: Dynamics, knobs: Knobs) -> Tracks:
    filtering = {name: getattr(knobs, name) for name in ("jitter", "acceleration", "swerve")}
    dynamics = dynamics._replace(settings=dynamics.settings.model_copy(update=filtering))
    states, rows, count = dynamics.started(np.empty((0, 2))), [], 0
    labels, unseen, hits = np.empty((3, 0), int)
    for frame, found in enumerate(peaks):
        places, states = found[found[:, 2] >= knobs.least_logit, :2], dynamics.predicted(states)
        squared = ((states[:, None, :2] - places) ** 2).sum(axis=2)
        spread = dynamics.spread(states)[:, None]
        is_near = (squared < knobs.gate**2 * spread) & (squared < dynamics.top_speed**2)
        # By likelihood, so that a young, vague filter does not rob a settled one.
        gain = knobs.gate**2 - squared / spread + 2 * np.log1p(dynamics.unknown / spread)
        one, other = linear_sum_assignment(gain * is_near, maximize=True)
        one, other = one[is_near[one, other]], other[is_near[one, other]]
        states[one] = dynamics.updated(states[one], places[other])
        unseen += 1
        unseen[one], hits[one] = 0, hits[one] + 1
        is_new, label = ~np.isin(np.arange(len(places)), other), np.zeros(len(places), int)
        label[other], label[is_new] = labels[one], count + np.arange(is_new.sum())
        rows.append(np.column_stack([np.full(len(places), frame), label, places]))
        count += is_new.sum()
        stays = unseen <= np.minimum(knobs.patience, hits - 1)
        states = np.vstack([states[stays], dynamics.started(places[is_new])])
        labels = np.append(labels[stays], label[is_new])
        unseen = np.append(unseen[stays], np.zeros(is_new.sum(), int))
        hits = np.append(hits[stays], np.ones(is_new.sum(), int))
    return _finished(np.vstack(rows), knobs)


def in_own_pixels(tracking: TrackingRun, tracks: Tracks) -> Tracks:
    place = np.empty_like(tracks.place)
    for frame in np.unique(tracks.frame):
        rows = tracks.frame == frame
        place[rows] = moved(tracking.registration.motions[frame], tracks.place[rows])
    return tracks._replace(place=tracking.frames.first.grid.to_source(place))


def _finished(rows: np.ndarray, knobs: Knobs) -> Tracks:
    rows, kept = rows[np.argsort(rows[:, 1], kind="stable")], [np.empty((0, 4))]
    for track in np.split(rows, np.flatnonzero(np.diff(rows[:, 1])) + 1):
        if len(track) < knobs.least_hits:
            continue
        if np.hypot(*(track[:, 2:] - track[0, 2:]).T).max() >= knobs.least_travel:
            frames = np.arange(track[0, 0], track[-1, 0] + 1)
            kept.append(np.transpose([np.interp(frames, track[:, 0], c) for c in track.T]))
    rows = np.vstack(kept)
    return Tracks(*rows[:, :2].round().astype(int).T, rows[:, 2:])


CHOICES = {
    "least_logit": (
        -9,
        -1.75,
        -1.7,
        -1.65,
        -1.6,
        -1.5,
        -1.3,
        -1,
        -0.85,
        -0.7,
        -0.55,
        -0.4,
        -0.2,
        0,
    ),
    "jitter": (0.3, 0.6, 1.0, 1.5),
    "acceleration": (0.03, 0.1, 0.3, 0.6, 1.2, 2.0),
    "swerve": (0, 0.04, 0.08, 0.15),
    "gate": (2.5, 3.2, 4, 5, 7),
    "patience": (1, 2, 4, 8, 16, 32),
    "least_hits": (2, 3, 4, 6, 10, 20),
    "least_travel": (0, 3, 6),
}


def tuned(quality: Callable[[Knobs], float], knobs: Knobs) -> Knobs:
    """One knob at a time, until none helps."""
    quality, before = cache(quality), None
    while knobs != before:
        before = knobs
        for name, values in CHOICES.items():
            knobs = max([knobs, *(knobs._replace(**{name: v}) for v in values)], key=quality)
    return knobs
