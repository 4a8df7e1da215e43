"""A caller's xarray DataArray as a source."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from mppflow.errors import SceneError
from mppflow.scenes.array_header import as_bands, describe
from mppflow.scenes.failures import label_of, reading
from mppflow.scenes.source import Bands, Header, Mask
from mppflow.scenes.versions import digest, version_of
from mppflow.shapes.window import Window


class GivenArray:
    """It travels as it is: a lazy array as its graph, a loaded one with all its pixels."""

    def __init__(self, array: Any) -> None:
        if not isinstance(array, xr.DataArray):
            raise SceneError(
                f"this {type(array).__name__} is not a scene: give a path, a URL, "
                "an xarray DataArray, or a list of files with one band each"
            )
        self.file = str(array.encoding.get("source", ""))
        self.name = Path(label_of(self.file)).stem or str(array.name or "array")
        self.label = "the DataArray" if self.name == "array" else f"the DataArray {self.name}"
        self.array = as_bands(array, self.label)

    def header(self) -> Header:
        from dask.base import tokenize

        with reading(self.label):
            origin = version_of([self.file]) if self.file else None
            header = describe(self.array, self.label, self.name, "")
            # Coordinates can outweigh the graph, and have said all they had to.
            self.array = self.array.drop_vars(list(self.array.coords))
            # The variable's own token would load the whole of a file opened without chunks.
            token = tokenize(self.array.dims, self.array.variable._data)
            return replace(header, version=digest(token, origin))

    def read(self, bands: tuple[int, ...], window: Window) -> Bands:
        with reading(self.label):
            return cut(self.array, bands, window)

    def read_mask(self, window: Window) -> Mask:
        return np.ones((window.height, window.width), bool)


def cut(array: xr.DataArray, bands: tuple[int, ...], window: Window) -> Bands:
    part = array.variable[..., window.top : window.bottom, window.left : window.right]
    first = min(bands)
    if part.ndim == 3:
        part = part[first : max(bands) + 1]
    values = _computed(part.data) if part.chunks else part.values
    values = values.reshape(-1, window.height, window.width)[[band - first for band in bands]]
    return values.astype(values.dtype.newbyteorder("="), copy=False)


def _computed(lazy: Any) -> Bands:
    """In this thread: a task that waited for other tasks could starve its own worker."""
    from distributed import futures_of, get_worker, worker_client

    if not futures_of(lazy):
        return lazy.compute(scheduler="synchronous")
    # The array was persisted, so its chunks are on the cluster.
    try:
        get_worker()
    except ValueError:
        return lazy.compute()
    with worker_client() as client:
        return client.compute(lazy).result()
