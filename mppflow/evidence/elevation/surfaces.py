"""What each pixel of a surface model is: a hole, bare ground, a roof or a tree."""

import itertools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from mppflow.evidence.elevation.terrain import Raster

NEIGHBOURS = list(itertools.product((-1, 0, 1), repeat=2))


class Surface(NamedTuple):
    heights: Raster  # with its holes
    above: Raster  # the ground; 0 in holes
    is_raised: NDArray[np.bool_]
    is_bare: NDArray[np.bool_]  # holes are neither
    roughness: Raster  # from 0 to 1 where raised, else 0

    @property
    def roof(self) -> Raster:
        return self.is_raised - self.roughness


def surface_of(
    heights: Raster, terrain: Raster, least_height: float, roughness: float, stride: int
) -> Surface:
    """`stride` is the size of the source's pixels in ours: between them, all is smooth."""
    whole = _mended(heights)
    above = whole - terrain
    is_raised, is_bare = above >= least_height, above < least_height
    # The smoothest patch that holds a pixel, so that eaves and ridges do not count as rough.
    residuals = np.nan_to_num(_off_plane(whole, stride), nan=np.inf)
    least = ndimage.minimum_filter(residuals, 2 * stride + 1)
    rough = np.where(np.isinf(least), 0.5, (least / roughness - 0.5).clip(0, 1)) * is_raised
    return Surface(heights, np.nan_to_num(above), is_raised, is_bare, rough.astype(np.float32))


def _around(image: Raster, stride: int) -> list[Raster]:
    padded, (rows, columns) = np.pad(image, stride, constant_values=np.nan), image.shape
    starts = (((down + 1) * stride, (across + 1) * stride) for down, across in NEIGHBOURS)
    return [padded[top : top + rows, left : left + columns] for top, left in starts]


def _mended(heights: Raster) -> Raster:
    """Pinholes get the median of their neighbours. Water and shadows stay holes."""
    holes = np.nonzero(np.isnan(heights))
    around = np.sort([image[holes] for image in _around(heights, 1)], axis=0)  # NaN goes last
    known = np.isfinite(around).sum(axis=0)
    whole = heights.copy()
    whole[holes] = np.where(known >= 5, around[known // 2, np.arange(len(known))], np.nan)
    return whole


def _off_plane(heights: Raster, stride: int) -> Raster:
    """The standard error of a plane through each 3 × 3 patch."""
    total, squares, eastward, southward = np.zeros((4, *heights.shape), np.float32)
    for (down, across), image in zip(NEIGHBOURS, _around(heights, stride), strict=True):
        rise = image - heights
        total += rise
        squares += rise * rise
        eastward += across * rise
        southward += down * rise
    unexplained = squares - total**2 / 9 - (eastward**2 + southward**2) / 6
    return np.sqrt(np.maximum(unexplained, 0) / 6)
