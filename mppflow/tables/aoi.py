"""Areas of interest."""

from typing import TYPE_CHECKING, Any

import numpy as np
import shapely
from pyproj import CRS

from mppflow.errors import TableError
from mppflow.tables.geometry import LONLAT, could_be_lonlat, mended, near_longitude, reprojected
from mppflow.tables.placing import on_grid

if TYPE_CHECKING:
    from mppflow.scenes.grid import Grid
    from mppflow.tables.layer import Layer

MARGIN = 16  # pixels kept round the grid, so that an area that covers it covers its edge too
STEPS = 256  # straight edges bend on the way to the grid, so they are cut into short ones


class OutsideAreaError(TableError):
    """The area of interest is sound, but this scene is not in it."""


def read_aoi(source: Any, grid: "Grid") -> shapely.Geometry:
    """The part of an area that lies round this grid, in its pixels.

    `source` is a vector file, a GeoDataFrame or GeoSeries, a GeoJSON mapping or a shapely geometry.
    Coordinates with no stated CRS are the scene's or, if those miss, longitude and latitude.
    """
    from mppflow.tables.named_areas import layer_of  # here, since it loads pandas

    layer = layer_of(source)
    area = _area(layer)
    if grid.crs is None and not layer.may_be_pixels:
        raise TableError(
            f"{layer.location} is in map coordinates, but the scene has no CRS: "
            "give the area in pixels"
        )
    candidates = [layer.crs if grid.crs is not None else None]
    if grid.crs is not None and layer.crs is None and not layer.certain:
        candidates = [grid.crs, LONLAT] if could_be_lonlat(layer.geometries) else [grid.crs]
    for crs in candidates:
        placed = _placed(area, crs, grid)
        if (placed & shapely.box(*grid.bounds)).area > 0:
            return placed
    raise OutsideAreaError(
        f"{layer.location} does not meet the scene: check its place, CRS and axis order"
    )


def _area(layer: "Layer") -> shapely.Geometry:
    if not np.isfinite(shapely.get_coordinates(layer.geometries)).all():
        raise TableError(f"{layer.location} has a coordinate that is not a number: mend it")
    area = _union(shapely.force_2d(layer.geometries))
    if area.is_empty:
        raise TableError(f"{layer.location} encloses no area: draw it as one or more polygons")
    return area


def _union(geometries: Any) -> shapely.Geometry:
    parts = shapely.get_parts(shapely.get_parts(geometries))
    parts = mended(parts[shapely.get_dimensions(parts) == 2])
    return shapely.union_all(parts[shapely.area(parts) > 0])


def _placed(area: shapely.Geometry, crs: CRS | None, grid: "Grid") -> shapely.Geometry:
    """Clipped in its own CRS first: a whole country does not fit in a scene's projection."""
    frame = shapely.box(*grid.bounds.padded(MARGIN))
    rim = shapely.get_coordinates(shapely.segmentize(frame, frame.length / STEPS))
    if crs is None or grid.crs is None:
        rim = grid.to_source(rim)
    else:
        rim = shapely.get_coordinates(reprojected(shapely.points(grid.to_crs(rim)), grid.crs, crs))
    if not np.isfinite(rim).all():
        return shapely.Polygon()
    turns = [0]
    if crs is not None and crs.is_geographic:
        rim[:, 0], turns = near_longitude(rim[:, 0], rim[0, 0]), [-360, 0, 360]
    windows = mended(shapely.polygons([rim + np.array([turn, 0]) for turn in turns]))
    near = shapely.segmentize(
        _union(shapely.intersection(area, windows)), windows[0].length / STEPS
    )
    placed = _union(on_grid(shapely.get_parts(near), crs, grid))
    # Halves that met at the antimeridian must not keep a hairline between them.
    return (
        placed.buffer(1e-6, join_style="mitre")
        if shapely.get_num_geometries(placed) > 1
        else placed
    )
