"""Upright boxes of whole pixels."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray


class Window(NamedTuple):
    """The pixels [left, right) × [top, bottom). It may overhang its image."""

    left: int
    top: int
    right: int
    bottom: int

    @property
    def width(self) -> int:
        return max(self.right - self.left, 0)

    @property
    def height(self) -> int:
        return max(self.bottom - self.top, 0)

    @property
    def is_empty(self) -> bool:
        return self.width == 0 or self.height == 0

    def padded(self, margin: int) -> "Window":
        left, top, right, bottom = self
        return Window(left - margin, top - margin, right + margin, bottom + margin)

    def aligned(self, step: int) -> "Window":
        """The least window round this one whose edges are multiples of `step`."""
        left, top, right, bottom = self
        return Window(
            left - left % step, top - top % step, right + -right % step, bottom + -bottom % step
        )

    def clipped(self, bounds: "Window") -> "Window":
        return Window(
            max(self.left, bounds.left),
            max(self.top, bounds.top),
            min(self.right, bounds.right),
            min(self.bottom, bounds.bottom),
        )

    def slices_in(self, outer: "Window") -> tuple[slice, slice]:
        """Where this window lies in an array that covers `outer`."""
        top, left = self.top - outer.top, self.left - outer.left
        return slice(top, top + self.height), slice(left, left + self.width)

    def contains(self, points: NDArray[np.float64]) -> NDArray[np.bool_]:
        """Which rows, beginning (x, y, …), lie inside."""
        x, y = points[:, 0], points[:, 1]
        return (x >= self.left) & (x < self.right) & (y >= self.top) & (y < self.bottom)

    def tiles(self, side: int) -> Iterator["Window"]:
        """The squares of a grid anchored at (0, 0) that meet this window, row by row, unclipped."""
        if self.is_empty:
            return
        cover = self.aligned(side)
        for top in range(cover.top, cover.bottom, side):
            for left in range(cover.left, cover.right, side):
                yield Window(left, top, left + side, top + side)
