"""One sequence as a flow."""

from typing import Any

from prefect import flow

from mppflow.execution.run import Driver
from mppflow.flows.tasks import as_command, run_tasks
from mppflow.tracking.options import DEFAULT_MODEL, TrackOptions
from mppflow.tracking.request import TrackRequest, TrackSummary
from mppflow.utils.failures import redact_url

MOST_RECORDED = 100  # of a command's frames: the server limits the size of parameters


@flow(name="mppflow-track", persist_result=False)
def track_flow(
    frames: str | list[str],
    output: str,
    model: str = DEFAULT_MODEL,
    options: dict[str, Any] | None = None,
    *,
    lines: str | None = None,
    mot: str | None = None,
    work: str | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    mot_origin: int = 1,
) -> TrackSummary:
    """Follow the objects in a sequence and write their table.

    The parameters are the command's. `options` holds the other keywords of `mppflow.track`.

    Example:
        >>> track_flow("frames", "tracks.parquet", options={"fps": 10})
    """
    checked = TrackOptions.checked(options or {})
    request = TrackRequest(
        frames,
        output,
        model,
        checked,
        lines,
        mot,
        mot_origin,
        work=work,
        workers=workers,
        scheduler=scheduler,
    )
    return run_tasks(request, "track")


def run_request(request: TrackRequest, driver: Driver) -> TrackSummary:
    """Run the command's request as a flow, whose recorded parameters hold no token."""
    frames = list(map(redact_url, request.frames[:MOST_RECORDED]))
    if unrecorded := len(request.frames) - len(frames):
        frames.append(f"and {unrecorded} more")  # no file, so a repeat fails and replaces nothing
    with as_command(request, driver):
        return track_flow(
            frames,
            redact_url(request.output),
            redact_url(request.model),
            request.options.model_dump(mode="json", exclude_defaults=True, by_alias=True),
            lines=request.lines and redact_url(request.lines),
            mot=request.mot and redact_url(request.mot),
            mot_origin=request.mot_origin,
            work=request.work and redact_url(request.work),
            workers=request.workers,
            scheduler=request.scheduler,
        )
