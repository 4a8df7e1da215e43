"""What jumps share that swap some of a cell's objects for others."""

import math
from typing import NamedTuple

import numpy as np

from mppflow.energy.jit import inline, routine, wide
from mppflow.energy.maps import FLOOR
from mppflow.energy.readings import Point, is_possible, shaped
from mppflow.sampler.births import pixel_mass
from mppflow.sampler.moves import World, energy_at, put_down, take_up
from mppflow.sampler.store import give_back, take_slot
from mppflow.shapes.window import Window

MOST = 4  # objects that go or come in one jump


class Swap(NamedTuple):
    """Room for one proposal."""

    going: np.ndarray  # (MOST,) slots
    coming: np.ndarray  # (MOST, 5) points
    gone: np.ndarray  # (MOST, 5) the points of those going, in case they must return
    come: np.ndarray  # (MOST,) the slots of those coming


def empty_swap() -> Swap:
    slots, points = np.empty((2, MOST), np.int64), np.empty((2, MOST, 5))
    return Swap(slots[0], points[0], points[1], slots[1])


@inline
def point_at(points: np.ndarray, k: int) -> Point:
    return Point(points[k, 0], points[k, 1], points[k, 2], points[k, 3], points[k, 4])


@inline
def write_point(points: np.ndarray, k: int, point: Point) -> None:
    for axis in range(5):
        points[k, axis] = point[axis]


@routine
def steps_in(world: World, cell: Window, effort: float) -> int:
    """By the cell's birth mass: a number that depended on its objects would bias the chain."""
    maps, mass = world.maps, 0.0
    for row in range(cell.top - maps.top, cell.bottom - maps.top):
        for column in range(cell.left - maps.left, cell.right - maps.left):
            if maps.logits[row, column] > np.float32(FLOOR):
                mass += pixel_mass(float(maps.logits[row, column]))
    return math.ceil(effort * mass)


@routine
def replace(
    world: World,
    cell: Window,
    members: np.ndarray,
    count: int,
    swap: Swap,
    going: int,
    coming: int,
    allowance: float,
) -> int:
    """Make the swap if it raises the energy by less than `allowance`. Gives the new count."""
    store, change, placed = world.store, 0.0, 0
    store.notes[0].moves += 1
    for k in range(coming):
        if not is_possible(world.maps, cell, shaped(world.scales, point_at(swap.coming, k))):
            return count
    for k in range(going):
        point, energy = take_up(world, swap.going[k])
        write_point(swap.gone, k, point)
        change -= energy
    for k in range(coming):
        change += energy_at(world, cell, point_at(swap.coming, k))
        if k == coming - 1 and change >= allowance:
            break
        swap.come[k] = take_slot(store)
        if swap.come[k] < 0:
            break
        put_down(world, swap.come[k], point_at(swap.coming, k))
        placed += 1
    if placed < coming or change >= allowance:
        for k in range(placed):
            take_up(world, swap.come[k])
            give_back(store, swap.come[k])
        for k in range(going):
            put_down(world, swap.going[k], point_at(swap.gone, k))
        return count
    for k in range(going):
        give_back(store, swap.going[k])
        for place in range(count):
            if wide(members[place]) == swap.going[k]:
                members[place] = members[count - 1]
        count -= 1
    for k in range(coming):
        members[count + k] = swap.come[k]
    return count + coming
