"""The few file operations that a catalogue rests on, alike on a disk and in an object store."""

import os
import shutil
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from mppflow.storage import Location, atomic_file, filesystem, is_remote

CREATE_ATTEMPTS = 3


class Folder:
    """Files named relative to one root. Each appears whole or not at all."""

    def __init__(self, location: Location) -> None:
        self.is_remote = is_remote(location)
        self._system, path = filesystem(location)
        self._root = path.rstrip("/")
        self.location = self._system.unstrip_protocol(self._root) if self.is_remote else self._root

    def __reduce__(self) -> tuple[type["Folder"], tuple[str]]:
        return Folder, (self.location,)

    def url(self, name: str) -> str:
        return f"{self.location}/{name}"

    def _path(self, name: str) -> str:
        return f"{self._root}/{name}"

    def exists(self, name: str) -> bool:
        return self._system.exists(self._path(name))

    def read(self, name: str) -> bytes | None:
        try:
            return self._system.cat_file(self._path(name))
        except (FileNotFoundError, NotADirectoryError):
            return None

    def open(self, name: str) -> IO[bytes]:
        # Without a read-ahead cache, only the ranges that are asked for are fetched.
        return self._system.open(self._path(name), "rb", cache_type="none")

    def ages(self, name: str) -> dict[str, float]:
        """Every file under a subfolder, with the seconds since it was written."""
        now = time.time()
        files = self._system.find(self._path(name), detail=True)
        return {
            path.removeprefix(f"{self._root}/"): now - (_written_at(details) or now)
            for path, details in files.items()
        }

    @contextmanager
    def writing(self, name: str) -> Iterator[Path]:
        """A local path to fill, which then replaces the file."""
        with atomic_file(self.url(name)) as partial:
            yield partial
            if not self.is_remote:
                _flush(partial)

    def write(self, name: str, content: bytes) -> None:
        with self.writing(name) as partial:
            partial.write_bytes(content)

    def create(self, name: str, content: bytes) -> bool:
        """Write a file unless it exists. Of several writers at once, exactly one succeeds."""
        for attempts_left in reversed(range(CREATE_ATTEMPTS)):
            try:
                self._create(self._path(name), content)
                break
            except OSError:
                # Stores word this refusal in several ways, and also give it to a request that
                # was repeated because its answer was lost. What is there now tells the truth.
                if (existing := self.read(name)) is not None:
                    return existing == content
                if not attempts_left:
                    raise
                time.sleep(0.1)
        return True

    def _create(self, path: str, content: bytes) -> None:
        if self.is_remote:
            self._system.pipe_file(path, content, mode="create")
            return
        target = Path(path)
        target.parent.mkdir(parents=True, exist_ok=True)
        partial = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.partial")
        try:
            partial.write_bytes(content)
            _flush(partial)
            os.link(partial, target)  # unlike a rename, this never replaces
        finally:
            partial.unlink(missing_ok=True)

    def copy(self, source: str, name: str) -> None:
        if self.is_remote:
            self._system.cp_file(self._path(source), self._path(name))
            return
        with atomic_file(self.url(name)) as partial:
            try:
                os.link(self._path(source), partial)  # takes no space
            except OSError:
                shutil.copyfile(self._path(source), partial)

    def remove(self, name: str) -> None:
        with suppress(FileNotFoundError):
            self._system.rm_file(self._path(name))

    def remove_tree(self, name: str) -> None:
        with suppress(FileNotFoundError):
            self._system.rm(self._path(name), recursive=True)


def _written_at(details: dict[str, Any]) -> float | None:
    moment = details.get("mtime") or details.get("LastModified")
    return moment if moment is None or isinstance(moment, float | int) else moment.timestamp()


def _flush(path: Path) -> None:
    """After a power cut, a name must not point at content that never reached the disk."""
    with path.open("r+b") as file:
        os.fsync(file.fileno())
