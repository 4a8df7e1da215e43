"""A kind of term: one formula, whose keyword defaults are its parameters."""

import importlib
import inspect
from collections.abc import Callable
from dataclasses import dataclass, fields
from enum import IntEnum
from typing import Any

from mppflow.energy.ops import Value
from mppflow.errors import TermError


class Pooling(IntEnum):
    """How an object's value follows from the formula's values over its neighbours."""

    SUM = 0
    SATURATED = 1  # s / (1 + s) of their sum s; the formula must not be negative
    ABSENCE = 2  # 1 if they sum to 0
    MAX = 3  # the largest, and at least 0
    MIN = 4  # the least, or 0 without neighbours


@dataclass(frozen=True)
class Term:
    """A formula over one, two or three objects, and how its values are pooled."""

    formula: Callable[..., Value]
    objects: int  # f(y), f(y, z, pair) symmetric in y and z, or f(y, a, b) symmetric in a and b
    pooling: Pooling
    is_data: bool
    by_confidence: bool  # each neighbour counts in proportion to its confidence
    touching: bool  # neighbours are whatever could touch the object, not those within a radius
    directed: bool = False  # f(y, z) is what y gets from z, and need not equal f(z, y)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle a built-in term by name, so that a worker still knows it as one."""
        if self.is_built_in:
            return _term_in, (self.formula.__module__, self.kind)
        return Term, tuple(getattr(self, field.name) for field in fields(self))

    @property
    def is_built_in(self) -> bool:
        """Whether mppflow defines it, so that it can be compiled and stored by name."""
        module = self.formula.__module__
        return module.startswith("mppflow.") and _term_in(module, self.kind) == self

    @property
    def kind(self) -> str:
        return self.formula.__name__

    @property
    def defaults(self) -> dict[str, float]:
        """The term's parameters and their default values, in the formula's order."""
        parameters = inspect.signature(self.formula).parameters.values()
        return {p.name: float(p.default) for p in parameters if p.default is not p.empty}


def _term_in(module: str, kind: str) -> Term | None:
    return getattr(importlib.import_module(module), kind, None)


def term(
    objects: int = 1,
    pooling: Pooling = Pooling.SUM,
    *,
    is_data: bool = False,
    by_confidence: bool = False,
    touching: bool = False,
    directed: bool = False,
) -> Callable[[Callable[..., Value]], Term]:
    """Return a decorator that makes an energy term of a function on torch tensors.

    The function's keyword defaults are the term's parameters.

    Args:
        objects: 1 for `f(y)`, 2 for `f(y, z, pair)` over neighbours `z`, 3 for `f(y, a, b)`.
        pooling: How the values over an object's neighbours combine.
        is_data: Whether it counts towards `data_share` instead of `prior_share`.
        by_confidence: Whether each neighbour counts in proportion to its confidence.
        touching: Whether neighbours are the objects whose enclosing circles meet.
        directed: Whether `f(y, z, pair)` may differ from `f(z, y, pair)`.

    Example:
        >>> @mppflow.terms.term()
        ... def too_long(y, limit=12.0):
        ...     return (y.length - limit).relu()
    """
    if callable(objects):
        raise TermError("term needs its brackets: write @term()")
    if objects not in (1, 2, 3) or (objects != 2 and (by_confidence or touching or directed)):
        raise TermError(
            "a term takes 1, 2 or 3 objects; by_confidence, touching and directed need 2"
        )
    if objects == 3 and pooling != Pooling.MIN:
        raise TermError("a term of three objects must be pooled by Pooling.MIN")
    return lambda formula: Term(
        formula, objects, pooling, is_data, by_confidence, touching, directed
    )
