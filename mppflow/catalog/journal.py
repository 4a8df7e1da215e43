"""Values by key, which several writers change at once without a lock.

Each change is a numbered file that can be created only once. A writer that finds its number
taken reads what it missed and decides again. A killed writer leaves nothing to unlock.
"""

import gzip
import uuid
import zlib
from collections.abc import Callable, Mapping
from typing import Generic, TypeVar

from pydantic import BaseModel

from mppflow.catalog.folder import Folder
from mppflow.catalog.layout import damaged

ENTRIES_PER_SUMMARY = 20

Value = TypeVar("Value", bound=BaseModel)


class _Entry(BaseModel, Generic[Value]):
    number: int
    nonce: str  # tells two writers of the same change apart
    values: dict[str, Value]


class Journal(Generic[Value]):
    def __init__(self, folder: Folder, name: str, kind: type[Value]) -> None:
        self._folder, self._name = folder, name
        self._entry = _Entry[kind]  # type: ignore[valid-type]
        self._summary = f"{name}/summary.json.gz"
        self._values: dict[str, Value] = {}
        self._number = 0

    def read(self) -> Mapping[str, Value]:
        """The values as they stand now. Later changes leave the returned mapping alone."""
        if self._number == 0:
            self._read_summary()
        changes: dict[str, Value] = {}
        number = self._number
        while (content := self._folder.read(self._file(number + 1))) is not None:
            number += 1
            try:
                changes.update(self._entry.model_validate_json(content).values)
            except ValueError as error:
                raise damaged(self._folder, self._file(number)) from error
        if number > self._number:
            self._values, self._number = self._values | changes, number
        return self._values

    def update(self, decide: Callable[[Mapping[str, Value]], dict[str, Value]]) -> None:
        """Store the changes that `decide` makes of the latest values, all of them or none."""
        while changes := decide(self.read()):
            number = self._number + 1
            if self._folder.create(self._file(number), self._encoded(number, changes)):
                self._values, self._number = self._values | changes, number
                if number % ENTRIES_PER_SUMMARY == 0:
                    summary = gzip.compress(self._encoded(number, self._values), compresslevel=1)
                    self._folder.write(self._summary, summary)
                return

    def _file(self, number: int) -> str:
        return f"{self._name}/{number:010d}.json"

    def _encoded(self, number: int, values: dict[str, Value]) -> bytes:
        entry = self._entry(number=number, nonce=uuid.uuid4().hex, values=values)
        return entry.model_dump_json().encode()

    def _read_summary(self) -> None:
        """A summary only saves reading the entries up to its number: any one, or none, will do."""
        try:
            content = gzip.decompress(self._folder.read(self._summary) or b"")
            summary = self._entry.model_validate_json(content)
        except (ValueError, EOFError, gzip.BadGzipFile, zlib.error):
            return
        self._values, self._number = summary.values, summary.number
