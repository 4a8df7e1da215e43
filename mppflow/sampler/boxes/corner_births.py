"""Births at a neighbour's corner, end to end, side by side or at right angles, and their deaths."""

import math

import numpy as np

from mppflow.energy.jit import routine, wide
from mppflow.sampler.boxes.geometry import Box, box_in, is_accepted, point_from
from mppflow.sampler.moves import World, energy_at, put_down, take_up
from mppflow.sampler.randomness import normal, uniform
from mppflow.sampler.store import give_back, take_slot
from mppflow.shapes.marks import BINS
from mppflow.shapes.window import Window

GAP, BEND = 1.5, 0.04  # standard deviations between two corners, in pixels, and of the angle
PLACES = 8  # four corners, each with a neighbour ahead or aside
TURNED = 0.3  # the share of newborns at right angles to their parents


@routine
def _offset(parent: Box, extent: complex, axis: complex, place: int) -> complex:
    """Between the centres, if the corners meet. The child's `extent` is along `axis` and across."""
    along, across = 1 - 2 * (place & 1), 1 - (place & 2)
    corner = complex(along * parent.length, across * parent.width) * parent.axis
    ahead = 1.0 if place < 4 else -1.0
    inward = complex(ahead * along * extent.real, -ahead * across * extent.imag) * axis
    return (corner + inward) * 0.5


@routine
def _density(world: World, parents: np.ndarray, child: Box) -> float:
    """Of a birth, for each pixel of area, relative to marks that are uniform over their bins."""
    total = 0.0
    for slot in parents:
        parent = box_in(world, slot)
        seen = child.axis * parent.axis.conjugate()
        is_turned = abs(seen.imag) > abs(seen.real)
        cos, sin = (seen.imag, -seen.real) if is_turned else (seen.real, seen.imag)
        turn = complex(abs(cos), sin * math.copysign(1.0, cos))
        if abs(turn.imag) > 8 * BEND:
            continue
        sizes = (child.width, child.length) if is_turned else (child.length, child.width)
        share, bend = TURNED if is_turned else 1 - TURNED, math.asin(turn.imag) / BEND
        for place in range(PLACES):
            ideal = _offset(parent, complex(sizes[0], sizes[1]), parent.axis * turn, place)
            gap = child.centre - parent.centre - ideal
            squares = (gap.real * gap.real + gap.imag * gap.imag) / (GAP * GAP) + bend * bend
            if squares < 100:
                total += share * math.exp(-squares / 2)
    return total * math.pi / ((2 * math.pi) ** 1.5 * GAP * GAP * BEND * PLACES * len(parents))


@routine
def give_birth(
    world: World,
    cell: Window,
    members: np.ndarray,
    intensity: float,
    temperature: float,
    stream: np.ndarray,
) -> int:
    """Beside the last of `members`. Gives the newborn's slot, or −1."""
    parent, scales = box_in(world, members[-1]), world.scales
    width = math.exp(scales.width + scales.width_step * BINS * uniform(stream))
    length = math.exp(scales.length + scales.length_step * BINS * uniform(stream))
    bend, is_turned = BEND * normal(stream), uniform(stream) < TURNED
    axis = parent.axis * complex(math.cos(bend), math.sin(bend))
    along, across = (width, length) if is_turned else (length, width)
    extent = complex(along, across)
    offset = _offset(parent, extent, axis, int(PLACES * uniform(stream)))
    centre = parent.centre + offset + complex(GAP * normal(stream), GAP * normal(stream))
    child = Box(centre, width, length, axis * complex(1.0 - is_turned, 1.0 * is_turned))
    point = point_from(world, child)
    world.store.notes[0].moves += 1
    energy = energy_at(world, cell, point)
    if energy == math.inf:
        return -1
    odds = intensity / (_density(world, members, child) * (len(members) + 1))
    slot = take_slot(world.store) if is_accepted(odds, energy, temperature, stream) else -1
    if slot >= 0:
        put_down(world, wide(slot), point)
    return slot


@routine
def take_life(
    world: World, members: np.ndarray, intensity: float, temperature: float, stream: np.ndarray
) -> bool:
    """Of the last of `members`, which must have been born beside another."""
    slot = wide(members[-1])
    odds = _density(world, members[:-1], box_in(world, slot)) * len(members) / intensity
    if not odds > 0:
        return False
    world.store.notes[0].moves += 1
    point, energy = take_up(world, slot)
    if is_accepted(odds, -energy, temperature, stream):
        give_back(world.store, slot)
        return True
    put_down(world, slot, point)
    return False
