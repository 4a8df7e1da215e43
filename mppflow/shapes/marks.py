"""The ranges of the marks, and the bins in which a network predicts them."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

BINS = 32
MARKS = 3


class MarkRanges(NamedTuple):
    """Bounds on width and length, in pixels.

    Size bins are evenly spaced in the logarithm, so that a car is measured as finely as a lorry.
    Bin k covers the bin coordinates [k, k + 1).
    """

    min_width: float
    max_width: float
    min_length: float
    max_length: float

    @property
    def longest_diagonal(self) -> float:
        return float(np.hypot(self.max_width, self.max_length))

    def to_bins(self, marks: NDArray[np.float64]) -> NDArray[np.float64]:
        """Bin coordinates of rows of (width, length, angle)."""
        low, span = self._log_bounds()
        sizes = (np.log(np.maximum(marks[:, :2], 1e-6)) - low) / span
        return BINS * np.column_stack([sizes, marks[:, 2] / np.pi % 1])

    def from_bins(self, bins: NDArray[np.float64]) -> NDArray[np.float64]:
        low, span = self._log_bounds()
        sizes = np.exp(low + span * bins[:, :2] / BINS)
        return np.column_stack([sizes, bins[:, 2] / BINS % 1 * np.pi])

    def _log_bounds(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        low = np.log([self.min_width, self.min_length])
        return low, np.log([self.max_width, self.max_length]) - low
