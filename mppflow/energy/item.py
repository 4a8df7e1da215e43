"""An object as the terms see it: its marks, and what the maps say of it."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mppflow.energy.arithmetic import Value, cos, sigmoid, sin, sqrt
from mppflow.energy.jit import formula

# An object's five columns, then its centre logit and the costs of its width, length and angle.
# With these readings, the energy of a configuration needs no maps.
Rows = NDArray[np.float64]
ROW_COLUMNS = 9
LOGIT = 5


class Item(NamedTuple):
    x: Value
    y: Value
    width: Value
    length: Value
    angle: Value
    logit: Value
    width_cost: Value
    length_cost: Value
    angle_cost: Value
    cos: Value
    sin: Value
    radius: Value  # half the diagonal
    confidence: Value  # roughly the probability that it is real, by its looks alone


class Pair(NamedTuple):
    dx: Value
    dy: Value
    distance: Value
    nearness: Value  # 1 at no distance, 0 at the term's radius


@formula
def item_of(
    x: Value,
    y: Value,
    width: Value,
    length: Value,
    angle: Value,
    logit: Value,
    width_cost: Value,
    length_cost: Value,
    angle_cost: Value,
) -> Item:
    radius = sqrt(width * width + length * length) / 2
    # A focal loss of exponent 2 shrinks log-odds about threefold, and blurred targets lower peaks.
    confidence = sigmoid(3 * logit + 1.2)
    return Item(
        x, y, width, length, angle, logit, width_cost, length_cost, angle_cost,
        cos(angle), sin(angle), radius, confidence,
    )  # fmt: skip


def no_rows() -> Rows:
    return np.empty((0, ROW_COLUMNS))


def best_looking_first(rows: Rows) -> NDArray[np.intp]:
    return np.lexsort((rows[:, 0], rows[:, 1], -rows[:, LOGIT]))


def in_reading_order(rows: Rows) -> Rows:
    """An order that does not depend on how the objects were found."""
    return rows[np.lexsort((rows[:, 0], rows[:, 1]))]
