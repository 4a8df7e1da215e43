"""A scene's pixels and validity on its working grid, in zarr, for many readers at once."""

import os
from contextlib import AbstractContextManager
from functools import lru_cache
from typing import Any

import numpy as np

from mppflow.errors import RunError
from mppflow.scenes.grid import Orientation
from mppflow.scenes.scene import Scene, blank, read_overhanging
from mppflow.scenes.source import Mask, Pixels
from mppflow.shapes import Window
from mppflow.utils.failures import failing_to, redact_url
from mppflow.utils.storage import Location, filesystem, is_remote, read_bytes, write_bytes

TILE = 1024  # also the size of a zarr chunk, so that each chunk has one writer
FORMAT = 1
_OWN_NAMES = ("pixels", "valid", "zarr.")


def needs_staging(scene: Scene) -> bool:
    """Tell whether a scene is worth copying: it is off the working grid, or slow to read."""
    is_on_grid = not scene.grid.is_resampled and scene.grid.orientation == Orientation()
    return not (is_on_grid and scene.is_quick)


class StagedScene:
    """A copy of a scene in zarr. Tiles that were never staged read as invalid."""

    def __init__(self, scene: Scene, location: Location) -> None:
        self.scene = scene
        path = os.fspath(location).rstrip("/")
        self.location = path if is_remote(path) else filesystem(path)[1]

    def create(self) -> None:
        """Make the store. Tiles of an earlier run are kept, if they are of this very scene."""
        import zarr
        from zarr.codecs import BloscCodec

        with self._failing("write"):
            system, path = filesystem(self.location)
            entries = system.ls(path, detail=False) if system.exists(path) else []
            names = {entry.rpartition("/")[2] for entry in entries}
            found = None
            if "zarr.json" in names:
                found = zarr.open_group(self.location, mode="r").attrs.get("mppflow")
            identity: dict[str, Any] = {"format": FORMAT, "fingerprint": self.scene.fingerprint}
            if found == identity:
                return
            self._check_replaceable(found, names)
            group = zarr.open_group(
                self.location, mode="w", attributes={"mppflow": {"format": FORMAT}}
            )
            bounds, (bands, kind) = self.scene.grid.bounds, self.scene.depth
            lz4 = BloscCodec(cname="lz4", clevel=1, shuffle="noshuffle")
            for name, dtype, depth in (("pixels", kind, (bands,)), ("valid", "bool", ())):
                group.create_array(
                    name,
                    shape=(bounds.height, bounds.width, *depth),
                    chunks=(TILE, TILE, *depth),
                    dtype=dtype,
                    compressors=lz4 if name == "valid" else None,  # pixels would hardly shrink
                    dimension_names=("y", "x", "band")[: 2 + len(depth)],
                )
            # Last, so that a store left half made is made again.
            group.attrs.update(self._georeferencing() | {"mppflow": identity})

    def stage(self, tile: Window) -> int:
        """Write one of `bounds.tiles(TILE)`, unless it is there. Counts its valid pixels."""
        if tile != tile.aligned(TILE) or (tile.width, tile.height) != (TILE, TILE):
            raise ValueError(f"{tile} is not one of bounds.tiles({TILE})")
        if not self.scene.may_have_data(tile):
            return 0
        # zarr stores nothing for a blank chunk, so only a marker can show that a tile is done.
        marker = f"{self.location}/valid/staged/{tile.top // TILE}.{tile.left // TILE}"
        with self._failing("read"):
            try:
                return int(read_bytes(marker))
            except (FileNotFoundError, ValueError):
                pass
        window = tile.clipped(self.scene.grid.bounds)
        pixels, valid = self.scene.read(window)
        count = int(np.count_nonzero(valid))
        with self._failing("write"):
            if count:
                for array, values in zip(self._arrays(), (pixels, valid), strict=True):
                    array[window.top : window.bottom, window.left : window.right] = values
            write_bytes(marker, str(count).encode())
        return count

    def read(self, window: Window) -> tuple[Pixels, Mask]:
        """As `Scene.read`."""
        with self._failing("read"):
            return read_overhanging(
                self._read_inside, window, self.scene.grid.bounds, self.scene.depth
            )

    def _read_inside(self, window: Window) -> tuple[Pixels, Mask]:
        pixels, validity = self._arrays()
        place = slice(window.top, window.bottom), slice(window.left, window.right)
        valid = validity[place]
        if not valid.all():
            # zarr reads a missing chunk as blank, even when the whole store is gone.
            read_bytes(f"{self.location}/valid/zarr.json")
        return (pixels[place], valid) if valid.any() else blank(window, self.scene.depth)

    def _arrays(self) -> tuple[Any, Any]:
        return _open_arrays(self.location, self.scene.fingerprint)

    def _check_replaceable(self, found: Any, names: set[str]) -> None:
        """Refuse a folder that holds other data or a later format: making the store empties it."""
        label = redact_url(self.location)
        if found is None and not all(name.startswith(_OWN_NAMES) for name in names):
            raise RunError(f"{label} holds other data: choose another place for work files")
        if found is not None and found["format"] > FORMAT:
            raise RunError(f"{label} was staged by a later mppflow: upgrade, or remove it")

    def _georeferencing(self) -> dict[str, Any]:
        grid = self.scene.grid
        if grid.crs is None or grid.transform is None:
            return {}
        return {"proj:wkt2": grid.crs.to_wkt(), "spatial:transform": list(grid.transform[:6])}

    def _failing(self, verb: str) -> AbstractContextManager[None]:
        return failing_to(
            f"{verb} the staged scene at {redact_url(self.location)}",
            "check that the place has room and that every worker can reach it, then run again",
        )


@lru_cache(maxsize=8)
def _open_arrays(location: str, fingerprint: str) -> tuple[Any, Any]:
    """Open the pixels and the mask. The fingerprint keeps an earlier scene's out of the cache."""
    import zarr

    # Testing each chunk for blankness costs more than compressing it.
    settings: Any = {"write_empty_chunks": True}
    pixels, valid = (
        zarr.open_array(f"{location}/{name}", mode="r+", zarr_format=3).with_config(settings)
        for name in ("pixels", "valid")
    )
    return pixels, valid
