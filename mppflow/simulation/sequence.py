"""Made-up video of the town: traffic on its roads, among the parked vehicles, with its truth."""

import datetime as dt
import math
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
from mppflow.shapes.objects import Objects
from mppflow.shapes.window import Window
from mppflow.simulation.footage import filmed, paint
from mppflow.simulation.scene import CRS, ORIGIN, truth_table
from mppflow.simulation.town import BLOCK, GSD, ROAD, town_block
from mppflow.storage import Location, atomic_file, filesystem
from mppflow.tables.writing import check_output, write_table

FPS, NOISE = 4, 3.0
START = dt.datetime(2024, 6, 1, 12, tzinfo=dt.UTC)
SMALLEST, LARGEST, MOST_FRAMES = 64, 4096, 99_999
FIRST_ROAD = 32  # pixels from the top and the left
SPACING = 80  # of the places in a lane, some of which hold a vehicle


def simulate_traffic(
    folder: Location, size: int, frames: int, seed: int = 0, progress: Progress = silent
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
    ground, labels = _ground(size, seed), dict[float, int]()

    def tables() -> Iterator[pa.Table]:
        for frame, name in enumerate(names):
            image, (objects, contrast, speed, keys) = ground.copy(), _vehicles(size, seed, frame)
            paint(image, objects, contrast)
            pixels = filmed(image, NOISE, np.random.default_rng([seed, frame]))
            _write(f"{folder}/{name}", pixels, frame)
            scene, inside = open_scene(f"{folder}/{name}", GSD), bounds.contains(objects)
            track = [labels.setdefault(key, len(labels) + 1) for key in keys[inside]]
            columns = {"track": np.array(track), "frame": np.full(len(track), frame)}
            columns["speed_mps"] = speed[inside] * GSD * FPS
            yield truth_table(objects[inside], scene, "mover", "ellipse", columns)
            progress("simulate", frame + 1, frames)

    bounds, parts = Window(0, 0, size, size), tables()
    first, grid = next(parts), open_scene(f"{folder}/{names[0]}", GSD).grid
    write_table((table for part in ([first], parts) for table in part), truth, grid.crs, grid)
    return len(labels), truth


def _check_folder(folder: str, names: list[str]) -> None:
    system, path = filesystem(folder)
    if system.isfile(path) or folder.lower().endswith((".tif", ".tiff")):
        raise SettingsError(f"{folder} names a file: frames go into a folder")
    present = system.ls(path, detail=False) if system.isdir(path) else []
    if others := {PurePosixPath(name).name for name in present} - set(names):
        raise SettingsError(f"{folder} holds other files, such as {min(others)}: name a new folder")


def _ground(size: int, seed: int) -> np.ndarray:
    blocks, skipped = range(math.ceil((size - FIRST_ROAD) / BLOCK) + 1), BLOCK - FIRST_ROAD
    town = np.block(
        [
            [town_block(seed, r, c, has_traffic=False)[0].mean(axis=2) for c in blocks]
            for r in blocks
        ]
    )
    return town[skipped : skipped + size, skipped : skipped + size].astype(np.float32)


def _vehicles(
    size: int, seed: int, frame: int
) -> tuple[Objects, np.ndarray, np.ndarray, np.ndarray]:
    """Those in view or near it, their contrasts, their speeds, and a number that each keeps."""
    rows = []
    for lane in range(4 * math.ceil((size - FIRST_ROAD) / BLOCK)):
        road, is_upright, is_back = lane // 4, lane // 2 % 2, lane % 2
        speed = np.random.default_rng([seed, lane, 1]).uniform(3, 7)
        across = FIRST_ROAD + road * BLOCK + ROAD * (0.27 if is_back != is_upright else 0.73)
        first = math.floor((speed * frame - size) / SPACING) - 1
        for place in range(first, first + size // SPACING + 4):
            key = lane * 2**20 + place + 2**10
            draw = np.random.default_rng([seed, key, 2]).uniform
            if draw() < 0.35:
                continue
            phase, sway = draw(0, 7) + frame / 8, draw(0, 8)
            along = speed * frame - place * SPACING + draw(0, 40) + sway * math.sin(phase)
            x, y = (size - along if is_back else along, across)[:: -1 if is_upright else 1]
            marks = draw(3.6, 4.2), draw(8.2, 10.2), is_upright * np.pi / 2
            contrast = draw(-55, -30) if draw() < 0.35 else draw(35, 140)
            rows.append((x, y, *marks, contrast, speed + sway / 8 * math.cos(phase), key))
    table = np.reshape(rows, (-1, 8))
    return table[:, :5], table[:, 5], table[:, 6], table[:, 7]


def _write(location: str, pixels: np.ndarray, frame: int) -> None:
    place = CRS, Affine(GSD, 0, ORIGIN[0], 0, -GSD, ORIGIN[1])
    with (
        atomic_file(location) as partial,
        rasterio.open(partial, "w", "GTiff", *pixels.shape, 1, *place, "uint8") as image,
    ):
        image.write(pixels, 1)
        time = START + dt.timedelta(seconds=frame / FPS)
        image.update_tags(ACQUISITIONDATETIME=time.isoformat())
