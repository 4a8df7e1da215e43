"""Each object's Papangelou intensity, term by term: among all the others, or by pruning."""

import heapq

import numpy as np

from mppflow.energy.item import RADIUS
from mppflow.energy.jit import YES, kernel, routine, wide
from mppflow.energy.packed import Packed
from mppflow.sampler.changes import insertion_energy, lift
from mppflow.sampler.store import CHANGE, Store, collect


@routine
def _measure(store: Store, energy: Packed, slot: int, changes: np.ndarray) -> float:
    lift(store, energy, slot)
    total = insertion_energy(store, energy, slot, YES)
    for index in range(len(energy.terms)):
        changes[slot, energy.terms[index].place] = store.own[CHANGE, index]
    return total


@routine
def _neighbours(store: Store, energy: Packed, slot: int, out: np.ndarray) -> int:
    y = store.items[slot]
    return collect(store, y[0], y[1], energy.radius, y[RADIUS], energy.largest_object, out)


@kernel
def measure(store: Store, energy: Packed, changes: np.ndarray, pruning: bool) -> None:
    """Fill `changes` (objects, terms) with what each object adds to each unweighted term.

    Pruning takes the weakest object away, with the changes that it has then, until none is left.
    """
    count = len(changes)
    log_intensity = np.empty(count)
    for slot in range(count):
        log_intensity[slot] = -_measure(store, energy, slot, changes)
    if not pruning:
        return
    queue = [(log_intensity[slot], slot) for slot in range(count)]
    heapq.heapify(queue)
    near, further = np.empty(count + 1, np.int32), np.empty(count + 1, np.int32)
    updated_for = np.full(count, -1)
    while queue:
        value, weakest = heapq.heappop(queue)
        if value != log_intensity[weakest]:
            continue  # a stale entry
        lift(store, energy, weakest)
        log_intensity[weakest] = np.nan
        for neighbour in near[: _neighbours(store, energy, weakest, near)]:
            for index in range(_neighbours(store, energy, wide(neighbour), further)):
                slot = wide(further[index])
                if updated_for[slot] != weakest:
                    updated_for[slot] = weakest
                    log_intensity[slot] = -_measure(store, energy, slot, changes)
                    heapq.heappush(queue, (log_intensity[slot], slot))
