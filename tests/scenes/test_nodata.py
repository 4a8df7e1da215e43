import numpy as np
import pytest
from affine import Affine
from scenes import ground
from scenes.ground import read_all, save
from scipy import ndimage

from mppflow.scenes.fill import Collar
from mppflow.scenes.open import open_scene
from mppflow.shapes import Window

ROWS, COLUMNS = np.mgrid[:256, :256]
# A corner, a sliver along the bottom and a hole.
VALID = (ROWS + 2 * COLUMNS > 150) & (ROWS < 253) & (np.hypot(ROWS - 150, COLUMNS - 150) > 25)


@pytest.mark.parametrize("way", ground.NODATA)
def test_nodata_is_invalid_and_black_in_every_window(way, tmp_path):
    scene = open_scene(ground.NODATA[way](tmp_path / "a.tif", ground.pixels(), VALID), 0.5)
    pixels, valid = scene.read(scene.grid.bounds)
    assert np.array_equal(valid, VALID)
    assert np.array_equal(pixels, ground.pixels() * VALID[..., None])
    for tile in scene.grid.bounds.tiles(37):
        window = tile.clipped(scene.grid.bounds)
        assert np.array_equal(scene.read(window)[1], VALID[window.slices_in(scene.grid.bounds)])


@pytest.mark.parametrize("size", [0.2, 0.35, 0.8])
def test_resampling_leaves_no_fringe_along_nodata(size, tmp_path):
    image = np.full((256, 256, 3), 200, np.uint8) * VALID[..., None]
    pixels, valid = read_all(save(tmp_path / "a.tif", image, None, None, nodata=0), gsd=size)
    assert (pixels[valid] == 200).all() and not pixels[~valid].any()
    assert valid.mean() == pytest.approx(VALID.mean(), abs=0.01)


def test_black_cars_and_deep_shadows_are_ground(tmp_path):
    image = ground.pixels()
    image[100:105, 100:128] = 0  # a lorry
    image[:4, 50:59] = 0  # a car cut by the edge
    image[150:220, 150:220] = np.random.default_rng(0).integers(0, 3, (70, 70, 3))
    assert read_all(save(tmp_path / "a.tif", image))[1].all()


def test_one_band_at_the_nodata_value_is_not_nodata(tmp_path):
    image = ground.pixels()
    image[50:100, 50:100] = (200, 0, 0)
    assert read_all(save(tmp_path / "a.tif", image, nodata=0))[1].all()


def test_glare_is_ground_although_255_is_declared_nodata(tmp_path):
    image = ground.pixels()
    image[40:90, 40:100] = 255
    image[150:] = (255, 255, 240)
    path = save(tmp_path / "a.tif", image, transform=Affine(0.1, 0, 5e5, 0, -0.1, 0), nodata=255)
    pixels, valid = open_scene(path, 0.1).read(Window(0, 0, 256, 256))
    assert valid.all() and np.array_equal(pixels, image)


def test_near_infrared_over_water_is_not_transparency(tmp_path):
    infrared = np.random.default_rng(0).integers(0, 6, (256, 256), np.uint8)
    infrared[:20] = ground._noise()[:20]
    infrared[0, 0] = 255
    image = np.dstack([ground.pixels(), infrared])
    assert read_all(save(tmp_path / "a.tif", image, alpha="yes", photometric="rgb"))[1].all()


@pytest.mark.parametrize("nodata", [None, 0])
def test_a_collar_is_found_through_jpeg_noise(nodata, tmp_path):
    wanted = ROWS + 2 * COLUMNS > 200
    image = ground.pixels() * wanted[..., None]
    options = {"compress": "jpeg", "photometric": "ycbcr", "jpeg_quality": 75, "nodata": nodata}
    _, valid = read_all(save(tmp_path / "a.tif", image, **options))
    assert not valid[~ndimage.binary_dilation(wanted, iterations=1)].any()
    assert valid[ndimage.binary_erosion(wanted, iterations=2)].all()


def test_a_transparent_palette_entry_is_nodata(tmp_path):
    colours = {0: (90, 90, 90, 0), 1: (10, 200, 30, 255)}
    indices = VALID.astype(np.uint8)
    path = save(
        tmp_path / "a.png", indices, driver="PNG", then=lambda d: d.write_colormap(1, colours)
    )
    pixels, valid = read_all(path)
    assert np.array_equal(valid, VALID) and (pixels[VALID] == (10, 200, 30)).all()


@pytest.mark.parametrize("way", ["alpha", "nan", "negative"])
def test_nodata_survives_the_trip_through_rioxarray(way, tmp_path):
    import rioxarray

    path = ground.NODATA[way](tmp_path / "a.tif", ground.pixels(), VALID)
    assert np.array_equal(read_all(rioxarray.open_rasterio(path))[1], VALID)


@pytest.mark.parametrize("dtype", ["uint8", "uint16", "float32"])
@pytest.mark.parametrize(("side", "value"), [(64, 0), (64, 7), (1, 7)])
@pytest.mark.parametrize("gsd", [0.1, 0.5])
def test_blank_and_tiny_scenes_are_scenes(dtype, side, value, gsd, tmp_path):
    path = save(tmp_path / "a.tif", np.full((side, side), value, dtype), None, None)
    pixels, valid = read_all(path, gsd=gsd)
    assert valid.shape == (max(round(side * gsd / 0.5), 1),) * 2
    assert valid.any() == (value > 0 and side * gsd >= 0.5)
    assert np.ptp(pixels[valid]) == 0 if valid.any() else not pixels.any()


@pytest.mark.parametrize("side", [8, 9, 21])
def test_the_least_square_of_fill_is_noticed_wherever_it_lies(side):
    for top, left in np.ndindex(side, side):
        bands = np.full((3, 50, 50), 99, np.uint8)
        assert not Collar(0, side).may_be_in(bands)
        bands[:, 1 + top : 1 + top + side, 1 + left : 1 + left + side] = 0
        assert Collar(0, side).may_be_in(bands)
