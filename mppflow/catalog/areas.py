"""Named polygons to select and count by. An object is in the area that holds its centre."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pyarrow as pa
import shapely
from numpy.typing import NDArray

from mppflow.catalog.boxes import Box
from mppflow.catalog.parts import corners_of

SLIVER = 1e-6  # degrees; a scene that merely borders an area does not cover it


class Areas:
    def __init__(self, outlines: Mapping[str, shapely.Geometry]) -> None:
        """In longitude and latitude."""
        self.names = list(outlines)
        self._outlines = np.array(list(outlines.values()))
        self._bounds = shapely.bounds(self._outlines)
        self._tree = shapely.STRtree(self._outlines)
        shapely.prepare(self._outlines)

    def meeting(self, ground: shapely.Geometry) -> NDArray[np.intp]:
        return self._tree.query(ground.buffer(-SLIVER), "intersects")

    def extent_in(self, box: Box) -> Box | None:
        """Round the areas that come near a box, if any do."""
        near = self._bounds[box.meets(*self._bounds.T)]
        return Box(*near[:, :2].min(axis=0), *near[:, 2:].max(axis=0)) if len(near) else None

    def split(self, table: pa.Table) -> Iterator[tuple[int, NDArray[np.bool_]]]:
        """The number of each area near some rows, and which of them it holds."""
        west, south, east, north = corners_of(table)
        # An outline that is cut at the antimeridian has bounds that go round the world.
        x, y = np.where(east - west > 180, east - 1e-9, (west + east) / 2), (south + north) / 2
        for area in np.flatnonzero(Box(x.min(), y.min(), x.max(), y.max()).meets(*self._bounds.T)):
            inside = Box(*self._bounds[area]).meets(x, y, x, y)
            inside[inside] = shapely.intersects_xy(self._outlines[area], x[inside], y[inside])
            yield int(area), inside

    def hold(self, table: pa.Table) -> NDArray[np.bool_]:
        held = np.zeros(len(table), dtype=bool)
        for _, inside in self.split(table):
            held |= inside
        return held


def read_areas(area: Any) -> Areas:
    from mppflow.tables.named_areas import areas_on_earth  # here, since it loads pandas

    return Areas(areas_on_earth(area))
