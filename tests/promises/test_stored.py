"""What released versions stored still opens. Never write the samples again: add new ones.

In format-1, all is made from simulated scenes. Commit 81ed8c5 wrote town, model and catalog, and
commit d186cd7 (0.2.0) wrote houses, crowns, boats, marina and my-harbour.
Version 0.4.0 wrote format-2, and 0.5.0 format-3, whose screening has no float weights.
0.5.0 also wrote tables-2, with classes and coverage, from a simulated town: once with its right
quarter nodata, and for export.parquet also whole, on a later date.
"""

import csv
import io
import json
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import shapely
from scipy.spatial import cKDTree

import mppflow
from mppflow.simulation.write import simulate_scene
from mppflow.tables.geometry import ellipses_among

SAMPLES = Path(__file__).with_name("format-1")
TABLES_2 = SAMPLES.with_name("tables-2")
TEXTS = ("id", "scene", "model", "label", "terms", "roof", "class")
NOT_NUMBERS = (*TEXTS, "datetime", "crs", "WKT")
SUFFIXES = ("parquet", "gpkg", "fgb", "geojson", "csv")


def stored(name, folder=SAMPLES):
    """A sample's columns by id, as Python itself reads its CSV."""
    with (folder / f"{name}.csv").open(encoding="utf-8-sig", newline="") as file:
        rows = sorted(csv.DictReader(file), key=lambda row: row["id"])
    return {
        key: [row[key] if key in NOT_NUMBERS else float(row[key] or "nan") for row in rows]
        for key in rows[0]
    }


def assert_whole(table, name="town", folder=SAMPLES):
    columns = stored(name, folder)
    table = table.sort_values("id").to_crs(columns["crs"][0])
    for key, values in columns.items():
        if key in TEXTS:
            assert list(table[key]) == values
        elif key not in NOT_NUMBERS:
            np.testing.assert_allclose(table[key].astype(float), values, atol=1e-6)
    outlines = shapely.from_wkt(columns["WKT"])
    assert shapely.hausdorff_distance(table.geometry.array, outlines).max() < 0.02


@pytest.mark.parametrize(
    "name, count, suffix",
    [
        *(("town", 5, suffix) for suffix in SUFFIXES),
        *(("houses", 4, suffix) for suffix in SUFFIXES),  # with the columns of roofs
        *(("crowns", 13, suffix) for suffix in ("parquet", "csv")),  # discs
        *(("boats", 7, suffix) for suffix in ("parquet", "csv")),  # ellipses
    ],
)
def test_a_table_opens_whole(name, count, suffix):
    table = mppflow.read_table(SAMPLES / f"{name}.{suffix}")
    assert len(table) == count
    assert_whole(table, name)


@pytest.mark.parametrize("name", [*(f"town.{suffix}" for suffix in SUFFIXES), "parts"])
def test_a_table_with_classes_opens_whole_and_knows_what_was_seen(name, run):
    table = mppflow.read_table(TABLES_2 / name)
    assert len(table) == 43 and set(table["datetime"]) == {pd.Timestamp("2024-05-17", tz="UTC")}
    assert_whole(table, folder=TABLES_2)
    if name != "town.csv":  # which has no room for it
        summary = pd.read_csv(io.StringIO(run("summary", TABLES_2 / name).stdout))
        assert list(summary.coverage) == [0.75]


def test_an_export_knows_what_each_pass_saw(run):
    summary = pd.read_csv(io.StringIO(run("summary", TABLES_2 / "export.parquet").stdout))
    rows = summary[["date", "count", "coverage"]].to_numpy().tolist()
    assert rows == [["2024-05-17", 43, 0.75], ["2024-06-01", 59, 1]]


@pytest.mark.parametrize("name", ["crowns", "boats"])
def test_round_outlines_are_still_known_as_such(name):
    table = mppflow.read_table(SAMPLES / f"{name}.parquet")
    is_round, marks = ellipses_among(table.geometry.to_numpy())
    assert is_round.all()
    np.testing.assert_allclose(marks[:, :2], table[["width_m", "length_m"]], rtol=0.01)


def test_dota_text_opens():
    scores = np.sort(mppflow.read_table(SAMPLES / "town.txt").score)
    np.testing.assert_allclose(scores, np.sort(stored("town")["score"]), atol=1e-3)


@pytest.mark.parametrize(
    "scene, model, name", [("town", "model", "town"), ("marina", "my-harbour", "boats")]
)
def test_a_model_finds_what_it_found(scene, model, name):
    found = mppflow.detect(SAMPLES / f"{scene}.tif", SAMPLES / model, min_score=0, workers=0)
    columns = stored(name)
    places = np.column_stack([columns["col"], columns["row"]])
    distances, nearest = cKDTree(found[["col", "row"]]).query(places)
    # Another processor rounds differently, and the chain then takes another path.
    assert distances.max() < 1.5
    np.testing.assert_allclose(found.score.iloc[nearest], columns["score"], atol=0.1)


def test_stored_surroundings_give_what_they_gave():
    folder = SAMPLES.with_name("format-2")
    found = mppflow.detect(SAMPLES / "town.tif", folder / "model", min_score=0, workers=0)
    before = np.loadtxt(folder / "shares.csv", delimiter=",", skiprows=1)
    nearest = cKDTree(found[["col", "row"]]).query(before[:, :2])[1]
    shares = [json.loads(terms)["surroundings"] for terms in found.terms.iloc[nearest]]
    np.testing.assert_allclose(shares, before[:, 2], atol=0.25)


@pytest.mark.parametrize("int8", [True, False])
def test_a_model_with_classes_and_8_bits_finds_what_it_found(int8):
    folder, scene = SAMPLES.with_name("format-3"), SAMPLES.with_name("vehicles-3") / "town.tif"
    model = mppflow.load_model(folder / "model")
    assert model.settings.format == 3 and model.settings.int8 and model.settings.screening
    found = mppflow.detect(scene, model, min_score=0, workers=0, set={"int8": int8})
    before = pd.read_csv(folder / "found.csv").query("score > 0.8")  # the rest hang on rounding
    distances, nearest = cKDTree(found[["col", "row"]]).query(before[["col", "row"]])
    assert distances.max() < 1.5 and list(found["class"].iloc[nearest]) == list(before["class"])
    assert np.median(abs(found.score.iloc[nearest].to_numpy() - before.score)) < 0.1


def test_a_model_without_a_network_keeps_every_setting(tmp_path):
    def holds(new, old):
        if isinstance(old, dict):
            return all(holds(new[key], value) for key, value in old.items())
        if isinstance(old, list):
            return all(holds(*pair) for pair in zip(new, old, strict=True))
        return new == old

    folders = tmp_path / "again", SAMPLES / "my-harbour"
    mppflow.load_model(folders[1]).save(folders[0])
    assert holds(*(tomllib.loads((folder / "model.toml").read_text()) for folder in folders))


def test_a_catalogue_opens_whole_and_takes_more_scenes(tmp_path, run):
    catalog = shutil.copytree(SAMPLES / "catalog", tmp_path / "catalog")
    assert_whole(mppflow.query(catalog))
    assert "tiny@1" in run("models", "list", catalog).output

    simulate_scene(tmp_path / "other.tif", 96, seed=1)
    mppflow.ingest(tmp_path / "other.tif", catalog, workers=0, settle=0)
    table = mppflow.query(catalog)
    assert set(table.scene) == {"town", "other"} and set(table.model) == {"tiny@1"}
    assert_whole(table[table.scene == "town"])
