"""One grey band in which crowns stand above the ground."""

import math
from collections.abc import Sequence
from functools import partial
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


def tones_for(sample: Sequence[Patch]) -> list[Tone]:
    """Foliage in false colour is crimson. In true colour the reddest pixels are brown: soil."""
    pixels = np.concatenate([colours[valid][::7] for colours, valid in sample]).astype(float)
    redness, yellowness = (pixels[:, :2] - pixels[:, 1:]).T
    reddest = redness >= np.quantile(redness, 0.9)
    is_false_colour = redness[reddest].mean() > max(20, 5 * yellowness[reddest].mean())
    return ["bright", "dark", "red" if is_false_colour else "green"]


def blurred(band: Band, sigma: float) -> Band:
    """The weighted mean of the valid pixels round each valid pixel."""
    valid = ~np.isnan(band)
    blur = partial(ndimage.gaussian_filter, sigma=sigma, mode="constant", truncate=BLUR_REACH)
    if valid.all():
        return blur(band) / np.outer(*(blur(np.ones(side)) for side in band.shape))
    return blur(np.where(valid, band, 0.0)) / np.where(valid, blur(valid.astype(float)), np.nan)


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
