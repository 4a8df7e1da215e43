"""The places that deserve full resolution when the whole scene cannot have it."""

import numpy as np
import pandas as pd

from mppflow.shapes.objects import LENGTH, Objects
from mppflow.shapes.window import Window

CELL = 256  # the objects of one such square share a window
CHIP_LENGTHS = 1.6  # a long object's chip, in lengths of it; drawing.js has the same figure
MOST_CHIP = 500


def close_ups(objects: Objects, chip: float) -> list[Window]:
    """Windows that hold every object's chip. Those with the most objects a pixel come first."""
    centres = objects[:, :2]
    reach = np.fmax(chip, CHIP_LENGTHS * objects[:, [LENGTH]]).clip(max=MOST_CHIP) / 2 + 1
    edges = pd.DataFrame(np.hstack([np.floor(centres - reach), np.ceil(centres + reach)]))
    cells = edges.astype(int).groupby(list((centres // CELL).T))
    low, high = cells[[0, 1]].min().to_numpy(), cells[[2, 3]].max().to_numpy()
    order = np.argsort((high - low).prod(axis=1) / cells.size().to_numpy(), kind="stable")
    return [Window(*edges) for edges in np.hstack([low, high])[order].tolist()]
