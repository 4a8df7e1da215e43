"""Step 3: detect in some scenes of a plan, and record what came of each."""

from collections.abc import Sequence

from mppflow.catalog import layout
from mppflow.catalog.catalog import Catalog
from mppflow.catalog.parts import new_part
from mppflow.errors import RunError
from mppflow.ingestion.candidates import Candidate
from mppflow.ingestion.detecting import Attempt, Detector
from mppflow.ingestion.outcomes import Outcome
from mppflow.ingestion.planning import Job, Plan
from mppflow.ingestion.recording import Recorder
from mppflow.ingestion.tokens import keep_tokens_out_of_logs
from mppflow.pipeline.cluster import Workers
from mppflow.pipeline.detection import Detection
from mppflow.progress import Progress, silent


def process(
    plan: Plan, jobs: Sequence[Job], pool: Workers, progress: Progress = silent
) -> list[Outcome]:
    """Each small scene is one task. Large ones follow, each spread over all the workers.

    This is safe to repeat, and to run beside itself. It raises only if the cluster or the
    catalogue fails.
    """
    keep_tokens_out_of_logs()
    catalog = Catalog(plan.settings.catalog)
    detector = Detector(plan.settings, catalog.models.load(plan.model), plan.model)
    recorder, large = Recorder(catalog), []
    try:
        for job, attempt in pool.map(detector, jobs, "scenes", progress):
            if attempt.result or attempt.failure:
                recorder.take(job.candidate, attempt)
            else:
                large.append(job.candidate)
    finally:
        recorder.commit()
    for number, candidate in enumerate(large, 1):
        work = f"{layout.WORK}/{candidate.id}"
        attempt = _detect_large(candidate, detector, catalog, work, pool, progress)
        recorder.take(candidate, attempt)
        recorder.commit()
        if attempt.result or candidate.has_changed():  # after a failure, the next run resumes
            catalog.folder.remove_tree(work)
        progress("large scenes", number, len(large))
    return recorder.outcomes


def _detect_large(
    candidate: Candidate,
    detector: Detector,
    catalog: Catalog,
    work: str,
    pool: Workers,
    progress: Progress,
) -> Attempt:
    folder, part = catalog.folder, new_part(candidate.id)
    try:
        scene = detector.open(candidate)  # anew, as a token may have run out while it queued
        detection = Detection(scene, detector.model, detector.settings.detect, folder.url(work))
        detection.run(pool, progress)
        with folder.writing(part) as path:
            return Attempt(detector.write(candidate, scene, detection.tables(), part, path))
    except Exception as error:
        # A writer that finished the same scene first has cleared the work folder away.
        record = catalog.records().get(candidate.id)
        result = record.result if record else None
        if (
            result
            and result.revision == candidate.revision
            and result.was_made_with(detector.version, detector.settings.recorded())
        ):
            return Attempt(result)
        if isinstance(error, RunError):
            raise
        return Attempt.failed(error)
