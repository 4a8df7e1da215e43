"""The area that two ellipses share."""

import math

from mppflow.energy.arithmetic import Value, maximum, minimum, relu, sqrt
from mppflow.energy.item import Item, Pair
from mppflow.energy.jit import formula

# Chords are closer near the ends, where an outline is steepest.
_TURNS = [math.pi * (k + 0.5) / 16 for k in range(16)]
_CHORDS = tuple((math.cos(turn), math.sin(turn) * math.pi / len(_TURNS)) for turn in _TURNS)


@formula
def area_of(y: Item) -> Value:
    return math.pi / 4 * y.width * y.length


@formula
def _seen_along(y: Item, ux: Value, uy: Value) -> tuple[Value, Value, Value]:
    """Its reach along u, the slope of the middles of its chords across u, and the longest half."""
    cos, sin = y.cos * ux + y.sin * uy, y.sin * ux - y.cos * uy
    a, b = y.length / 2, y.width / 2
    squared = a * a * cos * cos + b * b * sin * sin
    reach = sqrt(squared)
    return reach, (a * a - b * b) * cos * sin / squared, a * b / reach


@formula
def shared_area(y: Item, z: Item, pair: Pair) -> Value:
    """By chords across the line of centres: symmetric, 0 if apart, within 3% of the lesser area."""
    dx, distance = pair.dx + (pair.distance < 1e-5), pair.distance  # any line, if there is none
    size = sqrt(dx * dx + pair.dy * pair.dy)
    reach, slope, half = _seen_along(y, dx / size, pair.dy / size)
    z_reach, z_slope, z_half = _seen_along(z, dx / size, pair.dy / size)
    start, end = maximum(-reach, distance - z_reach), minimum(reach, distance + z_reach)
    total = 0 * distance
    for place, weight in _CHORDS:
        u = (start + end) / 2 + place * (end - start) / 2
        v = u - distance
        one, other = half * sqrt(1 - (u / reach) ** 2), z_half * sqrt(1 - (v / z_reach) ** 2)
        common = minimum(one + other - abs(slope * u - z_slope * v), 2 * minimum(one, other))
        total = total + weight * relu(common)
    return total * relu(end - start) / 2
