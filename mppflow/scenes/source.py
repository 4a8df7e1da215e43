"""What every kind of input, a file or an array, provides: a header and windows of pixels."""

import zlib
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
from numpy.typing import NDArray

from mppflow.scenes.georeference import Georeference
from mppflow.shapes import Window

MAX_CELLS = 1024  # a side


@dataclass(frozen=True)
class StoredBlocks:
    """A coarse map of where a sparse raster has any block stored."""

    cell_width: int
    cell_height: int
    shape: tuple[int, int]
    packed: bytes  # compressed, since it travels with every task

    @classmethod
    def of(cls, filled: NDArray[np.bool_], block_width: int, block_height: int) -> "StoredBlocks":
        """Build the map from a flag for each block."""
        steps = [-(-size // MAX_CELLS) for size in filled.shape]
        for axis, step in enumerate(steps):
            filled = np.logical_or.reduceat(filled, np.arange(0, filled.shape[axis], step), axis)
        shape = (filled.shape[0], filled.shape[1])
        return cls(
            block_width * steps[1], block_height * steps[0], shape, zlib.compress(filled.tobytes())
        )

    def meets(self, window: Window) -> bool:
        """Whether anything is stored in a window that lies inside the image."""
        rows = slice(window.top // self.cell_height, -(-window.bottom // self.cell_height))
        columns = slice(window.left // self.cell_width, -(-window.right // self.cell_width))
        return bool(_unpacked(self.packed, self.shape)[rows, columns].any())


@lru_cache(maxsize=4)
def _unpacked(packed: bytes, shape: tuple[int, int]) -> NDArray[np.bool_]:
    return np.frombuffer(zlib.decompress(packed), bool).reshape(shape)


def survey_blocks(
    sizes: NDArray[np.integer], block_width: int, block_height: int
) -> tuple[StoredBlocks | None, tuple[Window, ...]]:
    """From each block's size in bytes, return the map (None if full) and the fullest blocks."""
    stored = np.flatnonzero(sizes)
    fullest = stored[np.argsort(sizes.ravel()[stored], kind="stable")[::-1][:16]]
    blocks = tuple(
        Window(x * block_width, y * block_height, (x + 1) * block_width, (y + 1) * block_height)
        for y, x in (divmod(int(index), sizes.shape[1]) for index in fullest)
    )
    is_full = len(stored) == sizes.size
    return None if is_full else StoredBlocks.of(sizes > 0, block_width, block_height), blocks


Bands = NDArray[Any]  # (band, y, x), in the source's own type
Pixels = NDArray[Any]  # (y, x, bands), of some Depth
Mask = NDArray[np.bool_]  # (y, x)


class Depth(NamedTuple):
    """The number of bands and the type of a scene's pixels."""

    bands: int
    dtype: str


COLOURS, HEIGHTS = Depth(3, "uint8"), Depth(1, "float32")


@dataclass(frozen=True)
class Band:
    """What a header says of one band."""

    name: str = ""
    colour: str = ""
    nodata: float | None = None
    scale: float = 1.0
    offset: float = 0.0
    unit: str = ""


@dataclass(frozen=True)
class Header:
    """All that is known of a source before any pixel is read."""

    name: str
    bounds: Window
    dtype: str
    bands: tuple[Band, ...]
    georeference: Georeference | None
    version: str  # changes when the content does
    tags: dict[str, str] = field(default_factory=dict)
    palette: NDArray[np.uint8] | None = None  # (entries, 4)
    has_mask: bool = False
    is_lossy: bool = False
    is_quick: bool = False  # a window costs about as little to read as from a staged copy
    stored_blocks: StoredBlocks | None = None
    likely_data: tuple[Window, ...] = ()


@runtime_checkable
class Source(Protocol):
    """A picklable recipe for reading. Bands count from 0, and windows lie inside the image."""

    @property
    def label(self) -> str: ...

    def header(self) -> Header: ...

    def read(self, bands: tuple[int, ...], window: Window) -> Bands: ...

    def read_mask(self, window: Window) -> Mask: ...
