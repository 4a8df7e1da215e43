"""The pixels along a chunk's edges, kept so that a seam need not read the scene again."""

import numpy as np
from numpy.typing import NDArray

from mppflow.energy.item import Rows
from mppflow.network.colours import REACH, Colours, colours_of
from mppflow.pipeline.layout import Chunk, Layout, Seam
from mppflow.pipeline.work import Arrays
from mppflow.shapes.window import Window


def strips_of(layout: Layout, chunk: Chunk, pixels: NDArray[np.uint8], seen: Window) -> Arrays:
    """`pixels` cover `seen`."""
    seams = layout.edges_of(chunk)
    return {_name(seam): pixels[_strip(layout, seam).slices_in(seen)] for seam in seams}


def colours_along(layout: Layout, seam: Seam, rows: Rows, strips: Arrays) -> Colours:
    """`strips` are those of the chunk whose edge the seam is."""
    return colours_of(rows, strips[_name(seam)], _strip(layout, seam))


def _strip(layout: Layout, seam: Seam) -> Window:
    return layout.band(seam).padded(REACH).clipped(layout.scene)


def _name(seam: Seam) -> str:
    return f"strip{seam.turn}"
