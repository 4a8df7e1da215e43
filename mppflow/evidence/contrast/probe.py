"""What the contrast terms measure under one outline. They read it as m0 to m7."""

import cmath
import math
from typing import Any

from mppflow.energy.contrast import separation
from mppflow.energy.jit import formula
from mppflow.energy.probes import Outline, bilinear, nearest
from mppflow.evidence.moments import Sums, mean_and_variance, sums_within, without

GREY, SLOPE_X, SLOPE_Y, BERTH, WETNESS = range(5)  # the layers
RING, THRESHOLD, IS_BOX, IS_PRINTED, SIGN, DARK, BRIGHT = range(7)  # the parameters
HULL, RIM, T_VALUE, FLUX, OFF_BERTH, WAY_OUT, HIGHLIGHT, DETAIL = range(8)  # the measures

LEAST_PIXELS, LEAST_VARIANCE = 3, 1.0
POINTS, INNER_POINTS = 32, 24  # on the outline, and within it
WATER_GAP = 3.0  # pixels outside the outline at which water is looked for
AHEAD = (3.0, 6.0, 9.0, 12.0, 16.0)  # and beyond each of its ends
SURROUNDED = 0.75  # water all round counts against water ahead: an empty finger pier has both
_CIRCLE = tuple(
    (math.cos(turn), math.sin(turn))
    for turn in (2 * math.pi * (k + 0.5) / POINTS for k in range(POINTS))
)
_SPIRAL = tuple(  # even over a disc, and clear of its edge
    (z.real, z.imag)
    for z in (
        cmath.rect(0.9 * math.sqrt((k + 0.5) / INNER_POINTS), k * math.pi * (3 - math.sqrt(5)))
        for k in range(INNER_POINTS)
    )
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
def _slope(values: Any, x: float, y: float) -> tuple[float, float]:
    return bilinear(values, SLOPE_X, x, y), bilinear(values, SLOPE_Y, x, y)


@formula
def _round_outline(values: Any, y: Outline, is_box: bool) -> tuple[float, float, float]:
    """Means of the gradient inwards and along the outline, and of the wetness a little way out."""
    cos, sin = math.cos(y.angle), math.sin(y.angle)
    inward = sideways = water = total = 0.0
    for turn in _CIRCLE:
        u, v, nu, nv = outline_point(y.width, y.length, is_box, turn[0], turn[1])
        px, py = y.x + u * cos - v * sin, y.y + u * sin + v * cos
        nx, ny, pace = nu * cos - nv * sin, nu * sin + nv * cos, math.sqrt(nu * nu + nv * nv)
        dx, dy = _slope(values, px, py)
        inward -= nx * dx + ny * dy
        sideways += abs(ny * dx - nx * dy)
        out = WATER_GAP / pace
        water += pace * nearest(values, WETNESS, px + out * nx, py + out * ny)
        total += pace
    return inward / total, sideways / total, water / total


@formula
def _along_axis(values: Any, y: Outline) -> tuple[float, float]:
    """Means of the gradient along the axis within, and of the wetness beyond the wetter end."""
    cos, sin = math.cos(y.angle), math.sin(y.angle)
    lengthwise = fore = aft = 0.0
    for point in _SPIRAL:
        u, v = point[0] * y.length / 2, point[1] * y.width / 2
        dx, dy = _slope(values, y.x + u * cos - v * sin, y.y + u * sin + v * cos)
        lengthwise += abs(dx * cos + dy * sin)
    for gap in AHEAD:
        u = y.length / 2 + gap
        fore += bilinear(values, WETNESS, y.x + u * cos, y.y + u * sin)
        aft += bilinear(values, WETNESS, y.x - u * cos, y.y - u * sin)
    return lengthwise / INNER_POINTS, max(fore, aft) / len(AHEAD)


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
    inward, sideways, water = _round_outline(values, y, is_box)
    lengthwise, ahead = _along_axis(values, y)
    measures[FLUX], measures[DETAIL] = sign * inward, lengthwise - sideways
    measures[WAY_OUT] = ahead - SURROUNDED * water
    berth = nearest(values, BERTH, y.x, y.y)
    if not math.isnan(berth):
        measures[OFF_BERTH] = abs((y.angle - berth + math.pi / 2) % math.pi - math.pi / 2)
    ground = parameters[DARK] if sign > 0 else parameters[BRIGHT]
    highlight = sign * (mean - ground) + 2 * math.sqrt(variance)
    measures[HIGHLIGHT] = highlight / (parameters[BRIGHT] - parameters[DARK])
    return y.logit
