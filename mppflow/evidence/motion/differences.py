"""The two tests for motion, on registered grey frames with NaN for no data."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter, uniform_filter

from mppflow.energy.probes import Layers
from mppflow.evidence.motion.blobs import Sighting, sighted
from mppflow.evidence.motion.probes import foreground_probe, ratio_probe
from mppflow.evidence.motion.settings import Motion
from mppflow.shapes.marks import MarkRanges
from mppflow.shapes.window import Window

BLUR, WIDE_BLUR, LIGHTING = 1.0, 2.2, 33  # pixels
QUIETING = 2 * np.sqrt(np.pi) * BLUR  # the blur divides white noise by this
MARGIN = 40  # of pixels that the tests read round a window
CORE, WINDOW = 3, 9
LEAST_RATIO = 8.0  # of a peak that is worth offering


class Noise(NamedTuple):
    levels: float  # of grey
    misfit: float  # pixels by which registered frames may be off


def deviation(still: np.ndarray, noise: Noise) -> np.ndarray:
    """Of each pixel's differences. Edges flicker however well frames are registered."""
    # Blurred over valid pixels alone, or edges would vanish along the frame's border.
    valid = gaussian_filter(np.isfinite(still).astype(np.float32), BLUR, truncate=3)
    smooth = gaussian_filter(np.nan_to_num(still), BLUR, truncate=3) / np.maximum(valid, 1e-9)
    down, across = np.gradient(smooth)
    edges = down * down + across * across
    return np.sqrt(noise.levels**2 + float(noise.misfit * QUIETING) ** 2 * edges)


def difference(frame: np.ndarray, other: np.ndarray, deviations: np.ndarray) -> np.ndarray:
    """In deviations, less any change of lighting."""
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
) -> Sighting:
    """`change`, from the background, covers `keep` and the margin.

    `unrest` is each pixel's deviation, as a multiple of that of plain ground.
    """
    blurred = gaussian_filter(change, BLUR, truncate=3)
    strength = np.abs(blurred) * np.float32(QUIETING)
    # The wide blur domes the flat top of a large object, which noise would give many peaks.
    response = np.abs(blurred + gaussian_filter(blurred, WIDE_BLUR, truncate=2.5))
    values = np.stack([change, (strength - settings.threshold + 0.5).clip(0, 1), unrest])
    corner = keep.padded(MARGIN)[:2]
    layers = Layers(values, *corner, foreground_probe, (settings.ring,), frame)
    return sighted(response, strength, settings.threshold + 0.5, BLUR, layers, keep, ranges)


def ratio_statistic(change: np.ndarray) -> np.ndarray:
    """Twice the log-likelihood ratio for a window whose core has a higher mean than its rest."""
    core, whole = uniform_filter(change, CORE), uniform_filter(change, WINDOW)
    inner, count = CORE**2, WINDOW**2
    return inner * count / (count - inner) * np.maximum(core - whole, 0) ** 2


def by_ratio(
    one: np.ndarray, other: np.ndarray, frame: int, keep: Window, ranges: MarkRanges
) -> Sighting:
    """From a frame's changes against two others. One alone also shows where objects were."""
    change = np.where(np.abs(one) < np.abs(other), one, other)
    statistic, blurred = ratio_statistic(np.abs(change)), gaussian_filter(change, BLUR, truncate=3)
    corner = keep.padded(MARGIN)[:2]
    layers = Layers(np.stack([statistic, blurred]), *corner, ratio_probe, (), frame)
    response = gaussian_filter(np.abs(blurred), BLUR, truncate=3) + 1e-6
    return sighted(response, statistic, LEAST_RATIO, 1.4 * BLUR, layers, keep, ranges)
