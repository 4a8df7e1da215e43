"""GeoParquet 1.1, with a bbox covering."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import shapely

from mppflow.errors import TableError
from mppflow.storage import Location, filesystem
from mppflow.tables.formats import Target
from mppflow.tables.geometry import geometry_types
from mppflow.tables.layer import Layer, from_frame
from mppflow.tables.schema import BBOX_FIELDS, METADATA_KEY, SCHEMA, checked_metadata, outlines_of


def write(batches: Iterator[pa.Table], path: Path, target: Target) -> None:
    types: set[str] = set()
    extents = []
    # A stored Arrow schema would hide the metadata, which is known only after the last row.
    with pq.ParquetWriter(
        path,
        SCHEMA,
        compression="zstd",
        store_schema=False,
        use_dictionary=["scene", "datetime", "model", "label"],
    ) as writer:
        for batch in batches:
            writer.write_table(batch)
            outlines = outlines_of(batch)
            types |= geometry_types(outlines)
            extents.append(shapely.total_bounds(outlines))
        column: dict[str, Any] = {
            "encoding": "WKB",
            "geometry_types": sorted(types),
            "crs": None if target.crs is None else target.crs.to_json_dict(),
            "covering": {"bbox": {name: ["bbox", name] for name in BBOX_FIELDS}},
        }
        if extents:
            column["bbox"] = [*np.min(extents, axis=0)[:2], *np.max(extents, axis=0)[2:]]
        geo = {"version": "1.1.0", "primary_column": "geometry", "columns": {"geometry": column}}
        writer.add_key_value_metadata(
            {"geo": json.dumps(geo), METADATA_KEY: json.dumps(target.metadata)}
        )


def read(location: Location) -> Layer:
    import geopandas

    system, path = filesystem(location)
    try:
        with system.open(path) as file:
            stored = pq.read_metadata(file).metadata or {}
            metadata = checked_metadata(stored.get(METADATA_KEY.encode()), location)
            if b"geo" not in stored:
                raise TableError(f"{location} is Parquet without geometry: save it as GeoParquet")
            frame = geopandas.read_parquet(file)
    except (pa.ArrowException, ValueError, KeyError, OSError, shapely.errors.ShapelyError) as error:
        raise TableError(f"{location} is damaged or is not GeoParquet: write it again") from error
    return from_frame(frame, location, metadata)
