"""Buildings in a surface model: the terrain under it, and probes for roofs and walls."""

from mppflow.errors import SettingsError
from mppflow.evidence.elevation.settings import ElevationSettings
from mppflow.evidence.evidence import Ground, Observer
from mppflow.shapes.marks import MarkRanges
from mppflow.shapes.window import Window


class Elevation(ElevationSettings):
    def observer(
        self, ground: Ground, bounds: Window, resolution: float, ranges: MarkRanges, shape: str
    ) -> Observer:
        # Every detection imports this package, and few need its compiled parts.
        from mppflow.evidence.elevation.observer import ElevationObserver

        if shape != "rectangle":
            raise SettingsError(f"buildings are rectangles: leave out the shape '{shape}'")
        grid = getattr(ground, "grid", None)
        stride = max(round(1 / min(grid.scale)), 1) if grid else 1
        return ElevationObserver(self, bounds, resolution, ranges, stride)


EVIDENCE = Elevation
