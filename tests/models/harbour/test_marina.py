"""Whole detections, tiled and untiled."""

import json

import geopandas
import numpy as np
import pytest
import rasterio
import shapely
from models.harbour.waterside import HARBOUR, Ground, inside
from PIL import Image
from scipy.spatial import cKDTree

import mppflow
from mppflow.energy.item import LOGIT
from mppflow.energy.probes import probed
from mppflow.errors import SettingsError
from mppflow.evaluation.detections import match_outlines, summarise
from mppflow.models.harbour.maps import DARK, TEMPLATE
from mppflow.models.harbour.template import readings_of
from mppflow.sampler.compiled.sampler import CompiledSampler
from mppflow.shapes import Window
from mppflow.simulation.canvas import Canvas
from mppflow.simulation.marina import WATERS, marina_block, paint_boat
from mppflow.simulation.write import simulate_scene

CHUNK = 192


def saved(pixels, path):
    Image.fromarray(Ground(pixels).pixels).save(path)
    return path


def times_found(found, objects, within=8):
    distance, nearest = cKDTree(objects[:, :2]).query(found[["col", "row"]])
    assert distance.max() < within
    return np.bincount(nearest, minlength=len(objects)).tolist()


@pytest.mark.parametrize("chunk", [None, 256])
def test_a_marina(marina, chunk):
    found = mppflow.detect(marina, "harbour", chunk=chunk, workers=0)
    truth = geopandas.read_parquet(marina.with_suffix(".truth.parquet")).geometry.values
    matches = match_outlines(found.geometry.values, found.score, truth, np.zeros(len(truth)), 0.3)
    got = summarise([matches])
    assert got.precision >= 0.95 and got.recall >= 0.88
    with rasterio.open(marina) as image:
        ground = Ground(image.read().transpose(1, 2, 0))
    mask = ground.map_builder().waters(ground, ground.bounds).mask
    assert mask[found.row.astype(int), found.col.astype(int)].all()
    assert not mask[:30].any()  # where the white cars are


def test_boats_are_sought_in_the_users_water_alone(run, tmp_path):
    simulate_scene(scene := tmp_path / "s.tif", 192, "harbour")
    truth = geopandas.read_parquet(tmp_path / "s.truth.parquet")
    with rasterio.open(scene) as image:
        left, bottom, right, top = image.bounds
    basin = shapely.box(left, bottom, left + 0.6 * (right - left), top - 33)
    geopandas.GeoSeries([basin], crs=truth.crs).to_crs(4326).to_file(water := tmp_path / "w.gpkg")
    options = "-o", tmp_path / "s.parquet", "--water", water, "--workers", 0
    run("detect", scene, "--model", "harbour", *options)
    found = mppflow.read_table(tmp_path / "s.parquet")
    assert found.centroid.within(basin.buffer(1)).all()
    assert len(truth) > len(found) >= 0.8 * truth.centroid.within(basin).sum() > 10
    with pytest.raises(SettingsError, match="give the polygons as --aoi"):
        mppflow.detect(scene, "plantation", water=basin)


def test_the_probe_weighs_the_readings_that_the_template_is_fitted_to():
    pixels, boats = marina_block(0, 0, 0)
    sites = Ground(pixels[:160, :160]).sites()
    layers, boats = sites.layers, boats[Window(0, 0, 160, 160).contains(boats)]
    dark, bright = layers.parameters[DARK:TEMPLATE]
    placed = boats - (layers.left, layers.top, 0, 0, 0)
    readings = readings_of(layers.values, placed, dark, bright - dark)
    fits = probed(sites.probing(), boats)[:, LOGIT]
    np.testing.assert_allclose(fits, (readings @ layers.parameters[TEMPLATE:]).max(0), atol=1e-4)
    across = probed(sites.probing(), boats + np.array([0, 0, 0, 0, np.pi / 2]))[:, LOGIT]
    assert (fits > across).mean() > 0.9


def test_the_network_finds_the_simulated_boats_too(tmp_path):
    assert simulate_scene(tmp_path / "s.tif", 256, "boats") > 40
    found = mppflow.detect(tmp_path / "s.tif", "boats", workers=0)[["col", "row"]]
    truth = geopandas.read_parquet(tmp_path / "s.truth.parquet")[["col", "row"]]
    assert (cKDTree(found).query(truth)[0] < 4).mean() > 0.85


@pytest.mark.parametrize(("seed", "offset"), list(enumerate([0, 0.5, -9, 22])))
def test_the_largest_boats_on_edges_and_corners_are_found_once(tmp_path, seed, offset):
    """The seed moves the grid of cells, whose side is twice a boat's length."""
    random = np.random.default_rng(seed)
    places = [(x, y) for x in (96, CHUNK, 288) for y in (96, CHUNK, 288)]
    boats = np.array([(x + offset, y - offset, 16, 59, random.uniform(0, 6)) for x, y in places])
    canvas = Canvas(2 * CHUNK, WATERS[0])
    for boat in boats:
        paint_boat(canvas, random, tuple(boat))
    scene = saved(255 * canvas.pixels + random.normal(0, 1, (384, 384, 1)), tmp_path / "s.png")
    for chunk in (None, CHUNK):
        found = mppflow.detect(scene, "harbour", gsd=0.5, chunk=chunk, seed=seed, workers=0)
        assert times_found(found, boats) == [1] * 9
        assert found.length_m.min() > 22


def test_a_tile_gives_the_changes_of_energy_that_the_whole_scene_does():
    (left, boats), (right, more) = marina_block(1, 0, 0), marina_block(1, 0, 1)
    ground = Ground(np.hstack([left, right[:, :256]]))
    boats = np.vstack([boats, more + np.array([512, 0, 0, 0, 0])])
    boats = boats[ground.bounds.contains(boats)]
    map_builder, sampler = ground.map_builder(), CompiledSampler(HARBOUR.energy)
    sites = map_builder.sites(ground, ground.bounds)
    whole = sampler.changes(probed(sites.probing(), boats)) * HARBOUR.energy.weights
    core = Window(420, 200, 620, 340)
    seen = core.padded(round(2 * HARBOUR.energy.reach)).aligned(2)
    part, near = map_builder.sites(ground, seen), boats[seen.contains(boats)]
    tiled = sampler.changes(probed(part.probing(), near)) * HARBOUR.energy.weights
    assert core.contains(boats).sum() > 10
    np.testing.assert_allclose(tiled[core.contains(near)], whole[core.contains(boats)], atol=1e-6)
    np.testing.assert_array_equal(part.logits, sites.chosen(seen.contains(sites.places)).logits)


def test_sizes_in_metres_choose_the_resolution(tmp_path):
    ships = np.array([[150, 160, 44, 230, 0.9], [370, 330, 36, 170, 2.2]])
    canvas, random = Canvas(512, WATERS[0]), np.random.default_rng(0)
    for ship in ships:
        paint_boat(canvas, random, tuple(ship))
    scene = saved(255 * canvas.pixels, tmp_path / "s.png")
    options = {
        "width": "10-30",
        "length": "50-150",
        "set": "energy.terms.proportions.parameters.ratio=5",
    }
    found = mppflow.detect(scene, "harbour", gsd=0.5, workers=0, **options)
    assert times_found(found, ships, 16) == [1, 1]
    np.testing.assert_allclose(sorted(found.length_m), [85, 115], rtol=0.12)


@pytest.mark.parametrize("shape", ["rectangle", "ellipse", "disc"])
@pytest.mark.parametrize("kind", ["t_test", "gradient"])
def test_each_plain_data_term_finds_any_shape(tmp_path, kind, shape):
    random = np.random.default_rng(0)
    sizes = (12, 12) if shape == "disc" else (8, 18)
    objects = np.array([(x, y, *sizes, random.uniform(0, 3)) for x in (24, 64) for y in (24, 64)])
    covered = sum(inside((88, 88), o, is_box=shape == "rectangle") for o in objects)
    scene = saved(random.normal(180 - 90 * covered, 6), tmp_path / "s.png")
    (tmp_path / "model.toml").write_text(f"""
        name = "plain"
        label = "thing"
        shape = "{shape}"
        resolution = 0.5
        evidence = {{ kind = "contrast", water = false, polarity = "dark" }}
        schedule = {{ hottest = 0.03, sweeps = 12, effort = 4, intensity = 0.01, diffusion = 0 }}
        [sizes]
        min_width = {sizes[0] * 0.75}
        max_width = {sizes[0] * 1.4}
        min_length = {sizes[1] * 0.75}
        max_length = {sizes[1] * 1.4}
        [energy]
        constant = 0.2
        terms = [{{ kind = "{kind}", weight = 1 }}, {{ kind = "round_overlap", weight = 100 }}]
    """)
    found = mppflow.detect(scene, tmp_path, gsd=0.5, workers=0)
    assert times_found(found, objects, 1) == [1] * 4
    assert found.length_m.mean() == pytest.approx(sizes[1] / 2, rel=0.15)
    assert all(json.loads(shares)[kind] > 0.2 for shares in found.terms)


@pytest.mark.parametrize("level", [0, 40, 255])
def test_a_blank_scene_has_no_boats(tmp_path, level):
    scene = saved(np.full((33, 71), level), tmp_path / "s.png")
    assert mppflow.detect(scene, "harbour", gsd=0.5, workers=0).empty


def test_a_small_crop_still_has_water(tmp_path):
    pixels, boats = marina_block(0, 0, 0)
    found = mppflow.detect(saved(pixels[:128, :128], tmp_path / "s.png"), "harbour", gsd=0.5)
    assert sum(times_found(found, boats)) >= 8


def test_rough_ground_gets_a_warning_and_swapped_sizes_an_error(run, tmp_path, caplog):
    scene = saved(np.random.default_rng(0).uniform(0, 255, (64, 64)), tmp_path / "s.png")
    options = "--model", "harbour", "--gsd", 0.5, "--set", "evidence.water_variance=4"
    result = run("detect", scene, "-o", tmp_path / "s.csv", *options)
    assert "no calm, dark water" in result.output + caplog.text and "0 objects" in result.output
    with pytest.raises(SettingsError, match="every width is over every length"):
        mppflow.detect(scene, "harbour", gsd=0.5, width="10-20", length="2-5")
