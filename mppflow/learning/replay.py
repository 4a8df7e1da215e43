"""Patches of labelled maps, each with chains that go on from where they last stood."""

from collections.abc import Sequence

import numpy as np

from mppflow.energy.energy import Energy
from mppflow.energy.item import Rows
from mppflow.energy.maps import lay_out
from mppflow.learning.cases import Case
from mppflow.learning.truth import is_reachable, jittered, points_of, rows_at
from mppflow.sampler.compiled import Chain
from mppflow.sampler.peaks import local_maxima
from mppflow.sampler.schedule import Schedule
from mppflow.shapes.window import Window

SIDE = 128
RESUMED = 0.99
# No diffusion: it is not exact, and its bias would be learned.
MOVES = Schedule(effort=4.0, births=0.4, diffusion=0.0)
SWEEPS, FIRST_SWEEPS = 2, 6


class ReplayPatch:
    """The truth round the patch stays in place, so that its edge is like anywhere else."""

    def __init__(self, energy: Energy, case: Case, window: Window) -> None:
        around = window.padded(int(2 * energy.reach) + 1).clipped(case.bounds)
        self.window, self._ranges = window, energy.ranges
        self._maps = maps = lay_out(case.sites, around)
        objects = case.objects[is_reachable(maps, around, case.objects)]
        points, inside = points_of(objects, maps, energy.ranges), window.contains(objects)
        self._points, self._frame = points[inside], rows_at(points[~inside], maps, energy.ranges)
        self._peaks = local_maxima(maps, energy.ranges, window)[0]
        self._last: dict[float, Rows] = {}

    def truth(self, jitter: float, rng: np.random.Generator) -> Rows:
        points = jittered(self._points, jitter, self._maps, self.window, rng)
        return np.vstack([rows_at(points, self._maps, self._ranges), self._frame])

    def sample(self, energy: Energy, temperature: float, rng: np.random.Generator) -> Rows:
        resumes = temperature in self._last and rng.random() < RESUMED
        present = self._last[temperature] if resumes else self._frame
        chain = Chain(energy, self._maps, self.window, present)
        if not resumes:
            chain.offer(self._peaks[rng.random(len(self._peaks)) < rng.uniform(0.5, 1)])
        seed = int(rng.integers(2**31))
        for number in range(SWEEPS if resumes else FIRST_SWEEPS):
            chain.sweep(MOVES, temperature, seed, number)
        self._last[temperature] = chain.rows
        return self._last[temperature]


def replay_patches(
    energy: Energy, cases: Sequence[Case], count: int, rng: np.random.Generator
) -> list[ReplayPatch]:
    """At most `count` of the patches in which the network sees anything."""
    places = [
        (case, Window(x, y, x + SIDE, y + SIDE).clipped(case.bounds))
        for case in cases
        for x, y in (np.unique(case.sites.places // SIDE, axis=0) * SIDE).tolist()
    ]
    places = [(case, window) for case, window in places if not window.is_empty]
    return [ReplayPatch(energy, *places[index]) for index in rng.permutation(len(places))[:count]]
