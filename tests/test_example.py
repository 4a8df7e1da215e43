import json
import runpy
import sys
from pathlib import Path

import geopandas
import numpy as np
import pytest
import rasterio
from rasterio.transform import from_origin
from scipy.spatial import cKDTree, distance_matrix

EXAMPLE = Path(__file__).parents[1] / "examples" / "bales"
# Column, row and diameter: a pair of equals, a pair of unequals, and one alone.
BALES = np.array([[15, 15, 9], [36, 20, 9], [15, 75, 7], [35, 80, 11], [80, 48, 9]])


def write_field(path):
    row, column = np.mgrid[:96, :96][..., None] + 0.5
    inside = BALES[:, 2] / 2 + 0.5 - np.hypot(column - BALES[:, 0], row - BALES[:, 1])
    grey = 90 + 110 * inside.clip(0, 1).max(2) + np.random.default_rng(0).normal(0, 4, (96, 96))
    place = {"crs": "EPSG:32631", "transform": from_origin(500_000, 5_000_000, 0.2, 0.2)}
    with rasterio.open(path, "w", "GTiff", 96, 96, 1, dtype="uint8", **place) as file:
        file.write(grey.astype(np.uint8), 1)


def test_the_example_finds_bales_and_its_prior_counts(tmp_path, monkeypatch):
    write_field(scene := tmp_path / "field.tif")
    monkeypatch.setattr(sys, "argv", ["find.py", str(scene), str(tmp_path / "bales.parquet")])
    runpy.run_path(str(EXAMPLE / "find.py"), run_name="__main__")
    found = geopandas.read_parquet(tmp_path / "bales.parquet")
    places = found[["col", "row"]].to_numpy()
    distances, nearest = cKDTree(places).query(BALES[:, :2])
    assert len(found) == len(BALES) and distances.max() < 1
    sizes = found.length_m.to_numpy()
    np.testing.assert_allclose(sizes[nearest], 0.2 * BALES[:, 2], atol=0.2)

    # Objects are scored one after another, so their shares add up to the term's whole energy.
    apart = distance_matrix(places, places)
    alike = np.exp(-((np.log(sizes / sizes[:, None]) / 0.1) ** 2)) * ((apart > 0) & (apart < 30))
    shares = sum(json.loads(terms)["twins"] for terms in found.terms)
    assert shares == pytest.approx(0.2 * alike.max(axis=1).sum(), abs=0.01)
    assert shares > 0.35


def test_the_example_is_short():
    files = (EXAMPLE / "find.py", EXAMPLE / "model.toml")
    assert sum(len(file.read_text().splitlines()) for file in files) < 60
