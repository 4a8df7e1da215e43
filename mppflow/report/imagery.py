"""As much of a scene's imagery as fits in a given number of bytes, as WebP tiles."""

import io
import math
from typing import TypedDict

import numpy as np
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
CLOSE_UP_PART = 0.6  # of the budget, at most, is set aside for the objects' surroundings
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
    scene: Scene, vital: list[Window], wanted: list[Window], budget: int, progress: Progress
) -> list[Tile]:
    """Tiles, coarsest first: the whole scene at full resolution, if the budget allows.

    Otherwise it is reduced, and full resolution goes to the `vital` windows and to as many of the
    first `wanted` ones as fit.
    """
    bounds = scene.grid.bounds
    ground = [tile.clipped(bounds) for tile in bounds.tiles(TILE) if scene.may_have_data(tile)]
    pixels = PYRAMID * _area(ground)
    reduction = 1
    # No tile takes a byte a pixel, so a small scene needs no trial.
    if pixels > budget and pixels * (rate := _bytes_a_pixel(scene, ground)) > budget:
        close = min(_bytes_a_pixel(scene, wanted) * _area(wanted), CLOSE_UP_PART * budget)
        excess = pixels * max(rate, REDUCED_BYTES_A_PIXEL) / (budget - close)
        reduction = max(math.ceil(math.sqrt(excess)), 2)
    pyramid = _Pyramid(scene, reduction, progress).tiles()
    if reduction == 1 and _size(pyramid) <= budget:
        return pyramid
    # The estimate can be wrong. Then the finest level, which comes last, loses some tiles.
    tiles = [pyramid[0], *(_full_resolution(scene, window) for window in vital), *pyramid[1:]]
    tiles += _close_ups(scene, wanted, budget - _size(tiles), progress)
    spent = np.cumsum([_size([tile]) for tile in tiles])
    kept = tiles[: max(int((spent <= budget).sum()), 1)]
    return sorted(kept, key=lambda tile: -tile["reduction"])


def _bytes_a_pixel(scene: Scene, windows: list[Window]) -> float:
    """At full resolution, from a sample."""
    chosen = np.random.default_rng(0).permutation(len(windows))[:SAMPLES]
    sample = [windows[index] for index in chosen]
    return _size([_full_resolution(scene, window) for window in sample]) / max(_area(sample), 1)


def _close_ups(scene: Scene, wanted: list[Window], budget: int, progress: Progress) -> list[Tile]:
    """About as many of the first windows as fit, and a few more in case they are small."""
    if budget <= 0:
        return []
    areas = np.cumsum([window.width * window.height for window in wanted])
    chosen = wanted[: int((areas * _bytes_a_pixel(scene, wanted) <= 1.2 * budget).sum())]
    tiles = {}
    # From the top down, since a striped file is slow to read in any other order.
    for done, window in enumerate(sorted(chosen, key=lambda window: window.top), 1):
        tiles[window] = _full_resolution(scene, window)
        progress("close-ups", done, len(chosen))
    return [tiles[window] for window in chosen]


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
            self.made.append(encoded(image, cover, reduction))
        return image


def _full_resolution(scene: Scene, window: Window) -> Tile:
    return encoded(read_reduced(scene, window, 1), window, 1)


def encoded(image: Image.Image, window: Window, reduction: int) -> Tile:
    content = io.BytesIO()
    image.save(content, "WEBP", quality=85 if reduction == 1 else 65, method=2)
    left, top, right, bottom = window
    data = as_text(content.getvalue())
    return Tile(left=left, top=top, right=right, bottom=bottom, reduction=reduction, data=data)


def _size(tiles: list[Tile]) -> int:
    return sum(len(tile["data"]) + TILE_OVERHEAD for tile in tiles)


def _area(windows: list[Window]) -> int:
    return sum(window.width * window.height for window in windows)
