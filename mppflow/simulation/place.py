"""A kind of made-up ground, which is drawn a block at a time."""

import importlib
import pkgutil
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mppflow.errors import SettingsError
from mppflow.settings import suggestion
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


def place_for(model: str) -> Place:
    known = [module.name for module in pkgutil.iter_modules(places.__path__)]
    family = model.partition("-")[0]  # the variants of a model share its place
    if family not in known:
        raise SettingsError(
            f"there is no simulator for model '{model}': {suggestion(model, known)}"
        )
    return importlib.import_module(f"{places.__name__}.{family}").PLACE
