"""A made-up, georeferenced scene and its truth, written a block at a time."""

import math
import os
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO

import numpy as np
import pyarrow as pa
import rasterio
from affine import Affine

from mppflow.errors import SettingsError
from mppflow.progress import Progress, silent
from mppflow.scenes.opening import open_scene
from mppflow.scenes.scene import Scene
from mppflow.shapes.objects import COLUMNS, Objects, shifted
from mppflow.shapes.scored import Scored
from mppflow.shapes.window import Window
from mppflow.simulation.place import Place, place_for
from mppflow.storage import Location, atomic_file
from mppflow.tables.building import build_table
from mppflow.tables.formats import name_of, suffix_of
from mppflow.tables.schema import BATCH_ROWS, SCHEMA
from mppflow.tables.writing import check_output, write_table

CRS = "EPSG:32631"
ORIGIN = (500_000, 4_830_000)  # on the zone's central meridian, where grid north is true north
LARGEST = 1_000_000  # pixels a side: 500 km, which is as far as one UTM zone reaches
_NO_ENERGY = ("log_intensity", "data_share", "prior_share", "terms")


def truth_location(location: Location) -> str:
    return os.path.splitext(location)[0] + ".truth.parquet"


def simulate_scene(
    location: Location,
    size: int = 1024,
    model: str = "vehicles",
    seed: int = 0,
    progress: Progress = silent,
) -> int:
    """Write the GeoTIFF and its truth, and count the objects: those whose centre is in it."""
    if not isinstance(place := place_for(model), Place):
        raise SettingsError(f"the objects of '{model}' move: simulate a sequence of them")
    if suffix_of(location) not in (".tif", ".tiff"):
        raise SettingsError(f"{location} is not the name of a GeoTIFF: end it with .tif")
    if os.path.isdir(location):
        raise SettingsError(f"{location} is a folder: name a file to write")
    if not 1 <= size <= LARGEST:
        raise SettingsError(f"--size is {size}: give 1 to {LARGEST:,} px")
    if seed < 0:
        raise SettingsError(f"--seed is {seed}: give 0 or more")
    truth = truth_location(location)
    check_output(truth)
    with atomic_file(location) as partial, TemporaryFile(dir=partial.parent) as objects:
        _paint(place, partial, objects, Window(0, 0, size, size), seed, progress)
        objects.seek(0)
        scene = open_scene(partial, place.gsd, bands=(1,), name=name_of(location).stem)
        return write_table(_truth(place, objects, scene), truth, scene.grid.crs, scene.grid)


def _paint(
    place: Place, path: Path, objects: IO[bytes], bounds: Window, seed: int, progress: Progress
) -> None:
    total = math.ceil(bounds.width / place.side) * math.ceil(bounds.height / place.side)
    profile = {
        "driver": "GTiff",
        "width": bounds.width,
        "height": bounds.height,
        "count": place.bands,
        "dtype": place.dtype,
        "photometric": "RGB" if place.bands == 3 else "MINISBLACK",
        "crs": CRS,
        "transform": Affine(place.gsd, 0, ORIGIN[0], 0, -place.gsd, ORIGIN[1]),
        "tiled": True,
        "blockxsize": place.side,
        "blockysize": place.side,
        "compress": "deflate",
        "predictor": 2,
        "zlevel": 1,
        "bigtiff": "if_safer",
    }
    with rasterio.Env(GDAL_CACHEMAX=64 << 20), rasterio.open(path, "w", **profile) as image:
        for done, tile in enumerate(bounds.tiles(place.side), 1):
            pixels, drawn = place.block(seed, tile.top // place.side, tile.left // place.side)
            part = tile.clipped(bounds)
            window = ((part.top, part.bottom), (part.left, part.right))
            image.write(pixels[part.slices_in(tile)].transpose(2, 0, 1), window=window)
            drawn = shifted(drawn, tile.left, tile.top)
            objects.write(drawn[bounds.contains(drawn)].tobytes())
            progress("simulate", done, total)


def _truth(place: Place, stored: IO[bytes], scene: Scene) -> Iterator[pa.Table]:
    while content := stored.read(BATCH_ROWS * COLUMNS * np.dtype(float).itemsize):
        objects = np.frombuffer(content).reshape(-1, COLUMNS)
        yield truth_table(objects, scene, place.label, place.shape, {})


def truth_table(
    objects: Objects, scene: Scene, label: str, shape: str, columns: dict[str, np.ndarray]
) -> pa.Table:
    """Of objects in the image's own pixels."""
    objects = np.hstack([scene.grid.from_source(objects[:, :2]), objects[:, 2:]])
    sure = Scored(objects, np.ones(len(objects)), np.empty((len(objects), 0)), (), (), columns)
    table = build_table(sure, scene, "simulation", label, shape)
    for name in _NO_ENERGY:
        nulls = pa.nulls(len(table), SCHEMA.field(name).type)
        table = table.set_column(SCHEMA.get_field_index(name), name, nulls)
    return table
