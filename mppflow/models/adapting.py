"""A model with the sizes and settings that one run asks for."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from mppflow.errors import SettingsError, suggestion
from mppflow.models.model import Model
from mppflow.models.settings import ModelSettings, Sizes
from mppflow.shapes.marks import MarkRanges

Span = tuple[float, float]


def resized(model: Model, width: Span | None, length: Span | None) -> Model:
    """For objects of these sizes in metres. Its evidence may choose another resolution for them."""
    settings = model.settings
    if not width and not length:
        return model
    if settings.evidence is None:
        raise SettingsError(
            f"{model.title} has a network, which learned its sizes: leave out --diameter, --width "
            "and --length, and choose rows of the table instead"
        )
    usual = [size * settings.resolution for size in settings.sizes.ranges]
    if settings.shape == "disc":
        if width and length and width != length:
            raise SettingsError("a disc has one size: give --diameter, or add --set shape=ellipse")
        width = length = length or width
    metres = MarkRanges(*(width or usual[:2]), *(length or usual[2:]))
    resolution = settings.evidence.resolution_for(metres, settings.resolution)
    sizes = {name: size / resolution for name, size in metres._asdict().items()}
    origin = f"the sizes, in pixels of {resolution:g} m"
    return model.with_settings(resolution=resolution, sizes=Sizes.checked(sizes, origin))


def overridden(model: Model, changes: Mapping[str, Any]) -> Model:
    """`changes` are by path in model.toml, with terms by name: energy.terms.overlap.weight."""
    if not changes:
        return model
    values = model.settings.model_dump(mode="json")
    for path, value in changes.items():
        *tables, last = path.split(".")
        place = values
        for name in tables:
            if isinstance(place, list):
                place = {term["name"] or term["kind"]: term for term in place}
            known = [key for key, inner in place.items() if isinstance(inner, dict | list)]
            if name not in known:
                remedy = suggestion(name, known) if known else "leave it out"
                raise SettingsError(f"--set {path}: {model.title} has no '{name}': {remedy}")
            place = place[name]
        if isinstance(place, list):
            raise SettingsError(f"--set {path}: name a setting of the term, such as {path}.weight")
        place[last] = value
    return replace(model, settings=ModelSettings.checked(values, "--set"))
