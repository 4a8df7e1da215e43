"""The two classes of pixels, and what it costs to call a pixel crown rather than ground."""

import math
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mppflow.energy.jit import formula

Profile = Literal["flat", "linear", "spherical"]

# What a crown's pixel gains on average, whatever the contrast, so that one set of weights serves.
PIXEL_GAIN = 0.045
LEAST_SPREAD = 0.1  # of a class, as a share of the gap between the two


class Classes(NamedTuple):
    crown: float
    crown_spread: float
    ground: float
    ground_spread: float


class Likelihood(NamedTuple):
    """At s radii from its centre, a crown is expected to be level + cone·s + dome·cos(πs/2)."""

    level: float
    cone: float
    dome: float
    sharpness: float  # 1 / 2σ², scaled as is the whole cost
    ground: float
    ground_sharpness: float
    offset: float  # the log of the ratio of the two σ
    heart: float  # the share of a crown's diameter that stands out from the ground


def two_classes(values: NDArray[np.float64]) -> Classes:
    """K-means, which on one axis is solved exactly by trying every cut."""
    ordered, count = np.sort(values), np.arange(1, len(values))
    below = np.cumsum(ordered - ordered.mean())[:-1]
    cut = int(np.argmax(below**2 / (count * count[::-1]))) + 1
    ground, crown = ordered[:cut], ordered[cut:]
    least = LEAST_SPREAD * (crown.mean() - ground.mean())
    numbers = crown.mean(), max(crown.std(), least), ground.mean(), max(ground.std(), least)
    return Classes(*map(float, numbers))


def likelihood_of(classes: Classes, profile: Profile, heart: float = 1.0) -> Likelihood:
    """Over a disc, each profile has the mean of the crown class, and a radial one its spread."""
    crown, spread, ground, ground_spread = classes
    shape = {
        "flat": (crown, 0.0, 0.0),
        "linear": (crown + 2.828 * spread, -4.243 * spread, 0.0),
        "spherical": (crown - 1.603 * spread, 0.0, 3.465 * spread),
    }[profile]
    offset = math.log(spread / ground_spread)
    usual_gain = ((crown - ground) ** 2 + spread**2) / (2 * ground_spread**2) - 0.5 - offset
    scale = PIXEL_GAIN / usual_gain / heart**2
    sharpness, ground_sharpness = scale / (2 * spread**2), scale / (2 * ground_spread**2)
    return Likelihood(*shape, sharpness, ground, ground_sharpness, scale * offset, heart)


def tamed(band: NDArray[np.float64], classes: Classes) -> NDArray[np.float64]:
    """Far outside both classes, a pixel would weigh without bound, and for the wider class."""
    return band.clip(classes.ground - classes.ground_spread, classes.crown + classes.crown_spread)


@formula
def expected(model: Any, s: Any) -> Any:
    square = s * s
    cosine = 1 + square * (-1.23352 + square * (0.25261 - 0.01909 * square))  # within 2e-5
    return model[0] + model[1] * s + model[2] * cosine


@formula
def cost(model: Any, value: Any, mean: Any) -> Any:
    """Of a pixel under a crown that expects `mean` there, less its cost as ground."""
    return model[3] * (value - mean) ** 2 - model[5] * (value - model[4]) ** 2 + model[6]
