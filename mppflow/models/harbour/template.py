"""A linear template of a hull: what edges, greys and water to expect where, in its own axes.

The outline's contrast cannot tell a boat from half of one, from a pier's head or from a bus. The
template knows that a hull is symmetric, narrows to a bow, and has edges across its deck.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mppflow.energy.jit import formula, kernel
from mppflow.energy.probes import Outline, bilinear, nearest

GREY, SLOPE_X, SLOPE_Y, BERTH, WETNESS = range(5)  # the layers of the maps

# Its points, in half-lengths from stern to bow, and in half-widths to either side.
ALONG = (-1.4, -1.0, -0.65, -0.22, 0.22, 0.65, 1.0, 1.4)
ACROSS = (0.3, 0.75, 1.15, 1.7)
READINGS = 7  # of each pair of points
WEIGHTS = len(ALONG) * len(ACROSS) * READINGS


@formula
def _reading(values: Any, x: float, y: float, ground: float, gap: float) -> tuple[float, ...]:
    grey = (bilinear(values, GREY, x, y) - ground) / gap
    slopes = bilinear(values, SLOPE_X, x, y), bilinear(values, SLOPE_Y, x, y)
    level = 0.0 if math.isnan(grey) else math.sqrt(max(grey, 0.0))
    return level, slopes[0], slopes[1], np.float64(nearest(values, WETNESS, x, y))


@formula
def _readings(
    values: Any, y: Outline, cos: float, sin: float, u: float, v: float, ground: float, gap: float
) -> tuple[float, ...]:
    """Read two points that mirror each other across the axis. The first turns with the bow."""
    x0, y0, dx, dy = y.x + u * cos, y.y + u * sin, -v * sin, v * cos
    grey, ax, ay, wet = _reading(values, x0 + dx, y0 + dy, ground, gap)
    other_grey, bx, by, other_wet = _reading(values, x0 - dx, y0 - dy, ground, gap)
    ahead, other_ahead = ax * cos + ay * sin, bx * cos + by * sin
    outward, other_outward = ay * cos - ax * sin, bx * sin - by * cos
    sign = math.copysign(1.0, gap)
    return (
        sign * (ahead + other_ahead),
        sign * (outward + other_outward),
        abs(ahead) + abs(other_ahead),
        abs(outward) + abs(other_outward),
        grey + other_grey,
        abs(grey - other_grey),
        wet + other_wet,
    )


@formula
def template_fit(values: Any, y: Outline, ground: float, gap: float, weights: Any) -> float:
    """Return the weighted sum of the readings, with the bow at the end that gives more.

    `ground` is the grey of the water, and `gap` the step from it to that of hulls.
    """
    cos, sin, fore, aft = math.cos(y.angle), math.sin(y.angle), 0.0, 0.0
    for row in range(len(ALONG)):
        for column in range(len(ACROSS)):
            u, v = ALONG[row] * y.length / 2, ACROSS[column] * y.width / 2
            read = _readings(values, y, cos, sin, u, v, ground, gap)
            one = (row * len(ACROSS) + column) * READINGS
            other = ((len(ALONG) - 1 - row) * len(ACROSS) + column) * READINGS
            fore += weights[one] * read[0]
            aft -= weights[other] * read[0]
            for k in range(1, READINGS):
                fore += weights[one + k] * read[k]
                aft += weights[other + k] * read[k]
    return max(fore, aft)


def readings_of(values: np.ndarray, objects: np.ndarray, ground: float, gap: float) -> np.ndarray:
    """Return (2, objects, WEIGHTS): what `template_fit` weighs, with the bow at either end."""
    fore = _all_readings(values, np.ascontiguousarray(objects), ground, gap)
    aft = fore[:, ::-1] * np.where(np.arange(READINGS), 1, -1)
    return np.stack([fore, aft], dtype=np.float32).reshape(2, len(objects), WEIGHTS)


@kernel
def _all_readings(
    values: np.ndarray, objects: np.ndarray, ground: float, gap: float
) -> NDArray[np.float64]:
    found = np.empty((len(objects), len(ALONG), len(ACROSS), READINGS))
    for index, marks in enumerate(objects):
        y = Outline(marks[0], marks[1], marks[2], marks[3], marks[4], 0.0)
        for row in range(len(ALONG)):
            for column in range(len(ACROSS)):
                u, v = ALONG[row] * y.length / 2, ACROSS[column] * y.width / 2
                read = _readings(values, y, math.cos(y.angle), math.sin(y.angle), u, v, ground, gap)
                for k in range(READINGS):
                    found[index, row, column, k] = read[k]
    return found
