"""Frames that are slices of one array: an xarray DataArray, or a zarr store."""

import os
from pathlib import PurePosixPath
from typing import Any

import xarray as xr

from mppflow.errors import SceneError
from mppflow.scenes.failures import label_of, reading
from mppflow.scenes.stores import open_node, store_and_inner

TIME_NAMES = ("time", "frame", "t")


def slices_of(stack: Any) -> tuple[str, list[xr.DataArray]]:
    """Its name and its frames, still lazy. Without a dimension named for time, the first is."""
    name = str(getattr(stack, "name", None) or "stack")
    if isinstance(stack, str | os.PathLike):
        name = PurePosixPath(store_and_inner(label_of(os.fspath(stack)))[0]).stem
        stack = _opened(os.fspath(stack))
    if isinstance(stack, xr.Dataset):
        stacks = [str(key) for key in stack if stack[key].ndim >= 3]
        if len(stacks) != 1:
            among = ", ".join(stacks) or "none"
            raise SceneError(f"{name} is not one stack of frames: name a variable, among {among}")
        stack = stack[stacks[0]]
    if not isinstance(stack, xr.DataArray):
        kind = type(stack).__name__
        raise SceneError(f"this {kind} is no sequence: give paths, or an xarray DataArray")
    time = next((dim for dim in stack.dims if str(dim).lower() in TIME_NAMES), None)
    if stack.ndim < 3 or (time is None and "band" in str(stack.dims[0])):
        raise SceneError(
            f"{name} has dimensions {dict(stack.sizes)}, which are not those of a sequence: "
            "give time, y, x and perhaps band"
        )
    time = time or stack.dims[0]
    if time in stack.coords and stack[time].dtype.kind == "M":
        stack, time = stack.rename({time: "time"}) if time != "time" else stack, "time"
    return name, [stack.isel({time: index}) for index in range(stack.sizes[time])]


def _opened(location: str) -> xr.Dataset | xr.DataArray:
    with reading(label_of(location)):
        try:
            node, _, variable = open_node(
                location if ":" in location else os.path.abspath(location)
            )
        except FileNotFoundError:
            raise SceneError(f"{label_of(location)} is no zarr store: check the path") from None
        return node[variable] if variable else node
