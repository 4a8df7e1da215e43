"""A zarr store as a source."""

import os
import re
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from mppflow.errors import SceneError
from mppflow.scenes.datasets import is_refusal, refusal, with_retries
from mppflow.scenes.grid import check_size
from mppflow.scenes.source import Bands, Header, Mask, survey_blocks
from mppflow.scenes.sparse import MAX_BLOCKS
from mppflow.scenes.xarray import as_bands, cut, describe
from mppflow.shapes import Window
from mppflow.utils.failures import cause_of, reading, redact_url
from mppflow.utils.fingerprint import digest, stamp
from mppflow.utils.storage import filesystem, storage_options

_COLOUR_VARIABLES = ("red", "green", "blue", "nir")


@dataclass(frozen=True)
class ZarrStore:
    """A `Source` that is a zarr store, or a variable in one."""

    location: str = field(repr=False)
    ticket: str = field(default_factory=lambda: uuid.uuid4().hex, repr=False, compare=False)

    @property
    def label(self) -> str:
        return redact_url(self.location)

    def header(self) -> Header:
        with self._reading():
            system, path = filesystem(store_and_inner(self.location)[0], is_source=True)
            try:
                arrays = _open_zarr(self.location, self.ticket)
            except FileNotFoundError:
                fault = "is not a zarr store" if system.exists(path) else "does not exist"
                raise SceneError(f"{self.label} {fault}: check the path") from None
            name = Path(store_and_inner(self.label)[0]).stem
            header = describe(arrays[0], self.label, name, "")
            check_size(self.label, header.bounds)
            if len(arrays) > 1:
                bands = (describe(array, self.label, name, "").bands[0] for array in arrays)
                named = zip(bands, _COLOUR_VARIABLES, strict=False)
                header = replace(header, bands=tuple(replace(b, name=n) for b, n in named))
            # A web server cannot be trusted to list a store.
            files = {} if path.startswith("http") else system.find(path, detail=True)
            stamps = [(key.removeprefix(path), stamp(info)) for key, info in sorted(files.items())]
            version = digest(store_and_inner(self.location)[1], stamps)
            header = replace(header, version=version, is_quick=True)
            return (
                _with_stored_blocks(header, arrays[0], path, files) if len(arrays) == 1 else header
            )

    def read(self, bands: tuple[int, ...], window: Window) -> Bands:
        def attempt() -> Bands:
            try:
                arrays = _open_zarr(self.location, self.ticket)
                if len(arrays) == 1:
                    return cut(arrays[0], bands, window)
                return np.concatenate([cut(arrays[band], (0,), window) for band in bands])
            except Exception:
                _open_zarr.cache_clear()  # an open store keeps its keys
                raise

        with self._reading():
            return with_retries(self.location, attempt, Exception)

    @contextmanager
    def _reading(self) -> Iterator[None]:
        with reading(self.label):
            try:
                yield
            except Exception as error:
                is_ours = isinstance(error, SceneError) or "://" not in self.location
                if not is_ours and is_refusal(cause_of(error)):
                    raise refusal(self.label, cause_of(error)) from None
                raise

    def read_mask(self, window: Window) -> Mask:
        return np.ones((window.height, window.width), bool)


def store_and_inner(location: str) -> tuple[str, str]:
    """The store, and the variable or group that is named after it."""
    match = re.fullmatch(r"(.*\.zarr)/(.+?)/*", location)
    return (match[1], match[2]) if match else (location.rstrip("/"), "")


def _options(store: str) -> dict[str, Any] | None:
    """Return fsspec's options for a store. zarr refuses any, even none, for a local one."""
    return storage_options(store, is_source=True) or None


def open_node(location: str) -> tuple[xr.Dataset | xr.DataArray, str, str]:
    """The group's dataset or a bare array, the group's path, and the variable if one is named."""
    import zarr

    store, inner = store_and_inner(location)
    options = _options(store)
    node = zarr.open(store, path=inner, mode="r", storage_options=options)
    is_array = isinstance(node, zarr.Array)
    if is_array and not inner:
        return _bare(node), "", ""
    group, variable = os.path.split(inner) if is_array else (inner, "")
    dataset = xr.open_zarr(
        store,
        group=group or None,
        storage_options=options,
        chunks=None,
        decode_coords="all",
        mask_and_scale=False,
        consolidated=None if store.startswith("http") else False,
    )
    # rioxarray's CRS variable is a coordinate only if some attribute points to it.
    crs = [name for name in ("spatial_ref",) if name in dataset]
    return dataset.set_coords(crs), group, variable


@lru_cache(maxsize=4)
def _open_zarr(location: str, ticket: str) -> list[xr.DataArray]:
    """One array with all the bands, or red, green, blue and perhaps NIR."""
    import zarr

    label = redact_url(location)
    dataset, group, variable = open_node(location)
    if isinstance(dataset, xr.DataArray):
        return [as_bands(dataset, label)]
    images = {str(name).lower(): name for name in dataset if dataset[name].ndim >= 2}
    if variable:
        names = [variable]
    elif set(_COLOUR_VARIABLES[:3]) <= set(images):
        names = [str(images[colour]) for colour in _COLOUR_VARIABLES if colour in images]
    elif len(images) == 1:
        names = [str(*images.values())]
    else:
        store = store_and_inner(location)[0]
        node = zarr.open_group(store, path=group, mode="r", storage_options=_options(store))
        groups = node.group_keys()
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


def _with_stored_blocks(
    header: Header, array: xr.DataArray, root: str, files: dict[str, Any]
) -> Header:
    """Add the map of stored chunks. An absent chunk is a gap if the fill value is no ground."""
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
    stored_blocks, likely_data = survey_blocks(sizes, width, height)
    return replace(header, stored_blocks=stored_blocks, likely_data=likely_data)
