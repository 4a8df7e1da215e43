"""What is measured under a moving object."""

import math
from typing import Any

from mppflow.energy.contrast import separation
from mppflow.energy.probes import Outline, bilinear

BRIGHTNESS = 2  # the measure by which tracks tell their objects apart
FAINT = 1.6  # deviations of the mean difference, under which foreground counts for less
SPILL = 1.3  # by which it counts for less as the ring shares that difference


def foreground_probe(values: Any, y: Outline, parameters: Any, measures: Any) -> float:
    """The share of foreground, the contrast with a ring, and the mean difference.

    Edges are soft, since an object may be two pixels wide and must not jump between them.
    """
    a, b, ring = y.length / 2, y.width / 2, parameters[0]
    cos, sin, rim = math.cos(y.angle), math.sin(y.angle), ring + 0.5
    across, down = math.hypot(a * cos, b * sin) + rim, math.hypot(a * sin, b * cos) + rim
    inner = total = squares = moving = outer = ring_total = ring_squares = 1e-9
    for row in range(max(int(y.y - down), 0), min(int(y.y + down) + 1, values.shape[1])):
        for column in range(max(int(y.x - across), 0), min(int(y.x + across) + 1, values.shape[2])):
            dx, dy = column + 0.5 - y.x, row + 0.5 - y.y
            u, v = (dx * cos + dy * sin) * (1 / a), (dy * cos - dx * sin) * (1 / b)
            squared = u * u + v * v + 1e-9
            beyond = math.sqrt((dx * dx + dy * dy + 1e-6) / squared) * (math.sqrt(squared) - 1)
            inside = min(max(0.5 - beyond, 0.0), 1.0)
            around = min(max(rim - beyond, 0.0), 1.0) - inside
            value = values[0, row, column]
            inner, outer = inner + inside, outer + around
            total, ring_total = total + inside * value, ring_total + around * value
            squares += inside * value * value
            ring_squares += around * value * value
            moving += inside * values[1, row, column]
    mean, ring_mean = total / inner, ring_total / outer
    variance = max(squares / inner - mean * mean, 1.0)
    ring_variance = max(ring_squares / outer - ring_mean * ring_mean, 1.0)
    # Else the blurred rim of a bright object, or either half of a long one, would pass for one.
    spill = min(max(SPILL * ring_mean * mean / (mean * mean + 1e-9), 0.0), 1.0)
    measures[0] = moving / inner * min(mean * mean / FAINT**2, 1.0) * (1 - spill)
    measures[1] = separation(mean, variance, ring_mean, ring_variance)
    measures[BRIGHTNESS] = mean * bilinear(values, 2, y.x, y.y)
    return y.logit


def ratio_probe(values: Any, y: Outline, parameters: Any, measures: Any) -> float:
    measures[0] = bilinear(values, 0, y.x, y.y)
    measures[BRIGHTNESS] = bilinear(values, 1, y.x, y.y)
    return math.log(1 + measures[0]) / 2 - 3


def brightness_probe(values: Any, y: Outline, parameters: Any, measures: Any) -> float:
    """For a network's maps, which say all else."""
    measures[BRIGHTNESS] = bilinear(values, 0, y.x, y.y)
    return y.logit
