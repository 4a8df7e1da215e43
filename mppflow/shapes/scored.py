"""Objects with their scores: what the mathematics hands to the table."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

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
    # For the columns that only some models fill, such as height_m or track. NaN is null.
    columns: Mapping[str, np.ndarray] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.objects)

    def __getitem__(self, chosen: NDArray[np.bool_] | NDArray[np.intp]) -> "Scored":
        return replace(
            self,
            objects=self.objects[chosen],
            score=self.score[chosen],
            shares=self.shares[chosen],
            columns={name: values[chosen] for name, values in self.columns.items()},
        )
