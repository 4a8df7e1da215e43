"""The probe of the default model: a roof's cover and evenness, and the walls round it."""

import math
from typing import Any

from mppflow.energy.jit import formula
from mppflow.energy.probes import Outline, bilinear
from mppflow.energy.terms.roofs import VALID
from mppflow.evidence.elevation.sums import HEIGHTS, sums_under

# In metres: between the points of a side, from each to its two samples, and a wall's least and
# full height.
SPACING, ASIDE, LOW, HIGH = 1.5, 0.6, 0.75, 3.0


@formula
def _walled(values: Any, x: float, y: float, dx: float, dy: float, metres: float) -> float:
    """The metres of the side from (x, y) to (x + dx, y + dy) along which the height jumps."""
    length = math.sqrt(dx * dx + dy * dy) * metres
    count, aside = math.ceil(length / SPACING), ASIDE / length
    total = 0.0
    for index in range(count):
        u, v = x + dx * (index + 0.5) / count, y + dy * (index + 0.5) / count
        one = bilinear(values, HEIGHTS, u - dy * aside, v + dx * aside)
        other = bilinear(values, HEIGHTS, u + dy * aside, v - dx * aside)
        total += min(max(abs(one - other) - LOW, 0.0), HIGH - LOW)
    return total / (HIGH - LOW) * length / count


def mixed(values: Any, y: Outline, parameters: Any, measures: Any) -> float:
    metres = parameters[0]
    raised, bare, rough, total, squares = sums_under(values, y)
    mean = total / max(raised, 1.0)
    cos, sin = math.cos(y.angle), math.sin(y.angle)
    dx, dy, next_dx, next_dy = y.length * cos, y.length * sin, -y.width * sin, y.width * cos
    u, v, walls = y.x - (dx + next_dx) / 2, y.y - (dy + next_dy) / 2, 0.0
    for _ in range(4):
        walls += _walled(values, u, v, dx, dy, metres)
        u, v, dx, dy, next_dx, next_dy = u + dx, v + dy, next_dx, next_dy, -dx, -dy
    measures[0] = raised * metres**2
    measures[1] = math.sqrt(max(squares / max(raised, 1.0) - mean * mean, 0.0))
    measures[2] = walls
    measures[4], measures[5] = rough * metres**2, bare * metres**2
    measures[6], measures[7] = VALID, metres
    # Of two that overlap, the one with more roof is scored first.
    return math.log(max(raised - bare - 2 * rough, 1.0))
