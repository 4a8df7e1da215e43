"""The water mask and the berths' directions."""

import numpy as np
import pytest
import shapely
from models.harbour.waterside import HARBOUR, Ground

from mppflow.energy.item import MEASURE_COLUMN
from mppflow.energy.probes import probed
from mppflow.errors import SettingsError
from mppflow.models.harbour.maps import OFF_BERTH
from mppflow.models.inference import map_builder_for


@pytest.mark.parametrize("changes", [{}, {"evidence.water_variance": 0.7}])
def test_the_mask_keeps_water_and_drops_equally_dark_shadows(changes):
    """The shadows are large enough for water, so only their variance can tell."""
    random = np.random.default_rng(0)
    is_water, is_shadow = np.zeros((2, 640, 1000), bool)
    is_water[:, :700] = is_shadow[40:130, 780:880] = is_shadow[460:560, 800:890] = True
    grey = random.normal(150, 20, is_water.shape)
    for where, variance in ((is_water, 0.4), (is_shadow, 1.1)):
        grey[where] = random.normal(13, (variance - 1 / 12) ** 0.5, where.sum())  # then rounded
    ground = Ground(grey)
    mask = ground.map_builder(changes | {"evidence.shore": 0}).waters(ground, ground.bounds).mask
    assert mask[is_water].mean() > 0.99
    assert not mask[~is_water].any()
    dilated = ground.map_builder(changes).waters(ground, ground.bounds).mask
    assert dilated[:, :720].all() and not dilated[:, 734:].any()


@pytest.mark.parametrize("degrees", [0, 27, 90, 133])
def test_straight_docks_give_the_heading_across_them(degrees):
    row, column = np.indices((300, 300)) + 0.5
    heading = np.radians(degrees)
    across = (column * np.cos(heading) + row * np.sin(heading)) % 64
    ground = Ground(np.random.default_rng(0).normal(40 + 130 * (across < 6), 0.7))
    berth = ground.map_builder().waters(ground, ground.bounds).berth[40:-40, 40:-40]
    assert (abs((np.degrees(berth) - degrees + 90) % 180 - 90) < 5).all()
    boats = np.array([[150, 150, 6, 18, (heading + turn) % np.pi] for turn in (0, np.pi / 2)])
    off = probed(ground.sites().probing(), boats)[:, MEASURE_COLUMN + OFF_BERTH]
    np.testing.assert_allclose(np.degrees(off), [0, 90], atol=5)


def test_open_water_gives_no_heading():
    ground = Ground(np.random.default_rng(0).normal(40, 0.7, (200, 200)))
    waters = ground.map_builder().waters(ground, ground.bounds)
    assert waters.mask.all() and np.isnan(waters.berth).all()


def lot(colour, deviation):
    """A smooth stretch of one colour, between a rough yard and a white roof."""
    random = np.random.default_rng(0)
    pixels = np.add(colour, random.normal(0, deviation, (200, 200, 1)))
    pixels[:, 120:] = random.normal(150, 25, (200, 80, 1))
    pixels[:, 180:] = 230
    return Ground(pixels)


@pytest.mark.parametrize(
    ("colour", "deviation", "is_water"),
    [((35, 55, 50), 1.5, True), ((45, 45, 45), 1.2, True), ((95, 94, 92), 2.5, False)],
)
def test_asphalt_is_no_water_though_nothing_is_darker(colour, deviation, is_water):
    ground = lot(colour, deviation)
    for changes, expected in ({}, is_water), ({"evidence.water_odds": None}, True):
        mask = ground.map_builder(changes).waters(ground, ground.bounds).mask
        assert (mask[:, :110] == expected).all()


@pytest.mark.parametrize("are_stains", [False, True])
def test_stains_tell_ground_from_water_of_the_same_colour_and_variance(are_stains):
    """Noise averages out over a few pixels, and stains do not."""
    pixels = lot((60, 66, 62), 0.5 if are_stains else 2.3).pixels.astype(float)
    row, column = np.indices((200, 120))
    pixels[:, :120] += are_stains * 8 * (np.sin(row / 5) * np.sin(column / 5))[..., None]
    ground = Ground(pixels)
    assert ground.map_builder().waters(ground, ground.bounds).mask.any() != are_stains


def test_a_model_without_weights_for_water_judges_by_those_of_version_2():
    ground = lot((60, 85, 38), 3.5)  # a lawn, which those took for water
    for changes, expected in ({}, False), ({"evidence.water_weights": None}, True):
        assert ground.map_builder(changes).waters(ground, ground.bounds).mask.any() == expected
    with pytest.raises(SettingsError, match="must be 9 weights"):
        ground.map_builder({"evidence.water_weights": [1, 2]})


@pytest.mark.parametrize("deviation", [2.5, 15])
def test_the_users_polygons_are_the_mask_however_the_water_looks(deviation):
    ground = lot((95, 94, 92), deviation)
    builder = map_builder_for(HARBOUR, ground, ground.bounds, water=shapely.box(10, 20, 100, 150))
    mask = builder.waters(ground, ground.bounds).mask
    assert mask[20:150, 10:100].all() and mask.sum() == 130 * 90
