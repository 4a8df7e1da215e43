"""CSV. The outline is in a column named WKT, which GDAL finds by itself, and its CRS in `crs`."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import shapely
from pyarrow import csv
from pyproj import CRS

from mppflow.errors import TableError
from mppflow.storage import Location
from mppflow.tables.formats import Target, layouts
from mppflow.tables.formats.cells import read_cells
from mppflow.tables.geometry import LONLAT, to_lonlat
from mppflow.tables.layer import SCORE_COLUMNS, Layer, parse_crs
from mppflow.tables.schema import ATTRIBUTES, ROOF_FIELDS, SCHEMA, outlines_of, plain_attributes

# Spreadsheets run a cell that starts like this, quoted or not, unless an apostrophe comes first.
_FORMULA = r"('*[=+\-@\t\r])"
_TEXT = [name for name in ATTRIBUTES if SCHEMA.field(name).type == pa.string()]
_NUMERIC = {*ATTRIBUTES, *SCORE_COLUMNS, *layouts.NUMERIC, *layouts.ANGLES} - {*_TEXT, "datetime"}
_NUMERIC |= {field.name for field in ROOF_FIELDS if field.type != pa.string()}


def write(batches: Iterator[pa.Table], path: Path, target: Target) -> None:
    with csv.CSVWriter(path, _rows(target.schema.empty_table(), None).schema) as writer:
        for batch in batches:
            writer.write_table(_rows(batch, target.crs))


def _rows(batch: pa.Table, crs: CRS | None) -> pa.Table:
    outlines, code = outlines_of(batch), None
    if crs is not None:
        authority = crs.to_authority(min_confidence=90)
        if authority is None:  # its full definition would not fit on every row
            outlines, authority = to_lonlat(outlines, crs), ("OGC", "CRS84")
        code = ":".join(authority)
    rows = plain_attributes(batch)
    for name in _TEXT:
        inert = pc.replace_substring_regex(rows[name], f"^{_FORMULA}", r"'\1")
        rows = rows.set_column(ATTRIBUTES.index(name), name, inert)
    rows = rows.append_column("crs", pa.repeat(pa.scalar(code, pa.string()), len(rows)))
    return rows.append_column("WKT", pa.array(shapely.to_wkt(outlines, -1), pa.string()))


def read(location: Location) -> Layer:
    cells = read_cells(location, lambda names: layouts.find_layout(names) is not None, _NUMERIC)
    if cells is not None and cells.columns.empty:
        return Layer(str(location), np.empty(0, object), pd.DataFrame(), None)
    layout = None if cells is None else layouts.find_layout(cells.columns)
    if cells is None or layout is None:
        raise TableError(f"{location} has no header that names coordinates: use {layouts.HINT}")
    outlines = layouts.outlines_from(cells, layout, location)
    for name in set(_TEXT) & set(cells):
        cells[name] = cells[name].str.replace(f"^'{_FORMULA}", r"\1", regex=True)

    codes = sorted(set(cells.get("crs", cells.get("epsg", ()))))
    if len(codes) > 1:
        raise TableError(f"{location} mixes the CRSs '{codes[0]}' and '{codes[1]}': keep to one")
    crs = parse_crs(codes[0], location) if any(codes) else None
    if layout in layouts.PIXELS:
        crs = None
    elif layout in layouts.DEGREES and (crs is None or not crs.is_geographic):
        crs = LONLAT
    certain = crs is not None or layout in layouts.PIXELS or (bool(codes) and "terms" in cells)
    attributes = cells.drop(
        columns=["crs", *(layout if layout in layouts.WKT else ())], errors="ignore"
    )
    attributes = attributes.mask(attributes == "").reset_index(drop=True)
    return Layer(str(location), outlines, attributes, crs, certain)
