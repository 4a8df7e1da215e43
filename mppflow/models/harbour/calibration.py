"""What is estimated once for a whole scene: the rule for water, and the contrast threshold."""

import logging
from typing import NamedTuple

import numpy as np
import shapely
from numpy.typing import NDArray

from mppflow.models.base import RasterReader
from mppflow.models.harbour.settings import FIRST_WATER_WEIGHTS, ContrastEvidence
from mppflow.models.harbour.water import (
    Cells,
    WaterRule,
    cells_of,
    cells_within,
    doubled,
    main_waters,
    shore_of,
    stretches_of,
    water_of,
    water_within,
)
from mppflow.shapes import Window

WHITE = 255
LEAST_GAP = 16  # classes closer than this are one class and its noise


class Levels(NamedTuple):
    """The means of a scene's two classes of grey."""

    dark: float
    bright: float

    @property
    def split(self) -> float:
        return (self.dark + self.bright) / 2

    @property
    def threshold(self) -> float:
        """The contrast threshold d0. Black water counts as level 1, so that it stays finite."""
        return self.bright / max(self.dark, 1.0) * WHITE / (WHITE - self.split)


def grey_of(pixels: np.ndarray, shares: tuple[float, ...]) -> NDArray[np.float32]:
    parts = (np.float32(share / sum(shares)) * pixels[..., k] for k, share in enumerate(shares))
    return np.asarray(sum(parts), np.float32)


def histogram_of(grey: np.ndarray) -> NDArray[np.intp]:
    return np.bincount(np.rint(grey).astype(np.intp).ravel(), minlength=WHITE + 1)


def levels_of(histogram: np.ndarray) -> Levels:
    """The means of the two classes, by splitting halfway between them until nothing changes."""
    greys = np.flatnonzero(histogram)
    if not len(greys):
        return Levels(WHITE / 4, WHITE * 3 / 4)
    counts, split = histogram[greys], (greys[0] + greys[-1]) / 2
    for _ in range(WHITE if len(greys) > 1 else 0):
        levels = Levels(
            *(
                float(np.average(greys[k], weights=counts[k]))
                for k in (greys <= split, greys > split)
            )
        )
        if levels.split == split:
            if levels.bright - levels.dark >= LEAST_GAP:
                return levels
            break
        split = levels.split
    # Open water: nothing here says how bright a hull would be.
    dark = min(float(np.average(greys, weights=counts)), WHITE - 2.0 * LEAST_GAP)
    return Levels(dark, (dark + WHITE) / 2)


PATCH, PATCHES = 512, 4  # pixels a side, and the most patches a side
ROUGH_CELL = 16.0  # the variance that ripples and compression may reach in any image
AMPLE = 1 / 16  # this share of a small scene is large enough, whatever its area
ROUGHER = 2.0  # a stretch may have this many times the variance of the scene's main water

DIMMEST_WHITE = 150.0  # a scene whose brightest hundredth is darker shows nothing white


class Survey(NamedTuple):
    water: WaterRule
    levels: Levels  # on the mask


def survey_scene(
    settings: ContrastEvidence,
    ground: RasterReader,
    bounds: Window,
    resolution: float,
    known_water: shapely.Geometry | None = None,
) -> Survey:
    """Estimate the rule for water, and the classes of grey by the water, from a sample."""
    windows = _sample(bounds) if known_water is None else _sample_of_water(bounds, known_water)
    patches = [ground.read(window) for window in windows]
    cells = [cells_of(*patch) for patch in patches]
    rule = _water_rule(settings, cells, resolution)
    if settings.water_odds is not None and known_water is None:
        weights = settings.water_weights or FIRST_WATER_WEIGHTS
        rule = _with_odds(rule._replace(weights=weights, least_odds=settings.water_odds), cells)
    masked, everywhere = np.zeros((2, WHITE + 1), np.intp)
    for window, (pixels, valid), part in zip(windows, patches, cells, strict=True):
        grey = grey_of(pixels, settings.grey)
        everywhere += histogram_of(grey[valid])
        if not settings.water:
            continue
        if known_water is None:
            water = water_of(part, rule)
        else:
            water = water_within(part, cells_within(known_water, window), rule)
        if water.any():
            masked += histogram_of(
                grey[valid & doubled(shore_of(part, water)[0] <= settings.shore)]
            )
    if settings.water and known_water is None and everywhere.any() and not masked.any():
        logging.getLogger(__name__).warning(
            "a sample of the scene shows no calm, dark water, and boats are sought only by it: "
            "if there is some, give its outline with --water, or --set evidence.water=false"
        )
    return Survey(rule, levels_of(masked if masked.any() else everywhere))


def _sample(bounds: Window) -> list[Window]:
    """All of a small scene, and a lattice of patches of a large one."""

    def spans(size: int) -> list[tuple[int, int]]:
        count = min(-(-size // PATCH), PATCHES)
        side = 2 * min(-(-size // (2 * count)), PATCH // 2)
        starts = (round((k + 0.5) * size / count - side / 2) for k in range(count))
        return [(start, start + side) for start in starts]

    return [
        Window(bounds.left + left, bounds.top + top, bounds.left + right, bounds.top + bottom)
        for top, bottom in spans(bounds.height)
        for left, right in spans(bounds.width)
    ]


def _sample_of_water(bounds: Window, water: shapely.Geometry) -> list[Window]:
    """Patches spread evenly among those that hold some of the water."""
    tiles = [tile.clipped(bounds).aligned(2) for tile in bounds.tiles(PATCH)]
    shapely.prepare(water)
    wet = np.flatnonzero(shapely.intersects(water, shapely.box(*np.transpose(tiles))))
    return [tiles[index] for index in wet[:: len(wet) // PATCHES**2 + 1]] or _sample(bounds)


def _with_odds(rule: WaterRule, cells: list[Cells]) -> WaterRule:
    """Add what the odds need of the scene, and the colour of the largest stretch that has them."""
    greys = np.concatenate([part.colour.mean(axis=0)[np.isfinite(part.variance)] for part in cells])
    white = max(float(np.quantile(greys, 0.99)) if len(greys) else 0, DIMMEST_WHITE)
    has_colour = any(np.ptp(part.colour, axis=0).any() for part in cells)
    rule, largest = rule._replace(white=white, has_colour=has_colour), 0
    for part in cells:
        stretches = stretches_of(part, rule)
        area = stretches.area * main_waters(part, stretches, rule)
        if area.max() > largest:
            rule, largest = rule._replace(colour=tuple(stretches.colour[area.argmax()])), area.max()
    return rule


def _water_rule(settings: ContrastEvidence, cells: list[Cells], resolution: float) -> WaterRule:
    mean = np.concatenate([part.mean[np.isfinite(part.variance)] for part in cells])
    variance = np.concatenate([part.variance[np.isfinite(part.variance)] for part in cells])
    levels = levels_of(histogram_of(mean))
    brightest = (levels.split + levels.bright) / 2  # muddy water is lighter than much land
    dark = variance[mean <= brightest]
    roughest_cell = max(ROUGH_CELL, 6 * float(np.quantile(dark, 0.1)) if len(dark) else 0)
    if settings.water_variance:
        roughest_cell = max(ROUGH_CELL, ROUGHER * settings.water_variance)
    least_cells = min(settings.water_area / (2 * resolution) ** 2, max(len(mean) * AMPLE, 1))
    rule = WaterRule(brightest, roughest_cell, settings.water_variance or np.inf, least_cells)
    if settings.water_variance:
        return rule
    stretches = [stretches_of(part, rule) for part in cells]
    area = np.concatenate([part.area for part in stretches])
    if not (is_large := area >= least_cells).any():
        return rule
    variances = np.concatenate([part.variance for part in stretches])[is_large]
    usual = np.quantile(variances, 0.5, weights=area[is_large], method="inverted_cdf")
    return rule._replace(roughest=ROUGHER * max(float(usual), 0.25))
