"""Objects with their scores: what the mathematics hands to the table."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from mppflow.shapes.objects import Objects


@dataclass(frozen=True)
class Scored:
    objects: Objects
    score: NDArray[np.float64]  # the probability that each object is real
    shares: NDArray[np.float64]  # (objects, terms); a row sums to the log intensity
    terms: tuple[str, ...]
    is_data: tuple[bool, ...]  # by term: a data term, or a prior

    def __len__(self) -> int:
        return len(self.objects)

    def __getitem__(self, chosen: NDArray[np.bool_] | NDArray[np.intp]) -> "Scored":
        return replace(
            self, objects=self.objects[chosen], score=self.score[chosen], shares=self.shares[chosen]
        )
