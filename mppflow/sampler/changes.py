"""Exact changes of energy as one object enters or leaves. Every move is made of these."""

import math
from typing import Any

from mppflow.energy.item import Item, Pair
from mppflow.energy.jit import inline, routine
from mppflow.energy.packed import (
    Packed,
    empty_pool,
    pair_value,
    pool_value,
    pooled_with,
    single_value,
    triple_value,
)
from mppflow.energy.term import Pooling
from mppflow.sampler.store import Store, collect, item_at, link, unlink

SLACK = 1.5  # an object may move and grow this much before its neighbours are sought again
POOL, CHANGE = 0, 1  # the rows of Store.own


@inline
def _distance(y: Item, z: Item) -> float:
    return math.sqrt((z.x - y.x) * (z.x - y.x) + (z.y - y.y) * (z.y - y.y))


@inline
def _gather(store: Store, energy: Packed, y: Item) -> int:
    notes = store.notes[0]
    drift = abs(y.x - notes.x) + abs(y.y - notes.y) + max(y.radius - notes.radius, 0.0)
    if notes.gathered < 0 or drift > SLACK:
        radius = max(energy.radius, 2 * energy.triple_radius) + SLACK
        largest = energy.largest_object
        notes.gathered = collect(store, y.x, y.y, radius, y.radius + SLACK, largest, store.near[0])
        notes.x, notes.y, notes.radius = y.x, y.y, y.radius
    return notes.gathered


@inline
def _radius(term: Any, y: Item, z: Item) -> float:
    return term.radius if term.radius > 0 else y.radius + z.radius


@inline
def _received(term: Any, y: Item, z: Item, distance: float) -> tuple[float, float]:
    """What y's pool gets from its neighbour z, and z's from y."""
    pair = Pair(z.x - y.x, z.y - y.y, distance, 1 - distance / _radius(term, y, z))
    value = pair_value(term, (y, z, pair))
    return (value * z.confidence, value * y.confidence) if term.by_confidence else (value, value)


@routine
def insertion_energy(store: Store, energy: Packed, y: Item, into: int) -> float:
    """U(objects and y) − U(objects). Unless `into` is −1, y is then put in that slot."""
    count, own, terms = _gather(store, energy, y), store.own, energy.terms
    for index in range(energy.first_pair):
        own[CHANGE, index] = single_value(terms[index], (y,))
    for index in range(energy.first_pair, len(terms)):
        own[POOL, index], own[CHANGE, index] = empty_pool(terms[index].pooling), 0.0

    for position in range(count):
        slot = store.near[0, position]
        z = item_at(store, slot)
        distance = _distance(y, z)
        for index in range(energy.first_pair, energy.first_triple):
            term = terms[index]
            if distance < _radius(term, y, z):
                taken, given = _received(term, y, z, distance)
                own[POOL, index] = pooled_with(term.pooling, own[POOL, index], taken)
                _give(store, term, index, slot, given, into >= 0)
    for index in range(energy.first_triple, len(terms)):
        _join_triples(store, energy, index, y, into >= 0)

    total = energy.constant
    for index in range(len(terms)):
        if index >= energy.first_pair:
            own[CHANGE, index] += pool_value(terms[index].pooling, own[POOL, index])
        total += terms[index].weight * own[CHANGE, index]
    if into >= 0:
        for index in range(energy.first_pair, len(terms)):
            store.pools[into, index] = own[POOL, index]
        link(store, into, y)
    return total


@inline
def _give(store: Store, term: Any, index: int, slot: int, value: float, keep: bool) -> None:
    before = store.pools[slot, index]
    after = pooled_with(term.pooling, before, value)
    store.own[CHANGE, index] += pool_value(term.pooling, after) - pool_value(term.pooling, before)
    if keep:
        store.pools[slot, index] = after


@routine
def _join_triples(store: Store, energy: Packed, index: int, y: Item, keep: bool) -> None:
    term, near = energy.terms[index], store.near[0, : store.notes[0].gathered]
    store.own[POOL, index] = _least_triple(store, term, y, near, -1)
    for slot in near:
        z = item_at(store, slot)
        if _distance(y, z) < term.radius:
            least = math.inf
            for other in near:
                if other != slot and _distance(z, item_at(store, other)) < term.radius:
                    least = min(least, triple_value(term, (z, y, item_at(store, other))))
            _give(store, term, index, slot, least, keep)


@inline
def _least_triple(store: Store, term: Any, y: Item, near: Any, itself: int) -> float:
    least = math.inf
    for one in near:
        a = item_at(store, one)
        if one != itself and _distance(y, a) < term.radius:
            for other in near:
                b = item_at(store, other)
                if other < one and other != itself and _distance(y, b) < term.radius:
                    least = min(least, triple_value(term, (y, a, b)))
    return least


@routine
def lift(store: Store, energy: Packed, slot: int) -> Item:
    """Take an object out. Its slot stays reserved."""
    y = item_at(store, slot)
    unlink(store, slot)
    for position in range(_gather(store, energy, y)):
        other = store.near[0, position]
        z = item_at(store, other)
        distance = _distance(y, z)
        for index in range(energy.first_pair, len(energy.terms)):
            term = energy.terms[index]
            if distance >= _radius(term, y, z):
                continue
            if index < energy.first_triple:
                given, pool = _received(term, y, z, distance)[1], store.pools[other, index]
                if term.pooling < Pooling.MAX:
                    store.pools[other, index] = pool - given
                    continue
                if abs(given - pool) > 1e-9 or pool == empty_pool(term.pooling):
                    continue  # y did not set the extreme
            _pool_afresh(store, energy, index, other)
    return y


@routine
def _pool_afresh(store: Store, energy: Packed, index: int, slot: int) -> None:
    term, y = energy.terms[index], item_at(store, slot)
    largest = energy.largest_object if term.radius == 0 else -math.inf
    near = store.near[1, : collect(store, y.x, y.y, term.radius, y.radius, largest, store.near[1])]
    if index >= energy.first_triple:
        store.pools[slot, index] = _least_triple(store, term, y, near, slot)
        return
    pool = empty_pool(term.pooling)
    for other in near:
        z = item_at(store, other)
        if other != slot and _distance(y, z) < _radius(term, y, z):
            pool = pooled_with(term.pooling, pool, _received(term, y, z, _distance(y, z))[0])
    store.pools[slot, index] = pool
