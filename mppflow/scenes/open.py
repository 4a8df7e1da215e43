"""Open a file, URL, zarr store or array as a `Scene`, from its header and one fixed sample."""

import contextlib
import datetime as dt
import logging
import math
import os
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np
from pyproj.exceptions import ProjError

from mppflow.errors import SceneError, SettingsError
from mppflow.scenes.acquisition import TimeSource, in_utc, scene_time
from mppflow.scenes.archives import join_zip, only_image_in_zip, split_zip
from mppflow.scenes.cloud_masks import open_cloud_mask
from mppflow.scenes.datasets import Signer, signed
from mppflow.scenes.dsm import ELEVATION, declared_kind, looks_like_heights, open_dsm
from mppflow.scenes.gdal import BandFiles, RasterFile
from mppflow.scenes.grid import Grid, check_size, metres, plan_grid
from mppflow.scenes.radiometry import RgbSource, alpha_threshold, choose_bands, possible_alpha
from mppflow.scenes.sample import Patches, calibrate, sample_digest
from mppflow.scenes.scene import Scene
from mppflow.scenes.source import Header, Source
from mppflow.utils.failures import redact_url
from mppflow.utils.fingerprint import digest

# Options of `open_scene` for callers that want neither the scene's date nor its cloud.
PIXELS_ONLY: dict[str, Any] = {"date_pattern": "none", "cloud_mask": "none"}

log = logging.getLogger(__name__)


def open_source(source: Any, sign: Signer | None = None) -> tuple[Source, Header]:
    """Return the reader and the header of anything that `open_scene` takes. No pixel is read."""
    reader: Source
    if isinstance(source, list | tuple) and len(source) > 1:
        reader = BandFiles(tuple(_raster_file(_location(part), sign) for part in source))
    elif isinstance(source, list | tuple) and source:
        return open_source(source[0], sign)
    elif isinstance(source, Source):
        reader = source
    elif not isinstance(source, str | os.PathLike):
        from mppflow.scenes.xarray import GivenArray

        reader = GivenArray(source)
    elif is_zarr(location := _location(source)):
        from mppflow.scenes.zarr import ZarrStore

        reader = ZarrStore(signed(location, sign))
    else:
        return _open_file(_raster_file(location, sign))
    return reader, reader.header()


def _raster_file(location: str, sign: Signer | None) -> RasterFile:
    if (zipped := split_zip(location)) and not zipped[1]:
        location = join_zip(zipped[0], only_image_in_zip(signed(zipped[0], sign)))
    return RasterFile(location, sign=sign)


def _open_file(file: RasterFile) -> tuple[RasterFile, Header]:
    try:
        return file.as_shown(file.header())
    except SceneError as error:
        if "Range downloading" not in str(error):
            raise
    # A simple web server sends only whole files.
    file = RasterFile(f"/vsicurl_streaming/{file.location}", sign=file.sign)
    return file.as_shown(file.header())


def _location(source: str | os.PathLike[str]) -> str:
    """Make a path absolute, since workers have working folders of their own."""
    location = os.path.expanduser(os.fspath(source).removeprefix("file://"))
    if split_zip(inner := location.removeprefix("/vsizip/")):
        location = inner
    is_gdal_syntax = ":" in location and not (os.path.exists(location) or split_zip(location))
    is_absolute = is_gdal_syntax or "://" in location or location.startswith("/")
    return location if is_absolute else os.path.abspath(location)


def is_zarr(location: str) -> bool:
    """Tell whether a path or URL names a zarr store, or something inside one."""
    parts = redact_url(location).lower().split("/")
    markers = ("zarr.json", ".zgroup", ".zarray")
    is_named = any(part.endswith(".zarr") for part in parts) and not os.path.isfile(location)
    return is_named or any(os.path.isfile(os.path.join(location, name)) for name in markers)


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
    nodata: float | Literal["none"] | None = None,
    date_pattern: str | None = None,
    cloud_mask: str | os.PathLike[str] | None = None,
    sign: Signer | None = None,
) -> Scene:
    """Open a path, a URL, an xarray DataArray, or a list of paths or URLs with one band each.

    `resolution` is the model's, and `gsd` the pixel size of an image without a CRS, in metres.
    `bands` count from 1. `near_infrared` reads NIR, red and green from a source that has them.
    `heights` reads a surface model in these units, or "auto". Otherwise one is refused, unless
    `shows_heights` asks for it in shades of grey.

    `nodata` is the value of fill, in place of the file's tag; with "none", no fill is guessed.
    `date_pattern` reads the date from the name (see `scene_time`), unless `datetime` gives it.
    `cloud_mask` is a file, "test" to test the pixels, or "none" to look for no cloud; by default
    it is a provider's mask beside the image, or else the test. `sign` signs each URL on opening.
    """
    if gsd is not None and not 0 < gsd < math.inf:
        raise SettingsError(f"--gsd is {gsd}: give the size of a pixel in metres, above 0")
    if heights and cloud_mask == "test":
        raise SettingsError("--cloud-mask test needs a picture, and the model reads heights")
    reader, header = open_source(source, sign)
    label = reader.label
    if nodata is not None and nodata != "none":
        header = _with_nodata(label, header, nodata)
    guesses_fill = nodata is None
    check_size(label, header.bounds)
    place = label, header.bounds, header.georeference, resolution, gsd
    picture: RgbSource
    if heights:
        picture, sample = open_dsm(reader, header, bands, heights, guesses_fill)
        grid = plan_grid(*place, are_heights=True)
        settings: tuple[Any, ...] = (picture.bands, header.bands, picture.scale, heights, grid)
    else:
        chosen = choose_bands(label, header, bands, near_infrared)
        grid = plan_grid(*place)
        picture_of = partial(_open_picture, reader, header, grid, bands is None, shows_heights)
        picture, sample = picture_of(chosen, guesses_fill)
        if near_infrared and bands is None and _is_transparency(header, chosen[0], sample):
            chosen = choose_bands(label, header, None, False)
            picture, sample = picture_of(chosen, guesses_fill)
        settings = (chosen, header.bands, picture.stretch, picture.alpha, grid)
    time_source: TimeSource | None = "given"
    if datetime is None:
        datetime, time_source = scene_time(label, header.name, header.tags, date_pattern)
    elif date_pattern not in (None, "none"):
        log.warning("%s is dated by its listing, so --date-pattern is ignored", label)
    mask = None
    if cloud_mask not in ("none", "test") and (cloud_mask or not heights):
        first = reader.files[0] if isinstance(reader, BandFiles) else reader
        image = first.location if isinstance(first, RasterFile) else None
        image = image and image.removeprefix("/vsicurl_streaming/")
        mask = open_cloud_mask(_location(cloud_mask) if cloud_mask else None, image, grid, sign)
    # Only when given, so that other scenes keep the fingerprints that catalogues have stored.
    settings += (mask.version,) if mask else ()
    settings += () if guesses_fill else (nodata,)
    return Scene(
        name=name or header.name,
        datetime=in_utc(datetime) if datetime else None,
        fingerprint=digest(READING_VERSION, header.version, sample_digest(sample), *settings),
        grid=grid,
        picture=picture,
        time_source=time_source,
        cloud_mask=mask,
        tests_cloud=cloud_mask != "none" and not heights,
        is_quick=header.is_quick,
    )


def _with_nodata(label: str, header: Header, value: float) -> Header:
    dtype = np.dtype(header.dtype)
    if dtype.kind in "iu" and not (
        float(value).is_integer() and np.iinfo(dtype).min <= value <= np.iinfo(dtype).max
    ):
        raise SceneError(f"--nodata {value:g} cannot occur in {label}, which is {dtype}: mend it")
    return replace(header, bands=tuple(replace(band, nodata=value) for band in header.bands))


def _open_picture(
    reader: Source,
    header: Header,
    grid: Grid,
    is_guessed: bool,
    shows_heights: bool,
    chosen: tuple[int, ...],
    guesses_fill: bool,
) -> tuple[RgbSource, Patches]:
    label, resolution = reader.label, grid.resolution
    mismatch = (
        f"with {metres(resolution / min(grid.scale))} pixels, "
        f"and the model needs optical imagery at about {metres(resolution)}"
    )
    kind = declared_kind(header, chosen)
    if kind and not (shows_heights and kind == ELEVATION):
        other = ", or use --model buildings" if kind == ELEVATION else ""
        raise SceneError(f"{label} is {kind} {mismatch}: give a picture of the same ground{other}")
    pixel_size = resolution / math.sqrt(math.prod(grid.scale))
    picture, sample = calibrate(reader, header, chosen, pixel_size, guesses_fill)
    if is_guessed and not shows_heights and looks_like_heights(header, sample):
        raise SceneError(
            f"{label} looks like an elevation model {mismatch}: use --model buildings, "
            "or if it is a picture, add --bands 1"
        )
    return picture, sample


def _is_transparency(header: Header, band: int, sample: Patches) -> bool:
    """Tell whether the sample's first band, which was taken for near-infrared, is alpha."""
    if not sample or band != possible_alpha(header, ()):
        return False
    values = np.concatenate([bands[0][valid] for bands, valid in sample])
    return bool(values.any()) and alpha_threshold(header, values) is not None


FALLBACK = 0.5  # metres, where the size is unknown and open_scene will say why
MOST_STRETCH = 1.45  # of the longer side of an oblong pixel


def open_native(
    source: Any,
    gsd: float | None,
    bands: Sequence[int] | None,
    recorded_gsd: float | None = None,
    nodata: float | Literal["none"] | None = None,
) -> Scene:
    """Open a scene at its own resolution, for reports and for frames.

    `recorded_gsd`, a table's pixel size, stands in for `gsd` if the scene has no CRS.
    """
    _, header = open_source(source)
    place = header.georeference
    sizes = np.array([FALLBACK])
    if place is not None and place.wkt:
        middle = np.tile([header.bounds.width / 2, header.bounds.height / 2], (2, 1))
        with contextlib.suppress(ProjError):
            sizes = place.measure(middle, middle + np.eye(2))[0]
    elif gsd := gsd or recorded_gsd:
        sizes = np.array([gsd])
    elif place is not None and place.transform is not None:
        step = math.hypot(place.transform.a, place.transform.d)
        sizes = np.array([max(step, FALLBACK / 10)])  # a tiny step is in degrees, and is refused
    resolution = float(f"{max(sizes.min(), sizes.max() / MOST_STRETCH):.3g}")
    return open_scene(
        source,
        resolution if 0 < resolution < math.inf else FALLBACK,
        gsd=gsd,
        bands=bands,
        shows_heights=True,
        nodata=nodata,
        **PIXELS_ONLY,
    )
