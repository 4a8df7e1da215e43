"""The one array layout for objects: a row of (x, y, width, length, angle), in pixels.

(0, 0) is the top-left corner of the top-left pixel and y grows downwards. The angle is that of
the long axis, from +x towards +y, in [0, π). In labels, NaN marks stand for a bare point.
"""

import numpy as np
from numpy.typing import NDArray

Objects = NDArray[np.float64]

X, Y, WIDTH, LENGTH, ANGLE = range(5)
COLUMNS = 5


def no_objects() -> Objects:
    return np.empty((0, COLUMNS))


def shifted(objects: Objects, x: float, y: float) -> Objects:
    return objects + np.array([x, y, 0.0, 0.0, 0.0])


def canonical(objects: Objects) -> Objects:
    """The same outlines, with length ≥ width and the angle in [0, π)."""
    result = objects.copy()
    turned = objects[:, WIDTH] > objects[:, LENGTH]
    result[turned, WIDTH], result[turned, LENGTH] = objects[turned, LENGTH], objects[turned, WIDTH]
    result[:, ANGLE] = (objects[:, ANGLE] + turned * np.pi / 2) % np.pi
    return result


def corners(objects: Objects) -> NDArray[np.float64]:
    """The corners of each object's rectangle, in order round it: (n, 4, 2)."""
    cos, sin = np.cos(objects[:, ANGLE]), np.sin(objects[:, ANGLE])
    along = np.stack([cos, sin], axis=1) * objects[:, [LENGTH]] / 2
    across = np.stack([-sin, cos], axis=1) * objects[:, [WIDTH]] / 2
    offsets = np.stack([along + across, across - along, -along - across, along - across], axis=1)
    return objects[:, None, :2] + offsets


def from_corners(quadrilaterals: NDArray[np.float64]) -> Objects:
    """Rectangles from (n, 4, 2) corners. Opposite sides are averaged: labels are often skew."""
    first, second, third, fourth = quadrilaterals.transpose(1, 0, 2)
    one, other = (second - first + third - fourth) / 2, (fourth - first + third - second) / 2
    one_size, other_size = np.hypot(*one.T), np.hypot(*other.T)
    long_side = np.where((one_size >= other_size)[:, None], one, other)
    return np.column_stack(
        [
            quadrilaterals.mean(axis=1),
            np.minimum(one_size, other_size),
            np.maximum(one_size, other_size),
            np.arctan2(long_side[:, 1], long_side[:, 0]) % np.pi,
        ]
    )
