"""The maps and the energy together: from points (…, 5) to objects, and to what they would cost."""

import math

import torch
from torch import Tensor

from mppflow.energy.energy import Energy
from mppflow.energy.item import fields_of
from mppflow.energy.maps import FLOOR, Maps
from mppflow.energy.readings import Point, read_tensors, scales_of, shaped
from mppflow.sampler.batched.changes import Changes, Surroundings
from mppflow.sampler.batched.maps import on_device
from mppflow.sampler.moves import BINS_A_PIXEL
from mppflow.shapes.marks import BINS, MARKS


def table_of(rows: Tensor) -> Tensor:
    """(fields, …) from rows (…, columns)."""
    return torch.stack(fields_of(rows))


def bounds_of(windows: Tensor) -> Tensor:
    """(2, windows, 1, 5): the least and the greatest point of each window (windows, 4)."""
    marks = windows.new_zeros((len(windows), MARKS))
    corners = [torch.cat([windows[:, :2], marks], 1), torch.cat([windows[:, 2:], marks + BINS], 1)]
    return torch.stack(corners)[:, :, None].double()


def moved(points: Tensor, steps: Tensor) -> Tensor:
    points = points + steps
    return torch.cat([points[..., :4], points[..., 4:] % BINS], -1)


class World:
    def __init__(self, energy: Energy, maps: Maps) -> None:
        self.maps, self.device = maps, maps.logits.device
        self.changes = Changes(energy, self.device)
        self._scales, self.is_round = scales_of(energy.ranges, energy.is_round), energy.is_round
        self.strides = on_device(self.device, [1.0, 1.0, *[BINS_A_PIXEL] * MARKS])

    def read(self, points: Tensor) -> Tensor:
        return table_of(read_tensors(self.maps, self._scales, points))

    def points_of(self, table: Tensor) -> Tensor:
        scales = self._scales
        width = (table[2].log() - scales.width) / scales.width_step
        length = (table[3].log() - scales.length) / scales.length_step
        marks = torch.stack([width, length, table[4] / math.pi % 1 * BINS], -1)
        return torch.cat([table[:2].movedim(0, -1), marks.clamp(0, BINS - 1e-9)], -1)

    def confined(self, points: Tensor, bounds: Tensor) -> tuple[Tensor, Tensor]:
        """Points (places, n, 5) at which the maps can be read, and which were possible as given."""
        low, high = bounds
        if self.is_round:
            points = torch.stack(shaped(self._scales, Point(*points.unbind(-1))), -1)
        inside, points = ((points >= low) & (points < high)).all(-1), points.clamp(low, high)
        x, y = points[..., :2].floor().long().unbind(-1)
        return points, inside & (self.maps.logits[y - self.maps.top, x - self.maps.left] > FLOOR)

    def alternatives(
        self, held: Tensor, points: Tensor, bounds: Tensor, around: Surroundings
    ) -> tuple[Tensor, Tensor]:
        """Lifted objects (fields, places), then `points` (places, n, 5), and their energies."""
        points, possible = self.confined(points, bounds)
        candidates = torch.cat([held[..., None], self.read(points)], -1)
        energies = self.changes.of_inserting(candidates, around)
        proposed = energies[:, 1:].where(possible & ~energies[:, 1:].isnan(), torch.inf)
        return candidates, torch.cat([energies[:, :1], proposed], 1)

    def slopes(self, points: Tensor, around: Surroundings) -> Tensor:
        """∂U by the coordinates (places, 5) of lifted objects."""
        with torch.inference_mode(False), torch.enable_grad():
            points = points.clone().requires_grad_()
            energy = self.changes.of_inserting(self.read(points[:, None]), around).sum()
            if not energy.requires_grad:
                return torch.zeros_like(points)
            (slopes,) = torch.autograd.grad(energy, points, materialize_grads=True)
        return slopes.nan_to_num(0, 0, 0)


def picked(values: Tensor, choice: Tensor) -> Tensor:
    """From values (…, places, n), the one that `choice` (places) names."""
    return values.gather(-1, choice[:, None].expand(*values.shape[:-1], 1))[..., 0]
