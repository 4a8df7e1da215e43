"""The outline that best follows the image's gradient round each pixel, of a bank of outlines."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from mppflow.evidence.contrast.probe import outline_point
from mppflow.shapes.marks import MarkRanges

BLUR, BLUR_RADIUS = 0.55, 2
FAINT = 12.0  # a slope of this many grey levels a pixel counts for 0.7 of a sharp edge
POINTS, DIRECTIONS, UNIT = 24, 16, 256
LENGTH_STEP, WIDTH_STEP = 1.25, 1.35
STRIP = 96  # rows that are worked on at once, to stay in the cache
_BITS = 16


class Template(NamedTuple):
    marks: tuple[float, float, float]
    taps: list[tuple[int, int, int]]  # the direction of the inward normal, a row and a column
    gain: float


def directions_of(grey: np.ndarray) -> NDArray[np.float32]:
    """The gradient by x and y, shortened to under 1: a dim hull's edge counts as a white one's."""
    slopes = np.stack(
        [ndimage.gaussian_filter(grey, BLUR, k, radius=BLUR_RADIUS) for k in ((0, 1), (1, 0))]
    )
    return np.nan_to_num(slopes / np.sqrt(slopes[0] ** 2 + slopes[1] ** 2 + np.float32(FAINT**2)))


@lru_cache(maxsize=4)
def bank_for(ranges: MarkRanges, shape: str) -> list[Template]:
    lengths = _spread(ranges.min_length, ranges.max_length, LENGTH_STEP)
    if shape == "disc":
        return [_template(size, size, 0.0, False, ranges) for size in lengths]
    bank = []
    # Long objects are taken to be the wide ones, give or take a step.
    middles = np.geomspace(ranges.min_width, ranges.max_width, 2 * len(lengths) + 1)[1::2]
    for length, middle in zip(lengths, middles, strict=True):
        widths = middle * WIDTH_STEP ** np.array([-0.25, 0.75])
        turns = int(np.clip(4 * round(length / 5), 8, 24))
        for width in np.unique(widths.clip(ranges.min_width, min(ranges.max_width, length))):
            for angle in np.arange(turns) * np.pi / turns:
                bank.append(_template(width, length, angle, shape == "rectangle", ranges))
    return bank


def best_outlines(
    directions: np.ndarray, wanted: np.ndarray, bank: list[Template], either: bool
) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
    """Each wanted pixel's best fit, about 1 at most, and its marks. `directions` has a margin."""
    margin = (directions.shape[1] - wanted.shape[0]) // 2
    best = np.zeros(wanted.shape, np.int32)  # the fit in the high bits, the template in the low
    turns = np.arange(DIRECTIONS) * 2 * np.pi / DIRECTIONS
    axes = (UNIT * np.column_stack([np.cos(turns), np.sin(turns)])).astype(np.float32)
    for top in range(0, len(wanted), STRIP):
        if not len(columns := np.flatnonzero(wanted[top : top + STRIP].any(axis=0))):
            continue
        left, right = columns[0], columns[-1] + 1
        dx, dy = directions[:, top : top + STRIP + 2 * margin, left : right + 2 * margin]
        # Flat, so that a shift is one slice; and whole numbers, which add the same in any window.
        planes = [np.rint(cos * dx + sin * dy).astype(np.int16).ravel() for cos, sin in axes]
        rows, stride = len(dx) - 2 * margin, dx.shape[1]
        count, leading = rows * stride - 2 * margin, np.zeros(rows * stride, np.int32)
        for number, template in enumerate(bank):
            total = np.zeros(count, np.int16)
            for direction, row, column in template.taps:
                start = (margin + row) * stride + margin + column
                total += planes[direction][start : start + count]
            fit = (np.abs(total) if either else total) * np.int32(round(template.gain * 64))
            fit <<= _BITS - 6
            fit &= -1 << _BITS
            fit |= number
            np.maximum(leading[:count], fit, out=leading[:count])
        best[top : top + STRIP, left:right] = leading.reshape(rows, stride)[:, : right - left]
    marks = np.array([template.marks for template in bank], np.float32)
    fits = ((best >> _BITS) * wanted).astype(np.float32) / (UNIT * POINTS)
    return fits, marks[best & (1 << _BITS) - 1]


def _spread(least: float, largest: float, step: float) -> NDArray[np.float64]:
    count = math.ceil(math.log(largest / least) / math.log(step))
    return np.geomspace(least, largest, 2 * count + 1)[1::2]


@lru_cache(maxsize=1)
def _fine_outline(width: float, length: float, is_box: bool) -> NDArray[np.float64]:
    turns = np.exp(2j * np.pi * (np.arange(240) + 0.5) / 240).tolist()
    return np.array([outline_point(width, length, is_box, t.real, t.imag) for t in turns])


def _template(
    width: float, length: float, angle: float, is_box: bool, ranges: MarkRanges
) -> Template:
    # Points are spread evenly by length, so that each has the same weight.
    fine = _fine_outline(width, length, is_box)
    run = np.hypot(fine[:, 2], fine[:, 3]).cumsum()
    x, y, nx, ny = fine[np.searchsorted(run, (np.arange(POINTS) + 0.5) / POINTS * run[-1])].T
    place, inward = (x + 1j * y) * np.exp(1j * angle), np.arctan2(-ny, -nx) + angle
    taps = np.rint([inward / (2 * np.pi) * DIRECTIONS, place.imag, place.real]).astype(int)
    taps[0] %= DIRECTIONS
    # A short outline fits by chance more easily.
    gain = min((length / math.sqrt(ranges.min_length * ranges.max_length)) ** 0.3, 2.0)
    return Template((width, length, angle), list(map(tuple, taps.T.tolist())), gain)
