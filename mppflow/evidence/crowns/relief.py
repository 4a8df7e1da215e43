"""How far a place rises above its surroundings at the scale of a crown, whatever their level."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mppflow.evidence.crowns.tones import BLUR_REACH, Band, blobs_of, peaks_of


class Relief(NamedTuple):
    diameter: float
    usual: float  # the height of a crown

    @property
    def reach(self) -> int:
        return math.ceil(BLUR_REACH * self.diameter / 2) + 1

    def of(self, band: Band) -> Band:
        """0 on level ground, and under 1 however bright the peak."""
        return np.tanh(blobs_of(band, self.diameter) / self.usual)


def relief_in(bands: Sequence[Band], diameter: float) -> Relief:
    """Peaks count by their height, so that the noise of open ground does not."""
    blobs = (blobs_of(band, diameter) for band in bands)
    heights = np.concatenate([plane[peaks_of(plane, diameter)] for plane in blobs])
    return Relief(diameter, float(heights @ heights / heights.sum()))
