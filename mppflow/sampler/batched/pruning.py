"""Pruning from the values of any formulas.

Each removal decides the next, so it cannot be batched. But no object moves, so the formulas are
needed only once: what remains is bookkeeping, which is done on the host.
"""

import heapq
from typing import NamedTuple

import numpy as np

from mppflow.energy.jit import kernel, routine
from mppflow.energy.packed import empty_pool, pool_value, pooled_with


class Ledger(NamedTuple):
    singles: np.ndarray  # (objects, terms): the values of terms of one object, else 0
    poolings: np.ndarray
    first_entry: np.ndarray  # (objects + 1): where each object's entries begin
    entries: np.ndarray  # (entries, 3): a neighbour, the other (or the same again), and the term
    values: np.ndarray
    first_neighbour: np.ndarray
    neighbours: np.ndarray


@routine
def _add_values(
    ledger: Ledger, alive: np.ndarray, slot: int, sign: float, pools: np.ndarray, sums: np.ndarray
) -> None:
    for term in range(len(pools)):
        pools[term] = empty_pool(ledger.poolings[term])
    for entry in range(ledger.first_entry[slot], ledger.first_entry[slot + 1]):
        if alive[ledger.entries[entry, 0]] and alive[ledger.entries[entry, 1]]:
            term = ledger.entries[entry, 2]
            pools[term] = pooled_with(ledger.poolings[term], pools[term], ledger.values[entry])
    for term in range(len(pools)):
        sums[term] += sign * pool_value(ledger.poolings[term], pools[term])


@routine
def _log_intensity(
    ledger: Ledger,
    alive: np.ndarray,
    slot: int,
    weights: np.ndarray,
    pools: np.ndarray,
    out: np.ndarray,
) -> float:
    """Without the constant. Fills `out` with the object's change to each term."""
    for term in range(len(out)):
        out[term] = ledger.singles[slot, term]
    _add_values(ledger, alive, slot, 1.0, pools, out)
    first = ledger.first_neighbour
    for neighbour in ledger.neighbours[first[slot] : first[slot + 1]]:
        if alive[neighbour]:
            alive[slot] = False
            _add_values(ledger, alive, neighbour, -1.0, pools, out)
            alive[slot] = True
            _add_values(ledger, alive, neighbour, 1.0, pools, out)
    total = 0.0
    for term in range(len(out)):
        total -= weights[term] * out[term]
    return total


@kernel
def measure(ledger: Ledger, weights: np.ndarray, changes: np.ndarray, pruning: bool) -> None:
    """Fill `changes` (objects, terms), as `intensities.measure` does."""
    count = len(changes)
    alive, pools, latest = np.ones(count, np.bool_), np.empty(len(weights)), np.empty(count)
    for slot in range(count):
        latest[slot] = _log_intensity(ledger, alive, slot, weights, pools, changes[slot])
    if not pruning:
        return
    queue = [(latest[slot], slot) for slot in range(count)]
    heapq.heapify(queue)
    updated_for, first = np.full(count, -1), ledger.first_neighbour
    while queue:
        value, weakest = heapq.heappop(queue)
        if not alive[weakest] or value != latest[weakest]:
            continue  # a stale entry
        alive[weakest] = False
        for neighbour in ledger.neighbours[first[weakest] : first[weakest + 1]]:
            if not alive[neighbour]:
                continue
            for place in range(first[neighbour] - 1, first[neighbour + 1]):  # itself, then its own
                slot = ledger.neighbours[place] if place >= first[neighbour] else neighbour
                if alive[slot] and updated_for[slot] != weakest:
                    updated_for[slot] = weakest
                    latest[slot] = _log_intensity(
                        ledger, alive, slot, weights, pools, changes[slot]
                    )
                    heapq.heappush(queue, (latest[slot], slot))
