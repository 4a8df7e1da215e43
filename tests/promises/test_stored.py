"""What released versions stored still opens. Never write the samples again: add new ones.

format-1 was written by commit 81ed8c5, from simulated towns alone.
"""

import csv
import shutil
from pathlib import Path

import numpy as np
import pytest
import shapely
from scipy.spatial import cKDTree

import mppflow
from mppflow.simulation.scene import simulate_scene

SAMPLES = Path(__file__).with_name("format-1")
with (SAMPLES / "town.csv").open(encoding="utf-8-sig", newline="") as file:
    ROWS = sorted(csv.DictReader(file), key=lambda row: row["id"])
NUMBERS = ("col", "row", "length_m", "width_m", "heading_deg", "score", "log_intensity")


def stored(column):
    return np.array([float(row[column]) for row in ROWS])


def assert_whole(table):
    table = table.sort_values("id").to_crs(ROWS[0]["crs"])
    for column in ("id", "scene", "model", "label", "terms"):
        assert list(table[column]) == [row[column] for row in ROWS]
    for column in NUMBERS:
        np.testing.assert_allclose(table[column], stored(column), atol=1e-6)
    outlines = shapely.from_wkt([row["WKT"] for row in ROWS])
    assert shapely.hausdorff_distance(table.geometry.array, outlines).max() < 0.02


@pytest.mark.parametrize("suffix", ["parquet", "gpkg", "fgb", "geojson", "csv"])
def test_a_table_opens_whole(suffix):
    assert len(ROWS) == 5
    assert_whole(mppflow.read_table(SAMPLES / f"town.{suffix}"))


def test_dota_text_opens():
    scores = np.sort(mppflow.read_table(SAMPLES / "town.txt").score)
    np.testing.assert_allclose(scores, np.sort(stored("score")), atol=1e-3)


def test_a_model_finds_what_it_found():
    found = mppflow.detect(SAMPLES / "town.tif", SAMPLES / "model", min_score=0, workers=0)
    places = np.column_stack([stored("col"), stored("row")])
    distances, nearest = cKDTree(found[["col", "row"]]).query(places)
    # Another processor rounds differently, and the chain then takes another path.
    assert distances.max() < 1.5
    np.testing.assert_allclose(found.score.iloc[nearest], stored("score"), atol=0.1)


def test_a_catalogue_opens_whole_and_takes_more_scenes(tmp_path, run):
    catalog = shutil.copytree(SAMPLES / "catalog", tmp_path / "catalog")
    assert_whole(mppflow.query(catalog))
    assert "tiny@1" in run("models", "list", catalog).output

    simulate_scene(tmp_path / "other.tif", 96, seed=1)
    mppflow.ingest(tmp_path / "other.tif", catalog, workers=0, settle=0)
    table = mppflow.query(catalog)
    assert set(table.scene) == {"town", "other"} and set(table.model) == {"tiny@1"}
    assert_whole(table[table.scene == "town"])
