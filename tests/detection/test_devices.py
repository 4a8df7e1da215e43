"""The choice of device and sampler, and a GPU's sharing, with stand-ins for the GPU."""

import threading
from contextlib import nullcontext
from dataclasses import dataclass, replace

import numpy as np
import pytest

from mppflow.detection import anneal, devices
from mppflow.detection.devices import WorkerGpu, choose_devices, network_maps
from mppflow.detection.job import DetectJob
from mppflow.detection.options import DetectOptions
from mppflow.detection.run import DetectionRun
from mppflow.detection.selfcheck import MISSING_EXTRA, SelfCheck
from mppflow.errors import MppflowError, RunError
from mppflow.execution.executor import ThreadExecutor
from mppflow.execution.gpus import Gpu, warn_once
from mppflow.models.cnn.windows import seen_window
from mppflow.models.inference import float_predictor_of, open_scene_for
from mppflow.models.model import load_model
from mppflow.simulation.write import simulate_scene
from mppflow.terms import term, weighted

FAST, SLOW = (WorkerGpu(None, SelfCheck(None, seconds, 1.0)) for seconds in (0.1, 2.0))
WRONG, BARE = (WorkerGpu(None, SelfCheck(why)) for why in ("it differs", MISSING_EXTRA))
BROKEN = WorkerGpu("GPU 0 is too old")
FULL = "CUDA out of memory. Tried to allocate 2.00 GiB"


@dataclass
class Cluster:
    answers: list
    idle_gpus, is_local = (), False

    @property
    def gpus(self):
        return len(self.answers)

    def on_each(self, function, on_gpu=False):
        return {f"tcp://w{number}": answer for number, answer in enumerate(self.answers)}


@pytest.fixture
def choose(monkeypatch):
    def choose(answers, model="vehicles", **options):
        chosen = choose_devices(Cluster(answers), DetectOptions(**options), load_model(model))
        return chosen.device, chosen.sampler

    monkeypatch.setattr(devices, "is_simulated", lambda: False)
    warn_once.cache_clear()
    return choose


@pytest.mark.parametrize(
    ("answers", "expected", "warning"),
    [
        ([], ("cpu", "compiled"), None),
        ([FAST, FAST], ("cuda", "cuda"), None),
        ([FAST, SLOW], ("cuda", "compiled"), None),
        ([BARE], ("cuda", "compiled"), None),
        ([FAST, WRONG], ("cuda", "compiled"), "tcp://w1, the CUDA sampler cannot be used"),
        ([FAST, BROKEN], ("cpu", "compiled"), "tcp://w1, GPU 0 is too old; going on with the CPU"),
    ],
)
def test_auto_takes_what_works_on_every_worker(choose, answers, expected, warning, caplog):
    assert choose(answers) == choose(answers) == expected
    assert [warning in line for line in caplog.messages] == [True] * bool(warning)


@pytest.mark.parametrize(
    ("answers", "options", "expected"),
    [
        ([], {}, "--sampler cuda needs a GPU"),
        ([BROKEN], {}, "too old"),
        ([FAST, WRONG], {}, "it differs"),
        ([BARE], {}, r"pip install '\.\[cuda\]'"),
        ([FAST], {"device": "cpu"}, "leave out --device cpu"),
        ([FAST], {"model": "harbour"}, "serves models with a network"),
    ],
)
def test_an_explicit_cuda_sampler_never_falls_back(choose, answers, options, expected):
    with pytest.raises(MppflowError, match=expected):
        choose(answers, sampler="cuda", **options)


def test_speed_decides_nothing_that_was_asked_for_and_torch_serves_own_terms_alone(choose):
    own = load_model().with_terms(weighted(term()(lambda y: y.width), 1.0, "own"))
    assert choose([SLOW], sampler="cuda") == ("cuda", "cuda")
    assert choose([WorkerGpu(None)], sampler="torch") == ("cuda", "torch")
    assert choose([WorkerGpu(None)], own) == ("cuda", "torch")


def test_a_model_without_a_network_asks_no_gpu(choose, caplog):
    assert choose([BROKEN], "plantation") == ("cpu", "compiled") and not caplog.messages


@pytest.fixture(scope="module")
def town(tmp_path_factory):
    simulate_scene(path := tmp_path_factory.mktemp("town") / "town.tif", 352, seed=3)
    return open_scene_for(load_model(), path)


class SmallGpu:
    """The real network, on a device with room for so many pixels."""

    def __init__(self, room, words=FULL):
        self.room, self.words, self.done = room, words, 0

    def sites(self, pixels, valid, window, keep):
        if valid.size > self.room:
            raise RuntimeError(self.words)
        self.done += 1
        return float_predictor_of(load_model()).sites(pixels, valid, window, keep)


@pytest.mark.parametrize("words", [FULL, "GET was unable to find an engine to execute this"])
def test_without_memory_the_maps_come_from_smaller_windows(town, words):
    keep, radius = town.grid.bounds, load_model().settings.receptive_radius
    seen = seen_window(keep, radius, keep)

    def maps_on(gpu):
        sites = network_maps(gpu, *town.read(seen), seen, keep, radius, "cuda").on_host()
        return sites.chosen(np.lexsort(sites.places.T))

    small = SmallGpu((214 + radius) ** 2, words)  # which holds a quarter and its margin
    whole, parts = maps_on(SmallGpu(10**6)), maps_on(small)
    assert small.done == 4 and len(whole.places) > 100
    np.testing.assert_array_equal(parts.places, whole.places)
    np.testing.assert_allclose(parts.logits, whole.logits, atol=0.05)
    assert abs(parts.costs.astype(int) - whole.costs).max() <= 2


@pytest.fixture
def detect_on(town, tmp_path, monkeypatch):
    def detect_on(gpu, cores=1):
        monkeypatch.setattr(devices, "own_gpu", lambda: Gpu(0))
        monkeypatch.setattr(anneal, "predictor_of", lambda *_: gpu)
        options = DetectOptions(chunk=272, sampler="compiled")
        run = DetectionRun(town, load_model(), options, tmp_path)
        run.run(ThreadExecutor(cores, gpus=1))
        return run

    return detect_on


def test_a_full_gpu_ends_in_one_line(detect_on):
    with pytest.raises(RunError, match="even in small windows"):
        detect_on(SmallGpu(0))


@pytest.mark.parametrize(
    ("errors", "expected"),
    [
        ([Exception("CUDA_ERROR_OUT_OF_MEMORY: The API call failed")], None),
        ([RuntimeError("CUDNN_STATUS_INTERNAL_ERROR_DEVICE_ALLOCATION_FAILED")], None),
        ([Exception("CUDA_ERROR_OUT_OF_MEMORY")] * 2, "a GPU ran out of memory"),
        ([RuntimeError("CUDA error: ECC\nmore")], r"a GPU failed \(CUDA error: ECC\): use"),
        ([Exception("CUDA_ERROR_LAUNCH_TIMEOUT: it took too long")], "a GPU failed"),
    ],
)
def test_a_chunk_is_retried_once_without_memory_and_a_fault_is_named(errors, expected, monkeypatch):
    monkeypatch.setattr(devices, "own_gpu", lambda: Gpu(0))
    job, left = DetectJob(load_model(), DetectOptions(device="cuda"), None, None), [*errors]

    def task(item):
        if left:
            raise left.pop()
        return item

    with pytest.raises(RunError, match=expected) if expected else nullcontext():
        assert devices.run_chunk(job, task, 7) == 7
    with pytest.raises(TypeError):  # a fault of ours is not blamed on the GPU
        devices.run_chunk(job, len, 7)


def test_threads_take_turns_for_the_network_and_read_meanwhile(detect_on, monkeypatch):
    """The first network does not return until two more chunks have been read."""
    have_read, inside, crowds = threading.Semaphore(0), [], []

    class Patient(SmallGpu):
        def sites(self, *given):
            inside.append(self)
            for _ in range(0 if self.done else 3):
                assert have_read.acquire(timeout=300)
            maps = super().sites(*given)
            crowds.append(len(inside))
            inside.pop()
            return maps

    def announced(*given):
        have_read.release()
        return network_maps(*given)

    monkeypatch.setattr(anneal, "network_maps", announced)
    assert detect_on(Patient(10**6), cores=2).count > 10
    assert crowds == [1] * 4


def test_a_worker_that_joins_late_with_a_bad_gpu_is_named(monkeypatch):
    monkeypatch.setattr(devices, "own_gpu", lambda: replace(Gpu(0), problem="it is too old"))
    with pytest.raises(RunError, match=r"joined this run late.*too old"):
        devices.run_chunk(DetectJob(load_model(), DetectOptions(device="cuda"), None, None), abs, 1)


@pytest.fixture
def quantized():
    return replace(load_model().with_settings(int8=True), int8=b"layers")


@pytest.mark.parametrize(
    ("device", "answers", "client", "expected"),
    [
        ("cpu", [True, True], False, True),
        ("cpu", [True, False], True, False),
        ("cpu", [], True, True),
        ("cpu", [], False, False),
        ("cuda", [True], True, False),
    ],
)
def test_8_bits_are_for_all_workers_or_none(
    quantized, device, answers, client, expected, monkeypatch
):
    monkeypatch.setattr(devices, "has_fast_int8", lambda: client)
    model = devices.choose_arithmetic(Cluster(answers), DetectOptions(device=device), quantized)
    assert model.settings.int8 == bool(model.int8) == expected
    assert model.weights == quantized.weights


def test_a_run_does_not_resume_in_another_arithmetic(quantized, town, tmp_path, monkeypatch):
    for is_fast in (True, False, True):
        monkeypatch.setattr(devices, "has_fast_int8", lambda is_fast=is_fast: is_fast)
        DetectionRun(town, quantized, DetectOptions(), tmp_path).stage(ThreadExecutor())
    assert sum(path.is_dir() for path in tmp_path.iterdir()) == 2


def test_a_worker_that_joins_late_does_not_change_the_arithmetic(quantized, monkeypatch):
    monkeypatch.setattr(devices, "has_fast_int8", lambda: False)
    with pytest.raises(RunError, match="lacks AVX2"):
        devices.run_chunk(DetectJob(quantized, DetectOptions(device="cpu"), None, None), abs, 1)
