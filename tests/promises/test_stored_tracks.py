"""Tracks as a release stored them still open. Never write the samples again: add new ones.

tracks-1 was written by commit d186cd7, from `simulate --model movers --size 128 --frames 6`.
Version 0.5.0 wrote tracks-2 likewise. Its MOTChallenge pixels count from 1, not from 0.
"""

import csv
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import shapely

import mppflow

SAMPLES = Path(__file__).with_name("tracks-1")
with (SAMPLES / "tracks.csv").open(encoding="utf-8-sig", newline="") as file:
    ROWS = sorted(csv.DictReader(file), key=lambda row: row["id"])
NUMBERS = ("frame", "track", "col", "row", "length_m", "width_m", "score", "speed_mps")


def stored(column):
    return np.array([float(row[column]) for row in ROWS])


@pytest.mark.parametrize("suffix", ["parquet", "csv"])
def test_a_table_of_tracks_opens_whole(suffix):
    table = mppflow.read_table(SAMPLES / f"tracks.{suffix}").sort_values("id")
    assert len(table) == 21 and table.crs == ROWS[0]["crs"]
    for column in ("id", "scene", "model", "label", "terms"):
        assert list(table[column]) == [row[column] for row in ROWS]
    for column in NUMBERS:
        np.testing.assert_allclose(table[column], stored(column), atol=1e-6)
    seconds = (table["datetime"] - pd.Timestamp("2024-06-01 12:00Z")).dt.total_seconds()
    assert list(seconds) == list(stored("frame") / 4)
    outlines = shapely.from_wkt([row["WKT"] for row in ROWS])
    assert shapely.hausdorff_distance(table.geometry.array, outlines).max() < 0.02


def test_each_line_runs_through_its_track():
    lines = mppflow.read_table(SAMPLES / "lines.parquet")
    assert sorted(lines["track"]) == sorted(set(stored("track")))
    centres = shapely.centroid(shapely.from_wkt([row["WKT"] for row in ROWS]))
    for line in lines.itertuples():
        own = stored("track") == line.track
        path = shapely.get_coordinates(centres[own][np.argsort(stored("frame")[own])])
        np.testing.assert_allclose(line.geometry.coords, path, atol=0.02, rtol=0)
        assert line.speed_mps == pytest.approx(stored("speed_mps")[own].mean())


def test_the_motchallenge_text_holds_the_same_tracks(run):
    result = run("evaluate", SAMPLES / "mot.txt", SAMPLES / "tracks.parquet", "--json")
    figures = json.loads(result.stdout)
    assert (figures["truths"], figures["mota"], figures["idf1"]) == (len(ROWS), 1, 1)


def test_motchallenge_text_that_counts_from_1_holds_the_same_tracks(run):
    folder = SAMPLES.with_name("tracks-2")
    table = mppflow.read_table(folder / "tracks.parquet").sort_values(["frame", "track"])
    rows = np.array(sorted(np.loadtxt(folder / "mot.txt", delimiter=",").tolist()))
    np.testing.assert_array_equal(rows[:, :2], np.c_[table.frame + 1, table.track].astype(int))
    centres = rows[:, 2:4] + rows[:, 4:6] / 2
    np.testing.assert_allclose(centres - 1, table[["col", "row"]], atol=0.02)
    words = folder / "mot.txt", folder / "tracks.parquet", "--within", 0.1, "--json"
    figures = json.loads(run("evaluate", *words).stdout)
    assert (figures["truths"], figures["mota"]) == (21, 1)
    assert json.loads(run("evaluate", *words, "--mot-origin", 0).stdout)["mota"] < 0
