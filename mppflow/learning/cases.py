"""A labelled image as the energy sees it: through the network's maps."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from mppflow.energy.maps import Sites
from mppflow.learning.examples import Example
from mppflow.network.inference import Predictor
from mppflow.shapes.objects import Objects
from mppflow.shapes.window import Window


@dataclass(frozen=True)
class Case:
    name: str
    bounds: Window
    sites: Sites
    objects: Objects
    difficult: NDArray[np.bool_]
    pixels: NDArray[np.uint8] | None = None  # for the surroundings


def case_of(example: Example, predictor: Predictor) -> Case:
    height, width = example.pixels.shape[:2]
    sites = predictor.sites_of_image(example.pixels)
    bounds = Window(0, 0, width, height)
    return Case(example.name, bounds, sites, example.objects, example.difficult, example.pixels)
