"""The maps and layers of a window, once the band and its classes are known."""

import math
from dataclasses import dataclass

import numpy as np

from mppflow.energy.maps import FLOOR, Sites, no_sites
from mppflow.energy.probes import Layers
from mppflow.evidence.crowns.guesses import best_discs, diameters_of
from mppflow.evidence.crowns.lattice import PLOT, SURROUND, planting_vectors, seen_for
from mppflow.evidence.crowns.likelihood import Classes, Likelihood, tamed
from mppflow.evidence.crowns.probe import logit_of, under_crown
from mppflow.evidence.crowns.relief import Relief
from mppflow.evidence.crowns.tones import Tone, above_ground, band_of, ground_reach
from mppflow.evidence.evidence import Ground
from mppflow.evidence.proposals import sites_from_guesses
from mppflow.shapes.marks import MarkRanges
from mppflow.shapes.window import Window

# A crown of this share of the relief's diameter fills a peak. More would swell small crowns, and
# less would let long ones break in two.
FILLING = {"disc": 0.65, "ellipse": 0.8}


class NothingToSee:
    margin = 0

    def sites(self, ground: Ground, keep: Window) -> Sites:
        return no_sites()


@dataclass(frozen=True)
class CrownObserver:
    tone: Tone
    classes: Classes
    likelihood: Likelihood
    relief: Relief
    ranges: MarkRanges
    shape: str

    @property
    def margin(self) -> int:
        return self._reach + PLOT + SURROUND + ground_reach(max(self.ranges))

    def sites(self, ground: Ground, keep: Window) -> Sites:
        covered, largest = keep.padded(self._reach), max(self.ranges)
        seen = seen_for(covered)
        read = seen.padded(ground_reach(largest))
        band = band_of(ground.read(read), self.tone)
        near = covered.padded(self.relief.reach)
        relief = self.relief.of(band[near.slices_in(read)])[covered.slices_in(near)]
        band = above_ground(band, largest)
        band = tamed(band[seen.slices_in(read)], self.classes)
        vectors, band = planting_vectors(band, covered), band[covered.slices_in(seen)]
        values = np.concatenate([[band, relief], vectors], dtype=np.float32)
        parameters = *self.likelihood, FILLING[self.shape] * self.relief.diameter
        layers = Layers(values, covered.left, covered.top, under_crown, parameters)

        inner = keep.slices_in(covered)
        guesses = best_discs(band, self.likelihood, *diameters_of(self.ranges))
        costs, sizes = (plane[inner] for plane in guesses)
        logits = np.where(np.isnan(band[inner]), FLOOR, logit_of(costs, relief[inner]))
        marks = np.stack([sizes, sizes, 0 * sizes], axis=-1)
        return sites_from_guesses(logits, marks, keep, self.ranges, layers, spread=8)

    @property
    def _reach(self) -> int:
        return math.ceil(max(self.ranges) / 2) + 2
