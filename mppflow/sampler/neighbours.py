"""The neighbours of the object in hand, copied side by side so that loops over them vectorise."""

from typing import Any

from mppflow.energy.item import FIELDS, FRAME, RADIUS
from mppflow.energy.jit import call, inline, routine
from mppflow.energy.packed import Packed, numbers_of
from mppflow.energy.plugging import POOLS
from mppflow.sampler.store import POOL, Store, address_of, collect

SLACK = 1.5  # an object may move and grow this much before its neighbours are sought again


@inline
def gather(store: Store, energy: Packed, slot: int) -> None:
    """List what could neighbour an object in `store.near[0]` and `store.around`."""
    notes, items = store.notes[0], store.items
    drift = abs(items[slot, 0] - notes.x) + abs(items[slot, 1] - notes.y)
    if notes.gathered < 0 or drift + max(items[slot, RADIUS] - notes.radius, 0.0) > SLACK:
        _gather_afresh(store, energy, slot)


@routine
def _gather_afresh(store: Store, energy: Packed, slot: int) -> None:
    notes, items, around, pools = store.notes[0], store.items, store.around, store.pools
    x, y, own, near = items[slot, 0], items[slot, 1], items[slot, RADIUS], store.near[0]
    radius = max(energy.radius, 2 * energy.triple_radius) + SLACK
    count = collect(store, x, y, radius, own + SLACK, energy.largest_object, near)
    notes.x, notes.y, notes.radius, notes.gathered, notes.touching = x, y, own, count, 0
    for place in range(count):
        other = near[place]
        dx, dy, limit = items[other, 0] - x, items[other, 1] - y, items[other, RADIUS] + own + SLACK
        if dx * dx + dy * dy < limit * limit:
            near[notes.touching], near[place] = other, near[notes.touching]
            notes.touching += 1
    for place in range(count):
        other = near[place]
        for field in range(FRAME):
            around[field, place] = items[other, field]
        if notes.is_probed:
            for field in range(FRAME, FIELDS):
                around[field, place] = items[other, field]
        for index in range(energy.first_pair, energy.first_triple):
            around[POOLS + index, place] = pools[other, index]


@inline
def within_reach(store: Store, term: Any) -> int:
    """How many of those gathered a term must look at."""
    return store.notes[0].gathered if term.radius > 0 else store.notes[0].touching


@inline
def exchange(store: Store, term: Any, index: int, slot: int) -> float:
    """Run a pair term's plug-in on an object and those gathered for it."""
    around, own = store.around, store.own[POOL, index:].ctypes.data
    held, count = address_of(store, slot), within_reach(store, term)
    words = numbers_of(term), held, around.ctypes.data, around.shape[1], count, index, own
    return call(term.address, words)
