"""A whole ingestion: list the source, make a plan, and carry it out."""

import datetime as dt
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from mppflow.catalog.ingest.listing import discover
from mppflow.catalog.ingest.outcomes import IngestSummary, Outcome
from mppflow.catalog.ingest.plan import make_plan
from mppflow.catalog.ingest.settings import IngestSettings
from mppflow.utils.progress import Progress, silent
from mppflow.utils.storage import Location

if TYPE_CHECKING:
    from distributed import Client


def ingest(
    source: Location,
    catalog: Location,
    *,
    model: Location | None = None,
    detect: Mapping[str, Any] | None = None,
    water: Any = None,
    redo: bool = False,
    settle: float = 2,
    collections: Sequence[str] | str | None = None,
    bbox: Sequence[float] | str | None = None,
    start: dt.date | str | None = None,
    end: dt.date | str | None = None,
    assets: Sequence[str] | str | None = None,
    timeout: float = 30,
    signer: str | None = None,
    workers: int | None = None,
    scheduler: "str | Client | None" = None,
    progress: Progress = silent,
    on_outcome: Callable[[Outcome], None] | None = None,
    **options: Any,
) -> IngestSummary:
    """Add the new and changed scenes of a source to a catalogue.

    Args:
        source: A file, a folder, a pattern, an s3:// prefix, STAC files or a STAC API's address.
        catalog: A folder or an s3:// prefix, made if need be.
        model: A model's name or folder, in place of the catalogue's current model.
        detect: Options of `detect`, such as `{"min_score": 0.5}`.
        water: Polygons of the water, as for `detect`. A scene that they miss is recorded as empty.
        redo: Whether to redo scenes that another model, other options or an older release did.
        settle: The seconds for which a new file must stay unchanged.
        collections, bbox, start, end: Which STAC items to take.
        assets: The STAC asset to read, or one for each band.
        timeout: The seconds to wait for each STAC request.
        signer: `"module:function"`, which turns an image's URL into a signed one.
        workers: The number of processes to start, even if a dask client is open; by default one
            a core. 0 works in the calling thread.
        scheduler: A dask scheduler's address, or a client, to use instead.
        progress: Called with a stage's name, the work done and its total.
        on_outcome: Called for each scene that was worked on, once it is committed.

    Returns:
        A summary with `counts` of scenes by state, the number of `objects`, `notes` and
        `failures`. A bad scene raises nothing: it is recorded, and named in `failures`.

    Example:
        >>> summary = mppflow.ingest("scene*.tif", "archive", workers=0, settle=0)
        >>> assert not summary.failures
    """
    settings = IngestSettings.from_arguments(locals(), options)
    plan = make_plan(settings, discover(settings))
    if not plan.jobs:
        return plan.summary([])

    # A run with nothing to do pays neither for these imports nor for workers.
    from mppflow.catalog.ingest.process import plan_uses_gpus, process
    from mppflow.execution.cluster import connect

    with connect(workers, scheduler, plan_uses_gpus(plan)) as pool:
        return plan.summary(process(plan, plan.jobs, pool, progress, on_outcome))
