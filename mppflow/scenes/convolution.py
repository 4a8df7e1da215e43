"""The compiled filters of pixels. They are apart so that a scene opens without numba."""

import math

import numpy as np
from numpy.typing import NDArray

from mppflow.energy.jit import kernel
from mppflow.scenes.source import Pixels

Floats = NDArray[np.float32]
ROWS_AT_ONCE = 32  # which are filtered across side by side, so that the loop is vectorised


@kernel
def convolve(
    image: np.ndarray, tops: NDArray[np.intp], down: Floats, lefts: NDArray[np.intp], across: Floats
) -> Floats:
    """Filter an image (h, w, bands) down its columns, then along its rows.

    Each row of the result weighs the rows from its `tops` by its `down`; columns likewise.
    """
    bands, lines = image.shape[2], image.reshape(len(image), -1)
    result = np.empty((len(tops), len(lefts) * bands), np.float32)
    line = np.empty(lines.shape[1], np.float32)
    turned = np.zeros((lines.shape[1], ROWS_AT_ONCE), np.float32)
    sums = np.empty(ROWS_AT_ONCE, np.float32)
    for first in range(0, len(tops), ROWS_AT_ONCE):
        count = min(ROWS_AT_ONCE, len(tops) - first)
        for row in range(count):
            line[:] = 0
            for tap in range(down.shape[1]):
                weight, source = down[first + row, tap], lines[tops[first + row] + tap]
                for x in range(len(line)):
                    line[x] += weight * np.float32(source[x])
            for x in range(len(line)):
                turned[x, row] = line[x]
        for column in range(len(lefts)):
            for band in range(bands):
                sums[:] = 0
                for tap in range(across.shape[1]):
                    weight, values = (
                        across[column, tap],
                        turned[(lefts[column] + tap) * bands + band],
                    )
                    for row in range(ROWS_AT_ONCE):
                        sums[row] += weight * values[row]
                for row in range(count):
                    result[first + row, column * bands + band] = sums[row]
    return result.reshape(len(tops), len(lefts), bands)


@kernel
def weighted_bytes(colours: Floats, weights: Floats) -> NDArray[np.uint8]:
    """Divide colours (h, w, bands) by their weights, and round. A weight up to 0.5 gives black."""
    result, half = np.empty(colours.shape, np.uint8), np.float32(0.5)
    for y in range(colours.shape[0]):
        for x in range(colours.shape[1]):
            factor = np.float32(1) / weights[y, x] if weights[y, x] > half else np.float32(0)
            for band in range(colours.shape[2]):
                value = colours[y, x, band] * factor + half
                result[y, x, band] = min(max(value, np.float32(0)), np.float32(255))
    return result


@kernel
def cell_statistics(rows: Pixels, side: int) -> tuple[Pixels, Pixels, Floats]:
    """Return each cell's least mean of a band, the range of those means, and green's deviation."""
    height, width = len(rows), rows.shape[1] // 3
    shape = -(-height // side), -(-width // side)
    level, tint = np.empty(shape, np.uint8), np.empty(shape, np.uint8)
    detail = np.empty(shape, np.float32)
    sums = np.empty(3 * side * shape[1], np.int32)
    squares = np.empty(3 * side * shape[1], np.int32)
    for row in range(shape[0]):
        for at in range(len(sums)):
            sums[at] = squares[at] = 0
        lines = min(side, height - side * row)
        for y in range(side * row, side * row + lines):
            for at in range(3 * width):
                value = np.int32(rows[y, at])
                sums[at] += value
                squares[at] += value * value
        for column in range(shape[1]):
            red = green = blue = green_squares = 0
            for x in range(side):
                at = 3 * (side * column + x)
                red, green, blue = red + sums[at], green + sums[at + 1], blue + sums[at + 2]
                green_squares += squares[at + 1]
            share = 1 / (lines * min(side, width - side * column))
            least = int(min(red, green, blue) * share + 0.5)
            level[row, column] = least
            tint[row, column] = int(max(red, green, blue) * share + 0.5) - least
            detail[row, column] = math.sqrt(max(green_squares * share - (green * share) ** 2, 0.0))
    return level, tint, detail
