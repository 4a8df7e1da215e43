"""Recognise rasters that are not optical pictures."""

import re

import numpy as np

from mppflow.scenes.sample import Patches
from mppflow.scenes.source import Header

ELEVATION = "an elevation model"
_HEIGHT_WORDS = {"elevation", "height", "altitude", "dem", "dsm", "dtm", "ndsm", "chm"}
_HEIGHT_UNITS = {"m", "metre", "metres", "meter", "meters", "ft", "foot", "feet", "us survey foot"}
_RADAR_WORDS = {"vv", "vh", "hh", "hv", "sigma0", "gamma0", "beta0"}
MOST_CLASSES = 10


def declared_kind(header: Header, bands: tuple[int, ...]) -> str | None:
    """What the header says the raster is, if not a picture."""
    if np.dtype(header.dtype).kind == "c":
        return "complex radar data"
    for band in (header.bands[index] for index in bands):
        words = set(re.split(r"[\W_]+", band.name.lower()))
        if words & _RADAR_WORDS:
            return "radar data"
        if words & _HEIGHT_WORDS or band.unit.lower() in _HEIGHT_UNITS:
            return ELEVATION
    return None


def looks_like_heights(sample: Patches) -> bool:
    """One band of fractions that spans metres, yet is smooth to centimetres: no sensor is so quiet.

    Whole numbers, and reflectances from 0 to 1, always pass for a picture.
    """
    if not sample or len(sample[0][0]) != 1 or sample[0][0].dtype.kind != "f":
        return False
    patches = [np.where(valid, bands[0], np.nan) for bands, valid in sample]
    values = np.concatenate([patch[np.isfinite(patch)] for patch in patches])
    bends = np.concatenate([np.abs(np.diff(patch, 2)).ravel() for patch in patches])
    bends = bends[bends > 0]
    if bends.size < 1000 or (values == values.round()).all():
        return False
    span = np.ptp(np.percentile(values, (1, 99)))
    quiet, usual = np.percentile(bends, (25, 50))
    return bool(span > 1.5 and quiet < 0.1 and usual < 0.015 * span)


def looks_like_a_picture(sample: Patches) -> bool:
    """Read as metres, it is rough nearly everywhere, or it is all texture between 0 and 1."""
    patches = [np.where(valid, bands[0], np.nan) for bands, valid in sample]
    bends = np.concatenate([np.empty(0), *(np.abs(np.diff(patch, 2)).ravel() for patch in patches)])
    bends = bends[np.isfinite(bends)]
    if bends.size < 1000:
        return False
    values = np.concatenate([patch[np.isfinite(patch)] for patch in patches])
    low, high = np.percentile(values, (1, 99))
    if low >= 0 and high <= 1:
        return bool(np.median(bends) > 0.01 * (high - low) > 0)
    # Rounding to whole metres makes most of a surface quite level. A forest has level gaps.
    return bool(np.mean(bends < 0.5) < (0.35 if (values == values.round()).all() else 0.15))


def class_codes(values: np.ndarray) -> list[int]:
    """The few whole numbers that a band holds, if that is all. Rounded heights have more."""
    levels = np.unique(values)
    are_codes = 2 < len(levels) <= MOST_CLASSES and np.allclose(levels, levels.round(), atol=1e-3)
    return levels.round().astype(int).tolist() if are_codes else []
