import numpy as np
import pandas as pd
import pytest
import xarray as xr
from PIL import Image
from tracking.sequences import TEN, figures, opened, sequence, tracked

from mppflow import read_table
from mppflow.errors import SceneError
from mppflow.execution.executor import ThreadExecutor
from mppflow.shapes import Window
from mppflow.tracking.frames import open_frames
from mppflow.tracking.registration import RegisteredFrame, moved


@pytest.fixture
def folder(tmp_path):
    (folder := tmp_path / "frames").mkdir()
    for number, frame in enumerate(sequence(count=11)[0].to_numpy(), 1):
        Image.fromarray(frame).save(folder / f"frame{number}.png")
    return folder


def test_files_come_in_the_order_of_their_numbers(folder):
    (folder / "notes.txt").write_text("no frame")
    for given in (folder, f"{folder}/*.png", sorted(folder.glob("*.png"))):
        names = [frame.name for frame in open_frames(given).listed]
        assert names == [f"frame{number}" for number in range(1, 12)]


def test_a_zarr_stack_comes_in_the_order_of_its_times_and_gives_speeds(tmp_path):
    frames, truth = sequence([((20, 30), (3, 0))], count=10, size=(96, 64))
    frames["time"] = pd.date_range("2024-01-01", periods=10, freq="500ms")
    frames[::-1].to_dataset(name="video").to_zarr(tmp_path / "stack.zarr", consolidated=False)
    table = tracked(tmp_path / "stack.zarr", gsd=0.4)
    assert figures(table, truth).hits == len(table) == 10
    np.testing.assert_allclose(table["speed_mps"], 3 * 0.4 / 0.5, rtol=0.1)
    assert table["datetime"].diff().max() == pd.Timedelta("500ms")


def write_pages(path, images):
    first, *others = map(Image.fromarray, images)
    first.save(path, save_all=True, append_images=others)
    return path


def test_the_pages_of_a_tiff_are_tracked_and_shown_as_frames(tmp_path, run):
    frames, truth = sequence([((20, 30), (3, 0))], count=11, size=(96, 64))
    pages, table = write_pages(tmp_path / "film.tif", frames.to_numpy()), tmp_path / "t.parquet"
    assert run("track", pages, "-o", table).exit_code == 0
    found = read_table(table)
    assert figures(found.astype({"frame": int, "track": int}), truth).hits == len(found) == 11
    assert list(found["scene"]) == [f"film-{number}" for number in range(11)]
    assert run("report", table, "--scene", pages, "-o", tmp_path / "t.html").exit_code == 0
    assert "film-10" in (tmp_path / "t.html").read_text()


def test_a_page_of_another_size_is_refused(tmp_path):
    images = list(sequence(count=4)[0].to_numpy())
    with pytest.raises(SceneError, match=r"page 4 of .*film\.tif"):
        open_frames(write_pages(tmp_path / "film.tif", [*images, images[0][:50]]))


def test_pages_that_are_left_out_get_a_warning(tmp_path, caplog):
    for name in "abc":
        write_pages(tmp_path / f"{name}.tif", sequence(count=2)[0].to_numpy())
    assert len(open_frames(tmp_path)) == 3
    assert "a.tif has 2 pages" in caplog.text


def test_without_a_scale_nothing_is_in_metres():
    table = tracked(sequence(TEN[:1], count=8)[0], fps=2)
    assert len(table) == 8
    assert table[["speed_mps", "length_m", "width_m"]].isna().all(axis=None)


def test_drift_is_registered_away(tmp_path):
    frames, truth = sequence(TEN[:2] + TEN[6:], count=20, drift=(0.45, -0.3))
    tracking = opened(frames, tmp_path)
    tracking.register(ThreadExecutor())
    middle = np.array([[80, 80]])
    drift = moved(tracking.registration.motions[19], middle - tracking.registration.origin) - middle
    np.testing.assert_allclose(drift[0], (19 * 0.45, 19 * -0.3), atol=0.25)

    table = tracked(frames)
    got = figures(table, truth)
    assert min(got.precision, got.recall) >= 0.95
    centres = np.column_stack([[b["xmin"] + b["xmax"], b["ymin"] + b["ymax"]] for b in table.bbox])
    np.testing.assert_allclose(centres.T / 2, table[["col", "row"]], atol=1e-6)


def test_errors_of_registration_do_not_add_up(tmp_path, monkeypatch):
    monkeypatch.setattr("mppflow.tracking.run.KEY_FRAMES", 1)
    tracking = opened(sequence(count=60, size=(64, 64), drift=(0.05, 0))[0], tmp_path)
    tracking.register(ThreadExecutor())
    middle = np.array([[32, 32]])
    drift = moved(tracking.registration.motions[59], middle - tracking.registration.origin) - middle
    np.testing.assert_allclose(drift[0], (59 * 0.05, 0), atol=0.2)


@pytest.mark.parametrize("name", ["frame1", "frame7"])
def test_a_frame_of_another_size_is_refused_by_name(folder, run, name):
    Image.open(folder / f"{name}.png").crop((0, 0, 150, 160)).save(folder / f"{name}.png")
    result = run("track", folder, "-o", folder / "tracks.csv", "--workers", 0)
    assert result.exit_code
    assert f"{name}.png is 150 × 160 px" in result.output
    assert not (folder / "tracks.csv").exists()


def test_a_frame_of_other_ground_is_refused_by_name(folder):
    Image.fromarray(sequence(count=1, seed=5)[0].to_numpy()[0]).save(folder / "frame6.png")
    with pytest.raises(SceneError, match=r"frame6\.png does not show the same ground"):
        tracked(folder)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--model", "vehicles"], "--gsd"),
        (["--model", "harbour"], "cannot track"),
        (["--mot", "tracks.gpkg"], "use .txt or .csv"),
        (["--fps", "0"], "fps"),
        (["--max-speed", "900"], "too fast"),
    ],
)
def test_bad_options_get_one_line(folder, run, options, words):
    result = run("track", folder, "-o", folder / "tracks.csv", *options)
    assert result.exit_code
    assert words in result.output
    assert len(result.output.splitlines()) == 1


def test_a_blank_first_frame_is_refused_by_name(folder):
    Image.new("L", (160, 160)).save(folder / "frame1.png")
    with pytest.raises(SceneError, match=r"frame1\.png is blank"):
        tracked(folder)


def test_repeated_frames_do_not_hide_the_noise(tmp_path):
    frames, levels = sequence(count=6, drift=(0.2, 0.1))[0], []
    for times in (1, 3):
        tracking = opened(frames[np.repeat(range(6), times)], tmp_path / str(times))
        tracking.register(ThreadExecutor())
        levels.append(tracking.job.noise.levels)
    assert levels[1] == pytest.approx(levels[0], rel=0.1)


def test_two_frames_are_too_few(folder):
    with pytest.raises(SceneError, match="3 frames or more"):
        open_frames([folder / "frame1.png", folder / "frame2.png"])


def test_a_stated_fill_hides_what_it_covers(folder, run):
    for number in range(1, 12):  # a grey patch, as a censor or a mask leaves, that wanders
        image = np.array(Image.open(file := folder / f"frame{number}.png"))
        image[image == 200] = 199
        image[105:111, 40 + 4 * number : 48 + 4 * number] = 200
        Image.fromarray(image).save(file)

    def rows_on_it(*options):
        assert run("track", folder, "-o", folder / "t.parquet", *options).exit_code == 0
        table = read_table(folder / "t.parquet")
        return (np.hypot(table["col"] - 48 - 4 * table["frame"], table["row"] - 108) < 3).sum()

    assert rows_on_it() > 8
    assert rows_on_it("--nodata", 200) == 0
    assert "cannot occur" in run("track", folder, "-o", folder / "t.csv", "--nodata", -1).output


def test_a_network_sees_registered_frames_as_sharp_as_they_were():
    def stripes(offset):
        return np.tile(120 + 80 * np.sin((np.arange(64) + offset) * 2 * np.pi / 5), (48, 1))

    stack = xr.DataArray(np.array([stripes(0)] * 3).round().astype("u1"), dims=("time", "y", "x"))
    frame = RegisteredFrame(open_frames(stack)[0], np.array([[1, 0, 0.5], [0, 1, 0], [0, 0, 1]]))
    pixels, valid = frame.colours(Window(0, 0, 64, 48))
    np.testing.assert_allclose(pixels[:, 4:-5, 0], stripes(0.5)[:, 4:-5], atol=3)
    assert valid[:, :-1].all() and not valid[:, -1].any()
