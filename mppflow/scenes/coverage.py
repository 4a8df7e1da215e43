"""What a scene really saw: its valid pixels, less cloud, as one compact polygon."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np
import shapely
from affine import Affine
from rasterio import features

from mppflow.scenes.clouds import CELL, CONTEXT, cell_shares, find_white
from mppflow.scenes.grid import Grid
from mppflow.scenes.scene import Reader, Scene
from mppflow.scenes.source import Mask, Pixels
from mppflow.shapes import Window

TILE = 2048  # working pixels a side that are measured at once
MAX_MARGIN = 256  # working pixels round a tile that the test for cloud may look at
MAX_VERTICES = 4000
MAX_HELD_VERTICES = 200_000  # while the tiles are joined

CloudSource = Literal["mask", "test", "none"]


@dataclass(frozen=True)
class Coverage:
    """The clear ground of a scene, and the shares of the image (or of an area in it) by cause.

    `seen` is a polygon or multipolygon on the working grid. It may be empty.
    """

    seen: shapely.Geometry = field(repr=False)
    nodata_share: float
    cloud_share: float
    cloud_source: CloudSource
    grid: Grid = field(repr=False)
    is_area_cut: bool = False  # the area of interest goes on beyond the image

    @property
    def share(self) -> float:
        """The share that was seen clearly, from 0 to 1."""
        return max(round(1 - self.nodata_share - self.cloud_share, 9), 0.0)

    @property
    def clear(self) -> shapely.Geometry:
        """`seen` in the coordinates of `grid.footprint()`, with its long edges cut up likewise."""
        if self.seen.equals(_outline(self.grid)):
            return self.grid.footprint()
        edges = self.seen.segmentize(math.hypot(*self.grid.bounds[2:]) / 16)
        return shapely.orient_polygons(_polygons(shapely.transform(edges, self.grid.to_crs)))

    def __str__(self) -> str:
        cloud = "cloud by its mask" if self.cloud_source == "mask" else "cloud"
        causes = ((self.nodata_share, "nodata"), (self.cloud_share, cloud))
        hidden = ", ".join(f"{_percent(share)} {cause}" for share, cause in causes if share)
        whole = " of the part of the area that is in the image" if self.is_area_cut else ""
        return f"coverage {_percent(self.share)}{whole}" + (f" ({hidden})" if hidden else "")


def _percent(share: float) -> str:
    """Format a share so that only all of it is 100%, and only none is 0%."""
    if 0 < share < 0.01 or 0.99 < share < 1:
        return f"{min(max(share, 0.001), 0.999):.1%}"
    return f"{share:.0%}"


class TileCoverage(NamedTuple):
    seen: shapely.Geometry
    valid_area: float  # in working pixels, within the area of interest
    cloud_area: float


def measure_coverage(scene: Scene) -> Coverage:
    """Measure a whole scene in this thread, one tile in memory at a time."""
    tiles = (tile for tile in scene.grid.bounds.tiles(TILE) if scene.may_have_data(tile))
    return join_tiles(scene, (measure_tile(scene, scene.read, None, tile) for tile in tiles))


def measure_tile(
    scene: Scene, read: Reader, aoi: shapely.Geometry | None, tile: Window
) -> TileCoverage:
    """Measure one of `bounds.tiles(TILE)`. `read` is the scene's own, or its staged copy's."""
    grid, window = scene.grid, tile.clipped(scene.grid.bounds)
    if aoi is not None:
        window = window.clipped(Window(*map(math.floor, aoi.bounds)).padded(1).aligned(CELL))
    if window.is_empty:
        return TileCoverage(shapely.Polygon(), 0, 0)
    pixels, valid = read(window)
    has_data, is_nodata = _valid_cells(grid, window, valid)
    cloud = has_data & _cloud_cells(scene, read, window, pixels, valid, has_data)
    # The grid's size is rounded, so the image may end a little beyond it.
    right, bottom = (
        edge + (edge == end) for edge, end in zip(window[2:], grid.bounds[2:], strict=True)
    )
    ground = _outline(grid) & shapely.box(window.left, window.top, right, bottom)
    counted = ground if aoi is None else _polygons(ground & aoi)
    nodata_area, cloud_area = ((_traced(c, window) & counted).area for c in (is_nodata, cloud))
    is_clear = not (is_nodata.any() or cloud.any())
    seen = ground if is_clear else _traced(has_data & ~cloud, window) & ground
    return TileCoverage(_polygons(seen), counted.area - nodata_area, cloud_area)


def join_tiles(
    scene: Scene, tiles: Iterable[TileCoverage], aoi: shapely.Geometry | None = None
) -> Coverage:
    """Join the tiles of a scene, given in order. One that is left out counts as nodata."""
    held: list[shapely.Geometry] = []
    vertices, valid_area, cloud_area = 0, 0.0, 0.0
    for tile in tiles:
        held.append(tile.seen)
        vertices += shapely.get_num_coordinates(tile.seen)
        valid_area, cloud_area = valid_area + tile.valid_area, cloud_area + tile.cloud_area
        if vertices > MAX_HELD_VERTICES:
            held, vertices = [_simplified(shapely.union_all(held), MAX_HELD_VERTICES // 4)], 0
    outline = _outline(scene.grid)
    area = (outline if aoi is None else outline & aoi).area or 1.0
    nodata, cloud = max(round(1 - valid_area / area, 9), 0.0), round(cloud_area / area, 9)
    is_whole = aoi is None and not (nodata or cloud)
    seen = outline if is_whole else _simplified(shapely.union_all(held), MAX_VERTICES)
    source: CloudSource = "mask" if scene.cloud_mask else "test" if scene.tests_cloud else "none"
    is_cut = aoi is not None and not outline.buffer(1).contains(aoi)
    return Coverage(seen, nodata, cloud, source, scene.grid, is_cut)


def _outline(grid: Grid) -> shapely.Geometry:
    """Return the image's outline on its grid: a rectangle, or a parallelogram if it was skewed."""
    return shapely.transform(shapely.box(*grid.source_bounds), grid.from_source)


def _valid_cells(grid: Grid, window: Window, valid: Mask) -> tuple[Mask, Mask]:
    """Return the cells that are mostly valid, and those that are not. Some are off the image."""
    if valid.all():
        cells = np.ones((-(-window.height // CELL), -(-window.width // CELL)), bool)
        return cells, ~cells
    inside = np.ones_like(valid)
    # Resampling may lose the outermost pixel, which is no gap in the image.
    if grid.is_resampled and not (inner := _outline(grid).buffer(-1)).is_empty:
        place = Affine.translation(window.left, window.top)
        inside = features.geometry_mask([inner], valid.shape, place, invert=True)
    share = cell_shares(valid)
    is_nodata = share < cell_shares(inside) / 2
    return (share > 0) & ~is_nodata, is_nodata


def _cloud_cells(
    scene: Scene, read: Reader, window: Window, pixels: Pixels, valid: Mask, has_data: Mask
) -> Mask:
    """Take cloud from the provider's mask as far as that reaches, and elsewhere from the test."""
    cloud = reached = np.zeros_like(has_data)
    if scene.cloud_mask and has_data.any():
        cloud, reached = scene.cloud_mask.read(scene.grid, window)
    if not scene.tests_cloud or reached[has_data].all():
        return cloud
    resolution = scene.grid.resolution
    if (white := find_white(pixels, valid, resolution)) is None:
        return cloud
    margin = min(math.ceil(CONTEXT / resolution), MAX_MARGIN)
    outer = window.padded(margin).aligned(CELL).clipped(scene.grid.bounds)
    if outer != window and white.is_near_edge():  # its outline may lie in the next tile
        white = find_white(*read(outer), resolution) or white
    top, left = (window.top - outer.top) // CELL, (window.left - outer.left) // CELL
    tested = white.cloud()
    if tested.shape != cloud.shape:
        tested = tested[top : top + cloud.shape[0], left : left + cloud.shape[1]]
    return np.where(reached, cloud, tested)


def _traced(cells: Mask, window: Window) -> shapely.Geometry:
    """Return the outline of some cells of a window, in pixels of the grid."""
    if not cells.any():
        return shapely.Polygon()
    place = Affine(CELL, 0, window.left, 0, CELL, window.top)
    shapes = features.shapes(cells.astype(np.uint8), cells, transform=place)
    return _polygons(shapely.MultiPolygon([shapely.geometry.shape(shape) for shape, _ in shapes]))


def _polygons(geometry: shapely.Geometry) -> shapely.Geometry:
    """Return the valid polygon or multipolygon that a geometry covers."""
    if not geometry.is_valid:
        geometry = shapely.make_valid(geometry)
    parts = shapely.get_parts(shapely.get_parts(geometry))
    parts = parts[shapely.area(parts) > 0]
    return parts[0] if len(parts) == 1 else shapely.MultiPolygon(list(parts))


def _simplified(area: shapely.Geometry, most: int) -> shapely.Geometry:
    """Return an area with at most `most` vertices, as close to it as that allows.

    The first tolerance only smooths the cells' steps. Islands and holes go as it outgrows them.
    """
    area = _polygons(area)
    tolerance = 0.75 * CELL
    simple = _polygons(area.simplify(tolerance))
    while shapely.get_num_coordinates(simple) > most:
        tolerance *= 1.4
        least = 4 * tolerance**2
        area = shapely.MultiPolygon(
            [
                (part.exterior, [h for h in part.interiors if shapely.Polygon(h).area >= least])
                for part in shapely.get_parts(area)
                if part.area >= least
            ]
        )
        simple = _polygons(area.simplify(tolerance))
    return simple
