"""The heading that a berth gives a boat: across the nearest channel. On cells of 2 × 2 px."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

SHARPNESS = 1.5  # Deriche's α, a cell
WEAK, STRONG = 6.0, 12.0  # slopes of edges, in grey levels a cell
NARROWEST = 2.5  # half a channel's width, in cells
LINE_HALF_WIDTH, LONGEST_GAP, LEAST_POINTS = 2.0, 8.0, 24
_TURNS = np.arange(90) * np.pi / 90
_STEPS = ((0, 1), (1, 1), (1, 0), (1, -1))  # by row and column, at each eighth of a turn


def berth_angles(grey: np.ndarray, water: np.ndarray, reach: float) -> NDArray[np.float32]:
    """ω_l, or NaN where no channel's centre line is within `reach` cells."""
    guides = np.full(grey.shape, np.nan, np.float32)
    if (edges := edges_of(grey)).any():
        distance = ndimage.gaussian_filter(ndimage.distance_transform_edt(~edges), 1.0)
        middles = _ridges(distance) & water & (distance >= NARROWEST) & (distance <= reach)
        for (row, column), normal in _lines(np.argwhere(middles)):
            guides[row, column] = normal
    if np.isnan(guides).all():
        return guides
    distance, (row, column) = ndimage.distance_transform_edt(np.isnan(guides), return_indices=True)
    return np.where(distance <= reach, guides[row, column], np.float32(np.nan))


def edges_of(grey: np.ndarray) -> NDArray[np.bool_]:
    """Canny's detector with Deriche's filters."""
    x = np.arange(-5, 6)
    decay = np.exp(-SHARPNESS * abs(x))
    blur, slope = (SHARPNESS * abs(x) + 1) * decay, x * decay
    blur, slope = blur / blur.sum(), slope / (slope @ x)
    down, across = (
        ndimage.correlate1d(ndimage.correlate1d(grey, slope, axis), blur, 1 - axis)
        for axis in (0, 1)
    )
    size, sector = np.hypot(down, across), np.rint(np.arctan2(down, across) * 4 / np.pi) % 4
    is_crest = np.zeros(grey.shape, bool)
    for number, step in enumerate(_STEPS):
        is_crest |= (sector == number) & (size >= np.maximum(*_either_side(size, step)))
    chains, count = ndimage.label(is_crest & (size >= WEAK), np.ones((3, 3)))
    is_kept = np.bincount(chains[is_crest & (size >= STRONG)], minlength=count + 1) > 0
    return is_kept[chains]


def _either_side(values: np.ndarray, step: tuple[int, int]) -> list[np.ndarray]:
    (rows, columns), padded = values.shape, np.pad(values, 1, "edge")
    corners = ((1 + sign * step[0], 1 + sign * step[1]) for sign in (1, -1))
    return [padded[top : top + rows, left : left + columns] for top, left in corners]


def _ridges(distance: np.ndarray) -> NDArray[np.bool_]:
    """Maxima across the channel. Along it the distance is level, and has few maxima."""
    is_ridge = np.zeros(distance.shape, bool)
    for step in _STEPS[::2]:
        one, other = _either_side(distance, step)
        is_ridge |= (distance >= one) & (distance > other) & (2 * distance - one - other > 0.25)
    return is_ridge


def _lines(points: np.ndarray) -> Iterator[tuple[np.ndarray, float]]:
    """By Hough's transform, the strongest first: the points of each segment, and its normal."""
    if len(points) < LEAST_POINTS:
        return
    offsets = points @ np.stack([np.sin(_TURNS), np.cos(_TURNS)])
    bins = ((offsets - offsets.min()) / LINE_HALF_WIDTH).astype(np.intp)
    width = bins.max() + 2
    bins += width * np.arange(len(_TURNS))
    bins = np.stack([bins, bins + 1], axis=-1)  # bins overlap by half, so no line falls between
    votes = np.bincount(bins.ravel(), minlength=width * len(_TURNS))
    is_free = np.ones(len(points), bool)
    while votes[best := votes.argmax()] >= LEAST_POINTS:
        turn, votes[best] = best // width, 0
        near = np.flatnonzero(is_free & (bins[:, turn] == best).any(axis=1))
        along = points[near] @ (np.cos(_TURNS[turn]), -np.sin(_TURNS[turn]))
        gaps = np.flatnonzero(np.diff(np.sort(along)) > LONGEST_GAP) + 1
        # A line gathers chance votes from every channel that it crosses; a segment does not.
        for run in np.split(near[np.argsort(along, kind="stable")], gaps):
            if len(run) >= LEAST_POINTS:
                is_free[run] = False
                np.subtract.at(votes, bins[run].ravel(), 1)
                down, across = np.linalg.eigh(np.cov(points[run].T))[1][:, 0]
                yield points[run].T, float(np.arctan2(down, across) % np.pi)
