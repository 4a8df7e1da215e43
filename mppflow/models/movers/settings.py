"""`[evidence]` of kind "motion"."""

from typing import Literal

from pydantic import Field

from mppflow.errors import ModelError
from mppflow.models.base import Evidence, MapBuilder, RasterReader
from mppflow.shapes import MarkRanges, Window

LONGEST = 16  # pixels: longer objects are sought on a coarser grid
COARSE = 2  # frames that are reduced this much show details that the working grid does not


class Motion(Evidence):
    """How frames are tested for motion."""

    test: Literal["foreground", "likelihood_ratio"] = "foreground"
    threshold: float = Field(default=3.0, gt=0)  # of the foreground, in deviations of the noise
    ring: float = Field(default=2.0, gt=0, le=8)
    misfit: float | None = Field(default=None, ge=0)  # pixels that edges may be off; else measured
    background: int = Field(default=400, ge=8)  # frames that share one, at most
    lag: int = Field(default=1, ge=1, le=32)  # frames between those that the ratio test compares
    reduction: float = Field(default=1.0, ge=1)  # the frames' pixels in one of the working grid

    @property
    def is_coarse(self) -> bool:
        return self.reduction >= COARSE

    def resolution_for(self, metres: MarkRanges, usual: float) -> float:
        return max(usual, metres.max_length / LONGEST)

    def map_builder(
        self,
        ground: RasterReader,
        bounds: Window,
        resolution: float,
        ranges: MarkRanges,
        shape: str,
    ) -> MapBuilder:
        raise ModelError("this model finds what moves, which no one image shows: use mppflow track")


EVIDENCE = Motion
