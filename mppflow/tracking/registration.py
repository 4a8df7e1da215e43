"""How each frame lies against a key frame: an affine motion, a gain, and the noise that is left."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from mppflow.errors import SceneError
from mppflow.evidence.motion.differences import BLUR, QUIETING
from mppflow.scenes.scene import Scene
from mppflow.shapes.window import Window
from mppflow.tracking.footage import STILL, Shot, corners_of, moved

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


def middle_of(bounds: Window, side: int = SIDE) -> Window:
    x, y = bounds.width // 2, bounds.height // 2
    return Window(x, y, x, y).padded(side // 2).clipped(bounds)


def register(scenes: Sequence[Scene], labels: Sequence[str], aligns: bool) -> Iterator[Fit]:
    """Each frame after the first, against that one."""
    window = middle_of(scenes[0].grid.bounds)
    grey = Shot(scenes[0]).grey(window)
    key, motion = _Key(grey), STILL
    earlier, levels_before = _spectrum(key.image), _sampled(key.image, key.lattice)
    into = np.array([[1, 0, -window.left], [0, 1, -window.top], [0, 0, 1]])
    for scene, label in zip(scenes[1:], labels[1:], strict=True):
        image = ndimage.gaussian_filter(Shot(scene).grey(window), BLUR, truncate=3)
        if aligns and key.is_blank and _Key(Shot(scene).grey(window)).cover >= RICH:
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
        gain, offset = key.lighting(image, motion)
        levels = gain * _sampled(image, moved(motion, key.lattice)) + offset
        noise = _spread(levels - levels_before) * QUIETING / np.sqrt(2)
        levels_before = levels
        drift = abs(moved(motion, corners_of(window)) - corners_of(window)).max()
        whole = np.linalg.inv(into) @ motion @ into if drift > NEGLIGIBLE else STILL
        yield Fit(whole, gain, offset, noise, key.misfit(image, motion, gain, offset, noise))


class _Key:
    def __init__(self, grey: np.ndarray) -> None:
        self.image = image = ndimage.gaussian_filter(grey, BLUR, truncate=3)
        step = max(int(np.sqrt(image.size / 4000)), 1)
        self.lattice = np.mgrid[: image.shape[1] : step, : image.shape[0] : step].reshape(2, -1).T
        self.lattice = self.lattice + 0.5
        self._levels = _sampled(image, self.lattice)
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
        """In pixels across each edge."""
        values = gain * _sampled(image, moved(motion, self._points)) + offset
        return (values - self._values) / np.hypot(*self._slopes.T)

    def _pairs(self, image: np.ndarray, motion: np.ndarray) -> np.ndarray:
        pairs = np.array([self._levels, _sampled(image, moved(motion, self.lattice))])
        return pairs[:, ~np.isnan(pairs).any(axis=0)]


def _sampled(image: np.ndarray, places: np.ndarray) -> np.ndarray:
    return ndimage.map_coordinates(image, places.T[::-1] - 0.5, order=1, cval=np.nan)


def _spread(values: np.ndarray) -> float:
    values = values[~np.isnan(values)]
    return 1.4826 * float(np.median(abs(values - np.median(values)))) if values.size else 0.0


def _spectrum(image: np.ndarray) -> np.ndarray:
    part = image[middle_of(Window(0, 0, *image.shape[::-1]), 256).slices_in(Window(0, 0, 0, 0))]
    part = np.nan_to_num(part - np.nanmean(part)) if np.isfinite(part).any() else part > 0
    taper = np.outer(*(np.hanning(size) for size in part.shape)).astype(np.float32)
    return fft.rfft2(part * taper, (256, 256))


def _shift(earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
    """By phase correlation, to the nearest pixel."""
    cross = later * earlier.conj()
    peak = fft.irfft2(cross / (np.sqrt(abs(cross)) + 1e-6)).argmax()
    down, across = (np.array(divmod(peak, 256)) + 128) % 256 - 128
    return np.array([[0, 0, across], [0, 0, down], [0, 0, 0]])
