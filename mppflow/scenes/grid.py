"""The working grid of a scene: square pixels at the model's resolution, without the pixels."""

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from affine import Affine
from pyproj import CRS

from mppflow.scenes.georeference import Georeference, Points, Values, apply
from mppflow.scenes.orientation import Orientation
from mppflow.shapes.objects import ANGLE, LENGTH, WIDTH, Objects
from mppflow.shapes.window import Window

if TYPE_CHECKING:
    import shapely


@dataclass(frozen=True)
class Grid:
    """The source's grid brought upright, scaled and, if it is skewed on the ground, sheared back.

    It is never reprojected, so sizes and headings are measured where each object stands.
    """

    source_shape: tuple[int, int]
    resolution: float
    georeference: Georeference | None = None  # if there is one, it has a CRS
    orientation: Orientation = field(default_factory=Orientation)
    scale: tuple[float, float] = (1.0, 1.0)  # upright source pixels to one of ours, (x, y)
    shear: float = 0.0  # our pixels by which each row is moved against the one above
    nominal_error: tuple[float, float] = (1.0, 1.0)  # without a CRS: true pixel size / resolution

    @property
    def crs(self) -> CRS | None:
        return self.georeference.crs if self.georeference else None

    @property
    def source_bounds(self) -> Window:
        return Window(0, 0, self.source_shape[1], self.source_shape[0])

    @property
    def bounds(self) -> Window:
        upright = self.orientation.upright_bounds(self.source_bounds)
        height = max(round(upright.height / self.scale[1]), 1)
        width = max(round(upright.width / self.scale[0] + abs(self.shear) * height), 1)
        return Window(0, 0, width, height)

    @property
    def is_resampled(self) -> bool:
        return self.scale != (1, 1) or self.shear != 0

    @property
    def transform(self) -> Affine | None:
        """From our pixels to what `to_crs` gives; None under control points or RPCs."""
        if self.georeference is None:
            return self._to_source
        affine = self.georeference.transform
        return None if affine is None else _product(affine, self._to_source)

    def row_shift(self, y: Values) -> Values:
        """What the shear adds to x, at a height y."""
        return self.shear * (y - self.bounds.height if self.shear > 0 else y)

    def to_source(self, xy: Points) -> Points:
        return apply(self._to_source, xy)

    def from_source(self, xy: Points) -> Points:
        return apply(~self._to_source, xy)

    def to_crs(self, xy: Points) -> Points:
        pixels = self.to_source(xy)
        return self.georeference.to_crs(pixels) if self.georeference else pixels

    def from_crs(self, xy: Points) -> Points:
        if self.georeference:
            xy = self.georeference.from_crs(xy, np.array([self.source_shape[::-1]]) / 2)
        return self.from_source(xy)

    def on_ground(self, objects: Objects) -> tuple[Values, Values, Values]:
        """Length and width in metres, and the long axis in degrees from true north, in [0, 180)."""
        length, heading = self._measure(objects, objects[:, ANGLE])
        width, across = self._measure(objects, objects[:, ANGLE] + np.pi / 2)
        length, width = length * objects[:, LENGTH], width * objects[:, WIDTH]
        heading = np.where(width > length * (1 + 1e-6), across, heading)
        # Twice, because a tiny negative angle wraps to exactly 180.
        return np.maximum(length, width), np.minimum(length, width), heading % 180 % 180

    def footprint(self) -> "shapely.Polygon":
        """The image's outline, with enough vertices to survive a change of CRS."""
        import shapely

        outline = shapely.box(*self.source_bounds).segmentize(math.hypot(*self.source_shape) / 16)
        if self.georeference:
            outline = shapely.transform(outline, self.georeference.to_crs)
        return shapely.orient_polygons(outline)

    @property
    def _to_source(self) -> Affine:
        x, y = self.scale
        shift = -self.shear * self.bounds.height if self.shear > 0 else 0
        to_upright = Affine(x, x * self.shear, x * shift, 0, y, 0)
        return _product(self.orientation.to_source(self.source_bounds), to_upright)

    def _measure(self, objects: Objects, angles: Values) -> tuple[Values, Values]:
        """The metres and the azimuth of a step of one pixel from each centre."""
        steps = np.column_stack([np.cos(angles), np.sin(angles)])
        if self.georeference is None or not len(objects):
            right, down = (steps * self.nominal_error).T * self.resolution
            return np.hypot(right, down), np.degrees(np.arctan2(right, -down))
        centres = objects[:, :2]
        return self.georeference.measure(self.to_source(centres), self.to_source(centres + steps))


def _product(outer: Affine, inner: Affine) -> Affine:
    # The operator for this differs between releases of affine.
    return Affine(*(np.reshape(outer[:9], (3, 3)) @ np.reshape(inner[:9], (3, 3)))[:2].flat)
