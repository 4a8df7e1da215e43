"""Stretches of one side, among turns and slides: one thing at a time, at every scale."""

import math

import numpy as np

from mppflow.energy.jit import routine
from mppflow.sampler.boxes.geometry import Box, any_step, box_in, is_accepted, point_from, stretched
from mppflow.sampler.moves import World, energy_at, put_down, take_up
from mppflow.sampler.randomness import uniform
from mppflow.shapes.window import Window

STEPS_IN_A_RUN = 16


@routine
def stretch(world: World, cell: Window, slot: int, temperature: float, stream: np.ndarray) -> None:
    box = box_in(world, slot)
    point, energy = take_up(world, slot)
    for _ in range(STEPS_IN_A_RUN):
        kind, step = int(6 * uniform(stream)), any_step(stream)
        if kind < 4:
            moved = stretched(box, kind, step)
        else:
            angle = step / max(box.length, box.width) if kind == 4 else math.pi * uniform(stream)
            turn = complex(math.cos(angle), math.sin(angle))
            if kind == 4:
                moved = Box(box.centre, box.width, box.length, box.axis * turn)
            else:
                moved = Box(box.centre + turn * (step / 4), box.width, box.length, box.axis)
        proposal = point_from(world, moved)
        proposed = energy_at(world, cell, proposal)
        # The reference process is uniform in the logarithms of the sizes.
        odds = box.width * box.length / (moved.width * moved.length)
        if is_accepted(odds, proposed - energy, temperature, stream):
            box, point, energy = moved, proposal, proposed
    world.store.notes[0].moves += STEPS_IN_A_RUN
    put_down(world, slot, point)
