"""One grey band in which crowns stand above the ground, and the choice of that band."""

import math
from collections.abc import Sequence
from typing import Literal

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

Tone = Literal["bright", "dark", "green", "red"]
Band = NDArray[np.float64]  # NaN where there is no data
Patch = tuple[np.ndarray, np.ndarray]  # RGB, and what is valid

# "red" is for false colour, whose first band is near infrared.
MIXES: dict[Tone, tuple[float, float, float]] = {
    "bright": (1 / 3, 1 / 3, 1 / 3),
    "dark": (-1 / 3, -1 / 3, -1 / 3),
    "green": (-1.0, 1.0, 0.0),
    "red": (1.0, -1.0, 0.0),
}
BLUR_REACH = 3


def band_of(patch: Patch, tone: Tone) -> Band:
    pixels, valid = patch
    return np.where(valid, sum(pixels[..., k] * mix for k, mix in enumerate(MIXES[tone])), np.nan)


def blurred(band: Band, sigma: float) -> Band:
    """The weighted mean of the valid pixels round each valid pixel."""
    valid = ~np.isnan(band)
    total, weight = (
        ndimage.gaussian_filter(plane, sigma, mode="constant", truncate=BLUR_REACH)
        for plane in (np.where(valid, band, 0.0), valid.astype(float))
    )
    return total / np.where(valid, weight, np.nan)


def ground_reach(largest: float) -> int:
    """How far `above_ground` reads."""
    return 2 * (math.ceil(largest / 2) + 1) + BLUR_REACH


def above_ground(band: Band, largest: float) -> Band:
    """A top-hat. Roads, fields and uneven light are wider than a crown, so they level to 0."""
    side, valid = ground_reach(largest) - BLUR_REACH + 1, ~np.isnan(band)
    low = ndimage.minimum_filter(np.where(valid, blurred(band, 1.0), np.inf), side, mode="nearest")
    return band - ndimage.maximum_filter(np.where(valid, low, -np.inf), side, mode="nearest")


def blobs_of(band: Band, diameter: float) -> Band:
    """A difference of Gaussians, which is 0 where there is no data."""
    return np.nan_to_num(blurred(band, diameter / 5) - blurred(band, diameter / 2))


def peaks_of(blobs: Band, diameter: float) -> NDArray[np.bool_]:
    return (blobs == ndimage.maximum_filter(blobs, math.ceil(0.65 * diameter))) & (blobs > 1e-6)


def roundest(
    sample: Sequence[Patch], tones: Sequence[Tone], least: float, largest: float
) -> tuple[Tone, float]:
    """The band and the diameter at which peaks look most like crowns, or like their hearts."""
    sizes, fits = np.geomspace(max(0.8 * least, 6), max(0.8 * largest, 7), 3).tolist(), {}
    for tone in tones:
        bands = [band_of(patch, tone) for patch in sample]
        fits |= {(tone, size): roundness(bands, size) for size in sizes}
    return max(fits, key=fits.__getitem__)


def roundness(bands: Sequence[Band], diameter: float) -> float:
    """How well a crown's dome explains the surroundings of the bands' peaks, from 0 to 1."""
    reach = math.ceil(0.65 * diameter)
    distance = np.hypot(*np.mgrid[-reach : reach + 1, -reach : reach + 1])
    inside = distance <= 0.65 * diameter
    dome = np.exp(-((distance[inside] / (0.35 * diameter)) ** 2))
    dome = (dome - dome.mean()) / dome.std()
    fits, heights = [np.empty(0)], [np.empty(0)]
    for band in (band for band in bands if min(band.shape) > 2 * reach):
        is_peak = peaks_of(blobs_of(band, diameter), diameter)
        views = np.lib.stride_tricks.sliding_window_view(band, inside.shape)
        around = views[is_peak[reach:-reach, reach:-reach]][:, inside]
        around = around[around.std(axis=1) > 1e-6]  # which NaN is not
        heights.append(np.maximum(around @ dome / len(dome), 0))
        fits.append(heights[-1] / around.std(axis=1))
    weights = np.concatenate(heights)
    return float(np.concatenate(fits) @ weights / max(weights.sum(), 1e-9))
