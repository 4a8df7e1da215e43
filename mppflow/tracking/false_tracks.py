"""Tracks that are steady and yet no traffic: parts of movers, roofs, the too small, and markings.

No one frame tells them, so they are judged after linking, all but the first by a second look at the
frames along each track.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.ndimage import binary_opening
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
OVERLAPPING = 0.8  # of the distance at which two outlines touch


def find_parts(tracks: Sequence[Track], is_fixed: np.ndarray) -> dict[int, tuple[int, complex]]:
    """Find the tracks that only cling to another, as a shadow or a windscreen does.

    Returns for each the other, and its offset from that. Two vehicles may touch for a while, but do
    neither overlap nor keep one offset all their way. If each clings to the other, the darker is
    the part. A track that `is_fixed` is never one.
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
    radii = np.add(*(_radius(objects[side], np.angle(offset)) for side in (one, other)))
    meetings: dict[tuple[int, int], list[int]] = {}
    for pair in sorted(np.flatnonzero(abs(offset) < radii + TOUCHING), key=lambda pair: one[pair]):
        meetings.setdefault((owner[one[pair]], owner[other[pair]]), []).append(int(pair))
    parts: dict[int, tuple[int, complex]] = {}
    for part, whole in sorted(meetings, key=lambda pair: (tracks[pair[0]].brightness, pair)):
        met = meetings[part, whole]
        if len(met) < max(TOGETHER * len(tracks[part].frame), 2) or is_fixed[part]:
            continue
        overlaps = np.median(abs(offset[met]) / radii[met]) < OVERLAPPING
        if (overlaps or _is_steady(offset[met])) and whole not in parts:
            parts.setdefault(part, (whole, offset[met].mean()))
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
    """Return the grey levels (looks, n) of each track's looks.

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
    return [np.array([next(in_turn) for _ in group]) for group in looks]


def _changes(levels: np.ndarray) -> np.ndarray:
    """How the second and the third of each three looks differ from the first."""
    return abs(np.array([levels[1::3], levels[2::3]]) - levels[::3])


def _square(steps: int) -> np.ndarray:
    """Return the offsets (n, 2) of up to so many whole steps each way."""
    return np.indices((2 * steps + 1,) * 2).reshape(2, -1).T - steps


RING = (2, 7)  # pixels beyond an object's outline, between which its surroundings lie
HEIGHTS = np.arange(-8, 9) / 4  # against the higher things in view: below 0 is only traffic
LOWEST = 1 / 3  # of what counts as raised
MEASURED = (0.25, 0.5, 0.75)  # shares of a track's length, at which it is looked at
SLIDE = 2.0  # pixels between two looks: with more, one dormer of a row takes the place of the next
MARGIN = 3.0  # deviations of the noise by which grey levels must differ
UNEXPLAINED = 0.6  # of an object's change, which may be left once it is carried
LEAST_VOTES = 0.05  # of the ring


def are_raised(
    tracks: Sequence[Track], frame_at: FrameAt, parallax: np.ndarray, noise: float
) -> np.ndarray:
    """Tell which tracks are part of a roof, wall or tree: their surroundings go with them.

    Traffic leaves its surroundings behind, and what stands on the ground goes nowhere. The pace is
    that of the object's pixels, since such a track leaps from one chimney to the next.
    """
    looks = [_looks_around(track, parallax) for track in tracks]
    result = np.zeros(len(tracks), bool)
    for index, levels in enumerate(_levels(frame_at, looks)):
        if levels.size:
            is_own = _beyond(tracks[index])[1] <= RING[0]
            changes = _changes(levels).reshape(2, -1, len(HEIGHTS), len(is_own))
            changes[:, np.isnan(changes).any(axis=0)] = 0
            before, after = changes[..., is_own].sum(axis=(1, 3)) + noise
            best = (after / before).argmin()
            if HEIGHTS[best] > LOWEST and after[best] < UNEXPLAINED * before[best]:
                gain = (changes[0] - changes[1])[:, best, ~is_own]
                carried, still = np.mean(gain > MARGIN * noise), np.mean(gain < -MARGIN * noise)
                result[index] = carried > max(still, LEAST_VOTES)
    return result


def _beyond(track: Track) -> tuple[np.ndarray, np.ndarray]:
    """Return offsets in and round a track's usual object, and how far each is beyond its rim."""
    usual = np.nan_to_num(track.objects[None, len(track.frame) // 2])
    offsets = _square(int(usual[0, LENGTH] / 2 + RING[1]))
    beyond = np.hypot(*offsets.T) - _radius(usual, np.angle(offsets @ (1, 1j)))
    return offsets[beyond <= RING[1]], beyond[beyond <= RING[1]]


def _looks_around(track: Track, parallax: np.ndarray) -> list[Look]:
    """Look round a track as slow as parallax: at first, and later both still and carried."""
    frame, objects, _ = track
    slide, life = parallax[frame.astype(int)].mean(), int(frame[-1] - frame[0])
    if not life or not slide or np.hypot(*np.ptp(objects[:, :2], axis=0)) < SLIDE:
        return []
    later = min(math.ceil(SLIDE / abs(slide)), life)
    lag = min(later, len(frame) // 2)
    steps = (objects[lag:, :2] - objects[:-lag, :2]) / (frame[lag:] - frame[:-lag])[:, None]
    if np.hypot(*np.median(steps, axis=0)) > HEIGHTS[-1] * abs(slide):
        return []
    shifts = later * HEIGHTS[:, None, None] * (slide.real, slide.imag)
    looks, offsets = [], _beyond(track)[0]
    for start in {int(frame[0] + share * (life - later)) for share in MEASURED}:
        still, carried = ((track.at(start) + offsets + k * shifts).reshape(-1, 2) for k in (0, 1))
        looks += [(start, still), (start + later, still), (start + later, carried)]
    return looks


FINE = 1 / 3  # pixels of the working grid, between the places at which an object's area is counted


def are_too_small(
    tracks: Sequence[Track], frame_at: FrameAt, ranges: MarkRanges, noise: float
) -> np.ndarray:
    """Tell which tracks change less ground than the least object would, in the frames' own pixels.

    On a grid that is coarse enough for lorries, a cyclist is blurred to the size of a small car.
    What is under half the least width does not count, since road markings flicker.
    """
    side, brush = 2 * int(ranges.min_length / FINE) + 1, max(round(ranges.min_width / 2 / FINE), 1)
    square = FINE * _square(side // 2)
    is_near = (np.hypot(*square.T) <= ranges.min_length).reshape(side, side)
    looks = [_looks_at(track, square, ranges.min_length) for track in tracks]
    least = ranges.min_width * ranges.min_length
    result = np.zeros(len(tracks), bool)
    for index, levels in enumerate(_levels(frame_at, looks)):
        if levels.size:
            # The lesser change, since other traffic may be there by then. Unseen ground counts.
            is_same = np.fmin(*_changes(levels)) < MARGIN * noise
            solid = binary_opening(~is_same.reshape(-1, side, side), np.ones((1, brush, brush)))
            result[index] = np.median((solid & is_near).sum(axis=(1, 2))) * FINE**2 < least
    return result


def _looks_at(track: Track, square: np.ndarray, away: float) -> list[Look]:
    """A square round some of a track's objects: in its frame, and in two when it is well away."""
    looks = []
    for index in {int(share * len(track.frame)) for share in MEASURED}:
        place, frame = track.objects[index, :2], track.frame[index]
        gone = track.frame[np.hypot(*(track.objects[:, :2] - place).T) > away]
        if len(gone):
            looks += [(int(n), place + square) for n in (frame, gone[0], gone[-1])]
    # Half of that way is enough, if the ground that it leaves counts with the ground that it takes.
    if not looks and np.hypot(*(track.objects[-1, :2] - track.objects[0, :2])) > away / 2:
        first, last = track.frame[[0, -1]].astype(int)
        looks = [(n, track.objects[:, :2].mean(axis=0) + square) for n in (first, last, last)]
    return looks


STANDING = 2.0  # pixels from its usual place, within which most objects of a standing track lie
ALIKE = 0.6  # the correlation of two looks at one thing
GLANCES = 8  # at the frames in which a track has no object


def are_fleeting(tracks: Sequence[Track], frame_at: FrameAt, frames: range) -> np.ndarray:
    """Tell which standing tracks are missed in most `frames` in which their place looks alike.

    What stands does not come and go while its pixels stay. A network that sees a road marking as a
    car now and then has been asked the same question many times, and has mostly said no. A frame in
    which another track holds the place, as the next car in a bay does, is no miss.
    """
    if not tracks:
        return np.zeros(0, bool)
    when = np.concatenate([track.frame for track in tracks])
    places = KDTree(np.vstack([track.objects[:, :2] for track in tracks]))
    misses, looks = np.zeros(len(tracks)), [list[Look]() for _ in tracks]
    for index, track in enumerate(tracks):
        place = np.median(track.objects[:, :2], axis=0)
        if np.percentile(np.hypot(*(track.objects[:, :2] - place).T), 75) < STANDING:
            held = when[places.query_ball_point(place, 2 * STANDING)]
            missed = np.setdiff1d(frames, np.union1d(track.frame, held))
            misses[index], looks[index] = len(missed), _looks_while_missed(track, place, missed)
    result = np.zeros(len(tracks), bool)
    for index, levels in enumerate(_levels(frame_at, looks)):
        if levels.size:
            levels -= levels.mean(axis=1, keepdims=True)  # NaN, if any of it is out of view
            norms = np.linalg.norm(levels, axis=1)
            is_alike = levels[1:] @ levels[0] > ALIKE * norms[1:] * norms[0]
            result[index] = is_alike.mean() * misses[index] > len(tracks[index].frame)
    return result


def _looks_while_missed(track: Track, place: np.ndarray, missed: np.ndarray) -> list[Look]:
    """Look at a standing track's place in one of its frames, and then in some that lack it."""
    if len(missed) <= len(track.frame):
        return []
    offsets, beyond = _beyond(track)
    some = np.unique(missed[np.linspace(0, len(missed) - 1, GLANCES).round().astype(int)])
    seen = track.frame[len(track.frame) // 2]
    return [(int(frame), place + offsets[beyond <= RING[0]]) for frame in (seen, *some)]
