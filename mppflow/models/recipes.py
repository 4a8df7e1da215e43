"""The energy that a new model starts from, before any weight is learned."""

from mppflow.energy.energy import Energy, WeightedTerm, weighted
from mppflow.shapes.marks import MarkRanges


def starting_energy(shape: str, ranges: MarkRanges) -> Energy:
    terms: tuple[WeightedTerm, ...]
    if shape == "point":
        terms = (
            weighted("position", 5.0),
            weighted("repulsion", 20.0, radius=3.0),
            weighted("crowd", -0.5, radius=24.0),
            weighted("collinearity", 0.1),
        )
        return Energy(-8.0, terms, ranges)
    terms = (
        weighted("position", 5.0),
        *(weighted(mark, 0.4) for mark in ("width", "length", "angle")),
        weighted("overlap", 20.0, threshold=0.15),
        weighted("company", -1.0, radius=24.0),
    )
    return Energy(-11.0, terms, ranges)
