"""What a user needs to write a term of their own."""

from mppflow.energy.energy import weighted
from mppflow.energy.item import Item, Pair
from mppflow.energy.term import Pooling, term

__all__ = ["Item", "Pair", "Pooling", "term", "weighted"]
