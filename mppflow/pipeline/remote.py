"""Tasks on dask workers, with a bounded number in flight."""

import itertools
import os
import pickle
import queue
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from functools import cached_property
from typing import Any

import cloudpickle
from distributed import Client, Future, KilledWorker, WorkerPlugin, get_worker
from distributed.client import ClosedClientError
from distributed.comm import CommClosedError

from mppflow.errors import RunError
from mppflow.pipeline.workers import Item
from mppflow.progress import Progress, silent

IN_FLIGHT_A_THREAD = 4
SECONDS_BETWEEN_CHECKS = 5
PATIENCE_VARIABLE, USUAL_PATIENCE = "MPPFLOW_WORKER_WAIT", 600


class _Parcel(WorkerPlugin):
    """A function and all it holds, sent once to each worker, and to those that join later."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.content = cloudpickle.dumps(function)

    @cached_property
    def function(self) -> Callable[..., Any]:
        """Unpacked by the first task, since its imports would stall the worker's heartbeat."""
        return pickle.loads(self.content)


def _call(parcel: str, item: bytes) -> tuple[Any, Exception | None]:
    """Failures come back as values, or each worker would print a traceback of its own."""
    try:
        return get_worker().plugins[parcel].function(pickle.loads(item)), None  # type: ignore[attr-defined]
    except Exception as error:
        if os.environ.get("MPPFLOW_TRACEBACK"):
            raise
        return None, error


class DaskWorkers:
    def __init__(self, client: Client) -> None:
        self.client = client

    @property
    def count(self) -> int:
        return max(len(self._workers()), 1)

    @property
    def gpus(self) -> int:
        return sum(bool(worker["resources"].get("GPU")) for worker in self._workers())

    def map(
        self,
        function: Callable[[Item], Any],
        items: Sequence[Item],
        stage: str,
        progress: Progress = silent,
        on_gpu: bool = False,
    ) -> Iterator[tuple[Item, Any]]:
        if not items:
            return
        progress(stage, 0, len(items))
        with self._naming_failures(stage), self._sent(function) as parcel:
            results = self._results(parcel, items, stage, on_gpu)
            for done, (item, (result, error)) in enumerate(results, 1):
                if error is not None:
                    results.close()
                    raise error
                progress(stage, done, len(items))
                yield item, result

    def _results(self, parcel: str, items: Sequence[Item], stage: str, on_gpu: bool) -> Any:
        waiting, flying = enumerate(items), dict[Future, Item]()
        finished: queue.SimpleQueue[Future] = queue.SimpleQueue()
        resources, watch = {"GPU": 1} if on_gpu else None, _Watch(self, on_gpu)
        try:
            while True:
                room = IN_FLIGHT_A_THREAD * watch.threads() - len(flying)
                for index, item in itertools.islice(waiting, max(room, 0)):
                    # As bytes, since dask would look for keys and futures inside any container.
                    arguments, key = (parcel, pickle.dumps(item)), f"{stage}-{parcel}-{index}"
                    future = self.client.submit(_call, *arguments, key=key, resources=resources)
                    flying[future] = item
                    future.add_done_callback(finished.put)
                if not flying:
                    return
                with suppress(queue.Empty):
                    ready = [finished.get(timeout=1)]
                    ready += [finished.get() for _ in range(finished.qsize())]
                    results = self.client.gather(ready)
                    yield from zip([flying.pop(future) for future in ready], results, strict=True)
        finally:
            if flying and self.client.status == "running":
                with suppress(OSError):
                    self.client.cancel(list(flying))

    @contextmanager
    def _sent(self, function: Callable[..., Any]) -> Iterator[str]:
        name = uuid.uuid4().hex
        self.client.register_plugin(_Parcel(function), name=name)
        try:
            yield name
        finally:
            if self.client.status == "running":
                with suppress(OSError, ValueError):
                    self.client.unregister_worker_plugin(name)

    @contextmanager
    def _naming_failures(self, stage: str) -> Iterator[None]:
        try:
            yield
        except KilledWorker as error:
            raise RunError(
                f"workers keep dying at the {stage}, most likely for lack of memory: use a smaller "
                "--chunk or fewer --workers"
            ) from error
        except Exception as error:
            is_lost = isinstance(error, CancelledError | CommClosedError | ClosedClientError)
            if isinstance(error, RunError) or not (is_lost or self.client.status != "running"):
                raise
            raise _lost_scheduler() from error

    def _workers(self) -> list[dict[str, Any]]:
        if self.client.status != "running" or self.client.scheduler is None:
            raise _lost_scheduler()
        try:
            identity = self.client.sync(self.client.scheduler.identity, n_workers=-1)
        except OSError as error:
            raise _lost_scheduler() from error
        return list(identity["workers"].values())


class _Watch:
    """Follows a cluster's size, and gives up on one that stays without fit workers."""

    def __init__(self, pool: DaskWorkers, on_gpu: bool) -> None:
        self._pool, self._on_gpu, self._threads = pool, on_gpu, 0
        self._checked, self._last_staffed = -float("inf"), time.monotonic()

    def threads(self) -> int:
        if (now := time.monotonic()) - self._checked > SECONDS_BETWEEN_CHECKS:
            fit = [
                w for w in self._pool._workers() if w["resources"].get("GPU") or not self._on_gpu
            ]
            self._checked, self._threads = now, sum(worker["nthreads"] for worker in fit)
            self._last_staffed = now if fit else self._last_staffed
            patience = float(os.environ.get(PATIENCE_VARIABLE, USUAL_PATIENCE))
            if now - self._last_staffed > patience:
                raise RunError(
                    f"the scheduler has had no {'GPU ' * self._on_gpu}worker for {patience:g} s: "
                    f"start some, or raise {PATIENCE_VARIABLE}; finished work is kept"
                )
        # An adaptive cluster starts workers only once it sees tasks.
        return max(self._threads, 2)


def _lost_scheduler() -> RunError:
    return RunError("the dask scheduler was lost: start it and run again; finished work is kept")
