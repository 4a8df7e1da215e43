"""Open any source as a scene, from its metadata and one fixed sample."""

import datetime as dt
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from mppflow.errors import SceneError, SettingsError
from mppflow.scenes.acquisition import acquisition_time, in_utc
from mppflow.scenes.bands import alpha_threshold, choose_bands, possible_alpha
from mppflow.scenes.grid import Grid
from mppflow.scenes.heights import open_relief
from mppflow.scenes.kinds import ELEVATION, declared_kind, looks_like_heights
from mppflow.scenes.picture import Picture
from mppflow.scenes.planning import check_size, metres, plan_grid
from mppflow.scenes.readers import open_source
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
    heights: str | None = None,
    shows_heights: bool = False,
) -> Scene:
    """Open a path, a URL, an xarray DataArray, or a list of paths or URLs with one band each.

    `resolution` is the model's, and `gsd` the pixel size of an image without a CRS, in metres.
    `bands` count from 1. `near_infrared` reads NIR, red and green from a source that has them.
    `heights` reads a surface model in these units, or "auto". Otherwise one is refused, unless
    `shows_heights` asks for it in shades of grey.
    """
    if gsd is not None and not 0 < gsd < math.inf:
        raise SettingsError(f"--gsd is {gsd}: give the size of a pixel in metres, above 0")
    reader, header = open_source(source)
    label = reader.label
    check_size(label, header.bounds)
    place = label, header.bounds, header.georeference, resolution, gsd
    picture: Picture
    if heights:
        picture, sample = open_relief(reader, header, bands, heights)
        grid = plan_grid(*place, are_heights=True)
        settings: tuple[Any, ...] = (picture.bands, header.bands, picture.scale, heights, grid)
    else:
        chosen = choose_bands(label, header, bands, near_infrared)
        grid = plan_grid(*place)
        picture, sample = _open_picture(reader, header, chosen, grid, bands is None, shows_heights)
        if near_infrared and bands is None and _is_transparency(header, chosen[0], sample):
            chosen = choose_bands(label, header, None, False)
            picture, sample = _open_picture(reader, header, chosen, grid, True, shows_heights)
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


def _open_picture(
    reader: Source,
    header: Header,
    chosen: tuple[int, ...],
    grid: Grid,
    is_guessed: bool,
    shows_heights: bool,
) -> tuple[Picture, Patches]:
    label, resolution = reader.label, grid.resolution
    mismatch = (
        f"with {metres(resolution / min(grid.scale))} pixels, "
        f"and the model needs optical imagery at about {metres(resolution)}"
    )
    kind = declared_kind(header, chosen)
    if kind and not (shows_heights and kind == ELEVATION):
        other = ", or use --model buildings" if kind == ELEVATION else ""
        raise SceneError(f"{label} is {kind} {mismatch}: give a picture of the same ground{other}")
    picture, sample = calibrate(
        reader, header, chosen, resolution / math.sqrt(math.prod(grid.scale))
    )
    if is_guessed and not shows_heights and looks_like_heights(sample):
        raise SceneError(
            f"{label} looks like an elevation model {mismatch}: use --model buildings, "
            "or if it is a picture, add --bands 1"
        )
    return picture, sample


def _is_transparency(header: Header, band: int, sample: Patches) -> bool:
    """Of the first band of the sample, which was taken for near-infrared."""
    if not sample or band != possible_alpha(header, ()):
        return False
    values = np.concatenate([bands[0][valid] for bands, valid in sample])
    return bool(values.any()) and alpha_threshold(header, values) is not None
