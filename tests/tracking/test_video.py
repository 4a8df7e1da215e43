import pickle
import sys
import threading
from fractions import Fraction
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np
import pytest
from tracking.sequences import figures, sequence, tracked

from mppflow import read_table
from mppflow.errors import SceneError
from mppflow.tracking.frames import open_frames

av = pytest.importorskip("av")


def write(path, images, codec="libx264", stamps=None, rate=10, muxing=None, prepare=None):
    """`stamps` are in frames of `rate`."""
    with av.open(str(path), "w", options=muxing or {}) as container:
        stream = container.add_stream(codec, rate=rate, options={"crf": "12", "g": "8", "bf": "2"})
        stream.height, stream.width = images[0].shape
        stream.bit_rate, stream.thread_count = 2_000_000, 1
        if prepare:
            prepare(stream)
        for stamp, image in zip(stamps or range(len(images)), images, strict=True):
            frame = av.VideoFrame.from_ndarray(image, "gray" if image.itemsize == 1 else "gray16le")
            frame.pts, frame.time_base = stamp, Fraction(1, rate)
            container.mux(stream.encode(frame))
        container.mux(stream.encode())
    return path


def numbered(count=30):
    """Noisy frames whose level tells their number."""
    noise = np.random.default_rng(0).integers(-12, 13, (count, 48, 64))
    return (30 + 6 * np.arange(count)[:, None, None] + noise).astype(np.uint8)


def grey(frames, number):
    return frames[number].read(frames.first.grid.bounds)[0].mean(axis=2)


def test_a_video_is_tracked_at_its_own_rate_and_shown(tmp_path, run):
    frames, truth = sequence([((20, 30), (3, 0))], count=12, size=(96, 64))
    video, table = write(tmp_path / "Film.MP4", frames.to_numpy()), tmp_path / "t.parquet"
    assert run("track", video, "-o", table, "--gsd", 0.5).exit_code == 0
    found = read_table(table)
    assert figures(found.astype({"frame": int, "track": int}), truth).hits == len(found) == 12
    np.testing.assert_allclose(found["speed_mps"], 3 * 0.5 * 10, rtol=0.1)
    assert run("report", table, "--scene", video, "-o", tmp_path / "t.html").exit_code == 0
    assert "Film-11" in (tmp_path / "t.html").read_text()
    assert open_frames(video, fps=2).seconds[-1] == 5.5


@pytest.mark.parametrize(
    ("name", "codec"),
    [
        ("a.mp4", "libx264"),
        ("a.mov", "mpeg4"),
        ("a.mkv", "libx264"),
        ("a.webm", "libvpx"),
        ("a.avi", "libx264"),
        ("a.avi", "mpeg4"),
        ("a.ts", "libx264"),
        ("a.mpg", "mpeg2video"),
        ("a.wmv", "msmpeg4"),
    ],
)
def test_any_frame_is_found_in_any_order(tmp_path, name, codec):
    def plain(stream):
        stream.options = {} if codec == "msmpeg4" else stream.options

    frames = open_frames(write(tmp_path / name, numbered(), codec, rate=25, prepare=plain))
    np.testing.assert_allclose(frames.seconds, np.arange(30) / 25, atol=1e-3)
    frames = pickle.loads(pickle.dumps(frames))  # as a worker gets them
    for number in (29, 3, 17, 16, 15, 0, 1, 9, 28, 8, 7):
        assert grey(frames, number).mean() == pytest.approx(30 + 6 * number, abs=2.5)


@pytest.mark.parametrize(("degrees", "mirrors"), [(90, 0), (180, 0), (-90, 0), (0, 1), (90, 1)])
def test_frames_are_turned_as_a_player_shows_them(tmp_path, degrees, mirrors):
    image = np.full((48, 64), 60, np.uint8)
    image[:16, :32] = 200
    video = write(
        tmp_path / "a.mp4",
        [image] * 3,
        prepare=lambda stream: stream.set_display_rotation(degrees, hflip=bool(mirrors)),
    )
    shown = np.rot90(image, degrees // 90)  # both turn anticlockwise
    np.testing.assert_allclose(grey(open_frames(video), 1), shown[:, :: 1 - 2 * mirrors], atol=8)


def test_oblong_pixels_are_made_square(tmp_path):
    def widen(stream):
        stream.codec_context.sample_aspect_ratio = Fraction(3, 2)

    frames = open_frames(write(tmp_path / "a.mp4", numbered(3), prepare=widen))
    assert grey(frames, 0).shape == (48, 96)


def test_sixteen_bits_of_grey_are_kept(tmp_path):
    def deepen(stream):
        stream.pix_fmt, stream.options = "gray16le", {}

    images = numbered(3).astype(np.uint16) + 7000
    frames = open_frames(write(tmp_path / "a.mkv", images, "ffv1", prepare=deepen))
    read = frames.listed[2].source.read((0,), frames.first.grid.bounds)
    np.testing.assert_array_equal(read[0], images[2])


def test_a_variable_rate_gives_true_speeds_and_a_warning(tmp_path, caplog):
    stamps = [*range(8), *range(8, 20, 2)]
    images = sequence([((20, 30), (2, 0))], count=20, size=(96, 64))[0].to_numpy()[stamps]
    table = tracked(write(tmp_path / "a.mp4", images, stamps=stamps), gsd=0.5)
    assert (len(table), table["track"].nunique()) == (len(stamps), 1)
    np.testing.assert_allclose(table["speed_mps"], 2 * 0.5 * 10, rtol=0.12)
    assert "frame 9 of" in caplog.text and "2 usual steps" in caplog.text


def refusal(run, video, *others):
    result = run("track", video, *others, "-o", video.with_name("t.csv"))
    assert result.exit_code and len(result.output.splitlines()) == 1
    assert not video.with_name("t.csv").exists()
    return result.output


@pytest.mark.parametrize(
    ("name", "muxing"),
    [("a.mp4", None), ("a.mp4", {"movflags": "faststart"}), ("a.mkv", None), ("a.avi", None)],
)
def test_a_cut_file_is_refused(tmp_path, run, name, muxing):
    video = write(tmp_path / name, numbered(), muxing=muxing)
    content = video.read_bytes()
    with av.open(str(video)) as container:
        boundary = [packet.pos for packet in container.demux()][20]
    for length in (0, len(content) // 2, boundary):
        video.write_bytes(content[:length])
        assert "cut short" in refusal(run, video)


@pytest.mark.parametrize(
    ("name", "codec"),
    [
        ("a.ts", "libx264"),
        ("a.m2ts", "libx264"),
        ("a.mpg", "mpeg1video"),
        ("a.vob", "mpeg2video"),
    ],
)
def test_a_stream_that_breaks_off_between_frames_gets_a_warning(tmp_path, caplog, name, codec):
    """It is cut in the header of a packet that would have begun one more frame."""
    content = write(tmp_path / name, numbered(), codec, rate=25).read_bytes()
    video = tmp_path / name.replace("vob", "mpg")
    video.write_bytes(content)
    assert len(open_frames(video)) == 30 and not caplog.text
    video.write_bytes(content + content[:9])
    assert len(open_frames(video)) == 30 and "cut short after 30 frames" in caplog.text


@pytest.mark.parametrize("name", ["a.mp4", "a.mkv", "a.ts"])
def test_a_damaged_file_is_refused(tmp_path, run, name):
    content = bytearray((video := write(tmp_path / name, numbered())).read_bytes())
    content[len(content) // 2 : len(content) // 2 + 4096] = bytes(4096)
    video.write_bytes(content)
    assert "damaged" in refusal(run, video)


def test_playlists_are_not_followed(tmp_path, run):
    asked = []

    class Recorder(BaseHTTPRequestHandler):
        def do_GET(self):
            asked.append(self.path)
            self.send_error(404)

    real, fake = write(tmp_path / "real.ts", numbered()), tmp_path / "list.mp4"
    with HTTPServer(("127.0.0.1", 0), Recorder) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        playlist = "#EXTM3U\n#EXT-X-TARGETDURATION:3\n#EXTINF:3,\n{}\n#EXT-X-ENDLIST\n"
        texts = [
            playlist.format(to) for to in (real, f"http://127.0.0.1:{server.server_port}/a.ts")
        ]
        for text in (*texts, f"ffconcat version 1.0\nfile {real.name}\n"):
            fake.write_text(text)
            assert "playlists are not followed" in refusal(run, fake)
        server.shutdown()
    assert not asked


def test_what_is_no_lone_video_gets_one_line(tmp_path, run):
    video = write(tmp_path / "a.mp4", numbered(3))
    assert "give it alone" in refusal(run, video, write(tmp_path / "b.mp4", numbered(3)))
    assert "name one" in refusal(run, tmp_path)
    assert "No such file" in refusal(run, tmp_path / "absent.mp4")
    with av.open(str(tmp_path / "sound.mp4"), "w") as container:
        stream = container.add_stream("aac", rate=8000, layout="mono")
        silence = av.AudioFrame.from_ndarray(np.zeros((1, 1024), np.float32), "fltp", "mono")
        silence.rate = 8000
        container.mux(stream.encode(silence) + stream.encode())
    assert "holds no video" in refusal(run, tmp_path / "sound.mp4")


def test_a_file_that_changes_under_a_run_is_refused(tmp_path):
    frames = open_frames(write(tmp_path / "a.mp4", numbered(60) // 2))
    write(tmp_path / "a.mp4", numbered(60)[::-1] // 2)
    with pytest.raises(SceneError, match="has changed"):
        grey(frames, 59)


def test_without_the_extra_one_line_says_how_to_get_it(tmp_path, run, monkeypatch):
    video = write(tmp_path / "a.mp4", numbered(3))
    monkeypatch.setitem(sys.modules, "av", None)
    assert "pip install 'mppflow[video]'" in refusal(run, video)
