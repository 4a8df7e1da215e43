"""Finished scenes on their way into the catalogue, a few to a commit."""

import datetime as dt
import time

from mppflow.catalog.catalog import Catalog
from mppflow.catalog.records import SceneRecord
from mppflow.ingestion.candidates import Candidate
from mppflow.ingestion.detecting import Attempt
from mppflow.ingestion.moves import superseded
from mppflow.ingestion.outcomes import Outcome, State

SECONDS_BETWEEN_COMMITS = 1.0


class Recorder:
    def __init__(self, catalog: Catalog) -> None:
        self.outcomes: list[Outcome] = []
        self._catalog = catalog
        self._held: list[SceneRecord] = []
        self._next_commit = 0.0

    def take(self, candidate: Candidate, attempt: Attempt) -> None:
        result = attempt.result
        if candidate.has_changed():
            # Whether it could be read or not, it was not the finished file.
            self.outcomes.append(Outcome(candidate.id, candidate.source, "waiting"))
            return
        if result and attempt.content:
            self._catalog.folder.write(result.part, attempt.content)
        self._held.append(
            SceneRecord(
                id=candidate.id,
                name=candidate.name,
                source=candidate.source,
                recorded=dt.datetime.now(dt.UTC),
                result=result,
                failure=attempt.failure,
            )
        )
        if time.monotonic() >= self._next_commit:
            self.commit()

    def commit(self) -> None:
        held, self._held = self._held, []
        if held:
            before = self._catalog.records()
            after = self._catalog.commit(held, superseded(before, held))
            self.outcomes += [_outcome(new, before.get(new.id), after[new.id]) for new in held]
            self._next_commit = time.monotonic() + SECONDS_BETWEEN_COMMITS


def _outcome(arrival: SceneRecord, before: SceneRecord | None, after: SceneRecord) -> Outcome:
    if arrival.result is None:
        return Outcome(arrival.id, arrival.source, "failed", cause=arrival.failure or "")
    old = before.result if before else None
    stands = after.result and after.result.part == arrival.result.part
    if not stands or (old and old.part == arrival.result.part):
        return Outcome(arrival.id, arrival.source, "unchanged")
    state: State = "replaced" if old else "added"
    return Outcome(arrival.id, arrival.source, state, arrival.result.found)
