"""All the steps of an ingestion, one after another."""

from typing import Any

from mppflow.ingestion.discovery import discover
from mppflow.ingestion.outcomes import Summary
from mppflow.ingestion.planning import make_plan
from mppflow.ingestion.settings import IngestSettings
from mppflow.progress import Progress, silent
from mppflow.storage import Location


def ingest(
    source: Location,
    catalog: Location,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress = silent,
    **options: Any,
) -> Summary:
    """Add the new and changed scenes of a source to a catalogue. Options: see IngestSettings.

    A bad scene raises nothing: it is recorded, and named in the summary's `failures`.
    """
    settings = IngestSettings.checked({"source": source, "catalog": catalog, **options})
    plan = make_plan(settings, discover(settings))
    if not plan.jobs:
        return plan.summary([])

    # A run with nothing to do pays neither for these imports nor for workers.
    from mppflow.ingestion.processing import process
    from mppflow.pipeline.cluster import connect

    with connect(workers=workers, scheduler=scheduler) as pool:
        return plan.summary(process(plan, plan.jobs, pool, progress))
