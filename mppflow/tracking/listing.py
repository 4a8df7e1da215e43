"""The frames of a sequence, in order: from files, a folder, a pattern, a stack or pages."""

import glob
import logging
import os
import re
from collections.abc import Sequence
from datetime import datetime
from pathlib import PurePosixPath
from typing import Any, NamedTuple

from mppflow.errors import SceneError
from mppflow.scenes.acquisition import acquisition_time
from mppflow.scenes.failures import label_of
from mppflow.scenes.readers import is_zarr, open_source
from mppflow.scenes.source import Header, Source
from mppflow.storage import IMAGE_SUFFIXES, filesystem, is_remote
from mppflow.tracking.pages import page_count, pages_of

log = logging.getLogger(__name__)


class Listed(NamedTuple):
    given: Any  # as `open_scene` takes it
    source: Source
    header: Header
    name: str
    label: str
    time: datetime | None


def list_frames(frames: Any) -> list[Listed]:
    """In the order of their times if each has its own, and otherwise of their names' numbers."""
    frames = [frames] if isinstance(frames, str | os.PathLike) else frames
    is_stack = not isinstance(frames, Sequence) or (len(frames) == 1 and is_zarr(str(frames[0])))
    if is_stack:
        from mppflow.tracking.stacks import slices_of

        name, slices = slices_of(frames[0] if isinstance(frames, Sequence) else frames)
        listed = [_numbered(_listed(array), name, number) for number, array in enumerate(slices)]
    else:
        paths = [path for given in frames for path in _expanded(os.fspath(given))]
        listed = _with_pages([_listed(path) for path in sorted(set(paths), key=_natural)])
    times = {frame.time for frame in listed}
    if None in times or len(times) < len(listed):
        return [frame._replace(time=None) for frame in listed]
    return sorted(listed, key=lambda frame: frame.time.timestamp() if frame.time else 0)


def _listed(given: Any) -> Listed:
    return _described(given, *open_source(given))


def _described(given: Any, source: Source, header: Header) -> Listed:
    time, is_rough = acquisition_time(header.tags)
    return Listed(given, source, header, header.name, source.label, None if is_rough else time)


def _numbered(frame: Listed, whole: str, number: int) -> Listed:
    return frame._replace(name=f"{whole}-{number}", label=f"frame {number} of {whole}")


def _with_pages(files: list[Listed]) -> list[Listed]:
    """The pages of a lone file are its frames. Among several files, they may as well be bands."""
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
    if not found:
        raise SceneError(f"there are no images in {label_of(location)}: check the path")
    return [system.unstrip_protocol(path) if is_remote(location) else path for path in found]


def _natural(path: str) -> tuple[list[Any], str]:
    parts = re.split(r"([0-9]+)", path.lower())
    return [int(part) if place % 2 else part for place, part in enumerate(parts)], path
