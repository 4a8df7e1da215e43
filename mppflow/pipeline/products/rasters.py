"""The terrain, alone or with the modelled roofs on it, as a GeoTIFF written a tile at a time."""

import warnings
from collections.abc import Callable

import numpy as np
import rasterio
from rasterio.errors import NotGeoreferencedWarning

from mppflow.evidence.elevation.roofs import pixels_under
from mppflow.evidence.elevation.terrain import Raster
from mppflow.pipeline.products.houses import Houses
from mppflow.scenes.scene import Scene
from mppflow.shapes.objects import LENGTH, WIDTH, shifted
from mppflow.shapes.window import Window
from mppflow.storage import Location, atomic_file

TILE = 2048
NODATA = -9999.0


def write_heights(
    location: Location,
    scene: Scene,
    heights_and_terrain: Callable[[Window], tuple[Raster, Raster]],
    houses: Houses | None,
) -> None:
    grid, bounds = scene.grid, scene.grid.bounds
    profile = {
        "driver": "GTiff",
        "width": bounds.width,
        "height": bounds.height,
        "count": 1,
        "dtype": "float32",
        "nodata": NODATA,
        "crs": grid.crs and grid.crs.to_2d().to_wkt(),  # its vertical axis may have been in feet
        "transform": grid.transform,
        "tiled": True,
        "compress": "deflate",
        "predictor": 3,
        "sparse_ok": True,
        "bigtiff": "if_safer",
    }
    quiet = warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning)
    with quiet, atomic_file(location) as partial, rasterio.open(partial, "w", **profile) as image:
        image.units, image.descriptions = ("metre",), ("elevation",)
        for tile in filter(scene.may_have_data, bounds.tiles(TILE)):
            tile = tile.clipped(bounds)
            heights = heights_and_terrain(tile)[1]
            if houses is not None:
                _paste_roofs(heights, tile, houses)
            window = (tile.top, tile.bottom), (tile.left, tile.right)
            image.write(np.nan_to_num(heights, nan=NODATA), 1, window=window)


def _paste_roofs(heights: Raster, tile: Window, houses: Houses) -> None:
    reach = int(np.hypot(houses.objects[:, WIDTH], houses.objects[:, LENGTH]).max(initial=0))
    near = np.flatnonzero(tile.padded(reach).contains(houses.objects))
    objects = shifted(houses.objects[near], -tile.left, -tile.top)
    for rectangle, eave, ridge in zip(objects, houses.eave[near], houses.ridge[near], strict=True):
        pixels, _, across = pixels_under(rectangle, heights.shape)
        heights[pixels] = np.fmax(heights[pixels], ridge - (ridge - eave) * across)
