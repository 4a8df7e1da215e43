"""Tell a collar of fill from shadows, black cars and glare of the same value."""

from dataclasses import dataclass

import numpy as np

from mppflow.scenes.source import Bands, Mask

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

    def may_be_in(self, bands: Bands) -> bool:
        """False if there is too little for a square, and no way in from one outside."""
        near = self._within(bands, LOSSY_NEAR)
        if near[[0, -1]].any() or near[:, [0, -1]].any():
            return True
        return int(np.count_nonzero(near)) >= self.side**2

    def find(self, bands: Bands, overhang: tuple[tuple[int, int], tuple[int, int]]) -> Mask:
        """The fill in `bands`, once padded by what lies beyond the image on each side."""
        pure = np.pad(self._within(bands, LOSSY_PURE), overhang, constant_values=True)
        corners = _squares(pure, self.side, np.logical_and)
        fill = _squares(np.pad(corners, self.side - 1), self.side, np.logical_or)
        # Only fill inside the image spreads: otherwise any shadow that touched the edge would go.
        near = np.pad(self._within(bands, LOSSY_NEAR), overhang)
        fill = fill & near
        for _ in range(REACH if fill.any() else 0):
            grown = _squares(np.pad(fill, 1), 3, np.logical_or) & near
            if np.array_equal(grown, fill):
                break
            fill = grown
        if self.is_lossy:
            swollen = _squares(np.pad(fill, SPECK - 1), SPECK, np.logical_or)
            fill = _squares(swollen, SPECK, np.logical_and)
        return fill

    def _within(self, bands: Bands, lossy_tolerance: int) -> Mask:
        if not self.is_lossy:
            return np.logical_and.reduce(bands == self.value)
        if self.value == 0:
            return bands.max(axis=0) <= lossy_tolerance
        return bands.min(axis=0) >= self.value - lossy_tolerance


def _squares(mask: Mask, side: int, combine: np.ufunc) -> Mask:
    return _runs(_runs(mask, side, combine).T, side, combine).T


def _runs(mask: Mask, length: int, combine: np.ufunc) -> Mask:
    """Combine every `length` consecutive rows, by doubling. That leaves length − 1 fewer."""
    done = 1
    while done < length:
        step = min(done, length - done)
        mask = combine(mask[:-step], mask[step:])
        done += step
    return mask
