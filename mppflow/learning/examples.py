"""A labelled image on a model's grid."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from mppflow.shapes.objects import Objects


@dataclass(frozen=True)
class Example:
    name: str
    pixels: NDArray[np.uint8]  # (height, width, bands), black where there is no data
    objects: Objects
    difficult: NDArray[np.bool_]
    # Red, green and blue, where `pixels` hold near-infrared: one network learns to read both.
    true_colour: NDArray[np.uint8] | None = field(default=None, kw_only=True)
