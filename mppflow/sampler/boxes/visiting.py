"""One kernel for all these moves, since each kernel compiles the energy's code afresh."""

import math

import numpy as np

from mppflow.energy.jit import kernel, wide
from mppflow.sampler.births import survey
from mppflow.sampler.boxes.corner_births import give_birth, take_life
from mppflow.sampler.boxes.joints import shift_joint
from mppflow.sampler.boxes.stretching import stretch
from mppflow.sampler.cells import Scratch, list_members
from mppflow.sampler.moves import World
from mppflow.sampler.randomness import rekey, uniform
from mppflow.sampler.schedule import Schedule
from mppflow.shapes.window import Window

STRETCH, SHARED_SIDE, SHARED_END, CORNER_BIRTH = range(4)
_KEY = 0xB0C5  # keeps these streams apart from those of other moves


def visit_with(
    move: int,
    world: World,
    cells: np.ndarray,
    scratch: Scratch,
    schedule: Schedule,
    temperature: float,
    seed: int,
    sweep: int,
    effort: float,
) -> None:
    if not world.scales.is_round:  # a disc has no sides
        intensity = float(schedule.intensity)
        _visit(world, cells, scratch, move, effort, intensity, temperature, seed, sweep)


@kernel
def _visit(
    world: World,
    cells: np.ndarray,
    scratch: Scratch,
    move: int,
    effort: float,
    intensity: float,
    temperature: float,
    seed: int,
    sweep: int,
) -> None:
    room, members, stream = scratch
    for left, top, right, bottom in cells:
        cell = Window(left, top, right, bottom)
        pixels = survey(world.maps, cell, room)
        if not pixels:
            continue
        rekey(stream, (seed, sweep, left, top, _KEY + move))
        count = list_members(world, cell, members)
        # No move here empties a cell or fills an empty one.
        for _ in range(math.ceil(effort * room.cumulative[pixels - 1]) if count else 0):
            pick = int(uniform(stream) * count)
            members[pick], members[count - 1] = members[count - 1], members[pick]
            present = members[:count]
            if move == STRETCH:
                stretch(world, cell, wide(present[-1]), temperature, stream)
            elif move != CORNER_BIRTH:
                shift_joint(world, cell, present, move == SHARED_END, temperature, stream)
            elif uniform(stream) < 0.5:
                members[count] = give_birth(world, cell, present, intensity, temperature, stream)
                count += members[count] >= 0
            else:
                count -= take_life(world, present, intensity, temperature, stream)
