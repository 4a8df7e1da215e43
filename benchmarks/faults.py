"""Real processes killed at every stage of the command, and what a rerun then does.

    python benchmarks/faults.py [--side PX] [--chunk PX] [--faults NAME...] [--stages NAME...]

A trial passes if no process and no partial table is left, the failure takes at most one line, the
rerun reuses every finished part, and the table is identical to that of an undisturbed run.
"""

import argparse
import os
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path

import psutil
import pyarrow as pa
import pyarrow.parquet as pq
import rasterio.shutil
from dask_processes import Cluster, dask_cluster

from mppflow.detection.options import DetectOptions
from mppflow.detection.request import DetectRequest
from mppflow.execution.run import Driver
from mppflow.simulation.write import simulate_scene

# The first file of each stage, by which the trial sees that it has begun.
STAGES = {
    "staging": ".*.work/*/scene.zarr/valid/staged/[0-9]*",
    "chunks": ".*.work/*/chunks/*.npz",
    "seams": ".*.work/*/seams/*.npz",
    "scores": ".*.work/*/tables/*.npz",
    "publishing": ".*.partial",
}
SIGNALS = {"ctrl-c": signal.SIGINT, "term": signal.SIGTERM, "kill": signal.SIGKILL}
FAULTS = ("worker", "scheduler", *SIGNALS)
ROUTINE = (*(f"{stage}: " for stage in (*STAGES, "coverage")), "Aborted!")  # how such lines start


def start(request: DetectRequest, cluster: Cluster | None, workers: int) -> subprocess.Popen:
    place = ("--scheduler", cluster.address) if cluster else ("--workers", workers)
    words = (
        "detect",
        request.scene,
        "-o",
        request.output,
        "--chunk",
        request.options.chunk,
        *place,
    )
    return subprocess.Popen(
        [sys.executable, "-m", "mppflow", *map(str, words)],
        stderr=subprocess.PIPE,
        text=True,
        process_group=0,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )


def is_alive(process: psutil.Process) -> bool:
    with suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
    return False


def disturb(
    request: DetectRequest, fault: str, stage: str, workers: int
) -> tuple[list[str], float, int]:
    """What went wrong, the seconds from the fault until all had ended, and the exit status."""
    folder, wrong = Path(request.output).parent, []
    with ExitStack() as stack:
        cluster = stack.enter_context(dask_cluster(workers)) if fault == "scheduler" else None
        command = stack.enter_context(start(request, cluster, workers))
        stack.callback(command.kill)
        while not any(folder.glob(STAGES[stage])):
            if command.poll() is not None:
                return ["the stage passed unseen: use a larger --side"], 0, command.returncode
            time.sleep(0.002)
        command.send_signal(signal.SIGSTOP)  # so that a short stage cannot slip by meanwhile
        children = psutil.Process(command.pid).children(recursive=True)
        if fault in SIGNALS:
            os.killpg(command.pid, SIGNALS[fault])
        else:
            (cluster.scheduler if cluster else children[0]).kill()
        command.send_signal(signal.SIGCONT)
        struck, said = time.monotonic(), command.communicate()[1]
        while any(map(is_alive, children)) and time.monotonic() - struck < 10:
            time.sleep(0.01)
        seconds = time.monotonic() - struck
    if any(map(is_alive, children)):
        wrong.append("a process is left")
    if len([line for line in said.splitlines() if line and not line.startswith(ROUTINE)]) > 1:
        wrong.append(f"it said {said!r}")
    if command.returncode and fault == "worker":
        wrong.append("the run did not outlive its worker")
    return wrong, seconds, command.returncode


def trial(request: DetectRequest, fault: str, stage: str, workers: int, expected: pa.Table) -> bool:
    output = Path(request.output)
    output.parent.mkdir()
    wrong, seconds, status = disturb(request, fault, stage, workers)
    if output.exists() and not pq.read_table(output).equals(expected):
        wrong.append("a wrong table is visible")
    kinds = [part.parent.name for part in output.parent.rglob("*.npz")]
    finished = sum(kind not in ("borders", "halos") for kind in kinds)
    reused = request.run(Driver()).reused if status else 0
    if reused != finished:
        wrong.append(f"{finished} parts were finished")
    if not pq.read_table(output).equals(expected):
        wrong.append("the table differs")
    if os.listdir(output.parent) != [output.name]:
        wrong.append("work files are left")
    verdict = "; ".join(wrong) or "identical"
    print(f"| {fault} | {stage} | {status} | {seconds:.1f} | {reused} | {verdict} |", flush=True)
    return not wrong


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--side", type=int, default=2100)
    parser.add_argument("--chunk", type=int, default=420)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--faults", nargs="+", choices=FAULTS, default=FAULTS)
    parser.add_argument("--stages", nargs="+", choices=STAGES, default=list(STAGES))
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        simulate_scene(tiled := f"{folder}/tiled.tif", given.side)
        rasterio.shutil.copy(tiled, scene := f"{folder}/town.tif")  # in strips, which are staged
        options = DetectOptions(chunk=given.chunk)
        request = DetectRequest(scene, f"{folder}/undisturbed.parquet", options=options, workers=0)
        request.run(Driver())
        expected, passed = pq.read_table(request.output), []
        print("| fault | stage | exit status | seconds to end | parts reused | table |")
        print("|---|---|---:|---:|---:|---|")
        for fault in given.faults:
            for stage in given.stages:
                # The workers have gone by the time the table is published.
                if (fault, stage) != ("worker", "publishing"):
                    own = replace(request, output=f"{folder}/{fault}-{stage}/cars.parquet")
                    passed.append(trial(own, fault, stage, given.workers, expected))
    print(f"\n{sum(passed)} of {len(passed)} trials passed")
    sys.exit(not all(passed))


if __name__ == "__main__":
    main()
