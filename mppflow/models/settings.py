"""The schema of model.toml: everything about a model but its weights."""

from typing import Any, Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import (
    Field,
    NonNegativeFloat,
    SerializeAsAny,
    SerializerFunctionWrapHandler,
    field_validator,
    model_serializer,
    model_validator,
)

from mppflow.energy.energy import RADIUS, Energy, WeightedTerm
from mppflow.energy.maps import FLOOR
from mppflow.errors import suggestion
from mppflow.models.base import Evidence
from mppflow.models.cnn.windows import CONFIRMATION_RADIUS, NORMALISATION_RADIUS, RECEPTIVE_RADIUS
from mppflow.models.registry import evidence_of, jump_named, term_named, weighted
from mppflow.sampler.annealing import Schedule
from mppflow.shapes import MarkRanges, Shape
from mppflow.utils.settings import Settings

Birth = Literal["peaks", "neighbour", "kalman"]
RAISED = 4.0  # which only a network's surest objects outweigh


class TrackSettings(Settings):
    """`[tracking]`: how objects are born along tracks, and linked into them.

    Lengths are in pixels of the working grid, and times in frames.
    """

    births: tuple[Birth, ...] = ("peaks", "neighbour", "kalman")  # beside those from the birth map
    # The weights of a track's energy.
    persistence: float = Field(default=3.6, ge=0)
    path: float = Field(default=0.18, ge=0)  # of each nat by which a step surprises the filter
    likeness: float = Field(default=0.6, ge=0)  # of a change of brightness
    gap: float = Field(default=0.7, ge=0)  # of the frames that a step skips
    is_persistence_shared: bool = False  # −persistence / tracks, in place of a price on each
    longest_gap: int = Field(default=24, ge=0, le=24)
    least_travel: float = Field(default=3.0, ge=0)
    raised: float = Field(default=RAISED, ge=0)  # the cost of an object on a roof, by parallax
    # The filter's deviations.
    jitter: float = Field(default=0.5, gt=0)  # of a measured centre
    acceleration: float = Field(default=0.05, gt=0)
    swerve: float = Field(default=0.07, ge=0)  # more acceleration, as a share of the speed

    @model_serializer(mode="wrap")
    def _as_older_releases_know_it(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        return {name: v for name, v in dump(self).items() if (name, v) != ("raised", RAISED)}


FORMAT = 3  # 2 added surroundings; 3 added these:
ADDED_IN_FORMAT_3 = ("classes", "local_normalisation", "int8", "screening")
CONSTANT, SURROUNDINGS = "constant", "surroundings"  # their names among a score's shares


class Sizes(Settings):
    """The range of widths and lengths, in pixels of the model's grid."""

    min_width: float = Field(default=1.5, gt=0)
    max_width: float = Field(default=16, le=256)
    min_length: float = Field(default=3, gt=0)
    max_length: float = Field(default=48, le=256)

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.min_width >= self.max_width or self.min_length >= self.max_length:
            raise ValueError("each least size must be under the largest")
        return self

    @property
    def ranges(self) -> MarkRanges:
        return MarkRanges(self.min_width, self.max_width, self.min_length, self.max_length)


class TermSettings(Settings):
    """One weighted term of an energy."""

    kind: str
    name: str = ""  # needed where a kind is used twice
    weight: float
    radius: float = Field(default=RADIUS, gt=0, le=256)
    parameters: dict[str, float] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _is_known(self) -> Self:
        known = term_named(self.kind).defaults
        for name in self.parameters.keys() - known.keys():
            remedy = suggestion(name, known) if known else "remove it"
            raise ValueError(f"'{self.kind}' has no parameter '{name}': {remedy}")
        return self

    @classmethod
    def of(cls, entry: WeightedTerm) -> Self:
        return cls(
            kind=entry.term.kind,
            name=entry.name,
            weight=entry.weight,
            radius=entry.radius,
            parameters=dict(zip(entry.term.defaults, entry.parameters, strict=True)),
        )


class EnergySettings(Settings):
    """An energy: the constant that each object adds, and the weighted terms."""

    constant: float
    terms: tuple[TermSettings, ...]

    @field_validator("terms")
    @classmethod
    def _names_differ(cls, terms: tuple[TermSettings, ...]) -> tuple[TermSettings, ...]:
        names = [CONSTANT, *(term.name or term.kind for term in terms)]
        if twice := [name for name in names if names.count(name) > 1]:
            raise ValueError(f"two terms are called '{twice[0]}': give one another name")
        return terms

    @classmethod
    def of(cls, energy: Energy) -> Self:
        return cls(constant=energy.constant, terms=tuple(map(TermSettings.of, energy.terms)))

    def energy(self, ranges: MarkRanges, is_round: bool = False) -> Energy:
        terms = (weighted(t.kind, t.weight, t.name, t.radius, **t.parameters) for t in self.terms)
        return Energy(self.constant, tuple(terms), ranges, is_round)


_USUAL = Schedule()


class ScheduleSettings(Settings):
    """The annealing schedule; see `sampler.annealing.Schedule`."""

    hottest: float = Field(default=_USUAL.hottest, gt=0)
    coldest: float = Field(default=_USUAL.coldest, gt=0)
    sweeps: int = Field(default=_USUAL.sweeps, ge=0)
    effort: float = Field(default=_USUAL.effort, gt=0)
    births: float = Field(default=_USUAL.births, ge=0, le=0.5)
    diffusion: float = Field(default=_USUAL.diffusion, ge=0, le=1)
    diffusion_step: float = Field(default=_USUAL.diffusion_step, gt=0)
    intensity: float = Field(default=_USUAL.intensity, gt=0)
    cooling: Literal["geometric", "adaptive"] = "geometric"
    jumps: dict[str, NonNegativeFloat] = Field(default_factory=dict)

    @field_validator("jumps")
    @classmethod
    def _are_known(cls, jumps: dict[str, float]) -> dict[str, float]:
        for name in jumps:
            jump_named(name)
        return jumps

    @property
    def schedule(self) -> Schedule:
        jumps = tuple((jump_named(name), effort) for name, effort in self.jumps.items())
        return Schedule(**self.model_dump(exclude={"jumps"}), jumps=jumps)


class Calibration(Settings):
    """From a log intensity, or a peak's logit, to the probability that an object is real."""

    slope: float = Field(default=1, gt=0)
    intercept: float = 0

    def log_odds(self, evidence: NDArray[np.float64]) -> NDArray[np.float64]:
        return self.slope * evidence + self.intercept

    def probability(self, evidence: NDArray[np.float64]) -> NDArray[np.float64]:
        return np.exp(-np.logaddexp(0, -self.log_odds(evidence)))


class SurroundingsSettings(Settings):
    """Context rescoring: the weight of its correction, and its radius in pixels."""

    weight: float
    radius: float = Field(gt=0, le=512)
    calibration: Calibration  # of the energy alone, whose log-odds it reads


class LocalMaxima(Settings):
    """The detector that takes the peaks of the centre map, without the point process."""

    smoothing: float = Field(default=0.125, ge=0, le=1 / 3)
    overlap: float = Field(default=0.4, ge=0, le=1)
    calibration: Calibration = Calibration(slope=3, intercept=1.2)
    threshold: float = Field(default=0.5, ge=0, le=1)


class ScreeningSettings(Settings):
    """`[screening]`: the network runs only near cells whose screening logit reaches `threshold`.

    Where that alarm is doubtful, the network's own logit on a small crop must reach `confirmation`.
    """

    threshold: float
    confirmation: float | None = None


class ModelSettings(Settings):
    """A whole model.toml. `Model.key` hashes its JSON, so never rename or reorder a field."""

    format: int = 1
    name: str = Field(pattern=r"^\w[\w.-]*$")
    version: str = Field(default="1", pattern=r"^\w[\w.+-]*$")
    label: str = Field(min_length=1)
    shape: Shape = "rectangle"
    resolution: float = Field(gt=0)  # metres a pixel
    threshold: float = Field(default=0.5, ge=0, le=1)
    pruning: Literal["faintest", "weakest"] = "faintest"  # by centre logit, or by intensity
    channels: tuple[int, int, int] = (32, 64, 96)
    floor: float = Field(default=FLOOR, ge=FLOOR)  # of the centre logit, for a place to be searched
    learned_from: tuple[str, ...] = ()  # digests of the scenes that it was fitted or chosen on
    calibration: Calibration = Calibration()
    sizes: Sizes = Sizes()
    schedule: ScheduleSettings = ScheduleSettings()
    localmax: LocalMaxima = LocalMaxima()
    energy: EnergySettings
    scoring: EnergySettings | None = None  # a richer energy, for the scores alone
    surroundings: SurroundingsSettings | None = None  # a learned correction of those scores
    near_infrared: bool = False  # whether it sees NIR, red and green in a scene that has them
    heavy_noise: bool = True  # whether it is trained and fitted for very noisy images too
    within: float | None = Field(default=None, gt=0)  # metres from a labelled point to a hit
    evidence: SerializeAsAny[Evidence] | None = None  # in place of a network
    tracking: TrackSettings | None = None  # of a model whose energy is for sequences
    classes: tuple[str, ...] = ()  # that the network tells apart, in the order of its outputs
    local_normalisation: bool = False  # whether the network's input is freed of haze and exposure
    int8: bool = False  # whether the network has 8-bit layers, for CPUs
    screening: ScreeningSettings | None = None  # by which those skip empty ground

    @property
    def architecture(self) -> tuple[tuple[int, int, int], int, bool]:
        """The arguments of the network: its channels, how many classes, whether it normalises."""
        return self.channels, len(self.classes), self.local_normalisation

    @property
    def receptive_radius(self) -> int:
        """How far, in pixels, the network reads round each of its outputs."""
        radius = RECEPTIVE_RADIUS + NORMALISATION_RADIUS * self.local_normalisation
        confirms = self.screening is not None and self.screening.confirmation is not None
        return radius + CONFIRMATION_RADIUS * confirms

    @model_validator(mode="before")
    @classmethod
    def _in_the_oldest_format(cls, values: Any) -> Any:
        """Set the lowest format that holds the settings, which the most releases can read."""
        if isinstance(values, dict) and values.get("format", 1) in (1, 2, 3):
            if any(map(values.get, ADDED_IN_FORMAT_3)):
                return values | {"format": 3}
            return values | {"format": 2 if values.get("surroundings") else 1}
        return values

    @field_validator("evidence", mode="before")
    @classmethod
    def _by_kind(cls, value: Any) -> Any:
        return evidence_of(value) if isinstance(value, dict) else value

    @field_validator("classes")
    @classmethod
    def _classes_differ(cls, classes: tuple[str, ...]) -> tuple[str, ...]:
        if "" in classes or len(set(classes)) < len(classes):
            raise ValueError("give each class a name of its own")
        return classes

    @model_validator(mode="after")
    def _discs_have_one_size(self) -> Self:
        if self.shape == "disc" and self.sizes.ranges[:2] != self.sizes.ranges[2:]:
            raise ValueError("a disc is as wide as it is long: give both the same sizes")
        return self
