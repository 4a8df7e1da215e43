"""Splitting and merging tracks.

All tracks are cut between two frames, and the heads and tails are joined again in the best way.
That one move holds every split, merge and exchange there. Filters run from both ends, so each join
is judged by the whole of both pieces.
"""

import numpy as np

from mppflow.tracking.filters import PLACE, VELOCITY, Dynamics
from mppflow.tracking.pairing import Indices, best_pairs, near_pairs
from mppflow.tracking.paths import Histories, Nodes, inverse, persistence, step_terms, step_weights

# Tracks grow a frame at a time, then any pieces may join, and last the unworthy count as dead.
GROWING, JOINING, JUDGING = range(3)
STAGES = (GROWING, GROWING, JOINING, JOINING, JUDGING, JUDGING)
_NEVER = -1e9


def linked(nodes: Nodes, previous: Indices, first: int, dynamics: Dynamics) -> Indices:
    """Each node's predecessor. Those of the frames before `first` keep the ones that are given."""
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
    """Change `previous`. `future` is the result of the sweep before, which ran the other way."""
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
