"""Random outlines for Monte Carlo integrals, each with the volume that it stands for.

Volumes are in pixels, times a share of the marks' range. Centres lie where the maps allow one.
"""

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from scipy.special import expit, softmax

from mppflow.energy.energy import Energy
from mppflow.energy.maps import COST_STEP, FLOOR, Sites
from mppflow.shapes.marks import BINS, MARKS
from mppflow.shapes.objects import Objects, as_discs
from mppflow.shapes.window import Window

OUTLINES, SCATTERED = 20_000, 10_000  # in a window


def possible_pixels(sites: Sites, window: Window) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The corner, the site and the logit of each."""
    site, down, across = np.nonzero(sites.logits > np.float32(FLOOR))
    places = sites.places[site] + np.column_stack([across, down])
    inside = window.contains(places)
    return places[inside], site[inside], sites.logits[site, down, across][inside].astype(float)


def random_outlines(
    sites: Sites, window: Window, energy: Energy, random: Generator
) -> tuple[Objects, NDArray[np.float64]]:
    """Half are uniform, and half are drawn like births, or hardly any would fit an object."""
    places, site, logits = possible_pixels(sites, window)
    mass, half = expit(logits) ** 2, OUTLINES // 2
    mass /= mass.sum()
    pixel = np.r_[random.choice(len(mass), half, p=mass), random.integers(len(mass), size=half)]
    likely = softmax(-COST_STEP * sites.costs[site[pixel]], axis=2)
    bins = (likely.cumsum(axis=2)[..., :-1] < random.random((OUTLINES, MARKS, 1))).sum(axis=2)
    bins[half:] = random.integers(BINS, size=(half, MARKS))
    density = mass[pixel] * (BINS * np.take_along_axis(likely, bins[..., None], 2)).prod((1, 2))
    marks = energy.ranges.from_bins(bins + random.random(bins.shape))
    objects = np.hstack([places[pixel] + random.random((OUTLINES, 2)), marks])
    return as_discs(objects) if energy.is_round else objects, 1 / (density + 1 / len(mass)) / half


def scattered(
    sites: Sites, window: Window, models: Objects, random: Generator
) -> tuple[Objects, NDArray[np.float64]]:
    """With the sizes of `models`, anywhere and at any angle."""
    places = possible_pixels(sites, window)[0]
    centres = random.choice(places, SCATTERED) + random.random((SCATTERED, 2))
    marks = random.choice(models[:, 2:4], SCATTERED), random.uniform(0, np.pi, SCATTERED)
    return np.column_stack([centres, *marks]), np.full(SCATTERED, len(places) / SCATTERED)
