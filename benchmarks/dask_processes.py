"""A real `dask scheduler` and its `dask worker`s on loopback."""

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from distributed import Client

LOOPBACK = ("--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard")


class Cluster(NamedTuple):
    address: str
    scheduler: subprocess.Popen
    workers: list[subprocess.Popen]


@contextmanager
def dask_cluster(workers: int, threads: int = 1) -> Iterator[Cluster]:
    processes = []
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        file = Path(folder, "scheduler.json")

        def start(program: str, *arguments: str) -> None:
            command = [sys.executable, "-m", "dask", program, "--scheduler-file", str(file)]
            command += [*LOOPBACK, *arguments]
            processes.append(subprocess.Popen(command, cwd=folder, stderr=subprocess.DEVNULL))

        try:
            start("scheduler", "--port", "0")
            for _ in range(workers):
                start("worker", "--nthreads", str(threads), "--no-nanny", "--local-directory", ".")
            while not (file.exists() and file.read_text().endswith("}")):
                if processes[0].poll() is not None:
                    sys.exit("`dask scheduler` did not start")
                time.sleep(0.05)
            address = json.loads(file.read_text())["address"]
            with Client(address, set_as_default=False) as client:
                client.wait_for_workers(workers, timeout=600)
            yield Cluster(address, processes[0], processes[1:])
        finally:
            for process in processes:
                process.kill()
                process.wait()
