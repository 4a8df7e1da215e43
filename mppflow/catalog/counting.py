"""How many objects a selection holds, by area, date, scene or model."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import shapely

from mppflow.catalog.records import Result
from mppflow.catalog.selecting import Selection
from mppflow.errors import SettingsError, suggestion

GROUPS = ("area", "date", "scene", "model")


def count_objects(selection: Selection, by: Sequence[str]) -> list[dict[str, Any]]:
    """A row for each group that some scene covers, so that none found differs from not seen."""
    for group in by:
        if group not in GROUPS:
            raise SettingsError(f"cannot count by '{group}': {suggestion(group, GROUPS)}")
    if "area" in by and not selection.areas:
        raise SettingsError("there are no areas to count by: name a file of them with --area")
    objects: Counter[tuple[Any, ...]] = Counter()
    scenes: Counter[tuple[Any, ...]] = Counter()
    for record, result in selection.scenes:
        counts = _by_area(selection, result) if "area" in by else _in_all(selection, result)
        for area, count in counts.items():
            facts = {"area": area, "date": result.date, "scene": record.name, "model": result.model}
            key = tuple(facts[group] for group in by)
            objects[key] += count
            scenes[key] += 1
    return [
        dict(zip(by, key, strict=True)) | {"objects": objects[key], "scenes": scenes[key]}
        for key in sorted(scenes, key=lambda key: [(fact is None, fact) for fact in key])
    ]


def _in_all(selection: Selection, result: Result) -> dict[str, int]:
    filters = selection.filters
    if not (filters.bbox or selection.areas or filters.min_score):
        return {"": result.count}
    count = sum(map(len, selection.rows(result, columns=[])))
    return {"": count} if count or not _seen(selection, result).is_empty else {}


def _by_area(selection: Selection, result: Result) -> dict[str, int]:
    areas = selection.areas
    assert areas
    counts = np.zeros(len(areas.names), dtype=np.int64)
    for table in selection.rows(result, columns=[]):
        for area, inside in areas.split(table):
            counts[area] += inside.sum()
    covered = np.union1d(areas.meeting(_seen(selection, result)), np.flatnonzero(counts))
    return {areas.names[area]: int(counts[area]) for area in covered}


def _seen(selection: Selection, result: Result) -> shapely.Geometry:
    """The part of a scene's footprint that the query asks about."""
    ground = shapely.make_valid(shapely.from_wkt(result.footprint))
    if box := selection.filters.bbox:
        ground &= shapely.union_all([shapely.box(*half) for half in box.halves()])
    if selection.areas and not len(selection.areas.meeting(ground)):
        return shapely.Polygon()
    return ground
