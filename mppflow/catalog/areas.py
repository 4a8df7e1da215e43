"""Named polygons to select and count by. An object is in the area that holds its centre."""

from collections.abc import Iterator, Mapping

import numpy as np
import pyarrow as pa
import shapely
from numpy.typing import NDArray

from mppflow.catalog.boxes import Box
from mppflow.catalog.parts import corners_of
from mppflow.errors import TableError
from mppflow.storage import Location

NAME_COLUMNS = ("name", "id")
SLIVER = 1e-6  # degrees; a scene that merely borders an area does not cover it
PIECES = 200  # of an outline, so that it keeps its course in another CRS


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


def read_areas(location: Location) -> Areas:
    """Features are named by a `name` or `id` column, or else numbered from 1."""
    from mppflow.tables.geometry import LONLAT, mended, to_lonlat
    from mppflow.tables.reading import read_layer

    layer = read_layer(location)
    outlines, crs = mended(shapely.force_2d(layer.geometries)), layer.crs or LONLAT
    is_area = shapely.area(outlines) > 0
    if not is_area.any():
        raise TableError(f"{location} holds no polygon: draw the areas as polygons")
    outlines = outlines[is_area]
    west, _, east, _ = shapely.total_bounds(outlines)
    if not crs.equals(LONLAT, ignore_axis_order=True) or 180 < max(-west, east) <= 360:
        with np.errstate(invalid="ignore"):
            dense = shapely.segmentize(outlines, shapely.length(outlines) / PIECES)
            outlines = to_lonlat(dense, crs)
    if not (np.abs(shapely.bounds(outlines)) <= (180, 90, 180, 90)).all():
        raise TableError(f"{location} has coordinates that are not on the Earth: state its CRS")

    names = np.arange(1, len(layer) + 1).astype(str).astype(object)
    for column in reversed(NAME_COLUMNS):
        if column in layer.attributes:
            given = (
                layer.attributes[column].astype("string").fillna("").str.strip().to_numpy(object)
            )
            names = np.where(given != "", given, names)
    pieces: dict[str, list[shapely.Geometry]] = {}
    for name, outline in zip(names[is_area], mended(outlines), strict=True):
        pieces.setdefault(str(name), []).append(outline)
    return Areas({name: shapely.union_all(parts) for name, parts in pieces.items()})
