"""A table of detections in batches. mppflow's own GeoParquet is never in memory whole."""

import json
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import shapely

from mppflow.errors import TableError
from mppflow.storage import Location, filesystem
from mppflow.tables.access import entry_type
from mppflow.tables.formats import WRITTEN, suffix_of
from mppflow.tables.layer import Layer, parse_crs
from mppflow.tables.reading import read_layer
from mppflow.tables.schema import ATTRIBUTES, METADATA_KEY, checked_metadata

ROWS = 16_384


class Batches:
    """Layers of at most ROWS rows, with the file's `metadata` and the names of its `scenes`."""

    def __init__(self, location: Location) -> None:
        self.location = location
        self.whole = None if self._is_our_parquet() else read_layer(location)
        if self.whole is not None:
            self.metadata, self.scenes = self.whole.metadata, set(self.whole.scenes)
            return
        with self._opened() as file:
            stored = file.metadata.metadata
            self.metadata = checked_metadata(stored[METADATA_KEY.encode()], location)
            crs = json.loads(stored[b"geo"])["columns"]["geometry"].get("crs", "OGC:CRS84")
            self.crs = crs and parse_crs(crs, location)
            self.scenes = {
                name
                for batch in file.iter_batches(columns=["scene"])
                for name in batch["scene"].unique().to_pylist()
            }

    def __iter__(self) -> Iterator[Layer]:
        if self.whole is not None:
            for first in range(0, len(self.whole), ROWS):
                yield self.whole[np.arange(first, min(first + ROWS, len(self.whole)))]
            return
        with self._opened() as file:
            for batch in file.iter_batches(ROWS, columns=[*ATTRIBUTES, "geometry"]):
                geometries = shapely.from_wkb(batch["geometry"].to_numpy(zero_copy_only=False))
                attributes = batch.drop_columns("geometry").to_pandas()
                yield Layer(str(self.location), geometries, attributes, self.crs)

    def _is_our_parquet(self) -> bool:
        if WRITTEN.get(suffix_of(self.location)) != "geoparquet":
            return False
        if entry_type(self.location) != "file":
            return False
        try:
            with self._opened() as file:
                marked = METADATA_KEY.encode() in (file.metadata.metadata or {})
                return marked and {*ATTRIBUTES, "geometry"} <= set(file.schema_arrow.names)
        except TableError:
            return False  # read_layer names the cause

    @contextmanager
    def _opened(self) -> Iterator[pq.ParquetFile]:
        system, path = filesystem(self.location)
        try:
            with system.open(path) as file:
                yield pq.ParquetFile(file, pre_buffer=False, buffer_size=2**20)
        except (pa.ArrowException, ValueError, KeyError, OSError, shapely.GEOSException) as error:
            raise TableError(f"{self.location} is damaged: write it again") from error
