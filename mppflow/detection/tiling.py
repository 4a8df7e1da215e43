"""How a scene is cut into chunks, and where they meet. It knows no pixels."""

import math
from collections.abc import Container, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from mppflow.energy.maps import MARGIN
from mppflow.errors import SettingsError
from mppflow.models.cnn.windows import RECEPTIVE_RADIUS, STRIDE, seen_window
from mppflow.shapes import Window

USUAL_CHUNK = 2048  # as are the tiles of coverage; it falls on the edges of a file's blocks too
FEW_CHUNKS = 3  # along a side
# The network takes about 160 bytes a pixel.
LARGEST_CHUNK = 8192
BAND = 32  # how far a seam is annealed again on each side
# Seams of one pass are too far apart to interact: vertical ones in even and odd rows, then
# horizontal ones in even and odd columns.
PASSES = range(4)


class Chunk(NamedTuple):
    row: int
    column: int


class Seam(NamedTuple):
    """The left edge of a chunk in passes 0 and 1, and its top edge in passes 2 and 3."""

    turn: int
    row: int
    column: int


@dataclass(frozen=True)
class Tiling:
    """The chunks of a scene and the windows round each, in pixels of the model's grid."""

    scene: Window
    region: Window  # the part of the scene that is searched
    chunk_width: int
    chunk_height: int
    halo: int  # of objects, at least 2·d_max
    context: int = 0  # of objects that a score depends on
    margin: int = 0  # of pixels that are read round the halo, where its maps must be exact too
    receptive_radius: int = RECEPTIVE_RADIUS  # of the network

    def chunks_in(self, window: Window) -> Iterator[Chunk]:
        """Yield the chunks whose cores meet a window."""
        window = window.clipped(self.region)
        if window.is_empty:
            return
        width, height = self.chunk_width, self.chunk_height
        for row in range(window.top // height, (window.bottom - 1) // height + 1):
            for column in range(window.left // width, (window.right - 1) // width + 1):
                yield Chunk(row, column)

    def core(self, chunk: Chunk) -> Window:
        """The window whose centres a chunk owns."""
        left, top = chunk.column * self.chunk_width, chunk.row * self.chunk_height
        whole = Window(left, top, left + self.chunk_width, top + self.chunk_height)
        return whole.clipped(self.region)

    def sampled(self, chunk: Chunk) -> Window:
        """The window in which a chunk's objects are annealed: its core and its halo."""
        return self.core(chunk).padded(self.halo).clipped(self.scene)

    def mapped(self, chunk: Chunk) -> Window:
        """The window whose maps a chunk's annealing reads."""
        return self.sampled(chunk).padded(MARGIN).aligned(2)

    def scored(self, chunk: Chunk) -> Window:
        """The window of the objects on which a chunk's scores depend."""
        return self.core(chunk).padded(max(self.halo, self.context)).clipped(self.scene)

    def seen(self, chunk: Chunk) -> Window:
        """The pixels that a chunk reads: enough for exact maps over its core and its seams."""
        margin = max(
            self.halo + STRIDE + self.margin, BAND + max(self.receptive_radius, self.margin)
        )
        return seen_window(self.core(chunk), margin + MARGIN, self.scene)

    def band(self, seam: Seam) -> Window:
        """The window that is annealed again along a seam.

        It runs on past both corners, so that no corner lies at the end of every band.
        """
        left, top, right, bottom = self.core(Chunk(seam.row, seam.column))
        edge = Window(left, top, left, bottom) if seam.turn < 2 else Window(left, top, right, top)
        return edge.padded(BAND).clipped(self.region)

    def edges_of(self, chunk: Chunk) -> tuple[Seam, Seam]:
        """The seams along a chunk's left and top edges."""
        return Seam(chunk.row % 2, *chunk), Seam(2 + chunk.column % 2, *chunk)

    def seams_of(self, chunks: Iterable[Chunk], active: Container[Chunk]) -> Iterator[Seam]:
        """The left and top edges of `chunks` that have an active chunk on both sides."""
        for row, column in chunks:
            left, top = self.edges_of(Chunk(row, column))
            if (row, column) in active and (row, column - 1) in active:
                yield left
            if (row, column) in active and (row - 1, column) in active:
                yield top

    def seams_in(self, window: Window, active: Container[Chunk]) -> list[Seam]:
        """The seams whose bands meet a window, in the order in which they are reconciled."""
        seams = self.seams_of(self.chunks_in(window.padded(BAND + 1)), active)
        return sorted(seam for seam in seams if not self.band(seam).clipped(window).is_empty)


def lay_out_chunks(
    scene: Window, region: Window, reach: float, chunk: int | None, halo: int | None
) -> Tiling:
    """Cut a scene into chunks for an energy of this `reach`, refusing sizes that cannot work."""
    least_halo = math.ceil(2 * reach)
    if halo is not None and halo < least_halo:
        raise SettingsError(
            f"a halo of {halo} px is under 2·d_max, so chunks would miss their neighbours' "
            f"objects: give at least {least_halo}, or leave it to the model"
        )
    least_chunk = 2 * BAND + least_halo
    if chunk is not None and chunk < least_chunk:
        raise SettingsError(
            f"chunks of {chunk} px leave under 2·d_max ({least_halo} px) between their seams: "
            f"give at least {least_chunk}"
        )
    if (
        chunk is not None
        and min(chunk, region.width) * min(chunk, region.height) > LARGEST_CHUNK**2
    ):
        raise SettingsError(
            f"a chunk of {chunk} px would not fit in a worker: give at most {LARGEST_CHUNK}"
        )
    width, height = (chunk or _even_side(size, least_chunk) for size in (scene.width, scene.height))
    # A site of 2 × 2 px must lie in one chunk.
    return Tiling(scene, region, width + width % 2, height + height % 2, halo or least_halo)


def _even_side(size: int, least: int) -> int:
    """Return the usual side or, for only a few chunks, one that keeps workers evenly busy."""
    count = math.ceil(size / USUAL_CHUNK)
    side = size / count if count <= FEW_CHUNKS else USUAL_CHUNK
    return STRIDE * math.ceil(max(side, least) / STRIDE)
