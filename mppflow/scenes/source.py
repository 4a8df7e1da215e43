"""What every kind of input, be it a file or an array, must tell and do."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from mppflow.scenes.coverage import Coverage
from mppflow.scenes.georeference import Georeference
from mppflow.shapes.window import Window

Bands = NDArray[Any]  # (band, y, x), in the source's own type
Pixels = NDArray[Any]  # (y, x, bands), of some Depth
Mask = NDArray[np.bool_]  # (y, x)


class Depth(NamedTuple):
    bands: int
    dtype: str


COLOURS, HEIGHTS = Depth(3, "uint8"), Depth(1, "float32")


@dataclass(frozen=True)
class Band:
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
    coverage: Coverage | None = None
    likely_data: tuple[Window, ...] = ()


class Source(Protocol):
    """A picklable recipe for reading. Bands count from 0, and windows lie inside the image."""

    @property
    def label(self) -> str: ...

    def header(self) -> Header: ...

    def read(self, bands: tuple[int, ...], window: Window) -> Bands: ...

    def read_mask(self, window: Window) -> Mask: ...
