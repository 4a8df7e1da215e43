"""The ground inside an area of interest."""

import math
from typing import Any

import numpy as np
import shapely

from mppflow.evidence.evidence import Ground
from mppflow.shapes.window import Window

LEAST_SIDE = 96  # a smaller area is grown to about this, since it holds too little to go by


class MaskedGround:
    def __init__(self, ground: Ground, bounds: Window, aoi: shapely.Geometry) -> None:
        growth = (LEAST_SIDE - math.sqrt(aoi.area)) / 2
        self._ground, self._area = ground, aoi.buffer(growth) if growth > 0 else aoi
        self.bounds = Window(*map(math.floor, self._area.bounds)).padded(1).clipped(bounds)
        shapely.prepare(self._area)

    def read(self, window: Window) -> tuple[Any, Any]:
        shape = window.height, window.width
        if window.is_empty or not self._area.intersects(shapely.box(*window)):
            return np.zeros((*shape, 3), np.uint8), np.zeros(shape, bool)
        pixels, valid = self._ground.read(window)
        y, x = np.mgrid[window.top : window.bottom, window.left : window.right] + 0.5
        valid = valid & shapely.contains_xy(self._area, x, y)
        return pixels * valid[..., None], valid
