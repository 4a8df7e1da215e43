"""A source as 8-bit RGB with a validity mask, still on its own grid."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from mppflow.scenes.collar import Collar
from mppflow.scenes.coverage import Coverage
from mppflow.scenes.source import COLOURS, Bands, Mask, Pixels, Source
from mppflow.scenes.stretch import Stretch
from mppflow.shapes.window import Window


@dataclass(frozen=True, eq=False)
class Picture:
    source: Source
    bounds: Window
    bands: tuple[int, ...]
    nodata: tuple[float, ...] | None = None  # one value a band
    has_mask: bool = False
    alpha: tuple[int, float] | None = None  # the band, and the value above which it is opaque
    collars: tuple[Collar, ...] = ()
    palette: NDArray[np.uint8] | None = None
    stretch: Stretch | None = None
    coverage: Coverage | None = None
    depth = COLOURS

    def may_have_data(self, window: Window) -> bool:
        window = window.clipped(self.bounds)
        return not window.is_empty and (self.coverage is None or self.coverage.meets(window))

    def read(self, window: Window) -> tuple[Pixels, Mask]:
        """Of a window inside the image. Invalid pixels are black."""
        bands, valid = self.read_values(window)
        pixels = np.empty((window.height, window.width, 3), np.uint8)
        for index, values in enumerate(bands):
            if self.stretch:
                values = self.stretch.apply(index, values)
            for channel in range(3) if len(bands) == 1 else (index,):
                pixels[..., channel] = values
        if not valid.all():
            pixels *= valid[..., None]
        return pixels, valid

    def read_values(self, window: Window) -> tuple[Bands, Mask]:
        """The same before the stretch."""
        if self.alpha:
            stored = self.source.read((*self.bands, self.alpha[0]), window)
            stored, valid = stored[:-1], stored[-1] > self.alpha[1]
        else:
            stored = self.source.read(self.bands, window)
            valid = np.ones(stored.shape[1:], bool)
        if self.has_mask:
            valid &= self.source.read_mask(window)
        if stored.dtype.kind == "f":
            valid &= np.isfinite(stored).all(axis=0)
        if self.nodata:
            # In every band: pure red is not nodata just because its green is 0.
            valid &= np.logical_or.reduce(list(map(_differs, stored, self.nodata)))
        if self.palette is not None:
            valid &= self.palette[:, 3].take(stored[0], mode="clip") > 127
        bands = self._colours(stored)
        for collar in self.collars:
            if valid.any() and collar.may_be_in(bands):
                valid &= ~self._fill(collar, window)
        return bands, valid

    def _colours(self, stored: Bands) -> Bands:
        if self.palette is None:
            return stored
        return self.palette.T[:3].take(stored[0], axis=1, mode="clip")

    def _fill(self, collar: Collar, window: Window) -> Mask:
        outer = window.padded(collar.margin)
        inner = outer.clipped(self.bounds)
        overhang = (
            (inner.top - outer.top, outer.bottom - inner.bottom),
            (inner.left - outer.left, outer.right - inner.right),
        )
        bands = self._colours(self.source.read(self.bands, inner))
        return collar.find(bands, overhang)[window.slices_in(outer)]


def _differs(values: Bands, nodata: float) -> Mask:
    if values.dtype.kind == "f" and abs(nodata) > 1e30:
        return np.abs(values) < 1e30  # the end of float32's range is often tagged with few digits
    return values != (int(nodata) if float(nodata).is_integer() else float(nodata))
