"""The families of models, and the look-up of their terms, moves, evidence and exports by name.

A family is a package beside this file. Its modules are imported only when a name is not found
before them, so a model loads little but its own.
"""

import importlib
from collections.abc import Iterator
from functools import cache
from typing import Any, NamedTuple

from mppflow.energy.energy import RADIUS, WeightedTerm
from mppflow.energy.term import Term
from mppflow.errors import TermError, suggestion
from mppflow.models.base import Evidence, Export
from mppflow.sampler.annealing import Jump


class Family(NamedTuple):
    """A package with `settings.EVIDENCE` and `terms`."""

    package: str
    evidence: str  # the `kind` of [evidence] in model.toml
    has_moves: bool = False  # in `moves.JUMPS`
    has_exports: bool = False  # in `export.EXPORTS`


FAMILIES = (
    Family("plantation", "crowns", has_moves=True),
    Family("harbour", "contrast"),
    Family("buildings", "elevation", has_moves=True, has_exports=True),
    Family("movers", "motion"),
)
_GENERAL_TERMS = ("mppflow.energy.terms.data", "mppflow.energy.terms.priors")


def _module(family: Family, name: str) -> Any:
    return importlib.import_module(f"{__package__}.{family.package}.{name}")


def _terms() -> Iterator[Term]:
    families = (f"{__package__}.{family.package}.terms" for family in FAMILIES)
    for name in (*_GENERAL_TERMS, *families):
        values = vars(importlib.import_module(name)).values()
        yield from (value for value in values if isinstance(value, Term))


def built_in_terms() -> dict[str, Term]:
    """Return every built-in term, by kind."""
    return {term.kind: term for term in _terms()}


@cache
def term_named(kind: str) -> Term:
    """Return the built-in term of a kind."""
    for term in _terms():
        if term.kind == kind:
            return term
    raise TermError(f"unknown term '{kind}': {suggestion(kind, built_in_terms())}")


def weighted(
    term: Term | str, weight: float, name: str = "", radius: float = RADIUS, **parameters: float
) -> WeightedTerm:
    """Give a term its weight and parameters, for a model's `with_terms`.

    Args:
        term: A term, or the name of a built-in one.
        weight: What its value is multiplied by. Higher energy makes an object less likely.
        name: Its name in the table's column `terms`; by default the function's.
        radius: The distance within which objects are neighbours, in pixels of the model's grid.
        parameters: Values in place of the function's keyword defaults.

    Example:
        >>> stricter = model.with_terms(mppflow.terms.weighted(too_long, 2.0, limit=14.0))
    """
    if isinstance(term, str):
        term = term_named(term)
    if not isinstance(term, Term):
        raise TermError("a function is no term yet: put @term() above it")
    for unknown in sorted(parameters.keys() - term.defaults.keys()):
        remedy = suggestion(unknown, term.defaults) if term.defaults else "remove it"
        raise TermError(f"the term '{term.kind}' has no parameter '{unknown}': {remedy}")
    values = tuple(float(value) for value in (term.defaults | parameters).values())
    return WeightedTerm(name or term.kind, term, float(weight), values, float(radius))


def jump_named(name: str) -> Jump:
    """Return the move that `[schedule.jumps]` calls `name`."""
    known: dict[str, Jump] = {}
    for family in FAMILIES:
        known |= _module(family, "moves").JUMPS if family.has_moves else {}
        if name in known:
            return known[name]
    raise ValueError(f"unknown jump '{name}': {suggestion(name, known)}")


def evidence_of(values: dict[str, Any]) -> Evidence:
    """Check the table `[evidence]` of a model.toml by the settings of its kind."""
    families, kind = {family.evidence: family for family in FAMILIES}, str(values.get("kind"))
    if kind not in families:
        raise ValueError(f"unknown evidence '{kind}': {suggestion(kind, families)}")
    return _module(families[kind], "settings").EVIDENCE.model_validate(values)


def export_named(name: str) -> Export:
    """Return the further output that the option `name` of `detect` asks for."""
    tables = (_module(family, "export").EXPORTS for family in FAMILIES if family.has_exports)
    return next(exports[name] for exports in tables if name in exports)
