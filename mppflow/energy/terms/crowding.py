"""Priors against ellipses and discs that lie on each other."""

from mppflow.energy.arithmetic import Value, minimum, relu
from mppflow.energy.ellipses import area_of, shared_area
from mppflow.energy.item import Item, Pair
from mppflow.energy.term import Pooling, term


@term(2, Pooling.MAX, touching=True)
def round_overlap(y: Item, z: Item, pair: Pair, threshold: Value = 0.0) -> Value:
    return relu(shared_area(y, z, pair) / minimum(area_of(y), area_of(z)) - abs(threshold))
