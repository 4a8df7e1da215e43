"""What the contrast terms measure under one outline. They read it as m0 to m7."""

import math
from typing import Any

from mppflow.energy.contrast import separation
from mppflow.energy.jit import formula
from mppflow.energy.probes import Outline, bilinear, nearest
from mppflow.evidence.moments import Sums, mean_and_variance, sums_within, without

GREY, SLOPE_X, SLOPE_Y, BERTH, WETNESS = range(5)  # the layers
RING, THRESHOLD, IS_BOX, IS_PRINTED, SIGN, DARK, BRIGHT = range(7)  # the parameters
HULL, RIM, T_VALUE, FLUX, OFF_BERTH, WATER, HIGHLIGHT, BOW = range(8)  # the measures

LEAST_PIXELS, LEAST_VARIANCE = 3, 1.0
POINTS, END_POINTS = 32, 8  # on the outline, and on each of its ends
_END = math.cos(math.pi * END_POINTS / POINTS)
WATER_GAP = 3.0  # pixels outside the outline at which water is looked for
_CIRCLE = tuple(
    (math.cos(turn), math.sin(turn))
    for turn in (2 * math.pi * (k + 0.5) / POINTS for k in range(POINTS))
)


@formula
def outline_point(
    width: float, length: float, is_box: bool, cos: float, sin: float
) -> tuple[float, float, float, float]:
    """In the object's own axes: a point, and the outward normal times the outline's pace there."""
    a, b = length / 2, width / 2
    if not is_box:
        return a * cos, b * sin, b * cos, a * sin
    if abs(cos) > abs(sin):
        pace = b / (cos * cos)
        return math.copysign(a, cos), b * sin / abs(cos), math.copysign(pace, cos), 0.0
    pace = a / (sin * sin)
    return a * cos / abs(sin), math.copysign(b, sin), 0.0, math.copysign(pace, sin)


@formula
def distance_between(one: Sums, other: Sums, is_printed: bool) -> float:
    mean, variance = mean_and_variance(one, LEAST_VARIANCE)
    other_mean, other_variance = mean_and_variance(other, LEAST_VARIANCE)
    if not is_printed:  # dividing the gap so undoes the printed form's root
        mean, other_mean = (mean - other_mean) / (variance + other_variance) ** 0.25, 0.0
    return separation(mean, variance, other_mean, other_variance)


@formula
def _along_outline(values: Any, y: Outline, is_box: bool) -> tuple[float, float, float, float]:
    """Means of the wetness a little way out, and of the inward gradient: all, fore and aft."""
    cos, sin = math.cos(y.angle), math.sin(y.angle)
    flux = water = total = fore = aft = 0.0
    for turn in _CIRCLE:
        u, v, nu, nv = outline_point(y.width, y.length, is_box, turn[0], turn[1])
        px, py = y.x + u * cos - v * sin, y.y + u * sin + v * cos
        nx, ny, pace = nu * cos - nv * sin, nu * sin + nv * cos, math.sqrt(nu * nu + nv * nv)
        inward = -nx * bilinear(values, SLOPE_X, px, py) - ny * bilinear(values, SLOPE_Y, px, py)
        flux += inward
        fore += (turn[0] > _END) * inward / pace
        aft += (turn[0] < -_END) * inward / pace
        out = WATER_GAP / pace
        water += pace * nearest(values, WETNESS, px + out * nx, py + out * ny)
        total += pace
    return water / total, flux / total, fore / END_POINTS, aft / END_POINTS


def contrast_probe(values: Any, y: Outline, parameters: Any, measures: Any) -> float:
    is_box, is_printed = parameters[IS_BOX] > 0, parameters[IS_PRINTED] > 0
    inside = sums_within(values, GREY, y, 0.0, is_box)
    ring = without(sums_within(values, GREY, y, parameters[RING], is_box), inside)
    rim = without(inside, sums_within(values, GREY, y, -1.0, is_box))
    mean, variance = mean_and_variance(inside, LEAST_VARIANCE)
    ring_mean, ring_variance = mean_and_variance(ring, LEAST_VARIANCE)
    rim_mean = mean_and_variance(rim, LEAST_VARIANCE)[0]
    sign = parameters[SIGN] if parameters[SIGN] else math.copysign(1.0, mean - ring_mean)
    if min(inside[0], ring[0], rim[0]) >= LEAST_PIXELS and sign * (mean - ring_mean) > 0:
        measures[HULL] = distance_between(inside, ring, is_printed) / parameters[THRESHOLD]
        if sign * (rim_mean - ring_mean) > 0:
            measures[RIM] = distance_between(rim, ring, is_printed) / parameters[THRESHOLD]
        error = math.sqrt(variance / inside[0] + ring_variance / ring[0])
        measures[T_VALUE] = abs(mean - ring_mean) / error
    measures[WATER], flux, fore, aft = _along_outline(values, y, is_box)
    measures[FLUX], measures[BOW] = sign * flux, max(sign * fore, sign * aft)
    berth = nearest(values, BERTH, y.x, y.y)
    if not math.isnan(berth):
        measures[OFF_BERTH] = abs((y.angle - berth + math.pi / 2) % math.pi - math.pi / 2)
    highlight = mean + 2 * math.sqrt(variance)
    measures[HIGHLIGHT] = (highlight - parameters[DARK]) / (parameters[BRIGHT] - parameters[DARK])
    return y.logit
