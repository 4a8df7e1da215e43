"""Rasters that GDAL reads: one file with all the bands, or one file a band."""

import glob
import logging
import os
import uuid
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import PurePosixPath
from typing import Any, TypeVar
from urllib.parse import unquote

import numpy as np
from PIL import Image, PngImagePlugin, TiffImagePlugin
from pyproj import CRS
from pyproj.exceptions import CRSError
from rasterio.enums import MaskFlags
from rasterio.errors import RasterioIOError

from mppflow.errors import SceneError
from mppflow.scenes.archives import find_sidecar, local_file, split_zip
from mppflow.scenes.datasets import Signer, borrowed, is_refusal, refusal, signed, with_retries
from mppflow.scenes.georeference import Georeference, from_control_points
from mppflow.scenes.grid import Orientation, check_size
from mppflow.scenes.source import Band, Bands, Header, Mask
from mppflow.scenes.sparse import survey
from mppflow.shapes import Window
from mppflow.utils.failures import cause_of, reading, redact_url
from mppflow.utils.fingerprint import digest, version_of
from mppflow.utils.storage import read_text

Result = TypeVar("Result")

MAX_BLOCK_BYTES = 2**30
MAX_QUICK_BLOCK = 512  # pixels a side
_QUICK = {f"GTIFF {codec}" for codec in ("NONE", "DEFLATE", "ZSTD")}
_LOSSY = ("JPEG", "WEBP", "JXL")
_VIDEO = (".mp4", ".mov", ".avi", ".mkv", ".webm")
_ARCHIVES = (".gz", ".tgz", ".tar", ".bz2", ".xz", ".7z", ".rar")
_ORIENTATION_TAG = 274
_EXIF_ORIENTATIONS = {
    "2": Orientation(flip_x=True),
    "3": Orientation(flip_x=True, flip_y=True),
    "4": Orientation(flip_y=True),
    "5": Orientation(swap=True),
    "6": Orientation(flip_y=True, swap=True),
    "7": Orientation(flip_x=True, flip_y=True, swap=True),
    "8": Orientation(flip_x=True, swap=True),
}

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class RasterFile:
    """A `Source` that is one file or URL."""

    location: str = field(repr=False)  # may hold a token
    ticket: str = field(default_factory=lambda: uuid.uuid4().hex, repr=False, compare=False)
    sign: Signer | None = field(default=None, repr=False, compare=False)
    orientation: Orientation = field(default_factory=Orientation)  # from stored to shown

    @property
    def label(self) -> str:
        return redact_url(self.location.removeprefix("/vsicurl_streaming/"))

    def header(self) -> Header:
        # GDAL would take a STAC item for a mosaic, and fetch whatever its links point to.
        if self.label.lower().endswith((".json", ".geojson")):
            raise SceneError(
                f"{self.label} is JSON, not a raster image: give STAC items to `mppflow ingest`"
            )
        with reading(self.label):
            try:
                return self._using(self._describe)
            except RasterioIOError as error:
                raise SceneError(self._why_not(cause_of(error))) from None

    def as_shown(self, header: Header) -> tuple["RasterFile", Header]:
        """Return a photo and its header as viewers and labelling tools show it, turned by EXIF.

        A georeferenced image stays as it is stored, since its georeferencing describes that.
        """
        if header.georeference is not None:
            return self, header
        with reading(self.label):
            orientation = self._using(_exif_orientation)
        if orientation == Orientation():
            return self, header
        bounds = orientation.upright_bounds(header.bounds)
        shown = replace(header, bounds=bounds, stored_blocks=None, likely_data=())
        return replace(self, orientation=orientation), shown

    def read(self, bands: tuple[int, ...], window: Window) -> Bands:
        indexes = [band + 1 for band in bands]
        return self._read(window, lambda dataset, ranges: dataset.read(indexes, window=ranges))

    def read_mask(self, window: Window) -> Mask:
        return self._read(window, lambda data, ranges: data.read_masks([1], window=ranges))[0] > 0

    def _read(self, window: Window, read: Callable[[Any, Any], Bands]) -> Bands:
        def read_as_shown(dataset: Any) -> Bands:
            if self.orientation == Orientation():
                return read(dataset, _ranges(window))
            stored = self.orientation.source_window(window, Window(0, 0, *dataset.shape[::-1]))
            return np.stack([self.orientation.upright(b) for b in read(dataset, _ranges(stored))])

        with reading(self.label):
            return self._using(read_as_shown)

    def _using(self, action: Callable[[Any], Result]) -> Result:
        def attempt() -> Result:
            with borrowed(self.location, self.ticket, self.sign) as dataset:
                return action(dataset)

        try:
            return with_retries(self.location, attempt)
        except RasterioIOError as error:
            if "://" in self.location and is_refusal(cause_of(error)):
                raise refusal(self.label, cause_of(error)) from None
            raise

    def _why_not(self, cause: str) -> str:
        if any(words in cause for words in ("No such file", "does not exist", "code: 404")):
            if "*" in self.label:
                return f"{self.label} is a pattern: name one image, or use `mppflow ingest`"
            return f"{self.label} does not exist: check the path"
        if "not recognized as" not in cause:
            return f"cannot open {self.label} ({cause}): check that it is complete and reachable"
        if os.path.isdir(self.location):
            return f"{self.label} is a folder: name one image in it, or use `mppflow ingest`"
        if self.label.lower().endswith(_ARCHIVES):
            return f"{self.label} is an archive, and only zip files are read in place: unpack it"
        if self.label.lower().endswith(_VIDEO):
            return f"{self.label} is a video: give it to `mppflow track`, alone"
        return f"{self.label} is not a raster image: give a GeoTIFF, JPEG 2000, PNG, JPEG or VRT"

    def _describe(self, dataset: Any) -> Header:
        if dataset.count == 0:
            example = (
                f", such as {redact_url(dataset.subdatasets[0])}" if dataset.subdatasets else ""
            )
            raise SceneError(f"{self.label} has no bands of its own: name one image in it{example}")
        bounds = Window(0, 0, dataset.width, dataset.height)
        check_size(self.label, bounds)
        dtype = "complex64" if "complex" in dataset.dtypes[0] else dataset.dtypes[0]
        height, width = dataset.block_shapes[0]
        if height * width * dataset.count * np.dtype(dtype).itemsize > MAX_BLOCK_BYTES:
            raise SceneError(
                f"{self.label} is stored in blocks of {width:,} × {height:,} px, too large to hold "
                "in memory: rewrite it in tiles, with gdal_translate -of COG"
            )
        colours = [colour.name for colour in dataset.colorinterp]
        names = [name or "" for name in dataset.descriptions]
        units = [unit or "" for unit in dataset.units]
        columns = (names, colours, dataset.nodatavals, dataset.scales, dataset.offsets, units)
        structure = dataset.tags(ns="IMAGE_STRUCTURE")
        encoding = f"{dataset.driver} {structure.get('COMPRESSION')}".upper()
        stored_blocks, likely_data = survey(dataset)
        stem = PurePosixPath(self.label.replace(os.sep, "/")).stem
        zipped = split_zip(self.location)
        return Header(
            name=unquote(stem) if self.label.startswith("http") else stem,
            bounds=bounds,
            dtype=dtype,
            bands=tuple(Band(*values) for values in zip(*columns, strict=True)),
            georeference=self._georeference(dataset),
            version=version_of([signed(zipped[0], self.sign)] if zipped else dataset.files),
            tags=dataset.tags(ns="IMAGERY") | dataset.tags(ns="EXIF") | dataset.tags(),
            palette=_palette(dataset) if colours[0] == "palette" else None,
            has_mask=list(dataset.mask_flag_enums[0]) == [MaskFlags.per_dataset],
            is_lossy=any(name in encoding for name in _LOSSY)
            and structure.get("COMPRESSION_REVERSIBILITY") != "LOSSLESS",
            is_quick=encoding in _QUICK
            and max(height, width) <= MAX_QUICK_BLOCK
            and os.path.isfile(self.location),
            stored_blocks=stored_blocks,
            likely_data=likely_data,
        )

    def _georeference(self, dataset: Any) -> Georeference | None:
        transform = dataset.transform
        is_placed = not (transform.is_identity or transform.is_degenerate)
        if is_placed and dataset.crs:
            return Georeference(dataset.crs.to_wkt(version="WKT2_2019"), transform)
        points, crs = dataset.gcps
        wkt = crs.to_wkt(version="WKT2_2019") if crs else None
        if fitted := from_control_points(wkt, [(p.col, p.row, p.x, p.y) for p in points]):
            return fitted
        if dataset.rpcs:
            return Georeference(CRS.from_epsg(4326).to_wkt(), rpcs=dataset.rpcs.to_dict())
        if is_placed:
            return Georeference(self._sidecar_crs(), transform)
        stem, suffix = os.path.splitext(self.location)
        endings = (f"{suffix[:2]}{suffix[-1:]}w", f"{suffix}w", ".wld")
        paths = (stem + spelt for ending in endings for spelt in (ending.lower(), ending.upper()))
        if unread := next(filter(os.path.isfile, paths), None):
            log.warning("%s is left out: a world file holds six numbers, in plain ASCII", unread)
        return None

    def _sidecar_crs(self) -> str | None:
        """Return the CRS in the .prj beside the image. GDAL reads only the world file."""
        folder, name = os.path.split(self.label)
        stem = os.path.splitext(name)[0]
        names = [f"{stem}.prj", f"{stem}.PRJ", f"{name}.prj"]
        location = self.location.removeprefix("/vsicurl_streaming/")
        sidecar = find_sidecar(signed(location, self.sign), names)
        if sidecar is None and os.path.isdir(folder):  # Windows minds no letter's case
            pattern = "".join(
                f"[{c.lower()}{c.upper()}]" if c.isalpha() else glob.escape(c) for c in names[0]
            )
            sidecar = min(glob.glob(os.path.join(glob.escape(folder), pattern)), default=None)
        if sidecar is None:
            return None
        try:
            with local_file(sidecar) as path:
                return CRS.from_user_input(read_text(path, SceneError).strip()).to_wkt()
        except CRSError:
            raise SceneError(
                f"{redact_url(sidecar)} holds no CRS that can be read: "
                "write WKT or a code such as EPSG:32631 in it, or remove it"
            ) from None


@dataclass(frozen=True)
class BandFiles:
    """A `Source` made of the first band of each of several files, which must share a grid."""

    files: tuple[RasterFile, ...]

    @property
    def label(self) -> str:
        return f"{self.files[0].label} with its other bands"

    def header(self) -> Header:
        first, *others = headers = [file.header() for file in self.files]
        if all(len(header.bands) >= 3 for header in headers):
            log.warning(
                "a list is the bands of one scene, so only the first band of %s and of each other "
                "file is read: if they are different scenes, give one at a time",
                self.files[0].label,
            )
        for file, other in zip(self.files[1:], others, strict=True):
            if (other.bounds, other.georeference) != (first.bounds, first.georeference):
                raise SceneError(
                    f"{file.label} is not on the grid of {self.files[0].label}: "
                    "give bands of one size and place"
                )
        names = [header.name for header in headers]
        shared = os.path.commonprefix(names).rstrip("_-. ")  # noqa: RUF071 (these are not paths)
        return replace(
            first,
            name=shared or first.name,
            dtype=np.result_type(*(header.dtype for header in headers)).name,
            bands=tuple(replace(header.bands[0], colour="") for header in headers),
            version=digest(*(header.version for header in headers)),
            palette=None,
            is_quick=all(header.is_quick for header in headers),
            stored_blocks=first.stored_blocks
            if all(o.stored_blocks == first.stored_blocks for o in others)
            else None,
        )

    def read(self, bands: tuple[int, ...], window: Window) -> Bands:
        return np.concatenate([self.files[band].read((0,), window) for band in bands])

    def read_mask(self, window: Window) -> Mask:
        return self.files[0].read_mask(window)


def _exif_orientation(dataset: Any) -> Orientation:
    """Return the flips by which viewers show a photo. GDAL gives the tag of a JPEG, but no more."""
    code = dataset.tags(ns="EXIF").get("EXIF_Orientation") or dataset.tags().get("EXIF_Orientation")
    if code is None and os.path.isfile(dataset.name) and not dataset.subdatasets:
        with suppress(Exception):  # Pillow reads fewer kinds of TIFF than GDAL does
            if dataset.driver == "GTiff":
                with TiffImagePlugin.TiffImageFile(dataset.name) as tiff:
                    code = tiff.tag_v2.get(_ORIENTATION_TAG)
            elif dataset.driver == "PNG":
                with PngImagePlugin.PngImageFile(dataset.name) as png:
                    (exif := Image.Exif()).load(png.info.get("exif", b""))
                    code = exif.get(_ORIENTATION_TAG)
            elif dataset.driver == "WEBP":
                with Image.open(dataset.name, formats=["WEBP"]) as webp:
                    code = webp.getexif().get(_ORIENTATION_TAG)
    return _EXIF_ORIENTATIONS.get(str(code).strip(), Orientation())


def _ranges(window: Window) -> tuple[tuple[int, int], tuple[int, int]]:
    return (window.top, window.bottom), (window.left, window.right)


def _palette(dataset: Any) -> Bands:
    colours = dataset.colormap(1)
    return np.array([colours[index] for index in range(len(colours))], np.uint8)
