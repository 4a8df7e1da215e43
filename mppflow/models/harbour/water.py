"""Water, as stretches that are dark, smooth and large, and the heading of its berths.

Both are found on cells of 2 × 2 px.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import shapely
from numpy.typing import NDArray
from scipy import ndimage

from mppflow.shapes import Window

OPEN_WATER = 10  # this many times the least area is water, however rough
POND = 1 / 8  # and this share of it will do, with the colour of other water
SAME_COLOUR = 6.0  # grey levels, in every band
RIPPLES = 9  # they may multiply the variance of a calm cell by this
OPEN_SEA = 0.75  # a stretch that fills this share of the view is water, whatever its looks
NEUTRAL, GRASSY = 0.08, 0.1  # differences between bands, as shares of the grey level


class WaterRule(NamedTuple):
    """The limits within which a stretch counts as water."""

    brightest: float
    roughest_cell: float  # a variance above this is an edge or a texture, and bounds a stretch
    roughest: float  # of a whole stretch
    least_cells: float
    white: float = 255.0  # the level of the scene's brightest things
    has_colour: bool = True
    weights: tuple[float, ...] = ()  # of `looks_of`, which give the log-odds of water
    least_odds: float = -np.inf
    colour: tuple[float, ...] = ()  # of the scene's main water, where odds are asked for


class Cells(NamedTuple):
    colour: NDArray[np.float32]  # (3, rows, columns)
    mean: NDArray[np.float32]  # of the grey level in the 6 × 6 px round each cell
    variance: NDArray[np.float32]  # likewise; infinite where there is no data


class Stretches(NamedTuple):
    """Connected dark and smooth cells. Number 0 is all the rest, and has no area."""

    numbers: NDArray[np.int32]
    area: NDArray[np.intp]
    variance: NDArray[np.float64]
    colour: NDArray[np.float64]  # (stretches, 3)


def halved(values: np.ndarray) -> NDArray[np.float32]:
    rows = values[..., ::2, :].astype(np.float32) + values[..., 1::2, :]
    return (rows[..., ::2] + rows[..., 1::2]) / 4


def doubled(values: np.ndarray) -> np.ndarray:
    return values.repeat(2, axis=-2).repeat(2, axis=-1)


def cells_of(pixels: np.ndarray, valid: np.ndarray) -> Cells:
    """Reduce RGB (h, w, 3) to the colour, mean and variance of each cell."""
    bands = pixels.transpose(2, 0, 1)
    grey = (bands[0].astype(np.float32) + bands[1] + bands[2]) / 3
    mean, squares = (ndimage.uniform_filter(halved(v), 3) for v in (grey, grey * grey))
    # Pure black is an undeclared border, and smoother than any water.
    has_data = (halved(valid) == 1) & (mean > 0.5)
    variance = np.where(has_data, np.maximum(squares - mean * mean, 0), np.float32(np.inf))
    return Cells(halved(bands), mean, variance)


def cells_within(area: shapely.Geometry, window: Window) -> NDArray[np.bool_]:
    """Return which cells of a window with even edges have their centre in an area."""
    y, x = np.ogrid[window.top + 1 : window.bottom : 2, window.left + 1 : window.right : 2]
    near = area & shapely.box(*window)
    shapely.prepare(near)
    return shapely.intersects_xy(near, x, y)


def stretches_of(cells: Cells, rule: WaterRule) -> Stretches:
    """Label the connected dark and smooth cells.

    A stretch's variance is the mean of its cells': depth and haze vary slowly across water.
    """
    is_calm = (cells.variance <= rule.roughest_cell) & (cells.mean <= rule.brightest)
    numbers, count = ndimage.label(is_calm)
    members = numbers[is_calm]
    area = np.bincount(members, minlength=count + 1)
    variance, *colour = (
        np.bincount(members, values[is_calm], count + 1) / np.maximum(area, 1)
        for values in (cells.variance, *cells.colour)
    )
    return Stretches(numbers, area, variance, np.column_stack(colour))


def looks_of(cells: Cells, stretches: Stretches, rule: WaterRule) -> NDArray[np.float64]:
    """Return (stretches, looks): what tells water from asphalt, lawn and shadow.

    Water bears no stains, reflects less than any paving, absorbs red, and is neither as grey as
    asphalt nor as green as grass. It is wide too. The last look is for scenes without colour.
    """
    _, area, variance, colour = stretches
    red, green, blue = colour.T
    grey, area = colour.mean(axis=1) + 10, np.maximum(area, 1)  # the offsets discount noise
    looks = (
        np.log(variance + 0.5),
        np.log(grey / (rule.white + 10)),
        (green - red) / grey,
        np.log(area),
        np.ones(len(area)),
        _stains(cells, stretches),
        np.exp(-((np.ptp(colour, axis=1) / grey / NEUTRAL) ** 2)) * rule.has_colour,
        np.maximum((green - blue) / grey - GRASSY, 0),
        np.full(len(area), not rule.has_colour),
    )
    return np.column_stack(looks)


def _stains(cells: Cells, stretches: Stretches) -> NDArray[np.float64]:
    """The mean log of the step in grey between cells of a stretch that share no pixels."""
    total, count = np.zeros((2, len(stretches.area)))
    for numbers, mean in (stretches.numbers, cells.mean), (stretches.numbers.T, cells.mean.T):
        is_pair = (numbers[3:] == numbers[:-3]) & (numbers[3:] > 0)
        members, steps = numbers[3:][is_pair], abs(mean[3:] - mean[:-3])[is_pair]
        total += np.bincount(members, np.log(steps + 0.1), len(total))
        count += np.bincount(members, minlength=len(total))
    return total / np.maximum(count, 1)


def large_and_smooth(stretches: Stretches, rule: WaterRule) -> NDArray[np.bool_]:
    """Return which stretches could be water in their own right."""
    size, is_smooth = stretches.area / rule.least_cells, stretches.variance <= rule.roughest
    return (size >= OPEN_WATER) | (size >= 1) & is_smooth


def main_waters(cells: Cells, stretches: Stretches, rule: WaterRule) -> NDArray[np.bool_]:
    """Return which stretches are water in their own right."""
    could_be = large_and_smooth(stretches, rule)
    if rule.least_odds == -np.inf or not could_be.any():
        return could_be
    is_sea = stretches.area > OPEN_SEA * np.isfinite(cells.variance).sum()
    odds = looks_of(cells, stretches, rule) @ rule.weights
    return could_be & (is_sea | (odds >= rule.least_odds))


def water_of(cells: Cells, rule: WaterRule) -> NDArray[np.bool_]:
    """Return which cells are water."""
    numbers, area, variance, colour = stretches = stretches_of(cells, rule)
    is_water = main_waters(cells, stretches, rule)
    # Such as basins that docks cut off.
    ponds = np.flatnonzero((area >= POND * rule.least_cells) & (variance <= rule.roughest))
    known = np.vstack([colour[is_water], np.reshape(rule.colour, (-1, 3))])
    unlike = np.abs(colour[ponds, None] - known).max(axis=2)
    is_water[ponds] |= (unlike <= SAME_COLOUR).any(axis=1)
    if not is_water.any():
        return is_water[numbers]
    return _with_ripples(cells, is_water[numbers], colour[(area * is_water).argmax()], rule)


def water_within(cells: Cells, inside: NDArray[np.bool_], rule: WaterRule) -> NDArray[np.bool_]:
    """Return the open water among cells that are known to be water, boats or docks."""
    inside = inside & np.isfinite(cells.variance)
    if not inside.any():
        return inside
    # In a chop none is calm, and the smoothest quarter is taken.
    roughest = max(rule.roughest_cell, float(np.quantile(cells.variance[inside], 0.25)))
    is_calm = inside & (cells.variance <= roughest)
    return is_calm & (cells.mean <= np.maximum(rule.brightest, np.median(cells.mean[is_calm])))


def _with_ripples(
    cells: Cells, water: np.ndarray, colour: np.ndarray, rule: WaterRule
) -> NDArray[np.bool_]:
    """Add the patches that wind has roughened, which adjoin the water and have its colour."""
    is_rippled = cells.variance <= RIPPLES * rule.roughest_cell
    for band, level in zip(cells.colour, colour.astype(np.float32), strict=True):
        is_rippled &= np.abs(ndimage.uniform_filter(band, 3) - level) <= 2 * SAME_COLOUR
    numbers, count = ndimage.label(water | is_rippled)
    return (np.bincount(numbers[water], minlength=count + 1) > 0)[numbers]


def shore_of(cells: Cells, water: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's distance from water in pixels, and the colour of that water."""
    distance, (row, column) = ndimage.distance_transform_edt(~water, return_indices=True)
    return 2 * distance, cells.colour[:, row, column]


def wetness_of(pixels: np.ndarray, water_colour: np.ndarray) -> NDArray[np.float32]:
    """1 for a pixel of the nearest water's colour, or in shadow on it, and 0 for one unlike it."""
    red, green, blue = pixels.transpose(2, 0, 1) - doubled(water_colour)
    lighter = (red + green + blue) / 3
    tint = (red - green) ** 2 + (green - blue) ** 2
    return np.exp(-((np.maximum(lighter, -lighter / 3) / 16) ** 2) - tint / 12**2)


SHARPNESS = 1.5  # Deriche's α, a cell
WEAK, STRONG = 6.0, 12.0  # slopes of edges, in grey levels a cell
NARROWEST = 2.5  # half a channel's width, in cells
LINE_HALF_WIDTH, LONGEST_GAP, LEAST_POINTS = 2.0, 8.0, 24
_TURNS = np.arange(90) * np.pi / 90
_STEPS = ((0, 1), (1, 1), (1, 0), (1, -1))  # by row and column, at each eighth of a turn


def berth_angles(grey: np.ndarray, water: np.ndarray, reach: float) -> NDArray[np.float32]:
    """Return each cell's berth heading ω_l, across the nearest channel.

    It is NaN where no channel's centre line is within `reach` cells.
    """
    guides = np.full(grey.shape, np.nan, np.float32)
    if (edges := edges_of(grey)).any():
        distance = ndimage.gaussian_filter(ndimage.distance_transform_edt(~edges), 1.0)
        middles = _ridges(distance) & water & (distance >= NARROWEST) & (distance <= reach)
        for (row, column), normal in _lines(np.argwhere(middles)):
            guides[row, column] = normal
    if np.isnan(guides).all():
        return guides
    distance, (row, column) = ndimage.distance_transform_edt(np.isnan(guides), return_indices=True)
    return np.where(distance <= reach, guides[row, column], np.float32(np.nan))


def edges_of(grey: np.ndarray) -> NDArray[np.bool_]:
    """Canny's detector with Deriche's filters."""
    x = np.arange(-5, 6)
    decay = np.exp(-SHARPNESS * abs(x))
    blur, slope = (SHARPNESS * abs(x) + 1) * decay, x * decay
    blur, slope = blur / blur.sum(), slope / (slope @ x)
    down, across = (
        ndimage.correlate1d(ndimage.correlate1d(grey, slope, axis), blur, 1 - axis)
        for axis in (0, 1)
    )
    size, sector = np.hypot(down, across), np.rint(np.arctan2(down, across) * 4 / np.pi) % 4
    is_crest = np.zeros(grey.shape, bool)
    for number, step in enumerate(_STEPS):
        is_crest |= (sector == number) & (size >= np.maximum(*_either_side(size, step)))
    chains, count = ndimage.label(is_crest & (size >= WEAK), np.ones((3, 3)))
    is_kept = np.bincount(chains[is_crest & (size >= STRONG)], minlength=count + 1) > 0
    return is_kept[chains]


def _either_side(values: np.ndarray, step: tuple[int, int]) -> list[np.ndarray]:
    (rows, columns), padded = values.shape, np.pad(values, 1, "edge")
    corners = ((1 + sign * step[0], 1 + sign * step[1]) for sign in (1, -1))
    return [padded[top : top + rows, left : left + columns] for top, left in corners]


def _ridges(distance: np.ndarray) -> NDArray[np.bool_]:
    """Return the maxima of the distance across a channel. Along it the distance is level."""
    is_ridge = np.zeros(distance.shape, bool)
    for step in _STEPS[::2]:
        one, other = _either_side(distance, step)
        is_ridge |= (distance >= one) & (distance > other) & (2 * distance - one - other > 0.25)
    return is_ridge


def _lines(points: np.ndarray) -> Iterator[tuple[np.ndarray, float]]:
    """By Hough's transform, the strongest first: the points of each segment, and its normal."""
    if len(points) < LEAST_POINTS:
        return
    offsets = points @ np.stack([np.sin(_TURNS), np.cos(_TURNS)])
    bins = ((offsets - offsets.min()) / LINE_HALF_WIDTH).astype(np.intp)
    width = bins.max() + 2
    bins += width * np.arange(len(_TURNS))
    bins = np.stack([bins, bins + 1], axis=-1)  # bins overlap by half, so no line falls between
    votes = np.bincount(bins.ravel(), minlength=width * len(_TURNS))
    is_free = np.ones(len(points), bool)
    while votes[best := votes.argmax()] >= LEAST_POINTS:
        turn, votes[best] = best // width, 0
        near = np.flatnonzero(is_free & (bins[:, turn] == best).any(axis=1))
        along = points[near] @ (np.cos(_TURNS[turn]), -np.sin(_TURNS[turn]))
        gaps = np.flatnonzero(np.diff(np.sort(along)) > LONGEST_GAP) + 1
        # A line gathers chance votes from every channel that it crosses; a segment does not.
        for run in np.split(near[np.argsort(along, kind="stable")], gaps):
            if len(run) >= LEAST_POINTS:
                is_free[run] = False
                np.subtract.at(votes, bins[run].ravel(), 1)
                down, across = np.linalg.eigh(np.cov(points[run].T))[1][:, 0]
                yield points[run].T, float(np.arctan2(down, across) % np.pi)
