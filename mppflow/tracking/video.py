"""The frames of a video file as sources, through PyAV, which the extra `video` installs.

The file is decoded once when it is opened, to find damage and each frame's time and checksum.
Workers then seek the frames that they need, and know each by that checksum.
"""

import logging
import mmap
import os
import re
import threading
import zlib
from collections import OrderedDict
from collections.abc import Generator, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mppflow.errors import SceneError
from mppflow.scenes.source import Band, Bands, Header, Mask
from mppflow.shapes import Window
from mppflow.utils.failures import failing_to, redact_url
from mppflow.utils.fingerprint import version_of
from mppflow.utils.storage import is_remote

SUFFIXES = (".mp4", ".m4v", ".mov", ".mkv", ".webm", ".avi", ".ts", ".mts", ".m2ts", ".mpg", ".wmv")
# FFmpeg goes by content, and would follow a playlist of any name. It gets these containers only,
# and no protocol by which to open anything but the file that it is handed.
CONFINED = {"format_whitelist": "mov,matroska,avi,mpegts,mpeg,asf", "protocol_whitelist": "none"}
KEPT = 4  # decoded frames, in each thread
NEAR = 48  # frames ahead, which are reached sooner by decoding on than by seeking
# Transport packets, plain, with a time before and with parity behind: their size, and how far from
# their end the first byte of the header lies.
TS_PACKETS, TS_SYNC = ((188, 188), (192, 188), (204, 204)), 0x47
PS_START, PS_PACK = re.compile(rb"\x00\x00\x01[\xba-\xff]"), 0xBA

log = logging.getLogger(__name__)


def is_video(location: str) -> bool:
    return redact_url(location).lower().endswith(SUFFIXES) and not os.path.isdir(location)


class Display(NamedTuple):
    """How stored frames become what a player shows."""

    width: int  # with square pixels, before they are turned
    height: int
    pixel_format: str
    is_transposed: bool
    steps: tuple[int, int]  # through rows and columns: −1 mirrors them

    def pixels(self, frame: Any) -> Bands:
        values = frame.to_ndarray(width=self.width, format=self.pixel_format, threads=1)
        bands = np.atleast_3d(values).transpose((2, 1, 0) if self.is_transposed else (2, 0, 1))
        return np.ascontiguousarray(bands[:, :: self.steps[0], :: self.steps[1]])


class Video(NamedTuple):
    path: str
    version: str
    display: Display


@dataclass(frozen=True)
class VideoFrame:
    """One frame of a video, as a `Source`."""

    video: Video
    number: int
    stamp: int | None  # its time, in the stream's own units
    checksum: int

    @property
    def label(self) -> str:
        return f"frame {self.number} of {self.video.path}"

    def header(self) -> Header:
        display = self.video.display
        size = (display.width, display.height)[:: -1 if display.is_transposed else 1]
        is_colour = display.pixel_format == "rgb24"
        return Header(
            name=f"{Path(self.video.path).stem}-{self.number}",
            bounds=Window(0, 0, *size),
            dtype="uint8" if is_colour else "uint16",
            bands=(Band(),) * (3 if is_colour else 1),
            georeference=None,
            version=f"{self.video.version}-{self.number}",
            is_lossy=True,
        )

    def read(self, bands: tuple[int, ...], window: Window) -> Bands:
        with _reading(self.video.path):
            pixels = _PLAYER.pixels(self)
        return pixels[list(bands), window.top : window.bottom, window.left : window.right]

    def read_mask(self, window: Window) -> Mask:
        return np.ones((window.height, window.width), bool)


def open_video(location: str) -> tuple[list[VideoFrame], list[float] | None]:
    """Return a video's frames and their times in seconds, if it has those. Damage is refused."""
    if is_remote(location):
        raise SceneError(f"{redact_url(location)} can be read only from a disk: copy it there")
    path = os.path.abspath(os.path.expanduser(location.removeprefix("file://")))
    with _reading(path), _opened(path) as stream:
        marks, kind, end = list[tuple[int | None, int]](), None, _End()
        try:
            for frame in _decoded(stream, end):
                if kind is None:
                    kind = frame.width, frame.height
                    video = Video(path, version_of([path]), _display(path, stream, frame))
                if (frame.width, frame.height) != kind:
                    raise SceneError(f"{path} changes size at frame {len(marks)}: cut it there")
                marks.append((frame.pts, _checksum(frame)))
        except (ValueError, _pyav().FFmpegError):
            raise SceneError(
                f"{path} is damaged or cut short after {len(marks)} frames: copy it again, or "
                "cut the damage out"
            ) from None
        seconds = _times(stream, [stamp for stamp, _ in marks])
        _check_length(path, stream, end.seconds, seconds)
        if _ends_within_a_packet(path, stream.container.format.name):
            message = "%s is cut short after %d frames: if more were recorded, copy it again"
            log.warning(message, path, len(marks))
    return [VideoFrame(video, number, *mark) for number, mark in enumerate(marks)], seconds


def _pyav() -> Any:
    try:
        import av
    except ImportError:
        raise SceneError("reading a video needs PyAV: pip install 'mppflow[video]'") from None
    return av


def _reading(path: str) -> AbstractContextManager[None]:
    return failing_to(f"read {path}", "check that it is complete and reachable", SceneError)


@contextmanager
def _opened(path: str) -> Iterator[Any]:
    """Yield the file's main video stream."""
    av = _pyav()
    with open(path, "rb") as file:
        try:
            container = av.open(file, container_options=CONFINED, metadata_errors="ignore")
        except (av.FFmpegError, OSError):
            raise SceneError(
                f"{path} is cut short or is no video, and playlists are not followed: "
                "give a whole MP4, MOV, MKV, WebM, AVI, MPEG or WMV file"
            ) from None
        with container:
            stream = container.streams.best("video")
            if stream is None or stream.codec_context is None:
                raise SceneError(f"{path} holds no video that can be decoded: give one that does")
            stream.codec_context.thread_count = 1  # with more, damage is not always reported
            stream.codec_context.options = {"err_detect": "crccheck+explode"}
            yield stream


@dataclass
class _End:
    seconds: float = 0.0  # up to which any stream, sound too, has been read


def _decoded(stream: Any, end: _End) -> Iterator[Any]:
    """Yield frames from the next key frame on. Raises ValueError at one that is damaged."""
    has_begun = False
    for packet in stream.container.demux():
        if (stamp := packet.dts if packet.pts is None else packet.pts) is not None:
            end.seconds = max(
                end.seconds, float((stamp + (packet.duration or 0)) * packet.time_base)
            )
        if packet.stream.index == stream.index and (has_begun := has_begun or packet.is_keyframe):
            for frame in packet.decode():
                if packet.is_corrupt or frame.is_corrupt:
                    raise ValueError("a frame is corrupt")
                yield frame


def _checksum(frame: Any) -> int:
    plane = frame.planes[0]
    rows = np.frombuffer(plane, np.uint8).reshape(plane.height, -1)
    return zlib.crc32(rows[::2, : plane.width].tobytes())  # rows are padded, with anything


def _display(path: str, stream: Any, frame: Any) -> Display:
    a, b, c, d = 1, 0, 0, 1
    if (matrix := frame.side_data.get("DISPLAYMATRIX")) is not None:
        a, b, _, c, d = np.frombuffer(matrix, np.int32)[:5].tolist()
    if min(abs(a), abs(b)) > max(abs(a), abs(b)) / 100:
        raise SceneError(f"{path} is to be shown turned by {frame.rotation}°: save it upright")
    if frame.interlaced_frame:
        log.warning("%s is interlaced, which frays what moves: deinterlace it first", path)
    is_transposed = abs(b) > abs(a)
    down, across = (b, c) if is_transposed else (d, a)
    components = frame.format.components
    is_deep_grey = len(components) == 1 and components[0].bits > 8  # as thermal cameras write
    return Display(
        round(frame.width * (stream.sample_aspect_ratio or 1)),
        frame.height,
        "gray16le" if is_deep_grey else "rgb24",
        is_transposed,
        (-1 if down < 0 else 1, -1 if across < 0 else 1),
    )


def _times(stream: Any, stamps: list[int | None]) -> list[float] | None:
    """Each frame's own time, or else one by the file's rate."""
    known = sorted({stamp for stamp in stamps if stamp is not None})  # AVI has them as decoded
    if len(known) == len(stamps):
        return [float((stamp - known[0]) * stream.time_base) for stamp in known]
    rate = stream.guessed_rate
    return [float(number / rate) for number in range(len(stamps))] if rate else None


def _check_length(path: str, stream: Any, end: float, seconds: list[float] | None) -> None:
    """Refuse a file that ends before its header says, which decoding does not always notice."""
    stated = (stream.container.duration or 0) / 1e6
    if stream.container.format.name == "avi":  # FFmpeg shortens the duration to what is there
        stated = float(stream.frames * stream.time_base)
    if seconds and len(seconds) > 1 and end < stated - 2.5 * np.diff(seconds).max():
        raise SceneError(f"{path} is cut short, at {end:.2f} of {stated:.2f} s: copy it again")


def _ends_within_a_packet(path: str, container: str) -> bool:
    """Whether an MPEG stream breaks off. It states no length, so only its packets can tell."""
    if container not in ("mpegts", "mpeg"):
        return False
    with open(path, "rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        if container == "mpeg":
            return _end_of_packets(data) > len(data)
        return not any(set(data[-last::-size][:3]) == {TS_SYNC} for size, last in TS_PACKETS)


def _end_of_packets(data: mmap.mmap) -> int:
    """Return where a program stream's last packet should end. Other bytes are passed over."""
    end = 0
    while found := PS_START.search(data, end):
        head = data[found.start() : found.start() + 14].ljust(14, b"\0")
        if head[3] != PS_PACK:
            length = 6 + int.from_bytes(head[4:6])
        else:  # MPEG-2's header is longer than MPEG-1's, and may be stuffed
            length = 14 + (head[13] & 7) if head[4] >> 6 == 1 else 12
        end = found.start() + length
    return end


class _Player(threading.local):
    """A thread's place in one video, since frames are mostly asked for in order."""

    def __init__(self) -> None:
        self._kept: OrderedDict[VideoFrame, Bands] = OrderedDict()
        self._last: VideoFrame | None = None
        self._coming = _from(None, None)

    def pixels(self, wanted: VideoFrame) -> Bands:
        if wanted not in self._kept:
            self._kept[wanted] = wanted.video.display.pixels(self._find(wanted))
            if len(self._kept) > KEPT:
                self._kept.popitem(last=False)
        return self._kept[wanted]

    def _find(self, wanted: VideoFrame) -> Any:
        last, self._last, frame = self._last, None, None
        if last and last.video == wanted.video and 0 < wanted.number - last.number <= NEAR:
            frame = _nth(self._coming, wanted.number - last.number - 1)
        # Some containers seek roughly, so it may take an earlier start, or the very first.
        for lead in (0, 2, 20):
            if wanted.stamp is not None and not _is(frame, wanted):
                self._restart(wanted.video.path, wanted.stamp, lead)
                with suppress(ValueError, _pyav().FFmpegError):
                    frame = next((f for f in self._coming if (f.pts or 0) >= wanted.stamp), None)
        if not _is(frame, wanted):
            self._restart(wanted.video.path, None, 0)
            frame = _nth(self._coming, wanted.number)
        if not _is(frame, wanted):
            raise SceneError(f"{wanted.video.path} has changed since it was opened: run again")
        self._last = wanted
        return frame

    def _restart(self, path: str, stamp: int | None, lead: int) -> None:
        self._coming.close()
        self._coming = _from(path, stamp, lead)


def _from(path: str | None, stamp: int | None, lead: int = 0) -> Generator[Any, None, None]:
    """Yield frames from the key frame at least `lead` seconds before `stamp`, or from the first."""
    if path:
        with _opened(path) as stream:
            if stamp is not None:
                stream.container.seek(stamp - int(lead / stream.time_base), stream=stream)
            yield from _decoded(stream, _End())


def _nth(frames: Iterator[Any], skipped: int) -> Any:
    return next(islice(frames, skipped, None), None)


def _is(frame: Any, wanted: VideoFrame) -> bool:
    return frame is not None and (frame.pts, _checksum(frame)) == (wanted.stamp, wanted.checksum)


_PLAYER = _Player()
