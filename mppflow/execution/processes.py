"""Local worker processes, which are replaced if they die and never outlive this one.

dask's nannies would run the caller's script again in each worker, change this process's
environment, and wait for running tasks after Ctrl-C.
"""

import importlib
import os
import sys
import threading
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from subprocess import PIPE, Popen
from typing import IO, NamedTuple

from mppflow.errors import RunError
from mppflow.execution import worker
from mppflow.execution.forking import Fork, may_fork
from mppflow.execution.gpus import MEMORY_VARIABLE, Gpu, child_environment

FAILED_STARTS = 3
GPU_BYTES_A_WORKER = 4 * 2**30  # meant to hold a whole chunk's network; else it runs in halves
CONTEXT_BYTES = 2**29  # allowed for what the driver takes in each process, beyond torch's limit
MOST_WORKERS_A_GPU = 8
_ENVIRONMENT = {
    # By default every large buffer is handed back, and the network then faults it in again.
    "MALLOC_TRIM_THRESHOLD_": str(2**30),
    "MALLOC_MMAP_THRESHOLD_": str(2**25),
    "THP_MEM_ALLOC_ENABLE": "1",
    **{f"{library}_NUM_THREADS": "1" for library in ("OMP", "MKL", "OPENBLAS", "NUMBA")},
}


class WorkerPlan(NamedTuple):
    """How one local worker is to be started."""

    threads: int = 1
    gpu: str = ""  # as CUDA_VISIBLE_DEVICES names it
    gpu_memory: float = 1.0  # the share of it that the worker may take


def plan_workers(cores: int, gpus: Sequence[Gpu]) -> list[WorkerPlan]:
    """Share out the cores: one a worker, or with usable `gpus` among the few that each can hold.

    A process costs memory on its GPU, and a thread none. Each gets one thread more than its cores,
    since one at a time waits for the network.
    """
    plans = []
    for gpu, own in zip(gpus, _shares(cores, len(gpus)), strict=True):
        room = 1 if gpu.is_exclusive else max(round(gpu.memory / GPU_BYTES_A_WORKER), 1)
        count = min(own, room, MOST_WORKERS_A_GPU)
        memory = 1 / count - CONTEXT_BYTES / gpu.memory if count > 1 else 1.0
        plans += [WorkerPlan(n + 1, gpu.visible_name, memory) for n in _shares(own, count)]
    return plans or [WorkerPlan()] * cores


def _shares(total: int, parts: int) -> list[int]:
    return [(total + part) // parts for part in reversed(range(parts))]


class WorkerProcesses:
    """Starts a worker for each plan, and keeps them running."""

    def __init__(self, plans: Sequence[WorkerPlan], scratch: str) -> None:
        self.plans, self._scratch = plans, scratch
        self._running: dict[int, Popen[bytes] | Fork] = {}
        self._lock, self._has_address = threading.Lock(), threading.Event()
        self._address, self._failure, self._is_stopped = "", "", False

    def start(self) -> None:
        if not any(plan.gpu for plan in self.plans) and may_fork():
            importlib.import_module("distributed")  # once for all
            with suppress(OSError):  # what is missing is started afresh, which names the fault
                for number in range(len(self.plans)):
                    self._running[number] = self._fork(number)
        for number in range(len(self.plans)):
            threading.Thread(target=self._keep_running, args=(number,), daemon=True).start()

    def send_to(self, address: str) -> None:
        self._address = address
        self._has_address.set()

    def check(self) -> None:
        """Raise RunError if a worker has repeatedly failed to start."""
        if self._failure:
            raise RunError(
                f"a local worker cannot start ({self._failure}): "
                "use fewer --workers, or 0 for this process alone"
            )

    def stop(self) -> None:
        """Kill the workers at once. That is safe: a task's parts appear whole or not at all."""
        with self._lock:
            self._is_stopped = True
        for process in self._running.values():
            process.kill()
        self._has_address.set()
        for process in self._running.values():
            process.wait()

    def _keep_running(self, number: int) -> None:
        failures, forked = 0, self._running.get(number)
        try:
            while failures < FAILED_STARTS:
                with self._lock:
                    if self._is_stopped:
                        return
                    process = self._running[number] = forked or self._spawn(number)
                    forked = None
                failures = 0 if self._joins_before_ending(process) else failures + 1
            last_lines = self._log(number).read_text(errors="replace").strip().splitlines()[-1:]
            self._failure = "".join(last_lines) or f"exit status {process.returncode}"
        except OSError as error:
            self._failure = str(error)

    def _joins_before_ending(self, process: Popen[bytes] | Fork) -> bool:
        assert process.stdin and process.stdout
        with process.stdin, process.stdout:
            self._has_address.wait()
            with suppress(OSError):
                process.stdin.write(self._address.encode())
            said = process.stdout.read()
            process.wait()
        return worker.JOINED in said

    def _log(self, number: int) -> Path:
        return Path(self._scratch, f"{number}.log")

    def _fork(self, number: int) -> Fork:
        def main() -> None:
            os.environ["CUDA_VISIBLE_DEVICES"] = ""
            worker.main(self._scratch, str(self.plans[number].threads), "0")

        others = self._running.values()
        pipes = [pipe for other in others for pipe in (other.stdin, other.stdout) if pipe]
        with self._log(number).open("wb") as stream:
            return Fork(main, _ENVIRONMENT, _unless_debugging(stream), pipes)

    def _spawn(self, number: int) -> Popen[bytes]:
        threads, gpu, gpu_memory = self.plans[number]
        defaults = _ENVIRONMENT | {MEMORY_VARIABLE: f"{gpu_memory:.3f}"}
        arguments = self._scratch, str(threads), str(int(bool(gpu)))
        with self._log(number).open("wb") as stream:
            return Popen(
                [sys.executable, "-Pm", worker.__name__, *arguments],
                bufsize=0,
                stdin=PIPE,
                stdout=PIPE,
                stderr=_unless_debugging(stream),
                env=defaults | child_environment() | {"CUDA_VISIBLE_DEVICES": gpu},
                process_group=0,  # Ctrl-C reaches only this process, which then stops them
            )


def _unless_debugging(log: IO[bytes]) -> IO[bytes] | None:
    return None if os.environ.get("MPPFLOW_TRACEBACK") else log
