"""The answer to a query, as a file or in memory."""

import csv
import io
import itertools
import json
import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import pyarrow as pa
import pyarrow.parquet as pq

from mppflow.catalog.catalog import Catalog
from mppflow.catalog.selecting import Filters, Selection
from mppflow.errors import TableError
from mppflow.storage import Location, atomic_file, write_bytes
from mppflow.tables.geometry import LONLAT
from mppflow.tables.schema import joined_tables, schema_with

if TYPE_CHECKING:
    from geopandas import GeoDataFrame

Counts = list[dict[str, Any]]

_TOTALS = ("objects", "scenes")


def query(catalog: Location, **filters: Any) -> "GeoDataFrame":
    """A catalogue's objects, in longitude and latitude. For the filters, see Filters."""
    from mppflow.tables.reading import to_geodataframe

    tables = list(Selection(Catalog(catalog), Filters.checked(filters)).tables())
    return to_geodataframe(joined_tables(tables), LONLAT)


def write_objects(selection: Selection, location: Location) -> int:
    from mppflow.tables.writing import check_output, write_table

    check_output(location)
    heading = schema_with(selection.columns()).empty_table()
    return write_table(itertools.chain([heading], selection.tables()), location, LONLAT)


def counts_as_csv(counts: Counts, by: Sequence[str]) -> str:
    text = io.StringIO()
    writer = csv.DictWriter(text, [*by, *_TOTALS], lineterminator="\n")
    writer.writeheader()
    writer.writerows(counts)
    return text.getvalue()


def write_counts(counts: Counts, by: Sequence[str], location: Location) -> None:
    suffix = os.path.splitext(location)[1].lower()
    if suffix == ".csv":
        write_bytes(location, counts_as_csv(counts, by).encode())
    elif suffix == ".json":
        write_bytes(location, json.dumps(counts, indent=2, default=str).encode())
    elif suffix == ".parquet":
        groups = [(group, pa.date32() if group == "date" else pa.string()) for group in by]
        schema = pa.schema([*groups, *((total, pa.int64()) for total in _TOTALS)])
        with atomic_file(location) as partial:
            pq.write_table(pa.Table.from_pylist(counts, schema), partial)
    else:
        raise TableError(f"counts cannot be written to {location}: use .csv, .json or .parquet")
