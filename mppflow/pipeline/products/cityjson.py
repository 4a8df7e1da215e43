"""CityJSON 2.0: a closed solid for each rectangle, with its roof, in metres."""

import json
from typing import Any

import numpy as np
import pyarrow as pa
from pyproj import CRS, Transformer

from mppflow.pipeline.products.houses import Houses
from mppflow.scenes.grid import Grid
from mppflow.shapes.objects import corners
from mppflow.storage import Location, write_bytes

SCALE = 0.001
SURFACES = ("GroundSurface", "WallSurface", "RoofSurface")
GROUND, WALL, ROOF = range(3)
# Vertices 0 to 3 are on the ground, anticlockwise from above, and 4 to 7 at the eaves over them.
# The ridge runs from 8, between 5 and 6, to 9, between 7 and 4. Faces, too, turn anticlockwise.
_BOTH = (((3, 2, 1, 0), GROUND), ((0, 1, 5, 4), WALL), ((2, 3, 7, 6), WALL))
FLAT = (*_BOTH, ((1, 2, 6, 5), WALL), ((3, 0, 4, 7), WALL), ((4, 5, 6, 7), ROOF))
GABLED = (
    *_BOTH,
    ((1, 2, 6, 8, 5), WALL),
    ((3, 0, 4, 9, 7), WALL),
    ((4, 5, 8, 9), ROOF),
    ((6, 7, 9, 8), ROOF),
)


def write_cityjson(location: Location, table: pa.Table, houses: Houses, grid: Grid) -> None:
    plans, crs = _in_metres(corners(houses.objects).reshape(-1, 2), grid)
    origin = np.append(plans.min(axis=0).round(), 0.0) if len(plans) else np.zeros(3)
    vertices: list[list[int]] = []
    buildings = {}
    rows = table.select(["id", "score", "height_m", "roof", "eave_m", "ridge_m"]).to_pylist()
    for row, plan, *levels in zip(rows, plans.reshape(-1, 4, 2), *houses[1:], strict=True):
        if row["roof"] is None:  # wholly in a hole
            continue
        points, faces = _solid(plan, *levels)
        buildings[row["id"]] = _building(row, faces, len(vertices))
        vertices += np.round((points - origin) / SCALE).astype(int).tolist()
    document: dict[str, Any] = {
        "type": "CityJSON",
        "version": "2.0",
        "transform": {"scale": [SCALE] * 3, "translate": origin.tolist()},
        "CityObjects": buildings,
        "vertices": vertices,
    }
    if crs is not None:
        system = f"https://www.opengis.net/def/crs/EPSG/0/{crs.to_epsg()}"
        document["metadata"] = {"referenceSystem": system}
    write_bytes(location, json.dumps(document, separators=(",", ":")).encode())


def _in_metres(points: np.ndarray, grid: Grid) -> tuple[np.ndarray, CRS | None]:
    """In the scene's CRS if that is in metres and has a code, or else in the local UTM zone."""
    if grid.crs is None:
        return points * (grid.resolution, -grid.resolution), None
    crs, placed = grid.crs.to_2d(), grid.to_crs(points)
    is_metric = not crs.is_geographic and crs.axis_info[0].unit_conversion_factor == 1
    if crs.geodetic_crs is None:  # a site's own grid
        return placed * crs.axis_info[0].unit_conversion_factor, None
    if is_metric and crs.to_epsg() not in (None, 3857):  # Web Mercator's metres are not true
        return placed, crs
    middle = grid.to_crs(np.array([[grid.bounds.width / 2, grid.bounds.height / 2]]))[0]
    longitude, latitude = Transformer.from_crs(crs, 4326, always_xy=True).transform(*middle)
    zone = CRS.from_epsg((32601 if latitude >= 0 else 32701) + int((longitude + 180) % 360 // 6))
    return np.column_stack(
        Transformer.from_crs(crs, zone, always_xy=True).transform(*placed.T)
    ), zone


def _solid(plan: np.ndarray, ground: float, eave: float, ridge: float) -> tuple[np.ndarray, Any]:
    (x, y), (u, v) = plan[1] - plan[0], plan[2] - plan[1]
    plan = plan if x * v > y * u else plan[::-1]
    ends = (plan[[1, 3]] + plan[[2, 0]]) / 2
    points = np.column_stack(
        [np.vstack([plan, plan, ends]), np.repeat([ground, eave, ridge], [4, 4, 2])]
    )
    return (points, GABLED) if ridge > eave else (points[:8], FLAT)


def _building(row: dict[str, Any], faces: Any, first: int) -> dict[str, Any]:
    solid = {
        "type": "Solid",
        "lod": "2.0",
        "boundaries": [[[[first + vertex for vertex in ring]] for ring, _ in faces]],
        "semantics": {
            "surfaces": [{"type": name} for name in SURFACES],
            "values": [[kind for _, kind in faces]],
        },
    }
    attributes = {name: value for name, value in row.items() if name != "id"}
    return {"type": "Building", "attributes": attributes, "geometry": [solid]}
