"""The table's buildings, back on the working grid."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import shapely
from numpy.typing import NDArray

from mppflow.evidence.elevation.roofs import GABLED_ACROSS
from mppflow.scenes.grid import Grid
from mppflow.shapes.objects import ANGLE, LENGTH, WIDTH, Objects, from_corners
from mppflow.tables.schema import outlines_of


class Houses(NamedTuple):
    objects: Objects  # a ridge runs along the length, even where that is the shorter side
    ground: NDArray[np.float64]  # metres above the datum, as are the next two
    eave: NDArray[np.float64]
    ridge: NDArray[np.float64]


def houses_of(table: pa.Table, grid: Grid) -> Houses:
    points = shapely.get_coordinates(outlines_of(table))
    objects = from_corners(
        (grid.from_crs(points) if len(points) else points).reshape(-1, 5, 2)[:, :4]
    )
    turned = np.array([roof == GABLED_ACROSS for roof in table["roof"].to_pylist()], bool)
    objects[turned, WIDTH], objects[turned, LENGTH] = (
        objects[turned, LENGTH],
        objects[turned, WIDTH],
    )
    objects[turned, ANGLE] += np.pi / 2
    ground, eave, ridge = (table[name].to_numpy() for name in ("ground_m", "eave_m", "ridge_m"))
    return Houses(objects, ground, ground + eave, ground + ridge)
