"""A term's formula as a C function, in one form for each number of objects."""

import math
from functools import cache
from typing import Any

from mppflow.energy.item import FIELDS, Item, Pair
from mppflow.energy.jit import formula, plug_in
from mppflow.energy.packed import empty_pool, pool_value, pooled_with
from mppflow.energy.term import Pooling, Term

# Neighbours are handed over field by field. These rows follow the fields: what the object's pool
# takes from each neighbour, what it gives to theirs, and their pools for each term.
TAKEN, GIVEN, POOLS = range(FIELDS, FIELDS + 3)

# Each term replaces these with its own.
PLUGGED: Any = None
USED = POOLING = 0
TOUCHING = BY_CONFIDENCE = DIRECTED = False


@formula
def _item(a: Any, k: int, s: int) -> Item:
    return Item(
        a[k], a[k + s], a[k + 2 * s], a[k + 3 * s], a[k + 4 * s], a[k + 5 * s], a[k + 6 * s],
        a[k + 7 * s], a[k + 8 * s], a[k + 9 * s], a[k + 10 * s], a[k + 11 * s], a[k + 12 * s],
        a[k + 13 * s], a[k + 14 * s], a[k + 15 * s], a[k + 16 * s], a[k + 17 * s], a[k + 18 * s],
        a[k + 19 * s], a[k + 20 * s], a[k + 21 * s],
    )  # fmt: skip


@formula
def _parameters(p: Any) -> tuple[float, ...]:
    return p[1], p[2], p[3], p[4], p[5], p[6], p[7], p[8]


def _single(p: Any, y: Any) -> float:
    return PLUGGED(_item(y, 0, 1), *_parameters(p)[:USED])


def _triple(p: Any, y: Any, a: Any, b: Any) -> float:
    return PLUGGED(_item(y, 0, 1), _item(a, 0, 1), _item(b, 0, 1), *_parameters(p)[:USED])


def _exchange(p: Any, held: Any, a: Any, stride: int, count: int, term: int, own: Any) -> float:
    """Fill in TAKEN, GIVEN and the object's `own` pool. Gives the change to the others' values."""
    y, parameters, reach = _item(held, 0, 1), _parameters(p)[:USED], p[0]
    nothing = empty_pool(POOLING)
    for k in range(count):
        z = _item(a, k, stride)
        dx, dy = z.x - y.x, z.y - y.y
        distance, radius = math.sqrt(dx * dx + dy * dy), y.radius + z.radius if TOUCHING else reach
        taken = given = nothing
        if distance < radius:
            nearness = 1 - distance / radius
            taken = given = PLUGGED(y, z, Pair(dx, dy, distance, nearness), *parameters)
            if DIRECTED:
                given = PLUGGED(z, y, Pair(-dx, -dy, distance, nearness), *parameters)
            if BY_CONFIDENCE:
                taken, given = taken * z.confidence, given * y.confidence
        a[TAKEN * stride + k], a[GIVEN * stride + k] = taken, given
    pool, change = nothing, 0.0
    for k in range(count):
        before, given = a[(POOLS + term) * stride + k], a[GIVEN * stride + k]
        pool = pooled_with(POOLING, pool, a[TAKEN * stride + k])
        if POOLING == Pooling.SATURATED:  # one division in place of two
            change += given / ((1 + before) * (1 + before + given))
        else:
            after = pooled_with(POOLING, before, given)
            change += pool_value(POOLING, after) - pool_value(POOLING, before)
    own[0] = pool
    return change


_FORMS: dict[int, tuple[Any, str]] = {
    1: (_single, "f8(P, P)"),
    2: (_exchange, "f8(P, P, P, i8, i8, i8, P)"),
    3: (_triple, "f8(P, P, P, P)"),
}


@cache
def plugged(term: Term) -> Any:
    template, signature = _FORMS[term.objects]
    return plug_in(
        template,
        signature.replace("P", "CPointer(f8)"),
        term.formula,
        is_vectorised=term.objects == 2,
        USED=len(term.defaults),
        POOLING=int(term.pooling),
        TOUCHING=term.touching,
        BY_CONFIDENCE=term.by_confidence,
        DIRECTED=term.directed,
    )
