"""Columns of numbers as short text, which data.js unpacks.

A value v is stored as the code round(v / step) − low + 1, and 0 stands for no value. The codes'
lowest bytes come first, then their second bytes, and so on: the higher planes hardly vary, so they
deflate to almost nothing.
"""

import base64
import json
import zlib
from typing import TypedDict

import numpy as np
from numpy.typing import NDArray

MOST_STEPS = 2**30  # either side of zero, so that a code fits in four bytes


class Column(TypedDict):
    low: int
    step: float
    planes: int
    data: str


def pack_column(values: NDArray, step: float) -> Column:
    steps = np.rint(np.asarray(values, float) / step).clip(-MOST_STEPS, MOST_STEPS)
    known = ~np.isnan(steps)
    low = int(steps[known].min()) if known.any() else 0
    codes = np.where(known, steps - low + 1, 0).astype("<u4")
    planes = max(-(-int(codes.max(initial=0)).bit_length() // 8), 1)
    by_plane = codes.view(np.uint8).reshape(-1, 4)[:, :planes].T.tobytes()
    # Measurements repeat in runs or not at all, so a search for longer matches only costs time.
    deflater = zlib.compressobj(strategy=zlib.Z_RLE)
    data = as_text(deflater.compress(by_plane) + deflater.flush())
    return Column(low=low, step=step, planes=planes, data=data)


def packed_size(columns: dict[str, Column]) -> int:
    return len(json.dumps(columns))


def as_text(content: bytes) -> str:
    return base64.b64encode(content).decode()
