"""The further files that a run may ask for."""

import os
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

from mppflow.errors import SettingsError
from mppflow.evidence.elevation import Elevation
from mppflow.pipeline.detection import Detection
from mppflow.tables.formats import suffix_of
from mppflow.tables.writing import check_output, check_writable

_SUFFIXES = {"terrain": (".tif", ".tiff"), "surface": (".tif", ".tiff"), "cityjson": (".json",)}


@dataclass(frozen=True)
class Products:
    """Each is a location, and is named as its option is."""

    footprints: str | None = None
    segments: str | None = None
    terrain: str | None = None
    surface: str | None = None
    cityjson: str | None = None

    def check_places(self, taken: dict[str, str | None]) -> None:
        """`taken` are the run's other files, by what they are."""
        owners = {os.path.realpath(place): name for name, place in taken.items() if place}
        for name, place in self._wanted():
            owner = owners.setdefault(os.path.realpath(place), f"file of --{name}")
            if owner != f"file of --{name}":
                raise SettingsError(f"--{name} would replace the {owner}: give another name")
            if name in _SUFFIXES and suffix_of(place) not in _SUFFIXES[name]:
                raise SettingsError(f"--{name} is {place}: end it with {_SUFFIXES[name][0]}")
            if suffix_of(place) == ".txt":
                raise SettingsError(f"--{name} is {place}, which holds only boxes: use .gpkg")
            (check_writable if name in _SUFFIXES else check_output)(place)

    def check_possible(self, detection: Detection) -> None:
        evidence, title = detection.model.settings.evidence, detection.model.title
        for name, _ in self._wanted():
            if not isinstance(evidence, Elevation):
                raise SettingsError(f"{title} gives no --{name}: use --model buildings")
            if name == "segments" and not evidence.has_segments:
                raise SettingsError(f"{title} has no segments: use --model buildings-segments")
            if name in ("terrain", "surface") and detection.scene.grid.transform is None:
                raise SettingsError(
                    f"--{name} needs a regular grid, and the scene is placed by control points or "
                    "RPCs: warp it first, with gdalwarp"
                )

    def write(self, detection: Detection) -> None:
        if not any(self._wanted()):
            return
        from mppflow.pipeline.products.cityjson import write_cityjson
        from mppflow.pipeline.products.footprints import footprints_of
        from mppflow.pipeline.products.houses import houses_of
        from mppflow.pipeline.products.rasters import write_heights

        scene, grid, table = detection.scene, detection.scene.grid, detection.table()
        observer: Any = detection.observer
        houses, read = houses_of(table, grid), partial(observer.heights_and_terrain, scene)
        if self.footprints:
            detection.write([footprints_of(table, houses, grid)], self.footprints)
        if self.segments:
            detection.write(detection.tables("lines"), self.segments)
        if self.terrain:
            write_heights(self.terrain, scene, read, None)
        if self.surface:
            write_heights(self.surface, scene, read, houses)
        if self.cityjson:
            write_cityjson(self.cityjson, table, houses, grid)

    def _wanted(self) -> Iterator[tuple[str, str]]:
        return ((name, place) for name, place in asdict(self).items() if place)
