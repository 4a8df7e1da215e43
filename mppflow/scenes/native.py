"""A scene opened at its own resolution, for reports and for frames."""

import contextlib
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from pyproj.exceptions import ProjError

from mppflow.scenes.opening import open_scene
from mppflow.scenes.readers import open_source
from mppflow.scenes.scene import Scene

FALLBACK = 0.5  # metres, where the size is unknown and open_scene will say why
MOST_STRETCH = 1.45  # of the longer side of an oblong pixel


def open_native(
    source: Any, gsd: float | None, bands: Sequence[int] | None, recorded_gsd: float | None = None
) -> Scene:
    """`recorded_gsd`, the table's, stands in for `gsd` if the scene has no CRS."""
    _, header = open_source(source)
    place = header.georeference
    sizes = np.array([FALLBACK])
    if place is not None and place.wkt:
        middle = np.tile([header.bounds.width / 2, header.bounds.height / 2], (2, 1))
        with contextlib.suppress(ProjError):
            sizes = place.measure(middle, middle + np.eye(2))[0]
    elif gsd := gsd or recorded_gsd:
        sizes = np.array([gsd])
    elif place is not None and place.transform is not None:
        step = math.hypot(place.transform.a, place.transform.d)
        sizes = np.array([max(step, FALLBACK / 10)])  # a tiny step is in degrees, and is refused
    resolution = float(f"{max(sizes.min(), sizes.max() / MOST_STRETCH):.3g}")
    return open_scene(
        source,
        resolution if 0 < resolution < math.inf else FALLBACK,
        gsd=gsd,
        bands=bands,
        shows_heights=True,
    )
