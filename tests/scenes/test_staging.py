import errno
import shutil
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import zarr
from scenes import ground

from mppflow.errors import RunError
from mppflow.scenes.open import open_scene
from mppflow.scenes.scene import Scene
from mppflow.scenes.staging import TILE, StagedScene, needs_staging
from mppflow.shapes import Window


@pytest.fixture
def staged(tmp_path):
    image = np.tile(ground.pixels(), (1, 11, 1))
    image[:, 900:2100] = 0
    scene = open_scene(ground.save(tmp_path / "a.tif", image), 0.5)
    staged = StagedScene(scene, tmp_path / "work" / "staged.zarr")
    staged.create()
    return staged


def stage_all(staged):
    with ThreadPoolExecutor(3) as threads:
        return list(threads.map(staged.stage, staged.scene.grid.bounds.tiles(TILE)))


def test_staged_pixels_are_the_scenes(staged):
    assert stage_all(staged) == [900 * 256, 0, (2816 - 2100) * 256]
    windows = [(-9, -9, 2900, 300), (800, 5, 1100, 90), (1100, 0, 1200, 9), (-50, -50, -1, -1)]
    for window in map(Window._make, windows):
        for found, wanted in zip(staged.read(window), staged.scene.read(window), strict=True):
            assert np.array_equal(found, wanted) and found.flags.c_contiguous


def test_a_second_run_reads_nothing(staged, monkeypatch):
    counts = stage_all(staged)
    monkeypatch.delattr(Scene, "read")
    again = StagedScene(staged.scene, staged.location)
    again.create()
    assert stage_all(again) == counts


def test_another_scene_never_sees_stale_tiles(staged, tmp_path):
    stage_all(staged)
    scene = open_scene(ground.save(tmp_path / "b.tif", 255 - ground.pixels()), 0.5)
    other = StagedScene(scene, staged.location)
    other.create()
    stage_all(other)
    assert np.array_equal(other.read(scene.grid.bounds)[0], 255 - ground.pixels())


def test_a_removed_store_is_an_error_not_a_blank_scene(staged):
    stage_all(staged)
    shutil.rmtree(staged.location)
    with pytest.raises(RunError, match="staged scene"):
        staged.read(staged.scene.grid.bounds)


def test_a_full_disk_is_named_and_the_tile_is_done_again(staged, monkeypatch):
    def fail(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(RunError, match="No space left"):
        patch.setattr(zarr.Array, "__setitem__", fail)
        staged.stage(Window(0, 0, TILE, TILE))
    stage_all(staged)
    assert np.array_equal(staged.read(Window(0, 0, 256, 256))[0], ground.pixels())


def test_other_data_and_later_formats_are_left_alone(staged, tmp_path):
    with pytest.raises(RunError, match="other data"):
        StagedScene(staged.scene, tmp_path).create()
    assert (tmp_path / "a.tif").exists()
    zarr.open_group(staged.location).attrs["mppflow"] = {"format": 99}
    with pytest.raises(RunError, match="later mppflow"):
        staged.create()


def test_only_zarr_and_small_blocks_on_the_grid_are_used_in_place(tmp_path):
    store = ground.LOSSLESS["zarr"](tmp_path)
    assert not needs_staging(open_scene(store, 0.5))
    assert needs_staging(open_scene(store, 0.6))

    def is_staged(**options):
        wide = ground.save(tmp_path / "wide.tif", np.tile(ground.pixels(), (1, 4, 1)), **options)
        return needs_staging(open_scene(wide, 0.5))

    assert not is_staged(tiled=True) and not is_staged(tiled=True, compress="deflate")
    assert is_staged() and is_staged(tiled=True, compress="lzw")
