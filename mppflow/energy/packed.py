"""An energy as arrays, and the built-in formulas by number: one compilation serves every model."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mppflow.energy.energy import Energy
from mppflow.energy.jit import formula, inline
from mppflow.energy.term import Pooling, Term
from mppflow.energy.terms import BUILT_IN

Case = Callable[[Any, tuple], float]  # of a TERM_RECORD, and arguments

PARAMETERS = 8
TERM_RECORD = np.dtype(
    [
        ("code", "i8"),
        ("pooling", "i8"),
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


@inline
def record_parameters(record: Any) -> tuple[float, ...]:
    p = record.parameters
    return p[0], p[1], p[2], p[3], p[4], p[5], p[6], p[7]


def _value_of(term: Term) -> Case:
    function, used = formula(term.formula), len(term.defaults)
    return inline(
        lambda record, arguments: function(*(arguments + record_parameters(record)[:used]))
    )


def _branch(code: int, case: Case, otherwise: Case) -> Case:
    def chosen(record: Any, arguments: tuple) -> float:
        return case(record, arguments) if record.code == code else otherwise(record, arguments)

    return inline(chosen)


def switch(objects: int, case_of: Callable[[Term], Case] = _value_of) -> Case:
    """One function over the terms of that many objects, which picks its case by the record."""
    chosen = inline(lambda record, arguments: 0.0)
    for code, term in enumerate(BUILT_IN.values()):
        if term.objects == objects:
            chosen = _branch(code, case_of(term), chosen)
    return chosen


single_value, triple_value = switch(1), switch(3)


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
