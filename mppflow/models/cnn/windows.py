"""Which pixels the network must see. Importable without torch."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from mppflow.energy.maps import SparseMaps, concatenate_maps
from mppflow.shapes import Window

# Windows must start on multiples of the stride for their maps to agree.
STRIDE = 8
# No output of the convolutions depends on a pixel further away than this.
RECEPTIVE_RADIUS = 64
# Local normalisation reads this much further. `ModelSettings.receptive_radius` has the sum.
NORMALISATION_RADIUS = 32
# So does a screening whose alarms are confirmed unless a sure one is near.
CONFIRMATION_RADIUS = 32
# The network has learned that black surrounds an image; its own padding is no such border.
BORDER = 16
LARGEST_PIECE = 2048  # of an image in memory, that the network sees at once


def seen_window(window: Window, margin: int, image: Window) -> Window:
    """Return `window` and a margin, as far as the image and its black border reach."""
    return window.padded(margin).clipped(image.padded(BORDER)).aligned(STRIDE)


def maps_of_image(
    sites: Callable[..., SparseMaps], pixels: NDArray[np.uint8], radius: int
) -> SparseMaps:
    """Return the maps of an image in memory, on the host, by a predictor's `sites`."""
    bounds, parts = Window(0, 0, pixels.shape[1], pixels.shape[0]), []
    for tile in bounds.tiles(LARGEST_PIECE):
        keep = tile.clipped(bounds).aligned(2)
        window = seen_window(keep, radius, bounds)
        inside, shape = window.clipped(bounds), (window.height, window.width)
        seen, valid = np.zeros((*shape, 3), np.uint8), np.zeros(shape, bool)
        seen[inside.slices_in(window)] = pixels[inside.slices_in(bounds)]
        valid[inside.slices_in(window)] = True
        parts.append(sites(seen, valid, window, keep).on_host())
    return concatenate_maps(parts)
