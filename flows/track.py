"""One sequence as a flow."""

from typing import Any

from prefect import flow

from mppflow.flows.requests import as_command, run_tasks
from mppflow.progress import Progress
from mppflow.scenes.failures import label_of
from mppflow.tracking.options import DEFAULT_MODEL, TrackOptions
from mppflow.tracking.request import TrackRequest, TrackSummary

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
) -> TrackSummary:
    """Follow the objects in a sequence and write their table. `options` are those of `track`."""
    checked = TrackOptions.checked(options or {})
    request = TrackRequest(
        frames, output, model, checked, lines, mot, work=work, workers=workers, scheduler=scheduler
    )
    return run_tasks(request, "track")


def run_request(request: TrackRequest, progress: Progress, started: float) -> TrackSummary:
    """The flow as the command runs it."""
    frames = list(map(label_of, request.frames[:MOST_RECORDED]))
    if unrecorded := len(request.frames) - len(frames):
        frames.append(f"and {unrecorded} more")  # no file, so a repeat fails and replaces nothing
    with as_command(request, progress, started):
        return track_flow(
            frames,
            label_of(request.output),
            label_of(request.model),
            request.options.model_dump(mode="json", exclude_defaults=True, by_alias=True),
            lines=request.lines and label_of(request.lines),
            mot=request.mot and label_of(request.mot),
            work=request.work and label_of(request.work),
            workers=request.workers,
            scheduler=request.scheduler,
        )
