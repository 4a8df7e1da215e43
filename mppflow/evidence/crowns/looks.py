"""In which band, and at which size, the peaks of a scene look most like crowns."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from mppflow.evidence.crowns.likelihood import two_classes
from mppflow.evidence.crowns.tones import Band, Patch, Tone, band_of, blobs_of, peaks_of

SPARSE = (
    0.2  # how much rounder the highest peaks are than all, if most are the noise of open ground
)
NOISE = 2.6  # the roundness of white noise is about this over the diameter


class Look(NamedTuple):
    roundness: float  # how well a dome explains the surroundings of the peaks, from 0 to 1
    tone: Tone
    diameter: float
    least_height: float  # of the peaks that count

    @property
    def is_clear(self) -> bool:
        return self.roundness > max(NOISE / self.diameter, 0.25)

    def without_open_ground(self, band: Band, largest: float) -> Band:
        """K-means would rather split a vast class in two than notice a rare one."""
        if not self.least_height:
            return band
        is_high = blobs_of(band, self.diameter) > self.least_height
        return np.where(ndimage.maximum_filter(is_high, math.ceil(largest) | 1), band, np.nan)


def look_of(sample: Sequence[Patch], tone: Tone, least: float, largest: float) -> Look:
    bands = [band_of(patch, tone) for patch in sample]
    diameters = np.geomspace(max(0.8 * least, 6), max(0.8 * largest, 7), 3).tolist()
    return max(look for diameter in diameters for look in _looks(bands, tone, diameter))


def _looks(bands: Sequence[Band], tone: Tone, diameter: float) -> list[Look]:
    """By all peaks, and by the highest alone."""
    planes = [blobs_of(band, diameter) for band in bands]
    heights, weights, fits = np.hstack(
        [_domes(band, blobs, diameter) for band, blobs in zip(bands, planes, strict=True)]
    )
    if not weights.any():
        return [Look(0.0, tone, diameter, 0.0)]
    classes = two_classes(np.concatenate([blobs[::2, ::2].ravel() for blobs in planes]).clip(0))
    cut = (classes.crown + classes.ground) / 2
    high = weights * (heights > cut)
    return [
        Look(float(fits @ weights / weights.sum()), tone, diameter, 0.0),
        Look(float(fits @ high / max(high.sum(), 1e-9)) - SPARSE, tone, diameter, cut),
    ]


def _domes(band: Band, blobs: Band, diameter: float) -> np.ndarray:
    """(3, peaks): the height of each, that of the dome fitted to it, and their correlation."""
    reach = math.ceil(0.65 * diameter)
    if min(band.shape) <= 2 * reach:
        return np.empty((3, 0))
    distance = np.hypot(*np.mgrid[-reach : reach + 1, -reach : reach + 1])
    inside, inner = distance <= 0.65 * diameter, np.s_[reach:-reach, reach:-reach]
    dome = np.exp(-((distance[inside] / (0.35 * diameter)) ** 2))
    is_peak = peaks_of(blobs, diameter)[inner]
    around = np.lib.stride_tricks.sliding_window_view(band, inside.shape)[is_peak][:, inside]
    spread = around.std(axis=1)
    is_whole = spread > 1e-6  # which NaN is not
    fitted = np.maximum(around[is_whole] @ (dome - dome.mean()) / (dome.std() * len(dome)), 0)
    return np.stack([blobs[inner][is_peak][is_whole], fitted, fitted / spread[is_whole]])
