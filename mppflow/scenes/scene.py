"""A scene: the recipe for reading any window of an image on its working grid."""

import datetime as dt
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from mppflow.scenes.acquisition import TimeSource
from mppflow.scenes.cloud_masks import CloudMask
from mppflow.scenes.grid import Grid
from mppflow.scenes.radiometry import RgbSource
from mppflow.scenes.resampling import resample, upright_window
from mppflow.scenes.sample import lattice, sample_digest
from mppflow.scenes.source import Depth, Mask, Pixels
from mppflow.shapes import Window

PIECE = 1024  # source pixels a side that are resampled at once, which bounds the memory
DIGEST_PATCHES = 5  # a side

Reader = Callable[[Window], tuple[Pixels, Mask]]


class FirstRead:
    """The first window that a scene read, grown to hold `least`. Pickling empties it."""

    held: tuple[Window, Pixels, Mask] | None = None

    def __init__(self, least: Window | None = None) -> None:
        self._least = least

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return FirstRead, ()

    def read(self, read: Reader, window: Window) -> tuple[Pixels, Mask]:
        if self.held is None:
            least = self._least or window
            both = Window(*map(min, window[:2], least[:2]), *map(max, window[2:], least[2:]))
            self.held = both, *read(both)
        first, pixels, valid = self.held
        if window.clipped(first) != window:
            return read(window)
        place = window.slices_in(first)
        return pixels[place].copy(), valid[place].copy()


@dataclass(frozen=True, eq=False)
class Scene:
    """An image on a model's working grid, as `open_scene` returns it.

    It holds no open file, so it can be sent to any worker.
    """

    name: str
    datetime: dt.datetime | None
    fingerprint: str
    grid: Grid = field(repr=False)
    picture: RgbSource = field(repr=False)
    time_source: TimeSource | None = None
    cloud_mask: CloudMask | None = field(default=None, repr=False)  # the provider's
    tests_cloud: bool = False  # in the pixels, wherever no mask reaches
    is_quick: bool = False  # as in its `Header`
    _first: FirstRead | None = field(default=None, repr=False)

    @property
    def is_time_rough(self) -> bool:
        """Whether `datetime` may only be when the file was written."""
        return self.time_source == "file"

    def read(self, window: Window) -> tuple[Pixels, Mask]:
        """RGB (h, w, 3), black where invalid, and what is valid. The window may overhang.

        A scene that was opened for its heights gives metres (h, w, 1) instead.
        """
        inside: Reader = self._read_resampled if self.grid.is_resampled else self._read_upright
        if self._first:
            inside = partial(self._first.read, inside)
        return read_overhanging(inside, Window(*map(int, window)), self.grid.bounds, self.depth)

    def remembering(self, least: Window | None = None) -> "Scene":
        """Return a copy that keeps the first window it reads, and cuts later ones from it.

        That first read takes in the window `least` too.
        """
        return replace(self, _first=FirstRead(least and least.clipped(self.grid.bounds)))

    @property
    def depth(self) -> Depth:
        return self.picture.depth

    def may_have_data(self, window: Window) -> bool:
        """Tell from the file's index whether a window may hold a valid pixel. It reads nothing."""
        window = window.clipped(self.grid.bounds)
        if window.is_empty:
            return False
        return self.picture.may_have_data(self._in_source(upright_window(self.grid, window)))

    def pixel_digest(self) -> str | None:
        """Hash a sample of the pixels. None if the sample is blank.

        Unlike the fingerprint, it survives a lossless re-save. The sample of opening will not do:
        it may be the four corners alone, often nodata.
        """
        windows = lattice(self.picture.bounds, DIGEST_PATCHES)
        sample = [self.picture.read_values(window) for window in windows]
        is_telling = any(valid.any() and np.ptp(values[0][valid]) for values, valid in sample)
        return sample_digest(sample)[:32] if is_telling else None

    def _in_source(self, upright: Window) -> Window:
        return self.grid.orientation.source_window(upright, self.picture.bounds)

    def _read_upright(self, window: Window) -> tuple[Pixels, Mask]:
        source = self._in_source(window)
        if not self.picture.may_have_data(source):
            return blank(window, self.depth)
        pixels, valid = read_overhanging(self.picture.read, source, self.picture.bounds, self.depth)
        return self.grid.orientation.upright(pixels), self.grid.orientation.upright(valid)

    def _read_resampled(self, window: Window) -> tuple[Pixels, Mask]:
        pixels, valid = blank(window, self.depth)
        side = 2 ** int(np.log2(min(PIECE / max(self.grid.scale), PIECE / 2)))
        for tile in window.tiles(side):
            piece = tile.clipped(window)
            place = piece.slices_in(window)
            pixels[place], valid[place] = resample(self.grid, self._read_upright, piece)
        return pixels, valid


def blank(window: Window, depth: Depth) -> tuple[Pixels, Mask]:
    """Return a window's pixels and mask with nothing valid."""
    shape = (window.height, window.width)
    return np.zeros((*shape, depth.bands), depth.dtype), np.zeros(shape, bool)


def read_overhanging(
    read_inside: Reader, window: Window, bounds: Window, depth: Depth
) -> tuple[Pixels, Mask]:
    """Read a window that may overhang `bounds`. What lies outside is invalid."""
    inside = window.clipped(bounds)
    if inside.is_empty:
        return blank(window, depth)
    if inside == window:
        pixels, valid = read_inside(window)
        return np.ascontiguousarray(pixels), np.ascontiguousarray(valid)
    pixels, valid = blank(window, depth)
    place = inside.slices_in(window)
    pixels[place], valid[place] = read_inside(inside)
    return pixels, valid
