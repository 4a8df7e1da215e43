"""A scene's two classes of grey, and the contrast that they lead one to expect."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

WHITE = 255
LEAST_GAP = 16  # classes closer than this are one class and its noise


class Levels(NamedTuple):
    dark: float
    bright: float

    @property
    def split(self) -> float:
        return (self.dark + self.bright) / 2

    @property
    def threshold(self) -> float:
        """d0. Black water counts as level 1, so that the ratio stays finite."""
        return self.bright / max(self.dark, 1.0) * WHITE / (WHITE - self.split)


def grey_of(pixels: np.ndarray, shares: tuple[float, ...]) -> NDArray[np.float32]:
    parts = (np.float32(share / sum(shares)) * pixels[..., k] for k, share in enumerate(shares))
    return np.asarray(sum(parts), np.float32)


def histogram_of(grey: np.ndarray) -> NDArray[np.intp]:
    return np.bincount(np.rint(grey).astype(np.intp).ravel(), minlength=WHITE + 1)


def levels_of(histogram: np.ndarray) -> Levels:
    """The means of the two classes, by splitting halfway between them until nothing changes."""
    greys = np.flatnonzero(histogram)
    if not len(greys):
        return Levels(WHITE / 4, WHITE * 3 / 4)
    counts, split = histogram[greys], (greys[0] + greys[-1]) / 2
    for _ in range(WHITE if len(greys) > 1 else 0):
        levels = Levels(
            *(
                float(np.average(greys[k], weights=counts[k]))
                for k in (greys <= split, greys > split)
            )
        )
        if levels.split == split:
            if levels.bright - levels.dark >= LEAST_GAP:
                return levels
            break
        split = levels.split
    # Open water: nothing here says how bright a hull would be.
    dark = min(float(np.average(greys, weights=counts)), WHITE - 2.0 * LEAST_GAP)
    return Levels(dark, (dark + WHITE) / 2)
