"""Maps from a guess at each pixel. They steer births and give the start; a probe judges."""

import numpy as np
from numpy.typing import NDArray

from mppflow.energy.maps import COST_STEP, FLOOR, Sites
from mppflow.energy.probes import Layers
from mppflow.shapes.marks import BINS, MarkRanges
from mppflow.shapes.window import Window

_STEPS = 4  # a bin, in which the likeliest mark is placed


def sites_from_guesses(
    logits: NDArray[np.floating],
    marks: NDArray[np.floating],
    keep: Window,
    ranges: MarkRanges,
    layers: Layers | None = None,
    spread: float = 3.0,
) -> Sites:
    """`logits` (h, w) and the likeliest `marks` (h, w, 3) cover `keep`, whose edges are even.

    No centre may lie where the logit is at FLOOR or below, and a cell gets steps in proportion to
    its sum of sigmoid(logit)². Births spread their marks by `spread` bins.
    """
    shape = (keep.height // 2, 2, keep.width // 2, 2)
    blocks = np.maximum(logits, FLOOR).astype(np.float32).reshape(shape)
    above = blocks > np.float32(FLOOR)
    row, column = np.nonzero((above[:, 0] | above[:, 1]).any(axis=2))
    by_site = blocks[row, :, column, :]
    down, across = np.divmod(by_site.reshape(-1, 4).argmax(axis=1), 2)
    bins = ranges.to_bins(marks[2 * row + down, 2 * column + across].astype(float))
    steps = (bins * _STEPS).astype(int).clip(0, BINS * _STEPS - 1)
    places = np.column_stack([2 * column + keep.left, 2 * row + keep.top]).astype(np.int32)
    return Sites(places, by_site, _bells(spread)[np.arange(3), steps], layers)


def _bells(spread: float) -> NDArray[np.uint8]:
    """(marks, the likeliest place, bins) of costs."""
    offset = np.arange(BINS) + 0.5 - (np.arange(BINS * _STEPS)[:, None] + 0.5) / _STEPS
    offsets = np.stack([offset, offset, (offset + BINS / 2) % BINS - BINS / 2])
    costs = (offsets / spread) ** 2 / 2
    costs += np.log(np.exp(-costs).sum(axis=-1, keepdims=True))
    return np.minimum(np.round(costs / COST_STEP), 255).astype(np.uint8)
