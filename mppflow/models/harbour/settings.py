"""Objects that stand out from what is round them, such as hulls on water."""

from typing import Any, ClassVar, Literal, Self

import numpy as np
import shapely
from pydantic import (
    Field,
    NonNegativeFloat,
    PositiveFloat,
    ValidationInfo,
    field_validator,
    model_validator,
)

from mppflow.errors import SettingsError
from mppflow.models.base import Evidence, MapBuilder, RasterReader
from mppflow.models.harbour.template import WEIGHTS
from mppflow.shapes import MarkRanges, Window

USUAL_WIDTH = 7.0  # pixels, in the middle of the range: what rings and radii are meant for
LONGEST = 200.0  # pixels
# For models that state `water_odds` without weights, as version 2 of `harbour` does.
FIRST_WATER_WEIGHTS = (-1.52, -4.39, 9.42, 0.64, -8.33, 0, 0, 0, 0)


class ContrastEvidence(Evidence):
    """`[evidence]` of kind "contrast"."""

    kind: Literal["contrast"] = "contrast"
    grey: tuple[NonNegativeFloat, NonNegativeFloat, NonNegativeFloat] = (0.0, 0.0, 1.0)  # of RGB
    polarity: Literal["bright", "dark", "either"] = "bright"
    distance: Literal["printed", "bhattacharyya"] = "printed"
    threshold: PositiveFloat | None = None  # d0; by default from the scene's grey levels
    ring: float = Field(default=2.0, ge=1, le=8)  # ρ, in pixels
    water: bool = True  # whether centres must lie on or by water
    water_area: PositiveFloat = 1000.0  # the least, in m²
    water_variance: PositiveFloat | None = None  # the most; by default from the scene's water
    shore: float = Field(default=28.0, ge=0, le=96)  # the mask's dilation, in pixels
    dock_reach: float = Field(default=40.0, ge=0, le=96)  # r_g, in pixels; 0 looks for no docks
    water_odds: float | None = None  # the least log-odds that a stretch is water, by its looks
    water_weights: tuple[float, ...] | None = None  # of `water.looks_of`, which give those odds
    template: tuple[float, ...] | None = None  # the weights of `template.template_fit`

    takes_water: ClassVar[bool] = True

    @field_validator("grey")
    @classmethod
    def _not_black(cls, grey: tuple[float, ...]) -> tuple[float, ...]:
        if not any(grey):
            raise ValueError("give red, green or blue a share above 0")
        return grey

    @field_validator("template", "water_weights")
    @classmethod
    def _is_whole(cls, weights: tuple[float, ...] | None, info: ValidationInfo) -> Any:
        count = WEIGHTS if info.field_name == "template" else len(FIRST_WATER_WEIGHTS)
        if weights and len(weights) != count:
            raise ValueError(f"there must be {count} weights: copy them again, or leave them out")
        return weights

    @model_validator(mode="after")
    def _has_a_threshold(self) -> Self:
        if self.distance == "bhattacharyya" and self.threshold is None:
            raise ValueError(
                "the automatic threshold is for the printed distance: with 'bhattacharyya', "
                "give evidence.threshold too, such as 0.1"
            )
        return self

    def resolution_for(self, metres: MarkRanges, usual: float) -> float:
        fitting = np.sqrt(metres.min_width * metres.max_width) / USUAL_WIDTH
        octaves = max(
            np.round(np.log2(fitting / usual)), np.ceil(np.log2(max(metres) / LONGEST / usual))
        )
        return float(usual * 2**octaves)

    def map_builder(
        self,
        ground: RasterReader,
        bounds: Window,
        resolution: float,
        ranges: MarkRanges,
        shape: str,
        water: shapely.Geometry | None = None,
    ) -> MapBuilder:
        from mppflow.models.harbour.calibration import survey_scene
        from mppflow.models.harbour.maps import ContrastMapBuilder

        if shape == "point":
            raise SettingsError(
                "contrast needs an outline: set shape to ellipse, rectangle or disc"
            )
        if ranges.min_width > ranges.max_length:
            raise SettingsError("every width is over every length: check --width and --length")
        if water is not None and not self.water:
            raise SettingsError("with evidence.water=false no water is used: leave out --water")
        survey = survey_scene(self, ground, bounds, resolution, water)
        return ContrastMapBuilder(self, survey, bounds, ranges, shape, water)


EVIDENCE = ContrastEvidence
