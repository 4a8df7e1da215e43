"""What a model has in place of a network: `[evidence]` in its model.toml."""

import importlib
import pkgutil
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, Protocol, runtime_checkable

import numpy as np

from mppflow.energy.maps import Sites
from mppflow.errors import suggestion
from mppflow.settings import Settings
from mppflow.shapes.marks import MarkRanges
from mppflow.shapes.objects import Objects
from mppflow.shapes.window import Window


class Ground(Protocol):
    """A scene on the model's grid."""

    def read(self, window: Window) -> tuple[Any, Any]:
        """RGB (h, w, 3), black where invalid, and what is valid. The window may overhang."""


class Observer(Protocol):
    """Evidence at work on one scene. It is sent to every worker, so it must be small."""

    @property
    def margin(self) -> int:
        """`sites` reads no pixel further than this from its window."""

    def sites(self, ground: Ground, keep: Window) -> Sites:
        """The maps in a window with even edges, and layers for the objects centred there.

        What they say of a place must not depend on the window.
        """


class Description(NamedTuple):
    columns: dict[str, np.ndarray]  # of the table, by name
    is_line: np.ndarray  # objects that only support the others, and have a table of their own


@runtime_checkable
class Describer(Protocol):
    """An observer with more to say of the objects that were found."""

    def describe(self, ground: Ground, objects: Objects) -> Description: ...


class Evidence(Settings):
    kind: str

    # Whether `observer` sees the area of interest alone, which then masks out other land cover.
    surveys_aoi: ClassVar[bool] = False

    @property
    def height_units(self) -> str | None:
        """None for evidence in pictures. Otherwise the ground is read as metres (h, w, 1)."""
        return None

    def resolution_for(self, metres: MarkRanges, usual: float) -> float:
        """The pixel size at which to look for objects of these sizes."""
        return usual

    def observer(
        self, ground: Ground, bounds: Window, resolution: float, ranges: MarkRanges, shape: str
    ) -> Observer:
        """Estimates, once and from a fixed sample of the scene, whatever is not local."""
        raise NotImplementedError


def evidence_of(values: dict[str, Any]) -> Evidence:
    """Kind `name` is the class EVIDENCE of the subpackage of that name."""
    found = pkgutil.iter_modules([str(Path(__file__).parent)])
    kinds, kind = [module.name for module in found if module.ispkg], str(values.get("kind"))
    if kind not in kinds:
        raise ValueError(f"unknown evidence '{kind}': {suggestion(kind, kinds)}")
    return importlib.import_module(f"{__package__}.{kind}").EVIDENCE.model_validate(values)
