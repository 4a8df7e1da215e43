"""Recognise rasters that are not optical pictures."""

import re

import numpy as np

from mppflow.scenes.sample import Patches
from mppflow.scenes.source import Header

_HEIGHT_WORDS = {"elevation", "height", "altitude", "dem", "dsm", "dtm", "ndsm", "chm"}
_HEIGHT_UNITS = {"m", "metre", "metres", "meter", "meters", "ft", "foot", "feet", "us survey foot"}
_RADAR_WORDS = {"vv", "vh", "hh", "hv", "sigma0", "gamma0", "beta0"}


def declared_kind(header: Header, bands: tuple[int, ...]) -> str | None:
    """What the header says the raster is, if not a picture."""
    if np.dtype(header.dtype).kind == "c":
        return "complex radar data"
    for band in (header.bands[index] for index in bands):
        words = set(re.split(r"[\W_]+", band.name.lower()))
        if words & _RADAR_WORDS:
            return "radar data"
        if words & _HEIGHT_WORDS or band.unit.lower() in _HEIGHT_UNITS:
            return "an elevation model"
    return None


def apparent_kind(header: Header, sample: Patches) -> str | None:
    return None
