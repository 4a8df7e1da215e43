"""The folder of a run's finished parts. Each appears whole or not at all."""

import io
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from mppflow.errors import RunError
from mppflow.scenes.failures import cause_of, label_of
from mppflow.storage import filesystem, read_bytes, write_bytes

Place = tuple[int, ...]
Arrays = dict[str, np.ndarray]
MARKER = "mppflow-work"


@dataclass(frozen=True)
class WorkFolder:
    url: str

    def create(self) -> None:
        with self._failing("write"):
            write_bytes(f"{self.url}/{MARKER}", b"Remove this folder to start the run afresh.\n")

    def check_visible(self) -> None:
        if not self._exists(f"{self.url}/{MARKER}"):
            raise RunError(
                f"a worker cannot see the work folder {label_of(self.url)}: "
                "give --work a place that all share, such as s3://bucket/work"
            )

    def has(self, kind: str, place: Place) -> bool:
        return self._exists(self._location(kind, place))

    def write(self, kind: str, place: Place, **arrays: np.ndarray) -> None:
        content = io.BytesIO()
        np.savez(content, allow_pickle=False, **arrays)
        with self._failing("write"):
            write_bytes(self._location(kind, place), content.getvalue())

    def read(self, kind: str, place: Place) -> Arrays:
        with self._failing("read"):
            content = read_bytes(self._location(kind, place))
        try:
            return dict(np.load(io.BytesIO(content)))
        except (zipfile.BadZipFile, EOFError, ValueError) as error:
            raise RunError(
                f"{label_of(self._location(kind, place))} is damaged: remove it, and run again"
            ) from error

    def remove(self) -> None:
        """Later stages go first, so that what a kill leaves behind can be resumed from."""
        system, path = filesystem(self.url)
        with self._failing("remove"):
            if not system.exists(path):
                return
            for kind in ("tables", "seams", "chunks", "rims", "scene.zarr/valid/staged", ""):
                if system.exists(folder := f"{path}/{kind}".rstrip("/")):
                    system.rm(folder, recursive=True)

    def _location(self, kind: str, place: Place) -> str:
        return f"{self.url}/{kind}/{'.'.join(map(str, place))}.npz"

    def _exists(self, location: str) -> bool:
        system, path = filesystem(location)
        with self._failing("read"):
            try:
                system.info(path)  # `exists` would take a failed request for an absent file
            except (FileNotFoundError, NotADirectoryError):
                return False
        return True

    @contextmanager
    def _failing(self, verb: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # botocore's errors share no base with OSError
            raise RunError(
                f"cannot {verb} work files in {label_of(self.url)} ({cause_of(error)}): make room "
                "or restore access, and run again; finished work is kept"
            ) from error
