"""A made-up, georeferenced sequence and its truth, written a frame at a time."""

import datetime as dt
import os
from collections.abc import Iterator
from pathlib import PurePosixPath

import numpy as np
import pyarrow as pa
import rasterio
from affine import Affine

from mppflow.errors import SettingsError
from mppflow.progress import Progress, silent
from mppflow.scenes.opening import open_scene
from mppflow.shapes.window import Window
from mppflow.simulation.footage import filmed, paint
from mppflow.simulation.place import Film
from mppflow.simulation.scene import CRS, ORIGIN, truth_table
from mppflow.storage import Location, atomic_file, filesystem
from mppflow.tables.writing import check_output, write_table

NOISE = 3.0  # in grey levels
START = dt.datetime(2024, 6, 1, 12, tzinfo=dt.UTC)
SMALLEST, LARGEST, MOST_FRAMES = 64, 4096, 99_999


def simulate_sequence(
    film: Film, folder: Location, size: int, frames: int, seed: int = 0, progress: Progress = silent
) -> tuple[int, str]:
    """Write grey GeoTIFFs into a folder, and their truth beside it: its track count and path."""
    folder = os.fspath(folder).rstrip("/")
    if not SMALLEST <= size <= LARGEST or not 3 <= frames <= MOST_FRAMES:
        raise SettingsError(
            f"{frames} frames of {size} px cannot be made: give --frames 3 to {MOST_FRAMES:,}, "
            f"and --size {SMALLEST} to {LARGEST}"
        )
    names, truth = [f"{frame:05}.tif" for frame in range(frames)], f"{folder}.truth.parquet"
    _check_folder(folder, names)
    check_output(truth)
    ground, labels = film.ground(size, seed), dict[float, int]()

    def tables() -> Iterator[pa.Table]:
        for frame, name in enumerate(names):
            image, (objects, contrast, speed, keys) = ground.copy(), film.movers(size, seed, frame)
            paint(image, objects, contrast)
            pixels = filmed(image, NOISE, np.random.default_rng([seed, frame]))
            _write(film, f"{folder}/{name}", pixels, frame)
            scene, inside = open_scene(f"{folder}/{name}", film.gsd), bounds.contains(objects)
            track = [labels.setdefault(key, len(labels) + 1) for key in keys[inside]]
            columns = {"track": np.array(track), "frame": np.full(len(track), frame)}
            columns["speed_mps"] = speed[inside] * film.gsd * film.fps
            yield truth_table(objects[inside], scene, film.label, "ellipse", columns)
            progress("simulate", frame + 1, frames)

    bounds, parts = Window(0, 0, size, size), tables()
    first, grid = next(parts), open_scene(f"{folder}/{names[0]}", film.gsd).grid
    write_table((table for part in ([first], parts) for table in part), truth, grid.crs, grid)
    return len(labels), truth


def _check_folder(folder: str, names: list[str]) -> None:
    system, path = filesystem(folder)
    if system.isfile(path) or folder.lower().endswith((".tif", ".tiff")):
        raise SettingsError(f"{folder} names a file: frames go into a folder")
    present = system.ls(path, detail=False) if system.isdir(path) else []
    if others := {PurePosixPath(name).name for name in present} - set(names):
        raise SettingsError(f"{folder} holds other files, such as {min(others)}: name a new folder")


def _write(film: Film, location: str, pixels: np.ndarray, frame: int) -> None:
    place = CRS, Affine(film.gsd, 0, ORIGIN[0], 0, -film.gsd, ORIGIN[1])
    with (
        atomic_file(location) as partial,
        rasterio.open(partial, "w", "GTiff", *pixels.shape, 1, *place, "uint8") as image,
    ):
        image.write(pixels, 1)
        time = START + dt.timedelta(seconds=frame / film.fps)
        image.update_tags(ACQUISITIONDATETIME=time.isoformat())
