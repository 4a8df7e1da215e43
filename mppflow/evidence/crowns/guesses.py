"""The best of a few discs at every pixel, which steers births and gives the start."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from mppflow.evidence.crowns.likelihood import Likelihood, cost, expected
from mppflow.evidence.crowns.tones import Band

SIZES = 5


def best_discs(
    band: Band, model: Likelihood, least: float, largest: float
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The cost of each pixel's cheapest disc, and its diameter."""
    valid, reach = ~np.isnan(band), math.ceil(largest / 2) + 1
    values = np.where(valid, band, 0.0)
    shape = [fft.next_fast_len(side + 2 * reach, real=True) for side in band.shape]
    # The cost is quadratic in the expected value, so its sum is three convolutions.
    planes = (
        valid * cost(model, values, 0.0),
        -2 * model.sharpness * values,
        valid * model.sharpness,
    )
    spectra = [fft.rfft2(plane, shape) for plane in planes]
    distance = np.hypot(*np.mgrid[-reach : reach + 1, -reach : reach + 1])
    best, sizes = np.full(band.shape, np.inf), np.full(band.shape, least)
    for diameter in np.geomspace(least, largest, SIZES):
        cover = (diameter / 2 + 0.5 - distance).clip(0, 1)
        mean = expected(model, np.minimum(2 * distance / diameter, 1))
        total = sum(part * fft.rfft2(cover * mean**k, shape) for k, part in enumerate(spectra))
        costs = fft.irfft2(total, shape)[reach:, reach:][: band.shape[0], : band.shape[1]]
        costs = costs.round(6)  # the transform's rounding depends on the window
        sizes[costs < best] = diameter
        best = np.minimum(best, costs)
    return best, sizes
