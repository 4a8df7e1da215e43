"""Georeferenced mosaics of the real scenes, of any size, written by window."""

from functools import cache
from pathlib import Path

import numpy as np
import rasterio
from rasterio.transform import from_origin
from real_data import dota_examples

from mppflow.shapes.objects import Objects, shifted
from mppflow.shapes.window import Window

PIECE = 256
USUAL_DENSITY = 400  # objects a megapixel


@cache
def _pieces() -> list[tuple[np.ndarray, Objects]]:
    """Squares of the training and validation scenes, with no black border, the fullest first."""
    pieces = []
    for example in dota_examples("train") + dota_examples("val"):
        height, width = example.pixels.shape[:2]
        bounds = Window(0, 0, width, height)
        for tile in Window(0, 0, width // PIECE * PIECE, height // PIECE * PIECE).tiles(PIECE):
            pixels = example.pixels[tile.slices_in(bounds)]
            if (pixels[::4, ::4].max(axis=2) < 8).mean() < 0.01:
                inside = example.objects[tile.contains(example.objects)]
                pieces.append((pixels, shifted(inside, -tile.left, -tile.top)))
    return sorted(pieces, key=lambda piece: -len(piece[1]))


def write_mosaic(
    path: Path | str,
    width: int,
    height: int,
    seed: int = 0,
    origin: tuple[float, float] = (500_000, 4_000_000),
    density: float = USUAL_DENSITY,
) -> Objects:
    """A GeoTIFF at 0.5 m with at least `density` vehicles a megapixel on average, and its truth."""
    pieces, rng, bounds = _pieces(), np.random.default_rng(seed), Window(0, 0, width, height)
    means = np.cumsum([len(objects) for _, objects in pieces]) / np.arange(1, len(pieces) + 1)
    pool = max(int((means >= density * PIECE**2 / 1e6).sum()), 1)
    truth, order = [], []
    with rasterio.open(
        *(path, "w", "GTiff", width, height, 3),
        crs="EPSG:32611",
        transform=from_origin(*origin, 0.5, 0.5),
        dtype="uint8",
        photometric="rgb",
        tiled=True,
        compress="deflate",
        zlevel=1,
        bigtiff="if_safer",
        num_threads="all_cpus",
    ) as file:
        for tile in bounds.tiles(PIECE):
            order = order or list(rng.permutation(pool))
            (pixels, objects), window = pieces[order.pop()], tile.clipped(bounds)
            place = (window.top, window.bottom), (window.left, window.right)
            file.write(pixels[window.slices_in(tile)].transpose(2, 0, 1), window=place)
            objects = shifted(objects, tile.left, tile.top)
            truth.append(objects[window.contains(objects)])
    return np.concatenate(truth)
