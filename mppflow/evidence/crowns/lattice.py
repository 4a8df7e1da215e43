"""Planting vectors from the Fourier transform, place by place, so that each stand has its own."""

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from mppflow.evidence.crowns.tones import Band
from mppflow.shapes.window import Window

PLOT = 32  # plots of this side, anchored to the scene, have one lattice each
SURROUND = 64  # which is estimated from this much more ground on every side
SPACINGS = 6.0, 29.0  # the least and the largest distance between neighbours, in pixels
LEAST_POWER = 35  # of each of the two waves, in means of the power at those spacings
LEAST_SINE = 0.5  # of the angle between the waves

_SIDE = PLOT + 2 * SURROUND
_TAPER = np.outer(*[np.hanning(_SIDE + 2)[1:-1]] * 2)
_WAVES = fft.fftfreq(_SIDE) + 1j * fft.fftfreq(_SIDE)[:, None]
_WANTED = (abs(_WAVES) > 0.95 / SPACINGS[1]) & (abs(_WAVES) < 1.2 / SPACINGS[0])
_ROWS, _COLUMNS = np.nonzero(_WANTED & (_WAVES.imag >= 0))


def seen_for(window: Window) -> Window:
    return window.aligned(PLOT).padded(SURROUND)


def planting_vectors(band: Band, window: Window) -> NDArray[np.float32]:
    """(4, h, w) over `window`: x and y of both vectors, or 0. `band` covers `seen_for(window)`."""
    views = np.lib.stride_tricks.sliding_window_view(band, (_SIDE, _SIDE))[::PLOT, ::PLOT]
    by_plot = np.array([[lattice_of(view) for view in row] for row in views], np.complex64)
    planes = by_plot.view(np.float32).transpose(2, 0, 1).repeat(PLOT, 1).repeat(PLOT, 2)
    return planes[:, *window.slices_in(window.aligned(PLOT))]


def lattice_of(view: Band) -> tuple[complex, complex]:
    """The two shortest vectors as x + iy, at an acute or right angle; 0 without a lattice."""
    weights = _TAPER * ~np.isnan(view)
    values = np.nan_to_num(view)
    values = (values - (values * weights).sum() / max(weights.sum(), 1e-9)) * weights
    power = abs(fft.fft2(values.astype(np.float32))).astype(float) ** 2 + 1e-9
    wanted, waves = power[_ROWS, _COLUMNS], _WAVES[_ROWS, _COLUMNS]
    first = wanted.argmax()
    is_across = abs(np.sin(np.angle(waves / waves[first]))) > LEAST_SINE
    second = (wanted * is_across).argmax()
    if wanted[second] < LEAST_POWER * wanted.mean():
        return 0, 0
    one, other = (_summit(power, _ROWS[peak], _COLUMNS[peak]) for peak in (first, second))
    area = (one.conjugate() * other).imag
    short, long = _reduced(-1j * other / area, 1j * one / area)
    return (short, long) if SPACINGS[0] <= abs(short) and abs(long) <= SPACINGS[1] else (0, 0)


def _summit(power: NDArray[np.float64], row: int, column: int) -> complex:
    """A peak's frequency between samples, by a parabola through its logarithms."""
    steps = np.arange(-1, 2)
    lines = power[row, (column + steps) % _SIDE], power[(row + steps) % _SIDE, column]
    before, here, after = np.log(lines).T
    x, y = ((after - before) / np.maximum(2 * (2 * here - before - after), 1e-9)).clip(-1, 1)
    return complex(_WAVES[row, column] + complex(x, y) / _SIDE)


def _reduced(short: complex, long: complex) -> tuple[complex, complex]:
    """Gauss's reduction: the inverse of two waves spans the lattice, but may skip neighbours."""
    while True:
        long -= round((long / short).real) * short
        if abs(long) >= abs(short):
            return short, long if (long / short).real >= 0 else -long
        short, long = long, short
