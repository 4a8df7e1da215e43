"""Kalman filters of constant velocity, many at once. Both axes share one covariance."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mppflow.models.tracks import TrackSettings
from mppflow.shapes.window import Window

# x, y, their velocities, and the covariance: of places, of place with velocity, of velocities.
States = NDArray[np.float64]
PLACE, VELOCITY = slice(0, 2), slice(2, 4)
PP, PV, VV = 4, 5, 6
TAILS = 8  # degrees of freedom: drivers brake harder than a Gaussian allows


class Dynamics(NamedTuple):
    settings: TrackSettings
    top_speed: float
    view: Window | None = None  # what leaves it is not followed through a gap

    @property
    def unknown(self) -> float:
        """The variance of a velocity that has not been seen."""
        return (self.top_speed / 2) ** 2

    def started(self, places: np.ndarray) -> States:
        states = np.zeros((len(places), 7))
        states[:, PLACE], states[:, PP] = places, self.settings.jitter**2
        states[:, VV] = self.unknown
        return states

    def predicted(self, states: States, steps: np.ndarray | float = 1.0) -> States:
        x, y, vx, vy, pp, pv, vv = states.T
        noise = (self.settings.acceleration + self.settings.swerve * np.hypot(vx, vy)) ** 2 * steps
        pp = pp + steps * (2 * pv + steps * (vv + noise / 3))
        pv = pv + steps * (vv + noise / 2)
        return np.column_stack([x + steps * vx, y + steps * vy, vx, vy, pp, pv, vv + noise])

    def spread(self, states: States) -> NDArray[np.float64]:
        """The variance of the next measurement, along each axis."""
        return states[:, PP] + self.settings.jitter**2

    def updated(self, states: States, places: np.ndarray) -> States:
        x, y, vx, vy, pp, pv, vv = states.T
        (dx, dy), spread = (places - states[:, PLACE]).T, self.spread(states)
        gain, pull = pp / spread, pv / spread
        moved = x + gain * dx, y + gain * dy, vx + pull * dx, vy + pull * dy
        return np.column_stack([*moved, pp - gain * pp, pv - gain * pv, vv - pull * pv])

    def surprise(self, ahead: States, behind: States) -> NDArray[np.float64]:
        """In nats, that a filter's prediction and one run backwards in time are of one object."""
        dx, dy = (ahead[:, PLACE] - behind[:, PLACE]).T
        du, dv = (ahead[:, VELOCITY] + behind[:, VELOCITY]).T
        pp, vv = ahead[:, PP] + behind[:, PP], ahead[:, VV] + behind[:, VV]
        pv = ahead[:, PV] - behind[:, PV]
        volume = pp * vv - pv * pv
        squared = vv * (dx * dx + dy * dy) - 2 * pv * (dx * du + dy * dv) + pp * (du * du + dv * dv)
        return (TAILS / 2 + 2) * np.log1p(squared / volume / TAILS) + np.log(volume / self.unknown)
