"""The torch sampler, with the interface of the compiled one."""

from functools import partial

import numpy as np
import torch
from numpy.typing import NDArray

from mppflow.energy.energy import Energy
from mppflow.energy.item import Rows, no_rows
from mppflow.energy.maps import Sites
from mppflow.energy.terms import BUILT_IN
from mppflow.sampler.annealing import annealed
from mppflow.sampler.batched.chain import TorchChain
from mppflow.sampler.batched.maps import Device, lay_out_on, peak_points
from mppflow.sampler.batched.scoring import changes_in_order_of, changes_of, total_of
from mppflow.sampler.batched.vetting import vet
from mppflow.sampler.schedule import Schedule
from mppflow.shapes.window import Window


class TorchSampler:
    def __init__(self, energy: Energy, device: Device = "cpu") -> None:
        self.energy, self.device = energy, torch.device(device)
        for entry in energy.terms:
            if entry.term not in BUILT_IN.values():
                vet(entry, energy.ranges, self.device)

    def anneal(
        self,
        sites: Sites,
        free: Window,
        schedule: Schedule,
        seed: int,
        present: Rows | None = None,
        proposals: Rows | None = None,
    ) -> Rows:
        """The objects in `free` at a low minimum of the energy. Those `present` outside it stay."""
        maps = lay_out_on(self.device, sites, free)
        chain = TorchChain(self.energy, maps, free, no_rows() if present is None else present)
        peaks = peak_points(maps, Window(*map(int, free)))
        return annealed(chain, partial(chain.offer_points, peaks), free, schedule, seed, proposals)

    def total(self, rows: Rows) -> float:
        return total_of(self.energy, rows, self.device)

    def changes(self, rows: Rows, pruning: bool = False) -> NDArray[np.float64]:
        """(objects, terms), unweighted: an object's log intensity is −constant − row @ weights."""
        return changes_of(self.energy, rows, self.device, pruning)

    def changes_in_order(self, rows: Rows) -> NDArray[np.float64]:
        """As `changes`, but each object among those before it alone."""
        return changes_in_order_of(self.energy, rows, self.device)
