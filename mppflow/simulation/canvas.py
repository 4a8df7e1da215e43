"""Painting with soft edges on a small image."""

import numpy as np
from numpy.typing import ArrayLike, NDArray


class Canvas:
    """An RGB image in [0, 1]."""

    def __init__(self, side: int, colour: ArrayLike) -> None:
        self.pixels: NDArray[np.float32] = np.full((side, side, 3), colour, np.float32)

    def rectangle(self, row: ArrayLike, colour: ArrayLike, opacity: float = 1.0) -> None:
        """Paint one row of (x, y, width, length, angle)."""
        x, y, width, length, angle = np.asarray(row, float).tolist()
        area, dx, dy = self._around(x, y, np.hypot(width, length) / 2)
        along = np.abs(dx * np.cos(angle) + dy * np.sin(angle))
        across = np.abs(dy * np.cos(angle) - dx * np.sin(angle))
        cover = (length / 2 + 0.5 - along).clip(0, 1) * (width / 2 + 0.5 - across).clip(0, 1)
        area += (np.asarray(colour) - area) * (cover * opacity)[..., None]

    def disc(
        self, x: float, y: float, radius: float, colour: ArrayLike, opacity: float = 1.0
    ) -> None:
        area, dx, dy = self._around(x, y, radius)
        cover = (radius + 0.5 - np.hypot(dx, dy)).clip(0, 1)
        area += (np.asarray(colour) - area) * (cover * opacity)[..., None]

    def hull(self, row: ArrayLike, colour: ArrayLike, opacity: float = 1.0) -> None:
        """As `rectangle`, with a pointed bow ahead and a blunt stern."""
        x, y, width, length, angle = np.asarray(row, float).tolist()
        area, dx, dy = self._around(x, y, np.hypot(width, length) / 2)
        along = dx * np.cos(angle) + dy * np.sin(angle)
        across = np.abs(dy * np.cos(angle) - dx * np.sin(angle))
        taper = np.where(along > 0, 1, 0.35) * np.abs(2 * along / length) ** 2.4
        cover = (width / 2 * (1 - taper) + 0.5 - across).clip(0, 1)
        cover *= (length / 2 + 0.5 - np.abs(along)).clip(0, 1)
        area += (np.asarray(colour) - area) * (cover * opacity)[..., None]

    def _around(self, x: float, y: float, radius: float) -> tuple[np.ndarray, ...]:
        side = len(self.pixels)
        left, right, top, bottom = (
            min(max(int(edge), 0), side)
            for edge in (x - radius - 1, x + radius + 2, y - radius - 1, y + radius + 2)
        )
        dx, dy = np.arange(left, right) + 0.5 - x, np.arange(top, bottom)[:, None] + 0.5 - y
        return self.pixels[top:bottom, left:right], dx, dy
