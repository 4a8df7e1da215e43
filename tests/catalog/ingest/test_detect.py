"""What an ingestion records of a scene beside its objects: its date, coverage and warnings."""

import datetime as dt
import os

import geopandas
import pytest
import rasterio
import shapely
from catalog.ingest.sources import MAY, item, write_json, write_scene
from catalog.samples import published

import mppflow
from mppflow.catalog.catalog import Catalog
from mppflow.catalog.ingest import detect as detecting
from mppflow.errors import MppflowError, SettingsError
from mppflow.simulation.write import simulate_scene

BY_DAY_FIRST = {"date_pattern": "%d-%m-%Y"}


@pytest.fixture(params=["small", "large"])
def route(request, monkeypatch):
    if request.param == "large":
        monkeypatch.setattr(detecting, "SMALL_PIXELS", 0)


def result_in(catalog):
    (record,) = Catalog(catalog).records().values()
    return record.result


def as_an_earlier_release_stored_it(catalog):
    """Without coverage, and without a date from its name."""
    (record,) = (opened := Catalog(catalog)).records().values()
    opened.commit([], [record.id])
    opened.commit([record.with_result(coverage=None, settings={})])


def test_nodata_is_taken_off_the_coverage(scenes, catalog, ingest, route, run):
    with rasterio.open(write_scene(scenes / "a.tif"), "r+") as scene:
        scene.write(scene.read()[:, :, :16] * 0 + 7, window=((0, 64), (0, 16)))
    assert ingest(detect={"nodata": 7}).outcomes[0].coverage == 0.75
    result = result_in(catalog)
    assert result.seen().area / result.outline().area == pytest.approx(0.75, abs=0.005)
    assert result.seen().bounds[2] == pytest.approx(result.outline().bounds[2], abs=1e-6)
    assert "coverage 75%" in run("status", catalog, "--all").stdout


def test_an_old_scene_gets_its_date_and_coverage_by_redo_alone(scenes, catalog, ingest, route):
    path = write_scene(scenes / "lot_20240501.tif")
    ingest(detect={"date_pattern": "none"})
    as_an_earlier_release_stored_it(catalog)
    ids = published(catalog)
    os.utime(path, (0, 0))
    summary = ingest()
    assert summary.counts["unchanged"] == 1 and "--redo" in summary.notes[0]
    assert published(catalog) == ids and result_in(catalog).coverage is None
    assert ingest(redo=True).counts["replaced"] == 1
    assert (result_in(catalog).date, result_in(catalog).coverage) == (dt.date(2024, 5, 1), 1)
    assert len(published(catalog)) == len(ids) and ingest(redo=True).skipped == 1


def test_redo_measures_an_old_scene_that_needs_nothing_else(scenes, catalog, ingest, route):
    write_scene(scenes / "a.tif", time=MAY)
    ingest()
    as_an_earlier_release_stored_it(catalog)
    ids = published(catalog)
    assert ingest(redo=True).counts["replaced"] == 1
    assert published(catalog) == ids and result_in(catalog).coverage == 1


def test_new_pixels_do_not_change_what_is_read_from_a_name(scenes, catalog, ingest, route):
    path = write_scene(scenes / "lot_01-05-2024.tif")
    (note,) = ingest().notes
    assert "is left undated" in note and "--date-pattern" in note
    write_scene(path, left=8)
    assert ingest(detect=BY_DAY_FIRST).counts["replaced"] == 1 and not result_in(catalog).date
    assert ingest(detect=BY_DAY_FIRST).out_of_date == 1
    ingest(detect=BY_DAY_FIRST, redo=True)
    write_scene(path, left=16)
    assert ingest().counts["replaced"] == 1 and result_in(catalog).date == dt.date(2024, 5, 1)


def test_what_workers_warn_of_is_told_once_for_many_scenes(scenes, ingest, caplog):
    for day in (1, 2, 3):
        write_scene(scenes / f"0{day}-05-2024.tif", day)
    (note,) = ingest().notes
    assert "01-05-2024.tif is left undated" in note and "likewise 2 more" in note
    assert not caplog.text


def test_guesses_about_undated_neighbours_are_told(scenes, catalog, ingest):
    write_scene(scenes / "west.tif")
    write_scene(scenes / "east.tif", left=16)
    summary = ingest()
    dropped = summary.objects - len(published(catalog))
    assert dropped > 0 and summary.notes[0].startswith(f"{dropped} rows of undated scenes")
    write_scene(scenes / "west_pan.tif", bands=[1])
    assert "west and west_pan share a footprint and both lack a date" in ingest().notes[0]


def test_options_that_cannot_apply_are_refused(scenes, catalog, ingest):
    with pytest.raises(SettingsError, match="NAME_cloud_mask"):
        ingest(detect={"cloud_mask": "clouds.tif"})
    with pytest.raises(SettingsError, match="STAC items state their own times"):
        ingest(write_json(scenes / "item.json", item("a")), detect=BY_DAY_FIRST)
    assert not catalog.exists()


def test_boats_are_sought_in_the_users_water(scenes, catalog, ingest, route, run, tmp_path):
    simulate_scene(made := tmp_path / "marina.tif", 128, "harbour")
    with rasterio.open(scene := made.rename(scenes / made.name)) as image:
        (left, bottom, right, top), crs = image.bounds, image.crs

    def saved(polygon, name):
        geopandas.GeoSeries([polygon], crs=crs).to_crs(4326).to_file(tmp_path / name)
        return tmp_path / name

    basin = shapely.box(left, bottom, (left + right) / 2, top)
    water = saved(basin, "water.gpkg")
    options = "--model", "harbour", "--water", water, "--workers", 0, "--settle", 0
    run("ingest", scenes, "--catalog", catalog, *options)
    found = mppflow.query(catalog).to_crs(crs)
    assert len(found) == len(mppflow.detect(scene, "harbour", water=water, workers=0)) > 3
    assert found.centroid.within(basin.buffer(1)).all()

    assert ingest(water=saved(basin, "moved.gpkg")).out_of_date == 0
    elsewhere = saved(shapely.box(right + 50, bottom, right + 90, top), "moved.gpkg")
    assert ingest(water=elsewhere).out_of_date == ingest().out_of_date == 1
    summary = ingest(water=elsewhere, redo=True)
    assert not summary.failures and mppflow.query(catalog).empty
    assert (
        "marina.tif is recorded as empty" in summary.notes[0] and "moved.gpkg" in summary.notes[0]
    )
    swapped = geopandas.read_file(water).geometry.transform(lambda xy: xy[:, ::-1])
    swapped.to_file(tmp_path / "swapped.gpkg")
    (failure,) = ingest(water=tmp_path / "swapped.gpkg", redo=True).failures
    assert "axis order is swapped" in str(failure)


def test_water_that_cannot_be_used_is_refused_before_any_scene(scenes, catalog, ingest, tmp_path):
    write_scene(scenes / "a.tif")
    with pytest.raises(MppflowError, match="absent"):
        ingest(model="harbour", water=tmp_path / "absent.gpkg")
    assert not catalog.exists()
    with pytest.raises(SettingsError, match="leave out --water"):
        ingest(model="plantation", water=shapely.box(0, 0, 1, 1))
