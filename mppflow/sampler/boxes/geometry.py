"""Objects in pixels and radians, with the plane as complex numbers."""

import cmath
import math
from typing import NamedTuple

import numpy as np

from mppflow.energy.item import COS
from mppflow.energy.jit import inline, routine
from mppflow.energy.readings import Point
from mppflow.sampler.moves import World
from mppflow.sampler.randomness import uniform
from mppflow.shapes.marks import BINS

LEAST_STEP, STEP_RANGE = 0.1, 120.0  # pixels; steps are evenly spread in their logarithm


class Box(NamedTuple):
    centre: complex
    width: float
    length: float
    axis: complex  # of length 1


@inline
def box_in(world: World, slot: int) -> Box:
    item = world.store.items[slot]
    return Box(complex(item[0], item[1]), item[2], item[3], complex(item[COS], item[COS + 1]))


@routine
def point_from(world: World, box: Box) -> Point:
    scales = world.scales
    width = (math.log(max(box.width, 1e-9)) - scales.width) / scales.width_step
    length = (math.log(max(box.length, 1e-9)) - scales.length) / scales.length_step
    angle = min(cmath.phase(box.axis) / math.pi % 1 * BINS, BINS - 1e-9)
    return Point(box.centre.real, box.centre.imag, width, length, angle)


@routine
def side_of(box: Box, side: int) -> tuple[complex, float, float]:
    """Sides 0 and 1 are the ends. Gives the outward normal, the box's depth and the span."""
    normal = box.axis * (1 - 2 * (side % 2))
    return (normal, box.length, box.width) if side < 2 else (normal * 1j, box.width, box.length)


@routine
def stretched(box: Box, side: int, step: float) -> Box:
    """With one side moved outwards, and the opposite one where it was."""
    centre = box.centre + side_of(box, side)[0] * (step / 2)
    return Box(centre, box.width + step * (side >= 2), box.length + step * (side < 2), box.axis)


@routine
def any_step(stream: np.ndarray) -> float:
    size = LEAST_STEP * math.exp(math.log(STEP_RANGE) * uniform(stream))
    return size if uniform(stream) < 0.5 else -size


@routine
def is_accepted(odds: float, change: float, temperature: float, stream: np.ndarray) -> bool:
    return change < math.inf and uniform(stream) < odds * math.exp(-change / temperature)
