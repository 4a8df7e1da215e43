"""Areas of interest and named zones, read from a vector file or a Python object."""

import logging
import os
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import shapely
from pyproj import CRS

from mppflow.errors import TableError
from mppflow.tables.formats.geojson import from_document
from mppflow.tables.geometry import (
    LONLAT,
    Geometries,
    densified,
    make_valid,
    near_longitude,
    on_grid,
    reprojected,
    to_lonlat,
)
from mppflow.tables.layer import Layer, Texts, column_name, from_frame
from mppflow.tables.read import read_layer

if TYPE_CHECKING:
    from mppflow.scenes.grid import Grid

MARGIN = 16  # pixels kept round the grid, so that an area that covers it covers its edge too
STEPS = 256  # straight edges bend on the way to the grid, so they are cut into short ones
_NO_NAME = re.compile(r"untitled (polygon|placemark|path)", re.IGNORECASE)  # Google Earth's

NamedAreas = dict[str, shapely.Geometry]

log = logging.getLogger(__name__)


class OutsideAreaError(TableError):
    """The areas are sound, but the data is not in them."""


class SwappedAxesError(OutsideAreaError):
    """The data would be in the areas, were their coordinates in the other order."""


def read_aoi(source: Any, grid: "Grid") -> shapely.Geometry:
    """Return the union of the areas, as far as it lies round this grid, in the grid's pixels.

    `source` is a vector file, a GeoDataFrame or GeoSeries, a GeoJSON mapping or a shapely geometry.
    Coordinates with no stated CRS are the scene's or, if those miss, longitude and latitude.
    """
    layer, image = read_polygons(source), shapely.box(*grid.bounds)
    candidates: list[CRS | None] = [None]
    if grid.crs is None:
        layer = _in_pixels(layer, shapely.box(*grid.source_bounds))
    elif layer.crs is not None or not layer.certain:
        candidates = [*layer.possible_crss([grid.crs])]
    area = _union(layer.geometries)
    for crs in candidates:
        if ((placed := _placed(area, crs, grid)) & image).area > 0:
            return placed
    is_swapped = any((_placed(_swapped(area), crs, grid) & image).area for crs in candidates)
    raise _outside(layer, "the scene", is_swapped)


def areas_on_earth(
    source: Any,
    *,
    crs: Iterable[CRS] = (),
    extent: shapely.Geometry | None = None,
    name_column: str | None = None,
) -> NamedAreas:
    """Return each named area of `source`, which is as for `read_aoi`, in longitude and latitude.

    `crs` are those to try if the source states none. `extent` is the ground of the data, in
    longitude and latitude: if no area meets it, OutsideAreaError is raised.
    """
    layer = read_polygons(source)
    names, candidates = _names(layer, name_column), layer.possible_crss(() if layer.crs else crs)
    if extent is None:  # then numbers that can be degrees are degrees
        candidates.sort(key=lambda candidate: candidate != LONLAT)
    placings = [_on_earth(layer.geometries, candidate) for candidate in candidates]
    for outlines in placings:
        if outlines is not None and (extent is None or shapely.intersects(extent, outlines).any()):
            return _joined(names, outlines)
    swapped = (_on_earth(_swapped(layer.geometries), candidate) for candidate in candidates)
    is_swapped = extent is not None and any(
        shapely.intersects(extent, one).any() for one in swapped
    )
    if not is_swapped and all(outlines is None for outlines in placings):
        raise TableError(
            f"{layer.location} has coordinates that are not on the Earth: state its CRS"
            + ", in a .prj file" * layer.location.lower().endswith((".shp", ".zip"))
        )
    raise _outside(layer, "the ground that was searched", is_swapped)


def areas_in_plane(
    source: Any, crs: CRS | None, extent: shapely.Geometry | None, name_column: str | None = None
) -> NamedAreas:
    """As `areas_on_earth`, for data in a local CRS, or in pixels if `crs` is None."""
    layer = read_polygons(source)
    if crs is None:
        layer = _in_pixels(layer, extent)
    elif layer.certain and layer.crs is not None:
        layer = replace(layer, geometries=reprojected(layer.geometries, layer.crs, crs))
    if (
        extent is not None
        and not shapely.area(shapely.intersection(extent, layer.geometries)).any()
    ):
        raise _outside(layer, "the ground that was searched", False)
    return _joined(_names(layer, name_column), layer.geometries)


def read_polygons(source: Any) -> Layer:
    """Return the rows of a source that enclose an area, made valid, each with its `_number`."""
    layer = _read(source)
    if not np.isfinite(shapely.get_coordinates(layer.geometries)).all():
        raise TableError(f"{layer.location} has a coordinate that is not a number: mend it")
    shapes = shapely.force_2d(layer.geometries)
    if not (shapely.get_dimensions(shapes) == 2).any():  # CAD draws areas as closed lines
        rings = shapely.is_closed(shapes) & (shapely.get_num_coordinates(shapes) > 3)
        shapes[rings] = shapely.build_area(shapes[rings])
    is_plain = (shapely.get_type_id(shapes) == 3) & shapely.is_valid(shapes)
    for index in np.flatnonzero(~is_plain):
        shapes[index] = _union([shapes[index]])
    is_area = shapely.area(shapes) > 0
    if not is_area.any():
        raise TableError(f"{layer.location} encloses no area: draw it as one or more polygons")
    if not is_area.all():
        log.warning(
            "%s: %d features are no polygons, and are left out", layer.location, (~is_area).sum()
        )
    attributes = layer.attributes.reindex(range(len(layer))).assign(
        _number=1 + np.arange(len(layer))
    )
    return replace(layer, geometries=shapes, attributes=attributes)[is_area]


def _read(source: Any) -> Layer:
    name = "the area of interest"
    if isinstance(source, Layer):
        return source
    if isinstance(source, str | os.PathLike):
        return read_layer(source, for_areas=True)
    if isinstance(source, shapely.Geometry):
        return Layer(name, np.array([source]), pd.DataFrame(), None, certain=False)
    if hasattr(source, "crs") and hasattr(source, "geometry"):
        return from_frame(source, name)
    if isinstance(source, tuple):
        raise TableError(f"{name} is a tuple: give shapely.box(left, bottom, right, top)")
    return from_document(getattr(source, "__geo_interface__", source), name)


def _names(layer: Layer, column: str | None) -> Texts:
    """Name each polygon by `column`, or else by `name`, then `id`, then its number in the file.

    Only polygons that were given the same name share one.
    """
    if column and not layer.column((column_name(column),)):
        columns = [name for name in layer.attributes if name != "_number" and layer.column((name,))]
        raise TableError(
            f"{layer.location} has no column '{column}' with values: "
            + (f"choose from {', '.join(columns)}" if columns else "leave out --area-name")
        )
    names = layer.codes((column_name(column or "name"),))
    names[[bool(_NO_NAME.fullmatch(name)) for name in names]] = ""
    if not column:
        ids = _usable_ids(layer, (names == "").sum() > 1)
        names = np.where((names == "") & ~np.isin(ids, names), ids, names)
    if shared := [name for name, count in Counter(names).items() if name and count > 1]:
        log.warning(
            "%s: polygons of one name, such as '%s', count as one area; "
            "--area-name COLUMN names them otherwise",
            *(layer.location, shared[0]),
        )
    taken = set(names)
    numbers = [n if n not in taken else f"{n} (unnamed)" for n in layer.text(("_number",))]
    return np.where(names == "", np.array(numbers, object), names)


def _usable_ids(layer: Layer, are_needed: bool) -> Texts:
    """Return the column `id`, without the value that a GIS puts where none was filled in."""
    ids = layer.codes(("id",))
    unfilled = ids == (ids[0] if len(set(ids)) == 1 else "0")
    if unfilled.sum() > 1 and ids[unfilled][0]:
        if are_needed:
            message = "%s: several polygons have the id %s, so they go by their numbers in the file"
            log.warning(message, layer.location, ids[unfilled][0])
        ids[unfilled] = ""
    return ids


def _joined(names: Texts, outlines: Geometries) -> NamedAreas:
    pieces: dict[str, list[shapely.Geometry]] = {}
    for name, outline in zip(names, outlines, strict=True):
        pieces.setdefault(str(name), []).append(outline)
    return {name: shapely.union_all(parts) for name, parts in pieces.items()}


def _on_earth(outlines: Geometries, crs: CRS) -> Geometries | None:
    """Convert outlines to longitude and latitude, or return None if they have none."""
    west, _, east, _ = shapely.total_bounds(outlines)
    if not crs.equals(LONLAT, ignore_axis_order=True) or 180 < max(-west, east) <= 360:
        outlines = reprojected(densified(outlines), crs, LONLAT)
        if not np.isfinite(shapely.get_coordinates(outlines)).all():
            return None
        outlines = to_lonlat(outlines, LONLAT)
    is_on_earth = (np.abs(shapely.bounds(outlines)) <= (180, 90, 180, 90)).all()
    return make_valid(outlines) if is_on_earth else None


def _in_pixels(layer: Layer, image: shapely.Geometry | None) -> Layer:
    """Return areas for an image without a CRS, mirrored if a GIS drew them at y = −row."""
    if not layer.may_be_pixels:
        raise TableError(
            f"{layer.location} is in map coordinates, but the scene has no CRS: "
            "give the area in pixels"
        )
    image = shapely.box(0, 0, 1e9, 1e9) if image is None else image
    plain, mirrored = (
        shapely.area(shapely.intersection(image, one.geometries)).sum()
        for one in (layer, layer.mirrored())
    )
    if plain >= 0.2 * mirrored:
        return layer
    if plain:
        log.warning("%s is taken to have y = −row, as a GIS draws a plain image", layer.location)
    return layer.mirrored()


def _swapped(geometries: Any) -> Any:
    return shapely.transform(geometries, lambda xy: xy[:, ::-1])


def _outside(layer: Layer, ground: str, is_swapped: bool) -> OutsideAreaError:
    cause = f"{layer.location} does not meet {ground}"
    if is_swapped:
        return SwappedAxesError(
            f"{cause}: its axis order is swapped; put longitude, or easting, first"
        )
    return OutsideAreaError(f"{cause}: check its place, CRS and axis order")


def _union(geometries: Any) -> shapely.Geometry:
    parts = shapely.get_parts(shapely.get_parts(geometries))
    parts = make_valid(parts[shapely.get_dimensions(parts) == 2])
    return shapely.union_all(parts[shapely.area(parts) > 0])


def _placed(area: shapely.Geometry, crs: CRS | None, grid: "Grid") -> shapely.Geometry:
    """Convert an area to the grid, clipping it first: a country does not fit in a projection."""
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
    windows = make_valid(shapely.polygons([rim + np.array([turn, 0]) for turn in turns]))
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
