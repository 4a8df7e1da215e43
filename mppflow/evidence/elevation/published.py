"""The probes of Ortner's three data models. energy/terms/roofs.py says what they measure."""

import math
from typing import Any

from mppflow.energy.jit import formula
from mppflow.energy.probes import Outline, nearest
from mppflow.energy.terms.roofs import SEGMENT, VALID
from mppflow.evidence.elevation.profiles import METRES, walls_beside
from mppflow.evidence.elevation.sums import HEIGHTS, sums_under

GRID, STRIPS_OUT = 2.0, 10.0  # metres between samples, and from a side to its strip of ground
THINNEST = 4.0  # metres: among segments and rectangles, anything thinner is a segment


@formula
def _height(values: Any, y: Outline, cos: float, sin: float, along: float, across: float) -> float:
    """At an offset from the centre, in shares of the length and the width."""
    along, across = along * y.length, across * y.width
    return nearest(
        values, HEIGHTS, y.x + along * cos - across * sin, y.y + along * sin + across * cos
    )


@formula
def _grid(y: Outline, metres: float) -> tuple[int, int, float, float]:
    points, rows = math.ceil(y.length * metres / GRID), math.ceil(y.width * metres / GRID)
    return points, rows, math.cos(y.angle), math.sin(y.angle)


@formula
def _ground(values: Any, y: Outline, metres: float) -> float:
    """The lowest mean of four strips, one outside each side."""
    points, rows, cos, sin = _grid(y, metres)
    lowest = math.inf
    for side in range(4):
        count, size = (points, y.width) if side < 2 else (rows, y.length)
        out = (0.5 + STRIPS_OUT / metres / size) * (1 if side % 2 else -1)
        total = known = 0.0
        for index in range(count):
            place = (index + 0.5) / count - 0.5
            along, across = (place, out) if side < 2 else (out, place)
            height = _height(values, y, cos, sin, along, across)
            if not math.isnan(height):
                total, known = total + height, known + 1
        if known:
            lowest = min(lowest, total / known)
    return lowest


@formula
def _note_areas(values: Any, y: Outline, metres: float, measures: Any) -> None:
    _, bare, rough, _, _ = sums_under(values, y)
    measures[4], measures[5], measures[7] = rough * metres**2, bare * metres**2, metres


def roofs(values: Any, y: Outline, parameters: Any, measures: Any) -> float:
    """Model A: high, and the same in rows that mirror each other about the axis."""
    metres = parameters[METRES]
    (points, rows, cos, sin), ground = _grid(y, metres), _ground(values, y, metres)
    high = even = count = 0.0
    for row in range((rows + 1) // 2):
        across, mean, known = (row + 0.5) / rows - 0.5, 0.0, 0.0
        for is_judging in (False, True):
            for index in range(2 * points):
                along, side = (index // 2 + 0.5) / points - 0.5, 1 if index % 2 else -1
                height = _height(values, y, cos, sin, along, side * across)
                if is_judging:
                    count += 1
                    high += height >= ground + 3
                    even += abs(height - mean) <= 1.5
                elif not math.isnan(height):
                    known += 1
                    mean += (height - mean) / known
    measures[0], measures[1] = high / count, even / count
    measures[6] = VALID * (measures[0] > 0.8)
    _note_areas(values, y, metres, measures)
    return y.logit


def walls(values: Any, y: Outline, parameters: Any, measures: Any) -> float:
    """Model B: a wall along most of one long side, and along some of the other."""
    metres = parameters[METRES]
    one, other, measures[2], measures[3] = walls_beside(values, y, y.width * metres, parameters)
    measures[0], measures[1] = one, other
    measures[6] = VALID * (max(one, other) >= 0.8 and min(one, other) >= 0.4)
    _note_areas(values, y, metres, measures)
    return y.logit


def segments(values: Any, y: Outline, parameters: Any, measures: Any) -> float:
    """Model C: segments on walls, and rectangles that are high and flat where they have data."""
    metres = parameters[METRES]
    if y.width * metres < THINNEST:
        measures[0], _, _, measures[3] = walls_beside(values, y, 0.0, parameters)
        measures[6], measures[7] = SEGMENT + VALID * (measures[0] >= 0.9), metres
        return y.logit
    (points, rows, cos, sin), ground = _grid(y, metres), _ground(values, y, metres)
    top, high, even, known = -math.inf, 0.0, 0.0, 0.0
    for is_judging in (False, True):
        for index in range(points * rows):
            along, across = (index // rows + 0.5) / points - 0.5, (index % rows + 0.5) / rows - 0.5
            height = _height(values, y, cos, sin, along, across)
            if math.isnan(height):
                continue
            top = max(top, height)
            if is_judging:
                known += 1
                high += height >= ground + 5
                even += height >= top - 5
    measures[0], measures[1] = high / max(known, 1.0), even / max(known, 1.0)
    measures[2] = known / (points * rows)
    measures[6] = VALID * (measures[0] >= 0.9 and measures[1] >= 0.7 and measures[2] >= 0.7)
    _note_areas(values, y, metres, measures)
    return y.logit
