"""The height and the roof of each rectangle: flat, or gabled along one of its two axes."""

import numpy as np
from numpy.typing import NDArray

from mppflow.evidence.elevation.terrain import Raster
from mppflow.shapes.objects import Objects, canonical, corners, shifted
from mppflow.shapes.window import Window

FLAT, GABLED, GABLED_ACROSS = "flat", "gabled", "gabled-across"  # whose ridge is the short axis
INSET = 1.0  # pixels along the sides that mix roof and street
LEAST_RISE = 1.0  # metres from eave to ridge
GAIN = 0.75  # a gable must leave at most this share of a flat roof's error
NUMBERS = ("height_m", "ground_m", "eave_m", "ridge_m")

Values = NDArray[np.float64]


def fit_roofs(
    heights: Raster, terrain: Raster, window: Window, objects: Objects, wanted: NDArray[np.bool_]
) -> dict[str, np.ndarray]:
    """Columns of the table. The rasters cover `window`."""
    numbers, kinds = np.full((len(NUMBERS), len(objects)), np.nan), np.full(len(objects), None)
    objects = shifted(canonical(objects), -window.left, -window.top)
    for index in np.flatnonzero(wanted):
        pixels, along, across = pixels_under(objects[index], heights.shape, INSET)
        roof, ground = heights[pixels].astype(float), terrain[pixels].astype(float)
        if (known := np.isfinite(roof + ground)).any():
            level = ground[known].mean()
            above = roof[known] - level
            kinds[index], eave, ridge = _roof(above, along[known], across[known])
            numbers[:, index] = above.mean(), level, eave, ridge
    return dict(zip(NUMBERS, numbers, strict=True)) | {"roof": kinds}


def pixels_under(
    rectangle: Values, shape: tuple[int, ...], inset: float = 0.0
) -> tuple[tuple[np.ndarray, np.ndarray], Values, Values]:
    """Rows and columns, and how far out each is along and across: 0 on an axis, 1 on a side."""
    x, y, width, length, angle = rectangle
    outline = corners(rectangle[None])[0]
    left, top = np.floor(outline.min(axis=0)).astype(int).clip(0, shape[::-1])
    right, bottom = np.ceil(outline.max(axis=0)).astype(int).clip(0, shape[::-1])
    row, column = np.mgrid[top:bottom, left:right]
    offsets = (column + 0.5 - x + 1j * (row + 0.5 - y)) * np.exp(-1j * angle)
    along, across = np.abs(offsets.real), np.abs(offsets.imag)
    inside = (along <= length / 2 - inset) & (across <= max(width / 2 - inset, 0.5))
    return (row[inside], column[inside]), along[inside] * 2 / length, across[inside] * 2 / width


def _roof(above: Values, along: Values, across: Values) -> tuple[str, float, float]:
    """By least absolute error, which chimneys and dormers do not sway."""
    level = float(np.median(above))
    best, least = (FLAT, level, level), GAIN * np.abs(above - level).mean()
    for kind, out in ((GABLED, across), (GABLED_ACROSS, along)):
        weights = np.ones(len(above))
        for _ in range(6):
            middle, mean = (weights @ values / weights.sum() for values in (out, above))
            leverage = weights * (out - middle)
            rise = -leverage @ above / max(leverage @ out, 1e-9)
            ridge = mean + rise * middle
            errors = np.abs(ridge - rise * out - above)
            weights = 1 / np.maximum(errors, 0.1)
        if LEAST_RISE <= rise < ridge and errors.mean() < least:
            best, least = (kind, ridge - rise, ridge), errors.mean()
    return best
