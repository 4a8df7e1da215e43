"""The energy of tracks: a price on each, and on each step by its surprise, looks and gap."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mppflow.models.tracks import TrackSettings
from mppflow.tracking.filters import PLACE, Dynamics, States
from mppflow.tracking.pairing import Indices

STEP_WEIGHTS = ("path", "likeness", "gap")
MEMORY = 6  # objects over which a track's brightness is averaged
HIDING = 15.0  # pixels of unseen travel that cost as much as one unit of gap


class Nodes(NamedTuple):
    """Objects as tracks see them, in the order of their frames."""

    frame: NDArray[np.int64]
    place: NDArray[np.float64]
    brightness: NDArray[np.float64]  # in deviations of the noise
    energy: NDArray[np.float64]

    def reversed(self) -> "Nodes":
        return Nodes(-self.frame[::-1], *(column[::-1] for column in self[1:]))

    def between(self, first: int, last: int) -> Indices:
        return np.arange(*np.searchsorted(self.frame, [first, last + 1]))


def persistence(tracks: int, settings: TrackSettings) -> float:
    if settings.is_persistence_shared:
        return -settings.persistence / tracks if tracks else 0.0
    return settings.persistence * tracks


def inverse(links: Indices) -> Indices:
    """From each node's next to its previous, or the other way. −1 is none."""
    result = np.full(len(links), -1)
    result[links[links >= 0]] = np.flatnonzero(links >= 0)
    return result


class Histories(NamedTuple):
    """For each node, what its track says up to and with it."""

    states: States
    brightness: NDArray[np.float64]
    length: NDArray[np.float64]  # in objects, up to MEMORY
    energy: NDArray[np.float64]  # of the objects and the steps
    steps: NDArray[np.float64]  # the unweighted terms of the step to it

    @classmethod
    def alone(cls, nodes: Nodes, dynamics: Dynamics) -> "Histories":
        states, count = dynamics.started(nodes.place), len(nodes.frame)
        steps = np.zeros((count, len(STEP_WEIGHTS)))
        return cls(states, nodes.brightness.copy(), np.ones(count), nodes.energy.copy(), steps)

    @classmethod
    def along(cls, nodes: Nodes, previous: Indices, dynamics: Dynamics) -> "Histories":
        histories = cls.alone(nodes, dynamics)
        for frame in np.unique(nodes.frame):
            histories.extend(nodes, previous, frame, dynamics)
        return histories

    def extend(self, nodes: Nodes, previous: Indices, frame: int, dynamics: Dynamics) -> None:
        """Let one frame's nodes, so far alone, take over the histories of their predecessors."""
        new = nodes.between(frame, frame)
        new = new[previous[new] >= 0]
        old = previous[new]
        frames = frame - nodes.frame[old]
        ahead = dynamics.predicted(self.states[old], frames)
        self.steps[new] = step_terms(self, old, ahead, self, new, frames, dynamics)
        self.energy[new] += self.energy[old] + self.steps[new] @ step_weights(dynamics.settings)
        self.states[new] = dynamics.updated(ahead, nodes.place[new])
        self.length[new] = np.minimum(self.length[old] + 1, MEMORY)
        change = self.brightness[new] - self.brightness[old]
        self.brightness[new] = self.brightness[old] + change / self.length[new]


def step_weights(settings: TrackSettings) -> NDArray[np.float64]:
    return np.array([getattr(settings, name) for name in STEP_WEIGHTS])


def step_terms(
    past: Histories,
    heads: Indices,
    ahead: States,
    future: Histories,
    tails: Indices,
    frames: np.ndarray,
    dynamics: Dynamics,
) -> NDArray[np.float64]:
    """Of joining each head, predicted `ahead` by `frames`, to a tail followed backwards."""
    one, other = past.brightness[heads], future.brightness[tails]
    youth = 1 / past.length[heads] + 1 / future.length[tails]
    doubt = (1 + 0.04 * (one * one + other * other)) * (0.3 + youth)
    # Any two specks could be joined across a gap, and so could a leaver and a later comer.
    unseen = np.hypot(*(future.states[tails, PLACE] - past.states[heads, PLACE]).T)
    gap = youth * np.sqrt(frames - 1) + unseen * (1 - 1 / frames) / HIDING
    surprise = dynamics.surprise(ahead, future.states[tails])
    return np.column_stack([surprise, np.log1p((one - other) ** 2 / doubt), gap])
