"""The options that say how detections are matched with the truth."""

from typing import Self

from pydantic import Field, PositiveFloat, model_validator

from mppflow.settings import Names, Settings

USUAL_IOU = 0.25


class MatchOptions(Settings):
    iou: float | None = Field(default=None, gt=0, le=1)
    within: PositiveFloat | None = None  # metres
    classes: Names = ()
    gsd: PositiveFloat | None = None
    min_score: float = Field(default=0.0, ge=0, le=1)

    @model_validator(mode="after")
    def _one_way(self) -> Self:
        if self.iou and self.within:
            raise ValueError("--iou and --within are two ways to match: give one")
        return self


class EvaluateOptions(MatchOptions):
    min_speed: PositiveFloat | None = None  # pixels a frame
