"""How records change as scenes come or go: which result stands, and who keeps shared objects."""

import datetime as dt
from collections.abc import Mapping, Sequence

import numpy as np

from mppflow.catalog.folder import Folder
from mppflow.catalog.overlaps import doubled_rows, may_share_objects, surroundings
from mppflow.catalog.records import Result, SceneRecord, pack_rows

_NOWHERE = (np.nan,) * 4


class Settlement:
    """It is worked out again whenever another writer commits first, and so keeps its verdicts."""

    def __init__(
        self, folder: Folder, arrivals: Sequence[SceneRecord], removals: Sequence[str]
    ) -> None:
        self._folder, self._arrivals, self._removals = folder, arrivals, removals
        self._verdicts: dict[tuple[str, str], list[str | None]] = {}

    def changes(self, before: Mapping[str, SceneRecord]) -> dict[str, SceneRecord]:
        """Newcomers come first, to be published before their neighbours give anything up."""
        after = dict(before)
        for arrival in self._arrivals:
            after[arrival.id] = _merged(after.get(arrival.id), arrival)
        replaced = {new.id for new in self._arrivals if new.result and after[new.id] is new}
        for scene in self._removals:
            cleared = {"result": None, "failure": None, "recorded": dt.datetime.now(dt.UTC)}
            after[scene] = after[scene].model_copy(update=cleared)
            replaced.add(scene)
        if replaced:
            self._share_out(after, replaced)
        touched = [arrival.id for arrival in self._arrivals]
        touched += [scene for scene, record in before.items() if after[scene] is not record]
        return {scene: after[scene] for scene in touched if after[scene] != before.get(scene)}

    def _share_out(self, records: dict[str, SceneRecord], replaced: set[str]) -> None:
        for scene, record in records.items():
            if record.result and record.result.ceded:
                ceded = record.result.ceded.keys()
                for neighbour in ceded if scene in replaced else ceded & replaced:
                    records[scene] = _ceding(records[scene], neighbour, None)
        scenes = list(records)
        corners = np.array([r.result.bounds if r.result else _NOWHERE for r in records.values()]).T
        pairs = set()
        for scene in replaced.difference(self._removals):
            near = surroundings(_result(records[scene])).meets(*corners)
            pairs |= {tuple(sorted((scene, scenes[index]))) for index in np.flatnonzero(near)}
        for first, second in sorted(pairs):
            if first != second and may_share_objects(records[first], records[second]):
                rows = self._ceded_between(_result(records[first]), _result(records[second]))
                records[first] = _ceding(records[first], second, rows[0])
                records[second] = _ceding(records[second], first, rows[1])

    def _ceded_between(self, first: Result, second: Result) -> list[str | None]:
        pair = first.part, second.part
        if pair not in self._verdicts:
            doubled = doubled_rows(self._folder, first, second)
            self._verdicts[pair] = [pack_rows(rows) if rows.any() else None for rows in doubled]
        return self._verdicts[pair]


def _result(record: SceneRecord) -> Result:
    assert record.result
    return record.result


def _merged(old: SceneRecord | None, new: SceneRecord) -> SceneRecord:
    """The record that stands once `new` has arrived: `new` itself if its rows replace the old."""
    if old is None:
        return new
    if new.result is None:
        return old if old.failure == new.failure else new.model_copy(update={"result": old.result})
    if not (
        old.result
        and old.result.was_made_from(new.result.fingerprint, new.result.datetime)
        and old.result.was_made_with(new.result.model, new.result.settings)
    ):
        return new
    # The first of two equal detections stands. The second may be incomplete, as the first
    # writer clears away the work folder that they shared.
    result = old.result.model_copy(update={"revision": new.result.revision})
    return old.model_copy(update={"result": result, "failure": None})


def _ceding(record: SceneRecord, neighbour: str, rows: str | None) -> SceneRecord:
    result = _result(record)
    ceded = {scene: old for scene, old in result.ceded.items() if scene != neighbour}
    if rows:
        ceded[neighbour] = rows
    return record.model_copy(update={"result": result.model_copy(update={"ceded": ceded})})
