"""Priors on how far apart objects are."""

from mppflow.energy.arithmetic import Value, minimum, relu
from mppflow.energy.item import Item, Pair
from mppflow.energy.jit import formula
from mppflow.energy.term import Pooling, term


@formula
def _shared_span(one: Value, other: Value, offset: Value) -> Value:
    """The common length of two intervals whose middles are `offset` apart."""
    return relu(minimum((one + other) / 2 - abs(offset), minimum(one, other)))


@formula
def shared_box(y: Item, z: Item, pair: Pair) -> Value:
    """The area that y shares with the box round z whose sides are parallel to y's."""
    cos, sin = abs(y.cos * z.cos + y.sin * z.sin), abs(y.cos * z.sin - y.sin * z.cos)
    along, across = pair.dx * y.cos + pair.dy * y.sin, pair.dy * y.cos - pair.dx * y.sin
    lengthwise = _shared_span(y.length, z.length * cos + z.width * sin, along)
    return lengthwise * _shared_span(y.width, z.length * sin + z.width * cos, across)


@term(2, Pooling.MAX, touching=True)
def overlap(y: Item, z: Item, pair: Pair, threshold: Value = 0.0) -> Value:
    """An upper bound on the intersection, exact for parallel objects and for those apart."""
    shared = minimum(shared_box(y, z, pair), shared_box(z, y, pair))
    return relu(shared / minimum(y.width * y.length, z.width * z.length) - abs(threshold))


@term(2, Pooling.MAX)
def repulsion(y: Item, z: Item, pair: Pair, threshold: Value = 0.0) -> Value:
    return relu(pair.nearness - threshold)


@term(2, Pooling.MIN)
def attraction(y: Item, z: Item, pair: Pair, threshold: Value = 0.0) -> Value:
    return relu(1 - pair.nearness - threshold)


@term(2, Pooling.ABSENCE)
def isolation(y: Item, z: Item, pair: Pair) -> Value:
    return 1 + 0 * pair.distance
