"""One mapping from a scene's values to the 8 bits that the networks were trained on."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from mppflow.scenes.source import Band, Bands

PERCENTILES = (0.1, 99.9)
LEAST_MEDIAN = 0.35  # raw imagery is linear in light, and far darker than a picture made for eyes
LEAST_GAMMA = 0.5
_WIDENINGS = (1, 1 / 255, 16, 8, 4, 256, 257, 1023 / 255, 2047 / 255, 4095 / 255, 10000 / 255)


@dataclass(frozen=True)
class Stretch:
    """Each band's stored values for black and for white, and one gamma."""

    black: tuple[float, ...]
    white: tuple[float, ...]
    gamma: float = 1.0

    def apply(self, band: int, values: Bands) -> NDArray[np.uint8]:
        curve = (self.black[band], self.white[band], self.gamma)
        if values.dtype in (np.uint16, np.int16):
            return _table(values.dtype.str, *curve).take(values.view(np.uint16))
        return _curve(values, *curve)


def estimate_stretch(sample: Bands, bands: list[Band]) -> Stretch:
    """From the valid values (band, n) of the scene's fixed sample."""
    if sample.size == 0:
        white = 1.0 if sample.dtype.kind in "fb" else 2047.0
        return Stretch((0.0,) * len(bands), (white,) * len(bands))
    if (exact := _undo_widening(sample, bands)) is not None:
        return exact
    black, median, white = np.percentile(
        sample.astype(float), (PERCENTILES[0], 50, PERCENTILES[1]), axis=1
    )
    white = np.where(white > black, white, black + np.maximum(np.abs(black), 1))
    middle = float(np.mean((median - black) / (white - black)))
    gamma = np.log(LEAST_MEDIAN) / np.log(middle) if 0 < middle < LEAST_MEDIAN else 1.0
    inverted = np.array([band.scale < 0 for band in bands])
    black, white = np.where(inverted, white, black), np.where(inverted, black, white)
    return Stretch(tuple(black.tolist()), tuple(white.tolist()), max(float(gamma), LEAST_GAMMA))


def _undo_widening(sample: Bands, bands: list[Band]) -> Stretch | None:
    """An 8-bit picture that was saved in a wider type gets its own values back."""
    few = sample[:, :: sample.shape[1] // 20_000 + 1]
    few = np.column_stack([few, sample.min(axis=1), sample.max(axis=1)]).astype(float)
    declared = np.array([[band.scale or 1, band.offset] for band in bands]).T[..., None]
    for scale, offset in (declared, np.array([[1.0, 0.0]] * len(bands)).T[..., None]):
        for step in _WIDENINGS:
            levels = (few * scale + offset) / step
            rounding = 0 if sample.dtype.kind == "f" else np.abs(scale) / step / 2
            on_levels = np.abs(levels - levels.round()) <= np.minimum(rounding, 0.13) + 1e-3
            if on_levels.all() and levels.min() > -0.5 and 64 < levels.max() < 255.5:
                black, white = ((level * step - offset) / scale for level in (0, 255))
                return Stretch(tuple(black[:, 0].tolist()), tuple(white[:, 0].tolist()))
    return None


def _curve(values: Bands, black: float, white: float, gamma: float) -> NDArray[np.uint8]:
    with np.errstate(all="ignore"):  # nodata may be NaN, or at the end of the type's range
        share = np.subtract(values, black, dtype=np.result_type(values, np.float32))
        share /= white - black
        np.fmin(np.fmax(share, 0, out=share), 1, out=share)
    if gamma != 1:
        share **= gamma
    return (share * 255 + 0.5).astype(np.uint8)


@lru_cache(maxsize=12)
def _table(dtype: str, black: float, white: float, gamma: float) -> NDArray[np.uint8]:
    return _curve(np.arange(2**16, dtype=np.uint16).view(dtype), black, white, gamma)
