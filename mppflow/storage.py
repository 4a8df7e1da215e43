"""Files on a disk or in an object store, which appear whole or not at all."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import fsspec

from mppflow.errors import SettingsError

Location = str | os.PathLike[str]
IMAGE_SUFFIXES = (".tif", ".tiff", ".jp2", ".png", ".jpg", ".jpeg", ".vrt", ".zarr")


def is_remote(location: Location) -> bool:
    return fsspec.utils.get_protocol(os.fspath(location)) not in ("file", "local")


def filesystem(location: Location) -> tuple[fsspec.AbstractFileSystem, str]:
    """The file system of a path or URL, and the path within it."""
    url = os.fspath(location)
    try:
        # Other processes write to the same places, so listings must not be cached.
        return fsspec.core.url_to_fs(url, use_listings_cache=False)
    except (ImportError, ValueError) as error:
        protocol = fsspec.utils.get_protocol(url)
        remedy = "pip install s3fs boto3" if protocol == "s3" else "install its fsspec driver"
        raise SettingsError(f"{protocol}:// locations cannot be reached: {remedy}") from error


@contextmanager
def atomic_file(location: Location) -> Iterator[Path]:
    """A local path to write, which replaces `location` if the block ends without an error."""
    system, path = filesystem(location)
    if is_remote(location):
        with TemporaryDirectory(prefix="mppflow-") as folder:
            partial = Path(folder, Path(path).name)
            yield partial
            system.put_file(str(partial), path)
        return
    target = Path(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    # Hidden, and without the final suffix, so that no reader's pattern picks it up.
    partial = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        yield partial
        os.replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)


def write_bytes(location: Location, content: bytes) -> None:
    if is_remote(location):
        system, path = filesystem(location)
        system.pipe_file(path, content)
    else:
        with atomic_file(location) as partial:
            partial.write_bytes(content)


def read_bytes(location: Location) -> bytes:
    system, path = filesystem(location)
    return system.cat_file(path)
