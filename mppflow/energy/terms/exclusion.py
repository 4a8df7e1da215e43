"""Priors against buildings that stand on each other. Lengths are in metres."""

import math

from mppflow.energy.arithmetic import Value, cos, minimum, where
from mppflow.energy.item import Item, Pair
from mppflow.energy.jit import formula
from mppflow.energy.term import Pooling, term
from mppflow.energy.terms.blocks import turn_between
from mppflow.energy.terms.roofs import is_segment
from mppflow.energy.terms.spacing import shared_box

CONTACT = 1e-6  # pixels of overlap that are mere contact


@term(2, Pooling.SUM, touching=True)
def shared_roof(y: Item, z: Item, pair: Pair) -> Value:
    """Half the m² that two share, since each is charged. An upper bound, as `overlap` is."""
    return minimum(shared_box(y, z, pair), shared_box(z, y, pair)) * y.m7 * y.m7 / 2


@formula
def _box(y: Item, scale: Value) -> tuple[Value, Value]:
    length = where(is_segment(y), 0.6 * y.length, scale * y.length)
    return length, where(is_segment(y), 4 / y.m7, scale * y.width)


@formula
def _reaches(y: Item, z: Item, pair: Pair, scale: Value) -> Value:
    """Whether neither axis of y parts the two boxes."""
    (length, width), (its_length, its_width) = _box(y, scale), _box(z, scale)
    straight, slanted = turn_between(y, z)
    along, across = pair.dx * y.cos + pair.dy * y.sin, pair.dy * y.cos - pair.dx * y.sin
    ahead = length + its_length * abs(straight) + its_width * abs(slanted) - 2 * abs(along)
    aside = width + its_length * abs(slanted) + its_width * abs(straight) - 2 * abs(across)
    return minimum(ahead, aside) > CONTACT


@term(2, Pooling.MAX, touching=True)
def intersection(
    y: Item, z: Item, pair: Pair, scale: Value = 1.0, bent: Value = 91.0, segment: Value = 1.5
) -> Value:
    """1 for rectangles within `bent` degrees of parallel that meet, and `segment` for segments."""
    meet = _reaches(y, z, pair, scale) & _reaches(z, y, pair, scale)
    is_alike = is_segment(y) == is_segment(z)
    is_parallel = abs(turn_between(y, z)[0]) >= cos(bent * (math.pi / 180))
    return (meet & is_alike & is_parallel) * where(is_segment(y), segment, 1.0)
