"""The frames of a sequence, in order, on one grid and with one stretch of their values.

They come from files, a folder, a pattern, a video, the pages of a TIFF, or the slices of an array.
"""

import glob
import logging
import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import PurePosixPath
from typing import Any, Literal, NamedTuple, Self

import numpy as np
import xarray as xr

from mppflow.errors import SceneError
from mppflow.scenes.acquisition import acquisition_time
from mppflow.scenes.gdal import RasterFile, borrowed
from mppflow.scenes.open import PIXELS_ONLY, is_zarr, open_native, open_scene, open_source
from mppflow.scenes.scene import Scene
from mppflow.scenes.source import Header, Source
from mppflow.scenes.zarr import open_node, store_and_inner
from mppflow.tracking.registration import middle_of
from mppflow.tracking.video import is_video, open_video
from mppflow.utils.failures import reading, redact_url
from mppflow.utils.fingerprint import digest
from mppflow.utils.storage import IMAGE_SUFFIXES, filesystem, is_remote


def page_count(source: Source) -> int:
    """Count the pages of a TIFF. Overviews and masks are no pages."""
    return max(len(_locations(source)), 1)


def pages_of(source: Source, header: Header) -> Iterator[tuple[Source, Header]]:
    """Yield each page and its header. They lie where the first does, and differ only in tags."""
    if "://" in source.label:
        raise SceneError(f"the pages of {source.label} can be read only from a disk: copy it there")
    kinds = []
    for number, page in enumerate(map(RasterFile, _locations(source))):
        with reading(source.label), borrowed(page.location, page.ticket) as dataset:
            kinds.append((dataset.shape, dataset.dtypes))
            tags = dataset.tags()
        if kinds[-1] != kinds[0]:
            raise SceneError(
                f"page {number} of {source.label}, counted from 0, has another size or type than "
                "the first: write the frames alone, to one file or one each"
            )
        yield page, replace(header, tags=tags, stored_blocks=None)


def _locations(source: Source) -> list[str]:
    if not isinstance(source, RasterFile):
        return []
    with reading(source.label), borrowed(source.location, source.ticket) as dataset:
        count = len(dataset.subdatasets) if dataset.driver == "GTiff" else 0
    return [f"GTIFF_DIR:{number}:{source.location}" for number in range(1, count + 1)]


TIME_NAMES = ("time", "frame", "t")


def slices_of(stack: Any) -> tuple[str, list[xr.DataArray]]:
    """Return a stack's name and its lazy frames: along time, or else its first dimension."""
    name = str(getattr(stack, "name", None) or "stack")
    if isinstance(stack, str | os.PathLike):
        name = PurePosixPath(store_and_inner(redact_url(os.fspath(stack)))[0]).stem
        stack = _opened(os.fspath(stack))
    if isinstance(stack, xr.Dataset):
        stacks = [str(key) for key in stack if stack[key].ndim >= 3]
        if len(stacks) != 1:
            among = ", ".join(stacks) or "none"
            raise SceneError(f"{name} is not one stack of frames: name a variable, among {among}")
        stack = stack[stacks[0]]
    if not isinstance(stack, xr.DataArray):
        kind = type(stack).__name__
        raise SceneError(f"this {kind} is no sequence: give paths, or an xarray DataArray")
    time = next((dim for dim in stack.dims if str(dim).lower() in TIME_NAMES), None)
    if stack.ndim < 3 or (time is None and "band" in str(stack.dims[0])):
        raise SceneError(
            f"{name} has dimensions {dict(stack.sizes)}, which are not those of a sequence: "
            "give time, y, x and perhaps band"
        )
    time = time or stack.dims[0]
    if time in stack.coords and stack[time].dtype.kind == "M":
        stack, time = stack.rename({time: "time"}) if time != "time" else stack, "time"
    return name, [stack.isel({time: index}) for index in range(stack.sizes[time])]


def _opened(location: str) -> xr.Dataset | xr.DataArray:
    with reading(redact_url(location)):
        try:
            node, _, variable = open_node(
                location if ":" in location else os.path.abspath(location)
            )
        except FileNotFoundError:
            raise SceneError(f"{redact_url(location)} is no zarr store: check the path") from None
        return node[variable] if variable else node


log = logging.getLogger(__name__)


class Listed(NamedTuple):
    given: Any  # as `open_scene` takes it
    source: Source
    header: Header
    name: str
    label: str
    time: datetime | None
    second: float | None = None  # of a video


def list_frames(frames: Any) -> list[Listed]:
    """List frames in the order of their times if each has its own, else of their names' numbers."""
    frames = [frames] if isinstance(frames, str | os.PathLike) else frames
    is_stack = not isinstance(frames, Sequence) or (len(frames) == 1 and is_zarr(str(frames[0])))
    if is_stack:
        name, slices = slices_of(frames[0] if isinstance(frames, Sequence) else frames)
        listed = [_numbered(_listed(array), name, number) for number, array in enumerate(slices)]
    else:
        paths = [path for given in frames for path in _expanded(os.fspath(given))]
        if videos := [path for path in paths if is_video(path)]:
            return _of_video(videos[0], len(paths))
        listed = _with_pages([_listed(path) for path in sorted(set(paths), key=_natural)])
    times = {frame.time for frame in listed}
    if None in times or len(times) < len(listed):
        return [frame._replace(time=None) for frame in listed]
    return sorted(listed, key=lambda frame: frame.time.timestamp() if frame.time else 0)


def _of_video(location: str, files: int) -> list[Listed]:
    if files > 1:
        raise SceneError(
            f"{redact_url(location)} is a video, and so a whole sequence: give it alone"
        )
    frames, seconds = open_video(location)
    return [
        _listed(frame)._replace(second=seconds[frame.number] if seconds else None)
        for frame in frames
    ]


def _listed(given: Any) -> Listed:
    return _described(given, *open_source(given))


def _described(given: Any, source: Source, header: Header) -> Listed:
    time, is_rough = acquisition_time(header.tags)
    return Listed(given, source, header, header.name, source.label, None if is_rough else time)


def _numbered(frame: Listed, whole: str, number: int) -> Listed:
    return frame._replace(name=f"{whole}-{number}", label=f"frame {number} of {whole}")


def _with_pages(files: list[Listed]) -> list[Listed]:
    """Return a lone file's pages as frames. Among several files, pages may as well be bands."""
    if not files or (count := page_count(files[0].source)) == 1:
        return files
    first = files[0]
    if len(files) > 1:
        message = "%s has %d pages, and only the first is read: give it alone to track them all"
        log.warning(message, first.label, count)
        return files
    pages = (_described(first.given, *page) for page in pages_of(first.source, first.header))
    return [_numbered(page, first.name, number) for number, page in enumerate(pages)]


def _expanded(location: str) -> list[str]:
    if location.startswith(("http://", "https://")) or is_zarr(location):
        return [location]
    system, path = filesystem(location)
    if system.isdir(path):
        found = system.ls(path, detail=False)
    elif glob.has_magic(location) and not system.exists(path):
        found = system.glob(path)
    else:
        return [location]
    names = {path: PurePosixPath(path.lower()) for path in found}
    found = [
        p for p, name in names.items() if name.suffix in IMAGE_SUFFIXES and name.name[0] != "."
    ]
    if not found and (videos := sorted(filter(is_video, names))):
        raise SceneError(f"{redact_url(location)} holds videos: name one, such as {videos[0]}")
    if not found:
        raise SceneError(f"there are no images in {redact_url(location)}: check the path")
    return [system.unstrip_protocol(path) if is_remote(location) else path for path in found]


def _natural(path: str) -> tuple[list[Any], str]:
    parts = re.split(r"([0-9]+)", path.lower())
    return [int(part) if place % 2 else part for place, part in enumerate(parts)], path


Nodata = float | Literal["none"] | None
LEAST_FRAMES = 3
MOST_DRIFT = 0.25  # of the frame's size


@dataclass(frozen=True)
class Frames:
    """A sequence. Indexing gives a frame as a `Scene`."""

    listed: list[Listed]
    first: Scene
    gsd: float | None
    bands: Sequence[int] | None
    nodata: Nodata
    has_scale: bool  # otherwise a pixel passes for a metre, and nothing is reported in metres
    seconds: np.ndarray | None  # of each frame, from the first

    def __len__(self) -> int:
        return len(self.listed)

    def __getitem__(self, index: int) -> Scene:
        frame = self.listed[index]
        stored = frame.header.stored_blocks
        picture = replace(self.first.picture, source=frame.source, stored_blocks=stored)
        return replace(self.first, name=frame.name, datetime=frame.time, picture=picture)

    @property
    def fingerprint(self) -> str:
        return digest(self.first.fingerprint, [frame.header.version for frame in self.listed])

    def at(self, resolution: float) -> Self:
        if resolution == self.first.grid.resolution:
            return self
        reading = {"gsd": self.gsd, "bands": self.bands, "nodata": self.nodata, **PIXELS_ONLY}
        first = open_scene(self.listed[0].given, resolution, **reading)
        return replace(self, first=_trusting_black(first, self.nodata))


def open_frames(
    frames: Any,
    gsd: float | None = None,
    bands: Sequence[int] | None = None,
    fps: float | None = None,
    recorded_gsd: float | None = None,
    nodata: Nodata = None,
) -> Frames:
    """Open a sequence at its own resolution, refusing frames that differ in kind or place."""
    listed = list_frames(frames)
    if len(listed) < LEAST_FRAMES:
        raise SceneError(
            f"a track needs {LEAST_FRAMES} frames or more, and there are {len(listed)}: "
            "name them all, or their folder, or use `mppflow detect` for one image"
        )
    _check_alike(listed)
    has_scale = bool(gsd or recorded_gsd or listed[0].header.georeference)
    gsd = gsd if has_scale else 1.0
    first = _trusting_black(open_native(listed[0].given, gsd, bands, recorded_gsd, nodata), nodata)
    return Frames(listed, first, gsd, bands, nodata, has_scale, _seconds(listed, fps))


def _trusting_black(scene: Scene, nodata: Nodata) -> Scene:
    """Take black for background, not for a collar, where it fills most of the frame."""
    if nodata is not None or scene.read(middle_of(scene.grid.bounds))[1].mean() > 0.5:
        return scene
    return replace(scene, picture=replace(scene.picture, collars=()))


def _check_alike(listed: list[Listed]) -> None:
    """Refuse frames that differ from the commonest kind, so that the odd one is named."""
    kinds = [_kind(frame) for frame in listed]
    usual = listed[kinds.index(max(dict.fromkeys(kinds), key=kinds.count))]
    for frame, kind in zip(listed, kinds, strict=True):
        if kind != _kind(usual):
            fault = f"is {kind}, and {usual.label} is {_kind(usual)}"
        elif not _is_same_ground(frame, usual):
            fault = f"is georeferenced otherwise than {usual.label}"
        else:
            continue
        raise SceneError(f"{frame.label} {fault}: leave it out, or put all frames on one grid")


def _kind(frame: Listed) -> str:
    header = frame.header
    size, count = f"{header.bounds.width} × {header.bounds.height} px", len(header.bands)
    return f"{size} with {count} band{'s' * (count != 1)} of {header.dtype}"


def _is_same_ground(frame: Listed, usual: Listed) -> bool:
    one, other = frame.header.georeference, usual.header.georeference
    if one is None or other is None:
        return one is other
    if one.wkt != other.wkt and one.crs != other.crs:
        return False
    if one.transform is None or other.transform is None or one.transform == other.transform:
        return True
    size = np.array(frame.header.bounds[2:], float)
    corners = size * [[0, 0], [1, 0], [0, 1]]
    moved = other.from_crs(one.to_crs(corners), corners[:1]) - corners
    return bool((abs(moved[0]) < MOST_DRIFT * size).all() and (np.ptp(moved, 0) < size / 20).all())


def _seconds(listed: list[Listed], fps: float | None) -> np.ndarray | None:
    if fps:
        return np.arange(len(listed)) / fps
    times = [frame.time for frame in listed if frame.time]
    if times:
        seconds = np.array([(time - times[0]).total_seconds() for time in times])
    elif listed[0].second is not None:
        seconds = np.array([frame.second for frame in listed])
    else:
        return None
    steps = np.diff(seconds) / np.median(np.diff(seconds))
    if len(odd := np.flatnonzero(abs(steps - 1) > 0.4)):
        message = "%s comes %.2g usual steps after the frame before: tracks may break there"
        log.warning(message, listed[odd[0] + 1].label, steps[odd[0]])
    return seconds
