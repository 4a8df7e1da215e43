"""A surface model at work: birth maps and layers for the sampler, and roofs for the table."""

import math
from dataclasses import dataclass

import numpy as np

from mppflow.energy.maps import FLOOR, Sites
from mppflow.energy.probes import Layers
from mppflow.evidence.elevation import guesses, published, terrain
from mppflow.evidence.elevation.guesses import Guesses, rectangle_guesses, segment_guesses
from mppflow.evidence.elevation.mixed import mixed
from mppflow.evidence.elevation.roofs import fit_roofs
from mppflow.evidence.elevation.settings import ElevationSettings
from mppflow.evidence.elevation.sums import layers_of
from mppflow.evidence.elevation.surfaces import Surface, surface_of
from mppflow.evidence.elevation.terrain import Raster, cell_of, terrain_under
from mppflow.evidence.evidence import Description, Ground
from mppflow.evidence.proposals import sites_from_guesses
from mppflow.shapes.marks import MarkRanges
from mppflow.shapes.objects import WIDTH, Objects
from mppflow.shapes.window import Window

PROBES = {
    "mixed": mixed,
    "roofs": published.roofs,
    "walls": published.walls,
    "segments": published.segments,
}
SIZE_SPREAD, ANGLE_SPREAD = 2.5, 0.6  # bins


@dataclass(frozen=True)
class ElevationObserver:
    settings: ElevationSettings
    bounds: Window
    resolution: float
    ranges: MarkRanges
    stride: int  # the size of the source's pixels, in ours

    @property
    def margin(self) -> int:
        return self._probed + self._terrain_reach + cell_of(self.resolution) + 2

    def sites(self, ground: Ground, keep: Window) -> Sites:
        settings, window = self.settings, keep.padded(self._probed).aligned(2)
        heights, bare = self.heights_and_terrain(ground, window)
        surface = surface_of(heights, bare, settings.least_height, settings.roughness, self.stride)
        values = layers_of(surface, surface.above if settings.probe == "mixed" else heights)
        parameters = (self.resolution, *settings.profiles.model_dump().values())
        layers = Layers(values, window.left, window.top, PROBES[settings.probe], parameters)

        inside = Window(*(edge // 2 for edge in keep)).slices_in(Window(*(e // 2 for e in window)))
        logits, marks = (part[inside].repeat(2, 0).repeat(2, 1) for part in self._guesses(surface))
        sizes, angles = (
            sites_from_guesses(logits, marks, keep, self.ranges, layers, spread)
            for spread in (SIZE_SPREAD, ANGLE_SPREAD)
        )
        sizes.costs[:, 2] = angles.costs[:, 2]
        return sizes

    def describe(self, ground: Ground, objects: Objects) -> Description:
        is_line = objects[:, WIDTH] * self.resolution < published.THINNEST
        is_line &= self.settings.has_segments
        window, centres = Window(0, 0, 0, 0), objects[:, :2]
        if len(objects):
            window = Window(*map(int, (*centres.min(axis=0), *centres.max(axis=0))))
            window = window.padded(math.ceil(self.ranges.longest_diagonal / 2) + 2)
        heights, bare = self.heights_and_terrain(ground, window)
        return Description(fit_roofs(heights, bare, window, objects, ~is_line), is_line)

    def heights_and_terrain(self, ground: Ground, window: Window) -> tuple[Raster, Raster]:
        """In metres, and NaN where unknown. The window may overhang."""
        seen = window.padded(self._terrain_reach).clipped(self.bounds)
        seen = seen.aligned(cell_of(self.resolution))
        both = np.full((2, window.height, window.width), np.nan, np.float32)
        if not (inside := window.clipped(self.bounds)).is_empty:
            pixels, valid = ground.read(seen)
            heights = np.where(valid, pixels[..., 0], np.nan)
            bare = terrain_under(heights, self.resolution, self.settings.widest)
            for whole, part in zip(both, (heights, bare), strict=True):
                whole[inside.slices_in(window)] = part[inside.slices_in(seen)]
        return both[0], both[1]

    @property
    def _terrain_reach(self) -> int:
        return terrain.reach_of(self.resolution, self.settings.widest)

    @property
    def _probed(self) -> int:
        """How far from a centre a probe or a guess reads."""
        beyond = max(self.settings.profiles.beyond, published.STRIPS_OUT) / self.resolution
        probed = math.ceil(self.ranges.longest_diagonal / 2 + beyond)
        return max(probed, guesses.reach_of(self.resolution, self.ranges)) + 2 * self.stride + 2

    def _guesses(self, surface: Surface) -> Guesses:
        settings, boxes = self.settings, rectangle_guesses(surface, self.resolution, self.ranges)
        if not settings.has_segments:
            return boxes
        thinnest = published.THINNEST / self.resolution
        boxes.marks[..., 0] = np.maximum(boxes.marks[..., 0], 1.2 * thinnest)
        width, longest = math.sqrt(self.ranges.min_width * thinnest), self.ranges.max_length
        lines = segment_guesses(surface, settings.profiles.least_wall, width, longest)
        if self.ranges.max_width <= thinnest:
            return lines
        on_wall = lines.logits > np.float32(FLOOR)
        boxes.logits[on_wall], boxes.marks[on_wall] = lines.logits[on_wall], lines.marks[on_wall]
        return boxes
