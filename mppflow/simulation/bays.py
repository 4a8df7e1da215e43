"""Asphalt with marked parking bays, to paint onto real ground in training.

An empty bay is a dark rectangle of a car's size, in a row of its like. Few labels show one.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from mppflow.shapes import Objects
from mppflow.simulation.canvas import Canvas

AISLE = 9.0  # pixels of asphalt at either end of a bay
YELLOW = (0.9, 0.78, 0.3)


def with_bays(
    pixels: NDArray[np.uint8], bays: Objects, rng: np.random.Generator
) -> NDArray[np.uint8]:
    """Return a copy of the image with these bays: worn lines, oil stains and wheel stops."""
    height, width = pixels.shape[:2]
    canvas = Canvas(max(height, width), 0)
    canvas.pixels[:height, :width] = ground = pixels / np.float32(255)
    asphalt = rng.uniform(0.14, 0.62) + rng.normal(0, 0.012, 3)
    bays = bays[(abs(bays[:, :2] - (width / 2, height / 2)) < (width / 2, height / 2)).all(axis=1)]
    for x, y, across, along, angle in bays:
        canvas.rectangle((x, y, across + 6, along + 2 * AISLE, angle), asphalt)
    is_paved = (canvas.pixels[:height, :width] != ground).any(axis=2, keepdims=True)
    paint, boldness = YELLOW if rng.random() < 0.2 else (0.95,) * 3, rng.uniform(0.15, 1)
    has_head, is_double, has_stop, is_stained = rng.random(4) < (0.6, 0.25, 0.2, 0.5)
    stain, stop = rng.uniform(0.1, 0.45), (rng.uniform(0.5, 0.95),) * 3
    for x, y, across, along, angle in bays:
        centre, ahead = x + 1j * y, np.exp(1j * angle)
        marks = [(1j * (across / 2 - gap), 0.35, along, angle) for gap in (0, 0.9)[: 1 + is_double]]
        marks += [(along / 2, 0.35, across, angle + np.pi / 2)] * int(has_head)
        for offset, *box in marks:
            place = centre + ahead * offset
            canvas.rectangle((place.real, place.imag, *box), paint, boldness * rng.uniform(0.7, 1))
        if has_stop:
            place = centre + ahead * along * 0.38
            canvas.rectangle((place.real, place.imag, 0.4, 3.6, angle + np.pi / 2), stop, 0.7)
        for reach in rng.uniform(-0.1, 0.3, 2 * is_stained):
            place = centre + ahead * along * reach
            canvas.disc(place.real, place.imag, rng.uniform(0.6, 1.7), 0.05, stain * rng.random())
    painted = ndimage.gaussian_filter(canvas.pixels[:height, :width], (0.5, 0.5, 0))
    wear = ndimage.gaussian_filter(rng.normal(0, rng.uniform(0, 0.15), (height, width)), 3)
    painted += (wear + rng.normal(0, rng.uniform(0.002, 0.015), wear.shape))[..., None]
    return np.where(is_paved, (255 * painted).round().clip(1, 255), pixels).astype(np.uint8)
