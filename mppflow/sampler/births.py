"""The birth density of a cell: pixels by their centre logit, marks by their probabilities."""

import math
from typing import NamedTuple

import numpy as np

from mppflow.energy.arithmetic import Value, sigmoid
from mppflow.energy.jit import formula, inline, routine
from mppflow.energy.maps import COST_STEP, FLOOR, Maps
from mppflow.energy.readings import Point
from mppflow.sampler.randomness import uniform
from mppflow.shapes.marks import BINS, MARKS
from mppflow.shapes.window import Window

_PROBABILITY = np.exp(-COST_STEP * np.arange(256))


class Births(NamedTuple):
    pixels: np.ndarray  # (pixels, 2): column and row in the maps
    cumulative: np.ndarray  # their masses, summed


@formula
def pixel_mass(logit: Value) -> Value:
    """Squared, since the focal loss leaves the background's probabilities far too high."""
    probability = sigmoid(logit)
    return probability * probability


@routine
def survey(maps: Maps, cell: Window, room: Births) -> int:
    """Fill `room` with a cell's possible pixels, and count them."""
    left, top = cell.left - maps.left, cell.top - maps.top
    right, bottom = cell.right - maps.left, cell.bottom - maps.top
    count, mass = 0, 0.0
    for site_row in range(top // 2, (bottom + 1) // 2):
        for site_column in range(left // 2, (right + 1) // 2):
            if maps.site_at[site_row, site_column] < 0:
                continue
            for corner in range(4):
                row, column = 2 * site_row + corner // 2, 2 * site_column + corner % 2
                logit = maps.logits[row, column]
                if logit > np.float32(FLOOR) and top <= row < bottom and left <= column < right:
                    mass += pixel_mass(float(logit))
                    room.pixels[count, 0], room.pixels[count, 1] = column, row
                    room.cumulative[count] = mass
                    count += 1
    return count


@inline
def _mark_mass(maps: Maps, site: int, mark: int) -> float:
    mass = 0.0
    for index in range(BINS):
        mass += _PROBABILITY[maps.costs[site, mark, index]]
    return mass


@routine
def _draw_mark(maps: Maps, site: int, mark: int, stream: np.ndarray) -> float:
    remaining, index = uniform(stream) * _mark_mass(maps, site, mark), 0
    while index < BINS - 1:
        remaining -= _PROBABILITY[maps.costs[site, mark, index]]
        if remaining < 0:
            break
        index += 1
    return index + uniform(stream)


@inline
def draw(maps: Maps, births: Births, stream: np.ndarray) -> Point:
    target, low, high = uniform(stream) * births.cumulative[-1], 0, len(births.cumulative) - 1
    while low < high:
        middle = (low + high) // 2
        low, high = (low, middle) if births.cumulative[middle] > target else (middle + 1, high)
    column, row = births.pixels[low, 0], births.pixels[low, 1]
    site = maps.site_at[row // 2, column // 2]
    # Kept off the pixel's far edge, onto which a large coordinate could round.
    x = maps.left + column + uniform(stream) * (1 - 1e-8)
    y = maps.top + row + uniform(stream) * (1 - 1e-8)
    width, length = _draw_mark(maps, site, 0, stream), _draw_mark(maps, site, 1, stream)
    return Point(x, y, width, length, _draw_mark(maps, site, 2, stream))


@routine
def density(maps: Maps, births: Births, point: Point, is_round: bool) -> float:
    """Of `draw`, for each pixel of area, relative to marks that are uniform over their bins."""
    column, row = math.floor(point.x) - maps.left, math.floor(point.y) - maps.top
    site = maps.site_at[row // 2, column // 2]
    result = pixel_mass(float(maps.logits[row, column])) / births.cumulative[-1]
    for mark in range(1, 2) if is_round else range(0, MARKS):  # noqa: PIE808
        cost = maps.costs[site, mark, min(int(point[2 + mark]), BINS - 1)]
        result *= BINS * _PROBABILITY[cost] / _mark_mass(maps, site, mark)
    return result
