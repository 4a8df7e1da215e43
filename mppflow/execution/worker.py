"""The program of one local worker. It reads the scheduler's address from standard input."""

import asyncio
import gc
import importlib
import os
import queue
import shutil
import sys
import threading

HOST = "127.0.0.1"
JOINED = b"joined"
SECONDS_TO_CLEAR = 2
DASK_SETTINGS = {
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.system-monitor.interval": "5s",
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.tick.limit": "1h",
    "distributed.scheduler.http.routes": [],
    "distributed.scheduler.work-stealing-interval": "200ms",
    # A dead process closes its socket, and a machine that slept has lost nothing.
    "distributed.scheduler.worker-ttl": None,
    "distributed.worker.http.routes": [],
    "distributed.worker.profile.enabled": False,
}


def main(scratch: str, threads: str, gpus: str) -> None:
    gc.set_threshold(50_000)  # as in the command itself
    address: queue.SimpleQueue[str] = queue.SimpleQueue()
    follower = threading.Thread(target=_follow_parent, args=(address, scratch), daemon=True)
    follower.start()
    importlib.import_module("mppflow.detection.anneal")  # while the scheduler starts
    asyncio.run(_work(address, scratch, int(threads), int(gpus)))
    follower.join(SECONDS_TO_CLEAR)  # a killed parent ends the work too, and leaves its scratch
    os._exit(0)  # a task's thread may still be running


def _follow_parent(address: queue.SimpleQueue[str], scratch: str) -> None:
    """Pass on what the parent sends, and exit once it has gone.

    However the parent ends, even by kill -9, its end of the pipe closes.
    """
    while message := os.read(sys.stdin.fileno(), 4096):
        address.put(message.decode())
    shutil.rmtree(scratch, ignore_errors=True)
    os._exit(1)


async def _work(address: queue.SimpleQueue[str], scratch: str, threads: int, gpus: int) -> None:
    import dask
    from distributed import Worker

    dask.config.set(DASK_SETTINGS)
    async with Worker(
        address.get(),
        nthreads=threads,
        resources={"GPU": gpus} if gpus else None,
        memory_limit=0,  # pausing a worker frees nothing, since tasks hold no results
        host=HOST,
        dashboard=False,
        dashboard_address=f"{HOST}:0",
        local_directory=scratch,
    ) as worker:
        os.write(sys.stdout.fileno(), JOINED)
        os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
        await worker.finished()


if __name__ == "__main__":
    main(*sys.argv[1:])
