"""Fill that no tag declares: black or white collars, and the usual values of nodata."""

from dataclasses import dataclass

import numpy as np

from mppflow.scenes.source import Bands, Mask
from mppflow.utils.squares import over_squares

HUGE = 1e19  # floats beyond it are fill: ±3.4e38, NetCDF's 9.97e36, NumPy's 1e20
ANY_BAND = -999  # fill of this value or less spoils a pixel even in one band, as NaN does
LEAST_LEVELS = 32  # of the ground, for one value apart from them to be fill and not a drawing
USUAL_VALUES = (
    *(-(2**31), 1 - 2**31, -999_999, -99_999, -32_768, -32_767, -10_000, -9999, -999, -99, -1),
    *(9999, 32_767, 65_534, 65_535, 99_999, 2**31 - 1, 2**32 - 1),
)


def usual_values(dtype: np.dtype) -> list[int]:
    """Return the usual values of nodata that a type can hold."""
    if dtype.kind == "f":
        return list(USUAL_VALUES)
    return [value for value in USUAL_VALUES if np.iinfo(dtype).min <= value <= np.iinfo(dtype).max]


def is_fill(bands: Bands, values: tuple[float, ...]) -> Mask:
    """Return the pixels (band, …) that have one of `values` in every band, or are huge floats.

    For a value far below zero, one band is enough.
    """
    found = np.zeros(bands.shape[1:], bool)
    if not found.size:
        return found
    low, high = np.fmin.reduce(bands, axis=None), np.fmax.reduce(bands[0], axis=None)
    if bands.dtype.kind == "f" and max(-float(low), float(high)) > HUGE:
        found |= (np.abs(bands) > HUGE).any(axis=0)
    for value in values:
        if low <= value <= high:
            found |= (np.any if value <= ANY_BAND else np.all)(bands == value, axis=0)
    return found


def outlying_values(sample: Bands) -> tuple[float, ...]:
    """Return the values of nodata that lie far outside a sample (band, n) of the ground.

    These are usual values, which the sample may hold or may have missed, and its own extremes.
    Saturation is not among them, since other pixels come close to it.
    """
    usual = usual_values(sample.dtype)
    ground = sample[:, ~is_fill(sample, tuple(usual))]
    if not ground.size:
        return tuple(value for value in usual if abs(value) >= 9999)
    if extremes := _lone_extremes(ground):
        ground = ground[:, ~is_fill(ground, extremes)]
    # Fill that was resampled has a rim of values between its own and the ground's.
    low, high = np.percentile(ground, 2), float(ground.max())
    span = np.percentile(ground, 98) - low
    outlying = (v for v in usual if v < min(low - span / 2, 0) or v > max(2 * high, 0))
    return (*outlying, *extremes)


def _lone_extremes(sample: Bands) -> tuple[float, ...]:
    """Return a sample's least and greatest value, each if it is common and far from the rest."""
    least, greatest = sample.min().item(), sample.max().item()
    few = sample[:, :: sample.shape[1] // 50_000 + 1]
    common = [v for v in (least, greatest) if is_fill(few, (v,)).mean() > 5e-4]
    if not common:
        return ()
    rest = sample[:, ~is_fill(sample, tuple(common))]
    if len(np.unique(few[:, ~is_fill(few, tuple(common))])) < LEAST_LEVELS:
        return ()
    low, high = np.percentile(rest, (2, 98))
    bottom, top = min(low - 3 * (high - low), 0), max(2 * float(rest.max()), 0)
    return tuple(value for value in common if not bottom <= value <= top)


SIDE_METRES = 10.0  # of the least square of pure fill that is not ground
REACH = 16  # source pixels: into the tips of a collar, and across one JPEG block
LOSSY_PURE, LOSSY_NEAR = 3, 24  # grey levels from the fill value
SPECK = 5  # source pixels a side: anything thinner inside lossy fill is ringing


@dataclass(frozen=True)
class Collar:
    """Fill is a large square of one value, and the pixels of that value that adjoin it.

    The square may overhang the image, so a thin sliver along an edge counts too. The rule is local,
    which makes the answer the same for every window that is read with `margin` to spare.
    """

    value: int
    side: int
    is_lossy: bool = False

    @property
    def margin(self) -> int:
        return self.side + REACH + SPECK

    def is_pure(self, bands: Bands) -> Mask:
        """Return the pixels that have the collar's value, or nearly so after lossy compression."""
        return self._within(bands, LOSSY_PURE)

    def may_be_in(self, bands: Bands) -> bool:
        """False if there is no square, and no way in from one outside."""
        rims = bands[:, [0, -1]], bands[:, :, [0, -1]]
        if any(self._within(rim, LOSSY_NEAR).any() for rim in rims):
            return True
        # A square holds at least two by two points of this lattice.
        step = self.side // 2
        return bool(over_squares(self.is_pure(bands[:, ::step, ::step]), 2, np.logical_and).any())

    def find(self, bands: Bands, overhang: tuple[tuple[int, int], tuple[int, int]]) -> Mask:
        """The fill in `bands`, once padded by what lies beyond the image on each side."""
        pure = np.pad(self.is_pure(bands), overhang, constant_values=True)
        corners = over_squares(pure, self.side, np.logical_and)
        fill = over_squares(np.pad(corners, self.side - 1), self.side, np.logical_or)
        # Only fill inside the image spreads: otherwise any shadow that touched the edge would go.
        near = np.pad(self._within(bands, LOSSY_NEAR), overhang)
        fill = fill & near
        for _ in range(REACH if fill.any() else 0):
            grown = over_squares(np.pad(fill, 1), 3, np.logical_or) & near
            if np.array_equal(grown, fill):
                break
            fill = grown
        if self.is_lossy:
            swollen = over_squares(np.pad(fill, SPECK - 1), SPECK, np.logical_or)
            fill = over_squares(swollen, SPECK, np.logical_and)
        return fill

    def _within(self, bands: Bands, lossy_tolerance: int) -> Mask:
        if not self.is_lossy:
            return np.logical_and.reduce(bands == self.value)
        if self.value == 0:
            return bands.max(axis=0) <= lossy_tolerance
        return bands.min(axis=0) >= self.value - lossy_tolerance
