"""Births that the neighbouring frames suggest. They serve the search, and are not reversible."""

from collections.abc import Callable

import numpy as np

from mppflow.energy.item import Rows
from mppflow.shapes.objects import COLUMNS, Objects, no_objects
from mppflow.tracking.filters import PLACE, VELOCITY, Dynamics
from mppflow.tracking.pairing import Indices, best_pairs, near_pairs

GATE = 12.0  # squared deviations within which a filter takes an object for its own


def neighbour_births(
    before: Rows, after: Rows, top_speed: float, chance: np.random.Generator
) -> Objects:
    """Midway between objects of the two frames beside this one, and anywhere in reach of each."""
    one, other = near_pairs(before, after, 2 * top_speed)
    midway = before[one, :COLUMNS]
    midway[:, :2] = (midway[:, :2] + after[other, :2]) / 2
    around = np.vstack([before[:, :COLUMNS], after[:, :COLUMNS]])
    far, turn = chance.random((2, len(around)))
    offsets = top_speed * np.sqrt(far) * np.exp(2j * np.pi * turn)
    around[:, :2] += np.column_stack([offsets.real, offsets.imag])
    return np.vstack([midway, around])


class KalmanBirths:
    """Each object starts a filter, which follows it through the frames until a birth is refused."""

    def __init__(self, dynamics: Dynamics) -> None:
        self._dynamics = dynamics
        self._states, self._objects = dynamics.started(np.empty((0, 2))), no_objects()

    def step(
        self,
        rows: Rows,
        peaks: Objects,
        offer: Callable[[Objects], Rows],
        chance: np.random.Generator,
    ) -> None:
        """Go on to the frame that holds `rows`. `offer` gives those that it holds after births."""
        dynamics = self._dynamics
        states = dynamics.predicted(self._states)
        followed, objects = self._claims(states, rows)
        lost = np.setdiff1d(np.arange(len(states)), followed)
        if len(lost):
            expected = self._objects[lost]
            expected[:, :2] = states[lost, PLACE]
            drawn, deviation = expected.copy(), np.sqrt(dynamics.spread(states[lost]))
            drawn[:, :2] += deviation[:, None] * chance.normal(size=(len(lost), 2))
            is_moving = states[lost, VELOCITY].any(axis=1)
            measured = peaks[self._claims(states[lost], peaks)[1]]
            rows = offer(np.vstack([measured, expected[is_moving], drawn[is_moving]]))
            followed, objects = self._claims(states, rows)
        self._objects, self._states = rows[:, :COLUMNS], dynamics.started(rows[:, :2])
        self._states[objects] = dynamics.updated(states[followed], rows[objects, :2])

    def _claims(self, states: np.ndarray, objects: np.ndarray) -> tuple[Indices, Indices]:
        one, other = near_pairs(states, objects, self._dynamics.top_speed)
        spread = self._dynamics.spread(states[one])
        squared = ((states[one, PLACE] - objects[other, :2]) ** 2).sum(axis=1) / spread
        # A filter that knows its speed has the first claim.
        gain = GATE - squared + 2 * np.log1p(self._dynamics.unknown / spread)
        return best_pairs(one, other, gain * (squared < GATE))
