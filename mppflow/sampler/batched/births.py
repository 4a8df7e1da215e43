"""The birth densities of many cells: pixels by their centre logit, marks by their probabilities."""

from typing import NamedTuple

import torch
from torch import Tensor

from mppflow.energy.maps import COST_STEP, FLOOR, Maps
from mppflow.sampler.batched.randomness import uniform
from mppflow.sampler.births import pixel_mass
from mppflow.shapes.marks import BINS

_MASS_STEP = 2.0**-36  # masses are summed as integers, which no device rounds its own way


class Births(NamedTuple):
    corners: Tensor  # (cells, 2): column and row in the maps
    side: int
    cumulative: Tensor  # (cells, side²)

    @property
    def mass(self) -> Tensor:
        return self.cumulative[:, -1].double() * _MASS_STEP

    def chosen(self, cells: Tensor) -> "Births":
        return Births(self.corners[cells], self.side, self.cumulative[cells])


def survey(maps: Maps, cells: Tensor, side: int) -> Births:
    """`cells` has rows of (left, top, right, bottom), none larger than `side`."""
    left, top, right, bottom = cells[..., None, None].unbind(1)
    steps = torch.arange(side, device=cells.device)
    x, y = left + steps, top + steps[:, None]
    logits = maps.logits[y.minimum(bottom) - maps.top, x.minimum(right) - maps.left]
    possible = (logits > FLOOR) & (x < right) & (y < bottom)
    masses = (pixel_mass(logits.double()) / _MASS_STEP).long() * possible
    corners = torch.stack([cells[:, 0] - maps.left, cells[:, 1] - maps.top], 1)
    return Births(corners, side, masses.flatten(1).cumsum(1))


def draw(maps: Maps, births: Births, keys: Tensor) -> Tensor:
    """A point (cells, draws, 5) for each key (cells, draws)."""
    chance, total = uniform(keys, 9), births.cumulative[:, -1:]
    target = (chance[..., 0] * total).long().minimum(total - 1)
    pixel = torch.searchsorted(births.cumulative, target, right=True)
    column = births.corners[:, :1] + pixel % births.side
    row = births.corners[:, 1:] + pixel // births.side
    cumulative = _mark_probabilities(maps, column, row).cumsum(-1)
    bins = (cumulative[..., :-1] <= chance[..., 1:4, None]).sum(-1)
    whole = torch.cat([torch.stack([column + maps.left, row + maps.top], -1), bins], -1)
    # Kept off the far edges, onto which a large coordinate could round.
    return whole + chance[..., 4:] * (1 - 1e-8)


def density(maps: Maps, mass: Tensor, points: Tensor, is_round: bool) -> Tensor:
    """Of `draw`, for each pixel of area, relative to marks that are uniform over their bins."""
    whole = points.floor().long()
    column, row = whole[:, 0] - maps.left, whole[:, 1] - maps.top
    marks = _mark_probabilities(maps, column, row).gather(-1, whole[:, 2:, None])
    marks = marks[:, 1:2] if is_round else marks
    return pixel_mass(maps.logits[row, column].double()) / mass * (BINS * marks[..., 0]).prod(-1)


def _mark_probabilities(maps: Maps, column: Tensor, row: Tensor) -> Tensor:
    return (-COST_STEP * maps.costs[maps.site_at[row // 2, column // 2]].double()).softmax(-1)
