import json
import os
import subprocess
import sys

import geopandas
import numpy as np
import pytest
import rioxarray
import shapely
from detection.painted import cars_at, write_scene
from PIL import Image

import mppflow
from mppflow.simulation.canvas import Canvas
from mppflow.simulation.town import photograph
from mppflow.simulation.write import simulate_scene, truth_location


@pytest.fixture(scope="module")
def town(tmp_path_factory):
    scene = tmp_path_factory.mktemp("town") / "town.tif"
    simulate_scene(scene, 384, seed=3)
    return scene


@pytest.fixture(scope="module")
def found(town):
    return mppflow.detect(town, workers=0)


@pytest.mark.parametrize("method", ["mpp", "localmax"])
def test_the_command_finds_the_simulated_cars(run, town, tmp_path, method):
    result = run("detect", town, "-o", tmp_path / "cars.parquet", "--method", method)
    assert result.exit_code == 0
    assert "km²" in result.stderr.splitlines()[-1]
    assert os.listdir(tmp_path) == ["cars.parquet"]
    figures = run("evaluate", tmp_path / "cars.parquet", truth_location(town), "--json")
    assert json.loads(figures.stdout)["f1"] > 0.93


def test_shares_sum_to_the_log_intensity_which_orders_the_scores(found):
    totals = [sum(json.loads(terms).values()) for terms in found.terms]
    np.testing.assert_allclose(totals, found.log_intensity, atol=1e-6)
    np.testing.assert_allclose(found.data_share + found.prior_share, found.log_intensity)
    assert found.sort_values("log_intensity").score.is_monotonic_increasing
    assert found.score.between(mppflow.load_model().settings.threshold, 1).all()


def test_a_lazy_array_gives_the_table_of_its_file(town, found):
    from_array = mppflow.detect(rioxarray.open_rasterio(town, chunks=128))
    assert from_array.geometry.geom_equals_exact(found.geometry, 1e-6).all()


def test_threads_change_nothing(town):
    alone, together = (mppflow.detect(town, chunk=192, workers=n) for n in (0, None))
    assert len(alone) > 20
    assert alone.equals(together)


def test_an_area_of_interest_limits_the_result(town, found):
    x, y = found.centroid.x.median(), found.centroid.y.median()
    area = shapely.Point(x, y).buffer(25)
    inside = mppflow.detect(town, aoi=geopandas.GeoSeries([area], crs=found.crs), workers=0)
    assert 0 < len(inside) == found.centroid.within(area).sum() < len(found)


def test_the_maps_are_georeferenced_and_peak_on_the_cars(town, found):
    maps = mppflow.energy_maps(town)
    assert maps.centre_logit.chunks
    assert maps.rio.crs == found.crs
    maps, centres = maps.compute(), found.centroid
    at_cars = maps.sel(x=centres.x.to_xarray(), y=centres.y.to_xarray(), method="nearest")
    assert at_cars.centre_logit.min() > maps.centre_logit.quantile(0.9)
    assert at_cars.position_energy.max() < maps.position_energy.median()
    assert np.median(abs(at_cars.length_m.values - found.length_m)) < 0.3
    assert np.median(abs((at_cars.heading_deg.values - found.heading_deg + 90) % 180 - 90)) < 4


@pytest.mark.parametrize(("size", "value"), [(1, 90), (5, 90), (300, 0), (300, 128)])
def test_a_blank_or_tiny_scene_gives_an_empty_table(run, tmp_path, found, size, value):
    scene = write_scene(tmp_path / "s.tif", np.full((size, size, 3), value, np.uint8))
    options = ("--chunk", 192, "--workers", 0)
    assert run("detect", scene, "-o", tmp_path / "t.parquet", *options).exit_code == 0
    table = mppflow.read_table(tmp_path / "t.parquet")
    assert table.empty
    assert table.dtypes.equals(found.dtypes)


@pytest.mark.parametrize(
    ("name", "options", "cause"),
    [
        ("missing.tif", (), "missing.tif"),
        ("cut.tif", (), "cut.tif"),
        ("text.tif", (), "text.tif"),
        ("plain.png", (), "--gsd"),
        ("whole.tif", ("--model", "vehicle"), "did you mean 'vehicles'"),
        ("whole.tif", ("--halo", 20), "2·d_max"),
        ("whole.tif", ("--chunk", 32), "2·d_max"),
        ("whole.tif", ("--min-score", 2), "--min-score"),
        ("whole.tif", ("--bands", "red"), "bands"),
    ],
)
def test_bad_input_gets_one_line_and_spares_the_output(run, town, tmp_path, name, options, cause):
    content = town.read_bytes()
    (tmp_path / "whole.tif").write_bytes(content)
    (tmp_path / "cut.tif").write_bytes(content[: len(content) // 2])
    (tmp_path / "text.tif").write_text("not a picture")
    Image.new("RGB", (64, 64), "grey").save(tmp_path / "plain.png")
    (tmp_path / "t.parquet").write_text("earlier")
    result = run("detect", tmp_path / name, "-o", tmp_path / "t.parquet", *options)
    assert result.exit_code == 1
    (line,) = result.stderr.splitlines()
    assert cause in line
    assert (tmp_path / "t.parquet").read_text() == "earlier"


def test_a_second_process_compiles_nothing_and_needs_no_prefect(town, found, tmp_path):
    command = [sys.executable, "-X", "importtime", "-m", "mppflow", "detect", town, "-o", "t.csv"]
    environment = os.environ | {"NUMBA_DEBUG_CACHE": "1"}
    result = subprocess.run(command, capture_output=True, text=True, env=environment, cwd=tmp_path)
    assert result.returncode == 0
    assert "data loaded" in result.stdout
    assert "data saved" not in result.stdout
    assert " prefect\n" not in result.stderr


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "mppflow", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "detect" in result.stdout
    assert " numpy\n" not in result.stderr


def test_several_scenes_are_sent_to_ingest(run, town, tmp_path):
    result = run("detect", town, town, "-o", tmp_path / "cars.parquet")
    assert result.exit_code and "mppflow ingest" in result.stderr and not os.listdir(tmp_path)


@pytest.mark.parametrize("left, square_km", [(0, "0"), (80, "0.001")])
def test_the_searched_area_is_the_valid_ground_within_the_aoi(run, tmp_path, left, square_km):
    pixels = np.full((200, 400, 3), 90, np.uint8)
    pixels[:, :200] = 0
    scene, aoi = write_scene(tmp_path / "s.tif", pixels), tmp_path / "aoi.gpkg"
    box = shapely.box(500_000 + left, 4_829_925, 500_040 + left, 4_829_975)
    geopandas.GeoSeries([box], crs=32631).to_file(aoi)
    result = run("detect", scene, "-o", tmp_path / "t.parquet", "--aoi", aoi, "--workers", 0)
    assert f" in {square_km} km²" in result.stderr


@pytest.mark.parametrize(
    "model, is_named",
    [("vehicles", True), ("harbour", True), ("trees", False), ("vehicles-open", False)],
)
def test_the_closing_line_names_a_models_restriction(run, tmp_path, model, is_named):
    scene = write_scene(tmp_path / "s.tif", np.full((64, 64, 3), 90, np.uint8))
    words = "--model", model, "--method", "localmax", "--workers", 0
    line = run("detect", scene, "-o", tmp_path / "t.csv", *words).stderr.splitlines()[-1]
    assert line.endswith("t.csv") and ("(Academic use only)" in line) == is_named


@pytest.mark.parametrize("grey", [0.25, 0.42])
def test_lone_white_cars_on_bare_asphalt_are_found(grey, tmp_path, monkeypatch):
    monkeypatch.setattr("mppflow.simulation.town.PAINTS", np.full((1, 3), 0.93))
    cars = cars_at([(64 + 128 * (k % 3), 64 + 128 * (k // 3)) for k in range(9)], 0.4)
    pixels = photograph(Canvas(384, np.full(3, grey)), cars, np.random.default_rng(5))
    assert len(mppflow.detect(write_scene(tmp_path / "lot.tif", pixels), workers=0)) >= 7
