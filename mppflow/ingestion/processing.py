"""Step 3: detect in some scenes of a plan, and record what came of each."""

from collections.abc import Iterator, Sequence

from mppflow.catalog import layout
from mppflow.catalog.catalog import Catalog
from mppflow.catalog.parts import new_part
from mppflow.catalog.records import Result
from mppflow.errors import RunError
from mppflow.ingestion.candidates import Candidate, digest
from mppflow.ingestion.detecting import Attempt, Detector
from mppflow.ingestion.outcomes import Outcome
from mppflow.ingestion.planning import Job, Plan
from mppflow.ingestion.recording import Recorder
from mppflow.ingestion.tokens import keep_tokens_out_of_logs
from mppflow.pipeline.detection import Detection
from mppflow.pipeline.workers import Workers, device_of
from mppflow.progress import Progress, silent

SUSPECTS_A_WORKER = 8
FATAL_TO_WORKERS = "it kills the worker that takes it: check the file, and the workers' memory"


def process(
    plan: Plan, jobs: Sequence[Job], pool: Workers, progress: Progress = silent
) -> list[Outcome]:
    """Each small scene is one task. Large ones follow, each spread over all the workers.

    This is safe to repeat, and to run beside itself. It raises only if the cluster or the
    catalogue fails.
    """
    keep_tokens_out_of_logs()
    catalog, options = Catalog(plan.settings.catalog), plan.settings.detect
    options = options.model_copy(update={"device": device_of(pool, options.device)})
    settings = plan.settings.model_copy(update={"detect": options})
    detector = Detector(settings, options.applied_to(catalog.models.load(plan.model)), plan.model)
    recorder, large = Recorder(catalog), []
    try:
        for job, attempt in _attempts(jobs, detector, pool, progress):
            if attempt.result or attempt.failure:
                recorder.take(job.candidate, attempt)
            else:
                large.append(job.candidate)
    finally:
        recorder.commit()
    for number, candidate in enumerate(large, 1):
        work = _work_folder(candidate, detector, catalog)
        attempt = _detect_large(candidate, detector, catalog, work, pool, progress)
        recorder.take(candidate, attempt)
        recorder.commit()
        if attempt.result or candidate.has_changed():  # after a failure, the next run resumes
            catalog.folder.remove_tree(work)
        progress("large scenes", number, len(large))
    return recorder.outcomes


def _attempts(
    jobs: Sequence[Job], detector: Detector, pool: Workers, progress: Progress
) -> Iterator[tuple[Job, Attempt]]:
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
    change = (old and old.part, candidate.revision, detector.version, detector.settings.recorded())
    return f"{layout.WORK}/{candidate.id}.{digest(map(repr, change))}"


def _detect_large(
    candidate: Candidate,
    detector: Detector,
    catalog: Catalog,
    work: str,
    pool: Workers,
    progress: Progress,
) -> Attempt:
    if done := _done_meanwhile(candidate, detector, catalog):
        return done
    folder, part = catalog.folder, new_part(candidate.id)
    try:
        scene = detector.open(candidate)  # anew, as a token may have run out while it queued
        detection = Detection(scene, detector.model, detector.settings.detect, folder.url(work))
        detection.run(pool, progress)
        with folder.writing(part) as path:
            return Attempt(detector.write(candidate, scene, detection.tables(), part, path))
    except Exception as error:
        # A writer that finished the same scene first has cleared the work folder away.
        if done := _done_meanwhile(candidate, detector, catalog):
            return done
        if isinstance(error, RunError) and not _killed_workers(error):
            raise
        return Attempt.failed(error)


def _done_meanwhile(candidate: Candidate, detector: Detector, catalog: Catalog) -> Attempt | None:
    result = _recorded(candidate, catalog)
    if result is None or result.revision != candidate.revision:
        return None
    is_alike = result.was_made_with(detector.version, detector.settings.recorded())
    return Attempt(result) if is_alike else None


def _recorded(candidate: Candidate, catalog: Catalog) -> Result | None:
    record = catalog.records().get(candidate.id)
    return record.result if record else None
