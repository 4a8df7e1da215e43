"""Arrow columns made from buffers. `pa.array` would import pandas, in every worker of every run."""

import datetime as dt
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
from numpy.typing import ArrayLike

_EPOCH = dt.datetime(1970, 1, 1, tzinfo=dt.UTC)


def floats(values: ArrayLike) -> pa.Array:
    return _fixed(np.array(values, np.float64), pa.float64())


def optional(values: ArrayLike, kind: pa.DataType) -> pa.Array:
    """Values of this type, null where they are NaN, or None among texts."""
    numbers = np.asarray(values)
    if kind == pa.string():
        words = texts([word or "" for word in numbers])
        bits = np.packbits(np.array([word is not None for word in numbers]), bitorder="little")
        return pa.Array.from_buffers(kind, len(words), [pa.py_buffer(bits), *words.buffers()[1:]])
    is_known = ~np.isnan(numbers)
    filled = np.where(is_known, numbers, 0).astype(np.int64 if kind == pa.int64() else np.float64)
    buffers = [pa.py_buffer(np.packbits(is_known, bitorder="little")), pa.py_buffer(filled)]
    return pa.Array.from_buffers(kind, len(filled), buffers)


def blobs(values: Sequence[bytes]) -> pa.Array:
    offsets = np.cumsum([0, *map(len, values)], dtype=np.int64)
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(b"".join(values))]
    return pa.Array.from_buffers(pa.large_binary(), len(values), buffers).cast(pa.binary())


def texts(values: Sequence[str]) -> pa.Array:
    # A file's name need not be valid Unicode.
    return blobs([value.encode(errors="replace") for value in values]).cast(pa.string())


def repeated(value: str | dt.datetime | None, kind: pa.DataType, count: int) -> pa.Array:
    if value is None:
        return pa.nulls(count, kind)
    if isinstance(value, str):
        return pa.repeat(texts([value])[0], count)
    microseconds = (
        value.replace(tzinfo=value.tzinfo or dt.UTC) - _EPOCH
    ) // dt.timedelta.resolution
    return _fixed(np.full(count, microseconds, np.int64), kind)


def _fixed(values: np.ndarray, kind: pa.DataType) -> pa.Array:
    return pa.Array.from_buffers(kind, len(values), [None, pa.py_buffer(values)])
