"""A scene of two staged tiles, eight chunks and ten seams, and ways to run it."""

import time

import numpy as np
import rasterio

from mppflow.detection.options import DetectOptions
from mppflow.detection.request import DetectRequest
from mppflow.simulation.write import simulate_scene

CHUNK = 272
OPTIONS = DetectOptions(chunk=CHUNK, device="cpu")
PARTS = 8 + 10 + 8 + 1  # annealed, reconciled, scored, and the coverage


def write_town(path, seed=3):
    simulate_scene(square := path.with_name("square.tif"), 352, seed=seed)
    with rasterio.open(square) as file:
        pixels, place = np.tile(file.read(), 3), {"crs": file.crs, "transform": file.transform}
    with rasterio.open(path, "w", "GTiff", 3 * 352, 352, 3, dtype="uint8", **place) as file:
        file.write(pixels)
    return path


def request_for(scene, output, **given):
    given = {"options": OPTIONS, "workers": None if "scheduler" in given else 0} | given
    return DetectRequest(str(scene), str(output), **given)


def finished_parts(folder):
    return {path for path in folder.rglob("*.npz") if path.parent.name not in ("borders", "halos")}


def wait_until(condition, seconds=600):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.05)
    return value


def on_reaching(stage, action):
    """A progress callback that acts once, when the first task of a stage has finished."""

    def progress(reached, done, total):
        if (reached, done) == (stage, 1):
            action()

    return progress
