"""Frames as they would be from a still camera, and their background."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.ndimage import affine_transform, gaussian_filter, uniform_filter

from mppflow.evidence.motion.differences import BLUR, QUIETING
from mppflow.scenes.scene import Scene
from mppflow.shapes.window import Window

STILL = np.eye(3)
THIRD = 0.43  # deviations within which a third of Gaussian noise lies
ENOUGH_FRAMES = 16  # to tell flicker from traffic


class Shot(NamedTuple):
    scene: Scene
    motion: np.ndarray = STILL  # (3, 3): from the steady grid to this frame's own
    gain: float = 1.0
    offset: float = 0.0

    def grey(self, window: Window) -> np.ndarray:
        """NaN where there is no data."""
        seen = self._seen(window)
        pixels, valid = self.scene.read(seen)
        grey = pixels[..., 0].astype(np.float32)
        grey += pixels[..., 1]
        grey += pixels[..., 2]
        grey = grey * np.float32(self.gain / 3) + np.float32(self.offset)
        grey[~valid] = np.nan
        return self._steadied(grey, seen, window)

    def colours(self, window: Window) -> tuple[np.ndarray, np.ndarray]:
        seen = self._seen(window)
        pixels, valid = self.scene.read(seen)
        planes = np.where(valid, pixels.transpose(2, 0, 1), np.float32(np.nan))
        steady = np.dstack([self._steadied(plane, seen, window) for plane in planes])
        return np.nan_to_num(steady).round().astype(np.uint8), ~np.isnan(steady[..., 0])

    def _seen(self, window: Window) -> Window:
        if (self.motion == STILL).all():
            return window
        corners = moved(self.motion, corners_of(window))
        return Window(*map(int, np.floor([*corners.min(axis=0), *corners.max(axis=0)]))).padded(2)

    def _steadied(self, plane: np.ndarray, seen: Window, window: Window) -> np.ndarray:
        if (self.motion == STILL).all():
            return plane
        x, y = moved(self.motion, np.array([window[:2]]) + 0.5)[0] - 0.5 - seen[:2]
        shape = window.height, window.width
        return affine_transform(plane, self.motion[1::-1, 1::-1], (y, x), shape, order=1)


def moved(motion: np.ndarray, places: np.ndarray) -> np.ndarray:
    return places @ motion[:2, :2].T + motion[:2, 2]


def corners_of(window: Window) -> np.ndarray:
    return np.array([(x, y) for x in window[::2] for y in window[1::2]], float)


def background(shots: Iterable[Shot], window: Window) -> dict[str, np.ndarray]:
    """Each pixel's median, and its flicker. A mean would keep a trail of everything that passed."""
    stack = np.stack([shot.grey(window) for shot in shots])
    still = _quantile(stack, 0.5)
    for grey in stack:  # NaN stays NaN, and does not spread
        grey[:] = 0 * grey + abs(gaussian_filter(np.nan_to_num(grey - still), BLUR, truncate=2))
    # Traffic may disturb a pixel for much of the time. Swaying trees and leaning walls always do.
    trust = min(len(stack) / ENOUGH_FRAMES, 1)
    flicker = np.nan_to_num(_quantile(stack, 1 / 3)) * np.float32(trust * QUIETING / THIRD)
    return {"still": still, "flicker": uniform_filter(flicker, 3)}


def _quantile(stack: np.ndarray, share: float) -> np.ndarray:
    ordered, count = np.sort(stack.transpose(1, 2, 0)), (~np.isnan(stack)).sum(axis=0)
    place = share * (count - 1)
    beside = np.dstack([np.floor(place), np.ceil(place)]).astype(int)
    values = np.take_along_axis(ordered, beside, axis=-1).mean(axis=-1)
    return np.where(count >= 3, values, np.float32(np.nan))
