"""Step 2: which scenes need work, and the model that will do all of it."""

import datetime as dt
import time
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace

from mppflow.catalog.catalog import Catalog
from mppflow.catalog.records import Result, SceneRecord
from mppflow.catalog.registry import Registry
from mppflow.ingestion.candidates import Candidate, Listing, state_of
from mppflow.ingestion.moves import superseded
from mppflow.ingestion.outcomes import Outcome, Summary
from mppflow.ingestion.settings import IngestSettings

BATCH_SCENES = 64
LARGE_BYTES = 32 * 2**20


@dataclass(frozen=True)
class Job:
    candidate: Candidate
    standing: Result | None = None  # an earlier result, which holds if the pixels are the same


@dataclass(frozen=True)
class Plan:
    settings: IngestSettings
    jobs: tuple[Job, ...]
    known: Summary  # of all that needs no job

    @property
    def model(self) -> str:
        """A version in the catalogue. No later promotion affects the plan."""
        return self.known.model

    def batches(self, scenes: int = BATCH_SCENES) -> Iterator[tuple[Job, ...]]:
        """Small scenes together, then each that looks large alone. Any grouping would be valid."""
        small = [job for job in self.jobs if job.candidate.size < LARGE_BYTES]
        yield from (tuple(small[start : start + scenes]) for start in range(0, len(small), scenes))
        yield from ((job,) for job in self.jobs if job.candidate.size >= LARGE_BYTES)

    def summary(self, outcomes: Iterable[Outcome]) -> Summary:
        """Step 4, from the outcomes of all batches."""
        every = sorted((*outcomes, *self.known.outcomes), key=lambda outcome: outcome.source)
        return replace(self.known, outcomes=tuple(every))


def make_plan(settings: IngestSettings, listing: Listing) -> Plan:
    """This also creates the catalogue, or finishes what a killed run left undone in it."""
    catalog = Catalog(settings.catalog, create=True)
    (model, current), options = _versions(catalog.models, settings.model), settings.recorded()
    if settings.detect.adapts_model:  # refused now, not once a scene
        settings.detect.applied_to(catalog.models.load(model))
    catalog.repair()
    records = catalog.records()
    withdrawn, retired = list(_withdrawn(records, listing)), superseded(records)
    if withdrawn or retired:
        records = catalog.commit(withdrawn, retired)

    jobs, out_of_date = [], 0
    for candidate in listing.candidates:
        record = records.get(candidate.id)
        if record is None or record.result is None:
            jobs.append(Job(candidate))
            continue
        is_current = record.result.was_made_with(model, options)
        if settings.redo and not is_current:
            jobs.append(Job(candidate))
        elif record.failure or record.result.revision != candidate.revision:
            jobs.append(Job(candidate, record.result))
        else:
            out_of_date += not is_current

    busy = _still_being_copied([job.candidate for job in jobs], listing.time + settings.settle)
    known = Summary(
        model,
        current,
        outcomes=tuple(Outcome(scene.id, scene.source, "waiting") for scene in busy.values()),
        skipped=len(listing.candidates) - len(jobs),
        out_of_date=out_of_date,
        problems=tuple(listing.problems),
    )
    return Plan(settings, tuple(job for job in jobs if job.candidate.id not in busy), known)


def _versions(models: Registry, name: str | None) -> tuple[str, str]:
    """The one to use, and the current one. The first that a catalogue sees becomes current."""
    if name is None and (current := models.current()):
        return current.name, current.name
    if name and name in models.versions():
        version = models.version(name)
    else:
        from mppflow.models.model import DEFAULT_MODEL, load_model

        version = models.add(load_model(name or DEFAULT_MODEL))
    current = models.start_with(version.name)
    return (version if name else current).name, current.name


def _still_being_copied(candidates: list[Candidate], until: float) -> dict[str, Candidate]:
    watched = [candidate for candidate in candidates if candidate.states]
    if watched:
        time.sleep(max(until - time.time(), 0))
    return {candidate.id: candidate for candidate in watched if candidate.has_changed()}


def _withdrawn(records: Mapping[str, SceneRecord], listing: Listing) -> Iterator[SceneRecord]:
    """A bad file that was taken away is a failure no longer. Rows, if it had any, stay."""
    listed = {candidate.id for candidate in listing.candidates}
    for record in records.values():
        is_missing = record.failure and record.id not in listed
        is_ours = listing.folder and record.source.startswith(listing.folder)
        if is_missing and is_ours and state_of(record.source) == "absent":
            cleared = {"result": None, "failure": None, "recorded": dt.datetime.now(dt.UTC)}
            yield record.model_copy(update=cleared)
