"""An energy as arrays, with its formulas by address: one compiled sampler serves every model."""

from typing import Any, NamedTuple

import numpy as np

from mppflow.energy.jit import inline
from mppflow.energy.term import Pooling

PARAMETERS = 8
TERM_RECORD = np.dtype(
    [
        ("address", "i8"),  # of its plug-in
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


@inline
def numbers_of(record: Any) -> int:
    """The address of a term's radius, which its parameters follow."""
    return record.parameters.ctypes.data - np.uint64(8)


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
