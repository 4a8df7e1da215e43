"""Touching rectangles, merged into one outline a block."""

import numpy as np
import pyarrow as pa
import shapely
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from mppflow.pipeline.products.houses import Houses
from mppflow.scenes.grid import Grid
from mppflow.shapes.objects import corners
from mppflow.tables.building import geometry_columns
from mppflow.tables.columns import floats, optional, texts
from mppflow.tables.geometry import Geometries, mended
from mppflow.tables.schema import SCHEMA

GAP = 1.0  # metres: narrower gaps between rectangles are closed
SNAP = 0.001  # pixels
_SHARED = ("scene", "datetime", "model", "label")


def footprints_of(table: pa.Table, houses: Houses, grid: Grid) -> pa.Table:
    """Each has the mean height and score of its rectangles, by area, and no sizes."""
    if not len(table):
        return SCHEMA.empty_table()
    boxes = shapely.polygons(corners(houses.objects))
    outlines, block = blocks_of(boxes, GAP / grid.resolution)
    firsts, areas = np.unique(block, return_index=True)[1], shapely.area(boxes)
    col, row = grid.to_source(shapely.get_coordinates(shapely.centroid(outlines))).T
    columns = geometry_columns(shapely.orient_polygons(shapely.transform(outlines, grid.to_crs)))
    columns |= {name: table[name].take(firsts) for name in _SHARED}
    columns |= {"col": floats(col), "row": floats(row)}
    columns["id"] = texts([f"{name}-block" for name in table["id"].take(firsts).to_pylist()])
    for name in ("height_m", "score"):
        means = np.bincount(block, areas * table[name].to_numpy()) / np.bincount(block, areas)
        columns[name] = optional(means, pa.float64())
    arrays = [columns.get(field.name, pa.nulls(len(outlines), field.type)) for field in SCHEMA]
    return pa.table(arrays, schema=SCHEMA)


def blocks_of(boxes: Geometries, gap: float) -> tuple[Geometries, NDArray[np.intp]]:
    """Polygons, and the one that holds each box."""
    grown = shapely.buffer(boxes, gap / 2, join_style="mitre")
    one, other = shapely.STRtree(grown).query(grown, predicate="intersects")
    _, near = connected_components(coo_array((np.ones(len(one)), (one, other))), directed=False)
    merged = []
    for group in np.split(np.argsort(near, kind="stable"), np.cumsum(np.bincount(near))[:-1]):
        closed = shapely.union_all(grown[group]).buffer(-gap / 2, join_style="mitre")
        # Mitres may cross, and sides nearly coincide, which an unrounded union trips over.
        merged.append(shapely.union_all(mended(np.append(boxes[group], closed)), grid_size=SNAP))
    parts = shapely.get_parts(shapely.simplify(merged, 10 * SNAP))  # corners alone join nothing
    holders = shapely.STRtree(parts).nearest(shapely.centroid(boxes))
    used, block = np.unique(holders, return_inverse=True)
    return parts[used], block
