import numpy as np
import pytest
import rasterio
from table_samples import through

from mppflow.models.model import built_in_models, load_model
from mppflow.simulation import write as simulation
from mppflow.simulation.town import BLOCK, town_block
from mppflow.tables.datasets import read_dataset
from mppflow.tables.read import read_table
from mppflow.utils.storage import read_bytes


def test_the_scene_and_its_truth_are_the_town_cut_to_size(tmp_path, run):
    result = run("simulate", "-o", tmp_path / "s.tif", "--size", 400, "--seed", 3)
    assert result.exit_code == 0 and result.stdout == ""
    blocks = [[town_block(3, row, column) for column in (0, 1)] for row in (0, 1)]
    town = np.vstack([np.hstack([pixels for pixels, _ in row]) for row in blocks])
    places = [(row, column) for row in (0, 1) for column in (0, 1)]
    cars = np.vstack([blocks[r][c][1] + [c * BLOCK, r * BLOCK, 0, 0, 0] for r, c in places])
    cars = cars[(cars[:, :2] < 400).all(axis=1)]

    truth = read_table(tmp_path / "s.truth.parquet")
    with rasterio.open(tmp_path / "s.tif") as image:
        assert np.array_equal(image.read().transpose(1, 2, 0), town[:400, :400])
        assert truth.crs.to_epsg() == image.crs.to_epsg() and image.res == (0.5, 0.5)
        centres = through(~image.transform, truth.centroid.get_coordinates().to_numpy())
    assert len(cars) > 50 and centres == pytest.approx(cars[:, :2], abs=1e-4)
    assert truth["length_m"].to_numpy() == pytest.approx(cars[:, 3] / 2, rel=1e-3)
    assert np.abs((truth["heading_deg"] - np.degrees(cars[:, 4])) % 180 - 90).max() < 0.05
    assert set(truth["scene"]) == {"s"} and truth["id"].is_unique
    assert f"{len(cars):,} vehicles" in result.stderr
    [[(image, labels)]] = read_dataset(tmp_path)
    assert (image, labels.location) == (f"{tmp_path}/s.tif", f"{tmp_path}/s.truth.parquet")
    assert len(list(tmp_path.iterdir())) == 2


@pytest.mark.parametrize("model", built_in_models())
def test_every_built_in_model_has_ground_of_its_kind(tmp_path, run, model):
    settings = load_model(model).settings
    words = ("s", "--frames", 3) if settings.tracking else ("s.tif",)
    result = run("simulate", "--model", model, "--size", 192, "-o", tmp_path / words[0], *words[1:])
    assert result.exit_code == 0, result.output
    truth = read_table(tmp_path / "s.truth.parquet")
    assert set(truth["label"]) == {settings.label}
    assert truth["track"].notna().all() == bool(settings.tracking)


def test_a_scene_too_small_for_a_car_has_an_empty_truth(tmp_path):
    assert simulation.simulate_scene(tmp_path / "s.tif", 16) == 0
    assert len(read_table(tmp_path / "s.truth.parquet")) == 0


def test_s3_gets_the_same_scene(tmp_path, bucket):
    for folder in tmp_path, bucket:
        count = simulation.simulate_scene(f"{folder}/s.tif", 128)
    assert read_bytes(f"{bucket}/s.tif") == read_bytes(tmp_path / "s.tif")
    assert len(read_table(f"{bucket}/s.truth.parquet")) == count > 0


@pytest.mark.parametrize(
    ("name", "words", "cause"),
    [
        ("s.tif", ["--model", "vehicle"], "vehicles"),
        ("s.png", [], ".tif"),
        ("s.tif", ["--frames", 5], "moving objects"),
        ("s.tif", ["--model", "movers-lrt"], "folder"),
        ("s.tif", ["--size", 0], "--size"),
        ("s.tif", ["--size", 10**10], "--size"),
    ],
)
def test_bad_requests_are_refused(tmp_path, run, name, words, cause):
    result = run("simulate", "-o", tmp_path / name, *words)
    assert result.exit_code != 0 and cause in result.stderr and result.stderr.count("\n") == 1
    assert not list(tmp_path.iterdir())


def test_an_interruption_leaves_the_earlier_scene(tmp_path):
    def interrupt(*_):
        raise KeyboardInterrupt

    (tmp_path / "s.tif").write_text("earlier")
    with pytest.raises(KeyboardInterrupt):
        simulation.simulate_scene(tmp_path / "s.tif", 300, progress=interrupt)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]
