"""A model in its form for tracking, adapted to one sequence and its options."""

from typing import Any

from mppflow.energy.energy import WeightedTerm
from mppflow.errors import ModelError, SceneError, SettingsError
from mppflow.models.model import Model, overridden, resized
from mppflow.models.movers.settings import Motion
from mppflow.models.settings import EnergySettings, ScheduleSettings, TrackSettings
from mppflow.tracking.frames import Frames
from mppflow.tracking.kalman import Dynamics
from mppflow.tracking.options import TrackOptions

USUAL_TOP_SPEED = 25.0


def as_tracking_model(model: Model) -> Model:
    """Return the model with tracking terms in place of its spatial priors.

    A network's own priors would take an object's past for its neighbours.
    """
    settings = model.settings
    if settings.evidence is not None and not isinstance(settings.evidence, Motion):
        raise ModelError(f"{model.title} cannot track: use movers, or a model with a network")
    if settings.tracking is not None:
        return model
    terms: list[dict[str, Any]] = [
        {"kind": "salience", "weight": 6.0},
        *({"kind": mark, "weight": 0.05} for mark in ("width", "length", "angle")),
        {"kind": "exclusion", "weight": 100.0, "parameters": {"threshold": 0.25}},
        {
            "kind": "motion",
            "weight": 0.2,
            "radius": USUAL_TOP_SPEED,
            "parameters": {"slack": 0.25},
        },
    ]
    if settings.shape == "point":
        terms[1:5] = [{"kind": "point_exclusion", "weight": 100.0, "radius": 3.0}]
    if settings.evidence:
        return model.with_settings(tracking=TrackSettings())
    return model.with_settings(
        energy=EnergySettings.checked({"constant": 1.7, "terms": terms}),
        scoring=None,
        surroundings=None,
        schedule=ScheduleSettings(hottest=0.03, sweeps=2, effort=0.15, diffusion=0),
        calibration={"slope": 0.42, "intercept": -0.22},  # fitted with `vehicles`, on KIT
        # A network's objects weigh about twice as much as those of `movers`, and lie more exactly.
        tracking=TrackSettings(persistence=5.4, path=0.5, least_travel=0, raised=6),
    )


def adapt_to_frames(model: Model, frames: Frames, options: TrackOptions) -> tuple[Model, Frames]:
    """Return the model and the frames on one grid.

    That is a network's own, or else the frames', unless objects are large on it.
    """
    model, own = as_tracking_model(model), frames.first.grid.resolution
    is_in_metres = options.width or options.length or options.diameter
    if not frames.has_scale and (is_in_metres or not model.settings.evidence):
        raise SceneError(
            f"{frames.listed[0].label} has no georeferencing that gives its scale: "
            "give the pixel size with --gsd METRES"
        )
    model = overridden(model, options.set)
    if isinstance(evidence := model.settings.evidence, Motion):
        model = model.with_settings(resolution=own * evidence.reduction)
    model = resized(model, options.width or options.diameter, options.length or options.diameter)
    if isinstance(evidence, Motion):  # so that a model that is learned here keeps its grid
        reduction = model.settings.resolution / own
        model = model.with_settings(evidence=evidence.model_copy(update={"reduction": reduction}))
    if options.max_speed:
        radius = options.max_speed * own / model.settings.resolution + 1
        if radius > 256:
            raise SettingsError(f"--max-speed {options.max_speed:g} is too fast: give less")
        energy = model.settings.energy
        terms = [
            t.model_copy(update={"radius": radius}) if t.kind == "motion" else t
            for t in energy.terms
        ]
        model = model.with_settings(energy=energy.model_copy(update={"terms": tuple(terms)}))
    return model, frames.at(model.settings.resolution)


def motion_of(model: Model) -> WeightedTerm | None:
    return next((entry for entry in model.energy.terms if entry.term.kind == "motion"), None)


def dynamics_of(model: Model) -> Dynamics:
    motion, settings = motion_of(model), model.settings.tracking or TrackSettings()
    return Dynamics(settings, motion.radius if motion else USUAL_TOP_SPEED)
