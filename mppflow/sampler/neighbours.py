"""The neighbours of the object in hand, copied side by side so that loops over them vectorise."""

import math
from collections.abc import Callable
from typing import Any

from mppflow.energy.item import Item, Pair
from mppflow.energy.jit import formula, inline, vectorised
from mppflow.energy.packed import Packed, empty_pool, record_parameters, switch
from mppflow.energy.term import Term
from mppflow.sampler.store import DISTANCE, FIELDS, GIVEN, RADIUS, TAKEN, Store, collect

SLACK = 1.5  # an object may move and grow this much before its neighbours are sought again


@inline
def gather(store: Store, energy: Packed, y: Item) -> int:
    """List what could neighbour y in `store.near[0]` and `store.around`, and count it."""
    notes, around = store.notes[0], store.around
    drift = abs(y.x - notes.x) + abs(y.y - notes.y) + max(y.radius - notes.radius, 0.0)
    if notes.gathered < 0 or drift > SLACK:
        radius = max(energy.radius, 2 * energy.triple_radius) + SLACK
        largest = energy.largest_object
        notes.gathered = collect(store, y.x, y.y, radius, y.radius + SLACK, largest, store.near[0])
        notes.x, notes.y, notes.radius = y.x, y.y, y.radius
        notes.touching = _touching_first(store.items, store.near[0, : notes.gathered], y)
        near, items = store.near, store.items
        for place in range(notes.gathered):
            slot = near[0, place]
            for field in range(FIELDS):
                around[field, place] = items[slot, field]
    _measure_distances(around, notes.gathered, y.x, y.y)
    return notes.gathered


@inline
def within_reach(store: Store, term: Any) -> int:
    """How many of those gathered a term must look at."""
    return store.notes[0].gathered if term.radius > 0 else store.notes[0].touching


@inline
def _touching_first(items: Any, near: Any, y: Item) -> int:
    count = 0
    for place in range(len(near)):
        slot = near[place]
        dx, dy, limit = items[slot, 0] - y.x, items[slot, 1] - y.y, items[slot, RADIUS] + y.radius
        if dx * dx + dy * dy < (limit + SLACK) * (limit + SLACK):
            near[count], near[place] = slot, near[count]
            count += 1
    return count


@vectorised
def _measure_distances(around: Any, count: int, x: float, y: float) -> None:
    for place in range(count):
        dx, dy = around[0, place] - x, around[1, place] - y
        around[DISTANCE, place] = math.sqrt(dx * dx + dy * dy)


def _exchange_of(term: Term) -> Callable[..., float]:
    function, used = formula(term.formula), len(term.defaults)
    touching, by_confidence, pooling = term.touching, term.by_confidence, int(term.pooling)

    def exchange(record: Any, arguments: tuple) -> float:
        y, a, count = arguments
        parameters, reach = record_parameters(record)[:used], record.radius
        nothing = empty_pool(pooling)
        for k in range(count):
            z = Item(
                a[0, k], a[1, k], a[2, k], a[3, k], a[4, k], a[5, k], a[6, k],
                a[7, k], a[8, k], a[9, k], a[10, k], a[11, k], a[12, k],
            )  # fmt: skip
            distance, radius = a[DISTANCE, k], y.radius + z.radius if touching else reach
            taken = given = nothing
            if distance < radius:
                pair = Pair(z.x - y.x, z.y - y.y, distance, 1 - distance / radius)
                taken = given = function(y, z, pair, *parameters)
                if by_confidence:
                    taken, given = taken * z.confidence, given * y.confidence
            a[TAKEN, k], a[GIVEN, k] = taken, given
        return 0.0

    return vectorised(exchange)


# exchange(term, (y, store.around, count)) fills in what y's pool takes from each neighbour, and
# what it gives to theirs.
exchange = switch(2, _exchange_of)
