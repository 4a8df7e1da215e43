"""Finding or starting the workers of a run."""

import copy
import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from tempfile import TemporaryDirectory

from mppflow.errors import RunError, SettingsError
from mppflow.pipeline.devices import local_gpus, usual_worker_count
from mppflow.pipeline.workers import InProcess, Workers
from mppflow.scenes.failures import cause_of

__all__ = ["Workers", "connect"]

CONNECT_SECONDS = 15
_LOCAL_SETTINGS = {
    # dask's default hands every freed buffer back, and the network then faults it in again.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": 2**30,
    "distributed.nanny.pre-spawn-environ.MALLOC_MMAP_THRESHOLD_": 2**25,
    "distributed.nanny.pre-spawn-environ.NUMBA_NUM_THREADS": 1,
    "distributed.nanny.pre-spawn-environ.THP_MEM_ALLOC_ENABLE": 1,
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.tick.limit": "1h",
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    "logging.distributed": "critical",
}


@contextmanager
def connect(workers: int | None = None, scheduler: str | None = None) -> Iterator[Workers]:
    """A scheduler's workers, or local processes: one a core, or with `workers` 0 this one alone."""
    if workers is not None and scheduler:
        raise SettingsError("--workers starts a cluster and --scheduler uses one: give one of them")
    if workers is not None and workers < 0:
        raise SettingsError(f"--workers is {workers}: give 1 or more, or 0 for this process alone")
    if workers == 0:
        yield InProcess(gpus=local_gpus())
        return
    with _joined(scheduler) if scheduler else _started(workers or usual_worker_count()) as pool:
        yield pool


@contextmanager
def _joined(address: str) -> Iterator[Workers]:
    from distributed import Client

    from mppflow.pipeline.remote import DaskWorkers

    with _quiet():
        try:
            client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, RuntimeError) as error:
            raise RunError(
                f"no dask scheduler answers at {address} ({cause_of(error)}): "
                "start one, or leave out --scheduler"
            ) from error
        try:
            yield DaskWorkers(client)
        finally:
            client.close()


@contextmanager
def _started(count: int) -> Iterator[Workers]:
    import dask
    from distributed import Client, LocalCluster

    from mppflow.pipeline.remote import DaskWorkers

    with (
        dask.config.set(_LOCAL_SETTINGS),
        _quiet(),
        TemporaryDirectory(prefix="mppflow-", ignore_cleanup_errors=True) as scratch,
        LocalCluster(
            n_workers=0,
            threads_per_worker=1,
            memory_limit=0,  # pausing a worker frees nothing, since tasks hold no results
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            worker_dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            silence_logs=logging.CRITICAL,
            local_directory=scratch,
            dashboard=False,
        ) as cluster,
    ):
        visible = os.environ.get("CUDA_VISIBLE_DEVICES")
        gpus = (visible.split(",") if visible else list(map(str, range(64))))[: local_gpus()]
        for number in range(count):
            spec = cluster.worker_spec[number] = copy.deepcopy(cluster.new_spec)
            has_gpu = number < len(gpus)
            spec["options"]["resources"] = {"GPU": 1} if has_gpu else None
            spec["options"]["env"] = {"CUDA_VISIBLE_DEVICES": gpus[number] if has_gpu else ""}
        cluster.scale(count)
        cluster.sync(cluster._correct_state)
        with Client(cluster, set_as_default=False) as client:
            yield DaskWorkers(client)


@contextmanager
def _quiet() -> Iterator[None]:
    """dask logs each failure at length, and ours are reported in one line."""
    loggers = [logging.getLogger(name) for name in ("distributed", "distributed.client", "tornado")]
    levels = [logger.level for logger in loggers]
    for logger in [] if os.environ.get("MPPFLOW_TRACEBACK") else loggers:
        logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
