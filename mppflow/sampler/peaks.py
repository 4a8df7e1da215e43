"""The local maxima of the centre logits: the plain detector, and the annealer's start."""

import numpy as np
import shapely
from numpy.typing import NDArray

from mppflow.energy.maps import COST_STEP, FLOOR, Maps
from mppflow.shapes import BINS, MarkRanges, Objects, Window, canonical, corners


def local_maxima(
    maps: Maps, ranges: MarkRanges, window: Window, smoothing: float = 0.125
) -> tuple[Objects, NDArray[np.float64]]:
    """The 3 × 3 peaks in `window` and their logits, highest first, refined below a pixel and a bin.

    `smoothing` is the weight of each neighbour, along each axis, in a blur of the logits.
    """
    flat, (height, stride) = maps.logits.ravel(), maps.logits.shape
    index = np.flatnonzero(flat > FLOOR)
    places = np.column_stack(np.divmod(index, stride)[::-1])
    is_inner = Window(0, 0, stride, height).padded(-2).contains(places)
    index = index[is_inner & window.contains(np.add(places, (maps.left, maps.top)))]
    taps = np.array([smoothing, 1 - 2 * smoothing, smoothing], np.float32)
    around = (np.arange(-1, 2)[:, None] * stride + np.arange(-1, 2)).ravel()
    blurred = np.empty_like(flat)  # most of it is never read
    blurred[index[:, None] + around] = FLOOR
    blurred[index] = sum(
        weight * flat[index + offset]
        for weight, offset in zip(np.outer(taps, taps).ravel(), around, strict=True)
    )
    for offset in around[around != 0]:  # of two equal pixels, the later one wins
        here, there = blurred[index], blurred[index + offset]
        index = index[here > there if offset > 0 else here >= there]
    index = index[np.argsort(-blurred[index], kind="stable")]

    dx, gain_x = _vertex(blurred[index - 1], blurred[index], blurred[index + 1])
    dy, gain_y = _vertex(blurred[index - stride], blurred[index], blurred[index + stride])
    row, column = np.divmod(index, stride)
    x, y = column + 0.5 + dx, row + 0.5 + dy
    marks = ranges.from_bins(_likeliest_bins(maps, x, y))
    objects = np.column_stack([x + maps.left, y + maps.top, marks])
    return canonical(objects), (blurred[index] + gain_x + gain_y).astype(float)


def without_duplicates(objects: Objects, logits: np.ndarray, overlap: float) -> NDArray[np.bool_]:
    """Return which objects survive non-maximum suppression.

    One goes if it shares over `overlap` of the smaller area with a better one.
    """
    outlines = shapely.polygons(corners(objects))
    better, worse = shapely.STRtree(outlines).query(outlines, predicate="intersects")
    rank = np.argsort(np.argsort(-logits, kind="stable"))
    better, worse = better[rank[better] < rank[worse]], worse[rank[better] < rank[worse]]
    areas = shapely.area(outlines)
    shared = shapely.area(shapely.intersection(outlines[better], outlines[worse]))
    clash = np.flatnonzero(shared > overlap * np.minimum(areas[better], areas[worse]))
    kept = np.ones(len(objects), bool)
    for pair in clash[np.argsort(rank[better[clash]], kind="stable")]:
        kept[worse[pair]] &= not kept[better[pair]]
    return kept


def _vertex(before: np.ndarray, here: np.ndarray, after: np.ndarray) -> tuple[np.ndarray, ...]:
    """The offset of a parabola's top from its middle sample, and its gain in height."""
    slope, bend = (after - before) / 2, np.maximum(2 * here - before - after, 1e-6)
    offset = np.clip(slope / bend, -0.49, 0.49).astype(float)
    return offset, offset * (slope - bend * offset / 2)


def _likeliest_bins(maps: Maps, x: np.ndarray, y: np.ndarray) -> NDArray[np.float64]:
    costs = np.zeros((len(x), *maps.costs.shape[1:]), np.float32)
    left, top = np.floor(x / 2 - 0.5).astype(int), np.floor(y / 2 - 0.5).astype(int)
    for row, column in ((top, left), (top, left + 1), (top + 1, left), (top + 1, left + 1)):
        site = maps.site_at[row, column]
        weight = (1 - abs(x / 2 - 0.5 - column)) * (1 - abs(y / 2 - 0.5 - row)) * (site >= 0)
        costs += (COST_STEP * weight).astype(np.float32)[:, None, None] * maps.costs[site]
    best = costs.argmin(axis=2)
    nearby = best[..., None] + np.arange(-1, 2)
    nearby[:, :2] = nearby[:, :2].clip(0, BINS - 1)
    offset, _ = _vertex(*-np.take_along_axis(costs, nearby % BINS, axis=2).transpose(2, 0, 1))
    return best + 0.5 + offset
