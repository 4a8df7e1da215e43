"""The rows of a catalogue that a query asks for.

Records rule out scenes, row group statistics rule out the rest. Rows come from the parts, which
never change, so a query sees one moment of the catalogue whatever is written meanwhile.
"""

import logging
from collections.abc import Iterator, Sequence
from fnmatch import fnmatchcase
from typing import Any

import numpy as np
import pyarrow as pa
import shapely
from numpy.typing import NDArray
from pydantic import Field, field_validator

from mppflow.catalog.areas import Areas, read_areas
from mppflow.catalog.boxes import Box
from mppflow.catalog.catalog import Catalog
from mppflow.catalog.extent import Extent
from mppflow.catalog.parts import columns_of, corners_of, read_part, rows_of
from mppflow.catalog.records import Result, SceneRecord
from mppflow.errors import CatalogError, suggestion

log = logging.getLogger(__name__)


class Filters(Extent):
    area: Any = None  # polygons: their file, or whatever `detect` takes as its aoi
    scenes: tuple[str, ...] = ()  # names, ids or patterns
    models: tuple[str, ...] = ()
    min_score: float | None = Field(None, ge=0, le=1)

    @field_validator("scenes", "models", mode="before")
    @classmethod
    def _allow_one(cls, value: Any) -> Any:
        return (value,) if isinstance(value, str) else value


class Selection:
    def __init__(self, catalog: Catalog, filters: Filters) -> None:
        self._folder, self.filters = catalog.folder, filters
        has_area = filters.area is not None and str(filters.area) != ""
        self.areas: Areas | None = read_areas(filters.area) if has_area else None
        records = [scene for scene in catalog.records().values() if not scene.is_removed]
        results = [(record, record.result) for record in records if record.result]
        for pattern in filters.scenes:
            if not any(is_named(record, [pattern]) for record in records):
                raise CatalogError(f"no scene is named '{pattern}': see 'mppflow status --all'")
        if filters.models:
            known = {*catalog.models.versions(), *(result.model for _, result in results)}
            for pattern in filters.models:
                if not any(_is_model(name, [pattern]) for name in known):
                    raise CatalogError(
                        f"no model is named '{pattern}': {suggestion(pattern, known)}"
                    )
        self.scenes = sorted(
            (pair for pair in results if self._wants(*pair)), key=lambda pair: pair[0].file or ""
        )
        self._warn_of_undated([result for _, result in results])
        if results and not self.scenes:
            log.warning("none of the %d scenes meets the filters", len(results))

    def _warn_of_undated(self, results: list[Result]) -> None:
        undated = sum(result.datetime is None for result in results)
        if undated and not self.filters.covers(None):
            log.warning("scenes without a date lie in no period: %d are left out", undated)

    def _wants(self, record: SceneRecord, result: Result) -> bool:
        filters = self.filters
        return (
            filters.covers(result.datetime)
            and (not filters.bbox or filters.bbox.meets(*result.bounds))
            and (not filters.scenes or is_named(record, filters.scenes))
            and (not filters.models or _is_model(result.model, filters.models))
            and (not self.areas or self.areas.extent_in(result.bounds) is not None)
        )

    def columns(self) -> set[str]:
        """Those of any scene. They depend on the model alone, so one part of each is opened."""
        parts = {result.model: result.part for _, result in self.scenes if result.count}
        return {name for part in parts.values() for name in columns_of(self._folder, part)}

    def tables(self) -> Iterator[pa.Table]:
        for _, result in self.scenes:
            yield from self.rows(result)

    def rows(self, result: Result, columns: Sequence[str] | None = None) -> Iterator[pa.Table]:
        """Of one scene. Columns that the filters need come too."""
        box, least = self.filters.bbox, self.filters.min_score
        if columns is not None:
            columns = [*columns, *["geometry"] * bool(box), *["score"] * bool(least)]
        window = self.areas.extent_in(result.bounds) if self.areas else box
        kept = result.kept()
        for rows, table in read_part(self._folder, result.part, window, columns):
            wanted = kept[rows]
            if least:
                wanted &= _numbers(table["score"]) >= least
            if box:
                wanted &= _touches(table, box)
            if self.areas:
                wanted &= self.areas.hold(table)
            if wanted.any():
                yield table if wanted.all() else rows_of(table, wanted)


def _numbers(column: pa.ChunkedArray) -> NDArray[np.float64]:
    return column.combine_chunks().to_numpy(zero_copy_only=False)


def is_named(record: SceneRecord, patterns: Sequence[str]) -> bool:
    return any(
        pattern in (record.id, record.name, record.source) or fnmatchcase(record.name, pattern)
        for pattern in patterns
    )


def _is_model(name: str, patterns: Sequence[str]) -> bool:
    """'vehicles' stands for all its versions."""
    return any(fnmatchcase(name, word) or name.partition("@")[0] == word for word in patterns)


def _touches(table: pa.Table, box: Box) -> NDArray[np.bool_]:
    """Only outlines whose bounds cross the edge of the box need be looked at."""
    west, south, east, north = corners_of(table)
    touches = np.zeros(len(table), dtype=bool)
    for half in box.halves():
        inside = (west >= half.west) & (east <= half.east)
        inside &= (south >= half.south) & (north <= half.north)
        touches |= inside
        doubtful = half.meets(west, south, east, north) & ~inside
        outlines = shapely.from_wkb(rows_of(table.select(["geometry"]), doubtful)[0].to_pylist())
        touches[doubtful] |= shapely.intersects(outlines, shapely.box(*half))
    return touches
