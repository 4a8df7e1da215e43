"""Frames of blurred ellipses over a still ground, through a noisy camera that may drift."""

import numpy as np
from scipy import ndimage

from mppflow.shapes.objects import Objects


def paint(image: np.ndarray, objects: Objects, contrast: np.ndarray) -> None:
    """Add each ellipse's contrast to a grey image, with edges as soft as a lens leaves them."""
    for (x, y, width, length, angle), amount in zip(objects, contrast, strict=True):
        reach = length / 2 + 2
        left, right = np.clip([x - reach, x + reach + 1], 0, image.shape[1]).astype(int)
        top, bottom = np.clip([y - reach, y + reach + 1], 0, image.shape[0]).astype(int)
        offset = np.arange(left, right) + 0.5 - x + 1j * (np.arange(top, bottom)[:, None] + 0.5 - y)
        own = offset * np.exp(-1j * angle) + 1e-6
        radius = np.hypot(2 * own.real / length, 2 * own.imag / width)
        beyond = abs(own) * (1 - 1 / radius)
        image[top:bottom, left:right] += amount * np.clip(0.5 - beyond / 1.5, 0, 1)


def filmed(
    image: np.ndarray,
    noise: float,
    chance: np.random.Generator,
    drift: tuple[float, float] = (0, 0),
) -> np.ndarray:
    """In 8 bits, with the ground moved by `drift` (x, y). Never 0, which would pass for no data."""
    if any(drift):
        image = ndimage.shift(image, drift[::-1], order=1, mode="nearest")
    grain = chance.standard_normal(image.shape, np.float32)
    return (image + noise * grain).round().clip(1, 255).astype(np.uint8)
