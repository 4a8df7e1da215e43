"""Priors on how objects line up."""

from mppflow.energy.arithmetic import Value, acos, cos, minimum, sin, sqrt
from mppflow.energy.item import Item, Pair
from mppflow.energy.term import Pooling, term


@term(2, Pooling.MIN)
def alignment(y: Item, z: Item, pair: Pair, turn: Value = 0.0) -> Value:
    """−cos 2(Δα − turn), with Δα in [0, π/2]: a turn of 0 is parallel, of π/2 perpendicular."""
    dot, cross = abs(y.cos * z.cos + y.sin * z.sin), abs(y.cos * z.sin - y.sin * z.cos)
    agreement = dot * cos(turn) + cross * sin(turn)
    return 1 - 2 * agreement * agreement


@term(3, Pooling.MIN)
def collinearity(y: Item, a: Item, b: Item, tolerance: Value = 0.3) -> Value:
    """−1 where y lies straight between two neighbours, 0 from a bend of `tolerance` radians."""
    ax, ay, bx, by = a.x - y.x, a.y - y.y, y.x - b.x, y.y - b.y
    bend = acos((ax * bx + ay * by) / sqrt((ax * ax + ay * ay) * (bx * bx + by * by)))
    bend, squared = minimum(bend, abs(tolerance) + 0 * bend), tolerance * tolerance
    return (1 - (1 + squared) / (1 + bend * bend)) / squared
