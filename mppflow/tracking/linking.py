"""Linking objects into tracks, a window of frames at a time, however long the sequence.

All tracks are cut between two frames, and the heads and tails are joined again in the best way.
That one move holds every split, merge and exchange there. Filters run from both ends, so each join
is judged by the whole of both pieces.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from mppflow.shapes import COLUMNS
from mppflow.tracking.false_tracks import Track, find_parts
from mppflow.tracking.kalman import (
    PLACE,
    VELOCITY,
    Dynamics,
    Histories,
    Indices,
    Nodes,
    best_pairs,
    inverse,
    near_pairs,
    persistence,
    step_terms,
    step_weights,
)

# Tracks grow a frame at a time, then any pieces may join, and last the unworthy count as dead.
GROWING, JOINING, JUDGING = range(3)
STAGES = (GROWING, GROWING, JOINING, JOINING, JUDGING, JUDGING)
_NEVER = -1e9


def link(nodes: Nodes, previous: Indices, first: int, dynamics: Dynamics) -> Indices:
    """Return each node's predecessor. Those of frames before `first` keep the ones given."""
    if not len(previous):
        return previous
    previous, cuts = previous.copy(), np.arange(first - 1, nodes.frame[-1])
    other_way = nodes.reversed()
    future = Histories.along(other_way, _turned(previous), dynamics)
    for stage in STAGES:
        future = _sweep(nodes, previous, future, cuts, stage, dynamics)
        nodes, other_way, previous, cuts = other_way, nodes, _turned(previous), -1 - cuts[::-1]
    return previous


def price_of_a_track(previous: Indices, dynamics: Dynamics) -> float:
    tracks = max(int((previous < 0).sum()), 1)
    return persistence(tracks + 1, dynamics.settings) - persistence(tracks, dynamics.settings)


def _turned(previous: Indices) -> Indices:
    following = inverse(previous)[::-1]
    return np.where(following < 0, -1, len(previous) - 1 - following)


def _sweep(
    nodes: Nodes,
    previous: Indices,
    future: Histories,
    cuts: np.ndarray,
    stage: int,
    dynamics: Dynamics,
) -> Histories:
    """Relink the tracks across each of `cuts` in turn, changing `previous` in place.

    `future` is the result of the sweep before, which ran the other way.
    """
    future, past = Histories(*(part[::-1] for part in future)), Histories.alone(nodes, dynamics)
    following, frame, price = inverse(previous), nodes.frame, price_of_a_track(previous, dynamics)
    span, weights = dynamics.settings.longest_gap + 1, step_weights(dynamics.settings)
    for cut in range(frame[0], frame[-1] + 1):
        past.extend(nodes, previous, cut, dynamics)
        heads = nodes.between(cut + 1 - span, cut)
        tails = nodes.between(cut + 1, cut + span)
        if not len(cuts) or not cuts[0] <= cut <= cuts[-1]:
            continue
        heads = heads[(following[heads] < 0) | (frame[following[heads]] > cut)]
        is_first = previous[tails] < 0
        tails = tails[np.where(is_first, True, frame[previous[tails]] <= cut)]
        if stage == GROWING:
            tails = tails[(frame[tails] == cut + 1) | (future.length[tails] > 2)]
        here, there = _at(past, heads, cut - frame[heads]), _at(future, tails, frame[tails] - cut)
        one, other = near_pairs(here, there, dynamics.top_speed)
        one, other = heads[one], tails[other]
        frames = frame[other] - frame[one]
        distance = np.hypot(*(nodes.place[one] - nodes.place[other]).T)
        is_possible = (frames <= span) & (distance <= frames * dynamics.top_speed)
        one, other, frames = one[is_possible], other[is_possible], frames[is_possible]
        ahead = dynamics.predicted(past.states[one], frames)
        gain = price - step_terms(past, one, ahead, future, other, frames, dynamics) @ weights
        if view := dynamics.view:
            behind = dynamics.predicted(future.states[other], frames)
            gain[(frames > 1) & ~(view.contains(ahead) & view.contains(behind))] = _NEVER
        if stage == JUDGING:
            head, tail = past.energy[one] + price, future.energy[other] + price
            gain = np.minimum(head, 0) + np.minimum(tail, 0) - np.minimum(head + tail - gain, 0)
        one, other = best_pairs(one, other, gain)
        previous[following[heads][following[heads] >= 0]] = -1
        following[heads] = -1
        following[one], previous[other] = other, one
    return past


def _at(histories: Histories, chosen: Indices, frames: np.ndarray) -> np.ndarray:
    states = histories.states[chosen]
    return states[:, PLACE] + frames[:, None] * states[:, VELOCITY]


STRIDE, CONTEXT = 96, 32  # frames that are settled at once, and that are seen before and after
SPEED_SPAN = 2  # frames each way
REBATE = 0.375  # of a track's price, for each end at which the sequence cuts it off
_SETTLED = -1e4  # the energy of a track that has been given out, and so must live

# One table of numbers: an object's five columns, these, and then its shares of the log intensity.
FRAME, BRIGHTNESS, CLASS, ENERGY, SHARES = range(5, 10)


class TrackBatch(NamedTuple):
    """The tracked objects of some frames, by frame and label."""

    found: np.ndarray
    track: np.ndarray
    support: np.ndarray  # minus its track's energy, for each object in it
    span: np.ndarray  # (objects, 2, 3): x, y and frame of its track, a little before and after

    @property
    def shares(self) -> np.ndarray:
        """Each object's shares of its log intensity, its track's last."""
        return np.column_stack([self.found[:, SHARES:], self.support])


def stitch(
    frames: Iterable[np.ndarray],
    count: int,
    dynamics: Dynamics,
    fills_gaps: bool = True,
    costs_of: Callable[[list[Track], range], np.ndarray] | None = None,
    has_parts: bool = False,
) -> Iterator[TrackBatch]:
    """Yield the tracks of `count` frames, whose objects `frames` gives in turn.

    `costs_of` gives a further cost for each object of each track, and is told which frames were
    linked. `has_parts` says that the evidence may show one thing as several objects.
    """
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
        previous = link(nodes, previous, first, dynamics)

        root = roots(previous)
        is_alive, support = judge_tracks(nodes, previous, root, dynamics)
        if has_parts:
            _join_parts(found, root, is_alive, len(labels))
        if costs_of:
            members, tracks = _tracks(found, root, is_alive)
            costs = costs_of(tracks, range(max(first - CONTEXT, 0), end))
            for rows, cost in zip(members, costs, strict=True):
                is_alive[rows] = support[rows] > cost
                support[rows] -= min(cost, support[rows[0]])
        is_alive[: len(labels)] = True
        is_new = is_alive & (previous < 0) & (nodes.frame >= first) & (nodes.frame < first + STRIDE)
        track = np.append(labels, np.zeros(len(found) - len(labels), int))
        track[is_new] = last_label + 1 + np.arange(is_new.sum())
        last_label, track = last_label + int(is_new.sum()), track[root]

        found[:, CLASS] = _classes_of_tracks(found[:, CLASS].astype(int), root, len(labels))
        table = np.column_stack([found, track, support])
        table = np.vstack([table, _fills(table, previous)]) if fills_gaps else table
        table = table[table[:, -2] > 0]
        table = table[np.lexsort((table[:, -2], table[:, FRAME]))]
        found, track, frame = table[:, :-2], table[:, -2].astype(int), table[:, FRAME]
        now = (frame >= first) & (frame < first + STRIDE)
        yield TrackBatch(found[now], track[now], table[now, -1], _spans(found, track)[now])
        kept = now & (frame >= first + STRIDE - CONTEXT)
        settled, labels, waiting = found[kept], track[kept], waiting[STRIDE:]


def _tracks(
    found: np.ndarray, root: Indices, is_alive: np.ndarray
) -> tuple[list[Indices], list[Track]]:
    """Return the nodes of each living track, and the tracks."""
    order = np.flatnonzero(is_alive)[np.argsort(root[is_alive], kind="stable")]
    members = np.split(order, np.flatnonzero(np.diff(root[order])) + 1) if len(order) else []
    return members, [
        Track(found[rows, FRAME], found[rows, :COLUMNS], found[rows, BRIGHTNESS].mean())
        for rows in members
    ]


def _join_parts(found: np.ndarray, root: Indices, is_alive: np.ndarray, settled: int) -> None:
    """Drop the tracks that are parts of others, and move those to the middle of both."""
    members, tracks = _tracks(found, root, is_alive)
    is_settled = np.array([rows[0] < settled for rows in members])
    for part, (whole, offset) in find_parts(tracks, is_settled).items():
        is_alive[members[part]] = False
        share = tracks[part].area / (tracks[part].area + tracks[whole].area)
        fresh = members[whole][members[whole] >= settled]  # the others have been moved already
        found[fresh, :2] += share * np.array([offset.real, offset.imag])


def _classes_of_tracks(classes: Indices, root: Indices, settled: int) -> Indices:
    """Give each node its track's commonest class, which the first `settled` nodes have fixed."""
    votes = np.zeros((len(root), classes.max(initial=0) + 1))
    np.add.at(votes, (root, classes), np.where(np.arange(len(root)) < settled, len(root), 1))
    return votes.argmax(axis=1)[root]


def previous_by_label(labels: np.ndarray) -> Indices:
    """Return each object's predecessor with its label, for objects in the order of frames."""
    order, previous = np.argsort(labels, kind="stable"), np.full(len(labels), -1)
    is_same = labels[order][1:] == labels[order][:-1]
    previous[order[1:][is_same]] = order[:-1][is_same]
    return previous


def roots(previous: Indices) -> Indices:
    """Return the first node of each node's track."""
    root = np.where(previous < 0, np.arange(len(previous)), previous)
    while (root[root] != root).any():
        root = root[root]
    return root


def judge_tracks(
    nodes: Nodes, previous: Indices, root: Indices, dynamics: Dynamics
) -> tuple[np.ndarray, np.ndarray]:
    """Return by node whether its track lowers the energy and travels, and the track's support."""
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
