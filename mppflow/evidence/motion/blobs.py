"""The peaks of a response as ellipses, and the maps that let objects stand near them."""

from typing import NamedTuple

import numpy as np

from mppflow.energy.maps import FLOOR, Sites
from mppflow.energy.probes import Layers
from mppflow.evidence.proposals import sites_from_guesses
from mppflow.shapes.marks import MarkRanges
from mppflow.shapes.objects import Objects, shifted
from mppflow.shapes.window import Window

_RINGS = (2, 1)  # pixels from a peak, within which a centre may lie and is likely


class Sighting(NamedTuple):
    """What one frame shows in a window."""

    sites: Sites
    peaks: Objects  # the best first


def sighted(
    response: np.ndarray,
    strength: np.ndarray,
    least: float,
    blur: float,
    layers: Layers,
    keep: Window,
    ranges: MarkRanges,
) -> Sighting:
    """Peaks of `response`, blurred by `blur` px, count where `strength` is over `least`."""
    row, column = np.nonzero(strength[1:-1, 1:-1] > least)
    steps = np.arange(3)
    around = response[(row[:, None] + steps)[..., None], column[:, None, None] + steps]
    is_peak = around.reshape(-1, 9).argmax(axis=1) == 4
    row, column, around = row[is_peak] + 1, column[is_peak] + 1, around[is_peak]
    order = np.argsort(-strength[row, column], kind="stable")
    row, column, peaks = row[order], column[order], _ellipses(around[order], blur, ranges)
    peaks[:, :2] += np.column_stack([column, row]) + 0.5
    peaks = shifted(peaks, layers.left, layers.top)
    logit = np.minimum(FLOOR + strength[row, column] / least / 2, 1)

    logits = np.full((keep.height, keep.width), FLOOR, np.float32)
    marks = np.zeros((*logits.shape, 3), np.float32)
    row, column = row + layers.top - keep.top, column + layers.left - keep.left
    for ring in _RINGS:
        down, across = np.mgrid[-ring : ring + 1, -ring : ring + 1].reshape(2, 1, -1)
        y, x = row[::-1, None] + down, column[::-1, None] + across
        inside = (y >= 0) & (y < keep.height) & (x >= 0) & (x < keep.width)
        owner = len(peaks) - 1 - np.nonzero(inside)[0]
        logits[y[inside], x[inside]] = logit[owner] if ring == 1 else FLOOR + 0.1
        marks[y[inside], x[inside]] = peaks[owner, 2:]
    return Sighting(sites_from_guesses(logits, marks, keep, ranges, layers), peaks)


def _ellipses(around: np.ndarray, blur: float, ranges: MarkRanges) -> Objects:
    """The Gaussian through each peak's 3 × 3 pixels, as an ellipse about the middle one."""
    depth = -np.log(np.maximum(around / around[:, 1:2, 1:2], 1e-3)).astype(float)
    left, right, up, down = depth[:, 1, 0], depth[:, 1, 2], depth[:, 0, 1], depth[:, 2, 1]
    xx, yy = left + right + 1e-6, up + down + 1e-6
    xy = (depth[:, 0, 0] + depth[:, 2, 2] - depth[:, 0, 2] - depth[:, 2, 0]) / 4
    middle, half = (xx + yy) / 2, np.hypot((xx - yy) / 2, xy)
    variances = 1 / np.maximum([middle + half, middle - half], 1e-3) - blur * blur
    width, length = 3 * np.sqrt(np.maximum(variances, 0))
    width = width.clip(ranges.min_width, ranges.max_width)
    length = np.minimum(length, 2.2 * width).clip(ranges.min_length, ranges.max_length)
    angle = (np.arctan2(2 * xy, xx - yy) / 2 + np.pi / 2) % np.pi
    return np.column_stack([(left - right) / xx / 2, (up - down) / yy / 2, width, length, angle])
