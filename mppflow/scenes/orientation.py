"""The flips and the swap of axes that bring an image upright. They lose nothing."""

from typing import Any, NamedTuple

import numpy as np
from affine import Affine
from numpy.typing import NDArray

from mppflow.shapes.window import Window


class Orientation(NamedTuple):
    """The source's own axes are flipped first, then swapped."""

    flip_x: bool = False
    flip_y: bool = False
    swap: bool = False

    def upright_bounds(self, source: Window) -> Window:
        return Window(0, 0, source.height, source.width) if self.swap else source

    def to_source(self, source: Window) -> Affine:
        x, left = (-1, source.width) if self.flip_x else (1, 0)
        y, top = (-1, source.height) if self.flip_y else (1, 0)
        return Affine(0, x, left, y, 0, top) if self.swap else Affine(x, 0, left, 0, y, top)

    def source_window(self, upright: Window, source: Window) -> Window:
        left, top, right, bottom = upright
        if self.swap:
            left, top, right, bottom = top, left, bottom, right
        if self.flip_x:
            left, right = source.width - right, source.width - left
        if self.flip_y:
            top, bottom = source.height - bottom, source.height - top
        return Window(left, top, right, bottom)

    def upright(self, array: NDArray[Any]) -> NDArray[Any]:
        """A view of an array whose first axes are the source's (y, x)."""
        array = array[:: -1 if self.flip_y else 1, :: -1 if self.flip_x else 1]
        return np.swapaxes(array, 0, 1) if self.swap else array
