"""Between object arrays and shapely geometries, and from one CRS to another."""

from functools import lru_cache
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray
from pyproj import CRS, Transformer
from pyproj.exceptions import ProjError

from mppflow.errors import TableError
from mppflow.shapes.objects import COLUMNS, Objects, corners, from_corners

Geometries = NDArray[Any]
Coordinates = NDArray[np.float64]

LONLAT = CRS("OGC:CRS84")


def rectangles(objects: Objects) -> Geometries:
    """Each object's outline, or its centre if it has no marks."""
    geometries = shapely.points(objects[:, :2])
    marked = np.isfinite(objects).all(axis=1)
    geometries[marked] = shapely.polygons(corners(objects[marked]))
    return geometries


def quadrilaterals(rings: Coordinates) -> Geometries:
    """Outlines from (n, 4, 2) corners, in whatever order. Four equal corners are a point."""
    geometries = shapely.polygons(rings)
    crossed = ~shapely.is_valid(geometries)
    geometries[crossed] = shapely.convex_hull(shapely.multipoints(rings))[crossed]
    return geometries


def centres(geometries: Geometries) -> Coordinates:
    return shapely.get_coordinates(shapely.centroid(geometries))


def to_objects(geometries: Geometries) -> Objects:
    """Quadrilaterals as they are, other outlines as their least rectangle, points without marks."""
    objects = np.full((len(geometries), COLUMNS), np.nan)
    objects[:, :2] = centres(geometries)
    outlines = geometries.copy()
    outlines[~_is_quadrilateral(outlines)] = shapely.oriented_envelope(
        outlines[~_is_quadrilateral(outlines)]
    )
    marked = _is_quadrilateral(outlines)
    rings = shapely.get_coordinates(outlines[marked]).reshape(-1, 5, 2)
    objects[marked] = from_corners(rings[:, :4])
    return objects


def _is_quadrilateral(geometries: Geometries) -> NDArray[np.bool_]:
    return (shapely.get_num_coordinates(geometries) == 5) & (shapely.area(geometries) > 0)


def mended(geometries: Geometries) -> Geometries:
    """Outlines that cross themselves, or halves that touch, made into valid areas."""
    geometries = geometries.copy()
    broken = ~shapely.is_valid(geometries)
    geometries[broken] = shapely.make_valid(geometries[broken], method="structure")
    return geometries


def reprojected(geometries: Geometries, source: CRS, target: CRS) -> Geometries:
    """Coordinates that the target cannot hold come back infinite."""
    if source.equals(target, ignore_axis_order=True):
        return geometries
    try:
        transformer = _transformer(source, target)
    except ProjError as error:
        raise TableError(
            f"coordinates in '{source.name}' cannot be converted to '{target.name}': "
            "check the CRS, or use a format that keeps it, such as .parquet"
        ) from error
    return shapely.transform(geometries, lambda xy: np.column_stack(transformer.transform(*xy.T)))


@lru_cache(maxsize=32)
def _transformer(source: CRS, target: CRS) -> Transformer:
    return Transformer.from_crs(source, target, always_xy=True)


def near_longitude(longitudes: Coordinates, reference: Coordinates | float) -> Coordinates:
    """The same meridians, each named by the value that is closest to `reference`."""
    return longitudes - 360 * np.round((longitudes - reference) / 360)


def to_lonlat(geometries: Geometries, crs: CRS) -> Geometries:
    """Small outlines as RFC 7946 wants them: anticlockwise, and cut at the antimeridian."""
    geometries = shapely.transform(
        reprojected(geometries, crs, LONLAT),
        lambda xy: np.column_stack([near_longitude(xy[:, 0], 0), xy[:, 1]]),
    )
    west, _, east, _ = shapely.bounds(geometries).T
    for index in np.flatnonzero(east - west > 180):
        geometries[index] = _cut(geometries[index])
    return shapely.orient_polygons(geometries)


def _cut(outline: shapely.Geometry) -> shapely.Geometry:
    whole = shapely.transform(outline, lambda xy: np.column_stack([xy[:, 0] % 360, xy[:, 1]]))
    whole = shapely.make_valid(whole, method="structure")
    west, east = whole & shapely.box(0, -90, 180, 90), whole & shapely.box(180, -90, 360, 90)
    halves = shapely.get_parts([west, shapely.transform(east, lambda xy: xy - (360, 0))])
    halves = halves[shapely.area(halves) > 0]
    return halves[0] if len(halves) == 1 else shapely.multipolygons(halves)


def could_be_lonlat(geometries: Geometries) -> bool:
    return bool((np.abs(shapely.get_coordinates(geometries)) <= (360, 90)).all())
