"""Label files: oriented boxes, upright boxes or bare points, with classes and difficult flags."""

import logging
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import shapely
from numpy.typing import NDArray

from mppflow.errors import TableError
from mppflow.shapes.objects import Objects, no_objects
from mppflow.storage import Location
from mppflow.tables.geometry import LONLAT, Geometries, could_be_lonlat, to_objects
from mppflow.tables.layer import Layer, from_frame
from mppflow.tables.placing import image_outline, on_grid
from mppflow.tables.reading import read_layer

if TYPE_CHECKING:
    from geopandas import GeoDataFrame

    from mppflow.scenes.grid import Grid

Labels = Layer

EDGE = 2.0  # pixels by which a label may clear the image and still be of it

log = logging.getLogger(__name__)


def read_labels(location: Location) -> Labels:
    """One row an object. Rows without a geometry are left out."""
    layer = read_layer(location)
    if "stac_version" in layer.attributes:  # its footprint would pass for one huge object
        raise TableError(f"{location} is STAC metadata, not labels: give the image a label file")
    layer = layer[~(shapely.is_missing(layer.geometries) | shapely.is_empty(layer.geometries))]
    if not np.isfinite(shapely.get_coordinates(layer.geometries)).all():
        raise TableError(f"{location} has a coordinate that is not a number: mend or drop it")
    # Each point of a multipoint is an object. The parts of an outline are one, cut in two.
    many = shapely.get_type_id(layer.geometries) == shapely.GeometryType.MULTIPOINT
    rows = np.repeat(
        np.arange(len(layer)), np.where(many, shapely.get_num_geometries(layer.geometries), 1)
    )
    geometries = layer.geometries[rows]
    geometries[many[rows]] = shapely.get_parts(layer.geometries[many])
    return replace(layer[rows], geometries=shapely.force_2d(geometries))


def labels_on_grid(
    labels: "Labels | GeoDataFrame", grid: "Grid"
) -> tuple[Objects, NDArray[np.bool_]]:
    """The objects in pixels of the working grid, with NaN marks for points, and their flags.

    Labels on a map may cover more ground than the image, and those beyond it are left out.
    Labels in pixels must all meet it.
    """
    if not isinstance(labels, Layer):
        labels = from_frame(labels, "the table")
    if not len(labels):
        return no_objects(), np.empty(0, bool)
    image = image_outline(grid).buffer(EDGE)
    shapely.prepare(image)
    placed = _from_map(labels, grid, image)
    if placed is None:
        placed = _from_pixels(labels, grid, image)
    inside = shapely.intersects(image, placed)
    if not inside.all():
        log.warning("%s: %d labels lie beyond the image", labels.location, (~inside).sum())
    return to_objects(placed[inside]), labels.difficult[inside]


def _from_map(labels: Labels, grid: "Grid", image: shapely.Polygon) -> Geometries | None:
    """None if the labels are to be taken as pixels."""
    if grid.crs is None:
        if labels.may_be_pixels:
            return None
        raise TableError(
            f"{labels.location} is in map coordinates, but its image has no CRS: "
            "georeference the image, or give the labels in pixels"
        )
    candidates = [] if labels.crs is None else [labels.crs]
    if labels.crs is None and not labels.certain:
        candidates = [grid.crs, LONLAT] if could_be_lonlat(labels.geometries) else [grid.crs]
    for crs in candidates:
        placed = on_grid(labels.geometries, crs, grid)
        if shapely.intersects(image, placed).any():
            return placed
    if labels.crs is None and labels.may_be_pixels:
        return None
    raise TableError(
        f"the labels in {labels.location} all miss their image: check that the two belong "
        "together, and the labels' CRS and axis order"
    )


def _from_pixels(labels: Labels, grid: "Grid", image: shapely.Polygon) -> Geometries:
    if len(scenes := set(labels.scenes) - {""}) > 1:
        raise TableError(f"{labels.location} labels {len(scenes)} images: give each its own file")
    placed = on_grid(labels.geometries, None, grid)
    if len(strays := labels.geometries[~shapely.intersects(image, placed)]):
        (height, width), first = grid.source_shape, strays[0].centroid
        raise TableError(
            f"{len(strays)} of the {len(labels)} labels in {labels.location} miss their "
            f"{width} × {height} px image, the first at ({first.x:.0f}, {first.y:.0f}): check that "
            "the two belong together, and the labels' scale or CRS"
        )
    return placed
