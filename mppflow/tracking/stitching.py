"""Labels for a stream of objects. Only a window of frames is held, however long the sequence."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from mppflow.tracking.filters import Dynamics
from mppflow.tracking.linking import linked, price_of_a_track
from mppflow.tracking.pairing import Indices
from mppflow.tracking.paths import Histories, Nodes, inverse

STRIDE, CONTEXT = 96, 32  # frames that are settled at once, and that are seen before and after
SPEED_SPAN = 2  # frames each way
REBATE = 0.375  # of a track's price, for each end at which the sequence cuts it off
_SETTLED = -1e4  # the energy of a track that has been given out, and so must live

# One table of numbers: an object's five columns, these, and then its shares of the log intensity.
FRAME, BRIGHTNESS, ENERGY, SHARES = range(5, 9)


class Stretch(NamedTuple):
    """The tracked objects of some frames, by frame and label."""

    found: np.ndarray
    track: np.ndarray
    support: np.ndarray  # minus its track's energy, for each object in it
    span: np.ndarray  # (objects, 2, 3): x, y and frame of its track, a little before and after


def stitched(
    frames: Iterable[np.ndarray], count: int, dynamics: Dynamics, fills_gaps: bool = True
) -> Iterator[Stretch]:
    """`frames` gives the objects of each of `count` frames in turn."""
    stream, waiting, labels, last_label = iter(frames), list[np.ndarray](), np.empty(0, int), 0
    settled = None
    for first in range(0, count, STRIDE):
        end = min(first + STRIDE + CONTEXT, count)
        waiting += [next(stream) for _ in range(first + len(waiting), end)]
        found = np.vstack(waiting if settled is None else [settled, *waiting])
        previous = np.full(len(found), -1)
        previous[: len(labels)] = previous_by_label(labels)
        is_cut_off = np.isin(found[:, FRAME], (0, count - 1))
        energy = found[:, ENERGY] - REBATE * price_of_a_track(previous, dynamics) * is_cut_off
        energy[: len(labels)] = _SETTLED * (inverse(previous)[: len(labels)] < 0)
        nodes = Nodes(found[:, FRAME].astype(int), found[:, :2], found[:, BRIGHTNESS], energy)
        previous = linked(nodes, previous, first, dynamics)

        root = roots(previous)
        is_alive, support = judged(nodes, previous, root, dynamics)
        is_alive[: len(labels)] = True
        is_new = is_alive & (previous < 0) & (nodes.frame >= first) & (nodes.frame < first + STRIDE)
        track = np.append(labels, np.zeros(len(found) - len(labels), int))
        track[is_new] = last_label + 1 + np.arange(is_new.sum())
        last_label, track = last_label + int(is_new.sum()), track[root]

        table = np.column_stack([found, track, support])
        table = np.vstack([table, _fills(table, previous)]) if fills_gaps else table
        table = table[table[:, -2] > 0]
        table = table[np.lexsort((table[:, -2], table[:, FRAME]))]
        found, track, frame = table[:, :-2], table[:, -2].astype(int), table[:, FRAME]
        now = (frame >= first) & (frame < first + STRIDE)
        yield Stretch(found[now], track[now], table[now, -1], _spans(found, track)[now])
        kept = now & (frame >= first + STRIDE - CONTEXT)
        settled, labels, waiting = found[kept], track[kept], waiting[STRIDE:]


def previous_by_label(labels: np.ndarray) -> Indices:
    """For objects in the order of their frames."""
    order, previous = np.argsort(labels, kind="stable"), np.full(len(labels), -1)
    is_same = labels[order][1:] == labels[order][:-1]
    previous[order[1:][is_same]] = order[:-1][is_same]
    return previous


def roots(previous: Indices) -> Indices:
    root = np.where(previous < 0, np.arange(len(previous)), previous)
    while (root[root] != root).any():
        root = root[root]
    return root


def judged(
    nodes: Nodes, previous: Indices, root: Indices, dynamics: Dynamics
) -> tuple[np.ndarray, np.ndarray]:
    """By node: whether its track lowers the energy and goes anywhere, and that track's support."""
    ends, size = np.flatnonzero(inverse(previous) < 0), len(root)
    energy, travel = np.zeros((2, size))
    energy[root[ends]] = Histories.along(nodes, previous, dynamics).energy[ends]
    energy[root[ends]] += price_of_a_track(previous, dynamics)
    np.maximum.at(travel, root, np.hypot(*(nodes.place - nodes.place[root]).T))
    is_alive = (energy < 0) & (travel >= dynamics.settings.least_travel)
    energy -= np.bincount(root, nodes.energy * (nodes.energy == _SETTLED), size)
    return is_alive[root], -energy[root] / np.bincount(root, minlength=size)[root]


def _fills(table: np.ndarray, previous: Indices) -> np.ndarray:
    """Objects on the straight way across each gap. They have no shares of their own."""
    after = np.flatnonzero(previous >= 0)
    missing = (table[after, FRAME] - table[previous[after], FRAME]).astype(int) - 1
    step = np.arange(missing.sum()) - np.repeat(missing.cumsum() - missing, missing) + 1
    start, end = table[np.repeat(previous[after], missing)], table[np.repeat(after, missing)]
    fills, part = start.copy(), step / (end[:, FRAME] - start[:, FRAME])
    fills[:, :2] += part[:, None] * (end[:, :2] - start[:, :2])
    fills[:, FRAME] += step
    fills[:, ENERGY:-2] = 0
    return fills


def _spans(found: np.ndarray, track: np.ndarray) -> np.ndarray:
    previous, ends = previous_by_label(track), []
    for links in (previous, inverse(previous)):
        reached = np.arange(len(track))
        for _ in range(SPEED_SPAN):
            reached = np.where(links[reached] < 0, reached, links[reached])
        ends.append(found[reached][:, [0, 1, FRAME]])
    return np.stack(ends, axis=1)
