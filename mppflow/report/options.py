"""The options of a report."""

from typing import Self

from pydantic import model_validator

from mppflow.evaluation.options import MatchOptions
from mppflow.settings import Bands


class ReportOptions(MatchOptions):
    bands: Bands | None = None
    truth: str | None = None

    @model_validator(mode="after")
    def _matches_only_with_truth(self) -> Self:
        if not self.truth and (self.iou or self.within or self.classes):
            raise ValueError("--iou, --within and --classes need --truth")
        return self
