"""Tracks that are steady and yet no traffic: parts of other movers, roofs, and what is too small.

No one frame tells them, so they are judged after linking, the last two by a second look at the
frames along each track.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from mppflow.shapes import ANGLE, LENGTH, WIDTH, MarkRanges, Objects, Window
from mppflow.tracking.parallax import sampled
from mppflow.tracking.registration import RegisteredFrame, moved


class Track(NamedTuple):
    """One track's objects, in the order of their frames."""

    frame: np.ndarray
    objects: Objects
    brightness: float  # against the background

    def at(self, frame: int) -> np.ndarray:
        return np.array([np.interp(frame, self.frame, self.objects[:, axis]) for axis in (0, 1)])

    @property
    def area(self) -> float:
        return float(np.mean(self.objects[:, WIDTH] * self.objects[:, LENGTH]))


TOUCHING, STEADY = 1.5, 1.0  # pixels: between two outlines, and by which their offset varies
TOGETHER = 0.7  # of a part's objects


def find_parts(tracks: Sequence[Track], is_fixed: np.ndarray) -> dict[int, tuple[int, complex]]:
    """Find the tracks that only cling to another, as a shadow or a windscreen does.

    Returns for each the other, and its offset from that. Two vehicles may touch for a while, but do
    not keep one offset all their way. If each clings to the other, the darker is the part. A track
    that `is_fixed` is never one.
    """
    if not tracks:
        return {}
    owner = np.repeat(range(len(tracks)), [len(track.frame) for track in tracks])
    objects = np.vstack([track.objects for track in tracks])
    reach = objects[:, LENGTH].max() + TOUCHING
    apart = 2 * reach * np.concatenate([track.frame for track in tracks])
    pairs = KDTree(np.c_[objects[:, :2], apart]).query_pairs(reach, output_type="ndarray")
    one, other = np.vstack([pairs, pairs[:, ::-1]]).T
    offset = (objects[one, :2] - objects[other, :2]) @ (1, 1j)
    radii = sum(_radius(objects[side], np.angle(offset)) for side in (one, other))
    offsets: dict[tuple[int, int], list[complex]] = {}
    for pair in sorted(np.flatnonzero(abs(offset) < radii + TOUCHING), key=lambda pair: one[pair]):
        offsets.setdefault((owner[one[pair]], owner[other[pair]]), []).append(offset[pair])
    parts: dict[int, tuple[int, complex]] = {}
    for part, whole in sorted(offsets, key=lambda pair: (tracks[pair[0]].brightness, pair)):
        seen = np.array(offsets[part, whole])
        clings = len(seen) >= max(TOGETHER * len(tracks[part].frame), 2)
        if clings and _is_steady(seen) and not is_fixed[part] and whole not in parts:
            parts.setdefault(part, (whole, seen.mean()))
    return parts


def _is_steady(offsets: np.ndarray) -> bool:
    """Whether offsets neither scatter nor drift, as they do when one vehicle gains on another."""
    drift = np.polyfit(np.linspace(0, 1, len(offsets)), offsets, 1)[0]
    return bool(np.median(abs(offsets - offsets.mean())) < STEADY and abs(drift) < 2 * STEADY)


def _radius(objects: Objects, direction: np.ndarray) -> np.ndarray:
    """How far each ellipse reaches in a direction."""
    turn = direction - objects[:, ANGLE]
    return np.hypot(objects[:, LENGTH] * np.cos(turn), objects[:, WIDTH] * np.sin(turn)) / 2


Look = tuple[int, np.ndarray]  # a frame, and places (n, 2) on the common grid
FrameAt = Callable[[int], RegisteredFrame]


def _levels(frame_at: FrameAt, looks: Sequence[Sequence[Look]]) -> list[np.ndarray]:
    """Return the grey levels (3, triples, n) of each track's triples of looks.

    The frames are read in order, since a video is slow to wind back.
    """
    flat = [look for group in looks for look in group]
    levels = {}
    for index in sorted(range(len(flat)), key=lambda index: flat[index][0]):
        frame = frame_at(flat[index][0])
        places = moved(frame.motion, flat[index][1])
        window = Window(*map(int, (*places.min(axis=0), *places.max(axis=0)))).padded(2)
        grey = RegisteredFrame(frame.scene, gain=frame.gain, offset=frame.offset).grey(window)
        levels[index] = sampled(grey, places - window[:2])
    in_turn = (levels[index] for index in range(len(flat)))
    stacks = [np.array([next(in_turn) for _ in group]) for group in looks]
    return [np.array([stack[k::3] for k in range(3)]) for stack in stacks]


def _disc(radius: float, step: float = 1.0) -> np.ndarray:
    steps = step * np.arange(-int(radius / step), int(radius / step) + 1)
    offsets = np.dstack(np.meshgrid(steps, steps)).reshape(-1, 2)
    return offsets[np.hypot(*offsets.T) <= radius]


RING = (2, 7)  # pixels beyond an object's outline, between which its surroundings lie
HEIGHTS = (1 / 3, 2)  # of what counts as raised, against the higher things in view
MEASURED = (0.25, 0.5, 0.75)  # shares of a track's length, at which it is looked at
SLIDE = 2.0  # pixels between two looks: with more, one dormer of a row takes the place of the next
MARGIN = 3.0  # deviations of the noise by which grey levels must differ
LEAST_VOTES = 0.05  # of the ring


def are_raised(
    tracks: Sequence[Track], frame_at: FrameAt, parallax: np.ndarray, noise: float
) -> np.ndarray:
    """Tell which tracks are part of a roof, wall or tree: their surroundings go with them.

    Traffic leaves its surroundings behind, and what stands on the ground goes nowhere.
    """
    looks = [_looks_around(track, parallax) for track in tracks]
    result = np.zeros(len(tracks), bool)
    for index, levels in enumerate(_levels(frame_at, looks)):
        if levels.size:
            if_still, if_carried = abs(levels[1:] - levels[0])
            carried = np.mean(if_carried + MARGIN * noise < if_still)
            still = np.mean(if_still + MARGIN * noise < if_carried)
            result[index] = carried > max(still, LEAST_VOTES)
    return result


def _looks_around(track: Track, parallax: np.ndarray) -> list[Look]:
    """Rings round a track that goes as parallax does: each at first, and later still or carried."""
    frame, objects, _ = track
    slide = parallax[frame.astype(int)].mean()
    if len(frame) < 2 or not slide:
        return []
    # A median, since such a track may leap from one chimney to the next.
    lag = min(int(SLIDE / abs(slide)) + 1, len(frame) // 2)
    steps = (objects[lag:, :2] - objects[:-lag, :2]) / (frame[lag:] - frame[:-lag])[:, None]
    velocity, life = np.median(steps, axis=0), int(frame[-1] - frame[0])
    speed, height = float(np.hypot(*velocity)), complex(*velocity) / slide
    is_like = HEIGHTS[0] < abs(height) < HEIGHTS[1] and abs(height.imag) < height.real
    if not is_like or speed * life < SLIDE:
        return []
    usual, later = np.nan_to_num(objects[None, len(frame) // 2]), math.ceil(SLIDE / speed)
    offsets = _disc(usual[0, LENGTH] / 2 + RING[1])
    beyond = np.hypot(*offsets.T) - _radius(usual, np.angle(offsets @ (1, 1j)))
    looks = []
    for start in {int(frame[0] + share * (life - later)) for share in MEASURED}:
        ring = track.at(start) + offsets[(beyond > RING[0]) & (beyond <= RING[1])]
        looks += [(start, ring), (start + later, ring), (start + later, ring + later * velocity)]
    return looks


FINE = 1 / 3  # pixels of the working grid, between the places at which an object's area is counted
RIM = 0.5  # pixels that blur adds to the width and the length of what changes


def are_too_small(
    tracks: Sequence[Track], frame_at: FrameAt, ranges: MarkRanges, noise: float
) -> np.ndarray:
    """Tell which tracks change less ground than the least object would, in the frames' own pixels.

    On a grid that is coarse enough for lorries, a cyclist is blurred to the size of a small car.
    """
    disc = _disc(ranges.min_length, FINE)
    looks = [_looks_at(track, disc, ranges.min_length) for track in tracks]
    least = np.pi / 4 * (ranges.min_width + RIM) * (ranges.min_length + RIM)
    result = np.zeros(len(tracks), bool)
    for index, levels in enumerate(_levels(frame_at, looks)):
        if levels.size:
            # The lesser change, since other traffic may be there by then. Unseen ground counts.
            is_same = np.fmin(*abs(levels[1:] - levels[0])) < MARGIN * noise
            result[index] = np.median((~is_same).sum(axis=1)) * FINE**2 < least
    return result


def _looks_at(track: Track, disc: np.ndarray, away: float) -> list[Look]:
    """A disc round some of a track's objects: in its frame, and in two when it is well away."""
    looks = []
    for index in {int(share * len(track.frame)) for share in MEASURED}:
        place, frame = track.objects[index, :2], track.frame[index]
        gone = track.frame[np.hypot(*(track.objects[:, :2] - place).T) > away]
        if len(gone):
            looks += [(int(n), place + disc) for n in (frame, gone[0], gone[-1])]
    return looks
