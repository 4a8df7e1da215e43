"""Coordinates of any CRS onto a scene's working grid."""

from typing import TYPE_CHECKING

import numpy as np
import shapely
from pyproj import CRS

from mppflow.tables.geometry import Coordinates, Geometries, centres, near_longitude, reprojected

if TYPE_CHECKING:
    from mppflow.scenes.grid import Grid


def on_grid(geometries: Geometries, crs: CRS | None, grid: "Grid") -> Geometries:
    """No CRS means the source image's pixels. What the grid cannot hold comes back as None."""
    if crs is None or grid.crs is None:
        return shapely.transform(geometries, grid.from_source)
    moved, owners = shapely.get_coordinates(geometries, return_index=True)
    moved = _finite(shapely.get_coordinates(reprojected(shapely.points(moved), crs, grid.crs)))
    if grid.crs.is_geographic:
        middle = np.array([[grid.bounds.width, grid.bounds.height]]) / 2
        moved[:, 0] = near_longitude(moved[:, 0], grid.to_crs(middle)[0, 0])
    moved = _finite(grid.from_crs(moved))
    placed = shapely.set_coordinates(geometries.copy(), np.nan_to_num(moved))
    placed[owners[np.isnan(moved).any(axis=1)]] = None
    return placed


def image_outline(grid: "Grid") -> shapely.Polygon:
    """The edge of the source image, on the working grid."""
    height, width = grid.source_shape
    edge = shapely.segmentize(shapely.box(0, 0, width, height), max(width, height) / 32)
    return shapely.transform(edge, grid.from_source)


def square_metres_in_image(area: shapely.Geometry, grid: "Grid") -> float:
    """On the ground, of an area on the working grid. Each part is scaled as at its centre."""
    parts = shapely.get_parts(area & image_outline(grid))
    parts = parts[shapely.area(parts) > 0]
    pixels = np.column_stack([centres(parts), np.tile([1.0, 1.0, 0.0], (len(parts), 1))])
    length, width, _ = grid.on_ground(pixels)
    return float(shapely.area(parts) @ (length * width))


def _finite(xy: Coordinates) -> Coordinates:
    return np.where(np.isfinite(xy), xy, np.nan)
