"""The layers of a window, and where objects may be born in it."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mppflow.energy.maps import FLOOR, Sites
from mppflow.energy.probes import Layers
from mppflow.evidence.contrast import Contrast
from mppflow.evidence.contrast.docks import berth_angles
from mppflow.evidence.contrast.guesses import BLUR_RADIUS, bank_for, best_outlines, directions_of
from mppflow.evidence.contrast.levels import grey_of
from mppflow.evidence.contrast.probe import AHEAD, contrast_probe
from mppflow.evidence.contrast.survey import Survey
from mppflow.evidence.contrast.water import (
    cells_of,
    doubled,
    halved,
    shore_of,
    water_of,
    wetness_of,
)
from mppflow.evidence.evidence import Ground
from mppflow.evidence.proposals import sites_from_guesses
from mppflow.shapes.marks import MarkRanges
from mppflow.shapes.window import Window

# Stretches of water and channels are not local. They are found in tiles that are anchored to the
# scene, each with this much context, so that they are the same for every window.
TILE, CONTEXT = 512, 128
LEAST_FIT, LOGITS_A_FIT = 0.2, 10.0
SIGNS = {"bright": 1.0, "dark": -1.0, "either": 0.0}


class Waters(NamedTuple):
    mask: np.ndarray  # where a centre may lie
    berth: np.ndarray
    wetness: np.ndarray


@dataclass(frozen=True)
class ContrastObserver:
    settings: Contrast
    survey: Survey
    bounds: Window
    ranges: MarkRanges
    shape: str

    @property
    def margin(self) -> int:
        return self._reach + (TILE + CONTEXT if self.settings.water else 0)

    def sites(self, ground: Ground, keep: Window) -> Sites:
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
        return sites_from_guesses(logits, marks, keep, self.ranges, layers, spread=2.0)

    def waters(self, ground: Ground, window: Window) -> Waters:
        """In a window with even edges."""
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

    def _waters_in(self, ground: Ground, seen: Window, part: Window) -> tuple[np.ndarray, ...]:
        pixels, valid = ground.read(seen)
        cells = cells_of(pixels, valid)
        if not (water := water_of(cells, self.survey.water)).any():
            return ()
        distance, colour = shore_of(cells, water)
        grey = halved(grey_of(pixels, self.settings.grey))
        berth = berth_angles(grey, water, self.settings.dock_reach / 2)
        inner = Window(*(edge // 2 for edge in part)).slices_in(Window(*(e // 2 for e in seen)))
        wetness = wetness_of(pixels[part.slices_in(seen)], colour[:, *inner])
        return doubled(distance[inner] <= self.settings.shore), doubled(berth[inner]), wetness

    @property
    def _reach(self) -> int:
        """How far from a centre the probe's pixels lie. Even."""
        beyond = max(self.settings.ring * math.sqrt(2), max(AHEAD), BLUR_RADIUS) + 2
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
        )
