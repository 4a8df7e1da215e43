"""Reaching a table that may be on a disk, a web server or an object store."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from tempfile import TemporaryDirectory

from mppflow.errors import TableError
from mppflow.storage import Location, filesystem, is_remote
from mppflow.tables.formats import suffix_of


def entry_type(location: Location) -> str | None:
    """Either "file" or "directory", or None where there is nothing."""
    system, path = filesystem(location)
    with _reaching(location), suppress(FileNotFoundError, NotADirectoryError):
        return "directory" if system.info(path)["type"] == "directory" else "file"
    return None


@contextmanager
def local_file(location: Location, sidecars: tuple[str, ...] = ()) -> Iterator[str]:
    """The file's own path, or that of a passing copy with those `sidecars` that exist."""
    system, path = filesystem(location)
    if not is_remote(location):
        with _reaching(location):
            open(path, "rb").close()  # so that a lack of rights is not taken for damage
        yield path
        return
    with TemporaryDirectory(prefix="mppflow-") as folder:
        stem, suffix = os.path.join(folder, "table"), suffix_of(location)
        with _reaching(location):
            system.get_file(path, stem + suffix)
            for sidecar in sidecars:
                with suppress(FileNotFoundError):
                    system.get_file(os.path.splitext(path)[0] + sidecar, stem + sidecar)
        yield stem + suffix


@contextmanager
def _reaching(location: Location) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # botocore's and aiohttp's errors share no base with OSError
        remedy = "the address and credentials" if is_remote(location) else "the path and rights"
        raise TableError(f"cannot read {location} ({error}): check {remedy}") from error
