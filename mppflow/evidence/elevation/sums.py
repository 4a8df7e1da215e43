"""Sums over a rectangle from running sums along rows: smooth in its marks, and cheap."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mppflow.energy.jit import formula
from mppflow.energy.probes import Outline
from mppflow.evidence.elevation.surfaces import Surface

HEIGHTS, RAISED, BARE, ROUGH, STOREYS, SQUARES = range(6)  # the layers
# Whole numbers that wrap round are exact in float32, so no sum depends on where its row began.
WRAP = 2**24
ROUGH_STEPS = 16
STOREY, TALLEST = 0.5, 100.0  # metres; the squares over the longest row must stay under WRAP


def layers_of(surface: Surface, heights: NDArray[np.float32]) -> NDArray[np.float32]:
    """`heights`, then for each other layer the sum of the pixels to the left."""
    storeys = np.round(surface.above.clip(0, TALLEST) / STOREY) * surface.is_raised
    rough = np.round(surface.roughness * ROUGH_STEPS)
    layers = np.zeros((6, *heights.shape), np.float32)
    layers[HEIGHTS] = heights
    summed = surface.is_raised, surface.is_bare, rough, storeys, storeys**2
    for layer, counts in zip(layers[RAISED:], summed, strict=True):
        layer[:, 1:] = counts[:, :-1].astype(np.uint32).cumsum(axis=1, dtype=np.uint32) % WRAP
    return layers


@formula
def _between(values: Any, layer: int, row: int, first: int, last: int) -> float:
    difference = float(values[layer, row, last]) - float(values[layer, row, first])
    return difference + WRAP if difference < 0 else difference


@formula
def _along(values: Any, layer: int, row: int, left: float, right: float) -> float:
    first, last = int(left), int(right)
    total = _between(values, layer, row, first, last)
    total += (right - last) * _between(values, layer, row, last, last + 1)
    return total - (left - first) * _between(values, layer, row, first, first + 1)


@formula
def sums_under(values: Any, y: Outline) -> tuple[float, float, float, float, float]:
    """Raised, bare and rough pixels, and the sums of the raised ones' heights and their squares."""
    cos, sin = math.cos(y.angle), max(math.sin(y.angle), 1e-9)
    cos = math.copysign(max(abs(cos), 1e-9), cos)
    half_length, half_width = y.length / 2, y.width / 2
    far = half_length * sin + half_width * abs(cos)
    near = abs(half_length * sin - half_width * abs(cos))
    end_slant, side_slant = -sin / cos, cos / sin
    to_end, to_side, edge = half_length / abs(cos), half_width / sin, values.shape[2] - 1.001
    raised = bare = rough = storeys = squares = 0.0
    # Between two corners the sides are straight, so the middle of a strip gives its exact area.
    for start, stop in ((-far, -near), (-near, near), (near, far)):
        top, bottom = max(y.y + start, 0.0), min(y.y + stop, float(values.shape[1]))
        for row in range(int(top), math.ceil(bottom)):
            upper, lower = max(top, float(row)), min(bottom, row + 1.0)
            share, dy = max(lower - upper, 0.0), (upper + lower) / 2 - y.y
            left = y.x + max(dy * end_slant - to_end, dy * side_slant - to_side)
            right = y.x + min(dy * end_slant + to_end, dy * side_slant + to_side)
            left = min(max(left, 0.0), edge)
            right = min(max(right, left), edge)
            raised += share * _along(values, RAISED, row, left, right)
            bare += share * _along(values, BARE, row, left, right)
            rough += share * _along(values, ROUGH, row, left, right)
            storeys += share * _along(values, STOREYS, row, left, right)
            squares += share * _along(values, SQUARES, row, left, right)
    return raised, bare, rough / ROUGH_STEPS, storeys * STOREY, squares * STOREY**2
