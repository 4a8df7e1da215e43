"""The colours of an object and of the ground round it, in rings that ignore its direction."""

import math

import numpy as np
from numpy.typing import NDArray

from mppflow.energy.item import Rows
from mppflow.energy.jit import kernel
from mppflow.shapes.window import Window

# (objects, RINGS, NUMBERS): a ring's mean red, green and blue, and its deviation of grey, up to 1.
Colours = NDArray[np.float32]
EDGES = (2.0, 5.5, 10.0)  # pixels: the object itself, its outline and shadow, and its ground
RINGS, NUMBERS = len(EDGES), 4
REACH = math.ceil(EDGES[-1]) + 1


def colours_of(rows: Rows, pixels: NDArray[np.uint8], window: Window) -> Colours:
    """`pixels` cover `window`. Black ones count as absent, since that is how nodata is read."""
    centres = np.ascontiguousarray(rows[:, :2] - (window.left, window.top))
    sums = _ring_sums(centres, np.require(pixels, np.uint8, ["C", "W"]))
    means = sums[..., 1:] / sums[..., :1].clip(min=1e-9)
    variance = means[..., 3] - means[..., :3].mean(-1) ** 2
    means[..., 3] = np.sqrt(variance.clip(min=0))
    return (means / 255).astype(np.float32)


@kernel
def _ring_sums(centres: NDArray[np.float64], pixels: NDArray[np.uint8]) -> NDArray[np.float64]:
    """Of 1, red, green, blue and grey². Soft edges keep them smooth in the centre's position."""
    sums = np.zeros((len(centres), RINGS, 5))
    height, width = pixels.shape[:2]
    for index in range(len(centres)):
        x, y = centres[index, 0], centres[index, 1]
        for row in range(max(int(y) - REACH, 0), min(int(y) + REACH + 1, height)):
            for column in range(max(int(x) - REACH, 0), min(int(x) + REACH + 1, width)):
                red = np.float64(pixels[row, column, 0])
                green, blue = np.float64(pixels[row, column, 1]), np.float64(pixels[row, column, 2])
                grey = (red + green + blue) / 3
                distance, taken = math.sqrt((column + 0.5 - x) ** 2 + (row + 0.5 - y) ** 2), 0.0
                for ring in range(RINGS if grey else 0):
                    share = min(max(EDGES[ring] + 0.5 - distance, 0.0), 1.0) - taken
                    if share > 0:
                        taken += share
                        sums[index, ring, 0] += share
                        sums[index, ring, 1] += share * red
                        sums[index, ring, 2] += share * green
                        sums[index, ring, 3] += share * blue
                        sums[index, ring, 4] += share * grey * grey
    return sums
