"""An ingestion as a flow. A task is a batch of small scenes, or one large one."""

import base64
import io
import time
from contextlib import suppress
from functools import partial
from typing import Any

import httpx
from prefect import flow, get_run_logger
from prefect.artifacts import (
    Artifact,
    create_image_artifact,
    create_markdown_artifact,
    create_progress_artifact,
    update_progress_artifact,
)

from mppflow.catalog.ingest.candidates import digest
from mppflow.catalog.ingest.listing import discover
from mppflow.catalog.ingest.outcomes import IngestSummary, Outcome
from mppflow.catalog.ingest.plan import IngestJob, Plan, make_plan
from mppflow.catalog.ingest.settings import IngestSettings
from mppflow.errors import SceneError
from mppflow.execution.cluster import connect
from mppflow.execution.executor import Executor
from mppflow.execution.run import Connection
from mppflow.flows.tasks import ProgressLog, artifact_key, step
from mppflow.flows.tokens import read_from_environment
from mppflow.utils.failures import cause_of

MOST_LISTED = 50
THUMBNAILS = 4
SECONDS_BETWEEN_UPDATES = 2  # of the progress artifact


@flow(name="mppflow-ingest", persist_result=False)
def ingest_flow(
    source: str,
    catalog: str,
    options: dict[str, Any] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
) -> IngestSummary:
    """Add the new and changed scenes of a source to a catalogue.

    `options` holds the other keywords of `mppflow.ingest`.
    A source that holds a token is given as env:VARIABLE, since the server stores parameters.
    A bad scene fails the run, once all the others are done. If it fails again for the same cause,
    it is only reported, and is tried less and less often. Outages always fail the run.

    Example:
        >>> ingest_flow("scenes", "archive", options={"detect": {"min_score": 0.5}})
    """
    values = {**(options or {}), "source": source, "catalog": catalog}
    settings = IngestSettings.checked(read_from_environment(values))
    listing = step("list", discover, settings)
    plan = step("plan", partial(make_plan, back_off=True), settings, listing)
    summary = plan.summary(_process(plan, workers, scheduler) if plan.jobs else [])

    get_run_logger().info("%s", " ".join([str(summary), *summary.notes[:MOST_LISTED]]))
    known_items = _reported_before(listing.bad_items)
    failures = [line for line in summary.new_failures if line not in known_items]
    if known := sorted(set(summary.failures) - set(failures)):
        more = f" (and {len(known) - 1:,} more: see 'mppflow status')" * (len(known) > 1)
        get_run_logger().warning("Still failing, as before: %s%s", known[0], more)
    text = _described(summary) + _remembered(listing.bad_items)
    create_markdown_artifact(text, artifact_key("ingest"), "Scenes and objects")
    done = [outcome for outcome in summary.outcomes if outcome.state in ("added", "replaced")]
    for outcome in sorted(done, key=lambda outcome: -outcome.objects)[:THUMBNAILS]:
        _show(plan, outcome)
    if failures:
        more = f" (and {len(failures) - 1:,} more: see 'mppflow status')" * (len(failures) > 1)
        raise SceneError(f"{failures[0]}{more}")
    return summary


def _process(plan: Plan, workers: int | None, scheduler: str | None) -> list[Outcome]:
    # Most scheduled runs find nothing new, and are spared this import.
    from mppflow.catalog.ingest.process import plan_uses_gpus, process

    tally = _Tally(len(plan.jobs))

    def detect(jobs: tuple[IngestJob, ...], pool: Executor) -> None:
        # A retry goes on from the last scene. Done again, a new failure would pass for a known one.
        left = [job for job in jobs if job.candidate.id not in tally.outcomes]
        process(plan, left, pool, ProgressLog(but=("scenes", "large scenes")), tally.add)

    with Connection(partial(connect, workers, scheduler, plan_uses_gpus(plan))) as cluster:
        for jobs in plan.batches():
            name = jobs[0].candidate.name + f" and {len(jobs) - 1} more" * (len(jobs) > 1)
            step(f"detect {name}", cluster.run, partial(detect, jobs))
    return list(tally.outcomes.values())


class _Tally:
    """Gathers outcomes, with a log line for each and a progress artifact for all."""

    def __init__(self, total: int) -> None:
        self.outcomes: dict[str, Outcome] = {}
        self._total, self._updated = total, -float("inf")
        self._artifact: Any = create_progress_artifact(0.0, artifact_key("progress"), self._count)

    @property
    def _count(self) -> str:
        return f"{len(self.outcomes):,} of {self._total:,} scenes"

    def add(self, outcome: Outcome) -> None:
        self.outcomes[outcome.scene] = outcome
        done, logger = len(self.outcomes), get_run_logger()
        line = f"{done:,}/{self._total:,} {outcome.source}: {outcome.state}"
        if outcome.state == "failed":
            logger.warning("%s: %s", line, outcome.cause)
        else:
            found = f", {outcome.objects:,} objects" * (outcome.state in ("added", "replaced"))
            logger.info("%s%s", line, found)
        if done == self._total or time.monotonic() - self._updated > SECONDS_BETWEEN_UPDATES:
            with suppress(httpx.HTTPError):  # no reason to stop detecting
                update_progress_artifact(self._artifact, 100 * done / self._total, self._count)
            self._updated = time.monotonic()


def _remembered(problems: set[str]) -> str:
    """Return the hashes of problems, as a Markdown comment. The catalogue records none of them."""
    hashes = " ".join(sorted(digest([problem]) for problem in problems))
    return f"\n\n<!-- {hashes} -->" if problems else ""


def _reported_before(problems: set[str]) -> set[str]:
    """Return the problems whose hashes are in the last run's artifact."""
    last: Any = Artifact.get(artifact_key("ingest")) if problems else None
    words = set(str(last.data).split()) if last else set()
    return {problem for problem in problems if digest([problem]) in words}


def _described(summary: IngestSummary) -> str:
    lines = [str(summary), *summary.notes[:MOST_LISTED]]
    worked = sorted(summary.outcomes, key=lambda one: (one.is_repeat, one.state != "failed"))
    rows = [
        f"| {_cell(outcome.source)} | {outcome.state} | {outcome.objects:,} "
        f"| {_cell(outcome.cause)} |"
        for outcome in worked[:MOST_LISTED]
    ]
    if rows:
        lines.append("\n".join(["| scene | state | objects | cause |", "|---|---|--:|---|", *rows]))
    if len(worked) > MOST_LISTED:
        lines.append(f"And {len(worked) - MOST_LISTED:,} more: see `mppflow status --all`.")
    return "\n\n".join([*lines, *summary.problems[:MOST_LISTED]])


def _cell(text: str) -> str:
    return text.replace("|", r"\|")


def _show(plan: Plan, outcome: Outcome) -> None:
    """Add a scene's thumbnail. Its rows are in the catalogue, so a failure is only logged."""
    try:
        if picture := _thumbnail(plan, outcome):
            address = f"data:image/jpeg;base64,{base64.b64encode(picture).decode()}"
            caption = f"{outcome.source}: {outcome.objects:,} objects"
            create_image_artifact(address, artifact_key("thumbnail"), caption)
    except Exception as error:
        get_run_logger().warning("No thumbnail of %s: %s", outcome.source, cause_of(error))


def _thumbnail(plan: Plan, outcome: Outcome) -> bytes | None:
    """Return a small JPEG for the server's database, or None if the scene is costly to draw."""
    from PIL import Image

    from mppflow.catalog.catalog import Catalog
    from mppflow.catalog.ingest.detect import open_candidate
    from mppflow.catalog.query import query
    from mppflow.report.png import MOST_OUTLINES, MOST_SIDE, thumbnail

    settings = plan.settings
    candidate = next(job.candidate for job in plan.jobs if job.candidate.id == outcome.scene)
    model = settings.detect.applied_to(Catalog(settings.catalog).models.load(plan.model))
    scene = open_candidate(candidate, settings, model)
    bounds = scene.grid.bounds
    if bounds.width * bounds.height > (2 * MOST_SIDE) ** 2 or outcome.objects > MOST_OUTLINES:
        return None
    drawn = thumbnail(scene, query(settings.catalog, scenes=outcome.scene))
    content = io.BytesIO()
    Image.open(io.BytesIO(drawn)).convert("RGB").save(content, "JPEG", quality=80)
    return content.getvalue()
