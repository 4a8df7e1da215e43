"""Selecting a catalogue's objects by place, time, scene, model and class, and exporting them.

The index rules out scenes, row group statistics rule out the rest. Rows come from the parts, which
never change, so a query sees one moment of the catalogue whatever is written meanwhile.
"""

import datetime as dt
import itertools
import logging
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from fnmatch import fnmatchcase
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa
import shapely
from numpy.typing import NDArray
from pydantic import Field, field_validator

from mppflow.catalog.catalog import Catalog
from mppflow.catalog.extent import Box, Extent
from mppflow.catalog.parts import centres_of, columns_of, corners_of, read_part, rows_of
from mppflow.catalog.passes import Scenes, Share, acquisition_times, clearest_first
from mppflow.catalog.records import Result, SceneRecord
from mppflow.catalog.snapshot import Records
from mppflow.errors import CatalogError, SettingsError, suggestion
from mppflow.tables.geometry import LONLAT
from mppflow.tables.schema import joined_tables, schema_with
from mppflow.utils.settings import Names
from mppflow.utils.storage import Location

if TYPE_CHECKING:
    from geopandas import GeoDataFrame

    from mppflow.tables.write import Pass

SLIVER = 1e-6  # degrees; a scene that merely borders an area does not cover it
MOST_PASSES = 2000  # that an export describes

log = logging.getLogger(__name__)


class Areas:
    """Named polygons in longitude and latitude. An object is in those that hold its centre."""

    def __init__(self, outlines: Mapping[str, shapely.Geometry]) -> None:
        self.names = list(outlines)
        self.outlines = np.array(list(outlines.values()), object)
        self._bounds = shapely.bounds(self.outlines)
        self._tree = shapely.STRtree(self.outlines)
        shapely.prepare(self.outlines)

    @cached_property
    def union(self) -> shapely.Geometry:
        return shapely.union_all(self.outlines)

    def boxes(self) -> list[Box]:
        """Return the box round each polygon."""
        return [Box(*box) for box in shapely.bounds(shapely.get_parts(self.outlines)).tolist()]

    def meeting(self, ground: shapely.Geometry) -> NDArray[np.intp]:
        """Return the numbers of the areas that share more than a border with some ground."""
        return self._tree.query(ground.buffer(-SLIVER), "intersects")

    def extent_in(self, box: Box) -> Box | None:
        """Return the box round the areas that come near a box, if any do."""
        near = self._bounds[box.meets(*self._bounds.T)]
        return Box(*near[:, :2].min(axis=0), *near[:, 2:].max(axis=0)) if len(near) else None

    def split(self, table: pa.Table) -> Iterator[tuple[int, NDArray[np.bool_]]]:
        """Yield the number of each area near some rows, and which of them it holds."""
        x, y = centres_of(table)
        for area in np.flatnonzero(Box(x.min(), y.min(), x.max(), y.max()).meets(*self._bounds.T)):
            inside = Box(*self._bounds[area]).meets(x, y, x, y)
            inside[inside] = shapely.intersects_xy(self.outlines[area], x[inside], y[inside])
            yield int(area), inside

    def hold(self, table: pa.Table) -> NDArray[np.bool_]:
        """Return which rows lie in any area."""
        held = np.zeros(len(table), dtype=bool)
        for _, inside in self.split(table):
            held |= inside
        return held


def share_seen(area: shapely.Geometry, grounds: Sequence[shapely.Geometry]) -> float:
    """Return the share of an area, to three decimals, that lies in any of the grounds."""
    seen = shapely.union_all(shapely.intersection(area, np.array(grounds, object)))
    part, whole = shapely.area(shapely.transform([seen, area], _to_equal_area))
    return min(round(float(part / whole), 3), 1.0)


def _to_equal_area(lonlat: NDArray[np.float64]) -> NDArray[np.float64]:
    return np.column_stack([lonlat[:, 0], np.sin(np.radians(lonlat[:, 1]))])


class Filters(Extent):
    """What a query asks for, beside a box and a period."""

    area: Any = None  # polygons: their file, Areas, or whatever `detect` takes as its aoi
    area_name: str | None = None  # the column that names them
    scenes: tuple[str, ...] = ()  # names, ids or patterns
    models: tuple[str, ...] = ()
    classes: Names = ()
    min_score: float | None = Field(None, ge=0, le=1)
    min_coverage: float | None = Field(None, ge=0, le=1)  # of an area, on a date

    @field_validator("scenes", "models", mode="before")
    @classmethod
    def _allow_one(cls, value: Any) -> Any:
        return (value,) if isinstance(value, str) else value


class Selection:
    """The scenes and rows of a catalogue, as it is now, that meet some filters."""

    def __init__(self, catalog: Catalog, filters: Filters) -> None:
        self._folder, self._records, self.filters = catalog.folder, catalog.records(), filters
        self._warned: set[str] = set()
        self.areas = _read_areas(filters, self._records)
        if filters.min_coverage is not None and not self.areas:
            raise SettingsError("min_coverage: coverage is that of areas: name a file with --area")
        self._named: dict[str, SceneRecord] = {}
        for pattern in filters.scenes:
            if not (named := self._records.named(pattern)):
                raise CatalogError(f"no scene is named '{pattern}': see 'mppflow status --all'")
            self._named |= {record.id: record for record in named}
        totals = self._records.totals
        for pattern in filters.models:
            known = {*catalog.models.versions(), *totals}
            if not any(_is_model(name, [pattern]) for name in known):
                raise CatalogError(f"no model is named '{pattern}': {suggestion(pattern, known)}")
        classes = {name for sums in totals.values() for name in sums.classes}
        for name in (name for name in filters.classes if name not in classes):
            remedy = "no scene was done with a model that has classes"
            remedy = suggestion(name, classes) if classes else remedy
            raise CatalogError(f"there is no class '{name}': {remedy}")

    def warn(self, message: str) -> None:
        """Log a warning, once."""
        if message not in self._warned:
            self._warned.add(message)
            log.warning("%s", message)

    @cached_property
    def scenes(self) -> Scenes:
        """All of them at once. `by_date` holds less in memory."""
        return [scene for _, scenes in self.by_date() for scene in scenes]

    def by_date(self) -> Iterator[tuple[dt.date | None, Scenes]]:
        """Yield each date, in order and with None last, and its scenes."""
        tally: Counter[str] = Counter()
        for date, group in itertools.groupby(self._wanted(tally), lambda scene: scene[1].date):
            yield date, list(group)
        if self._records.undated and not self.filters.covers(None):
            undated = self._records.undated
            self.warn(f"scenes without a date lie in no period: {undated:,} are left out")
        if tally["without classes"]:
            self.warn(
                f"{tally['without classes']:,} scenes are left out, as their model does not tell "
                "that class apart: 'mppflow ingest --redo' does them with the current one"
            )
        if tally["ceded"]:
            self.warn(
                f"{tally['ceded']:,} rows of undated scenes were dropped as doubles of an undated "
                "neighbour's: if those are of different days, date them with "
                "'mppflow ingest --redo', and --date-pattern if need be"
            )
        total = sum(sums.scenes for sums in self._records.totals.values())
        if total and not tally["scenes"]:
            hint = ": check the place, CRS and axis order of the areas" * bool(self.areas)
            self.warn(f"none of the {total:,} scenes meets the filters{hint}")

    def _wanted(self, tally: Counter[str]) -> Iterator[tuple[SceneRecord, Result]]:
        box = self.filters.bbox
        for record in self._candidates():
            result = record.result
            if not (
                result
                and self._is_chosen(record.id, result)
                and (not box or box.meets(*result.bounds))
                and (not self.areas or self.areas.extent_in(result.bounds) is not None)
            ):
                continue
            if self._lacks_classes(result):
                tally["without classes"] += 1
                continue
            tally["scenes"] += 1
            if result.datetime is None and result.ceded.keys() - set(result.copies):
                tally["ceded"] += result.found - result.count
            yield record, result

    def _is_chosen(self, scene: str, result: Result) -> bool:
        """Tell whether a scene has the name, the time and the model that are asked for."""
        filters = self.filters
        return (
            (not filters.scenes or scene in self._named)
            and filters.covers(result.datetime)
            and (not filters.models or _is_model(result.model, filters.models))
        )

    def _lacks_classes(self, result: Result) -> bool:
        return bool(self.filters.classes) and set(self.filters.classes).isdisjoint(result.classes)

    def neighbours_left_out(self, scenes: Scenes) -> Scenes:
        """Return the scenes that keep rows of these, but fail a filter other than the place."""
        ids = {neighbour for _, result in scenes for neighbour in result.ceded}
        others = self._records.stream(sorted(ids - {record.id for record, _ in scenes}))
        return [
            (record, result)
            for record in others
            if (result := record.result)
            and (not self._is_chosen(record.id, result) or self._lacks_classes(result))
        ]

    def _candidates(self) -> Iterable[SceneRecord]:
        filters = self.filters
        if filters.scenes:
            return sorted(self._named.values(), key=lambda record: record.file or "")
        boxes = [filters.bbox] if filters.bbox else self.areas.boxes() if self.areas else None
        start, end = (time.date() if time else None for time in (filters.start, filters.end))
        return self._records.search(boxes, start, end)

    def in_box(self, ground: shapely.Geometry) -> shapely.Geometry:
        """Return the part of some ground that lies in the query's box, if it has one."""
        if box := self.filters.bbox:
            return ground & shapely.union_all([shapely.box(*half) for half in box.halves()])
        return ground

    def columns(self) -> set[str]:
        """Return the columns of any scene. They depend on the model, so one part each is read."""
        parts = {r.model: r.part for _, scenes in self.by_date() for _, r in scenes if r.count}
        return {name for part in parts.values() for name in columns_of(self._folder, part)}

    def tables(self) -> Iterator[pa.Table]:
        """Yield the rows of every pass."""
        for _, scenes in self.by_date():
            if self.neighbours_left_out(scenes):
                self.warn(KEPT_BY_OTHERS)
            areas = self._well_covered(scenes) if self.filters.min_coverage else None
            for _, result in scenes:
                for table in self.rows(result):
                    yield table if areas is None else rows_of(table, areas.hold(table))

    def rows(
        self, result: Result, columns: Sequence[str] | None = None, share: Share | None = None
    ) -> Iterator[pa.Table]:
        """Yield a scene's rows: those in the table, or those that its `share` counts.

        Columns that the filters need come too.
        """
        box, least, classes = self.filters.bbox, self.filters.min_score, self.filters.classes
        if columns is not None:
            needs = {"geometry": box, "score": least, "class": classes}
            columns = [*columns, *(name for name, is_needed in needs.items() if is_needed)]
        window = self.areas.extent_in(result.bounds) if self.areas else box
        kept = result.kept()
        for rows, table in read_part(self._folder, result.part, window, columns):
            is_whole = share is None or share.is_whole
            wanted = (
                share.counts(rows, *centres_of(table)) if share and not is_whole else kept[rows]
            )
            if least:
                wanted &= table["score"].combine_chunks().to_numpy(zero_copy_only=False) >= least
            if classes:
                wanted &= [name in classes for name in table["class"].to_pylist()]
            if box:
                wanted &= _touches(table, box)
            if self.areas:
                wanted &= self.areas.hold(table)
            if wanted.any():
                yield table if wanted.all() else rows_of(table, wanted)

    def _well_covered(self, scenes: Scenes) -> Areas:
        """Return the areas of which the scenes of one date are known to have seen enough."""
        areas, least = self.areas, self.filters.min_coverage
        assert areas and least
        grounds = defaultdict(list)
        for _, result in scenes:
            if result.coverage is None:
                self.warn(UNKNOWN_COVERAGE + ", and --min-coverage leaves them out")
                continue
            for area in areas.meeting(ground := self.in_box(result.seen())):
                grounds[area].append(ground)
        chosen = [at for at in grounds if share_seen(areas.outlines[at], grounds[at]) >= least]
        return Areas({areas.names[area]: areas.outlines[area] for area in chosen})

    def passes(self) -> "list[Pass] | None":
        """Return what each scene saw of the ground asked for, clearest first; None if too many."""
        passes: list[Pass] = []
        for _, scenes in self.by_date():
            if len(passes) + len(scenes) > MOST_PASSES:
                self.warn(
                    f"an export of over {MOST_PASSES:,} scenes does not record what each saw, so "
                    "'summary' would take unseen ground for empty: count with --count-by instead"
                )
                return None
            ranked = sorted(scenes, key=clearest_first)
            areas = self._well_covered(scenes) if self.filters.min_coverage else self.areas
            # With a margin, as outlines are rounded when they are stored.
            asked = areas and areas.union.buffer(SLIVER, join_style="mitre")
            for (record, result), time in zip(ranked, acquisition_times(ranked), strict=True):
                ground = self.in_box(result.seen())
                ground = ground if asked is None else ground & asked
                passes.append((record.name, time, None if result.coverage is None else ground))
        return passes


UNKNOWN_COVERAGE = (
    "the coverage of scenes from an earlier release is unknown until 'mppflow ingest --redo'"
)
KEPT_BY_OTHERS = (
    "an object that two overlapping tiles found is stored with one of them, so tiles that are "
    "taken apart from their neighbours lack some: for whole counts, take the tiles together"
)


def _read_areas(filters: Filters, records: Records) -> Areas | None:
    if isinstance(filters.area, Areas):
        return filters.area
    if filters.area is None or str(filters.area) == "":
        if filters.area_name:
            raise SettingsError("area_name: there are no areas to name: give a file with --area")
        return None
    from pyproj import CRS

    from mppflow.tables.areas import OutsideAreaError, areas_on_earth  # it loads pandas

    # A file without a CRS is in that of the scenes. Among several, no guess is safe.
    crs = [CRS(code) for code in records.crss] if len(records.crss) == 1 else []
    read = partial(areas_on_earth, filters.area, crs=crs, name_column=filters.area_name)
    boxes = [shapely.box(*box) for box in records.rough_boxes()]
    try:
        return Areas(read(extent=shapely.union_all(boxes) if boxes else None))
    except OutsideAreaError as error:
        if "swapped" in str(error):
            raise
    return Areas(read())  # an archive that is still growing may not have reached them


def _is_model(name: str, patterns: Sequence[str]) -> bool:
    """'vehicles' stands for all its versions."""
    return any(fnmatchcase(name, word) or name.partition("@")[0] == word for word in patterns)


def _touches(table: pa.Table, box: Box) -> NDArray[np.bool_]:
    """Return which outlines touch a box. Only those whose bounds cross its edge are parsed."""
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


def query(
    catalog: Location,
    *,
    bbox: Sequence[float] | str | None = None,
    area: Any = None,
    area_name: str | None = None,
    start: dt.date | str | None = None,
    end: dt.date | str | None = None,
    scenes: Sequence[str] | str | None = None,
    models: Sequence[str] | str | None = None,
    classes: Sequence[str] | str | None = None,
    min_score: float | None = None,
    min_coverage: float | None = None,
    **filters: Any,
) -> "GeoDataFrame":
    """Return the objects of a catalogue that meet all the filters given.

    Args:
        catalog: A folder or an s3:// prefix.
        bbox: West, south, east and north, in degrees: objects that touch this box.
        area: Polygons, as `aoi` of `detect`: objects whose centre lies in one.
        area_name: The column that names the polygons.
        start, end: A year, month, date or time, such as `"2024-05"`, in UTC. Both are included.
        scenes: Names of scenes, or patterns.
        models: Names of models, or versions such as `"vehicles@4"`.
        classes: Names of classes, such as `"car"`.
        min_score: The lowest score to keep.
        min_coverage: Only areas and dates of which at least this share was seen clearly.

    Returns:
        The table of objects, in longitude and latitude. Where several passes of one date saw
        the same ground, it has the rows of all.

    Example:
        >>> sure = mppflow.query("archive", bbox=(2.9, 43.5, 3.1, 43.7), min_score=0.9)
    """
    from mppflow.tables.read import to_geodataframe

    checked = Filters.from_arguments(locals(), filters)
    tables = list(Selection(Catalog(catalog), checked).tables())
    return to_geodataframe(joined_tables(tables), LONLAT)


def write_objects(selection: Selection, location: Location) -> int:
    """Write the rows in the format that the suffix names, and return their number."""
    from mppflow.tables.write import check_output, write_table

    check_output(location)
    tables = itertools.chain([schema_with(selection.columns()).empty_table()], selection.tables())
    passes = selection.passes()
    resolution = max(result.resolution for _, result in selection.scenes) if passes else None
    return write_table(tables, location, LONLAT, passes=passes, resolution=resolution)
