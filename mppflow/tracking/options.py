"""The options of a tracking."""

from typing import Any, Self

from pydantic import Field, model_validator

from mppflow.detection.options import DetectOptions

DEFAULT_MODEL = "movers"
FOR_SCENES_ALONE = {"method", "halo", "device", "sampler", "skip", "date_pattern", "cloud_mask"}


class TrackOptions(DetectOptions):
    fps: float | None = Field(default=None, gt=0)
    max_speed: float | None = Field(default=None, gt=0)  # the frames' own pixels a frame
    chunk_frames: int = Field(default=32, ge=3)
    registers: bool = Field(default=True, serialization_alias="register")

    @model_validator(mode="before")
    @classmethod
    def _take_public_name(cls, values: dict[str, Any]) -> dict[str, Any]:
        """Accept `register` for `registers`: every pydantic class has a method of that name."""
        return {"registers" if name == "register" else name: v for name, v in values.items()}

    @model_validator(mode="after")
    def _all_apply(self) -> Self:
        for name in sorted(self.model_fields_set & FOR_SCENES_ALONE):
            raise ValueError(f"'{name}' is an option of detect, not of track: leave it out")
        return self
