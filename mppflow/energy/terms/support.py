"""Support from neighbours, each in proportion to its own confidence.

Unweighted, doubtful objects would vouch for each other. These terms also fade smoothly to 0 at
their radius, so that a score never jumps when an object moves.
"""

from mppflow.energy.arithmetic import Value, sigmoid
from mppflow.energy.item import Item, Pair
from mppflow.energy.jit import formula
from mppflow.energy.term import Pooling, term


@formula
def _fade(pair: Pair) -> Value:
    inside = pair.nearness * (2 - pair.nearness)  # 1 − (distance / radius)²
    return inside * inside


@term(2, Pooling.SATURATED, by_confidence=True)
def crowd(y: Item, z: Item, pair: Pair, gain: Value = 1.0) -> Value:
    return abs(gain) * _fade(pair)


@term(2, Pooling.SATURATED, by_confidence=True)
def company(
    y: Item,
    z: Item,
    pair: Pair,
    gain: Value = 1.0,
    bias: Value = 0.0,
    along: Value = 0.0,
    across: Value = 0.0,
    turn: Value = 0.0,
    mismatch: Value = 0.0,
    size: Value = 0.0,
) -> Value:
    """A small learned potential: one logistic unit over how two objects sit together."""
    lengths, widths = y.length + z.length, y.width + z.width
    ahead = abs(pair.dx * y.cos + pair.dy * y.sin) + abs(pair.dx * z.cos + pair.dy * z.sin)
    aside = abs(pair.dy * y.cos - pair.dx * y.sin) + abs(pair.dy * z.cos - pair.dx * z.sin)
    cross = y.cos * z.sin - y.sin * z.cos
    activation = (
        bias
        + along * ahead / lengths
        + across * aside / widths
        + turn * cross * cross
        + mismatch * abs(y.length - z.length) / lengths
        + size * widths / lengths
    )
    return abs(gain) * _fade(pair) * sigmoid(activation)
