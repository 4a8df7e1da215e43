"""Tree crowns as patches of one class of pixels on another, planted on a lattice or not."""

import logging
import math
from typing import Literal

import numpy as np
from pydantic import Field

from mppflow.errors import SettingsError
from mppflow.evidence.crowns.guesses import diameters_of, heart_of
from mppflow.evidence.crowns.likelihood import Profile, likelihood_of, tamed, two_classes
from mppflow.evidence.crowns.observer import CrownObserver
from mppflow.evidence.crowns.sample import sample_of
from mppflow.evidence.crowns.tones import MIXES, Tone, above_ground, band_of, roundness
from mppflow.evidence.evidence import Evidence, Ground
from mppflow.shapes.marks import MarkRanges
from mppflow.shapes.window import Window

LARGEST = 14  # pixels across the largest crown: the weights and radii of the terms assume it
LEAST_ROUNDNESS = 0.3  # noise alone reaches about 0.2

log = logging.getLogger(__name__)


class Crowns(Evidence):
    tone: Tone | Literal["auto"] = "auto"  # how crowns differ from the ground
    profile: Profile = "flat"
    heart: float | None = Field(default=None, ge=0.2, le=1)  # by default, estimated

    def resolution_for(self, metres: MarkRanges, usual: float) -> float:
        return max(metres) / LARGEST

    def observer(
        self, ground: Ground, bounds: Window, resolution: float, ranges: MarkRanges, shape: str
    ) -> CrownObserver:
        if shape == "rectangle":
            raise SettingsError("crowns are not rectangles: set shape to disc or ellipse")
        sample, usual = sample_of(ground, bounds), math.prod(ranges) ** 0.25
        tones = list(MIXES) if self.tone == "auto" else [self.tone]
        fits = [roundness([band_of(patch, tone) for patch in sample], usual) for tone in tones]
        tone = tones[int(np.argmax(fits))]
        if max(fits) <= (LEAST_ROUNDNESS if self.tone == "auto" else 0):
            log.warning(
                "nothing in the scene looks like crowns of %.3g to %.3g m: check --diameter, or "
                "say how they differ from the ground with --set evidence.tone=%s",
                *(min(ranges) * resolution, max(ranges) * resolution, "|".join(MIXES)),
            )
            return CrownObserver(tone, None, self.profile, ranges)
        bands = [above_ground(band_of(patch, tone), max(ranges)) for patch in sample]
        classes = two_classes(np.concatenate([band[~np.isnan(band)] for band in bands]))
        bands, flat = [tamed(band, classes) for band in bands], likelihood_of(classes, "flat")
        heart = self.heart or heart_of(bands, flat, *diameters_of(ranges))
        return CrownObserver(tone, classes, self.profile, ranges, heart)


EVIDENCE = Crowns
