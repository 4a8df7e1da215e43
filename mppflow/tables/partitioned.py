"""One table as a folder of GeoParquet files, which many workers write at once.

On a disk the files are written in a hidden folder, which then takes the table's name. An object
store cannot rename, so there the table is whole once its marker, written last, is there.
"""

import glob
import json
import os
import re
import shutil
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Self

from mppflow.errors import SettingsError, TableError
from mppflow.tables.formats import WRITTEN, entry_type, format_of
from mppflow.tables.schema import FORMAT_VERSION, checked_metadata
from mppflow.utils.failures import failing_to, redact_url, writing_results
from mppflow.utils.outputs import check_folder
from mppflow.utils.storage import Location, filesystem, is_remote, read_bytes, write_bytes

if TYPE_CHECKING:
    from mppflow.tables.layer import Layer

# Readers of Parquet pass over names that start with an underscore.
STARTED, FINISHED = "_STARTED", "_SUCCESS"
_PART = re.compile(r"part-\d+\.parquet")
_HIDDEN_SUFFIX = ".parts"


def names_folder(location: Location) -> bool:
    """Tell whether an output is meant as a folder of parts: it ends in a slash."""
    return os.fspath(location).endswith(("/", os.sep))


def is_partitioned(location: Location) -> bool:
    """Tell whether a folder holds one table in parts, finished or not."""
    root = os.fspath(location).rstrip("/")
    return any(entry_type(f"{root}/{marker}") for marker in (FINISHED, STARTED))


def check_partitioned_output(location: str) -> None:
    """Refuse a folder that cannot be replaced by a table, or holds anything but an earlier one."""
    check_folder(location, "the table's parts", _foreign_among)
    path = filesystem(location)[1]
    if is_remote(location):
        if "/" not in path.strip("/"):  # the work folder lies beside the output
            raise SettingsError(f"{location} is a whole bucket: name a new folder in it")
        return
    folder = Path(os.path.realpath(path))
    is_fixed = folder.exists() and not os.access(folder.parent, os.W_OK | os.X_OK)
    if is_fixed or os.path.ismount(folder) or folder == Path.cwd():
        raise SettingsError(f"{location} cannot be replaced as a whole: name a new folder in it")


def check_outside(folder: str, others: Mapping[str, str | None]) -> None:
    """Refuse other outputs, given by name, inside a folder that holds the table alone."""
    for name, place in others.items():
        if place and Path(os.path.realpath(place)).is_relative_to(os.path.realpath(folder)):
            raise SettingsError(f"{name} {place} lies in the table's folder: put it beside it")


def _foreign_among(names: set[str]) -> set[str]:
    if not names & {STARTED, FINISHED}:
        return names
    return {name for name in names - {STARTED, FINISHED} if not _PART.fullmatch(name)}


@dataclass(frozen=True)
class PartitionedOutput:
    """A table on its way to the folder `location`. Until `commit`, its parts lie in `staging`."""

    location: str
    staging: str

    @classmethod
    def at(cls, location: str, key: str) -> Self:
        """Return the output of the run `key`, by full paths that workers can use too."""
        if is_remote(location):
            return cls(location.rstrip("/"), location.rstrip("/"))
        path = Path(os.path.realpath(filesystem(location)[1]))
        return cls(str(path), str(path.with_name(f".{path.name}.{key[-8:]}{_HIDDEN_SUFFIX}")))

    def begin(self) -> None:
        """Mark the staging folder as unfinished, and clear it of earlier parts."""
        system, path = filesystem(self.staging)
        with writing_results(self.location):
            write_bytes(f"{self.staging}/{STARTED}", b"This table is not complete.\n")
            with suppress(FileNotFoundError):
                system.rm_file(f"{path}/{FINISHED}")
            entries = system.ls(path, detail=False)
            if parts := [entry for entry in entries if _PART.fullmatch(os.path.basename(entry))]:
                system.rm(parts)

    def part(self, number: int) -> str:
        """Return where a worker writes a part, once it is sure to see the folder."""
        if not entry_type(f"{self.staging}/{STARTED}"):
            raise TableError(
                f"a worker cannot see the folder of {redact_url(self.location)}: "
                "put it where all can reach it, such as on S3"
            )
        return f"{self.staging}/{_part_name(number)}"

    def commit(self, parts: int, rows: int) -> None:
        """Make the table appear, in place of any earlier one."""
        marker = {"format_version": FORMAT_VERSION, "parts": parts, "rows": rows}
        system, path = filesystem(self.staging)
        with writing_results(self.location):
            present = {os.path.basename(entry) for entry in system.ls(path, detail=False)}
            if lost := {_part_name(number) for number in range(parts)} - present:
                raise TableError(f"{min(lost)} of {redact_url(self.location)} was lost: run again")
            write_bytes(f"{self.staging}/{FINISHED}", json.dumps(marker).encode())
            with suppress(FileNotFoundError):
                system.rm_file(f"{path}/{STARTED}")
            if self.staging != self.location:
                self._rename()

    def _rename(self) -> None:
        check_partitioned_output(self.location)  # files may have been put there during the run
        target = Path(self.location)
        aside = target.with_name(f".{target.name}.previous{_HIDDEN_SUFFIX}")
        if target.exists():
            shutil.rmtree(aside, ignore_errors=True)
            target.rename(aside)
        os.rename(self.staging, target)
        for left in target.parent.glob(f".{glob.escape(target.name)}.????????{_HIDDEN_SUFFIX}"):
            shutil.rmtree(left, ignore_errors=True)


def read_partitioned(location: Location) -> "Layer":
    """Read all parts of a finished table as one layer."""
    from dataclasses import replace

    import numpy as np
    import pandas as pd

    root = os.fspath(location).rstrip("/")
    if not entry_type(f"{root}/{FINISHED}"):
        raise TableError(f"{location} is not complete: run the command that writes it again")
    with failing_to(f"read {location}", "check the path and rights", TableError):
        content = read_bytes(f"{root}/{FINISHED}")
    if not (count := checked_metadata(content or None, location).get("parts")):
        raise TableError(f"{location} is a folder that mppflow did not write: name a file in it")
    parts = [f"{root}/{_part_name(number)}" for number in range(count)]
    if lost := next((part for part in parts if not entry_type(part)), None):
        raise TableError(f"{lost} is missing: copy or write the whole folder again")
    layers = [format_of(part, WRITTEN).read(part) for part in parts]
    return replace(
        layers[0],
        geometries=np.concatenate([layer.geometries for layer in layers]),
        attributes=pd.concat([layer.attributes for layer in layers], ignore_index=True),
    )


def _part_name(number: int) -> str:
    return f"part-{number:06}.parquet"
