"""The ways in which the columns of a CSV file describe an outline."""

from collections.abc import Collection

import numpy as np
import pandas as pd
import shapely

from mppflow.errors import TableError
from mppflow.shapes.objects import corners
from mppflow.storage import Location
from mppflow.tables.geometry import Geometries, quadrilaterals

Layout = tuple[str, ...]

WKT = (("wkt",), ("geometry",), ("geom",))
CORNERS = (("x1", "y1", "x2", "y2", "x3", "y3", "x4", "y4"),)
BOXES = (
    ("xmin", "ymin", "xmax", "ymax"),
    ("x_min", "y_min", "x_max", "y_max"),
    ("minx", "miny", "maxx", "maxy"),
    ("left", "top", "right", "bottom"),
    ("x1", "y1", "x2", "y2"),
)
DEGREES = (("longitude", "latitude"), ("lon", "lat"), ("lng", "lat"), ("long", "lat"))
PIXELS = (("col", "row"), ("column", "row"))
CENTRES = (("cx", "cy"), ("x_center", "y_center"), ("x_centre", "y_centre"))
PLAIN = (("x", "y"), ("easting", "northing"))
LAYOUTS: tuple[Layout, ...] = (*WKT, *CORNERS, *BOXES, *CENTRES, *PLAIN, *DEGREES, *PIXELS)

SIZES = (("length", "width"), ("width", "height"), ("w", "h"))  # along the angle, then across it
NUMERIC = {name for layout in (*LAYOUTS[len(WKT) :], *SIZES) for name in layout}
ANGLES = {"angle_deg": np.pi / 180, "angle_rad": 1.0}
HINT = "x,y or lon,lat or xmin,ymin,xmax,ymax or x1,y1,…,x4,y4 or WKT"


def find_layout(names: Collection[str], among: tuple[Layout, ...] = LAYOUTS) -> Layout | None:
    return next((layout for layout in among if set(layout) <= set(names)), None)


def outlines_from(cells: pd.DataFrame, layout: Layout, location: Location) -> Geometries:
    if layout in WKT:
        outlines = shapely.from_wkt(cells[layout[0]].to_numpy(object), on_invalid="ignore")
        _require(~shapely.is_missing(outlines), cells, layout, location)
        return outlines
    values = _finite(cells, layout, location)
    if layout in CORNERS:
        return quadrilaterals(values.reshape(-1, 4, 2))
    if layout in BOXES:
        return quadrilaterals(values[:, [0, 1, 2, 1, 2, 3, 0, 3]].reshape(-1, 4, 2))
    sizes = find_layout(cells.columns, SIZES)
    if sizes is None or layout in DEGREES:
        return shapely.points(values)
    along, across = _finite(cells, sizes, location).T
    angle = next((name for name in ANGLES if name in cells), None)
    if angle is None and (sizes == SIZES[0] or {"angle", "theta", "rotation"} & set(cells)):
        raise TableError(
            f"{location} does not say how its boxes are turned: name that column angle_deg or "
            "angle_rad, measured from +x towards +y"
        )
    if angle is None and layout in PLAIN:
        raise TableError(
            f"{location} does not say if {','.join(layout)} is a box's corner or its centre: "
            "name the columns cx,cy or give xmin,ymin,xmax,ymax"
        )
    turn = _finite(cells, (angle,), location) * ANGLES[angle] if angle else np.zeros(len(cells))
    return quadrilaterals(corners(np.column_stack([values, across, along, turn])))


def _finite(cells: pd.DataFrame, names: Layout, location: Location) -> np.ndarray:
    values = cells[list(names)].apply(pd.to_numeric, errors="coerce").to_numpy(float)
    _require(np.isfinite(values).all(axis=1), cells, names, location)
    return values


def _require(sound: np.ndarray, cells: pd.DataFrame, names: Layout, location: Location) -> None:
    if not sound.all():
        line = cells.index[sound.argmin()]
        raise TableError(
            f"{location}, line {line}, has no valid {','.join(names)}: mend or drop it"
        )
