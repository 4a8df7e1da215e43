"""What is drawn for a model: ground that stands still, or ground on which objects move."""

import importlib
import pkgutil
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mppflow.errors import SettingsError, suggestion
from mppflow.shapes.objects import Objects
from mppflow.simulation import places


class Place(NamedTuple):
    # From a seed, a row and a column: pixels (side, side, bands), and the objects in the block.
    block: Callable[[int, int, int], tuple[np.ndarray, Objects]]
    side: int  # a multiple of 16
    gsd: float
    label: str
    shape: str
    bands: int = 3
    dtype: str = "uint8"


class Movers(NamedTuple):
    """Those in view of one frame, or near it."""

    objects: Objects  # ellipses
    contrast: np.ndarray
    speed: np.ndarray  # in pixels a frame
    key: np.ndarray  # a number that each keeps from frame to frame


class Film(NamedTuple):
    ground: Callable[[int, int], np.ndarray]  # grey levels, from a size and a seed
    movers: Callable[[int, int, int], Movers]  # from those and a frame
    gsd: float
    fps: float
    label: str


def place_for(model: str) -> Place | Film:
    known = [module.name for module in pkgutil.iter_modules(places.__path__)]
    family = model.partition("-")[0]  # the variants of a model share its place
    if family not in known:
        raise SettingsError(
            f"there is no simulator for model '{model}': {suggestion(model, known)}"
        )
    return importlib.import_module(f"{places.__name__}.{family}").PLACE
