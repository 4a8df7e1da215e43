"""The one array layout for objects: a row of (x, y, width, length, angle), in pixels.

(0, 0) is the top-left corner of the top-left pixel and y grows downwards. The angle is that of
the long axis, from +x towards +y, in [0, π). In labels, NaN marks stand for a bare point.
"""

from typing import Literal

import numpy as np
from numpy.typing import NDArray

Objects = NDArray[np.float64]
Shape = Literal["rectangle", "ellipse", "disc", "point"]

X, Y, WIDTH, LENGTH, ANGLE = range(5)
COLUMNS = 5
VERTICES = 16  # of the outline of an ellipse or a disc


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


def as_discs(objects: Objects) -> Objects:
    """Of the same area as the ellipses."""
    diameter = np.sqrt(objects[:, WIDTH] * objects[:, LENGTH])
    return np.column_stack([objects[:, :2], diameter, diameter, 0 * diameter])


def rings(objects: Objects, shape: str) -> NDArray[np.float64]:
    """The vertices of each outline, in order round it. An ellipse's lie on it, the first ahead."""
    if shape == "rectangle":
        return corners(objects)
    turns = np.linspace(0, 2 * np.pi, VERTICES, endpoint=False)
    own = (objects[:, [LENGTH]] * np.cos(turns) + 1j * objects[:, [WIDTH]] * np.sin(turns)) / 2
    offsets = own * np.exp(1j * objects[:, [ANGLE]])
    return objects[:, None, :2] + np.stack([offsets.real, offsets.imag], axis=-1)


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
