"""The folder of a run's finished parts. Each appears whole or not at all."""

import io
import os
import zipfile
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass
from typing import Self

import numpy as np

from mppflow.errors import RunError
from mppflow.utils.failures import failing_to, redact_url
from mppflow.utils.storage import Location, filesystem, is_remote, read_bytes, write_bytes

PartKey = tuple[int, ...]
Arrays = dict[str, np.ndarray]
MARKER = "mppflow-work"
PREFIX = "run-"


@dataclass(frozen=True)
class Checkpoints:
    """The finished parts of one run, as .npz files under `url`.

    A marker file is written first and removed first. Parts without it are not trusted.
    """

    url: str

    @classmethod
    def within(cls, root: Location, key: str) -> Self:
        """Return the checkpoints of the run `key`, by a full path that workers can use too."""
        full = os.fspath(root).rstrip("/") if is_remote(root) else filesystem(root)[1]
        return cls(f"{full}/{PREFIX}{key}")

    def create(self) -> None:
        system, path = filesystem(self.url)
        with self._failing("write"):
            if system.exists(path) and not self._size(self._marker):
                self.remove()  # an earlier removal was cut short
            write_bytes(self._marker, b"Remove this folder to start the run afresh.\n")

    def check_visible(self) -> None:
        """Raise RunError unless this process sees the folder's marker."""
        if not self._size(self._marker):
            raise RunError(
                f"a worker cannot see the work folder {redact_url(self.url)}: put it (--work, or "
                "the catalogue) where all can reach it and no other run clears it, such as on S3"
            )

    def has(self, kind: str, place: PartKey) -> bool:
        return self._size(self._location(kind, place)) > 0  # a power cut leaves empty files

    def write(self, kind: str, place: PartKey, **arrays: np.ndarray) -> None:
        content = io.BytesIO()
        np.savez(content, allow_pickle=False, **arrays)
        # Staged pixels that are being removed read as blank, and a part made of them must not stay.
        self.check_visible()
        with self._failing("write"):
            write_bytes(self._location(kind, place), content.getvalue())

    def read(self, kind: str, place: PartKey, *names: str) -> Arrays:
        """Return a part's arrays, or those it has of `names`.

        A damaged part is discarded, and RunError is raised.
        """
        location = self._location(kind, place)
        with self._failing("read"), suppress(FileNotFoundError):
            content = read_bytes(location)
            with suppress(zipfile.BadZipFile, EOFError, ValueError):
                part = np.load(io.BytesIO(content))
                return {name: part[name] for name in part if name in names or not names}
        self.check_visible()
        self._discard(kind, place)
        if kind == "borders":  # only annealing the chunk again brings it back
            self._discard("chunks", place)
        raise RunError(
            f"{redact_url(location)} was damaged or lost: run again, and it is made anew"
        )

    def remove(self) -> None:
        system, path = filesystem(self.url)
        with self._failing("remove"):
            for name in (f"{path}/{MARKER}", path):
                with suppress(FileNotFoundError):
                    system.rm(name, recursive=True)

    @property
    def _marker(self) -> str:
        return f"{self.url}/{MARKER}"

    def _location(self, kind: str, place: PartKey) -> str:
        return f"{self.url}/{kind}/{'.'.join(map(str, place))}.npz"

    def _discard(self, kind: str, place: PartKey) -> None:
        system, path = filesystem(self._location(kind, place))
        with self._failing("remove"), suppress(FileNotFoundError):
            system.rm_file(path)

    def _size(self, location: str) -> int:
        """Return a size, or 0 if absent. `exists` would take a failed request for absence."""
        system, path = filesystem(location)
        with self._failing("read"), suppress(FileNotFoundError, NotADirectoryError):
            return system.info(path)["size"]
        return 0

    def _failing(self, verb: str) -> AbstractContextManager[None]:
        remedy = "make room or restore access" if verb == "write" else "restore access"
        return failing_to(
            f"{verb} work files in {redact_url(self.url)}",
            f"{remedy}, and run again; finished work is kept",
        )


def remove_runs(root: str) -> None:
    """Remove every run's folder in `root`, and then `root` if it holds nothing else."""
    system, path = filesystem(root)
    with suppress(OSError):
        for entry in system.ls(path, detail=False):
            if (name := os.path.basename(entry)).startswith(PREFIX):
                Checkpoints(f"{root}/{name}").remove()
        if not is_remote(root):
            os.rmdir(path)
