import numpy as np
import pytest
from affine import Affine
from scenes import ground
from scenes.ground import read_all, save
from scipy import ndimage

from mppflow.errors import MppflowError, SceneError
from mppflow.scenes.open import open_scene
from mppflow.shapes import Window


def refusal(source, **options):
    with pytest.raises(MppflowError) as caught:
        open_scene(source, 0.5, **options)
    assert "\n" not in str(caught.value)
    return str(caught.value)


def test_what_is_no_image_is_named(tmp_path):
    (tmp_path / "notes.tif").write_text("not a picture")
    (tmp_path / "empty.tif").touch()
    (tmp_path / "empty.zarr").mkdir()
    assert "gone.tif does not exist" in refusal(tmp_path / "gone.tif")
    assert "gone.zarr does not exist" in refusal(tmp_path / "gone.zarr")
    assert "notes.tif is not a raster" in refusal(tmp_path / "notes.tif")
    assert "empty.tif is not a raster" in refusal(tmp_path / "empty.tif")
    assert "empty.zarr is not a zarr store" in refusal(tmp_path / "empty.zarr")
    (tmp_path / "item.json").write_text('{"type": "Feature", "stac_version": "1.0.0"}')
    assert "mppflow ingest" in refusal(tmp_path / "item.json")
    assert "is a folder" in refusal(tmp_path)
    assert "ndarray is not a scene" in refusal(ground.pixels())


@pytest.mark.parametrize("way", ["striped", "tiled", "cog", "png", "jpeg", "jpeg 2000"])
@pytest.mark.parametrize("share", [0.001, 0.6, 0.97])
def test_a_truncated_file_is_refused_on_opening(way, share, tmp_path):
    path = (ground.LOSSLESS | ground.RECOLOURED)[way](tmp_path)
    path.write_bytes(path.read_bytes()[: int(path.stat().st_size * share)])
    assert path.name in refusal(path)


def test_damage_outside_the_sample_is_named_when_it_is_read(tmp_path):
    image = np.tile(ground.pixels(), (3, 1, 1))
    path = save(tmp_path / "a.tif", image, compress="deflate")
    content = bytearray(path.read_bytes())
    content[len(content) // 2 : len(content) // 2 + 9000] = bytes(9000)
    path.write_bytes(content)
    scene = open_scene(path, 0.5)
    with pytest.raises(SceneError, match=r"cannot read .*a\.tif \(.*(ZIP|ecod)"):
        scene.read(scene.grid.bounds)


def test_a_vrt_without_its_source_names_the_source(tmp_path):
    path = ground.LOSSLESS["vrt"](tmp_path)
    (tmp_path / "a.tif").unlink()
    assert "a.tif" in refusal(path)


def test_an_image_without_a_scale_needs_gsd(tmp_path):
    path = save(tmp_path / "a.png", ground.pixels(), None, None, "PNG")
    assert "--gsd" in refusal(path)
    (tmp_path / "a.pgw").write_text("0.000004\n0\n0\n-0.000004\n9\n60\n")
    assert "--gsd" in refusal(path)
    for wrong in (0, -1, float("nan")):
        assert "above 0" in refusal(path, gsd=wrong)
    assert np.array_equal(read_all(path, gsd=0.5)[0], ground.pixels())


@pytest.mark.parametrize(
    ("crs", "transform", "words"),
    [
        (ground.UTM, Affine(10, 0, 5e5, 0, -10, 0), "10 m pixels and the model works at 0.5 m"),
        ("EPSG:4326", Affine(0.1, 0, 0, 0, -0.1, 12.8), "11,132 m pixels"),
        (ground.UTM, Affine(4e-6, 0, 9, 0, -4e-6, 60), "check its CRS"),
        ("EPSG:4326", ground.TRANSFORM, "does not put it on the ground"),
    ],
)
def test_an_unusable_scale_is_refused(crs, transform, words, tmp_path):
    assert words in refusal(save(tmp_path / "a.tif", ground.pixels(), crs, transform))


def surface_model():
    rng = np.random.default_rng(0)
    heights = 40 + ndimage.gaussian_filter(rng.normal(0, 60, (256, 256)), 20)
    for x, y in rng.integers(0, 230, (15, 2)):
        heights[y : y + 25, x : x + 18] = heights[y, x] + rng.uniform(4, 12)
    return (heights + rng.normal(0, 0.02, heights.shape)).astype("float32")


def test_other_kinds_of_raster_are_refused_with_both_resolutions(tmp_path):
    metre = Affine(1, 0, 5e5, 0, -1, 0)
    grey = ground.pixels()[..., 0].astype("float32")
    for words, image, then in (
        ("complex radar", grey.astype("complex64"), None),
        ("radar", grey, ground.setting(descriptions=["Sigma0_VV"])),
        ("elevation", grey, ground.setting(units=["metre"])),
        ("elevation", surface_model(), None),
    ):
        message = refusal(save(tmp_path / "a.tif", image, transform=metre, then=then))
        assert words in message and "1 m pixels" in message and "0.5 m" in message
    assert read_all(tmp_path / "a.tif", bands=(1,))[1].all()


def test_band_files_must_share_a_grid(tmp_path):
    red = save(tmp_path / "red.tif", ground.pixels()[..., 0])
    blue = save(tmp_path / "blue.tif", ground.pixels()[:100, :, 2])
    assert "blue.tif is not on the grid" in refusal([red, red, blue])


def test_every_real_file_reads_or_is_refused_in_one_line(shared):
    usable = []
    for path in [*shared.glob("scenes/*.tif"), *shared.glob("rasters/**/*.*")]:
        if path.suffix == ".json":
            continue  # STAC items, which link to other hosts
        try:
            scene = open_scene(path, 0.5)
            middle = [size // 2 for size in scene.grid.bounds[2:]]
            assert scene.read(Window(*middle, *middle).padded(30))[1].mean() > 0.9
            usable.append(path)
        except SceneError as error:
            assert path.name in str(error) and "\n" not in str(error)
    assert set(shared.glob("scenes/*.tif")) < set(usable)


def test_the_real_traps(shared):
    assert read_all(shared / "scenes/naip_claremont_2016_86.tif")[1].all()
    assert read_all(shared / "scenes/oam_manila_10cm_3395_ycbcr.tif")[1].mean() < 0.99
    for path in shared.glob("trees/neon/*.tif"):
        scene = open_scene(path, 0.1)
        assert scene.read(scene.grid.bounds)[1].all(), path
    for path in shared.glob("buildings/*/d[st]m.tif"):
        assert "elevation model" in refusal(path)


def test_several_scenes_or_a_video_are_sent_to_their_commands(tmp_path, caplog):
    dates = [save(tmp_path / f"{year}.tif", ground.pixels()) for year in (2018, 2020)]
    open_scene(dates, 0.5)
    assert "one at a time" in caplog.text
    assert "mppflow ingest" in refusal(tmp_path / "*.tif")
    (tmp_path / "flight.mp4").write_bytes(bytes(64))
    assert "mppflow track" in refusal(tmp_path / "flight.mp4")
