"""Erosion and dilation by a square, without the import of scipy."""

import numpy as np


def over_squares(values: np.ndarray, side: int, combine: np.ufunc) -> np.ndarray:
    """Combine the values in each square of an image (h, w), which leaves `side` − 1 fewer a side.

    `combine` must not mind seeing a value twice, like a maximum or a logical and.
    """
    for _ in range(2):  # down the columns, and then along the rows
        done = 1
        while done < side:
            step = min(done, side - done)
            values, done = combine(values[:-step], values[step:]), done + step
        values = values.T
    return values
