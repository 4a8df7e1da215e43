"""One scene as a flow. Its tasks are the stages; chunks are plain dask futures."""

import logging
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any

from prefect import flow
from prefect.artifacts import create_markdown_artifact
from prefect.logging.handlers import PrefectConsoleHandler

from mppflow.flows.servers import configured_api, configured_server, temporary_server
from mppflow.flows.steps import Cluster, artifact_key, step
from mppflow.models.model import DEFAULT_MODEL
from mppflow.pipeline.options import DetectOptions
from mppflow.pipeline.request import Request, Summary
from mppflow.progress import Progress, silent
from mppflow.scenes.failures import label_of

# Flow parameters are stored by the server, so neither a callback nor a signed URL may be one.
_caller: ContextVar[tuple[Request, Progress, float] | None] = ContextVar("caller", default=None)


@flow(name="mppflow-detect", persist_result=False)
def detect_flow(
    scene: str,
    output: str,
    model: str = DEFAULT_MODEL,
    options: dict[str, Any] | None = None,
    aoi: str | None = None,
    work: str | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
) -> Summary:
    """Find the objects in a scene and write their table. `options` are those of `detect`."""
    checked = DetectOptions.checked(options or {})
    request = Request(scene, output, model, checked, aoi, work, workers, scheduler)
    request, progress, started = _caller.get() or (request, silent, time.time())
    detection = step("open", request.open)
    with Cluster(partial(request.connect, detection)) as cluster:
        for stage in (detection.stage, detection.anneal, detection.reconcile, detection.score):
            step(stage.__name__, cluster.run, partial(stage, progress=progress))
    summary = step("publish", request.publish, detection, started)
    rows = "".join(f"| {name} | {took:.1f} |\n" for name, took in summary.core_seconds.items())
    create_markdown_artifact(
        f"{summary}\n\nModel: `{detection.model.title}`\n\n"
        f"| step | core-seconds |\n|---|---:|\n{rows}",
        key=artifact_key("detect"),
        description="What was found, and where the time went",
    )
    return summary


def run_request(request: Request, progress: Progress, started: float) -> Summary:
    """The flow as the command runs it: with the command's own output, and no other."""
    token = _caller.set((request, progress, started))
    try:
        with _quiet_console(), configured_server() if configured_api() else temporary_server():
            return detect_flow(
                label_of(request.scene),
                label_of(request.output),
                label_of(request.model),
                request.options.model_dump(mode="json", exclude_defaults=True),
                request.aoi and label_of(request.aoi),
                request.work and label_of(request.work),
                request.workers,
                request.scheduler,
            )
    finally:
        _caller.reset(token)


@contextmanager
def _quiet_console() -> Iterator[None]:
    """The server still gets the whole log."""

    def is_wanted(_: logging.LogRecord) -> bool:
        return bool(os.environ.get("MPPFLOW_TRACEBACK"))

    consoles = [h for h in logging.getLogger().handlers if isinstance(h, PrefectConsoleHandler)]
    for console in consoles:
        console.addFilter(is_wanted)
    try:
        yield
    finally:
        for console in consoles:
            console.removeFilter(is_wanted)
