"""The whole `detect` command on mosaics of real scenes. Run it on a quiet machine.

python benchmarks/speed.py peer PEER.onnx [--megapixels 100]    (peer.py makes that file)
python benchmarks/speed.py inputs [--megapixels 30]
python benchmarks/speed.py small
python benchmarks/speed.py networks [--megapixels 30]
python benchmarks/speed.py scaling [--megapixels 100]
"""

import os
import re
import resource
import subprocess
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory, TemporaryFile
from typing import Any, NamedTuple

import click
import psutil
import pyarrow.parquet
from mosaics import write_jpeg_cog, write_mosaic
from peer import seconds_for
from processes import MPPFLOW

from mppflow.execution.executor import usual_worker_count

GIB = 2**30
GROUNDS = {"town": 1.0, "countryside": 0.02}  # by their share of town
MEGAPIXELS_A_MILLION_KM2 = 4e6  # at 0.5 m


class Run(NamedTuple):
    seconds: float
    core_seconds: float  # of the client and all workers
    steps: dict[str, float]
    objects: int
    client_gib: float  # peak resident memory
    worker_gib: float


def timed(scene: Path, workers: int, model: str = "vehicles") -> Run:
    table, peaks = scene.with_suffix(".parquet"), Counter[int]()
    command = [*MPPFLOW, "detect", scene, "-o", table, "--workers", workers, "--timings"]
    command += ["--model", model]
    start, used = time.perf_counter(), _children_seconds()
    with TemporaryFile("w+") as log:
        client = psutil.Popen(list(map(str, command)), stderr=log)
        while client.returncode is None:
            with suppress(psutil.Error, OSError, TypeError):
                for process in (client, *client.children(recursive=True)):
                    status = Path(f"/proc/{process.pid}/status").read_text()
                    peaks[process.pid] = int(re.search(r"VmHWM:\s*(\d+)", status)[1]) * 1024
            with suppress(psutil.TimeoutExpired, subprocess.TimeoutExpired):
                client.wait(0.5)
        seconds = time.perf_counter() - start
        log.seek(0)
        text = log.read()
    if client.returncode:
        raise click.ClickException(text)
    steps = {step: float(cost) for step, cost in re.findall(r"(\w+): ([\d.]+) core-seconds", text)}
    objects, own = pyarrow.parquet.read_metadata(table).num_rows, peaks.pop(client.pid)
    used = _children_seconds() - used
    return Run(seconds, used, steps, objects, own / GIB, max(peaks.values()) / GIB)


def _children_seconds() -> float:
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


def mosaic(folder: str, megapixels: float, **options: Any) -> Path:
    side = round((megapixels * 1e6) ** 0.5)
    scene = Path(folder, "-".join(map(str, (megapixels, *options.values()))) + ".tif")
    write_mosaic(scene, side, side, **options)
    return scene


def print_steps(runs: dict[str, Run], megapixels: float) -> None:
    """Print the core-seconds a megapixel of each step, with a column for each run."""
    columns = []
    for run in runs.values():
        network = run.steps["network"]
        rest = {"start-up and scheduling": run.core_seconds - sum(run.steps.values())}
        columns.append(run.steps | rest | {"all but the network": run.core_seconds - network})
    print(f"\n| core-seconds a megapixel | {' | '.join(runs)} |\n|---|{'---|' * len(runs)}")
    for step in dict.fromkeys(step for column in columns for step in column):
        print(f"| {step} |", *(f"{column.get(step, 0) / megapixels:.3f} |" for column in columns))


@click.group(help=__doc__)
def main() -> None:
    pass


@main.command()
@click.argument("peer_model", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.option("--megapixels", default=100.0)
@click.option("--model", default="vehicles")
def peer(peer_model: Path, megapixels: float, model: str) -> None:
    """Town and countryside, against the bare network of YOLO26n-obb on the same cores."""
    cores, runs = usual_worker_count(), {}
    with TemporaryDirectory() as folder:
        timed(mosaic(folder, 0.1), 1, model)  # fills the cache of compiled code
        for ground, town in GROUNDS.items():
            runs[ground] = timed(mosaic(folder, megapixels, town=town), cores, model)
    theirs = seconds_for(peer_model, round((megapixels * 1e6) ** 0.5), cores)
    print(f"{megapixels:g} megapixels on {cores} cores; the peer takes {theirs:.1f} s\n")
    print(
        "| | objects | seconds | times the peer's speed | worker GiB | core-hours a million km² |"
    )
    print("|---|---|---|---|---|---|")
    for ground, run in runs.items():
        hours = sum(run.steps.values()) / megapixels * MEGAPIXELS_A_MILLION_KM2 / 3600
        figures = f"{theirs / run.seconds:.2f} | {run.worker_gib:.2f} | {hours:.0f}"
        print(f"| {ground} | {run.objects:,} | {run.seconds:.1f} | {figures} |")
    print_steps(runs, megapixels)


@main.command()
@click.option("--megapixels", default=30.0, help="On the model's grid.")
@click.option("--model", default="vehicles")
def inputs(megapixels: float, model: str) -> None:
    """The town as users have it: in 16 bits, and as a JPEG-compressed COG at 0.3 m."""
    with TemporaryDirectory() as folder:
        timed(mosaic(folder, 0.1), 1, model)
        scenes = {"8 bits": mosaic(folder, megapixels), "JPEG at 0.3 m": Path(folder, "cog.tif")}
        write_jpeg_cog(scenes["8 bits"], scenes["JPEG at 0.3 m"], 0.3)
        scenes["16 bits"] = mosaic(folder, megapixels, dtype="uint16")
        runs = {name: timed(scene, usual_worker_count(), model) for name, scene in scenes.items()}
    for name, run in runs.items():
        print(f"{name}: {run.objects:,} objects in {run.seconds:.1f} s")
    print_steps(runs, megapixels)


@main.command()
@click.option("--model", default="vehicles")
def small(model: str) -> None:
    """A scene of 256 px: with an empty cache of compiled code, and then the median of five."""
    with TemporaryDirectory() as folder:
        scene = mosaic(folder, 256**2 / 1e6)
        command = [*MPPFLOW, "detect", scene, "-o", scene.with_suffix(".parquet"), "--model", model]
        environment, times = os.environ | {"NUMBA_CACHE_DIR": f"{folder}/cache"}, []
        for _ in range(6):
            start, used = time.perf_counter(), _children_seconds()
            subprocess.run(command, env=environment, check=True, capture_output=True)
            times.append((time.perf_counter() - start, _children_seconds() - used))
    for name, (seconds, used) in (("first run", times[0]), ("later runs", sorted(times[1:])[2])):
        print(f"{name}: {seconds:.1f} s, {used:.1f} core-seconds")
    start = time.perf_counter()
    subprocess.run([*MPPFLOW, "--help"], check=True, capture_output=True)
    print(f"--help: {time.perf_counter() - start:.2f} s")


@main.command()
@click.option("--megapixels", default=30.0)
def networks(megapixels: float) -> None:
    """Each model with a network, on a mosaic of its own objects at its own resolution."""
    print("| model | objects a megapixel | megapixels a second | worker GiB |\n|---|---|---|---|")
    for model in ("vehicles", "vehicles-open", "boats", "trees"):
        with TemporaryDirectory() as folder:
            timed(mosaic(folder, 0.3, model=model), 1, model)
            run = timed(mosaic(folder, megapixels, model=model), usual_worker_count(), model)
        figures = f"{megapixels / run.seconds:.2f} | {run.worker_gib:.2f}"
        print(f"| {model} | {run.objects / megapixels:.0f} | {figures} |", flush=True)


@main.command()
@click.option("--megapixels", default=100.0)
def scaling(megapixels: float) -> None:
    """One size against ten times that."""
    print("| megapixels | objects | seconds | client GiB | worker GiB |\n|---|---|---|---|---|")
    for size in (megapixels, 10 * megapixels):
        with TemporaryDirectory() as folder:
            run = timed(mosaic(folder, size), usual_worker_count())
        figures = f"{run.seconds:.0f} | {run.client_gib:.2f} | {run.worker_gib:.2f}"
        print(f"| {size:,g} | {run.objects:,} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
