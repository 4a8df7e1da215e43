"""The network in 8-bit integers, and the skipping of empty ground."""

import os
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from safetensors.numpy import load
from scipy.spatial import KDTree

import mppflow
from mppflow.errors import ModelError
from mppflow.models import inference
from mppflow.models.cnn.int8 import Screening
from mppflow.models.cnn.normalisation import input_bytes, input_steps, network_input
from mppflow.models.cnn.screening import CELL, NEAR, alarms, covering_windows
from mppflow.models.inference import float_predictor_of, peak_rows, predictor_of
from mppflow.shapes import Window
from mppflow.simulation.town import town_block
from mppflow.training.cases import cases_of
from mppflow.training.dataset import Example
from mppflow.training.network import screening
from mppflow.training.network.quantization import with_int8


def block(column):
    pixels, objects = town_block(5, 0, column)
    return Example(str(column), pixels, objects, np.zeros(len(objects), bool))


@pytest.fixture(scope="module", autouse=True)
def on_any_processor():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(inference, "has_fast_int8", lambda: True)
        yield


@pytest.fixture(scope="module")
def town():
    return block(0)


@pytest.fixture(scope="module")
def model(town):
    """The built-in network, with 8-bit layers and a screening network made here."""
    built_in = mppflow.load_model()
    model = with_int8(built_in.with_network(built_in.weights), [block(1)], steps=3)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(screening, "NEW_PATCHES", 1)
        patch.setattr(screening, "BATCH", 6)
        layers = screening.train_screening(model, [block(1), block(2)], steps=150)
    return screening.with_screening(model, layers, cases_of(model, [block(3)]))[0]


def with_a_field(pixels):
    """Put the town's corner into a wide, smooth field."""
    rng = np.random.default_rng(0)
    field = (np.array([90, 120, 70]) + rng.normal(0, 1.5, (640, 640, 3))).astype(np.uint8)
    field[100:260, 300:460] = pixels[:160, :160]
    return field


def clear_peaks(model, predictor, pixels):
    bounds = Window(0, 0, *pixels.shape[1::-1])
    rows = peak_rows(model.settings, predictor.sites_of_image(pixels), bounds)
    return rows[rows[:, 5] > 0]


@pytest.mark.parametrize("normalises", [False, True])
def test_input_bytes_are_the_float_input_rounded(town, normalises):
    pixels = town.pixels[:96, :128].copy()
    pixels[:, :20] = 0
    step, zero = input_steps(normalises)
    exact = network_input(torch.from_numpy(pixels).permute(2, 0, 1)[None] / 255, normalises)
    rounded = step * (input_bytes(pixels, normalises)[..., :3].astype(float) - zero)
    assert np.abs(rounded - exact[0].permute(1, 2, 0).numpy()).max() < 0.52 * step


def test_8_bits_find_the_peaks_that_floats_find(model, town):
    exact = clear_peaks(model, float_predictor_of(model), town.pixels)
    rough = clear_peaks(model, predictor_of(model, skips=False), town.pixels)
    sure = exact[exact[:, 5] > 0.4]
    distance, nearest = KDTree(rough[:, :2]).query(sure[:, :2])
    assert len(sure) > 10 and np.quantile(distance, 0.9) < 0.3
    assert np.abs(rough[nearest, 5] - sure[:, 5]).mean() < 0.08


def test_two_products_of_a_byte_and_a_weight_fit_in_16_bits(model):
    for layers in load(model.int8), load(model.screening):
        weights = [value for value in layers.values() if value.dtype == np.int8]
        assert weights and 2 * 255 * max(np.abs(w.astype(int)).max() for w in weights) < 2**15


def test_skipping_keeps_the_clear_sites(model, town):
    whole, skipped = (predictor_of(model, skips=s).sites_of_image(town.pixels) for s in (0, 1))
    clear = whole.places[whole.logits.max(axis=(1, 2)) > 0.5]
    assert len(clear) and (KDTree(skipped.places).query(clear)[0] == 0).mean() > 0.95


def test_skipping_runs_the_network_on_less_for_the_same_maps(model, town, monkeypatch):
    pixels, bounds = with_a_field(town.pixels), Window(0, 0, 640, 640)
    logits = Screening(model.screening).logits(input_bytes(pixels, True))
    logits[4:41, 29:66] = -np.inf  # the town and all that sees it: the field is to be skipped
    model = model.with_settings(screening={"threshold": float(logits.max()) + 0.01})
    predictor, seen = predictor_of(model), []
    sites_in, view = predictor._sites_in, (pixels, np.ones((640, 640), bool), bounds, bounds)

    def counted(piece, *others):
        seen.append(piece.width * piece.height)
        return sites_in(piece, *others)

    monkeypatch.setattr(predictor, "_sites_in", counted)
    skipped, whole = predictor.sites(*view), predictor_of(model, skips=False).sites(*view)
    assert len(skipped.places) and sum(seen) < 0.3 * 640**2
    distance, same = KDTree(whole.places).query(skipped.places)
    assert not distance.any()
    np.testing.assert_allclose(skipped.logits, whole.logits[same], atol=1e-4)


def test_confirmation_keeps_doubtful_cars_and_drops_false_alarms(model, town, monkeypatch):
    monkeypatch.setattr("mppflow.models.cnn.screening.SURE", 99)
    pixels, whole = with_a_field(town.pixels), predictor_of(model, skips=False)
    image = input_bytes(pixels, True)
    cars = clear_peaks(model, whole, pixels)
    cars = cars[cars[:, 5] > 0.4, 1::-1].astype(int) // CELL
    logits, field = np.full((80, 80), -9, np.float32), np.array([[0, 0], [60, 20], [79, 40]])
    logits[*np.vstack([cars, field]).T] = -1
    found = whole.confirmations(image, logits, threshold=-2)
    assert len(cars) > 5 and np.mean(found[*cars.T] > -1) > 0.9
    assert (found[*field.T] < -2).all() and np.isfinite(found).sum() == (logits > -2).sum()


def test_an_alarm_near_a_sure_one_needs_no_confirmation():
    logits = np.full((30, 30), -9, np.float32)
    logits[5, 5], logits[5, 5 + NEAR], logits[20, 20], logits[20, 21] = 3, -1, -1, -1.5
    is_sure, is_doubtful = alarms(logits, threshold=-2)
    assert np.argwhere(is_sure).tolist() == [[5, 5], [5, 5 + NEAR]]
    assert np.argwhere(is_doubtful).tolist() == [[20, 20]]


@pytest.mark.parametrize("confirmation", [None, -0.5])
def test_the_maps_do_not_depend_on_the_window(model, town, confirmation):
    threshold = model.settings.screening.threshold
    model = model.with_settings(screening={"threshold": threshold, "confirmation": confirmation})
    pixels, predictor = with_a_field(town.pixels), predictor_of(model)
    valid, keep, bounds = (
        np.ones((640, 640), bool),
        Window(330, 136, 420, 222),
        Window(0, 0, 640, 640),
    )
    near = keep.padded(model.settings.receptive_radius).aligned(CELL)
    one = predictor.sites(pixels, valid, bounds, bounds)
    one = one.chosen(keep.contains(one.places))
    other = predictor.sites(*(a[near.slices_in(bounds)] for a in (pixels, valid)), near, keep)
    assert len(one.places) and np.array_equal(one.places, other.places)
    np.testing.assert_allclose(one.logits, other.logits, atol=1e-5)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.sets(st.tuples(st.integers(0, 59), st.integers(0, 89)), max_size=40))
def test_windows_cover_each_live_cell_once(cells):
    is_live, cover = np.zeros((60, 90), bool), Window(-16, 24, 90 * CELL - 16, 60 * CELL + 24)
    for cell in cells:
        is_live[cell] = True
    times = np.zeros((cover.height, cover.width), int)
    for window in covering_windows(is_live, cover, 104):
        times[window.slices_in(cover)] += 1
    assert times.max() <= 1 and times[is_live.repeat(CELL, 0).repeat(CELL, 1)].all()


def test_no_skip_finds_what_a_blind_screening_misses(run, model, town, tmp_path):
    from PIL import Image

    model.with_settings(screening={"threshold": 99}).save(tmp_path / "blind")
    Image.fromarray(town.pixels).save(tmp_path / "town.png")
    common = ("detect", tmp_path / "town.png", "--gsd", 0.5, "--model", tmp_path / "blind")
    for name, options in ("none.csv", ()), ("all.csv", ("--no-skip",)):
        assert run(*common, "-o", tmp_path / name, *options).exit_code == 0
    assert len(mppflow.read_table(tmp_path / "none.csv")) == 0
    assert len(mppflow.read_table(tmp_path / "all.csv")) > 0.7 * len(town.objects)


def test_layers_of_another_network_are_refused(model):
    with pytest.raises(ModelError, match="was not made from"):
        predictor_of(replace(model, weights=mppflow.load_model("boats").weights))


def test_onnx_runtime_keeps_no_telemetry(tmp_path):
    environment = {"PYTHONPATH": os.pathsep.join(sys.path), "HOME": str(tmp_path)}
    command = [sys.executable, "-c", "import mppflow.models.cnn.runtime"]
    subprocess.run(command, env=environment, check=True)
    assert not list(tmp_path.rglob("*onnxruntime*"))
