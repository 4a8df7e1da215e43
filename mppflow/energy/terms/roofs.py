"""How well a rectangle or a segment fits a surface model. Lengths are in metres.

| probe    | m0                 | m1                | m2                | m3             |
| mixed    | m² raised          | spread of heights | metres of wall    |                |
| roofs    | share high         | share even        |                   |                |
| walls    | one side's walled  | the other's share | share between     | squared offset |
| segments | share high, walled | share even        | share with data   | squared offset |

For all, m4 and m5 are the m² of rough and bare pixels, m6 the flags below, and m7 a pixel's size.
"""

from mppflow.energy.arithmetic import Value, relu, where
from mppflow.energy.item import Item
from mppflow.energy.jit import formula
from mppflow.energy.term import term

VALID, SEGMENT = 1.0, 2.0


@formula
def is_segment(y: Item) -> Value:
    return y.m6 >= SEGMENT


@formula
def is_valid(y: Item) -> Value:
    return (y.m6 == VALID) | (y.m6 == SEGMENT + VALID)


@formula
def _area(y: Item) -> Value:
    return y.width * y.length * y.m7 * y.m7


@term(is_data=True)
def roof_cover(y: Item, hole: Value = 0.3) -> Value:
    """Holes count against it a little, since most are water or the shadows of walls."""
    return hole * (_area(y) - y.m0 - y.m5) - y.m0


@term(is_data=True)
def bare_ground(y: Item) -> Value:
    return y.m5


@term(is_data=True)
def roughness(y: Item, free: Value = 0.0) -> Value:
    """A share of the area is `free`, for chimneys and ragged eaves."""
    return relu(y.m4 - free * _area(y))


@term(is_data=True)
def unevenness(y: Item, free: Value = 0.8, half: Value = 3.0) -> Value:
    """It parts neighbours of different heights. A spread as wide as a gable's is `free`."""
    excess = relu(y.m1 - free)
    return y.m0 * excess / (excess + half)


@term(is_data=True)
def wall_length(y: Item) -> Value:
    return -y.m2


@term(is_data=True)
def even_roof(y: Item, largest_area: Value = 1600.0) -> Value:
    """Ortner's model A."""
    fit = -10 * _area(y) / largest_area * y.m1**2 * y.m0**3
    return where(is_valid(y), fit, (1 - (y.m0 / 0.8) ** 2) / 20)


@term(is_data=True)
def walled_sides(y: Item, longest: Value = 40.0, widest: Value = 40.0) -> Value:
    """Ortner's model B. What is not valid falls in one of three classes, and is graded in it."""
    walled, between, offset = y.m0 + y.m1, y.m2, y.m3
    fit = -(walled * y.length / (4 * longest) + y.width / (2 * widest)) * y.m7
    is_between, is_near = between >= 0.9, offset <= 0.02
    close = 0.001 * (2 - 0.05 * walled - 0.9 * (1 - offset / 0.02))
    far = where(is_between | is_near, 0.01, 0.1) * (2 - (1 - offset + between) / 2)
    return where(is_valid(y), fit, where(is_between & is_near, close, far))


@term(is_data=True)
def coarse_fit(
    y: Item,
    rectangle: Value = 1.2,
    segment: Value = 3.0,
    longest: Value = 40.0,
    largest_area: Value = 1600.0,
) -> Value:
    """Ortner's model C, with a weight for each of its two kinds of object."""
    as_segment = (y.m0 * y.length * y.m7 / longest + 1 - y.m3) / 2
    fit = where(is_segment(y), as_segment, y.m0 * y.m1 * _area(y) / largest_area)
    return where(is_segment(y), segment, rectangle) * where(is_valid(y), -fit, 0.1 * (2 - fit))
