"""Two tests for motion, their probes, and the maps that they give.

Frames are grey and registered, with NaN for no data.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter, map_coordinates, uniform_filter

from mppflow.energy.maps import FLOOR, SparseMaps
from mppflow.energy.probes import Layers, Outline, bilinear
from mppflow.energy.terms.data import separation
from mppflow.models.base import maps_from_proposals
from mppflow.models.movers.settings import Motion
from mppflow.models.movers.terms import BRIGHTNESS, CONTRAST, FOREGROUND, RATIO
from mppflow.shapes import MarkRanges, Objects, Window, shifted

FAINT = 1.6  # deviations of the mean difference, under which foreground counts for less
SPILL = 1.3  # by which it counts for less as the ring shares that difference


def foreground_probe(values: Any, y: Outline, parameters: Any, measures: Any) -> float:
    """Measure the share of foreground, the contrast with a ring, and the mean difference.

    Edges are soft, since an object may be two pixels wide and must not jump between them.
    """
    a, b, ring = y.length / 2, y.width / 2, parameters[0]
    cos, sin, rim = math.cos(y.angle), math.sin(y.angle), ring + 0.5
    across, down = math.hypot(a * cos, b * sin) + rim, math.hypot(a * sin, b * cos) + rim
    inner = total = squares = moving = outer = ring_total = ring_squares = 1e-9
    for row in range(max(int(y.y - down), 0), min(int(y.y + down) + 1, values.shape[1])):
        for column in range(max(int(y.x - across), 0), min(int(y.x + across) + 1, values.shape[2])):
            dx, dy = column + 0.5 - y.x, row + 0.5 - y.y
            u, v = (dx * cos + dy * sin) * (1 / a), (dy * cos - dx * sin) * (1 / b)
            squared = u * u + v * v + 1e-9
            beyond = math.sqrt((dx * dx + dy * dy + 1e-6) / squared) * (math.sqrt(squared) - 1)
            inside = min(max(0.5 - beyond, 0.0), 1.0)
            around = min(max(rim - beyond, 0.0), 1.0) - inside
            value = values[0, row, column]
            inner, outer = inner + inside, outer + around
            total, ring_total = total + inside * value, ring_total + around * value
            squares += inside * value * value
            ring_squares += around * value * value
            moving += inside * values[1, row, column]
    mean, ring_mean = total / inner, ring_total / outer
    variance = max(squares / inner - mean * mean, 1.0)
    ring_variance = max(ring_squares / outer - ring_mean * ring_mean, 1.0)
    # Else the blurred rim of a bright object, or either half of a long one, would pass for one.
    spill = min(max(SPILL * ring_mean * mean / (mean * mean + 1e-9), 0.0), 1.0)
    measures[FOREGROUND] = moving / inner * min(mean * mean / FAINT**2, 1.0) * (1 - spill)
    measures[CONTRAST] = separation(mean, variance, ring_mean, ring_variance)
    measures[BRIGHTNESS] = mean * bilinear(values, 2, y.x, y.y)
    return y.logit


def ratio_probe(values: Any, y: Outline, parameters: Any, measures: Any) -> float:
    """Measure the likelihood ratio and the difference at the centre."""
    measures[RATIO] = bilinear(values, 0, y.x, y.y)
    measures[BRIGHTNESS] = bilinear(values, 1, y.x, y.y)
    return math.log(1 + measures[RATIO]) / 2 - 3


def brightness_probe(values: Any, y: Outline, parameters: Any, measures: Any) -> float:
    """Measure only the brightness, by which tracks tell apart the objects of a network."""
    measures[BRIGHTNESS] = bilinear(values, 0, y.x, y.y)
    return y.logit


_RINGS = (2, 1)  # pixels from a peak, within which a centre may lie and is likely


class FrameObservation(NamedTuple):
    """What one frame shows in a window."""

    sites: SparseMaps
    peaks: Objects  # the best first


def observe_peaks(
    response: np.ndarray,
    strength: np.ndarray,
    least: float,
    blur: float,
    layers: Layers,
    keep: Window,
    ranges: MarkRanges,
) -> FrameObservation:
    """Turn the peaks of `response` into ellipses, and into maps that let objects stand by them.

    `response` was blurred by `blur` px. A peak counts where `strength` is over `least`.
    """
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
    return FrameObservation(maps_from_proposals(logits, marks, keep, ranges, layers), peaks)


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


BLUR, WIDE_BLUR, LIGHTING = 1.0, 2.2, 33  # pixels
QUIETING = 2 * np.sqrt(np.pi) * BLUR  # the blur divides white noise by this
MARGIN = 40  # of pixels that the tests read round a window
CORE, WINDOW = 3, 9
LEAST_RATIO = 8.0  # of a peak that is worth offering


class Noise(NamedTuple):
    """How much frames differ where nothing moves."""

    levels: float  # of grey
    misfit: float  # pixels by which registered frames may be off


def deviation(still: np.ndarray, noise: Noise) -> np.ndarray:
    """Return the standard deviation of each pixel's differences between frames.

    It is higher along edges, which flicker however well frames are registered.
    """
    # Blurred over valid pixels alone, or edges would vanish along the frame's border.
    valid = gaussian_filter(np.isfinite(still).astype(np.float32), BLUR, truncate=3)
    smooth = gaussian_filter(np.nan_to_num(still), BLUR, truncate=3) / np.maximum(valid, 1e-9)
    down, across = np.gradient(smooth)
    edges = down * down + across * across
    return np.sqrt(noise.levels**2 + float(noise.misfit * QUIETING) ** 2 * edges)


def difference(frame: np.ndarray, other: np.ndarray, deviations: np.ndarray) -> np.ndarray:
    """Return `frame` less `other`, in standard deviations, less any change of lighting."""
    change = (frame - other) / deviations
    is_blank = np.isnan(change)
    change[is_blank] = 0
    change -= uniform_filter(change.clip(-3, 3), LIGHTING)
    change[is_blank] = 0
    return change


def by_foreground(
    change: np.ndarray,
    unrest: np.ndarray,
    frame: int,
    keep: Window,
    settings: Motion,
    ranges: MarkRanges,
) -> FrameObservation:
    """Find movers where `change`, the difference from the background, is large.

    `change` covers `keep` and the margin. `unrest` is each pixel's deviation, as a multiple of that
    of plain ground.
    """
    blurred = gaussian_filter(change, BLUR, truncate=3)
    strength = np.abs(blurred) * np.float32(QUIETING)
    # The wide blur domes the flat top of a large object, which noise would give many peaks.
    response = np.abs(blurred + gaussian_filter(blurred, WIDE_BLUR, truncate=2.5))
    values = np.stack([change, (strength - settings.threshold + 0.5).clip(0, 1), unrest])
    corner = keep.padded(MARGIN)[:2]
    layers = Layers(values, *corner, foreground_probe, (settings.ring,), frame)
    return observe_peaks(response, strength, settings.threshold + 0.5, BLUR, layers, keep, ranges)


CHANGED = (2, 5)  # deviations of the noise, between which a pixel comes to count as changed
SHIFTS = 4


def centred(places: np.ndarray, observation: FrameObservation, ranges: MarkRanges) -> np.ndarray:
    """Move places to the middle of what changed round them, by mean shift on the foreground.

    The bonnet, windows and shadow of a large object differ in sign, so an ellipse fits only one.
    """
    layers = observation.sites.layers
    assert layers is not None
    change, _, unrest = layers.values
    changed, blur = abs(change * unrest).clip(*CHANGED) - CHANGED[0], ranges.min_length / 3
    steps = np.arange(-math.ceil(2.5 * blur), math.ceil(2.5 * blur) + 1)
    offsets = np.dstack(np.meshgrid(steps, steps)).reshape(-1, 2)
    kernel = np.exp(-(offsets**2).sum(axis=1) / (2 * blur * blur))
    for _ in range(SHIFTS):
        around = places[:, None] + offsets - (layers.left + 0.5, layers.top + 0.5)
        weights = kernel * map_coordinates(changed, around.T[::-1], order=1).T
        places = places + weights @ offsets / (weights.sum(axis=1, keepdims=True) + 1e-6)
    return places


def ratio_statistic(change: np.ndarray) -> np.ndarray:
    """Twice the log-likelihood ratio for a window whose core has a higher mean than its rest."""
    core, whole = uniform_filter(change, CORE), uniform_filter(change, WINDOW)
    inner, count = CORE**2, WINDOW**2
    return inner * count / (count - inner) * np.maximum(core - whole, 0) ** 2


def by_ratio(
    one: np.ndarray, other: np.ndarray, frame: int, keep: Window, ranges: MarkRanges
) -> FrameObservation:
    """Find movers by a likelihood ratio test on a frame's changes against two others.

    One change alone would also show where objects were.
    """
    change = np.where(np.abs(one) < np.abs(other), one, other)
    statistic, blurred = ratio_statistic(np.abs(change)), gaussian_filter(change, BLUR, truncate=3)
    corner = keep.padded(MARGIN)[:2]
    layers = Layers(np.stack([statistic, blurred]), *corner, ratio_probe, (), frame)
    response = gaussian_filter(np.abs(blurred), BLUR, truncate=3) + 1e-6
    return observe_peaks(response, statistic, LEAST_RATIO, 1.4 * BLUR, layers, keep, ranges)
