"""The terrain, alone or with the modelled roofs on it, as a GeoTIFF written a tile at a time."""

import warnings
from collections.abc import Callable

import numpy as np
import rasterio
from rasterio.errors import NotGeoreferencedWarning
from scipy import ndimage

from mppflow.evidence.elevation.roofs import pixels_under
from mppflow.evidence.elevation.terrain import Raster
from mppflow.pipeline.products.footprints import GAP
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
                heights = np.fmax(heights, roofs_in(tile, houses, round(GAP / grid.resolution)))
            window = (tile.top, tile.bottom), (tile.left, tile.right)
            image.write(np.nan_to_num(heights, nan=NODATA), 1, window=window)


def roofs_in(tile: Window, houses: Houses, gap: int) -> Raster:
    """NaN off them. A crack of up to `gap` pixels between two is as high as the lower."""
    seen = tile.padded(gap)
    roofs = np.full((seen.height, seen.width), NODATA, np.float32)
    reach = int(np.hypot(houses.objects[:, WIDTH], houses.objects[:, LENGTH]).max(initial=0))
    near = np.flatnonzero(seen.padded(reach).contains(houses.objects))
    objects = shifted(houses.objects[near], -seen.left, -seen.top)
    for rectangle, eave, ridge in zip(objects, houses.eave[near], houses.ridge[near], strict=True):
        pixels, _, across = pixels_under(rectangle, roofs.shape)
        roofs[pixels] = np.fmax(roofs[pixels], ridge - (ridge - eave) * across)
    roofs = np.where(roofs > NODATA, roofs, ndimage.grey_closing(roofs, gap + 1))
    return np.where(roofs > NODATA, roofs, np.nan)[tile.slices_in(seen)]
