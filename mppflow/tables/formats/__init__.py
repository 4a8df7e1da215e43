"""One module a format. Each has `read(location) -> Layer` and `write(batches, path, target)`."""

import importlib
import os
from dataclasses import dataclass
from pathlib import PurePosixPath
from types import ModuleType
from typing import TYPE_CHECKING, Any
from urllib.parse import urlsplit

from pyproj import CRS

from mppflow.errors import TableError
from mppflow.storage import Location

if TYPE_CHECKING:
    import pyarrow as pa

    from mppflow.scenes.grid import Grid

WRITTEN = {
    ".parquet": "geoparquet",
    ".geoparquet": "geoparquet",
    ".gpkg": "gdal",
    ".fgb": "gdal",
    ".geojson": "geojson",
    ".json": "geojson",
    ".csv": "delimited",
    ".txt": "dota",
}
READ = WRITTEN | {".shp": "gdal", ".tsv": "delimited"}


@dataclass(frozen=True)
class Target:
    """What a writer knows beside the rows."""

    location: Location
    crs: CRS | None
    grid: "Grid | None"
    metadata: dict[str, Any]
    schema: "pa.Schema"


def name_of(location: Location) -> PurePosixPath:
    """The file's name, without the query of a signed URL."""
    url = os.fspath(location)
    path = urlsplit(url).path if url.startswith(("http://", "https://")) else url
    return PurePosixPath(PurePosixPath(path.replace(os.sep, "/")).name)


def suffix_of(location: Location) -> str:
    return name_of(location).suffix.lower()


def format_of(location: Location, known: dict[str, str]) -> ModuleType:
    if suffix_of(location) not in known:
        raise TableError(f"{location} has no known table suffix: use one of {', '.join(known)}")
    return importlib.import_module(f"{__name__}.{known[suffix_of(location)]}")
