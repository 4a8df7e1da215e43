"""Exact changes of energy as one object enters or leaves. Every move is made of these."""

import math
from typing import Any

from mppflow.energy.jit import call, inline, routine, wide
from mppflow.energy.packed import Packed, empty_pool, numbers_of, pool_value, pooled_with
from mppflow.energy.plugging import GIVEN, POOLS, TAKEN
from mppflow.energy.term import Pooling
from mppflow.sampler.neighbours import exchange, gather, within_reach
from mppflow.sampler.store import CHANGE, POOL, Store, address_of, link, unlink


@inline
def weigh(store: Store, energy: Packed, slot: int, keep: bool) -> float:
    """`insertion_energy`, merged into its caller."""
    gather(store, energy, slot)
    terms, own, total = energy.terms, store.own, energy.constant
    for index in range(energy.first_pair):
        term = terms[index]
        own[CHANGE, index] = call(term.address, (numbers_of(term), address_of(store, slot)))
        total += term.weight * own[CHANGE, index]
    for index in range(energy.first_pair, len(terms)):
        term = terms[index]
        if index < energy.first_triple:
            change = exchange(store, term, index, slot)
            for place in range(within_reach(store, term) if keep else 0):
                before, given = store.around[POOLS + index, place], store.around[GIVEN, place]
                store.pools[store.near[0, place], index] = pooled_with(term.pooling, before, given)
        else:
            change = _join_triples(store, energy, index, slot, keep)
        own[CHANGE, index] = change + pool_value(term.pooling, own[POOL, index])
        total += term.weight * own[CHANGE, index]
    if keep:
        for index in range(energy.first_pair, len(terms)):
            store.pools[slot, index] = own[POOL, index]
        link(store, slot)
    return total


@routine
def insertion_energy(store: Store, energy: Packed, slot: int, keep: bool) -> float:
    """U(objects and the one written in `slot`) − U(objects). With `keep`, it then joins them."""
    return weigh(store, energy, slot, keep)


@inline
def _are_near(store: Store, term: Any, one: int, other: int) -> bool:
    items = store.items
    dx, dy = items[one, 0] - items[other, 0], items[one, 1] - items[other, 1]
    return dx * dx + dy * dy < term.radius * term.radius


@inline
def _triple_value(store: Store, term: Any, y: int, a: int, b: int) -> float:
    objects = address_of(store, y), address_of(store, a), address_of(store, b)
    return call(term.address, (numbers_of(term), *objects))


@routine
def _join_triples(store: Store, energy: Packed, index: int, slot: int, keep: bool) -> float:
    """Set the object's own pool, and give the change to its neighbours' values."""
    term, near, change = energy.terms[index], store.near[0, : store.notes[0].gathered], 0.0
    store.own[POOL, index] = _least_triple(store, term, slot, near)
    for one in near:
        if _are_near(store, term, slot, one):
            before = after = store.pools[one, index]
            for other in near:
                if other != one and _are_near(store, term, one, other):
                    after = min(after, _triple_value(store, term, one, slot, other))
            change += pool_value(term.pooling, after) - pool_value(term.pooling, before)
            if keep:
                store.pools[one, index] = after
    return change


@inline
def _least_triple(store: Store, term: Any, slot: int, near: Any) -> float:
    least = math.inf
    for one in near:
        if one != slot and _are_near(store, term, slot, one):
            for other in near:
                if other < one and other != slot and _are_near(store, term, slot, other):
                    least = min(least, _triple_value(store, term, slot, one, other))
    return least


@routine
def lift(store: Store, energy: Packed, slot: int) -> None:
    """Take an object out. Its slot stays reserved, and still holds it."""
    pools, around = store.pools, store.around
    unlink(store, slot)
    for index in range(energy.first_pair, len(energy.terms)):
        gather(store, energy, slot)  # anew if a neighbour has been pooled afresh
        term, count, stale = energy.terms[index], within_reach(store, energy.terms[index]), 0
        if index < energy.first_triple:
            exchange(store, term, index, slot)
        if term.pooling < Pooling.MAX:
            for place in range(count):
                around[POOLS + index, place] -= around[GIVEN, place]
                pools[store.near[0, place], index] = around[POOLS + index, place]
            continue
        for place in range(count):
            other, pool = store.near[0, place], pools[store.near[0, place], index]
            if index >= energy.first_triple:
                is_stale = _are_near(store, term, slot, other)
            else:  # only if the object set the extreme
                is_stale = pool != empty_pool(term.pooling)
                is_stale = is_stale and abs(around[GIVEN, place] - pool) <= 1e-9
            store.near[1, stale] = other
            stale += is_stale
        for other in store.near[1, :stale]:
            _pool_afresh(store, energy, index, wide(other))
            store.notes[0].gathered = -1


@routine
def _pool_afresh(store: Store, energy: Packed, index: int, slot: int) -> None:
    term = energy.terms[index]
    gather(store, energy, slot)
    near = store.near[0, : within_reach(store, term)]
    if index >= energy.first_triple:
        store.pools[slot, index] = _least_triple(store, term, slot, near)
        return
    exchange(store, term, index, slot)
    pool = empty_pool(term.pooling)
    for place in range(len(near)):
        if near[place] != slot:
            pool = pooled_with(term.pooling, pool, store.around[TAKEN, place])
    store.pools[slot, index] = pool
