"""What the pixels of a window say, kept only at the 2 × 2 px sites where a centre could be."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from mppflow.energy.probes import Layers, Probing
from mppflow.shapes.marks import BINS, MARKS
from mppflow.shapes.window import Window

Array = Any  # numpy for the compiled sampler, torch for the torch one

# Centre logits are raised to this floor, and no centre may lie on a pixel that is at it.
FLOOR = -2.3
# A mark's cost, −log p, is stored as a byte in steps of this size.
COST_STEP = 0.05
# Interpolation reads no further than this from a centre.
MARGIN = 4


class Sites(NamedTuple):
    """The maps as a list, which is how they are computed and stored."""

    places: Array  # (sites, 2) int32: x and y of each site's first pixel in the scene
    logits: Array  # (sites, 2, 2) float32, by row and column
    costs: Array  # (sites, MARKS, BINS) uint8
    layers: Layers | None = None  # of a model with a probe; always on the host

    @property
    def arrays(self) -> dict[str, Array]:
        return {"places": self.places, "logits": self.logits, "costs": self.costs}

    def changed(self, change: Callable[[Array], Array]) -> "Sites":
        return Sites(change(self.places), change(self.logits), change(self.costs), self.layers)

    def probing(self) -> Probing:
        return self.layers.probing() if self.layers else Probing()

    def chosen(self, mask: Array) -> "Sites":
        return self.changed(lambda array: array[mask])

    def on_host(self) -> "Sites":
        return self.changed(lambda a: a if isinstance(a, np.ndarray) else a.cpu().numpy())


def joined(parts: Sequence[Sites]) -> Sites:
    lists = zip(*(part.arrays.values() for part in (no_sites(), *parts)), strict=True)
    places, logits, costs = map(np.concatenate, lists)
    return Sites(places, logits, costs)


def no_sites() -> Sites:
    return Sites(
        np.empty((0, 2), np.int32),
        np.empty((0, 2, 2), np.float32),
        np.empty((0, MARKS, BINS), np.uint8),
    )


class Maps(NamedTuple):
    """The maps laid out for look-up by position."""

    left: int
    top: int
    logits: Array  # (height, width) float32
    site_at: Array  # (height / 2, width / 2) int32: a row of `costs`, or −1
    costs: Array
    probing: Probing = Probing()


def lay_out(sites: Sites, window: Window) -> Maps:
    """Maps that can be read at any centre in `window`."""
    cover = window.padded(MARGIN).aligned(2)
    sites = sites.chosen(cover.contains(sites.places))
    column, row = ((sites.places - (cover.left, cover.top)) // 2).T
    site_at = np.full((cover.height // 2, cover.width // 2), -1, np.int32)
    site_at[row, column] = np.arange(len(row))
    logits = np.full((cover.height // 2, 2, cover.width // 2, 2), FLOOR, np.float32)
    logits[row, :, column, :] = sites.logits
    plane = logits.reshape(cover.height, cover.width)
    return Maps(cover.left, cover.top, plane, site_at, sites.costs, sites.probing())
