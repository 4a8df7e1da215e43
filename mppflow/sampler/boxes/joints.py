"""Joint shifts: a party wall moves for both its houses, and a joint for both its segments."""

import math

import numpy as np

from mppflow.energy.jit import routine, wide
from mppflow.sampler.boxes.geometry import (
    Box,
    any_step,
    box_in,
    is_accepted,
    point_from,
    side_of,
    stretched,
)
from mppflow.sampler.moves import World, energy_at, put_down, take_up
from mppflow.sampler.randomness import uniform
from mppflow.shapes.window import Window

SIDE_GAP, END_GAP = 3.0, 5.0  # pixels, at most, within a joint
FACING = -0.94  # the cosine between the normals of joined sides, at most


@routine
def _are_joined(one: Box, side: int, other: Box, its_side: int, at_ends: bool) -> bool:
    normal, depth, span = side_of(one, side)
    its_normal, its_depth, its_span = side_of(other, its_side)
    gap = other.centre + its_normal * (its_depth / 2) - one.centre - normal * (depth / 2)
    if at_ends:
        return its_side < 2 and gap.real * gap.real + gap.imag * gap.imag < END_GAP**2
    gap, is_facing = gap * normal.conjugate(), (its_normal * normal.conjugate()).real < FACING
    return is_facing and abs(gap.real) < SIDE_GAP and abs(gap.imag) < (span + its_span) / 2


@routine
def _joints(
    world: World, others: np.ndarray, box: Box, side: int, at_ends: bool, wanted: int
) -> tuple[int, int, int]:
    """How many sides of `others` join this one, and the slot and the side of the one `wanted`."""
    count, slot, found = 0, -1, -1
    for other in others:
        its_box = box_in(world, other)
        for its_side in range(4):
            if _are_joined(box, side, its_box, its_side, at_ends):
                if count == wanted:
                    slot, found = wide(other), its_side
                count += 1
    return count, slot, found


@routine
def _with_end_moved(box: Box, end: int, step: complex) -> Box:
    span = box.axis * box.length + step * (1 - 2 * end)
    length = math.hypot(span.real, span.imag) + 1e-12
    return Box(box.centre + step * 0.5, box.width, length, span * (1 / length))


@routine
def shift_joint(
    world: World,
    cell: Window,
    members: np.ndarray,
    at_ends: bool,
    temperature: float,
    stream: np.ndarray,
) -> None:
    """Of a side, or an end, of the last of `members`, and a partner's."""
    slot, others = wide(members[-1]), members[:-1]
    box, side = box_in(world, slot), int(uniform(stream) * (2 if at_ends else 4))
    before = _joints(world, others, box, side, at_ends, wide(-1))[0]
    if not before:
        return
    _, partner, its_side = _joints(world, others, box, side, at_ends, int(uniform(stream) * before))
    its_box, step = box_in(world, partner), any_step(stream)
    if at_ends:
        angle = math.pi * uniform(stream)
        vector = complex(math.cos(angle), math.sin(angle)) * step
        moved, its_moved = (
            _with_end_moved(box, side, vector),
            _with_end_moved(its_box, its_side, vector),
        )
    else:
        moved, its_moved = stretched(box, side, step), stretched(its_box, its_side, -step)
    if not _are_joined(moved, side, its_moved, its_side, at_ends):
        return
    # The store still holds the partner where it was.
    after = _joints(world, others, moved, side, at_ends, wide(-1))[0]
    for its_other in range(4):
        after += int(_are_joined(moved, side, its_moved, its_other, at_ends))
        after -= int(_are_joined(moved, side, its_box, its_other, at_ends))
    # The reference density is 1 / size in a side's place, and 1 / length² in an end's.
    sizes = box.width * box.length * its_box.width * its_box.length
    ratio = sizes / (moved.width * moved.length * its_moved.width * its_moved.length)
    odds = ratio * (ratio if at_ends else 1.0) * before / after

    world.store.notes[0].moves += 1
    point, energy = take_up(world, slot)
    its_point, its_energy = take_up(world, partner)
    proposal, its_proposal = point_from(world, moved), point_from(world, its_moved)
    change = energy_at(world, cell, its_proposal) - energy - its_energy
    if change < math.inf:
        put_down(world, partner, its_proposal)
        if is_accepted(odds, change + energy_at(world, cell, proposal), temperature, stream):
            put_down(world, slot, proposal)
            return
        take_up(world, partner)
    put_down(world, partner, its_point)
    put_down(world, slot, point)
