"""Exact changes of energy as one object enters or leaves. Every move is made of these."""

import math
from typing import Any

from mppflow.energy.item import Item
from mppflow.energy.jit import inline, routine, vectorised
from mppflow.energy.packed import (
    Packed,
    empty_pool,
    pool_value,
    pooled_with,
    single_value,
    triple_value,
)
from mppflow.energy.term import Pooling
from mppflow.sampler.neighbours import exchange, gather, within_reach
from mppflow.sampler.store import GIVEN, TAKEN, Store, item_at, link, unlink

POOL, CHANGE = 0, 1  # the rows of Store.own


@inline
def _distance(y: Item, z: Item) -> float:
    return math.sqrt((z.x - y.x) * (z.x - y.x) + (z.y - y.y) * (z.y - y.y))


@routine
def insertion_energy(store: Store, energy: Packed, y: Item, into: int) -> float:
    """U(objects and y) − U(objects). Unless `into` is −1, y is then put in that slot."""
    gather(store, energy, y)
    terms, own, near, around, pools = energy.terms, store.own, store.near, store.around, store.pools
    for index in range(energy.first_pair):
        own[CHANGE, index] = single_value(terms[index], (y,))
    for index in range(energy.first_pair, energy.first_triple):
        pooling, count = terms[index].pooling, within_reach(store, terms[index])
        exchange(terms[index], (y, around, count))
        own[POOL, index], own[CHANGE, index] = _pooled(pooling, around, pools, near, count, index)
        for place in range(count if into >= 0 else 0):
            slot = near[0, place]
            pools[slot, index] = pooled_with(pooling, pools[slot, index], around[GIVEN, place])
    for index in range(energy.first_triple, len(terms)):
        own[CHANGE, index] = 0.0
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


@vectorised
def _pooled(
    pooling: int, around: Any, pools: Any, near: Any, count: int, index: int
) -> tuple[float, float]:
    """An object's own pool, and its change to its neighbours' values."""
    pool, change = empty_pool(pooling), 0.0
    if pooling == Pooling.SATURATED:  # the widest terms, so they get a loop of their own
        for place in range(count):
            before, given = 1 + pools[near[0, place], index], around[GIVEN, place]
            pool += around[TAKEN, place]
            change += given / (before * (before + given))
        return pool, change
    for place in range(count):
        before = pools[near[0, place], index]
        after = pooled_with(pooling, before, around[GIVEN, place])
        pool = pooled_with(pooling, pool, around[TAKEN, place])
        change += pool_value(pooling, after) - pool_value(pooling, before)
    return pool, change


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
    y, pools = item_at(store, slot), store.pools
    unlink(store, slot)
    for index in range(energy.first_pair, len(energy.terms)):
        gather(store, energy, y)  # anew if a neighbour has been pooled afresh
        term, count, stale = energy.terms[index], within_reach(store, energy.terms[index]), 0
        if index < energy.first_triple:
            exchange(term, (y, store.around, count))
        if term.pooling < Pooling.MAX:
            for place in range(count):
                pools[store.near[0, place], index] -= store.around[GIVEN, place]
            continue
        for place in range(count):
            other, given = store.near[0, place], store.around[GIVEN, place]
            if index >= energy.first_triple:
                is_stale = _distance(y, item_at(store, other)) < term.radius
            else:  # only if y set the extreme
                pool = pools[other, index]
                is_stale = pool != empty_pool(term.pooling) and abs(given - pool) <= 1e-9
            store.near[1, stale] = other
            stale += is_stale
        for other in store.near[1, :stale]:
            _pool_afresh(store, energy, index, other)
    return y


@routine
def _pool_afresh(store: Store, energy: Packed, index: int, slot: int) -> None:
    term, y = energy.terms[index], item_at(store, slot)
    gather(store, energy, y)
    near = store.near[0, : within_reach(store, term)]
    if index >= energy.first_triple:
        store.pools[slot, index] = _least_triple(store, term, y, near, slot)
        return
    exchange(term, (y, store.around, len(near)))
    pool = empty_pool(term.pooling)
    for place in range(len(near)):
        if near[place] != slot:
            pool = pooled_with(term.pooling, pool, store.around[TAKEN, place])
    store.pools[slot, index] = pool
