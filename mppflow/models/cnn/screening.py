"""Skipping empty ground: from the cells that may hold an object to the windows worth computing.

Cells are anchored to the scene, and each window is computed with its whole receptive field, so the
maps depend neither on how cells are grouped nor on the chunks.
"""

import numpy as np
from numpy.typing import NDArray

from mppflow.models.cnn.windows import STRIDE
from mppflow.shapes import Window
from mppflow.utils.squares import over_squares

CELL = STRIDE  # pixels a side
DILATION = 2  # cells
SURE, NEAR = 1.0, 7  # a logit, and cells: as many as CONFIRMATION_RADIUS leaves room for
NEARLY_FULL = 0.85  # a window of which this share is needed is not worth cutting


def dilated(values: np.ndarray, cells: int = DILATION) -> np.ndarray:
    """Return the highest value round each cell, since an object's maps spill over its edges."""
    return over_squares(np.pad(values, cells, "edge"), 2 * cells + 1, np.maximum)


def alarms(
    logits: NDArray[np.float32], threshold: float
) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    """Return the cells whose alarms are sure, and the local maxima among the other alarms.

    Those near a sure one count as sure: the network runs there anyway.
    """
    is_alarm, is_near = logits >= threshold, dilated(logits >= SURE, NEAR)
    return is_alarm & is_near, is_alarm & ~is_near & (logits == dilated(logits, 1))


def covering_windows(is_live: NDArray[np.bool_], cover: Window, halo: int) -> list[Window]:
    """Return disjoint windows that hold all live cells of `cover`, at a low cost in all.

    A window costs its area with `halo` pixels added to each side's length.
    """
    row, column = np.nonzero(is_live)
    boxes = _boxes(np.stack([column, row]), halo // CELL)[1] if len(row) else []
    return [Window(*(np.multiply(box, CELL) + 2 * cover[:2]).tolist()) for box in boxes]


def _boxes(cells: NDArray[np.intp], halo: int) -> tuple[int, list[tuple[int, ...]]]:
    """Return the cost and the boxes of cells (2, n): one box, or two groups', whichever is less."""
    low, high = cells.min(axis=1), cells.max(axis=1) + 1
    whole = int((high - low + halo).prod()), [(*low, *high)]
    if (high - low).max() <= halo or _needed_share(cells - low[:, None], halo) > NEARLY_FULL:
        return whole
    axis, place = max((_best_cut(cells[axis] - low[axis]), axis) for axis in (0, 1))[::-1]
    is_before = cells[axis] - low[axis] <= place[1]
    one, other = _boxes(cells[:, is_before], halo), _boxes(cells[:, ~is_before], halo)
    return min(whole, (one[0] + other[0], one[1] + other[1]), key=lambda offer: offer[0])


def _best_cut(places: NDArray[np.intp]) -> tuple[float, int]:
    """Return the merit of a cut, and the last place before it: a wide gap near the middle."""
    used = np.flatnonzero(np.bincount(places))
    if len(used) < 2:
        return 0.0, 0
    merit = np.diff(used) * np.sqrt(np.minimum(used[1:], used[-1] - used[:-1]))
    return float(merit.max()), int(used[merit.argmax()])


def _needed_share(cells: NDArray[np.intp], halo: int) -> float:
    """Estimate the share of a box that lies near a cell: that of its squares which hold one."""
    squares = cells // halo
    is_needed = np.zeros(squares.max(axis=1) + 1, bool)
    is_needed[*squares] = True
    return float(is_needed.mean())
