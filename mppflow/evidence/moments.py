"""The pixels inside an outline, for probes. A ring is the difference of two outlines."""

import math
from typing import Any

from mppflow.energy.jit import formula
from mppflow.energy.probes import Outline

Sums = tuple[float, float, float]  # the count of pixels, the sum of values and of their squares


@formula
def span_of(y: Outline, grown: float, is_box: bool, row: int) -> tuple[int, int]:
    """The columns of a row, first and past the last, whose centres lie in the grown outline."""
    a, b, dy = y.length / 2 + grown, y.width / 2 + grown, row + 0.5 - y.y
    cos, sin = math.cos(y.angle), math.sin(y.angle)
    if min(a, b) <= 0:
        return 0, 0
    if is_box:
        cos, sin = math.copysign(max(abs(cos), 1e-9), cos), max(sin, 1e-9)
        along, across = -dy * sin / cos, dy * cos / sin
        low = max(along - a / abs(cos), across - b / sin)
        high = min(along + a / abs(cos), across + b / sin)
    else:
        squared = a * a * sin * sin + b * b * cos * cos
        middle = dy * (a * a - b * b) * cos * sin / squared
        half = a * b * math.sqrt(max(squared - dy * dy, 0.0)) / squared
        low, high = middle - half, middle + half
    return (math.ceil(y.x + low - 0.5), math.floor(y.x + high + 0.5)) if low < high else (0, 0)


@formula
def sums_within(values: Any, layer: int, y: Outline, grown: float, is_box: bool) -> Sums:
    """Over the outline with each half-axis `grown`. NaN, which marks no data, is left out."""
    reach = math.hypot(y.length / 2 + grown, y.width / 2 + grown)
    count = total = squares = 0.0
    for row in range(max(int(y.y - reach), 0), min(int(y.y + reach) + 1, values.shape[1])):
        first, last = span_of(y, grown, is_box, row)
        for column in range(max(first, 0), min(last, values.shape[2])):
            value = float(values[layer, row, column])
            if not math.isnan(value):
                count, total, squares = count + 1, total + value, squares + value * value
    return count, total, squares


@formula
def without(outer: Sums, inner: Sums) -> Sums:
    return outer[0] - inner[0], outer[1] - inner[1], outer[2] - inner[2]


@formula
def mean_and_variance(sums: Sums, least_variance: float) -> tuple[float, float]:
    count = max(sums[0], 1.0)
    mean = sums[1] / count
    return mean, max(sums[2] / count - mean * mean, least_variance)
