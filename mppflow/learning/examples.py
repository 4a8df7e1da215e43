"""A labelled image on a model's grid."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from mppflow.shapes.objects import Objects


@dataclass(frozen=True)
class Example:
    name: str
    pixels: NDArray[np.uint8]  # (height, width, bands), black where there is no data
    objects: Objects
    difficult: NDArray[np.bool_]
