"""Open any source as a scene, from its metadata and one fixed sample."""

import datetime as dt
import math
import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from mppflow.errors import SceneError, SettingsError
from mppflow.scenes.acquisition import acquisition_time, in_utc
from mppflow.scenes.bands import alpha_threshold, choose_bands, possible_alpha
from mppflow.scenes.failures import label_of
from mppflow.scenes.files import BandFiles, RasterFile
from mppflow.scenes.kinds import declared_kind, looks_like_heights
from mppflow.scenes.planning import check_size, metres, plan_grid
from mppflow.scenes.sample import Patches, calibrate, sample_digest
from mppflow.scenes.scene import Scene
from mppflow.scenes.source import Header, Source
from mppflow.scenes.versions import digest

READING_VERSION = 1  # raised when the same file would give other pixels, so that no work is reused


def open_scene(
    source: Any,
    resolution: float,
    *,
    gsd: float | None = None,
    bands: Sequence[int] | None = None,
    name: str | None = None,
    datetime: dt.datetime | None = None,
    near_infrared: bool = False,
) -> Scene:
    """Open a path, a URL, an xarray DataArray, or a list of paths or URLs with one band each.

    `resolution` is the model's, and `gsd` the pixel size of an image without a CRS, in metres.
    `bands` count from 1. `near_infrared` reads NIR, red and green from a source that has them.
    """
    if gsd is not None and not 0 < gsd < math.inf:
        raise SettingsError(f"--gsd is {gsd}: give the size of a pixel in metres, above 0")
    reader, header = _open_source(source)
    label = reader.label
    check_size(label, header.bounds)
    chosen = choose_bands(label, header, bands, near_infrared)
    grid = plan_grid(label, header.bounds, header.georeference, resolution, gsd)
    mismatch = (
        f"with {metres(resolution / min(grid.scale))} pixels, "
        f"and the model needs optical imagery at about {metres(resolution)}"
    )
    if kind := declared_kind(header, chosen):
        raise SceneError(f"{label} is {kind} {mismatch}: give a picture of the same ground")
    pixel_size = resolution / math.sqrt(math.prod(grid.scale))
    picture, sample = calibrate(reader, header, chosen, pixel_size)
    if bands is None and looks_like_heights(sample):
        raise SceneError(
            f"{label} looks like an elevation model {mismatch}: if it is a picture, add --bands 1"
        )
    if near_infrared and bands is None and _is_transparency(header, chosen[0], sample):
        chosen = choose_bands(label, header, None, False)
        picture, sample = calibrate(reader, header, chosen, pixel_size)
    settings = (chosen, header.bands, picture.stretch, picture.alpha, grid)
    time, is_rough = (in_utc(datetime), False) if datetime else acquisition_time(header.tags)
    return Scene(
        name=name or header.name,
        datetime=time,
        fingerprint=digest(READING_VERSION, header.version, sample_digest(sample), *settings),
        grid=grid,
        picture=picture,
        is_time_rough=is_rough,
    )


def _is_transparency(header: Header, band: int, sample: Patches) -> bool:
    """Of the first band of the sample, which was taken for near-infrared."""
    if not sample or band != possible_alpha(header, ()):
        return False
    values = np.concatenate([bands[0][valid] for bands, valid in sample])
    return bool(values.any()) and alpha_threshold(header, values) is not None


def _open_source(source: Any) -> tuple[Source, Header]:
    reader: Source
    if isinstance(source, list | tuple) and source:
        files = tuple(RasterFile(_location(part)) for part in source)
        reader = BandFiles(files) if len(files) > 1 else files[0]
    elif not isinstance(source, str | os.PathLike):
        from mppflow.scenes.arrays import GivenArray

        reader = GivenArray(source)
    elif _is_zarr(location := _location(source)):
        from mppflow.scenes.arrays import ZarrStore

        reader = ZarrStore(location)
    else:
        reader = RasterFile(location)
    try:
        return reader, reader.header()
    except SceneError as error:
        if not isinstance(reader, RasterFile) or "Range downloading" not in str(error):
            raise
    # A simple web server sends only whole files.
    reader = RasterFile(f"/vsicurl_streaming/{reader.location}")
    return reader, reader.header()


def _location(source: str | os.PathLike[str]) -> str:
    """Absolute, since workers have working folders of their own."""
    location = os.path.expanduser(os.fspath(source).removeprefix("file://"))
    is_gdal_syntax = ":" in location and not os.path.exists(location)
    return location if is_gdal_syntax or location.startswith("/") else os.path.abspath(location)


def _is_zarr(location: str) -> bool:
    parts = label_of(location).lower().split("/")
    markers = ("zarr.json", ".zgroup", ".zarray")
    is_named = any(part.endswith(".zarr") for part in parts) and not os.path.isfile(location)
    return is_named or any(os.path.isfile(os.path.join(location, name)) for name in markers)
