"""A chain whose objects stay on the device of its maps."""

import numpy as np
import torch
from torch import Tensor

from mppflow.energy.energy import Energy
from mppflow.energy.item import FRAME, LOGIT, ROW_COLUMNS, Rows, in_reading_order, widened
from mppflow.energy.maps import Maps
from mppflow.sampler.annealing import coloured_cells
from mppflow.sampler.batched import greedy
from mppflow.sampler.batched.maps import on_device
from mppflow.sampler.batched.nearby import Room
from mppflow.sampler.batched.scoring import total_of
from mppflow.sampler.batched.visits import visit_cells
from mppflow.sampler.batched.world import World, bounds_of, table_of
from mppflow.sampler.schedule import Schedule, cell_side
from mppflow.shapes.marks import BINS
from mppflow.shapes.objects import COLUMNS, Objects
from mppflow.shapes.window import Window

CELLS_AT_ONCE = 1024
NEIGHBOURS = 32  # room for so many at first


class TorchChain:
    """Objects that change inside `free`, among others that are frozen outside it."""

    def __init__(self, energy: Energy, maps: Maps, free: Window, present: Rows) -> None:
        self._energy, self._free = energy, Window(*map(int, free))
        self.world = World(energy, maps)
        self._bounds = bounds_of(on_device(self.world.device, [self._free]))
        # On a CPU it costs nothing to ask how long a list is, and padding costs much.
        self._room = Room(None if self.world.device.type == "cpu" else NEIGHBOURS)
        present = widened(present) if maps.probing.address else present
        self._table = table_of(on_device(self.world.device, np.asarray(present, float)))
        self._counted, self._tally = self._table, self._table.new_zeros(2)

    @property
    def rows(self) -> Rows:
        return _rows_of(self._table)

    @property
    def energy(self) -> float:
        """Accumulated from the changes since the last offer or descent."""
        start = total_of(self._energy, _rows_of(self._counted), self.world.device)
        return start + float(self._tally[0])

    @property
    def moves(self) -> int:
        """How many Metropolis proposals have been judged."""
        return int(self._tally[1])

    def sweep(self, schedule: Schedule, temperature: float, seed: int, number: int) -> None:
        for cells in coloured_cells(self._free, cell_side(self._energy.reach), seed, number):
            self.visit(cells, schedule, temperature, seed, number)

    @torch.inference_mode()
    def visit(
        self, cells: np.ndarray, schedule: Schedule, temperature: float, seed: int, number: int
    ) -> None:
        """The cells must all be of one colour."""
        for first in range(0, len(cells), CELLS_AT_ONCE):
            batch, key = cells[first : first + CELLS_AT_ONCE], (int(seed), int(number))
            self._table, tally = visit_cells(
                self.world, self._table, batch, schedule, float(temperature), key, self._room
            )
            self._tally += tally

    def offer(self, objects: Objects) -> None:
        """Add, in the order given, those that lower the energy."""
        bins = self._energy.ranges.to_bins(objects[:, 2:COLUMNS]).clip(0, BINS - 1e-9)
        self.offer_points(on_device(self.world.device, np.hstack([objects[:, :2], bins])))

    @torch.inference_mode()
    def offer_points(self, points: Tensor) -> None:
        self._start_from(greedy.offer(self.world, self._table, points, self._bounds))

    @torch.inference_mode()
    def descend(self) -> None:
        """Move every free object downhill, the faintest first, and drop those that do not help."""
        slots = self._free.contains(self._table.T).nonzero()[:, 0]  # type: ignore[arg-type, call-overload]
        for field in (0, LOGIT):
            slots = slots[self._table[field][slots].argsort(stable=True)]
        self._start_from(greedy.descend(self.world, self._table, slots, self._bounds))

    def _start_from(self, table: Tensor) -> None:
        # Two objects of a wave can share a neighbour, so their changes need not add up.
        self._table = self._counted = table
        self._tally[0].zero_()


def _rows_of(table: Tensor) -> Rows:
    return in_reading_order(torch.cat([table[:ROW_COLUMNS], table[FRAME:]]).T.cpu().numpy())
