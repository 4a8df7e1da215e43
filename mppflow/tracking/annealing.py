"""The objects of a run of frames, annealed one frame at a time among the frozen others."""

from collections.abc import Mapping
from functools import partial

import numpy as np

from mppflow.energy.energy import Energy
from mppflow.energy.item import PROBED_COLUMNS, Rows
from mppflow.energy.maps import FLOOR, Maps, lay_out
from mppflow.evidence.motion.blobs import Sighting
from mppflow.sampler.compiled import Chain, CompiledSampler
from mppflow.sampler.schedule import Schedule
from mppflow.shapes.marks import BINS, MARKS
from mppflow.shapes.objects import Objects
from mppflow.shapes.window import Window
from mppflow.tracking.births import KalmanBirths, neighbour_births
from mppflow.tracking.filters import Dynamics

FRAMES_IN_REACH = (-2, -1, 1, 2)  # an object is in the triples of the frames beside it
NO_ROWS = np.empty((0, PROBED_COLUMNS))
_SPARE_SITES, _USUAL_COST = 64, 40  # they make room for objects where the frame shows nothing


def roomy_maps(sighting: Sighting, free: Window) -> Maps:
    maps = lay_out(sighting.sites, free)
    spare = np.full((_SPARE_SITES, MARKS, BINS), _USUAL_COST, np.uint8)
    return maps._replace(costs=np.concatenate([maps.costs, spare]))


def make_room(maps: Maps, free: Window, objects: np.ndarray) -> None:
    """Let centres lie on the pixels of these objects, whatever the frame shows there."""
    column, row = (objects[free.contains(objects), :2] - (maps.left, maps.top)).astype(int).T
    maps.logits[row, column] = np.maximum(maps.logits[row, column], FLOOR + 1e-3)
    site = maps.site_at[row // 2, column // 2]
    maps.site_at[row // 2, column // 2] = np.where(site < 0, len(maps.costs) - 1, site)


class Reel:
    """`sightings` are by frame, in order and without gaps."""

    def __init__(
        self, energy: Energy, dynamics: Dynamics, sightings: Mapping[int, Sighting], free: Window
    ) -> None:
        self._energy, self._dynamics, self._free = energy, dynamics, free
        self._sightings = sightings
        self.rows = dict.fromkeys(sightings, NO_ROWS)

    def anneal(self, schedule: Schedule, seed: int) -> None:
        for frame, sighting in self._sightings.items():
            chain = self._chain(frame)
            chain.offer(sighting.peaks)
            chain.descend()
            self.rows[frame] = chain.rows
        for number, temperature in enumerate(schedule.temperatures(), 1):
            self.sweep(schedule, temperature, seed, number, number == schedule.sweeps)

    def sweep(
        self, schedule: Schedule, temperature: float, seed: int, number: int, descend: bool = False
    ) -> None:
        """Odd sweeps run backwards in time, so that tracks grow from both ends."""
        births, filters = self._dynamics.settings.births, KalmanBirths(self._dynamics)
        for frame in sorted(self.rows, reverse=number % 2 == 1):
            chain, peaks = self._chain(frame), self._sightings[frame].peaks
            chance = np.random.default_rng([seed, number, frame])
            chain.sweep(schedule, temperature, int(chance.integers(2**62)), number)
            if "peaks" in births:
                chain.offer(peaks)
            if "kalman" in births:
                filters.step(chain.rows, peaks, partial(self._offer, chain), chance)
            if "neighbour" in births:
                before, after = (self.rows.get(frame + step, NO_ROWS) for step in (-1, 1))
                self._offer(
                    chain, neighbour_births(before, after, self._dynamics.top_speed, chance)
                )
            if descend:
                chain.descend()
            self.rows[frame] = chain.rows

    def changes(self, frame: int) -> np.ndarray:
        """What each of a frame's objects adds to each unweighted term, among the other frames'."""
        rows = self._around(frame)
        changes = CompiledSampler(self._energy).changes_in_order(rows)
        return changes[len(rows) - len(self.rows[frame]) :]

    def _around(self, frame: int) -> Rows:
        return np.vstack([self.rows.get(frame + step, NO_ROWS) for step in (*FRAMES_IN_REACH, 0)])

    def _chain(self, frame: int) -> Chain:
        maps = roomy_maps(self._sightings[frame], self._free)
        make_room(maps, self._free, self.rows[frame])
        return Chain(self._energy, maps, self._free, self._around(frame))

    def _offer(self, chain: Chain, objects: Objects) -> Rows:
        make_room(chain.world.maps, self._free, objects)
        chain.offer(objects)
        return chain.rows
