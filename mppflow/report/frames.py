"""The frames of a sequence as one tile each, within a given number of bytes."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from mppflow.errors import TableError
from mppflow.progress import Progress
from mppflow.report.imagery import TILE_OVERHEAD, Tile, encoded
from mppflow.report.pixels import read_reduced
from mppflow.scenes.scene import Scene

LONGEST_SIDE = 2048  # that a browser decodes quickly enough to play
SPARE = 1.2  # in case later frames are busier than the sample


def frame_tiles(frames: Sequence[Scene], budget: int, progress: Progress) -> list[dict[str, Any]]:
    bounds = frames[0].grid.bounds
    reduction = math.ceil(max(bounds) / LONGEST_SIDE)
    sample = [frames[index] for index in {0, len(frames) // 2, len(frames) - 1}]
    while True:
        usual = np.mean([_size(_tile(frame, reduction)) for frame in sample])
        if (excess := SPARE * usual * len(frames) / budget) <= 1:
            break
        if reduction > max(bounds) / 32:
            raise TableError(f"{len(frames):,} frames do not fit in a page: write a .png")
        reduction = max(reduction + 1, int(reduction * math.sqrt(excess) / 1.5))
    entries = []
    for done, frame in enumerate(frames, 1):
        entries.append({"name": frame.name, "tile": _tile(frame, reduction)})
        progress("frames", done, len(frames))
    return entries


def _tile(frame: Scene, reduction: int) -> Tile:
    cover = frame.grid.bounds.aligned(reduction)
    return encoded(read_reduced(frame, cover, reduction), cover, reduction)


def _size(tile: Tile) -> int:
    return len(tile["data"]) + 2 * TILE_OVERHEAD
