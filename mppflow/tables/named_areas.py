"""The polygons of a file, named by a `name` or `id` column, or else numbered from 1."""

import os
from typing import Any

import numpy as np
import pandas as pd
import shapely

from mppflow.errors import TableError
from mppflow.storage import Location
from mppflow.tables.formats.geojson import from_document
from mppflow.tables.geometry import LONLAT, Geometries, mended, to_lonlat
from mppflow.tables.layer import Layer, from_frame
from mppflow.tables.reading import read_layer

NAME_COLUMNS = ("name", "id")
PIECES = 200  # of an outline, so that it keeps its course in another CRS

NamedAreas = dict[str, shapely.Geometry]


def layer_of(area: Any) -> Layer:
    """Of a vector file, a GeoDataFrame or GeoSeries, a GeoJSON mapping or a shapely geometry."""
    name = "the area of interest"
    if isinstance(area, str | os.PathLike):
        return read_layer(area)
    if isinstance(area, shapely.Geometry):
        return Layer(name, np.array([area]), pd.DataFrame(), None, certain=False)
    if hasattr(area, "crs") and hasattr(area, "geometry"):
        return from_frame(area, name)
    if isinstance(area, tuple):
        raise TableError(f"{name} is a tuple: give shapely.box(left, bottom, right, top)")
    return from_document(getattr(area, "__geo_interface__", area), name)


def areas_on_earth(area: Any) -> NamedAreas:
    """In longitude and latitude."""
    layer = layer_of(area)
    (names, outlines), crs = _polygons(layer), layer.crs or LONLAT
    west, _, east, _ = shapely.total_bounds(outlines)
    if not crs.equals(LONLAT, ignore_axis_order=True) or 180 < max(-west, east) <= 360:
        with np.errstate(invalid="ignore"):
            outlines = to_lonlat(densified(outlines), crs)
    if not (np.abs(shapely.bounds(outlines)) <= (180, 90, 180, 90)).all():
        raise TableError(
            f"{layer.location} has coordinates that are not on the Earth: state its CRS"
        )
    return _joined(names, mended(outlines))


def areas_in_pixels(location: Location) -> NamedAreas:
    layer = read_layer(location)
    if not layer.may_be_pixels:
        raise TableError(
            f"{location} is in map coordinates, but the table has no CRS: give the area in pixels"
        )
    return _joined(*_polygons(layer))


def densified(outlines: Geometries) -> Geometries:
    return shapely.segmentize(outlines, shapely.length(outlines) / PIECES)


def _polygons(layer: Layer) -> tuple[np.ndarray, Geometries]:
    outlines = mended(shapely.force_2d(layer.geometries))
    is_area = shapely.area(outlines) > 0
    if not is_area.any():
        raise TableError(f"{layer.location} holds no polygon: draw the areas as polygons")
    names = np.arange(1, len(layer) + 1).astype(str).astype(object)
    for column in reversed(NAME_COLUMNS):
        given = layer.text((column,))
        names = np.where(given != "", given, names)
    return names[is_area], outlines[is_area]


def _joined(names: np.ndarray, outlines: Geometries) -> NamedAreas:
    pieces: dict[str, list[shapely.Geometry]] = {}
    for name, outline in zip(names, outlines, strict=True):
        pieces.setdefault(str(name), []).append(outline)
    return {name: shapely.union_all(parts) for name, parts in pieces.items()}
