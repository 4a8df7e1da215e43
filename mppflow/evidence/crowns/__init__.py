"""Tree crowns as patches of one class of pixels on another, planted on a lattice or not."""

import logging
from typing import Literal

import numpy as np
from pydantic import Field

from mppflow.errors import SettingsError
from mppflow.evidence.crowns.guesses import diameters_of, heart_of
from mppflow.evidence.crowns.likelihood import Profile, likelihood_of, tamed, two_classes
from mppflow.evidence.crowns.observer import CrownObserver, NothingToSee
from mppflow.evidence.crowns.relief import relief_in
from mppflow.evidence.crowns.sample import sample_of
from mppflow.evidence.crowns.tones import MIXES, Tone, above_ground, band_of, roundest, roundness
from mppflow.evidence.evidence import Evidence, Ground, Observer
from mppflow.shapes.marks import MarkRanges
from mppflow.shapes.window import Window

LARGEST = 14  # pixels across the largest crown: the weights and radii of the terms assume it
LEAST_ROUNDNESS = 0.3  # noise alone reaches about 0.2, at a diameter of 8 px

log = logging.getLogger(__name__)


class Crowns(Evidence):
    tone: Literal[Tone, "auto"] = "auto"  # how crowns differ from the ground
    profile: Profile = "flat"
    heart: float | None = Field(default=None, ge=0.2, le=1)  # by default, estimated

    def resolution_for(self, metres: MarkRanges, usual: float) -> float:
        return max(metres) / LARGEST

    def observer(
        self, ground: Ground, bounds: Window, resolution: float, ranges: MarkRanges, shape: str
    ) -> Observer:
        if shape == "rectangle":
            raise SettingsError("crowns are not rectangles: set shape to disc or ellipse")
        sample, diameters = sample_of(ground, bounds), diameters_of(ranges)
        tone, size = roundest(
            sample, list(MIXES) if self.tone == "auto" else [self.tone], *diameters
        )
        bands = [band_of(patch, tone) for patch in sample]
        if roundness(bands, max(size, 8)) <= (LEAST_ROUNDNESS if self.tone == "auto" else 0):
            message = "nothing in the scene looks like crowns of %.3g to %.3g m: check --diameter"
            log.warning(message, min(ranges) * resolution, max(ranges) * resolution)
            return NothingToSee()
        relief = relief_in(bands, size)
        bands = [above_ground(band, max(ranges)) for band in bands]
        classes = two_classes(np.concatenate([band[~np.isnan(band)] for band in bands]))
        bands = [tamed(band, classes) for band in bands]
        heart = self.heart or heart_of(bands, likelihood_of(classes, "flat"), *diameters)
        likelihood = likelihood_of(classes, self.profile, heart)
        return CrownObserver(tone, classes, likelihood, relief, ranges)


EVIDENCE = Crowns
