"""Choosing a run's device, sampler and arithmetic, and sharing a GPU among a worker's threads."""

import sys
import threading
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mppflow.detection.job import DetectJob
from mppflow.detection.options import DetectOptions
from mppflow.detection.selfcheck import MISSING_EXTRA, SelfCheck, is_simulated, self_check
from mppflow.energy.energy import Energy
from mppflow.energy.maps import SparseMaps, concatenate_maps
from mppflow.errors import RunError, SettingsError
from mppflow.execution.executor import Executor, run_on
from mppflow.execution.gpus import (
    NO_ALGORITHM,
    fall_back,
    is_out_of_memory,
    own_gpu,
    visible_gpus,
    warn_once,
)
from mppflow.models.cnn.windows import STRIDE
from mppflow.models.inference import AnyPredictor, has_fast_int8
from mppflow.models.model import Model
from mppflow.shapes import Window

SMALLEST_WINDOW = 128  # px; if that does not fit, the GPU is as good as full
SECONDS_BEFORE_NOTICE = 20
_CHECKING = (
    "waiting for the GPU workers: the first time on a machine, they compile and check the CUDA "
    "sampler, which can take minutes; --sampler compiled does without"
)
_NO_GPU_THERE = (
    "it was started with --resources GPU=1, but has no GPU: give it one, or use --device cpu"
)
# One network at a time in a process, so its memory on the GPU does not grow with its threads.
_network_lock = threading.RLock()


class WorkerGpu(NamedTuple):
    """What a worker that declares a GPU has found."""

    complaint: str | None  # why its GPU cannot be used
    check: SelfCheck | None = None  # of the CUDA sampler, if that was asked for


def uses_gpus(options: DetectOptions, model: Model) -> bool:
    """Tell whether a run would use a GPU if it had one. Models without a network never do."""
    return options.device != "cpu" and not model.settings.evidence


def check_sampler(options: DetectOptions, model: Model) -> None:
    """Refuse a sampler that cannot serve the model or the device, whatever the workers are."""
    if options.sampler in ("compiled", "cuda") and not model.energy.is_built_in:
        raise SettingsError(
            f"the {options.sampler} sampler has only built-in terms: use the torch one"
        )
    if options.sampler == "cuda" and model.settings.evidence:
        raise SettingsError(
            f"the cuda sampler serves models with a network, and {model.title} has none: "
            "leave out --sampler"
        )
    if options.sampler == "cuda" and options.device == "cpu" and not is_simulated():
        raise SettingsError("--sampler cuda runs on a GPU: leave out --device cpu")


def check_local_gpu(options: DetectOptions) -> None:
    """Refuse options that need a GPU, if this machine has none at all."""
    if not visible_gpus() and _needs_gpu(options):
        _warn_or_stop([], options)


def choose_devices(executor: Executor, options: DetectOptions, model: Model) -> DetectOptions:
    """Return `options` with the device and the sampler decided, for the whole of a run.

    Every GPU worker is asked first. If any of them fails, `auto` does without them all, since
    devices round differently, and a table must not depend on which worker took a chunk.
    """
    check_sampler(options, model)
    may_be_cuda = options.method == "mpp" and options.sampler in ("auto", "cuda")
    energy = model.energy if may_be_cuda and model.energy.is_built_in else None
    workers = _ask_workers(executor, options, energy) if uses_gpus(options, model) else {}
    checks = {address: worker.check for address, worker in workers.items() if worker.check}
    if options.sampler == "cuda" and energy and not workers:  # in the simulator
        checks = {"": self_check(energy, timed=False)}
    sampler = options.sampler
    for address, check in checks.items():
        line = _on_worker(address, f"the CUDA sampler cannot be used, since {check.problem}")
        if check.problem == MISSING_EXTRA and sampler == "cuda":
            raise RunError(line)
        if check.problem and sampler == "cuda":
            raise RunError(f"{line}: leave out --sampler, and report what 'mppflow doctor' prints")
        if check.problem not in (None, MISSING_EXTRA):
            warn_once(f"{line}; annealing on the CPU. Please report what 'mppflow doctor' prints")
            break
    if sampler == "auto" and checks and all(check.is_faster for check in checks.values()):
        sampler = "cuda"
    elif sampler == "auto":
        sampler = "compiled" if model.energy.is_built_in else "torch"
    return options.model_copy(update={"device": "cuda" if workers else "cpu", "sampler": sampler})


def choose_arithmetic(executor: Executor, options: DetectOptions, model: Model) -> Model:
    """Return the model with its 8-bit layers if every worker will use them, else without.

    `options` have their device decided. A GPU runs the float network, and so skips no ground.
    """
    if not model.settings.int8:
        return model
    if options.device == "cpu":
        answers = {} if executor.is_local else executor.on_each(has_fast_int8)
        if all(answers.values() or [has_fast_int8()]):
            return model
    return model.with_network(model.weights)


def _needs_gpu(options: DetectOptions) -> bool:
    return options.device == "cuda" or (options.sampler == "cuda" and not is_simulated())


def _warn_or_stop(complaints: list[str], options: DetectOptions) -> None:
    """Say why no GPU is used: as an error if the options need one, else as a warning."""
    if options.device != "cuda" and _needs_gpu(options) and not complaints:
        raise RunError("--sampler cuda needs a GPU, and no worker has one: leave out --sampler")
    fall_back(complaints, _needs_gpu(options))


def _ask_workers(
    executor: Executor, options: DetectOptions, energy: Energy | None
) -> dict[str, WorkerGpu]:
    """Return what each GPU worker has found, by its address; or nothing, unless all can work."""
    ask = partial(examine_worker, energy, options.sampler == "auto")
    notice = threading.Timer(SECONDS_BEFORE_NOTICE, warn_once, [_CHECKING])
    if energy and executor.gpus:
        notice.start()
    try:
        workers = executor.on_each(ask, on_gpu=True) if executor.gpus else {}
    finally:
        notice.cancel()
    complaints = [
        _on_worker(address, each.complaint) for address, each in workers.items() if each.complaint
    ]
    if executor.gpus and not workers:
        complaints = ["every GPU worker has died or is paused: read their logs"]
    if complaints or not workers:
        _warn_or_stop(complaints or [*executor.idle_gpus], options)
        return {}
    for complaint in executor.idle_gpus:
        warn_once(f"{complaint}; going on with the others")
    return workers


def _on_worker(address: str, line: str) -> str:
    return f"on the worker at {address}, {line}" if address else line


def examine_worker(energy: Energy | None, timed: bool) -> WorkerGpu:
    """Try this process's GPU and, given an energy, the CUDA sampler. Both are remembered."""
    if (gpu := own_gpu()) is None:
        return WorkerGpu(_NO_GPU_THERE)
    if gpu.problem:
        return WorkerGpu(gpu.complaint)
    return WorkerGpu(None, self_check(energy, timed) if energy else None)


def run_chunk(job: DetectJob, task: Callable[[Any], Any], item: Any) -> Any:
    """Run a chunk's task as its run has chosen. This worker may have joined after the choice."""
    options, energy = job.options, job.model.energy
    if options.device == "cpu":
        if job.model.settings.int8 and not has_fast_int8():
            raise RunError(
                "a worker that joined this run late lacks AVX2, and the run uses the 8-bit "
                "network: start that worker first, or add --set int8=false"
            )
        return run_on("cpu", task, item)
    is_cuda = options.sampler == "cuda" and options.method == "mpp"
    complaint, check = examine_worker(energy if is_cuda else None, timed=False)
    if complaint or (check and check.problem):
        cause = complaint or f"the CUDA sampler cannot be used, since {check and check.problem}"
        raise RunError(f"on a worker that joined this run late, {cause}")
    return run_on("cuda", partial(_retrying_alone, task), item)


def _retrying_alone(task: Callable[[Any], Any], item: Any) -> Any:
    """Run a task and, if memory runs out, once more while no other thread runs the network."""
    try:
        return task(item)
    except Exception as error:
        if not isinstance(error, MemoryError) and not is_out_of_memory(error):
            raise
    with _network_lock:
        _release_memory()
        return task(item)


def network_maps(
    predictor: AnyPredictor,
    pixels: NDArray[np.uint8],
    valid: NDArray[np.bool_],
    seen: Window,
    keep: Window,
    receptive_radius: int,
    device: str,
) -> SparseMaps:
    """Return the maps inside `keep` from pixels that cover `seen`, in halves if memory runs out."""
    window = keep.padded(receptive_radius).aligned(STRIDE).clipped(seen)
    area = window.slices_in(seen)
    view = np.ascontiguousarray(pixels[area]), valid[area], window
    with _network_lock if device == "cuda" else nullcontext():
        try:
            return predictor.sites(*view, keep)
        except RuntimeError as error:
            may_fit_in_halves = is_out_of_memory(error) or NO_ALGORITHM in str(error)
            if not may_fit_in_halves or max(keep.width, keep.height) <= SMALLEST_WINDOW:
                raise
        _release_memory()  # out here, where no traceback holds the network's tensors
        parts = (
            network_maps(predictor, *view, half, receptive_radius, device) for half in _halves(keep)
        )
        return concatenate_maps([part.on_host() for part in parts])


def _halves(window: Window) -> tuple[Window, Window]:
    if window.width > window.height:
        middle = (window.left + window.right) // 2 // STRIDE * STRIDE
        return window._replace(right=middle), window._replace(left=middle)
    middle = (window.top + window.bottom) // 2 // STRIDE * STRIDE
    return window._replace(bottom=middle), window._replace(top=middle)


def _release_memory() -> None:
    if torch := sys.modules.get("torch"):
        torch.cuda.empty_cache()
