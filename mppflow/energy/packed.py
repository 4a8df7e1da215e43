"""An energy as arrays, and the built-in formulas by number: one compilation serves every model."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mppflow.energy.energy import Energy
from mppflow.energy.jit import formula, inline
from mppflow.energy.term import Pooling, Term
from mppflow.energy.terms import BUILT_IN

PARAMETERS = 8
TERM_RECORD = np.dtype(
    [
        ("code", "i8"),
        ("pooling", "i8"),
        ("by_confidence", "i8"),
        ("place", "i8"),  # in the energy's own order of terms
        ("weight", "f8"),
        ("radius", "f8"),  # 0 for a term of touching objects
        ("parameters", "f8", PARAMETERS),
    ]
)


class Packed(NamedTuple):
    terms: np.ndarray  # of TERM_RECORD: those of one object, then of two, then of three
    first_pair: int
    first_triple: int
    constant: float
    radius: float  # the largest of any term
    triple_radius: float
    largest_object: float  # its radius, or −∞ if no term asks what touches


def packed(energy: Energy) -> Packed:
    entries = sorted(enumerate(energy.terms), key=lambda pair: pair[1].term.objects)
    terms = np.zeros(len(entries), TERM_RECORD)
    for index, (place, entry) in enumerate(entries):
        term = entry.term
        terms[index] = (
            list(BUILT_IN).index(term.kind),
            term.pooling,
            term.by_confidence,
            place,
            entry.weight,
            0 if term.touching or term.objects == 1 else entry.radius,
            np.pad(entry.parameters, (0, PARAMETERS - len(entry.parameters))),
        )
    first_pair = sum(entry.term.objects < 2 for entry in energy.terms)
    first_triple = sum(entry.term.objects < 3 for entry in energy.terms)
    touching = any(entry.term.touching for entry in energy.terms)
    return Packed(
        terms,
        first_pair,
        first_triple,
        float(energy.constant),
        float(terms["radius"].max(initial=0)),
        float(terms["radius"][first_triple:].max(initial=0)),
        energy.ranges.longest_diagonal / 2 if touching else -np.inf,
    )


def _branch(code: int, term: Term, otherwise: Callable[..., float]) -> Callable[..., float]:
    function, count = formula(term.formula), len(term.defaults)

    def value(record: Any, arguments: tuple) -> float:
        if record.code == code:
            p = record.parameters
            parameters = (p[0], p[1], p[2], p[3], p[4], p[5], p[6], p[7])
            return function(*(arguments + parameters[:count]))
        return otherwise(record, arguments)

    return inline(value)


def _switch(objects: int) -> Callable[..., float]:
    """value(record, arguments) over the terms of that many objects, inlined into one switch."""
    value = inline(lambda record, arguments: 0.0)
    for code, term in enumerate(BUILT_IN.values()):
        if term.objects == objects:
            value = _branch(code, term, value)
    return value


single_value, pair_value, triple_value = _switch(1), _switch(2), _switch(3)


@inline
def empty_pool(pooling: int) -> float:
    return np.inf if pooling == Pooling.MIN else 0.0


@inline
def pooled_with(pooling: int, pool: float, value: float) -> float:
    if pooling < Pooling.MAX:
        return pool + value
    return max(pool, value) if pooling == Pooling.MAX else min(pool, value)


@inline
def pool_value(pooling: int, pool: float) -> float:
    if pooling == Pooling.SATURATED:
        return pool / (1 + pool)
    if pooling == Pooling.ABSENCE:
        return 1.0 if pool == 0 else 0.0
    return 0.0 if pool == np.inf else pool
