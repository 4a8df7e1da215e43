"""Which reader a source needs."""

import os
from typing import Any

from mppflow.errors import SceneError
from mppflow.scenes.failures import label_of
from mppflow.scenes.files import BandFiles, RasterFile
from mppflow.scenes.source import Header, Source


def open_source(source: Any) -> tuple[Source, Header]:
    """Of whatever `open_scene` takes. No pixel is read."""
    reader: Source
    if isinstance(source, list | tuple) and source:
        files = tuple(RasterFile(_location(part)) for part in source)
        reader = BandFiles(files) if len(files) > 1 else files[0]
    elif not isinstance(source, str | os.PathLike):
        from mppflow.scenes.arrays import GivenArray

        reader = GivenArray(source)
    elif is_zarr(location := _location(source)):
        from mppflow.scenes.stores import ZarrStore

        reader = ZarrStore(location)
    else:
        reader = RasterFile(location)
    try:
        return reader, reader.header()
    except SceneError as error:
        if not isinstance(reader, RasterFile) or "Range downloading" not in str(error):
            raise
    # A simple web server sends only whole files.
    reader = RasterFile(f"/vsicurl_streaming/{reader.location}")
    return reader, reader.header()


def _location(source: str | os.PathLike[str]) -> str:
    """Absolute, since workers have working folders of their own."""
    location = os.path.expanduser(os.fspath(source).removeprefix("file://"))
    is_gdal_syntax = ":" in location and not os.path.exists(location)
    return location if is_gdal_syntax or location.startswith("/") else os.path.abspath(location)


def is_zarr(location: str) -> bool:
    parts = label_of(location).lower().split("/")
    markers = ("zarr.json", ".zgroup", ".zarray")
    is_named = any(part.endswith(".zarr") for part in parts) and not os.path.isfile(location)
    return is_named or any(os.path.isfile(os.path.join(location, name)) for name in markers)
