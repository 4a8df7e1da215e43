"""A request as the tasks of a flow. They are its stages; chunks are plain dask futures."""

import logging
import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any

from prefect.artifacts import create_markdown_artifact
from prefect.logging.handlers import PrefectConsoleHandler

from mppflow.flows.servers import configured_api, configured_server, temporary_server
from mppflow.flows.steps import Cluster, artifact_key, step
from mppflow.pipeline.publishing import FileRequest, Told
from mppflow.progress import Progress, silent

# Flow parameters are stored by the server, so neither a callback nor a signed URL may be one.
_caller: ContextVar[tuple[Any, Progress, float] | None] = ContextVar("caller", default=None)


def run_tasks(
    request: FileRequest[Any, Told], kind: str, more: Callable[[Told], str] = lambda _: ""
) -> Told:
    """The body of a flow. Its artifact has the summary, the model, and `more`."""
    request, progress, started = _caller.get() or (request, silent, time.time())
    run = step("open", request.open)
    with Cluster(partial(request.connect, run)) as cluster:
        for stage in run.stages:
            step(stage.__name__, cluster.run, partial(stage, progress=progress))
    summary = step("publish", request.publish, run, started, progress)
    create_markdown_artifact(
        f"{summary}\n\nModel: `{run.model.title}`\n\n{more(summary)}",
        key=artifact_key(kind),
        description="What was found, and how long it took",
    )
    return summary


@contextmanager
def as_command(
    request: FileRequest[Any, Any], progress: Progress, started: float
) -> Iterator[None]:
    """A flow that is called within does `request`, with the command's own output and no other."""
    token = _caller.set((request, progress, started))
    try:
        with _quiet_console(), configured_server() if configured_api() else temporary_server():
            yield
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
