"""The plan of an ingestion: which listed scenes need work, and with which model."""

import datetime as dt
import posixpath
import time
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from mppflow.catalog.catalog import Catalog
from mppflow.catalog.ingest.candidates import Candidate, Listing, digest, state_of
from mppflow.catalog.ingest.outcomes import IngestSummary, Outcome
from mppflow.catalog.ingest.settings import IngestSettings
from mppflow.catalog.records import Result, SceneRecord, recipe_of, stamp_of
from mppflow.catalog.registry import Registry
from mppflow.catalog.snapshot import Records
from mppflow.catalog.store import check_writable, writing_to
from mppflow.catalog.upkeep import repair
from mppflow.errors import SettingsError

if TYPE_CHECKING:
    from mppflow.tables.layer import Layer

BATCH_SCENES = 64
LARGE_BYTES = 32 * 2**20
FIRST_RETRY = dt.timedelta(minutes=15)  # doubled at each further failure
LONGEST_RETRY = dt.timedelta(days=7)


def superseded(scenes: Iterable[SceneRecord]) -> list[str]:
    """Return the ids of those scenes whose file is gone, while that of a copy among them is not."""
    copies: dict[object, list[SceneRecord]] = {}
    for record in {record.id: record for record in scenes if record.result}.values():
        copies.setdefault(record.result and record.result.image, []).append(record)
    retired = []
    for group in (group for group in copies.values() if len(group) > 1):
        gone = [copy.id for copy in group if _is_gone(copy)]
        retired += gone if len(gone) < len(group) else []
    return retired


def _is_gone(record: SceneRecord) -> bool:
    """Tell if a file is gone. A STAC item, a URL without its token or an escaped name never is."""
    stem, suffix = posixpath.splitext(posixpath.basename(record.source))
    is_file = bool(suffix) and stem == record.name
    if not is_file or record.source.startswith(("http://", "https://")) or "\\" in record.source:
        return False
    try:
        return state_of(record.source) == "absent"
    except Exception:  # another source's store may be closed to this run
        return False


@dataclass(frozen=True)
class IngestJob:
    """A scene that has to be opened."""

    candidate: Candidate
    standing: Result | None = None  # an earlier result, which holds if the pixels are the same


@dataclass(frozen=True)
class Plan:
    """The scenes that need work, and what is known of the others."""

    settings: IngestSettings
    jobs: tuple[IngestJob, ...]
    known: IngestSummary  # of all that needs no job
    recorded: dict[str, Any]  # the options that shape a result
    water: "Layer | None"

    @property
    def model(self) -> str:
        """A version in the catalogue. No later promotion affects the plan."""
        return self.known.model

    def batches(self, scenes: int = BATCH_SCENES) -> Iterator[tuple[IngestJob, ...]]:
        """Small scenes together, then each that looks large alone. Any grouping would be valid."""
        small = [job for job in self.jobs if job.candidate.size < LARGE_BYTES]
        yield from (tuple(small[start : start + scenes]) for start in range(0, len(small), scenes))
        yield from ((job,) for job in self.jobs if job.candidate.size >= LARGE_BYTES)

    def summary(self, outcomes: Iterable[Outcome]) -> IngestSummary:
        """Return the run's summary, from the outcomes of all batches."""
        every = sorted((*outcomes, *self.known.outcomes), key=lambda outcome: outcome.source)
        return replace(self.known, outcomes=tuple(every))


def make_plan(settings: IngestSettings, listing: Listing, back_off: bool = False) -> Plan:
    """Compare a listing with the catalogue, which is first created, migrated or repaired.

    With `back_off`, a scene that keeps failing for one cause is tried less and less often.
    """
    pattern = settings.detect.date_pattern
    if pattern not in (None, "none") and any(scene.datetime for scene in listing.candidates):
        raise SettingsError("date_pattern: STAC items state their own times: leave it out")
    water = _read_water(settings)
    recorded = _recorded(settings, water)
    catalog = Catalog(settings.catalog, create=True)
    with writing_to(catalog.folder):
        model, current = _versions(catalog.models, settings.model)
    if settings.detect.adapts_model or water is not None:  # refused now, not once a scene
        evidence = settings.detect.applied_to(catalog.models.load(model)).settings.evidence
        if water is not None and not (evidence and evidence.takes_water):
            raise SettingsError(f"{model} does not look for water: leave out --water")
    repair(catalog)
    listed = {candidate.id: candidate for candidate in listing.candidates}
    records = _without_missing_files(catalog, listing, listed)

    # Most scenes are unchanged, and are told by the index alone.
    recipe, stamps = recipe_of(model, recorded), records.stamps(listed)
    unknown_coverage = sum(totals.unknown_coverage for totals in records.totals.values())
    jobs, doubtful, out_of_date = [], [], 0
    for scene, candidate in listed.items():
        stamp, known = stamp_of(recipe, candidate.revision), stamps.get(scene)
        if known is None:
            jobs.append(IngestJob(candidate))
        elif known == stamp and not (settings.redo and unknown_coverage):
            continue
        elif known.endswith(stamp_of("", candidate.revision)) and not settings.redo:
            out_of_date += 1
        else:
            doubtful.append(scene)

    deferred = []
    for record in records.stream(doubtful):
        candidate, result = listed[record.id], record.result
        is_current = result and result.was_made_with(model, recorded)
        if back_off and not _is_due(record, stamp_of(recipe, candidate.revision)):
            cause = record.failure or ""
            deferred.append(Outcome(record.id, record.source, "failed", 0, cause, is_repeat=True))
        elif not result or (settings.redo and (not is_current or result.coverage is None)):
            jobs.append(IngestJob(candidate))
        elif record.failure or result.revision != candidate.revision:
            jobs.append(IngestJob(candidate, result))
    jobs.sort(key=lambda job: job.candidate.source)
    if jobs:
        check_writable(catalog.folder)

    busy = _still_being_copied([job.candidate for job in jobs], listing.time + settings.settle)
    summary = IngestSummary(
        model,
        current,
        outcomes=(*deferred, *(Outcome(one.id, one.source, "waiting") for one in busy.values())),
        skipped=len(listed) - len(jobs) - len(deferred),
        out_of_date=out_of_date,
        problems=tuple(listing.problems),
        left_out=tuple(listing.left_out),
        unknown_coverage=0 if settings.redo else unknown_coverage,
    )
    ready = tuple(job for job in jobs if job.candidate.id not in busy)
    return Plan(settings, ready, summary, recorded, water)


def _read_water(settings: IngestSettings) -> "Layer | None":
    """Read the polygons once, so that all scenes have the same, and workers need no file."""
    if settings.water is None:
        return None
    from mppflow.tables.areas import read_polygons  # here, since it loads pandas

    return read_polygons(settings.water)


def _recorded(settings: IngestSettings, water: "Layer | None") -> dict[str, Any]:
    """The options that shape a result. Without defaults, so that a new option dates nothing."""
    options = settings.detect.model_dump(mode="json", exclude_defaults=True, exclude={"device"})
    if water is not None:  # by content: an edit dates the scenes, and a move does not
        outlines = sorted(polygon.wkb_hex for polygon in water.geometries)
        crs = water.crs and (water.crs.to_epsg() or water.crs.to_wkt())
        options["water"] = digest([str(crs), *outlines])
    return options


def _is_due(record: SceneRecord, attempt: str) -> bool:
    if not record.repeats or record.attempt != attempt:
        return True
    pause = min(FIRST_RETRY * 2 ** min(record.repeats - 1, 20), LONGEST_RETRY)
    return dt.datetime.now(dt.UTC) >= record.recorded + pause


def _without_missing_files(
    catalog: Catalog, listing: Listing, listed: Mapping[str, Candidate]
) -> Records:
    """Forget the failures of files that were taken away, and scenes that a copy has replaced."""
    records = catalog.records()
    withdrawn = [
        record.model_copy(update={"result": None, "failure": None, "attempt": ""})
        for record in records.failed()
        if record.id not in listed
        and listing.folder
        and record.source.startswith(listing.folder)
        and state_of(record.source) == "absent"
    ]
    unlisted = records.stream(scene for scene in records.copies() if scene not in listed)
    gone = [record for record in unlisted if _is_gone(record)]
    copies = records.stream({copy for one in gone if one.result for copy in one.result.copies})
    retired = superseded([*gone, *copies])
    if not (withdrawn or retired):
        return records
    with writing_to(catalog.folder):
        return catalog.commit(withdrawn, retired)


def _versions(models: Registry, name: str | None) -> tuple[str, str]:
    """Return the version to use, and the current one. A catalogue's first becomes current."""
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
