"""What a family of models gives the engine, and helpers for making maps without a network."""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, ClassVar, NamedTuple, Protocol, runtime_checkable

import numpy as np
import shapely
from numpy.typing import NDArray

from mppflow.energy.maps import COST_STEP, FLOOR, SparseMaps
from mppflow.energy.probes import Layers
from mppflow.shapes import BINS, MarkRanges, Objects, Window
from mppflow.utils.settings import Settings


class RasterReader(Protocol):
    """A scene on the model's grid."""

    def read(self, window: Window) -> tuple[Any, Any]:
        """RGB (h, w, 3), black where invalid, and what is valid. The window may overhang."""


class MapBuilder(Protocol):
    """Makes the energy maps of one scene. It is sent to every worker, so it must be small."""

    @property
    def margin(self) -> int:
        """How many pixels beyond its window `sites` may read."""

    def sites(self, ground: RasterReader, keep: Window) -> SparseMaps:
        """The maps in a window with even edges, and layers for the objects centred there.

        What they say of a place must not depend on the window.
        """


class Auxiliary(NamedTuple):
    """Objects that only support the others, and have a table of their own."""

    chosen: NDArray[np.bool_]
    label: str
    shape: str


class Description(NamedTuple):
    """What a family adds to the objects that were found."""

    columns: dict[str, np.ndarray]  # of the table, by name
    auxiliary: dict[str, Auxiliary]  # by the name of their table


@runtime_checkable
class Describer(Protocol):
    """A map builder that adds columns to the table."""

    def describe(self, ground: RasterReader, objects: Objects) -> Description: ...


class Evidence(Settings):
    """`[evidence]` in model.toml: the settings of a model's data term, in place of a network."""

    kind: str

    # Whether `map_builder` sees the area of interest alone, which then masks out other land cover.
    surveys_aoi: ClassVar[bool] = False
    takes_water: ClassVar[bool] = False  # whether `map_builder` takes the user's polygons of it

    @property
    def height_units(self) -> str | None:
        """The units of a surface model, then read as metres (h, w, 1). None for pictures."""
        return None

    def resolution_for(self, metres: MarkRanges, usual: float) -> float:
        """The pixel size at which to look for objects of these sizes."""
        return usual

    def map_builder(
        self,
        ground: RasterReader,
        bounds: Window,
        resolution: float,
        ranges: MarkRanges,
        shape: str,
    ) -> MapBuilder:
        """Return the scene's map builder, estimating what is not local from a fixed sample."""
        raise NotImplementedError


class Results(Protocol):
    """A detection, as an export sees it. Its tables stand only once it has run."""

    model: Any
    scene: Any
    map_builder: Any

    def table(self) -> Any:
        """Return all objects as one Arrow table."""

    def tables(self, kind: str) -> Iterator[Any]:
        """Yield the parts of one of the `Description.auxiliary` tables."""

    def write(self, parts: Iterable[Any], location: str, shape: str | None = None) -> int:
        """Write Arrow tables as one file, placed as the scene is."""


class Export(NamedTuple):
    """A further file that a family makes of a detection. Both take the results and a location."""

    check: Callable[[Results, str], None]  # before the run
    write: Callable[[Results, str], object]


LEAST_SIDE = 96  # a smaller area is grown to about this, since it holds too little to go by


class MaskedReader:
    """Reads a scene with all that lies outside an area of interest marked invalid."""

    def __init__(self, ground: RasterReader, bounds: Window, aoi: shapely.Geometry) -> None:
        growth = (LEAST_SIDE - math.sqrt(aoi.area)) / 2
        self._ground, self._area = ground, aoi.buffer(growth) if growth > 0 else aoi
        self.bounds = Window(*map(math.floor, self._area.bounds)).padded(1).clipped(bounds)
        shapely.prepare(self._area)

    def read(self, window: Window) -> tuple[Any, Any]:
        shape = window.height, window.width
        if window.is_empty or not self._area.intersects(shapely.box(*window)):
            return np.zeros((*shape, 3), np.uint8), np.zeros(shape, bool)
        pixels, valid = self._ground.read(window)
        y, x = np.mgrid[window.top : window.bottom, window.left : window.right] + 0.5
        valid = valid & shapely.contains_xy(self._area, x, y)
        return pixels * valid[..., None], valid


_STEPS = 4  # a bin, in which the likeliest mark is placed


def maps_from_proposals(
    logits: NDArray[np.floating],
    marks: NDArray[np.floating],
    keep: Window,
    ranges: MarkRanges,
    layers: Layers | None = None,
    spread: float = 3.0,
) -> SparseMaps:
    """Make maps from the `logits` (h, w) and likeliest `marks` (h, w, 3) of each pixel of `keep`.

    They steer births and give the start; a probe then judges each object. The edges of `keep` are
    even. No centre may lie where the logit is at FLOOR or below, and a cell gets steps in
    proportion to its sum of sigmoid(logit)². Births spread their marks by `spread` bins.
    """
    shape = (keep.height // 2, 2, keep.width // 2, 2)
    blocks = np.maximum(logits, FLOOR).astype(np.float32).reshape(shape)
    above = blocks > np.float32(FLOOR)
    row, column = np.nonzero((above[:, 0] | above[:, 1]).any(axis=2))
    by_site = blocks[row, :, column, :]
    down, across = np.divmod(by_site.reshape(-1, 4).argmax(axis=1), 2)
    bins = ranges.to_bins(marks[2 * row + down, 2 * column + across].astype(float))
    steps = (bins * _STEPS).astype(int).clip(0, BINS * _STEPS - 1)
    places = np.column_stack([2 * column + keep.left, 2 * row + keep.top]).astype(np.int32)
    return SparseMaps(places, by_site, _bells(spread)[np.arange(3), steps], layers)


def _bells(spread: float) -> NDArray[np.uint8]:
    """Tabulate Gaussian costs (marks, the likeliest place, bins), `spread` bins wide."""
    offset = np.arange(BINS) + 0.5 - (np.arange(BINS * _STEPS)[:, None] + 0.5) / _STEPS
    offsets = np.stack([offset, offset, (offset + BINS / 2) % BINS - BINS / 2])
    costs = (offsets / spread) ** 2 / 2
    costs += np.log(np.exp(-costs).sum(axis=-1, keepdims=True))
    return np.minimum(np.round(costs / COST_STEP), 255).astype(np.uint8)
