"""Sources that xarray reads: a caller's DataArray, and a zarr store."""

import os
import re
import uuid
from dataclasses import dataclass, field, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from mppflow.errors import SceneError
from mppflow.scenes.array_header import as_bands, describe
from mppflow.scenes.coverage import survey_blocks
from mppflow.scenes.failures import label_of, reading
from mppflow.scenes.planning import check_size
from mppflow.scenes.source import Bands, Header, Mask
from mppflow.scenes.sparse import MAX_BLOCKS
from mppflow.scenes.versions import digest, stamp, version_of
from mppflow.shapes.window import Window
from mppflow.storage import filesystem

_COLOUR_VARIABLES = ("red", "green", "blue", "nir")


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
            return _cut(self.array, bands, window)

    def read_mask(self, window: Window) -> Mask:
        return np.ones((window.height, window.width), bool)


@dataclass(frozen=True)
class ZarrStore:
    location: str = field(repr=False)
    ticket: str = field(default_factory=lambda: uuid.uuid4().hex, repr=False, compare=False)
    is_zarr = True

    @property
    def label(self) -> str:
        return label_of(self.location)

    def header(self) -> Header:
        with reading(self.label):
            system, path = filesystem(_split(self.location)[0])
            try:
                arrays = _open_zarr(self.location, self.ticket)
            except FileNotFoundError:
                fault = "is not a zarr store" if system.exists(path) else "does not exist"
                raise SceneError(f"{self.label} {fault}: check the path") from None
            name = Path(_split(self.label)[0]).stem
            header = describe(arrays[0], self.label, name, "")
            check_size(self.label, header.bounds)
            if len(arrays) > 1:
                bands = (describe(array, self.label, name, "").bands[0] for array in arrays)
                named = zip(bands, _COLOUR_VARIABLES, strict=False)
                header = replace(header, bands=tuple(replace(b, name=n) for b, n in named))
            # A web server cannot be trusted to list a store.
            files = {} if path.startswith("http") else system.find(path, detail=True)
            stamps = [(key.removeprefix(path), stamp(info)) for key, info in sorted(files.items())]
            header = replace(header, version=digest(_split(self.location)[1], stamps))
            return _with_coverage(header, arrays[0], path, files) if len(arrays) == 1 else header

    def read(self, bands: tuple[int, ...], window: Window) -> Bands:
        with reading(self.label):
            arrays = _open_zarr(self.location, self.ticket)
            if len(arrays) == 1:
                return _cut(arrays[0], bands, window)
            return np.concatenate([_cut(arrays[band], (0,), window) for band in bands])

    def read_mask(self, window: Window) -> Mask:
        return np.ones((window.height, window.width), bool)


def _cut(array: xr.DataArray, bands: tuple[int, ...], window: Window) -> Bands:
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


def _split(location: str) -> tuple[str, str]:
    """The store, and the variable or group that is named after it."""
    match = re.fullmatch(r"(.*\.zarr)/(.+?)/*", location)
    return (match[1], match[2]) if match else (location.rstrip("/"), "")


@lru_cache(maxsize=4)
def _open_zarr(location: str, ticket: str) -> list[xr.DataArray]:
    """One array with all the bands, or red, green, blue and perhaps NIR."""
    import zarr

    label = label_of(location)
    store, inner = _split(location)
    node = zarr.open(store, path=inner, mode="r")
    is_array = isinstance(node, zarr.Array)
    if is_array and not inner:
        return [as_bands(_bare(node), label)]
    group, variable = os.path.split(inner) if is_array else (inner, "")
    dataset = xr.open_zarr(
        store,
        group=group or None,
        chunks=None,
        decode_coords="all",
        mask_and_scale=False,
        consolidated=None if store.startswith("http") else False,
    )
    # rioxarray's CRS variable is a coordinate only if some attribute points to it.
    dataset = dataset.set_coords([name for name in ("spatial_ref",) if name in dataset])
    images = {str(name).lower(): name for name in dataset if dataset[name].ndim >= 2}
    if variable:
        names = [variable]
    elif set(_COLOUR_VARIABLES[:3]) <= set(images):
        names = [str(images[colour]) for colour in _COLOUR_VARIABLES if colour in images]
    elif len(images) == 1:
        names = [str(*images.values())]
    else:
        groups = node.group_keys() if isinstance(node, zarr.Group) else ()
        inside = ", ".join(sorted([*map(str, images.values()), *groups]))
        raise SceneError(f"{label} is not one image: add /NAME to choose among {inside or 'none'}")
    arrays = [dataset[name].assign_attrs(dataset.attrs | dataset[name].attrs) for name in names]
    for array in arrays:
        array.encoding |= {"path": f"{group}/{array.name}".lstrip("/"), "dims": array.dims}
    return [as_bands(array, label) for array in arrays]


def _bare(array: Any) -> xr.DataArray:
    """An array that is in no group, which xarray does not open."""
    import dask.array

    dims = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    return xr.DataArray(dask.array.from_zarr(array), dims=dims, attrs=dict(array.attrs))


def _with_coverage(header: Header, array: xr.DataArray, root: str, files: dict[str, Any]) -> Header:
    """Chunks that are all fill are not stored. That counts as a gap if the fill is no ground."""
    encoding = array.encoding
    fill = encoding.get("fill_value", array.attrs.get("_FillValue", 0))
    is_gap = fill is None or fill in (0, header.bands[0].nodata) or np.isnan(fill)
    if not files or "dims" not in encoding or not is_gap:
        return header
    axes = [encoding["dims"].index(dim) for dim in array.dims[-2:]]
    height, width = ((encoding.get("shards") or encoding["chunks"])[axis] for axis in axes)
    shape = (-(-header.bounds.height // height), -(-header.bounds.width // width))
    if shape[0] * shape[1] > MAX_BLOCKS:
        return header
    sizes = np.zeros(shape, np.int64)
    chunk_key = re.compile(re.escape(f"{root}/{encoding['path']}/") + r"(?:c[/.])?([\d/.]+)")
    for key, info in files.items():
        if match := chunk_key.fullmatch(key):
            row, column = (int(re.split("[/.]", match[1])[axis]) for axis in axes)
            if row < shape[0] and column < shape[1]:
                sizes[row, column] += info["size"]
    if not sizes.any():
        return header  # or the chunks are named in a way that is not known here
    coverage, likely_data = survey_blocks(sizes, width, height)
    return replace(header, coverage=coverage, likely_data=likely_data)
