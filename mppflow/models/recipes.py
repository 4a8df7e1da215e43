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
        weighted("position", 2.7, threshold=3.0),
        *(weighted(mark, 0.15) for mark in ("width", "length", "angle")),
        weighted("overlap", 20.0, threshold=0.3),
        weighted("crowd", -2.0, radius=48.0, gain=0.4),
    )
    return Energy(-13.0, terms, ranges)
