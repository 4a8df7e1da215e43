"""Faults at each stage, made in this process. benchmarks/faults.py kills real processes instead."""

import errno
import os
import resource
import shutil
import time
from contextlib import contextmanager
from dataclasses import replace

import pyarrow.parquet as pq
import pytest
import rasterio
import rasterio.shutil
from execution.trials import OPTIONS, PARTS, finished_parts, on_reaching, request_for

import mppflow
from mppflow.detection import anneal as chunks
from mppflow.errors import MppflowError, RunError, SceneError
from mppflow.execution.checkpoints import MARKER
from mppflow.execution.executor import ThreadExecutor
from mppflow.execution.run import Driver
from mppflow.scenes import gdal as files


@pytest.fixture
def output(tmp_path):
    return tmp_path / "cars.parquet"


@pytest.fixture(scope="module")
def unpublished(town, tmp_path_factory):
    folder = tmp_path_factory.mktemp("unpublished")
    request_for(town, folder / "cars.parquet").open().run(ThreadExecutor())
    return folder / ".cars.parquet.work"


@pytest.fixture
def work(unpublished, tmp_path):
    """Every part of a run that was killed just before it published."""
    return shutil.copytree(unpublished, tmp_path / unpublished.name)


@contextmanager
def renames(full_at=None):
    """Every file is put in place by a rename. Gives those that were, until the disk is full."""
    done, rename = [], os.replace

    def watched(source, target):
        if full_at and str(target).endswith(full_at):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        rename(source, target)
        done.append(str(target))

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "replace", watched)
        yield done


def test_a_full_disk_at_each_stage_is_named_and_no_work_is_done_twice(town, output, undisturbed):
    output.write_text("earlier")
    request, written = request_for(town, output), []
    for file in (
        "staged/0.1",
        "borders/0.2.npz",
        "chunks/1.1.npz",
        "seams/2.1.2.npz",
        "tables/1.0.npz",
    ):
        with renames(file) as done, pytest.raises(RunError, match="No space left on device"):
            request.run()
        written += done
    with renames("cars.parquet") as done, pytest.raises(RunError, match=r"cars.parquet .*No space"):
        request.run()
    assert output.read_text() == "earlier"
    assert sorted(os.listdir(output.parent)) == [".cars.parquet.work", "cars.parquet"]

    kinds = ("staged", "chunks", "seams", "tables", "coverage")
    parts = [path for path in written + done if path.split("/")[-2] in kinds]
    assert len(parts) == len(set(parts)) == 2 + PARTS
    assert request.run().reused == PARTS
    assert pq.read_table(output).equals(undisturbed)
    assert os.listdir(output.parent) == ["cars.parquet"]


@pytest.mark.parametrize("suffix", ["parquet", "gpkg", "fgb", "geojson", "csv", "txt"])
def test_a_table_that_does_not_fit_never_appears(town, work, suffix):
    output = work.with_name(f"cars.{suffix}")
    request = request_for(town, output, work=str(work))
    (detection := request.open()).run(ThreadExecutor())
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (4096, usual[1]))
    try:
        with pytest.raises(MppflowError, match=f"cannot write .*cars.{suffix}"):
            request.publish(detection, time.time())
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    assert os.listdir(work.parent) == [work.name]
    assert len(finished_parts(work)) == PARTS


def test_a_failing_read_is_named_and_the_tiles_before_it_are_kept(town, output, undisturbed):
    request, borrowed = request_for(town, output), files.borrowed
    detection = request.open()

    class Failing:
        def __init__(self, dataset):
            self.dataset = dataset

        def read(self, bands, window):
            if window[1][1] > 1040:
                raise OSError(errno.EIO, os.strerror(errno.EIO))
            return self.dataset.read(bands, window=window)

    @contextmanager
    def failing(*arguments):
        with borrowed(*arguments) as dataset:
            yield Failing(dataset)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(files, "borrowed", failing)
        with pytest.raises(SceneError, match=r"town.tif .*Input/output error"):
            detection.run(ThreadExecutor())
    with renames() as done:
        request.run()
    assert [path[-3:] for path in done if "/staged/" in path] == ["0.1"]
    assert pq.read_table(output).equals(undisturbed)


@pytest.mark.parametrize("changed", ["scene", "model", "setting"])
def test_nothing_stale_is_reused(town, output, work, undisturbed, tmp_path_factory, changed):
    elsewhere, request = tmp_path_factory.mktemp("changed"), request_for(town, output)
    if changed == "scene":  # one car's worth of pixels, under the same name, size and date
        scene = shutil.copy2(town, elsewhere)
        row, col = (int(undisturbed[name][50].as_py()) for name in ("row", "col"))
        with rasterio.open(scene, "r+") as file:
            pixels = file.read()
            pixels[:, max(row - 6, 0) : row + 6, max(col - 6, 0) : col + 6] = 100
            file.write(pixels)
        shutil.copystat(town, scene)
        request = replace(request, scene=scene)
    elif changed == "model":  # under the same name and version
        mppflow.load_model().with_settings(threshold=0.0).save(elsewhere)
        request = replace(request, model=str(elsewhere))
    else:
        request = replace(request, options=OPTIONS.model_copy(update={"seed": 1}))
    assert request.run().reused == 0
    assert not pq.read_table(output).equals(undisturbed)
    assert not work.exists()


def test_what_a_kill_or_a_power_cut_leaves_is_mended_and_cleared(town, output, work, undisturbed):
    (folder,) = work.iterdir()
    (folder / "chunks/0.0.npz").write_bytes(b"")
    (folder / "tables/0.1.npz").write_bytes((folder / "tables/0.1.npz").read_bytes()[:-99])
    output.with_name(".cars.parquet.0123abcd.partial").write_text("half a table")
    request = request_for(town, output)
    with pytest.raises(RunError, match=r"0.1.npz was damaged or lost: run again"):
        request.run()
    assert request.run().reused == PARTS - 1
    assert pq.read_table(output).equals(undisturbed)
    assert os.listdir(output.parent) == ["cars.parquet"]


def test_a_folder_whose_removal_was_cut_short_is_not_trusted(town, output, work, undisturbed):
    (folder,) = work.iterdir()
    (folder / MARKER).unlink()
    for name in ("chunks", "seams", "tables", "scene.zarr/valid/c"):
        shutil.rmtree(folder / name)
    request_for(town, output).run()
    assert pq.read_table(output).equals(undisturbed)


def test_work_that_is_removed_during_a_task_leaves_no_part(town, output, monkeypatch):
    work, border = output.with_name(".cars.parquet.work"), chunks._border_maps
    monkeypatch.setattr(
        chunks, "_border_maps", lambda *given: shutil.rmtree(work) or border(*given)
    )
    with pytest.raises(RunError, match="cannot see the work folder"):
        request_for(town, output).run()
    assert not os.listdir(output.parent)


def test_running_out_of_memory_names_the_remedy(town, output, monkeypatch):
    def greedy(*_):
        import torch

        torch.empty(2**60, dtype=torch.uint8)

    exhaust = on_reaching("chunks", lambda: monkeypatch.setattr(chunks, "predictor_of", greedy))
    with pytest.raises(RunError, match="out of cpu memory: use a smaller --chunk"):
        request_for(town, output).run(Driver(exhaust))
    assert len(finished_parts(output.parent)) == 1


def test_a_file_that_is_read_in_place_resumes_to_the_staged_table(town, output, undisturbed):
    rasterio.shutil.copy(town, tiled := output.with_name(town.name), tiled=True)
    request = request_for(tiled, output)
    with renames("chunks/1.2.npz") as done, pytest.raises(RunError, match="No space left"):
        request.run()
    kinds = [path.split("/")[-2] for path in done]
    assert "staged" not in kinds and "coverage" in kinds
    assert request.run().reused == kinds.count("chunks") == 7
    assert pq.read_table(output).equals(undisturbed)
