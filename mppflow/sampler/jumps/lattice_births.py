"""Births and deaths at the four sites that a crown's planting vectors point to.

The way back goes through the same anchor, so no other anchor enters the ratio.
"""

import math

import numpy as np

from mppflow.energy.item import Item
from mppflow.energy.jit import inline, kernel, routine, wide
from mppflow.energy.terms.crowns import TOLERANCE
from mppflow.sampler.cells import Scratch, list_members
from mppflow.sampler.jumps._replacing import Swap, empty_swap, replace, steps_in
from mppflow.sampler.moves import World
from mppflow.sampler.randomness import rekey, uniform
from mppflow.sampler.schedule import Schedule
from mppflow.shapes.marks import BINS
from mppflow.shapes.window import Window

_VECTORS = Item._fields.index("m2")
_KEY = 72


def visit(
    world: World,
    cells: np.ndarray,
    scratch: Scratch,
    schedule: Schedule,
    temperature: float,
    seed: int,
    sweep: int,
    effort: float,
) -> None:
    in_a_site = schedule.intensity * math.pi * TOLERANCE**2
    _visit(world, cells, scratch, empty_swap(), in_a_site, temperature, seed, sweep, effort)


@kernel
def _visit(
    world: World,
    cells: np.ndarray,
    scratch: Scratch,
    swap: Swap,
    in_a_site: float,
    temperature: float,
    seed: int,
    sweep: int,
    effort: float,
) -> None:
    _, members, stream = scratch
    for left, top, right, bottom in cells:
        cell = Window(left, top, right, bottom)
        rekey(stream, (seed, sweep, left, top, wide(_KEY)))
        count = list_members(world, cell, members)
        for _ in range(steps_in(world, cell, effort)):
            if count == 0:
                break
            anchor = world.store.items[members[int(uniform(stream) * count)]]
            empty, single = _survey(world, cell, members[:count], anchor, swap)
            if empty + single == 0:
                continue
            action = int(uniform(stream) * (empty + single))
            coming, going = (action + 1, 0) if action < empty else (0, action - empty + 1)
            _choose(swap, empty, single, coming, going, stream)
            odds = count / (count + coming - going)
            for k in range(coming):
                odds *= in_a_site * (empty - k) / (single + coming - k)
            for k in range(going):
                odds *= (single - k) / (empty + going - k) / in_a_site
            allowance = temperature * math.log(odds / (1 - uniform(stream)))
            count = replace(world, cell, members, count, swap, going, coming, allowance)


@routine
def _survey(
    world: World, cell: Window, members: np.ndarray, anchor: np.ndarray, swap: Swap
) -> tuple[int, int]:
    """List the empty sites in `swap.coming`, and those alone in a site in `swap.going`."""
    items, empty, single = world.store.items, 0, 0
    for site in range(4 if _are_apart(anchor[_VECTORS:]) else 0):
        sign, field = 1 - 2 * (site % 2), _VECTORS + 2 * (site // 2)
        x, y, held = anchor[0] + sign * anchor[field], anchor[1] + sign * anchor[field + 1], 0
        if cell.left <= x < cell.right and cell.top <= y < cell.bottom:
            for slot in members:
                if (items[slot, 0] - x) ** 2 + (items[slot, 1] - y) ** 2 < TOLERANCE**2:
                    swap.going[single] = slot
                    held += 1
            swap.coming[empty, 0], swap.coming[empty, 1] = x, y
            empty, single = empty + (held == 0), single + (held == 1)
    return empty, single


@inline
def _are_apart(v: np.ndarray) -> bool:
    """Whether the sites are clear of each other and of their anchor."""
    one, other = v[0] ** 2 + v[1] ** 2, v[2] ** 2 + v[3] ** 2
    return min(one, other, one + other - 2 * abs(v[0] * v[2] + v[1] * v[3])) >= 4 * TOLERANCE**2


@routine
def _choose(
    swap: Swap, empty: int, single: int, coming: int, going: int, stream: np.ndarray
) -> None:
    """Bring a random choice of sites to the front, and draw an object in each empty one."""
    for k in range(going):
        pick = k + int(uniform(stream) * (single - k))
        swap.going[k], swap.going[pick] = swap.going[pick], swap.going[k]
    points = swap.coming
    for k in range(coming):
        pick = k + int(uniform(stream) * (empty - k))
        x, y = points[pick, 0], points[pick, 1]
        points[pick, 0], points[pick, 1] = points[k, 0], points[k, 1]
        far, direction = TOLERANCE * math.sqrt(uniform(stream)), 2 * math.pi * uniform(stream)
        points[k, 0], points[k, 1] = x + far * math.cos(direction), y + far * math.sin(direction)
        for mark in range(2, 5):
            points[k, mark] = BINS * uniform(stream)
