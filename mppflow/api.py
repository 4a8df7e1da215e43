"""The functions for Python programs."""

import sys
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import partial
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any, Literal

from mppflow.detection.options import DetectOptions
from mppflow.detection.request import open_detection, write_exports
from mppflow.detection.run import DetectionRun, detect_scene
from mppflow.execution.cluster import connect
from mppflow.execution.executor import Executor, ThreadExecutor, usual_worker_count
from mppflow.execution.gpus import visible_gpus
from mppflow.execution.run import Driver, Run, drive
from mppflow.models.inference import open_scene_for
from mppflow.models.model import DEFAULT_MODEL, Model, load_model
from mppflow.tables.read import to_geodataframe
from mppflow.utils.storage import Location

if TYPE_CHECKING:
    from geopandas import GeoDataFrame
    from xarray import Dataset

Span = Sequence[float] | str  # the least and the largest size in metres: (3, 7) or "3-7"


def detect(
    scene: Any,
    model: Location | Model = DEFAULT_MODEL,
    *,
    aoi: Any = None,
    water: Any = None,
    min_score: float | None = None,
    gsd: float | None = None,
    bands: Sequence[int] | int | str | None = None,
    nodata: float | Literal["none"] | None = None,
    date_pattern: str | None = None,
    cloud_mask: Location | None = None,
    method: Literal["mpp", "localmax"] = "mpp",
    skip: bool = True,
    chunk: int | None = None,
    halo: int | None = None,
    device: Literal["auto", "cpu", "cuda"] = "auto",
    sampler: Literal["auto", "compiled", "cuda", "torch"] = "auto",
    seed: int = 0,
    diameter: Span | None = None,
    width: Span | None = None,
    length: Span | None = None,
    set: Mapping[str, Any] | Sequence[str] | None = None,
    footprints: Location | None = None,
    segments: Location | None = None,
    terrain: Location | None = None,
    surface: Location | None = None,
    cityjson: Location | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    work: Location | None = None,
    **options: Any,
) -> "GeoDataFrame":
    """Find the objects in a scene.

    Args:
        scene: A raster's path or URL, or an xarray DataArray.
        model: A built-in model's name, a model's folder, or a loaded model.
        aoi: Polygons to search in: a file, a GeoDataFrame or a shapely geometry.
        water: Polygons of the water, likewise, in place of the estimate that `harbour` makes.
        min_score: The lowest score to keep; by default the model's threshold.
        gsd: The pixel size in metres, for an image without a CRS.
        bands: Red, green and blue, or one band, counted from 1.
        nodata: The value of fill pixels, in place of the file's tag.
        date_pattern: How the file's name gives its date, such as `"%d%m%Y"`, or `"none"`.
        cloud_mask: A mask's file, `"test"` to find cloud in the pixels, or `"none"`.
        method: The point process, or the local maxima that it starts from.
        skip: Whether to skip ground that the screening network finds empty.
        chunk, halo: A chunk's side and its overlap, in pixels of the model's grid.
        device, sampler: Where to compute, and which implementation of the sampler to use.
        seed: Seeds the sampler.
        diameter, width, length: Sizes in metres, such as `(3, 7)`, for a model without a network.
        set: Settings to override, by their path in `model.toml`.
        footprints, segments, terrain, surface, cityjson: Further files to write, for buildings.
        workers: The number of processes to start; 0 works in the calling thread. By default it
            runs on the current dask client, or else on threads.
        scheduler: The address of a dask scheduler to use instead.
        work: A folder or URL for checkpoints. Workers on other machines need one that all share.

    Returns:
        The table of objects, in the scene's CRS. Its `attrs["coverage"]` is the share of the
        image, or of `aoi` in it, that was seen clearly.

    Example:
        >>> cars = mppflow.detect("scene.tif", min_score=0.5)
        >>> cars.to_file("cars.gpkg")
    """
    checked = DetectOptions.from_arguments(locals(), options)
    exports = {"footprints": footprints, "segments": segments, "cityjson": cityjson}
    exports |= {"terrain": terrain, "surface": surface}

    def publish(detection: DetectionRun) -> "GeoDataFrame":
        write_exports(detection, exports)
        table = detection.table()
        detection.clean_up()
        found = to_geodataframe(table, detection.scene.grid.crs)
        found.attrs["coverage"] = detection.coverage.share if detection.coverage else None
        return found

    with _work_folder(work) as folder:
        open_run = partial(open_detection, scene, model, checked, folder, aoi, exports, water=water)
        return detect_scene(open_run, partial(_workers, workers, scheduler), publish, Driver())


def track(
    frames: Any,
    model: Location | Model = "movers",
    *,
    gsd: float | None = None,
    fps: float | None = None,
    max_speed: float | None = None,
    register: bool = True,
    bands: Sequence[int] | int | str | None = None,
    nodata: float | Literal["none"] | None = None,
    min_score: float | None = None,
    chunk: int | None = None,
    chunk_frames: int = 32,
    seed: int = 0,
    diameter: Span | None = None,
    width: Span | None = None,
    length: Span | None = None,
    set: Mapping[str, Any] | Sequence[str] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    work: Location | None = None,
    **options: Any,
) -> "GeoDataFrame":
    """Follow moving objects through a sequence of frames.

    Args:
        frames: Image files, their folder, a video, a zarr stack or an xarray DataArray.
        fps: Frames a second, in place of the frames' own times.
        max_speed: The longest step between two frames, in their pixels.
        register: Whether to align the frames first.
        min_score: The lowest score to keep; by default 0.
        chunk_frames: The most frames in a chunk.
        model, gsd, bands, nodata, chunk, seed, diameter, width, length, set: As for `detect`.
        workers, scheduler, work: As for `detect`.

    Returns:
        The table of objects, with a row for each `track` in each `frame`.

    Example:
        >>> rows = mppflow.track("frames", fps=10)
        >>> speeds = rows.groupby("track").speed_mps.median()
    """
    from mppflow.tracking.options import TrackOptions
    from mppflow.tracking.request import table_of
    from mppflow.tracking.run import TrackingRun, open_tracking

    checked = TrackOptions.from_arguments({**locals(), "registers": register}, options)

    def publish(tracking: TrackingRun) -> "GeoDataFrame":
        table = table_of(tracking)
        tracking.clean_up()
        return to_geodataframe(table, tracking.frames.first.grid.crs)

    with _work_folder(work) as folder:
        open_run = partial(open_tracking, frames, model, checked, folder)
        return drive(open_run, partial(_workers, workers, scheduler), publish, Driver())


def energy_maps(
    scene: Any,
    model: Location | Model = DEFAULT_MODEL,
    *,
    gsd: float | None = None,
    bands: Sequence[int] | None = None,
) -> "Dataset":
    """Return what a model's network says at each pixel of the model's grid.

    Args:
        scene, model, gsd, bands: As for `detect`.

    Returns:
        A lazy Dataset of `centre_logit`, `position_energy`, `mark_energy`, `length_m`, `width_m`
        and `heading_deg`. All are NaN on nodata, and the last four where no centre could be.

    Example:
        >>> maps = mppflow.energy_maps("scene.tif")
        >>> maps.position_energy.rio.to_raster("energy.tif")
    """
    from mppflow.detection.energy_maps import lazy_maps
    from mppflow.scenes.open import PIXELS_ONLY

    options, model = DetectOptions.checked({"gsd": gsd, "bands": bands}), load_model(model)
    opened = open_scene_for(model, scene, gsd=options.gsd, bands=options.bands, **PIXELS_ONLY)
    return lazy_maps(opened, model)


def _work_folder(work: Location | None) -> AbstractContextManager[Location]:
    return nullcontext(work) if work else TemporaryDirectory(prefix="mppflow-")


def _workers(
    workers: int | None, scheduler: str | None, run: Run
) -> AbstractContextManager[Executor]:
    if workers is not None or scheduler:
        return connect(workers, scheduler, run.uses_gpus)
    if "distributed" in sys.modules:
        from distributed import default_client

        from mppflow.execution.dask import DaskExecutor

        with suppress(ValueError):
            return nullcontext(DaskExecutor(default_client()))
    # Not processes: they take seconds to start, and each would need a copy of an array.
    gpus = len(visible_gpus()) if run.uses_gpus else 0
    return nullcontext(ThreadExecutor(usual_worker_count(), gpus))
