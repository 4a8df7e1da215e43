"""The options of a detection."""

from typing import Any, Literal

from pydantic import Field, PositiveInt, field_validator

from mppflow.settings import Settings


class DetectOptions(Settings):
    gsd: float | None = Field(default=None, gt=0)  # metres a pixel, for an image without a CRS
    bands: tuple[PositiveInt, ...] | None = None
    min_score: float | None = Field(default=None, ge=0, le=1)  # by default the model's threshold
    method: Literal["mpp", "localmax"] = "mpp"
    chunk: int | None = Field(default=None, gt=0)  # pixels of the model's grid, as is the halo
    halo: int | None = Field(default=None, ge=0, le=2048)
    device: Literal["auto", "cpu", "cuda"] = "auto"
    sampler: Literal["auto", "compiled", "torch"] = "auto"
    seed: int = Field(default=0, ge=0, lt=2**63)

    @field_validator("bands", mode="before")
    @classmethod
    def _allow_commas(cls, value: Any) -> Any:
        if isinstance(value, int):
            return (value,)
        return value.replace(",", " ").split() if isinstance(value, str) else value
