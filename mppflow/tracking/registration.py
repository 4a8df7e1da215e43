"""Registration: each frame's affine motion, gain and noise against a key frame; backgrounds."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import nullcontext, suppress
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage
from scipy.ndimage import affine_transform, gaussian_filter, uniform_filter

from mppflow.errors import SceneError
from mppflow.models.movers.maps import BLUR, QUIETING
from mppflow.scenes.scene import Scene
from mppflow.shapes import Window
from mppflow.tracking.parallax import find_ground, sampled

STILL = np.eye(3)
THIRD = 0.43  # deviations within which a third of Gaussian noise lies
SPLINE_REACH = 4  # pixels
ENOUGH_FRAMES = 16  # to tell flicker from traffic


class RegisteredFrame(NamedTuple):
    """A frame as a still camera would have taken it."""

    scene: Scene
    motion: np.ndarray = STILL  # (3, 3): from the common grid to this frame's own
    gain: float = 1.0
    offset: float = 0.0

    def grey(self, window: Window) -> np.ndarray:
        """Return grey levels (h, w), with NaN where there is no data."""
        seen = self._seen(window)
        pixels, valid = self.scene.read(seen)
        grey = pixels[..., 0].astype(np.float32)
        grey += pixels[..., 1]
        grey += pixels[..., 2]
        grey = grey * np.float32(self.gain / 3) + np.float32(self.offset)
        grey[~valid] = np.nan
        return self._registered(grey, seen, window)

    def colours(self, window: Window) -> tuple[np.ndarray, np.ndarray]:
        """Return RGB (h, w, 3), and what is valid.

        Splines keep each frame as sharp as it was taken. Bilinear weights blur it by up to half a
        pixel, in which a network loses faint cars.
        """
        seen = self._seen(window.padded(SPLINE_REACH))
        pixels, valid = self.scene.read(seen)
        if valid.any() and not valid.all():  # or the splines would ring along the border
            nearest = ndimage.distance_transform_edt(~valid, None, False, True)
            pixels = pixels[tuple(nearest)]
        planes = pixels.transpose(2, 0, 1).astype(np.float32)
        steady = np.dstack([self._registered(plane, seen, window, 3) for plane in planes])
        valid = self._registered(valid.astype(np.float32), seen, window) > 0.999
        return (steady * valid[..., None]).round().clip(0, 255).astype(np.uint8), valid

    def _seen(self, window: Window) -> Window:
        if (self.motion == STILL).all():
            return window
        corners = moved(self.motion, corners_of(window))
        return Window(*map(int, np.floor([*corners.min(axis=0), *corners.max(axis=0)]))).padded(2)

    def _registered(
        self, plane: np.ndarray, seen: Window, window: Window, order: int = 1
    ) -> np.ndarray:
        if (self.motion == STILL).all():
            return plane[window.slices_in(seen)]
        x, y = moved(self.motion, np.array([window[:2]]) + 0.5)[0] - 0.5 - seen[:2]
        shape = window.height, window.width
        return affine_transform(plane, self.motion[1::-1, 1::-1], (y, x), shape, order=order)


def moved(motion: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Apply an affine motion (3, 3) to points (n, 2)."""
    return places @ motion[:2, :2].T + motion[:2, 2]


def corners_of(window: Window) -> np.ndarray:
    return np.array([(x, y) for x in window[::2] for y in window[1::2]], float)


def background(registered: Iterable[RegisteredFrame], window: Window) -> dict[str, np.ndarray]:
    """Return each pixel's median and its flicker. A mean would keep a trail of all that passed."""
    stack = np.stack([frame.grey(window) for frame in registered])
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


SIDE = 1024  # of the part in the middle that is compared
CELL, MOST_POINTS = 8, 2500
# Shares of the cells with an edge. With less than the first, the edges may all be of movers.
TEXTURED, RICH, LEAST_FEATURES = 0.2, 0.5, 16
UNRELATED = 0.3  # a correlation
NEGLIGIBLE = 0.08  # pixels


class Fit(NamedTuple):
    motion: np.ndarray
    gain: float
    offset: float
    noise: float  # as white noise that would be as strong after the evidence's blur
    misfit: float  # pixels by which sharp edges are still off
    parallax: complex  # the step x + iy by which roofs and trees slide over the ground


def middle_of(bounds: Window, side: int = SIDE) -> Window:
    x, y = bounds.width // 2, bounds.height // 2
    return Window(x, y, x, y).padded(side // 2).clipped(bounds)


def register(
    scenes: Sequence[Scene], labels: Sequence[str], aligns: bool, stops_early: bool = False
) -> list[Fit]:
    """Return the fit of each frame after the first, against that one.

    A frame of other ground is refused, or with `stops_early` it ends the list.
    """
    window = middle_of(scenes[0].grid.bounds)
    key = _Key(RegisteredFrame(scenes[0]).grey(window))
    images, motions, parallax, fits = [key.image], [STILL], 0j, []
    with suppress(SceneError) if stops_early else nullcontext():
        for image, motion in _aligned(key, scenes, labels, aligns):
            images.append(image)
            motions.append(motion)
    if aligns and key.cover >= RICH and len(images) > 1:
        motions, parallax = find_ground(images, motions)
    levels_before = sampled(key.image, key.lattice)
    into = np.array([[1, 0, -window.left], [0, 1, -window.top], [0, 0, 1]])
    for image, motion in zip(images[1:], motions[1:], strict=True):
        gain, offset = key.lighting(image, motion)
        levels = gain * sampled(image, moved(motion, key.lattice)) + offset
        noise = _spread(levels - levels_before) * QUIETING / np.sqrt(2)
        levels_before = levels
        drift = abs(moved(motion, corners_of(window)) - corners_of(window)).max()
        whole = np.linalg.inv(into) @ motion @ into if drift > NEGLIGIBLE else STILL
        misfit = key.misfit(image, motion, gain, offset, noise)
        fits.append(Fit(whole, gain, offset, noise, misfit, parallax))
    return fits


def _aligned(
    key: "_Key", scenes: Sequence[Scene], labels: Sequence[str], aligns: bool
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield each later frame's blurred middle, and the motion that suits its edges."""
    window, motion, earlier = middle_of(scenes[0].grid.bounds), STILL, _spectrum(key.image)
    for scene, label in zip(scenes[1:], labels[1:], strict=True):
        image = ndimage.gaussian_filter(RegisteredFrame(scene).grey(window), BLUR, truncate=3)
        if aligns and key.is_blank and _Key(RegisteredFrame(scene).grey(window)).cover >= RICH:
            raise SceneError(f"{labels[0]} is blank, unlike {label}: leave it out")
        if aligns and key.has_features:
            spectrum = _spectrum(image)
            starts = [motion + _shift(earlier, spectrum), motion]
            start = max(starts, key=lambda start: key.correlation(image, start))
            motion, earlier = key.refined(image, start), spectrum
            if key.cover >= RICH and key.correlation(image, motion) < UNRELATED:
                raise SceneError(
                    f"{label} does not show the same ground as {labels[0]}: leave out the odd one, "
                    "or add --no-register if the frames are aligned already"
                )
            motion = motion if key.is_borne_out(image, motion) else STILL
        yield image, motion


class _Key:
    def __init__(self, grey: np.ndarray) -> None:
        self.image = image = ndimage.gaussian_filter(grey, BLUR, truncate=3)
        step = max(int(np.sqrt(image.size / 4000)), 1)
        self.lattice = np.mgrid[: image.shape[1] : step, : image.shape[0] : step].reshape(2, -1).T
        self.lattice = self.lattice + 0.5
        self._levels = sampled(image, self.lattice)
        self.is_blank = bool(np.ptp(np.nan_to_num(grey)) == 0)
        slopes = np.nan_to_num([ndimage.sobel(image, axis) / 8 for axis in (1, 0)])
        rows, columns = (max(size // CELL, 0) for size in image.shape)
        cells = np.hypot(*slopes)[: rows * CELL, : columns * CELL].reshape(
            rows, CELL, columns, CELL
        )
        cells = cells.transpose(0, 2, 1, 3).reshape(rows, columns, CELL * CELL)
        roughness = _spread(np.diff(np.diff(grey, axis=0), axis=1)) / 2
        is_edge = cells.max(axis=2) > 0.85 * roughness + 0.3
        self.cover = float(is_edge.sum() / max(is_edge.size, 1))
        self.has_features = self.cover >= TEXTURED or ndimage.label(is_edge)[1] >= LEAST_FEATURES
        every = slice(None, None, int(is_edge.sum()) // MOST_POINTS + 1)
        place = np.argwhere(is_edge) * CELL + np.transpose(divmod(cells.argmax(2)[is_edge], CELL))
        y, x = place[every].T
        self._points, self._slopes = np.column_stack([x, y]) + 0.5, slopes[:, y, x].T
        self._values = image[y, x]

    def lighting(self, image: np.ndarray, motion: np.ndarray) -> tuple[float, float]:
        pairs = self._pairs(image, motion)
        if not pairs.size:
            return 1.0, 0.0
        low, middle, high = np.percentile(pairs, (15, 50, 85), axis=1)
        is_telling = self.cover >= RICH and (high - low).min() > 4
        gain = float((high - low)[0] / (high - low)[1]) if is_telling else 1.0
        return gain, float(middle[0] - gain * middle[1])

    def correlation(self, image: np.ndarray, motion: np.ndarray) -> float:
        pairs = self._pairs(image, motion)
        is_flat = pairs.shape[1] < 9 or pairs.std(axis=1).min() < 1e-3
        return 0.0 if is_flat else float(np.corrcoef(pairs)[0, 1])

    def refined(self, image: np.ndarray, motion: np.ndarray) -> np.ndarray:
        """Gauss-Newton steps, in which edges that do not fit, as of movers, lose their say."""
        lighting, middle = self.lighting(image, motion), self._points.mean(axis=0)
        terms = np.column_stack([(self._points - middle) / SIDE, np.ones(len(self._points))])
        steepness = np.hypot(*self._slopes.T)
        across = (self._slopes[:, :, None] * terms[:, None]).reshape(-1, 6) / steepness[:, None]
        for _ in range(12):
            misfit = self._misfits(image, motion, *lighting)
            width = 2 * _spread(misfit) + 0.05
            weight = np.nan_to_num(np.sqrt(steepness) / (1 + (misfit / width) ** 2))
            normal = across.T @ (across * weight[:, None]) + 1e-4 * np.eye(6)
            step = np.linalg.solve(normal, across.T @ (weight * np.nan_to_num(misfit))).reshape(
                2, 3
            )
            linear = step[:, :2] / SIDE
            motion = motion @ (STILL - [*np.c_[linear, step[:, 2] - linear @ middle], (0, 0, 0)])
            if abs(step).max() < 0.02:
                break
        return motion

    def is_borne_out(self, image: np.ndarray, motion: np.ndarray) -> bool:
        if self.cover >= RICH:
            return True
        misfits = self._misfits(image, motion, *self.lighting(image, motion))
        return bool(np.mean(abs(misfits) < 0.6) > 0.6)

    def misfit(
        self, image: np.ndarray, motion: np.ndarray, gain: float, offset: float, noise: float
    ) -> float:
        """The spread of the steepest edges, beyond what the noise of two frames explains."""
        if not self.has_features or not len(self._points):
            return 0.0
        steepness = np.hypot(*self._slopes.T)
        is_steep = steepness >= np.percentile(steepness, 75)
        spread = _spread(self._misfits(image, motion, gain, offset)[is_steep])
        explained = 2 * (noise / QUIETING / np.median(steepness[is_steep])) ** 2
        return float(np.sqrt(max(spread**2 - explained, 0)))

    def _misfits(
        self, image: np.ndarray, motion: np.ndarray, gain: float, offset: float
    ) -> np.ndarray:
        """Return how far the image lies from each edge under this motion, in pixels across it."""
        values = gain * sampled(image, moved(motion, self._points)) + offset
        return (values - self._values) / np.hypot(*self._slopes.T)

    def _pairs(self, image: np.ndarray, motion: np.ndarray) -> np.ndarray:
        pairs = np.array([self._levels, sampled(image, moved(motion, self.lattice))])
        return pairs[:, ~np.isnan(pairs).any(axis=0)]


def _spread(values: np.ndarray) -> float:
    values = values[~np.isnan(values)]
    return 1.4826 * float(np.median(abs(values - np.median(values)))) if values.size else 0.0


def _spectrum(image: np.ndarray) -> np.ndarray:
    part = image[middle_of(Window(0, 0, *image.shape[::-1]), 256).slices_in(Window(0, 0, 0, 0))]
    part = np.nan_to_num(part - np.nanmean(part)) if np.isfinite(part).any() else part > 0
    taper = np.outer(*(np.hanning(size) for size in part.shape)).astype(np.float32)
    return fft.rfft2(part * taper, (256, 256))


def _shift(earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
    """Return the shift between two spectra by phase correlation, to the nearest pixel."""
    cross = later * earlier.conj()
    peak = fft.irfft2(cross / (np.sqrt(abs(cross)) + 1e-6)).argmax()
    down, across = (np.array(divmod(peak, 256)) + 128) % 256 - 128
    return np.array([[0, 0, across], [0, 0, down], [0, 0, 0]])
