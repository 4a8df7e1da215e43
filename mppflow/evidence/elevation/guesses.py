"""Births drawn from the data: for each 2 × 2 px site, the rectangle or segment centred there."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from mppflow.energy.maps import FLOOR
from mppflow.evidence.elevation.surfaces import Surface
from mppflow.evidence.elevation.terrain import Raster
from mppflow.shapes.marks import MarkRanges

NEAR, FAR = 3.0, 12.0  # metres: the blurs that gather the direction of the walls
CUT = 2.5  # blurs end after so many of their widths
PARTY_WALL = 2.0  # metres between two roofs
FAINT = FLOOR + 0.1  # a centre may lie here, but few are born


class Guesses(NamedTuple):
    logits: Raster  # (rows, columns) of sites
    marks: NDArray[np.float64]  # (rows, columns, 3), in pixels


def reach_of(resolution: float, ranges: MarkRanges) -> int:
    """In pixels."""
    return math.ceil(max(CUT * FAR / resolution, max(ranges) / 2)) + 16


def rectangle_guesses(surface: Surface, resolution: float, ranges: MarkRanges) -> Guesses:
    roof = _blurred(_by_site(surface.roof), 0.7)
    slopes = _slopes(surface.above) * ndimage.maximum_filter(roof > 0.6, 3).repeat(2, 0).repeat(
        2, 1
    )
    fourfold = _by_site(_folded(slopes, 4))
    site = 2 * resolution
    angles = np.angle(_blurred(fourfold, NEAR / site) + _blurred(fourfold, FAR / site)) / 4
    heights = ndimage.median_filter(surface.above[::2, ::2], 3)
    row, column = np.nonzero(roof > 0.3)
    angle, is_open = angles[row, column], roof > 0.4
    (length, along), (width, across) = (
        _span(is_open, heights, row, column, angle + turn, ranges.max_length)
        for turn in (0, np.pi / 2)
    )
    size = np.sqrt(length * width) * resolution
    logit = FAINT + 3 * along * across * roof[row, column] * size / (size + 10)
    marks = (
        np.minimum(width, length),
        np.maximum(width, length),
        angle + (width > length) * np.pi / 2,
    )
    return _laid_out(roof.shape, row, column, logit, marks)


def segment_guesses(surface: Surface, least_wall: float, width: float, longest: float) -> Guesses:
    """All are `width` pixels wide."""
    above = surface.above
    jumps = ndimage.maximum_filter(above, 3) - ndimage.minimum_filter(above, 3)
    is_wall = _by_site(jumps >= least_wall) >= 0.5
    across = np.angle(_blurred(_by_site(_folded(_slopes(above), 2)), 1.0)) / 2
    row, column = np.nonzero(is_wall)
    angle, band = across[row, column] + np.pi / 2, ndimage.maximum_filter(is_wall, 2)
    length, centred = _span(band, np.zeros(band.shape, np.float32), row, column, angle, longest)
    logit = FAINT + 3 * centred * length / (length + longest / 4)
    return _laid_out(band.shape, row, column, logit, (np.full(len(row), width), length, angle))


def _by_site(image: np.ndarray) -> np.ndarray:
    image = image.astype(np.result_type(image, np.float32))
    return (image[::2, ::2] + image[::2, 1::2] + image[1::2, ::2] + image[1::2, 1::2]) / 4


def _blurred(image: np.ndarray, sigma: float) -> np.ndarray:
    return ndimage.gaussian_filter(image, sigma, mode="constant", truncate=CUT)


def _slopes(above: Raster) -> NDArray[np.complex64]:
    down, across = np.gradient(_blurred(above, 1.2))
    return (across + 1j * down).astype(np.complex64)


def _folded(slopes: NDArray[np.complex64], folds: int) -> NDArray[np.complex64]:
    """Slopes that are a turn over `folds` apart add up. A high wall counts no more than a low."""
    steepness = np.abs(slopes)
    return (slopes / np.maximum(steepness, 1e-6)) ** folds * np.minimum(steepness, 1) ** 2


def _span(
    is_open: np.ndarray, heights: Raster, row: Any, column: Any, angle: Any, longest: float
) -> tuple[np.ndarray, np.ndarray]:
    """The pixels from wall to wall through each site, and how central it is, from 0 to 1."""
    runs = np.ones((2, len(row)))
    for run, sign in zip(runs, (1, -1), strict=True):
        going, down, across = np.arange(len(row)), sign * np.sin(angle), sign * np.cos(angle)
        before = start = heights[row, column]
        for step in range(1, int(longest / 4) + 1):
            v = row[going] + np.rint(step * down[going]).astype(int)
            u = column[going] + np.rint(step * across[going]).astype(int)
            place = v.clip(0, len(heights) - 1), u.clip(0, heights.shape[1] - 1)
            here = heights[place]
            jump = np.minimum(np.abs(here - before), np.abs(here - start[going]))
            goes_on = is_open[place] & (jump < PARTY_WALL)
            going, before = going[goes_on], here[goes_on]
            run[going] += 2
    return 2 * runs.min(axis=0), runs.min(axis=0) / runs.max(axis=0)


def _laid_out(shape: tuple[int, ...], row: Any, column: Any, logit: Any, marks: Any) -> Guesses:
    guesses = Guesses(np.full(shape, FLOOR, np.float32), np.ones((*shape, 3)))
    guesses.logits[row, column], guesses.marks[row, column] = logit, np.column_stack(marks)
    return guesses
