"""A stage's function, with the model inside it, sent once to each dask worker."""

import os
import pickle
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import Any

import cloudpickle
from distributed import Scheduler, SchedulerPlugin, WorkerPlugin, get_worker

import mppflow
from mppflow.errors import MppflowError, RunError

SAME_RELEASE = "install this release of mppflow, and your own terms, on the scheduler and workers"


def prefix_of(client: str) -> str:
    return f"mppflow-{client}-"


class Parcel(WorkerPlugin):
    """The scheduler also hands it to workers that join later."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.content, self.release = cloudpickle.dumps(function), mppflow.__version__

    @cached_property
    def function(self) -> Callable[..., Any]:
        """Unpacked by the first task, since its imports would stall the worker's heartbeat."""
        if (found := mppflow.__version__) != self.release:
            raise RunError(f"a worker has mppflow {found}, not {self.release}: {SAME_RELEASE}")
        try:
            return pickle.loads(self.content)
        except (ImportError, AttributeError) as error:
            raise RunError(f"a worker cannot load its task ({error}): {SAME_RELEASE}") from error


class Sweeper(SchedulerPlugin):
    """Clears away the parcels of a killed client, which the cluster would keep for ever."""

    name, idempotent = "mppflow-sweeper", True

    def remove_client(self, scheduler: Scheduler, client: str) -> None:
        async def remove(parcel: str) -> None:
            with suppress(OSError, ValueError):
                await scheduler.unregister_worker_plugin(None, parcel)

        for parcel in scheduler.worker_plugins:
            if parcel.startswith(prefix_of(client)):
                scheduler.loop.add_callback(remove, parcel)


def call(parcel: str, item: bytes) -> tuple[Any, MppflowError | None]:
    """A known failure comes back as a value: dask would log the arguments, tokens and all."""
    try:
        return get_worker().plugins[parcel].function(pickle.loads(item)), None  # type: ignore[attr-defined]
    except MppflowError as error:
        if os.environ.get("MPPFLOW_TRACEBACK"):
            raise
        return None, error
