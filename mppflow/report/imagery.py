"""As much of a scene's imagery as fits in a given number of bytes, as WebP tiles."""

import io
import math
from collections.abc import Iterator
from typing import TypedDict

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from mppflow.progress import Progress
from mppflow.report import colours
from mppflow.report.packing import as_text
from mppflow.report.pixels import read_reduced
from mppflow.scenes.scene import Scene
from mppflow.shapes.window import Window

TILE = 512
SAMPLES = 8
TILE_OVERHEAD = 100  # the bytes that say where a tile lies
PYRAMID = 1.45  # all levels against the finest: a third more pixels, and busier ones
REDUCED_BYTES_A_PIXEL = 0.26  # the least to expect, as text: reduced ground is seldom plain


class Tile(TypedDict):
    left: int
    top: int
    right: int
    bottom: int
    reduction: int
    data: str


def make_tiles(
    scene: Scene, centres: NDArray, close_ups: list[Window], budget: int, progress: Progress
) -> list[Tile]:
    """Tiles, coarsest first: the whole scene as finely as the budget allows.

    If that is not full resolution, the `close_ups` get it, and then the most crowded places.
    """
    reduction = _finest_reduction(scene, budget)
    pyramid = _Pyramid(scene, reduction, progress).tiles()
    if reduction == 1 and sum(map(_size, pyramid)) <= budget:
        return pyramid
    wanted = [pyramid[0], *(_full_resolution(scene, window) for window in close_ups), *pyramid[1:]]
    # The estimate can be wrong. Then the finest level, which comes last, loses some tiles.
    spent = np.cumsum([_size(tile) for tile in wanted])
    tiles = wanted[: max(int((spent <= budget).sum()), 1)]
    left = budget - int(spent[-1])
    for window in _most_crowded(centres) if left > 0 else []:
        tile = _full_resolution(scene, window)
        left -= _size(tile)
        if left < 0:
            break
        tiles.append(tile)
    return sorted(tiles, key=lambda tile: -tile["reduction"])


def _finest_reduction(scene: Scene, budget: int) -> int:
    bounds = scene.grid.bounds
    if bounds.width * bounds.height * PYRAMID < budget:  # no tile takes a byte a pixel
        return 1
    windows = [tile.clipped(bounds) for tile in bounds.tiles(TILE) if scene.may_have_data(tile)]
    if not windows:
        return 1
    chosen = np.random.default_rng(0).permutation(len(windows))[:SAMPLES]
    sample = [windows[index] for index in chosen]
    rate = sum(_size(_full_resolution(scene, window)) for window in sample) / _area(sample)
    pixels = PYRAMID * _area(windows)
    if pixels * rate <= budget:
        return 1
    return max(math.ceil(math.sqrt(pixels * max(rate, REDUCED_BYTES_A_PIXEL) / budget)), 2)


class _Pyramid:
    """Built depth first, so that the scene is read once and only a tile a level is in memory."""

    def __init__(self, scene: Scene, finest: int, progress: Progress) -> None:
        self.scene, self.finest, self.progress = scene, finest, progress
        self.bounds = scene.grid.bounds
        self.made: list[Tile] = []
        self.done, self.total = 0, sum(1 for _ in self.bounds.tiles(TILE * finest))

    def tiles(self) -> list[Tile]:
        reduction = self.finest
        while TILE * reduction < max(self.bounds.width, self.bounds.height):
            reduction *= 2
        self._build(self.bounds, reduction)
        return sorted(self.made, key=lambda tile: -tile["reduction"])

    def _build(self, window: Window, reduction: int) -> Image.Image:
        window = window.clipped(self.bounds)
        cover = window.aligned(reduction)
        if reduction == self.finest:
            image = read_reduced(self.scene, cover, reduction)
            self.done += 1
            self.progress("imagery", self.done, self.total)
        else:
            finer = reduction // 2
            image = Image.new("RGB", (cover.width // finer, cover.height // finer))
            image.paste(colours.BACKGROUND, (0, 0, *image.size))
            for quarter in window.tiles(TILE * finer):
                corner = (quarter.left - cover.left) // finer, (quarter.top - cover.top) // finer
                image.paste(self._build(quarter, finer), corner)
            image = image.reduce(2)
        if window == self.bounds or self.scene.may_have_data(window):
            self.made.append(_encoded(image, cover, reduction))
        return image


def _most_crowded(centres: NDArray) -> Iterator[Window]:
    cells = (centres.clip(min=0) // TILE).astype(np.int64)
    across = int(cells[:, 0].max(initial=0)) + 1
    places, counts = np.unique(cells[:, 1] * across + cells[:, 0], return_counts=True)
    for place in places[np.argsort(-counts, kind="stable")].tolist():
        left, top = place % across * TILE, place // across * TILE
        yield Window(left, top, left + TILE, top + TILE)


def _full_resolution(scene: Scene, window: Window) -> Tile:
    return _encoded(read_reduced(scene, window, 1), window, 1)


def _encoded(image: Image.Image, window: Window, reduction: int) -> Tile:
    content = io.BytesIO()
    image.save(content, "WEBP", quality=85 if reduction == 1 else 65, method=2)
    left, top, right, bottom = window
    data = as_text(content.getvalue())
    return Tile(left=left, top=top, right=right, bottom=bottom, reduction=reduction, data=data)


def _size(tile: Tile) -> int:
    return len(tile["data"]) + TILE_OVERHEAD


def _area(windows: list[Window]) -> int:
    return sum(window.width * window.height for window in windows)
