"""`[tracking]` in model.toml: how a model's objects are born along tracks, and joined into them."""

from typing import Literal

from pydantic import Field

from mppflow.settings import Settings

Birth = Literal["peaks", "neighbour", "kalman"]


class TrackSettings(Settings):
    """Lengths are in pixels of the working grid, and times in frames."""

    births: tuple[Birth, ...] = ("peaks", "neighbour", "kalman")  # beside those from the birth map
    # The weights of a track's energy.
    persistence: float = Field(default=3.6, ge=0)
    path: float = Field(default=0.18, ge=0)  # of each nat by which a step surprises the filter
    likeness: float = Field(default=0.6, ge=0)  # of a change of brightness
    gap: float = Field(default=0.7, ge=0)  # of the frames that a step skips
    is_persistence_shared: bool = False  # −persistence / tracks, in place of a price on each
    longest_gap: int = Field(default=24, ge=0, le=24)
    least_travel: float = Field(default=3.0, ge=0)
    # The filter's deviations.
    jitter: float = Field(default=0.5, gt=0)  # of a measured centre
    acceleration: float = Field(default=0.05, gt=0)
    swerve: float = Field(default=0.07, ge=0)  # more acceleration, as a share of the speed
