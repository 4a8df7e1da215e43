"""Loading, saving and adapting models.

A model is a folder of data: settings, weights and a card. Loading one runs none of its code.
"""

import hashlib
import logging
import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import tomli_w
from safetensors import SafetensorError, deserialize

from mppflow.energy.energy import Energy, WeightedTerm
from mppflow.errors import ModelError, SettingsError, suggestion
from mppflow.models.settings import (
    ADDED_IN_FORMAT_3,
    CONSTANT,
    FORMAT,
    EnergySettings,
    ModelSettings,
    Sizes,
)
from mppflow.sampler.annealing import Schedule
from mppflow.shapes import MarkRanges
from mppflow.utils.outputs import check_folder
from mppflow.utils.settings import read_toml
from mppflow.utils.storage import (
    Location,
    filesystem,
    read_bytes,
    read_text,
    write_bytes,
)

DEFAULT_MODEL = "vehicles"
BUILT_IN_FOLDER = Path(__file__).parent / "builtin"
SETTINGS_FILE, WEIGHTS_FILE, CARD_FILE = "model.toml", "network.safetensors", "README.md"
# Further weights, each a field of `Model` and a file NAME.safetensors, if that setting is on.
OPTIONAL_WEIGHTS = ("surroundings", "int8", "screening")
SURROUNDINGS_FILE = "surroundings.safetensors"


@dataclass(frozen=True)
class Model:
    """A detector: its settings, its networks' weights and its card."""

    settings: ModelSettings = field(repr=False)
    weights: bytes = field(repr=False)  # the network's, as safetensors; empty if it has none
    card: str = field(default="", repr=False)
    own_terms: tuple[WeightedTerm, ...] = ()  # a user's, which live in their program
    surroundings: bytes = field(default=b"", repr=False)
    int8: bytes = field(default=b"", repr=False)
    screening: bytes = field(default=b"", repr=False)

    @property
    def title(self) -> str:
        """Its name and version, as in the table's column `model`."""
        return f"{self.settings.name}@{self.settings.version}"

    @cached_property
    def key(self) -> str:
        """A digest that is equal only for models that give the same results."""
        digest = hashlib.sha256(self.weights)
        # Settings that a later release adds, with defaults, must not change a stored key.
        digest.update(self.settings.model_dump_json(exclude_defaults=True).encode())
        for weights in self._optional_weights.values():
            digest.update(weights)
        if self.own_terms:
            import cloudpickle

            digest.update(cloudpickle.dumps(self.own_terms))
            for entry in self.own_terms:  # an importable formula is pickled by name alone
                code = entry.term.formula.__code__
                digest.update(code.co_code + repr((code.co_consts, code.co_names)).encode())
        return digest.hexdigest()[:24]

    @property
    def _optional_weights(self) -> dict[str, bytes]:
        return {name: getattr(self, name) for name in _optional_in(self.settings)}

    @cached_property
    def energy(self) -> Energy:
        return self._with_own_terms(self.settings.energy)

    @cached_property
    def scoring(self) -> Energy:
        """The energy whose intensities are the scores."""
        return self._with_own_terms(self.settings.scoring or self.settings.energy)

    @property
    def context_radius(self) -> float:
        """The radius, in pixels, of the context that rescoring reads; 0 without it."""
        return self.settings.surroundings.radius if self.settings.surroundings else 0

    def _with_own_terms(self, energy: EnergySettings) -> Energy:
        stored = energy.energy(self.settings.sizes.ranges, self.settings.shape == "disc")
        return replace(stored, terms=stored.terms + self.own_terms)

    @property
    def schedule(self) -> Schedule:
        return self.settings.schedule.schedule

    def with_terms(self, *terms: WeightedTerm) -> "Model":
        """Return the same model with more terms in its energy.

        Args:
            terms: Terms with their weights, from `mppflow.terms.weighted`.

        Example:
            >>> spaced = model.with_terms(mppflow.terms.weighted("hard_core", 5.0, distance=3))
        """
        if not all(isinstance(entry, WeightedTerm) for entry in terms):
            raise ModelError("a term needs a weight: give with_terms(weighted(my_term, 1.0))")
        taken = {entry.name for entry in (*self.energy.terms, *self.scoring.terms)}
        names = [CONSTANT, *taken, *(entry.name for entry in terms)]
        if twice := [name for name in names if names.count(name) > 1]:
            raise ModelError(f"two terms are called '{twice[0]}': give one another name")
        return replace(self, own_terms=self.own_terms + terms)

    def with_settings(self, **changes: Any) -> "Model":
        return replace(self, settings=ModelSettings.checked(dict(self.settings) | changes))

    def with_network(self, weights: bytes) -> "Model":
        """Return the model with another network, and without what was derived from its own."""
        model = replace(self, weights=weights, int8=b"", screening=b"")
        return model.with_settings(int8=False, screening=None)

    def with_energy(self, energy: Energy, scoring: Energy | None = None) -> "Model":
        """Return the model with this energy, which also gives the scores unless `scoring` does."""
        return replace(self, own_terms=()).with_settings(
            energy=EnergySettings.of(energy),
            scoring=scoring and EnergySettings.of(scoring),
            surroundings=scoring and self.settings.surroundings,
        )

    def save(self, folder: Location) -> None:
        """Write the model's files. A model with terms of your own cannot be saved.

        Args:
            folder: A path or URL.

        Example:
            >>> model.save("my-model")
        """
        if not self.energy.is_built_in:
            raise ModelError("a model holds no code, so it cannot be saved with your own terms")
        if self.own_terms:
            scoring = self.scoring if self.settings.scoring or self.settings.surroundings else None
            return self.with_energy(self.energy, scoring).save(folder)
        root = os.fspath(folder).rstrip("/")
        if self.weights:
            write_bytes(f"{root}/{WEIGHTS_FILE}", self.weights)
        for name, weights in self._optional_weights.items():
            write_bytes(f"{root}/{name}.safetensors", weights)
        write_bytes(f"{root}/{CARD_FILE}", self.card.encode())
        # Releases that know only older formats would refuse the newer keys.
        newer = set(ADDED_IN_FORMAT_3 if self.settings.format < 3 else ())
        values = self.settings.model_dump(mode="json", exclude=newer, exclude_none=True)
        # Last: without it, the folder is no model.
        write_bytes(f"{root}/{SETTINGS_FILE}", tomli_w.dumps(values).encode())


def built_in_models() -> list[str]:
    return sorted(path.parent.name for path in BUILT_IN_FOLDER.glob(f"*/{SETTINGS_FILE}"))


def load_model(model: "Location | Model" = DEFAULT_MODEL) -> Model:
    """Load a model. None of its files is run as code.

    Args:
        model: A built-in model's name, or a model's folder or URL.

    Returns:
        A model to give to `detect`, `track` or `energy_maps`.

    Example:
        >>> model = mppflow.load_model("vehicles")
    """
    if isinstance(model, Model):
        return model
    root = str(BUILT_IN_FOLDER / model) if model in built_in_models() else os.fspath(model)
    if model in built_in_models() and Path(model, SETTINGS_FILE).is_file():
        message = "'%s' is the built-in model: give ./%s for the folder of that name"
        logging.getLogger(__name__).warning(message, model, model)
    root = root.removesuffix(f"/{SETTINGS_FILE}").rstrip("/")
    system, path = filesystem(root)
    if not system.isfile(f"{path}/{SETTINGS_FILE}"):
        raise ModelError(
            f"'{model}' is neither a built-in model nor a folder with a {SETTINGS_FILE}: "
            + suggestion(os.fspath(model), built_in_models())
        )
    settings = _read_settings(f"{root}/{SETTINGS_FILE}")
    weights = b"" if settings.evidence else _read_weights(f"{root}/{WEIGHTS_FILE}")
    has_card = system.isfile(f"{path}/{CARD_FILE}")
    card = read_text(f"{root}/{CARD_FILE}", ModelError) if has_card else ""
    optional: dict[str, Any] = {
        name: _read_weights(f"{root}/{name}.safetensors") for name in _optional_in(settings)
    }
    return Model(settings, weights, card, **optional)


def _optional_in(settings: ModelSettings) -> list[str]:
    return [name for name in OPTIONAL_WEIGHTS if getattr(settings, name)]


def _read_weights(location: str) -> bytes:
    try:
        deserialize(weights := read_bytes(location))
    except (OSError, SafetensorError) as error:
        raise ModelError(f"{location} is missing or damaged: copy the model again") from error
    return weights


def _read_settings(location: str) -> ModelSettings:
    try:
        values = read_toml(location)
        if isinstance(found := values.get("format"), int) and found > FORMAT:
            raise ModelError(f"{location} has format {found}, newer than {FORMAT}: upgrade mppflow")
        return ModelSettings.checked(values, location)
    except SettingsError as error:
        raise ModelError(str(error)) from error


Span = tuple[float, float]


def resized(model: Model, width: Span | None, length: Span | None) -> Model:
    """Adapt a model without a network to objects of these sizes, in metres.

    Its evidence may choose another resolution for them.
    """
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
    """Apply `--set`: changes by path in model.toml, such as energy.terms.overlap.weight."""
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


PREVIOUS = "previous"


def store(model: Model, output: str) -> None:
    """Save a fitted model. One that it replaces moves to `previous/` in the same folder."""
    root = output.rstrip("/")
    with suppress(ModelError):  # none is there, or a damaged one
        before = load_model(f"{root}/{SETTINGS_FILE}")
        if before.key != model.key:
            _save_over(before, f"{root}/{PREVIOUS}")
            message = "%s held another model, which is now in %s/%s"
            logging.getLogger(__name__).warning(message, root, root, PREVIOUS)
    _save_over(model, root)


def _save_over(model: Model, folder: str) -> None:
    model.save(folder)
    for name in set(OPTIONAL_WEIGHTS).difference(_optional_in(model.settings)):
        system, path = filesystem(f"{folder}/{name}.safetensors")
        with suppress(OSError):  # if it stays, nothing reads it
            system.rm_file(path)


def check_model_folder(output: str) -> None:
    """Refuse a place where `store` cannot write a model, or would overwrite another's README."""
    check_folder(
        output,
        "a model",
        lambda names: set() if names & {WEIGHTS_FILE, SETTINGS_FILE} else names & {CARD_FILE},
    )
