"""Carrying out the plan of an ingestion: detecting in each scene, and committing the results."""

import datetime as dt
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

from mppflow.catalog.catalog import Catalog
from mppflow.catalog.dedup import search_box
from mppflow.catalog.ingest.candidates import Candidate, digest
from mppflow.catalog.ingest.detect import Attempt, Detector, Found, held_warnings
from mppflow.catalog.ingest.outcomes import Outcome, State
from mppflow.catalog.ingest.plan import IngestJob, Plan, superseded
from mppflow.catalog.parts import new_part
from mppflow.catalog.passes import have_same_ground, undated_doubles
from mppflow.catalog.records import Result, SceneRecord, recipe_of, stamp_of
from mppflow.catalog.snapshot import Records
from mppflow.catalog.store import WORK, writing_to
from mppflow.detection.devices import choose_arithmetic, choose_devices, uses_gpus
from mppflow.detection.run import DetectionRun
from mppflow.errors import RunError
from mppflow.execution.executor import Executor
from mppflow.utils.failures import is_outage, redact_logs
from mppflow.utils.progress import Progress, silent

SECONDS_BETWEEN_COMMITS = 1.0

OnOutcome = Callable[[Outcome], None]


class Recorder:
    """Commits finished scenes to the catalogue, a few at a time, and reports their outcomes."""

    def __init__(self, catalog: Catalog, recipe: str, on_outcome: OnOutcome | None) -> None:
        self.outcomes: list[Outcome] = []
        self._catalog, self._recipe, self._on_outcome = catalog, recipe, on_outcome
        self._held: list[SceneRecord] = []
        self._warnings: dict[str, tuple[str, ...]] = {}  # of those held
        self._next_commit = 0.0

    def take(self, candidate: Candidate, attempt: Attempt) -> None:
        result, failure = attempt.result, attempt.failure
        if candidate.has_changed():
            # Whether it could be read or not, it was not the finished file.
            self._report(Outcome(candidate.id, candidate.source, "waiting"))
            return
        if result and attempt.content:
            with writing_to(self._catalog.folder):
                self._catalog.folder.write(result.part, attempt.content)
        is_bad = failure and not is_outage(failure)
        self._warnings[candidate.id] = attempt.warnings
        self._held.append(
            SceneRecord(
                id=candidate.id,
                name=candidate.name,
                source=candidate.source,
                recorded=dt.datetime.now(dt.UTC),
                result=result,
                failure=failure,
                attempt=stamp_of(self._recipe, candidate.revision) if is_bad else "",
            )
        )
        if time.monotonic() >= self._next_commit:
            self.commit()

    def commit(self) -> None:
        if not self._held:
            return
        records = self._catalog.records()
        before = records.fetch(new.id for new in self._held)
        images = {new.result.image for new in self._held if new.result}
        near = (other for new in self._held for other in _neighbours(records, new))
        copies = [other for other in near if other.result and other.result.image in images]
        with writing_to(self._catalog.folder):
            after = self._catalog.commit(self._held, superseded([*copies, *self._held]))
        held, self._held = self._held, []
        for new in held:
            outcome = _outcome(new, before.get(new.id), after)
            self._report(replace(outcome, warnings=self._warnings.pop(new.id, ())))
        self._next_commit = time.monotonic() + SECONDS_BETWEEN_COMMITS

    def _report(self, outcome: Outcome) -> None:
        self.outcomes.append(outcome)
        if self._on_outcome:
            self._on_outcome(outcome)


def _neighbours(records: Records, scene: SceneRecord) -> list[SceneRecord]:
    result = scene.result
    near = records.near(search_box(result), result.date) if result else ()
    return [other for other in near if other.id != scene.id]


def _outcome(arrival: SceneRecord, before: SceneRecord | None, records: Records) -> Outcome:
    scene, new = (arrival.id, arrival.source), arrival.result
    after = records.get(arrival.id, arrival)  # another writer may have removed it already
    if new is None:
        return Outcome(*scene, "failed", cause=arrival.failure or "", is_repeat=after.repeats > 0)
    old = before.result if before else None
    if not (after.result and after.result.part == new.part) or (old and old.part == new.part):
        return Outcome(*scene, "unchanged")
    state: State = "replaced" if old else "added"
    outcome = Outcome(*scene, state, new.found, coverage=new.coverage, cloud=new.cloud)
    return outcome if new.datetime else _with_undated_doubles(outcome, after, records)


def _with_undated_doubles(outcome: Outcome, scene: SceneRecord, records: Records) -> Outcome:
    """Add what had to be guessed of an undated scene's neighbours: tiles, or other passes."""
    dropped, warning, result = {}, "", scene.result
    for other in _neighbours(records, scene):
        assert result and other.result
        for one, keeper in ((scene, other), (other, scene)):
            if one.result and keeper.id in one.result.ceded.keys() - set(one.result.copies):
                dropped[one.id] = one.result.found - one.result.count
        if have_same_ground(result, other.result):
            warning = undated_doubles(*sorted((scene.name, other.name)))
    return replace(outcome, dropped=dropped, rival=warning)


SUSPECTS_A_WORKER = 8
FATAL_TO_WORKERS = "it kills the worker that takes it: check the file, and the workers' memory"


def plan_uses_gpus(plan: Plan) -> bool:
    """Tell whether a plan's workers should be given this machine's GPUs."""
    return uses_gpus(plan.settings.detect, Catalog(plan.settings.catalog).models.load(plan.model))


def process(
    plan: Plan,
    jobs: Sequence[IngestJob],
    pool: Executor,
    progress: Progress = silent,
    on_outcome: OnOutcome | None = None,
) -> list[Outcome]:
    """Detect in some scenes of a plan, and commit them. `on_outcome` is told of each once it is.

    Each small scene is one task. Large ones follow, each spread over all the workers. This is safe
    to repeat, and to run beside itself. It raises only if the cluster or the catalogue fails.
    """
    redact_logs()
    catalog, options = Catalog(plan.settings.catalog), plan.settings.detect
    model, recorded = options.applied_to(catalog.models.load(plan.model)), plan.recorded
    options = choose_devices(pool, options, model)
    model = choose_arithmetic(pool, options, model)
    settings = plan.settings.model_copy(update={"detect": options, "water": None})
    detector = Detector(settings, model, plan.model, recorded, plan.water)
    recorder, large = Recorder(catalog, recipe_of(plan.model, recorded), on_outcome), []
    try:
        for job, attempt in _attempts(jobs, detector, pool, progress):
            if attempt.result or attempt.failure:
                recorder.take(job.candidate, attempt)
            else:
                large.append(job)
    finally:
        recorder.commit()
    for number, job in enumerate(large, 1):
        candidate = job.candidate
        work = _work_folder(candidate, detector, catalog)
        attempt = _detect_large(job, detector, catalog, work, pool, progress)
        recorder.take(candidate, attempt)
        recorder.commit()
        if attempt.result or candidate.has_changed():  # after a failure, the next run resumes
            catalog.folder.remove_tree(work)
        progress("large scenes", number, len(large))
    return recorder.outcomes


def _attempts(
    jobs: Sequence[IngestJob], detector: Detector, pool: Executor, progress: Progress
) -> Iterator[tuple[IngestJob, Attempt]]:
    """If workers keep dying, the scenes that were under way are tried alone to find the cause."""
    left = {job.candidate.id: job for job in jobs}
    on_gpu, suspects = detector.settings.detect.device == "cuda", 0
    progress("scenes", 0, len(jobs))
    while left:
        batch = [next(iter(left.values()))] if suspects else list(left.values())
        try:
            for job, attempt in pool.map(detector, batch, "scenes", silent, on_gpu):
                yield left.pop(job.candidate.id), attempt
                progress("scenes", len(jobs) - len(left), len(jobs))
            suspects = max(suspects - 1, 0)
        except RunError as error:
            if not _killed_workers(error):
                raise
            suspects = SUSPECTS_A_WORKER * pool.count if len(batch) > 1 else 0
            if not suspects:
                yield left.pop(batch[0].candidate.id), Attempt(failure=FATAL_TO_WORKERS)
                progress("scenes", len(jobs) - len(left), len(jobs))


def _killed_workers(error: RunError) -> bool:
    from distributed import KilledWorker

    return isinstance(error.__cause__, KilledWorker)


def _work_folder(candidate: Candidate, detector: Detector, catalog: Catalog) -> str:
    """The first writer to finish removes it, so only those that make the same change share it."""
    old = _recorded(candidate, catalog)
    change = (old and old.part, candidate.revision, detector.version, detector.recorded)
    return f"{WORK}/{candidate.id}.{digest(map(repr, change))}"


def _detect_large(
    job: IngestJob,
    detector: Detector,
    catalog: Catalog,
    work: str,
    pool: Executor,
    progress: Progress,
) -> Attempt:
    candidate = job.candidate
    if done := _done_meanwhile(candidate, detector, catalog):
        return done
    folder, part = catalog.folder, new_part(candidate.id)
    try:
        with held_warnings() as warnings:
            scene, recorded = detector.open(job)  # anew, as it may have waited long
            water = detector.water_in(scene, job)
        options = detector.settings.detect
        detection = DetectionRun(scene, detector.model, options, folder.url(work), water=water)
        detection.run(pool, progress)
        assert detection.coverage
        found = Found(scene, recorded, detection.coverage, detection.tables())
        with folder.writing(part) as path:
            return Attempt(detector.write(candidate, found, part, path), warnings=tuple(warnings))
    except Exception as error:
        # A writer that finished the same scene first has cleared the work folder away.
        if done := _done_meanwhile(candidate, detector, catalog):
            return done
        if isinstance(error, RunError) and not _killed_workers(error):
            raise
        return Attempt.failed(error)


def _done_meanwhile(candidate: Candidate, detector: Detector, catalog: Catalog) -> Attempt | None:
    result = _recorded(candidate, catalog)
    if result is None or result.revision != candidate.revision or result.coverage is None:
        return None
    is_alike = result.was_made_with(detector.version, detector.recorded)
    return Attempt(result) if is_alike else None


def _recorded(candidate: Candidate, catalog: Catalog) -> Result | None:
    record = catalog.records().get(candidate.id)
    return record.result if record else None
