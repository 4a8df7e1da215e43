"""One disc or ellipse into two smaller ones that touch, and back.

Sizes are in bins, where the reference process is uniform. A split draws the mean size of the two
below the parent's, then how far they differ; a merge draws the parent's size above that mean.
"""

import math

import numpy as np

from mppflow.energy.jit import inline, kernel, routine, wide
from mppflow.energy.readings import Point, Scales, point_of, shaped
from mppflow.sampler.cells import Scratch, list_members
from mppflow.sampler.jumps._replacing import Swap, empty_swap, replace, steps_in, write_point
from mppflow.sampler.moves import World
from mppflow.sampler.randomness import rekey, uniform
from mppflow.sampler.schedule import Schedule
from mppflow.shapes.marks import BINS
from mppflow.shapes.window import Window

GAP = 1.0  # between the circles round two objects that may still merge
_KEY = 71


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
    intensity = float(schedule.intensity)
    _visit(world, cells, scratch, empty_swap(), intensity, temperature, seed, sweep, effort)


@kernel
def _visit(
    world: World,
    cells: np.ndarray,
    scratch: Scratch,
    swap: Swap,
    intensity: float,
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
            swap.going[0] = swap.going[1] = members[int(uniform(stream) * count)]
            going = 1 + (uniform(stream) < 0.5)
            if going == 1:
                odds = _split(world, members[:count], swap, stream) * intensity
            else:
                odds = _merge(world, members[:count], swap, stream) / intensity
            if odds > 0:
                allowance = temperature * math.log(odds / (1 - uniform(stream)))
                count = replace(world, cell, members, count, swap, going, 3 - going, allowance)


@routine
def _split(world: World, members: np.ndarray, swap: Swap, stream: np.ndarray) -> float:
    scales = world.scales
    parent = point_of(scales, world.store.items[swap.going[0]])
    widths, lengths = _two_sizes(parent.width, stream), _two_sizes(parent.length, stream)
    turn = (uniform(stream) - 0.5) * BINS / 2
    one = shaped(scales, Point(0.0, 0.0, widths[0], lengths[0], (parent.angle + turn) % BINS))
    other = shaped(scales, Point(0.0, 0.0, widths[1], lengths[1], (parent.angle - turn) % BINS))
    far = (_radius(scales, one) + _radius(scales, other) + GAP) / 2 * math.sqrt(uniform(stream))
    direction = 2 * math.pi * uniform(stream)
    x, y = far * math.cos(direction), far * math.sin(direction)
    one = Point(parent.x + x, parent.y + y, one.width, one.length, one.angle)
    other = Point(parent.x - x, parent.y - y, other.width, other.length, other.angle)
    write_point(swap.coming, 0, one)
    write_point(swap.coming, 1, other)
    return _odds_of_split(world, members, swap, parent, one, other)


@routine
def _merge(world: World, members: np.ndarray, swap: Swap, stream: np.ndarray) -> float:
    scales, items = world.scales, world.store.items
    one, partners = point_of(scales, items[swap.going[0]]), 0
    radius = _radius(scales, one)
    for slot in members:
        if slot != swap.going[0] and _touches(items[slot], one, radius):
            partners += 1
            if uniform(stream) * partners < 1:
                swap.going[1] = slot
    if partners == 0:
        return 0.0
    other = point_of(scales, items[swap.going[1]])
    width, length = (one.width + other.width) / 2, (one.length + other.length) / 2
    turn = ((other.angle - one.angle + BINS / 2) % BINS - BINS / 2) / 2
    parent = Point(
        (one.x + other.x) / 2,
        (one.y + other.y) / 2,
        width + uniform(stream) * (BINS - width),
        length + uniform(stream) * (BINS - length),
        (one.angle + turn) % BINS,
    )
    write_point(swap.coming, 0, parent)
    return 1 / _odds_of_split(world, members, swap, parent, one, other)


@routine
def _odds_of_split(
    world: World, members: np.ndarray, swap: Swap, parent: Point, one: Point, other: Point
) -> float:
    """Green's ratio without the energy and the intensity. Angles contribute 1."""
    scales, items = world.scales, world.store.items
    radius, other_radius = _radius(scales, one), _radius(scales, other)
    bystanders, partners, other_partners = 0, 1, 1
    for slot in members:
        if slot != swap.going[0] and slot != swap.going[1]:
            bystanders += 1
            partners += _touches(items[slot], one, radius)
            other_partners += _touches(items[slot], other, other_radius)
    choices = (1 / partners + 1 / other_partners) * (bystanders + 1) / (bystanders + 2)
    sizes = _size_odds(parent.length, (one.length + other.length) / 2)
    if not scales.is_round:
        sizes *= _size_odds(parent.width, (one.width + other.width) / 2)
    # Halved, because opposite draws give the same two objects.
    return choices * sizes * math.pi * (radius + other_radius + GAP) ** 2 / 2


@inline
def _two_sizes(size: float, stream: np.ndarray) -> tuple[float, float]:
    mean = size * uniform(stream)
    difference = (2 * uniform(stream) - 1) * min(mean, BINS - mean)
    return mean + difference, mean - difference


@inline
def _size_odds(size: float, mean: float) -> float:
    return 4 * size / BINS * min(mean, BINS - mean) / (BINS - mean)


@inline
def _radius(scales: Scales, point: Point) -> float:
    width = scales.width + scales.width_step * point.width
    return math.exp(max(width, scales.length + scales.length_step * point.length)) / 2


@inline
def _touches(item: np.ndarray, point: Point, radius: float) -> bool:
    reach = max(item[2], item[3]) / 2 + radius + GAP
    return (item[0] - point.x) ** 2 + (item[1] - point.y) ** 2 <= reach * reach
