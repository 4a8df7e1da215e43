"""A sequence: frames of one ground on one grid, with one stretch of their values."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from mppflow.errors import SceneError
from mppflow.scenes.native import open_native
from mppflow.scenes.opening import open_scene
from mppflow.scenes.scene import Scene
from mppflow.scenes.versions import digest
from mppflow.tracking.listing import Listed, list_frames
from mppflow.tracking.registration import middle_of

LEAST_FRAMES = 3
MOST_DRIFT = 0.25  # of the frame's size

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Frames:
    listed: list[Listed]
    first: Scene
    gsd: float | None
    bands: Sequence[int] | None
    has_scale: bool  # otherwise a pixel passes for a metre, and nothing is reported in metres
    seconds: np.ndarray | None  # of each frame, from the first

    def __len__(self) -> int:
        return len(self.listed)

    def __getitem__(self, index: int) -> Scene:
        frame = self.listed[index]
        picture = replace(self.first.picture, source=frame.source, coverage=frame.header.coverage)
        return replace(self.first, name=frame.name, datetime=frame.time, picture=picture)

    @property
    def fingerprint(self) -> str:
        return digest(self.first.fingerprint, [frame.header.version for frame in self.listed])

    def at(self, resolution: float) -> Self:
        if resolution == self.first.grid.resolution:
            return self
        first = open_scene(self.listed[0].given, resolution, gsd=self.gsd, bands=self.bands)
        return replace(self, first=_trusting_black(first))


def open_frames(
    frames: Any,
    gsd: float | None = None,
    bands: Sequence[int] | None = None,
    fps: float | None = None,
    recorded_gsd: float | None = None,
) -> Frames:
    """At their own resolution."""
    listed = list_frames(frames)
    if len(listed) < LEAST_FRAMES:
        raise SceneError(
            f"a track needs {LEAST_FRAMES} frames or more, and there are {len(listed)}: "
            "name them all, or their folder, or use `mppflow detect` for one image"
        )
    _check_alike(listed)
    has_scale = bool(gsd or recorded_gsd or listed[0].header.georeference)
    gsd = gsd if has_scale else 1.0
    first = _trusting_black(open_native(listed[0].given, gsd, bands, recorded_gsd))
    return Frames(listed, first, gsd, bands, has_scale, _seconds(listed, fps))


def _trusting_black(scene: Scene) -> Scene:
    """Black that fills most of a frame is its background, and no collar."""
    _, valid = scene.read(middle_of(scene.grid.bounds))
    if valid.mean() > 0.5:
        return scene
    return replace(scene, picture=replace(scene.picture, collars=()))


def _check_alike(listed: list[Listed]) -> None:
    """Against the commonest kind, so that the odd frame is named even if it comes first."""
    kinds = [_kind(frame) for frame in listed]
    usual = listed[kinds.index(max(dict.fromkeys(kinds), key=kinds.count))]
    for frame, kind in zip(listed, kinds, strict=True):
        if kind != _kind(usual):
            fault = f"is {kind}, and {usual.label} is {_kind(usual)}"
        elif not _is_same_ground(frame, usual):
            fault = f"is georeferenced otherwise than {usual.label}"
        else:
            continue
        raise SceneError(f"{frame.label} {fault}: leave it out, or put all frames on one grid")


def _kind(frame: Listed) -> str:
    header = frame.header
    size, count = f"{header.bounds.width} × {header.bounds.height} px", len(header.bands)
    return f"{size} with {count} band{'s' * (count != 1)} of {header.dtype}"


def _is_same_ground(frame: Listed, usual: Listed) -> bool:
    one, other = frame.header.georeference, usual.header.georeference
    if one is None or other is None:
        return one is other
    if one.wkt != other.wkt and one.crs != other.crs:
        return False
    if one.transform is None or other.transform is None or one.transform == other.transform:
        return True
    size = np.array(frame.header.bounds[2:], float)
    corners = size * [[0, 0], [1, 0], [0, 1]]
    moved = other.from_crs(one.to_crs(corners), corners[:1]) - corners
    return bool((abs(moved[0]) < MOST_DRIFT * size).all() and (np.ptp(moved, 0) < size / 20).all())


def _seconds(listed: list[Listed], fps: float | None) -> np.ndarray | None:
    if fps:
        return np.arange(len(listed)) / fps
    times = [frame.time for frame in listed if frame.time]
    if not times:
        return None
    seconds = np.array([(time - times[0]).total_seconds() for time in times])
    steps = np.diff(seconds) / np.median(np.diff(seconds))
    if len(odd := np.flatnonzero(abs(steps - 1) > 0.4)):
        message = "%s comes %.2g usual steps after the frame before: tracks may break there"
        log.warning(message, listed[odd[0] + 1].label, steps[odd[0]])
    return seconds
