"""Touching rectangles, merged into one outline a block."""

import numpy as np
import pyarrow as pa
import shapely
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from mppflow.pipeline.products.houses import Houses
from mppflow.scenes.grid import Grid
from mppflow.shapes.objects import corners
from mppflow.tables.building import geometry_columns
from mppflow.tables.columns import floats, optional, texts
from mppflow.tables.schema import SCHEMA

GAP = 1.0  # metres: narrower gaps between rectangles are closed
_SHARED = ("scene", "datetime", "model", "label")


def footprints_of(table: pa.Table, houses: Houses, grid: Grid) -> pa.Table:
    """Each has the mean height and score of its rectangles, by area, and no sizes."""
    if not len(table):
        return SCHEMA.empty_table()
    boxes, half_gap = shapely.polygons(corners(houses.objects)), GAP / 2 / grid.resolution
    grown = shapely.buffer(boxes, half_gap, join_style="mitre")
    one, other = shapely.STRtree(grown).query(grown, predicate="intersects")
    _, block = connected_components(coo_array((np.ones(len(one)), (one, other))), directed=False)
    groups = np.split(np.argsort(block, kind="stable"), np.cumsum(np.bincount(block))[:-1])
    outlines = np.empty(len(groups), object)
    for index, group in enumerate(groups):
        closed = shapely.union_all(grown[group]).buffer(-half_gap, join_style="mitre")
        outlines[index] = shapely.union_all([closed, *boxes[group]]).simplify(0.01)

    firsts, areas = [group[0] for group in groups], shapely.area(boxes)
    col, row = grid.to_source(shapely.get_coordinates(shapely.centroid(outlines))).T
    columns = geometry_columns(shapely.orient_polygons(shapely.transform(outlines, grid.to_crs)))
    columns |= {name: table[name].take(firsts) for name in _SHARED}
    columns |= {"col": floats(col), "row": floats(row)}
    columns["id"] = texts([f"{name}-block" for name in table["id"].take(firsts).to_pylist()])
    for name in ("height_m", "score"):
        means = np.bincount(block, areas * table[name].to_numpy()) / np.bincount(block, areas)
        columns[name] = optional(means, pa.float64())
    arrays = [columns.get(field.name, pa.nulls(len(groups), field.type)) for field in SCHEMA]
    return pa.table(arrays, schema=SCHEMA)
