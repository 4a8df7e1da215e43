"""Counts of a selection's objects, in which each piece of ground counts once a date."""

import csv
import datetime as dt
import io
import json
import math
import os
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import shapely

from mppflow.catalog.extent import METRES_PER_DEGREE
from mppflow.catalog.passes import (
    Scenes,
    Share,
    have_same_ground,
    overlapping_pairs,
    pass_times,
    share_ground,
    undated_doubles,
)
from mppflow.catalog.query import KEPT_BY_OTHERS, UNKNOWN_COVERAGE, Selection, share_seen
from mppflow.catalog.records import NOTABLE_CLOUD, Result, SceneRecord
from mppflow.errors import SettingsError, TableError, suggestion
from mppflow.tables.geometry import is_sliver
from mppflow.utils.storage import Location, atomic_file, write_bytes

GROUPS = ("area", "date", "pass", "week", "month", "year", "scene", "model", "class")
PERIODS = {"week": "%G-W%V", "month": "%Y-%m", "year": "%Y"}
MOST_NAMED = 10
ANYWHERE = -1  # in place of an area's number
# The options of a detection that change what is counted, and not merely how it is computed.
COUNTING_OPTIONS = ("min_score", "method", "bands", "diameter", "width", "length", "set", "water")

Counts = list[dict[str, Any]]


@dataclass
class _Cell:
    """One area on one date, as one group of scenes saw it."""

    objects: Counter[str | None] = field(default_factory=Counter)  # by class, if counted by it
    results: list[Result] = field(default_factory=list)
    grounds: list[shapely.Geometry] = field(default_factory=list)


@dataclass
class _Row:
    objects: int = 0
    scenes: int = 0
    coverages: list[float | None] = field(default_factory=list)  # one a date
    models: dict[str, None] = field(default_factory=dict)  # in the order of their dates


def count_objects(selection: Selection, by: Sequence[str]) -> Counts:
    """Return a row for each group that some scene saw, so that none found differs from not seen.

    A row has its groups, `objects` and `scenes`; `coverage` if there are areas, None if unknown;
    `dates` and `mean` if it can span several dates; and `model`.
    """
    for group in by:
        if group not in GROUPS:
            raise SettingsError(f"cannot count by '{group}': {suggestion(group, GROUPS)}")
    if "area" in by and not selection.areas:
        raise SettingsError("there are no areas to count by: name a file of them with --area")
    rows: dict[tuple[Any, ...], _Row] = defaultdict(_Row)
    recipes: dict[tuple[str, str], list[dt.date | None]] = {}  # the first and last date of each
    for date, scenes in selection.by_date():
        if date is None and "scene" not in by:
            _warn_of_undated_doubles(selection, scenes)
        if not selection.areas and any(result.cloud >= NOTABLE_CLOUD for _, result in scenes):
            selection.warn(
                "cloud hides part of some scenes: counts by --area say how much was seen"
            )
        periods = {name: date and date.strftime(form) for name, form in PERIODS.items()}
        for facts, cell, coverage in _cells(selection, scenes, by):
            facts |= periods | {"date": date}
            for name in _classes(selection, cell) if "class" in by else [None]:
                row = rows[tuple((facts | {"class": name})[group] for group in by)]
                row.objects += cell.objects[name]
                row.scenes += len(cell.results)
                row.coverages.append(coverage)
                row.models |= dict.fromkeys(result.model for result in cell.results)
            for result in cell.results:
                recipes.setdefault(_recipe(result), [date, date])[1] = date
    if "model" not in by or len({model for model, _ in recipes}) < len(recipes):
        _warn_of_changed_model(selection, recipes)
    if "area" in by and rows:
        _warn_of_unseen_areas(selection, {key[by.index("area")] for key in rows})
    order = sorted(rows, key=lambda key: [(fact is None, fact) for fact in key])
    return [_described(dict(zip(by, key, strict=True)), rows[key], selection) for key in order]


def _described(groups: dict[str, Any], row: _Row, selection: Selection) -> dict[str, Any]:
    columns = groups | {"objects": row.objects, "scenes": row.scenes}
    dates, known = len(row.coverages), [share for share in row.coverages if share is not None]
    if selection.areas:
        columns["coverage"] = round(sum(known) / dates, 3) if len(known) == dates else None
    if groups.keys().isdisjoint({"date", "pass", "scene"}):
        columns |= {"dates": dates, "mean": round(row.objects / dates, 2)}
    return columns | {"model": " + ".join(row.models)}


def _cells(
    selection: Selection, scenes: Scenes, by: Sequence[str]
) -> Iterator[tuple[dict[str, Any], _Cell, float | None]]:
    """Yield the groups, the counts and the coverage of each area that was seen on one date."""
    areas, least = selection.areas, selection.filters.min_coverage
    times = pass_times(scenes) if "pass" in by else {}
    apart = [group for group in by if group in ("pass", "scene", "model")]
    groups = defaultdict(list)
    for record, result in scenes:
        facts = {"pass": times.get(record.id), "scene": record.name, "model": result.model}
        groups[tuple(facts[group] for group in apart)].append((record, result))
    left_out = {scene[0].id: scene for scene in selection.neighbours_left_out(scenes)}
    by_id = {scene[0].id: scene for scene in scenes} | left_out
    for key, members in groups.items():
        time = times.get(members[0][0].id)
        others = [scene for scene in scenes if times[scene[0].id] != time] if times else []
        for result, (neighbour, theirs) in _ceded_outside(members, others, by_id):
            if result.datetime and have_same_ground(result, theirs):
                others.append((neighbour, theirs))  # each product of a pass counts whole
            elif areas or neighbour.id in left_out:
                selection.warn(KEPT_BY_OTHERS)
        cells: dict[int, _Cell] = defaultdict(_Cell)
        for share in share_ground(members, others):
            _add_scene(cells, selection, share, by)
        for area, cell in cells.items():
            facts, coverage = dict(zip(apart, key, strict=True)), None
            if areas and any(result.coverage is None for result in cell.results):
                selection.warn(
                    UNKNOWN_COVERAGE + ", and --min-coverage leaves them out" * bool(least)
                )
            elif areas:
                outline = areas.union if area == ANYWHERE else areas.outlines[area]
                coverage = share_seen(outline, cell.grounds)
                if coverage < 0.5 and _is_empty_sliver(outline, cell):
                    continue
            if not least or (coverage or 0) >= least:
                yield facts | {"area": areas and areas.names[area]}, cell, coverage


def _ceded_outside(
    members: Scenes, other_passes: Scenes, by_id: Mapping[str, tuple[SceneRecord, Result]]
) -> list[tuple[Result, tuple[SceneRecord, Result]]]:
    """Pair each member of a group with each scene of its pass, outside it, that keeps its rows."""
    settled = {record.id for record, _ in (*members, *other_passes)}
    return [
        (result, by_id[neighbour])
        for _, result in members
        for neighbour in result.ceded
        if neighbour in by_id and neighbour not in settled
    ]


def _is_empty_sliver(area: shapely.Geometry, cell: _Cell) -> bool:
    """Tell whether nothing was found, and too thin a strip was seen for that to mean anything."""
    if cell.objects.total():
        return False
    seen = shapely.union_all(shapely.intersection(area, np.array(cell.grounds, object)))
    metres = METRES_PER_DEGREE * np.array([math.cos(math.radians(area.bounds[1])), 1])
    resolution = max(result.resolution for result in cell.results)
    return is_sliver(shapely.transform(seen, lambda lonlat: lonlat * metres), resolution)


def _add_scene(
    cells: dict[int, _Cell], selection: Selection, share: Share, by: Sequence[str]
) -> None:
    """Add a scene to the cells of the areas in which it counts an object or saw ground."""
    areas, filters, result = selection.areas, selection.filters, share.result
    found: dict[int, Counter[str | None]] = defaultdict(Counter)
    is_filtered = filters.bbox or areas or filters.min_score or filters.classes
    if share.is_whole and not is_filtered and "class" not in by:
        if result.count or result.coverage != 0:
            cells[ANYWHERE].objects[None] += result.count
            cells[ANYWHERE].results.append(result)
        return
    for table in selection.rows(result, ["class"] * ("class" in by), share):
        names = np.array(table["class"].to_pylist(), object) if "class" in by else None
        everything = [(ANYWHERE, np.ones(len(table), bool))]
        for area, inside in areas.split(table) if areas and "area" in by else everything:
            found[area] += Counter({None: int(inside.sum())} if names is None else names[inside])
    ground = selection.in_box(share.ground())
    met = areas.meeting(ground).tolist() if areas else [ANYWHERE] * (ground.area > 0)
    met = met if "area" in by else [ANYWHERE] * bool(met)
    for area in {*met, *(area for area, objects in found.items() if objects)}:
        cells[area].objects += found[area]
        cells[area].results.append(result)
        cells[area].grounds.append(ground)


def _classes(selection: Selection, cell: _Cell) -> set[str | None]:
    """Return the classes that the cell's models would have found: None for one that has none."""
    wanted = selection.filters.classes
    names = {name for result in cell.results for name in result.classes or [None]}
    return {name for name in (*names, *cell.objects) if not wanted or name in wanted}


def _recipe(result: Result) -> tuple[str, str]:
    given = [name for name in COUNTING_OPTIONS if name in result.settings]
    options = (f" --{name.replace('_', '-')} {result.settings[name]}" for name in given)
    return result.model, "".join(options)


def _warn_of_changed_model(
    selection: Selection, recipes: dict[tuple[str, str], list[dt.date | None]]
) -> None:
    if len(recipes) > 1:
        spans = (
            f"{''.join(recipe)} ({' to '.join(str(d or 'undated') for d in dict.fromkeys(dates))})"
            for recipe, dates in recipes.items()
        )
        selection.warn(
            f"these counts come from different models or options, so a change may be the model's "
            f"and not the ground's: {', '.join(spans)}. 'mppflow ingest --redo' makes them alike"
        )


def _warn_of_unseen_areas(selection: Selection, seen: set[str]) -> None:
    assert selection.areas
    if unseen := [name for name in selection.areas.names if name not in seen]:
        more = f" and {len(unseen) - MOST_NAMED:,} more" * (len(unseen) > MOST_NAMED)
        how = " well enough" * bool(selection.filters.min_coverage)
        selection.warn(f"not seen{how}, so without a count: {', '.join(unseen[:MOST_NAMED])}{more}")


def _warn_of_undated_doubles(selection: Selection, scenes: Scenes) -> None:
    for one, other in overlapping_pairs(scenes):
        (record, first), (neighbour, second) = scenes[one], scenes[other]
        if have_same_ground(first, second):
            selection.warn(undated_doubles(record.name, neighbour.name))
            return


def printed_columns(counts: Counts, by: Sequence[str]) -> Counts:
    """Return the rows without `model`, unless it is a group or more than one made them."""
    if "model" in by or len({name for row in counts for name in row["model"].split(" + ")}) > 1:
        return counts
    return [{name: value for name, value in row.items() if name != "model"} for row in counts]


def _column_names(counts: Counts, by: Sequence[str]) -> list[str]:
    return list(counts[0]) if counts else [*by, "objects", "scenes", *["coverage"] * ("area" in by)]


def _as_text(value: Any) -> Any:
    if isinstance(value, dt.date):
        return value.isoformat().replace("+00:00", "Z")
    return value


def counts_as_csv(counts: Counts, by: Sequence[str]) -> str:
    text = io.StringIO()
    writer = csv.DictWriter(text, _column_names(counts, by), lineterminator="\n")
    writer.writeheader()
    writer.writerows({name: _as_text(value) for name, value in row.items()} for row in counts)
    return text.getvalue()


_TYPES = {
    **dict.fromkeys(GROUPS, pa.string()),
    **dict.fromkeys(("objects", "scenes", "dates", "reviewed"), pa.int64()),
    "date": pa.date32(),
    "pass": pa.timestamp("us", "UTC"),
}


def write_counts(counts: Counts, by: Sequence[str], location: Location) -> None:
    """Write counts as CSV, JSON or Parquet, as the suffix says."""
    suffix = os.path.splitext(location)[1].lower()
    if suffix == ".csv":
        write_bytes(location, counts_as_csv(counts, by).encode())
    elif suffix == ".json":
        write_bytes(location, json.dumps(counts, indent=2, default=_as_text).encode())
    elif suffix == ".parquet":
        names = _column_names(counts, by)
        schema = pa.schema([(name, _TYPES.get(name, pa.float64())) for name in names])
        with atomic_file(location) as partial:
            pq.write_table(pa.Table.from_pylist(counts, schema), partial)
    else:
        raise TableError(f"counts cannot be written to {location}: use .csv, .json or .parquet")
