"""What the flows share: a stage as a task with retries, and workers that survive a retry."""

import logging
import os
import re
import signal
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack
from typing import Any, TypeVar

from prefect import task
from prefect.cache_policies import NO_CACHE
from prefect.runtime import deployment

from mppflow.errors import MppflowError, RunError
from mppflow.ingestion.tokens import keep_tokens_out_of_logs
from mppflow.pipeline.workers import Workers

RETRY_SECONDS = [2.0, 20.0]
SERVED = "MPPFLOW_SERVED"  # set in the processes that `serve` starts

Result = TypeVar("Result")


def step(name: str, work: Callable[..., Result], *arguments: Any) -> Result:
    """Run `work` as a task. It is closed over its arguments, which Prefect would otherwise walk."""
    keep_tokens_out_of_logs()
    if os.environ.get(SERVED) and threading.current_thread() is threading.main_thread():
        # A terminal sends Ctrl-C to the runs too. Left to `serve`, they end as cancelled.
        signal.signal(signal.SIGINT, signal.SIG_IGN)
    results: list[Result] = []  # nor is the result handed to Prefect
    as_task = task(
        name=name,
        retries=len(RETRY_SECONDS),
        retry_delay_seconds=RETRY_SECONDS,
        retry_condition_fn=_may_pass,
        cache_policy=NO_CACHE,
        persist_result=False,
    )
    as_task(lambda: results.append(work(*arguments)))()
    return results[-1]


def _may_pass(_task: Any, _run: Any, state: Any) -> bool:
    """A cluster, a disk or a read may recover. A wrong setting will not."""
    error = state.data
    is_passing = isinstance(error, RunError) or str(error).startswith("cannot read")
    return is_passing or not isinstance(error, MppflowError)


class Cluster(ExitStack):
    """Connects when first needed, and afresh after a failure, which may have been its own."""

    def __init__(self, connect: Callable[[], AbstractContextManager[Workers]]) -> None:
        super().__init__()
        self._connect = connect
        self._pool: Workers | None = None

    def run(self, work: Callable[[Workers], Result]) -> Result:
        if self._pool is None:
            self._pool = self.enter_context(self._connect())
        try:
            return work(self._pool)
        except Exception:
            self._pool = None
            self.close()
            raise


def artifact_key(kind: str) -> str:
    """Prefect keeps a history for each key, so each deployment gets its own."""
    return re.sub(r"[^a-z0-9]+", "-", f"mppflow {kind} {deployment.name or ''}".lower()).strip("-")


def _without_traceback(record: logging.LogRecord) -> bool:
    """Our own errors say all in their one line."""
    is_ours = record.exc_info and isinstance(record.exc_info[1], MppflowError)
    if is_ours and not os.environ.get("MPPFLOW_TRACEBACK"):
        record.exc_info = None
    return True


for _name in ("prefect.flow_runs", "prefect.task_runs"):
    logging.getLogger(_name).addFilter(_without_traceback)
