"""The best of a few discs at every pixel, which steers births and gives the start."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from mppflow.evidence.crowns.likelihood import PIXEL_GAIN, Likelihood, cost, expected
from mppflow.evidence.crowns.tones import Band
from mppflow.shapes.marks import MarkRanges

SIZES = 5
LEAST_HEART = 0.45


def diameters_of(ranges: MarkRanges) -> tuple[float, float]:
    """Of the discs as large as the least and the largest crown."""
    return (
        math.sqrt(ranges.min_width * ranges.min_length),
        math.sqrt(ranges.max_width * ranges.max_length),
    )


def heart_of(bands: Sequence[Band], model: Likelihood, least: float, largest: float) -> float:
    """Under 1 if the usual patch of the crown class is smaller than any crown may be.

    In a closed canopy, the rims of the crowns are all the ground that there is.
    """
    found, speck = [], PIXEL_GAIN * math.pi / 4 * (LEAST_HEART * least) ** 2
    for band in bands:
        small, small_sizes = best_discs(band, model, LEAST_HEART * least, least)
        large, large_sizes = best_discs(band, model, least, largest)
        costs, sizes = np.minimum(small, large), np.where(small < large, small_sizes, large_sizes)
        found.append(sizes[(costs == ndimage.minimum_filter(costs, 5)) & (costs < -speck / 2)])
    sizes = np.concatenate(found)
    return min(float(np.median(sizes)) / least, 1.0) if len(sizes) else 1.0


def best_discs(
    band: Band, model: Likelihood, least: float, largest: float
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The cost of each pixel's cheapest disc, and its diameter."""
    valid, reach = ~np.isnan(band), math.ceil(largest / 2) + 1
    values = np.where(valid, band, 0.0)
    shape = [fft.next_fast_len(side + 2 * reach, real=True) for side in band.shape]
    # The cost is quadratic in the expected value, so its sum is three convolutions.
    sharpness = valid * model.sharpness
    planes = valid * cost(model, values, 0.0), -2 * sharpness * values, sharpness
    spectra = [fft.rfft2(plane, shape) for plane in planes]
    distance = np.hypot(*np.mgrid[-reach : reach + 1, -reach : reach + 1])
    best, sizes = np.full(band.shape, np.inf), np.full(band.shape, least)
    for diameter in np.geomspace(least, largest, SIZES):
        radius = model.heart * diameter / 2
        cover = (radius + 0.5 - distance).clip(0, 1)
        mean = expected(model, np.minimum(distance / radius, 1))
        total = sum(part * fft.rfft2(cover * mean**k, shape) for k, part in enumerate(spectra))
        costs = fft.irfft2(total, shape)[reach:, reach:][: band.shape[0], : band.shape[1]]
        costs = costs.round(6)  # the transform's rounding depends on the window
        sizes[costs < best] = diameter
        best = np.minimum(best, costs)
    return best, sizes
