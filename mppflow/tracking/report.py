"""A report of tracks on their frames."""

import glob
import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import shapely

from mppflow.errors import SceneError, TableError
from mppflow.report.detections import place_detections
from mppflow.report.page import page
from mppflow.report.write import check_report_output
from mppflow.scenes.gdal import RasterFile
from mppflow.scenes.grid import Grid
from mppflow.scenes.open import is_zarr
from mppflow.tables.formats import suffix_of
from mppflow.tables.geometry import centres, on_grid
from mppflow.tables.layer import Layer
from mppflow.tables.sequences import (
    frames_and_tracks,
    has_tracks,
    pixel_places,
    read_any,
    read_tracks,
)
from mppflow.tracking.frames import page_count
from mppflow.tracking.video import is_video
from mppflow.utils.progress import Progress, silent
from mppflow.utils.storage import Location, filesystem, write_bytes


def is_sequence(source: str, table: Location) -> bool:
    """Whether `source` names frames: a video, a folder, a pattern, or a stack for tracks."""
    if is_video(source):
        return True
    if is_zarr(source) or _has_pages(source):
        return has_tracks(layer := read_any(table)) and len(set(layer.text(("frame",)))) > 1
    if ":" in source and not source.startswith("s3://"):
        return False
    system, path = filesystem(source)
    is_pattern = glob.has_magic(source) and not system.exists(path)
    return is_pattern or (system.isdir(path) and _has_tracks_or_nothing(table))


def _has_pages(source: str) -> bool:
    is_tiff = suffix_of(source) in (".tif", ".tiff") and os.path.isfile(source)
    with suppress(SceneError):  # the report of one image says what is wrong with it
        return is_tiff and page_count(RasterFile(source)) > 1
    return False


def _has_tracks_or_nothing(table: Location) -> bool:
    return has_tracks(layer := read_any(table)) or not len(layer)


def write_track_report(
    table: Location,
    source: str,
    output: Location,
    *,
    gsd: float | None = None,
    bands: Sequence[int] | None = None,
    min_score: float = 0.0,
    mot_origin: int = 1,
    progress: Progress = silent,
) -> int:
    """A page that plays the frames, or a picture of every track. Counts the objects."""
    from mppflow.tracking.frames import open_frames  # which no report of one image should wait for

    check_report_output(output, source)
    layer, is_page = read_tracks(table, mot_origin), suffix_of(output) != ".png"
    frames = open_frames(source, gsd, bands, recorded_gsd=layer.metadata.get("gsd"))
    grid, layer = frames.first.grid, layer[layer.scores >= min_score]
    frame, track = frames_and_tracks(layer)
    size = layer.metadata.get("image_size")
    if frame.max(initial=0) >= len(frames) or (size and tuple(size[::-1]) != grid.source_shape):
        raise TableError(
            f"{table} is not of the {len(frames)} frames of {grid.source_shape[1]} × "
            f"{grid.source_shape[0]} px in {source}: give those in which the tracks were found"
        )
    layer = replace(layer, attributes=layer.attributes.assign(frame=frame, track=track))
    layer = _in_own_pixels(layer[np.argsort(frame, kind="stable")], grid)
    found = place_detections([layer], frames.first, is_page, sequence=True)
    if is_page:
        scenes = [frames[index] for index in range(len(frames))]
        content = page(frames.first, found, None, progress, frames=scenes, scaled=frames.has_scale)
    else:
        from mppflow.report.png import track_overlay  # matplotlib is slow to import

        content = track_overlay(frames.first, found, frames.has_scale, progress)
    write_bytes(output, content)
    return len(found)


def _in_own_pixels(layer: Layer, grid: Grid) -> Layer:
    """Move outlines into each frame's own pixels, since frames are shown as they were taken."""
    if layer.crs is None or grid.crs is None or (places := pixel_places(layer)) is None:
        return layer
    outlines = shapely.transform(on_grid(layer.geometries, layer.crs, grid), grid.to_source)
    if shapely.is_missing(outlines).any():
        return layer
    xy, owners = shapely.get_coordinates(outlines, return_index=True)
    shapely.set_coordinates(outlines, xy + (places - centres(outlines))[owners])
    return replace(layer, geometries=outlines, crs=None, certain=True)
