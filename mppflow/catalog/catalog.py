"""A catalogue's scenes: reading their records, and adding to them atomically."""

import datetime as dt
import posixpath
from collections import defaultdict
from collections.abc import Mapping, Sequence

from mppflow.catalog import layout
from mppflow.catalog.journal import Journal
from mppflow.catalog.publishing import Publisher, republish
from mppflow.catalog.records import SceneRecord
from mppflow.catalog.registry import Registry
from mppflow.storage import Location

DAY_SECONDS = 86_400
WORK_LIFE_SECONDS = 7 * DAY_SECONDS

Records = Mapping[str, SceneRecord]


class Catalog:
    """Any number of processes may write at once. Give each thread its own Catalog."""

    def __init__(self, location: Location, create: bool = False) -> None:
        self.folder = layout.open_folder(location, create)
        self.models = Registry(self.folder)
        self._journal = Journal(self.folder, layout.SCENES, SceneRecord)

    def records(self) -> Records:
        """The latest record of each scene, by id."""
        return self._journal.read()

    def commit(self, arrivals: Sequence[SceneRecord], removals: Sequence[str] = ()) -> Records:
        """Record scenes, whose parts must have been written, and remove others by id, at once."""
        from mppflow.catalog.settling import Settlement  # too slow an import for a query

        publisher = Publisher(self.folder, self._journal)
        settlement = Settlement(self.folder, arrivals, removals)

        def decide(before: Records) -> dict[str, SceneRecord]:
            changes = settlement.changes(before)
            versions = [records.get(scene) for scene in changes for records in (before, changes)]
            publisher.claim(record.file for record in versions if record and record.file)
            return changes

        self._journal.update(decide)
        publisher.publish()
        return self.records()

    def repair(self) -> None:
        """Finish what killed writers began, and clear away what has long been of no use."""
        republish(self.folder, self._journal)
        self._remove_unused_parts()
        for place in (layout.OBJECTS, layout.CLAIMS):
            for name, age in self.folder.ages(place).items():
                if name.endswith(".partial") and age > DAY_SECONDS:
                    self.folder.remove(name)
        idle: dict[str, list[float]] = defaultdict(list)
        for name, age in self.folder.ages(layout.WORK).items():
            idle[name.removeprefix(f"{layout.WORK}/").split("/")[0]].append(age)
        for scene, ages in idle.items():
            if min(ages) > WORK_LIFE_SECONDS:
                self.folder.remove_tree(f"{layout.WORK}/{scene}")

    def _remove_unused_parts(self) -> None:
        """A day's grace protects parts about to be recorded, and old ones that a query reads."""
        ages, records = self.folder.ages(layout.PARTS), self.records()
        used = {record.result.part for record in records.values() if record.result}
        yesterday = dt.datetime.now(dt.UTC) - dt.timedelta(seconds=DAY_SECONDS)
        for part in ages.keys() - used:
            record = records.get(posixpath.basename(part).rsplit(".", 2)[0])
            if ages[part] > DAY_SECONDS and (record is None or record.recorded < yesterday):
                self.folder.remove(part)
