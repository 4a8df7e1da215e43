"""The maps of boats: proposals from a bank of outlines, and the probe that judges an outline."""

import cmath
import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import shapely
from numpy.typing import NDArray
from scipy import ndimage

from mppflow.energy.jit import formula
from mppflow.energy.maps import FLOOR, SparseMaps
from mppflow.energy.probes import (
    Layers,
    Outline,
    Sums,
    bilinear,
    mean_and_variance,
    nearest,
    sums_within,
    without,
)
from mppflow.energy.terms.data import separation
from mppflow.models.base import RasterReader, maps_from_proposals
from mppflow.models.harbour.calibration import Survey, grey_of
from mppflow.models.harbour.settings import ContrastEvidence
from mppflow.models.harbour.template import (
    ACROSS,
    BERTH,
    GREY,
    SLOPE_X,
    SLOPE_Y,
    WETNESS,
    template_fit,
)
from mppflow.models.harbour.terms import (
    DETAIL,
    FLUX,
    HIGHLIGHT,
    HULL,
    OFF_BERTH,
    RIM,
    T_VALUE,
    WAY_OUT,
)
from mppflow.models.harbour.water import (
    berth_angles,
    cells_of,
    cells_within,
    doubled,
    halved,
    shore_of,
    water_of,
    water_within,
    wetness_of,
)
from mppflow.shapes import MarkRanges, Window

RING, THRESHOLD, IS_BOX, IS_PRINTED, SIGN, DARK, BRIGHT, TEMPLATE = range(8)  # the parameters

LEAST_PIXELS, LEAST_VARIANCE = 3, 1.0
POINTS, INNER_POINTS = 32, 24  # on the outline, and within it
WATER_GAP = 3.0  # pixels outside the outline at which water is looked for
AHEAD = (3.0, 6.0, 9.0, 12.0, 16.0)  # and beyond each of its ends
SURROUNDED = 0.75  # water all round counts against water ahead: an empty finger pier has both
_CIRCLE = tuple(
    (math.cos(turn), math.sin(turn))
    for turn in (2 * math.pi * (k + 0.5) / POINTS for k in range(POINTS))
)
_SPIRAL = tuple(  # even over a disc, and clear of its edge
    (z.real, z.imag)
    for z in (
        cmath.rect(0.9 * math.sqrt((k + 0.5) / INNER_POINTS), k * math.pi * (3 - math.sqrt(5)))
        for k in range(INNER_POINTS)
    )
)


@formula
def outline_point(
    width: float, length: float, is_box: bool, cos: float, sin: float
) -> tuple[float, float, float, float]:
    """Return a point of the outline in its own axes, and the outward normal times its pace."""
    a, b = length / 2, width / 2
    if not is_box:
        return a * cos, b * sin, b * cos, a * sin
    if abs(cos) > abs(sin):
        pace = b / (cos * cos)
        return math.copysign(a, cos), b * sin / abs(cos), math.copysign(pace, cos), 0.0
    pace = a / (sin * sin)
    return a * cos / abs(sin), math.copysign(b, sin), 0.0, math.copysign(pace, sin)


@formula
def distance_between(one: Sums, other: Sums, is_printed: bool) -> float:
    """Return how unlike two sets of grey levels are."""
    mean, variance = mean_and_variance(one, LEAST_VARIANCE)
    other_mean, other_variance = mean_and_variance(other, LEAST_VARIANCE)
    if not is_printed:  # dividing the gap so undoes the printed form's root
        mean, other_mean = (mean - other_mean) / (variance + other_variance) ** 0.25, 0.0
    return separation(mean, variance, other_mean, other_variance)


@formula
def _slope(values: Any, x: float, y: float) -> tuple[float, float]:
    return bilinear(values, SLOPE_X, x, y), bilinear(values, SLOPE_Y, x, y)


@formula
def _round_outline(values: Any, y: Outline, is_box: bool) -> tuple[float, float, float]:
    """Means of the gradient inwards and along the outline, and of the wetness a little way out."""
    cos, sin = math.cos(y.angle), math.sin(y.angle)
    inward = sideways = water = total = 0.0
    for turn in _CIRCLE:
        u, v, nu, nv = outline_point(y.width, y.length, is_box, turn[0], turn[1])
        px, py = y.x + u * cos - v * sin, y.y + u * sin + v * cos
        nx, ny, pace = nu * cos - nv * sin, nu * sin + nv * cos, math.sqrt(nu * nu + nv * nv)
        dx, dy = _slope(values, px, py)
        inward -= nx * dx + ny * dy
        sideways += abs(ny * dx - nx * dy)
        out = WATER_GAP / pace
        water += pace * nearest(values, WETNESS, px + out * nx, py + out * ny)
        total += pace
    return inward / total, sideways / total, water / total


@formula
def _along_axis(values: Any, y: Outline) -> tuple[float, float]:
    """Means of the gradient along the axis within, and of the wetness beyond the wetter end."""
    cos, sin = math.cos(y.angle), math.sin(y.angle)
    lengthwise = fore = aft = 0.0
    for point in _SPIRAL:
        u, v = point[0] * y.length / 2, point[1] * y.width / 2
        dx, dy = _slope(values, y.x + u * cos - v * sin, y.y + u * sin + v * cos)
        lengthwise += abs(dx * cos + dy * sin)
    for gap in AHEAD:
        u = y.length / 2 + gap
        fore += bilinear(values, WETNESS, y.x + u * cos, y.y + u * sin)
        aft += bilinear(values, WETNESS, y.x - u * cos, y.y - u * sin)
    return lengthwise / INNER_POINTS, max(fore, aft) / len(AHEAD)


def contrast_probe(values: Any, y: Outline, parameters: Any, measures: Any) -> float:
    """Measure an outline's contrast, edges and water, as `terms` lists them.

    With a template, the logit is its fit.
    """
    is_box, is_printed = parameters[IS_BOX] > 0, parameters[IS_PRINTED] > 0
    inside = sums_within(values, GREY, y, 0.0, is_box)
    ring = without(sums_within(values, GREY, y, parameters[RING], is_box), inside)
    rim = without(inside, sums_within(values, GREY, y, -1.0, is_box))
    mean, variance = mean_and_variance(inside, LEAST_VARIANCE)
    ring_mean, ring_variance = mean_and_variance(ring, LEAST_VARIANCE)
    rim_mean = mean_and_variance(rim, LEAST_VARIANCE)[0]
    sign = parameters[SIGN] if parameters[SIGN] else math.copysign(1.0, mean - ring_mean)
    if min(inside[0], ring[0], rim[0]) >= LEAST_PIXELS and sign * (mean - ring_mean) > 0:
        measures[HULL] = distance_between(inside, ring, is_printed) / parameters[THRESHOLD]
        if sign * (rim_mean - ring_mean) > 0:
            measures[RIM] = distance_between(rim, ring, is_printed) / parameters[THRESHOLD]
        error = math.sqrt(variance / inside[0] + ring_variance / ring[0])
        measures[T_VALUE] = abs(mean - ring_mean) / error
    inward, sideways, water = _round_outline(values, y, is_box)
    lengthwise, ahead = _along_axis(values, y)
    measures[FLUX], measures[DETAIL] = sign * inward, lengthwise - sideways
    measures[WAY_OUT] = ahead - SURROUNDED * water
    berth = nearest(values, BERTH, y.x, y.y)
    if not math.isnan(berth):
        measures[OFF_BERTH] = abs((y.angle - berth + math.pi / 2) % math.pi - math.pi / 2)
    ground = parameters[DARK] if sign > 0 else parameters[BRIGHT]
    highlight = sign * (mean - ground) + 2 * math.sqrt(variance)
    gap = parameters[BRIGHT] - parameters[DARK]
    measures[HIGHLIGHT] = highlight / gap
    if len(parameters) == TEMPLATE:
        return y.logit
    return template_fit(values, y, ground, sign * gap, parameters[TEMPLATE:])


BLUR, BLUR_RADIUS = 0.55, 2
FAINT = 12.0  # a slope of this many grey levels a pixel counts for 0.7 of a sharp edge
TEMPLATE_POINTS, DIRECTIONS, UNIT = 24, 16, 256
LENGTH_STEP, WIDTH_STEP = 1.25, 1.35
STRIP = 96  # rows that are worked on at once, to stay in the cache
_BITS = 16


class Template(NamedTuple):
    """One outline of the bank, as the pixels at which to read the gradient."""

    marks: tuple[float, float, float]
    taps: list[tuple[int, int, int]]  # the direction of the inward normal, a row and a column
    gain: float


def directions_of(grey: np.ndarray) -> NDArray[np.float32]:
    """The gradient by x and y, shortened to under 1: a dim hull's edge counts as a white one's."""
    slopes = np.stack(
        [ndimage.gaussian_filter(grey, BLUR, k, radius=BLUR_RADIUS) for k in ((0, 1), (1, 0))]
    )
    return np.nan_to_num(slopes / np.sqrt(slopes[0] ** 2 + slopes[1] ** 2 + np.float32(FAINT**2)))


@lru_cache(maxsize=4)
def bank_for(ranges: MarkRanges, shape: str) -> list[Template]:
    """Return outlines that span the sizes and the headings."""
    lengths = _spread(ranges.min_length, ranges.max_length, LENGTH_STEP)
    if shape == "disc":
        return [_template(size, size, 0.0, False, ranges) for size in lengths]
    bank = []
    # Long objects are taken to be the wide ones, give or take a step.
    middles = np.geomspace(ranges.min_width, ranges.max_width, 2 * len(lengths) + 1)[1::2]
    for length, middle in zip(lengths, middles, strict=True):
        widths = middle * WIDTH_STEP ** np.array([-0.25, 0.75])
        turns = int(np.clip(4 * round(length / 5), 8, 24))
        for width in np.unique(widths.clip(ranges.min_width, min(ranges.max_width, length))):
            for angle in np.arange(turns) * np.pi / turns:
                bank.append(_template(width, length, angle, shape == "rectangle", ranges))
    return bank


def best_outlines(
    directions: np.ndarray, wanted: np.ndarray, bank: list[Template], either: bool
) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
    """Each wanted pixel's best fit, about 1 at most, and its marks. `directions` has a margin."""
    margin = (directions.shape[1] - wanted.shape[0]) // 2
    best = np.zeros(wanted.shape, np.int32)  # the fit in the high bits, the template in the low
    turns = np.arange(DIRECTIONS) * 2 * np.pi / DIRECTIONS
    axes = (UNIT * np.column_stack([np.cos(turns), np.sin(turns)])).astype(np.float32)
    for top in range(0, len(wanted), STRIP):
        if not len(columns := np.flatnonzero(wanted[top : top + STRIP].any(axis=0))):
            continue
        left, right = columns[0], columns[-1] + 1
        dx, dy = directions[:, top : top + STRIP + 2 * margin, left : right + 2 * margin]
        # Flat, so that a shift is one slice; and whole numbers, which add the same in any window.
        planes = [np.rint(cos * dx + sin * dy).astype(np.int16).ravel() for cos, sin in axes]
        rows, stride = len(dx) - 2 * margin, dx.shape[1]
        count, leading = rows * stride - 2 * margin, np.zeros(rows * stride, np.int32)
        for number, template in enumerate(bank):
            total = np.zeros(count, np.int16)
            for direction, row, column in template.taps:
                start = (margin + row) * stride + margin + column
                total += planes[direction][start : start + count]
            fit = (np.abs(total) if either else total) * np.int32(round(template.gain * 64))
            fit <<= _BITS - 6
            fit &= -1 << _BITS
            fit |= number
            np.maximum(leading[:count], fit, out=leading[:count])
        best[top : top + STRIP, left:right] = leading.reshape(rows, stride)[:, : right - left]
    marks = np.array([template.marks for template in bank], np.float32)
    fits = ((best >> _BITS) * wanted).astype(np.float32) / (UNIT * TEMPLATE_POINTS)
    return fits, marks[best & (1 << _BITS) - 1]


def _spread(least: float, largest: float, step: float) -> NDArray[np.float64]:
    count = math.ceil(math.log(largest / least) / math.log(step))
    return np.geomspace(least, largest, 2 * count + 1)[1::2]


@lru_cache(maxsize=1)
def _fine_outline(width: float, length: float, is_box: bool) -> NDArray[np.float64]:
    turns = np.exp(2j * np.pi * (np.arange(240) + 0.5) / 240).tolist()
    return np.array([outline_point(width, length, is_box, t.real, t.imag) for t in turns])


def _template(
    width: float, length: float, angle: float, is_box: bool, ranges: MarkRanges
) -> Template:
    # Points are spread evenly by length, so that each has the same weight.
    fine = _fine_outline(width, length, is_box)
    run = np.hypot(fine[:, 2], fine[:, 3]).cumsum()
    x, y, nx, ny = fine[
        np.searchsorted(run, (np.arange(TEMPLATE_POINTS) + 0.5) / TEMPLATE_POINTS * run[-1])
    ].T
    place, inward = (x + 1j * y) * np.exp(1j * angle), np.arctan2(-ny, -nx) + angle
    taps = np.rint([inward / (2 * np.pi) * DIRECTIONS, place.imag, place.real]).astype(int)
    taps[0] %= DIRECTIONS
    # A short outline fits by chance more easily.
    gain = min((length / math.sqrt(ranges.min_length * ranges.max_length)) ** 0.3, 2.0)
    return Template((width, length, angle), list(map(tuple, taps.T.tolist())), gain)


# Stretches of water and channels are not local. They are found in tiles that are anchored to the
# scene, each with this much context, so that they are the same for every window.
TILE, CONTEXT = 512, 128
LEAST_FIT, LOGITS_A_FIT = 0.2, 10.0
SIGNS = {"bright": 1.0, "dark": -1.0, "either": 0.0}


class Waters(NamedTuple):
    """What the water says of each pixel of a window."""

    mask: np.ndarray  # where a centre may lie
    berth: np.ndarray
    wetness: np.ndarray


@dataclass(frozen=True)
class ContrastMapBuilder:
    """Makes the maps and layers of a window, once the scene's water and greys are known."""

    settings: ContrastEvidence
    survey: Survey
    bounds: Window
    ranges: MarkRanges
    shape: str
    known_water: shapely.Geometry | None = None  # the user's, in pixels

    @property
    def margin(self) -> int:
        return self._reach + (TILE + CONTEXT if self.settings.water else 0)

    def sites(self, ground: RasterReader, keep: Window) -> SparseMaps:
        window, sign = keep.padded(self._reach), SIGNS[self.settings.polarity]
        pixels, valid = ground.read(window)
        grey = np.where(valid, grey_of(pixels, self.settings.grey), np.float32(np.nan))
        directions, waters = directions_of(grey), self.waters(ground, window)
        wanted = (waters.mask & valid)[keep.slices_in(window)]
        bank = bank_for(self.ranges, self.shape)
        fits, marks = best_outlines(directions * (sign or 1), wanted, bank, either=not sign)
        values = np.stack([grey, *directions, waters.berth, waters.wetness])
        layers = Layers(values, window.left, window.top, contrast_probe, self._parameters)
        logits = FLOOR + LOGITS_A_FIT * (fits - LEAST_FIT)
        return maps_from_proposals(logits, marks, keep, self.ranges, layers, spread=2.0)

    def waters(self, ground: RasterReader, window: Window) -> Waters:
        """Find the water in a window with even edges, tile by tile."""
        size = window.height, window.width
        whole = Waters(
            np.full(size, not self.settings.water),
            np.full(size, np.nan, np.float32),
            np.zeros(size, np.float32),
        )
        for tile in window.clipped(self.bounds).tiles(TILE) if self.settings.water else ():
            seen = tile.padded(CONTEXT).clipped(self.bounds).aligned(2)
            part = tile.clipped(window).clipped(seen)
            for layer, values in zip(whole, self._waters_in(ground, seen, part), strict=False):
                layer[part.slices_in(window)] = values
        return whole

    def _waters_in(
        self, ground: RasterReader, seen: Window, part: Window
    ) -> tuple[np.ndarray, ...]:
        known = None if self.known_water is None else cells_within(self.known_water, seen)
        if known is not None and not known.any():
            return ()
        pixels, valid = ground.read(seen)
        cells, rule = cells_of(pixels, valid), self.survey.water
        water = water_of(cells, rule) if known is None else water_within(cells, known, rule)
        if not water.any():
            return ()
        distance, colour = shore_of(cells, water)
        mask = distance <= self.settings.shore if known is None else known
        grey = halved(grey_of(pixels, self.settings.grey))
        berth = berth_angles(grey, water, self.settings.dock_reach / 2)
        inner = Window(*(edge // 2 for edge in part)).slices_in(Window(*(e // 2 for e in seen)))
        wetness = wetness_of(pixels[part.slices_in(seen)], colour[:, *inner])
        return doubled(mask[inner]), doubled(berth[inner]), wetness

    @property
    def _reach(self) -> int:
        """How far from a centre the probe's pixels lie. Even."""
        beyond = max(self.settings.ring * math.sqrt(2), max(AHEAD), BLUR_RADIUS) + 2
        if self.settings.template:
            beyond = max(beyond, (max(ACROSS) - 1) * self.ranges.longest_diagonal / 2 + 4)
        return 2 * math.ceil((self.ranges.longest_diagonal / 2 + beyond) / 2)

    @property
    def _parameters(self) -> tuple[float, ...]:
        settings, levels = self.settings, self.survey.levels
        return (
            settings.ring,
            settings.threshold or levels.threshold,
            self.shape == "rectangle",
            settings.distance == "printed",
            SIGNS[settings.polarity],
            *levels,
            *(settings.template or ()),
        )
