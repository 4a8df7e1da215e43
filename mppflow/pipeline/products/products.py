"""The further files that a run may ask for."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from mppflow.errors import SettingsError
from mppflow.evidence.elevation import Elevation
from mppflow.pipeline.detection import Detection
from mppflow.pipeline.publishing import writing_files
from mppflow.storage import Location
from mppflow.tables.formats import suffix_of
from mppflow.tables.writing import check_output, check_writable

_SUFFIXES = {"terrain": (".tif", ".tiff"), "surface": (".tif", ".tiff"), "cityjson": (".json",)}


@dataclass(frozen=True)
class Products:
    """Each is a location, and is named as its option is."""

    footprints: Location | None = None
    segments: Location | None = None
    terrain: Location | None = None
    surface: Location | None = None
    cityjson: Location | None = None

    @property
    def wanted(self) -> dict[str, str]:
        return {name: os.fspath(place) for name, place in vars(self).items() if place}

    def check_places(self, scene: Any, aoi: Any, output: str | None = None) -> None:
        """No file may be written over another of the run's. Inputs need not be files."""
        taken = {"scene": scene, "area of interest": aoi, "output": output}
        owners = {
            os.path.realpath(place): name
            for name, place in taken.items()
            if isinstance(place, str | os.PathLike)
        }
        for name, place in self.wanted.items():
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
        for name in self.wanted:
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
        if not self.wanted:
            return
        from mppflow.pipeline.products.cityjson import write_cityjson
        from mppflow.pipeline.products.footprints import footprints_of
        from mppflow.pipeline.products.houses import houses_of
        from mppflow.pipeline.products.rasters import write_heights

        scene, grid, table = detection.scene, detection.scene.grid, detection.table()
        observer: Any = detection.observer
        houses, read = houses_of(table, grid), partial(observer.heights_and_terrain, scene)
        writers: dict[str, Callable[[str], object]] = {
            "footprints": lambda to: detection.write([footprints_of(table, houses, grid)], to),
            "segments": lambda to: detection.write(detection.tables("lines"), to),
            "terrain": lambda to: write_heights(to, scene, read, None),
            "surface": lambda to: write_heights(to, scene, read, houses),
            "cityjson": lambda to: write_cityjson(to, table, houses, grid),
        }
        for name, place in self.wanted.items():
            with writing_files(place):
                writers[name](place)
