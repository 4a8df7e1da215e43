"""What `detect` says that it saw, and stores for `summary`."""

import io
import pickle

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from scenes import ground
from scenes.ground import NORTH, UTM, WEST, save

import mppflow
from mppflow.scenes.open import open_scene
from mppflow.scenes.radiometry import RgbSource
from mppflow.shapes import Window

QUICK = ("--method", "localmax", "--workers", 0)


def columns(left, right):
    return shapely.box(WEST + left / 2, NORTH - 128, WEST + right / 2, NORTH)


@pytest.fixture
def lot(tmp_path):
    """Of its 256 columns, the first 64 are fill, and a mask calls the last 32 cloud."""
    image, cloud = ground.pixels(), np.zeros((256, 256), "uint8")
    image[:, :64], cloud[:, 224:] = 7, 1
    save(tmp_path / "lot_01052024_cloud_mask.tif", cloud)
    return save(tmp_path / "lot_01052024.tif", image)


@pytest.mark.parametrize("chunk", [2048, 176])
def test_detect_states_coverage_and_summary_gives_it_by_area(lot, chunk, run, tmp_path):
    table, zones = tmp_path / "cars.parquet", tmp_path / "zones.gpkg"
    options = "--nodata", 7, "--date-pattern", "%d%m%Y", "--chunk", chunk
    said = run("detect", lot, "-o", table, *options, *QUICK).stderr
    assert "coverage 62% (25% nodata, 12% cloud by its mask)" in said and "reusing" not in said
    assert set(geopandas.read_parquet(table)["datetime"].astype(str).str[:10]) == {"2024-05-01"}
    areas = [columns(0, 60), columns(32, 96), columns(100, 200), columns(200, 296)]
    geopandas.GeoDataFrame({"name": list("abcd")}, geometry=areas, crs=UTM).to_file(zones)
    rows = pd.read_csv(io.StringIO(run("summary", table, "--area", zones).stdout))
    assert list(rows["coverage"]) == pytest.approx([0, 0.5, 1, 0.25], abs=0.01)


def test_an_area_that_leaves_the_image_is_not_called_seen(lot, run, tmp_path):
    aoi, options = tmp_path / "aoi.gpkg", ("--cloud-mask", "none", *QUICK)
    geopandas.GeoSeries([columns(200, 900)], crs=UTM).to_file(aoi)
    said = run("detect", lot, "-o", tmp_path / "a.parquet", "--aoi", aoi, *options).stderr
    assert "coverage 100% of the part of the area that is in the image" in said


@pytest.mark.parametrize(("chunk", "count"), [(2048, 1), (176, 4)])
def test_coverage_reads_no_pixel_beyond_the_chunks_own_reads(lot, monkeypatch, chunk, count):
    windows, read = [], RgbSource.read

    def counted(source, window):
        windows.append(window)
        return read(source, window)

    monkeypatch.setattr(RgbSource, "read", counted)
    found = mppflow.detect(lot, method="localmax", workers=0, nodata=7, chunk=chunk)
    assert found.attrs["coverage"] == 160 / 256 and len(windows) == count


def test_remembered_pixels_are_the_scenes_own_and_are_not_sent(tmp_path):
    scene = open_scene(save(tmp_path / "a.tif", ground.pixels()), 0.7)
    copy = scene.remembering()
    for window in (Window(-9, -9, 150, 150), Window(20, 30, 90, 99), Window(100, 0, 200, 50)):
        pixels, valid = copy.read(window)
        assert all(map(np.array_equal, (pixels, valid), scene.read(window)))
        pixels[:] = 0
    assert len(pickle.dumps(copy)) < len(pickle.dumps(scene)) + 200
