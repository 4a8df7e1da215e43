"""Parallax: telling the ground from roofs and trees, which slide over it as the camera travels.

An affine motion holds for one plane only. A fit to all edges gives a slanting plane between street
and roofs, on which parked cars drive. So corners are followed, and the ground is sought among them.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

PATCH = 3  # pixels each way from a corner
MOST_CORNERS, LEAST_CORNERS = 1200, 24
LIKENESS = 0.8  # the correlation under which a corner is lost
WANDER = 0.2  # pixels by which a followed corner may stray in a frame
TRIALS = 400  # enough for a plane that holds a quarter of the corners
GAIN, LEAST_SHARE = 1.2, 0.2  # of the corners on a better plane: against the old one's, and all
RIVAL = 0.6  # of the corners of the fullest plane, with which another may be the ground
RAISED_SHARE = 0.1  # of the corners, under which those off the ground may all be traffic
PARALLEL = 0.9  # the cosine between two slips

_STEPS = np.mgrid[-PATCH : PATCH + 1, -PATCH : PATCH + 1].reshape(2, -1).T


def sampled(image: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Interpolate an image at (…, 2) of x and y. Outside it is NaN."""
    rows_and_columns = np.moveaxis(places, -1, 0)[::-1] - 0.5
    return ndimage.map_coordinates(image, rows_and_columns, order=1, cval=np.nan)


class Ground(NamedTuple):
    """What a run of frames shows of its ground."""

    motions: list[np.ndarray]  # from the first frame to each
    parallax: complex  # the step x + iy by which the higher things slide over it; 0 if none do


def find_ground(images: Sequence[np.ndarray], motions: list[np.ndarray]) -> Ground:
    """Correct the `motions` of blurred images to those of the plane on which most corners lie."""
    paths = follow_corners(images, motions)
    if paths.shape[1] < LEAST_CORNERS:
        return Ground(motions, 0)
    first = np.column_stack([paths[0], np.ones(paths.shape[1])])
    flat = WANDER * np.sqrt(len(images))
    is_on = _on_the_ground(first, paths[-1] @ (1, 1j), flat)
    was_on = np.hypot(*(paths[-1] - first @ motions[-1][:2].T).T) < flat
    if is_on.sum() > max(GAIN * was_on.sum(), LEAST_SHARE * len(is_on)):
        fits = np.linalg.pinv(first[is_on]) @ paths[:, is_on]
        motions = [np.vstack([fit.T, (0, 0, 1)]) for fit in fits]
    slips = (paths[-1] - first @ motions[-1][:2].T) @ np.linalg.inv(motions[-1][:2, :2]).T @ (1, 1j)
    raised = _of_one_way(slips[abs(slips) > 2 * flat])
    if len(raised) < RAISED_SHARE * len(is_on):
        return Ground(motions, 0)
    way = np.mean(raised / abs(raised))
    return Ground(motions, way / abs(way) * np.percentile(abs(raised), 75) / (len(images) - 1))


def _of_one_way(slips: np.ndarray) -> np.ndarray:
    """Return the slips of the commonest direction, unless about as many go the opposite way.

    All that stands slides one way, whereas a street's traffic goes both.
    """
    if not len(slips):
        return slips
    cosines = np.cos(np.angle(slips[:, None] / slips))
    cosines = cosines[(cosines > PARALLEL).sum(axis=1).argmax()]
    along, against = cosines > PARALLEL, cosines < -PARALLEL
    return slips[along & (against.sum() < RIVAL * along.sum())]


def _on_the_ground(first: np.ndarray, last: np.ndarray, flat: float) -> np.ndarray:
    """Tell which corners lie on the ground, from their (x, y, 1) at first and x + iy at last.

    Level roofs may hold as many as the street. Then the ground is the plane that moves less: it is
    the farther from a travelling camera, and the one that a steadied camera holds still.
    """
    best = _outer_plane(first, last, flat, np.arange(len(first)))
    if best.all():
        return best
    rival = _outer_plane(first, last, flat, np.flatnonzero(~best))
    if (rival & ~best).sum() < RIVAL * best.sum():
        return best
    start = first[:, :2] @ (1, 1j)
    return min(best, rival, key=lambda on: abs(_carried(first, last, on) - start).mean())


def _carried(first: np.ndarray, last: np.ndarray, is_on: np.ndarray) -> np.ndarray:
    """Where the affine motion of some corners takes them all."""
    return first @ (np.linalg.pinv(first[is_on]) @ last[is_on])


def _outer_plane(first: np.ndarray, last: np.ndarray, flat: float, among: np.ndarray) -> np.ndarray:
    """Tell by RANSAC which corners lie on a plane through three of `among`.

    It is the one with the most on it and the rest to one side. What is over a plane slips one way,
    and what is under it the other.
    """
    triples = np.random.default_rng(0).choice(among, (TRIALS, 3))
    slips = last - (np.linalg.pinv(first[triples]) @ last[triples, None])[..., 0] @ first.T
    far = np.maximum(abs(slips), 2 * flat)
    ways = slips / far * (far > 2 * flat)
    opposed = abs(ways).sum(axis=1) - abs(ways.sum(axis=1))
    is_on = abs(slips[(((abs(slips) / far) ** 2).sum(axis=1) + opposed).argmin()]) < flat
    for _ in range(3):
        is_on = abs(last - _carried(first, last, is_on)) < flat
    return is_on


def follow_corners(images: Sequence[np.ndarray], motions: Sequence[np.ndarray]) -> np.ndarray:
    """Return the paths (frames, corners, 2) of the first image's corners that last to the end.

    This is Lucas and Kanade's method, from each frame to the next. `motions` say where to start.
    """
    paths = _corners(images[0])[None]
    slip = np.zeros_like(paths[0])
    for n in range(1, len(images)):
        step = motions[n] @ np.linalg.inv(motions[n - 1])
        expected = paths[-1] @ step[:2, :2].T + step[:2, 2]
        places, is_found = _matched(images[n - 1], images[n], paths[-1], expected + slip)
        paths, slip = np.vstack([paths, places[None]])[:, is_found], (places - expected)[is_found]
    return paths


def _corners(image: np.ndarray) -> np.ndarray:
    """The best corner of each cell, so that a place counts by its area and not by its contrast."""
    down, across = np.nan_to_num(np.gradient(image))
    xx, xy, yy = (
        ndimage.uniform_filter(product, 2 * PATCH - 1)
        for product in (across * across, across * down, down * down)
    )
    weaker = (xx + yy) / 2 - np.hypot((xx - yy) / 2, xy)
    cell = max(int(np.sqrt(image.size / MOST_CORNERS)), PATCH + 1)
    rows, columns = (size // cell for size in image.shape)
    cells = weaker[: rows * cell, : columns * cell].reshape(rows, cell, columns, cell)
    best = cells.transpose(0, 2, 1, 3).reshape(-1, cell * cell).argmax(axis=1)
    y, x = np.array(divmod(np.arange(len(best)), columns)) * cell + divmod(best, cell)
    return np.column_stack([x, y])[weaker[y, x] > 0.1] + 0.5


def _patches(image: np.ndarray, places: np.ndarray) -> np.ndarray:
    values = sampled(image, places[:, None] + _STEPS)
    return np.nan_to_num(values - values.mean(axis=1, keepdims=True))


def _matched(
    before: np.ndarray, after: np.ndarray, old: np.ndarray, new: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Move `new` to where `after` looks as `before` does at `old`, and tell which were found."""
    patch = _patches(before, old)
    slopes = np.stack(
        [_patches(before, old + h) - _patches(before, old - h) for h in np.eye(2) / 2], 1
    )
    solver = np.linalg.solve(slopes @ slopes.mT + 1e-3 * np.eye(2), slopes)
    for _ in range(4):
        seen = _patches(after, new)
        new = new + (solver @ (patch - seen)[..., None])[..., 0].clip(-1, 1)
    norms = np.linalg.norm(patch, axis=1) * np.linalg.norm(seen, axis=1)
    return new, (patch * seen).sum(axis=1) > LIKENESS * norms
