"""The commands `train` and `learn`: from a folder of data to a stored model."""

import heapq
import logging
import re
from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from pathlib import Path, PurePosixPath
from typing import Any, Literal

import numpy as np
from pydantic import Field, field_validator
from scipy.special import expit

from mppflow.errors import ModelError, SettingsError
from mppflow.execution.gpus import local_device
from mppflow.models.base import MapBuilder
from mppflow.models.harbour.sem import (
    ALIGNMENT,
    Estimate,
    View,
    estimate,
    possible_pixels,
    with_weights,
)
from mppflow.models.inference import map_builder_for, open_scene_for
from mppflow.models.model import Model, check_model_folder, load_model, store
from mppflow.models.settings import ModelSettings, Sizes
from mppflow.scenes.open import PIXELS_ONLY
from mppflow.scenes.scene import Scene
from mppflow.shapes import Shape
from mppflow.tables.folders import image_files, is_folder
from mppflow.training.card import card_without_figures
from mppflow.training.dataset import common_label, read_split, read_unlabelled
from mppflow.training.fit import MEGAPIXELS, refit, require_network
from mppflow.training.initial import simulated_examples, starting_model
from mppflow.training.network.trainer import discard_checkpoints
from mppflow.utils.progress import Progress, silent
from mppflow.utils.settings import Bands, Names, Settings
from mppflow.utils.storage import filesystem, is_remote, read_text

RESOLUTION = 0.5
REMEMBERED = {"near_infrared", "heavy_noise", "within"}  # a model keeps these for its next fit


class TrainingRequest(Settings):
    """The options of `train` and `learn`, for labelled images."""

    data: str
    output: str = Field(min_length=1)
    model: str | None = None  # to start from
    steps: int = Field(0, ge=0)  # of the network; 0 fits the energy alone
    method: str = "auto"
    resolution: float | None = Field(None, gt=0)
    gsd: float | None = Field(None, gt=0)
    bands: Bands | None = None
    classes: Names | None = None
    sizes: Sizes | None = None
    shape: Shape | None = None
    keep_classes: bool | None = None
    local_normalisation: bool | None = None
    near_infrared: bool | None = None
    heavy_noise: bool | None = None
    within: float | None = Field(None, gt=0)
    name: str | None = Field(None, pattern=r"^\w[\w.-]*$")
    version: str | None = Field(None, pattern=r"^\w[\w.+-]*$")
    label: str | None = Field(None, min_length=1)
    credit: str | None = None  # a text file
    simulated: int = Field(0, ge=0)
    unlabelled: str | None = Field(None, min_length=1)  # a folder of images
    paste: bool = False
    megapixels: float = Field(MEGAPIXELS, gt=0)
    seed: int = Field(0, ge=0, lt=2**62)
    device: Literal["auto", "cpu", "cuda"] = "auto"

    @field_validator("sizes", mode="before")
    @classmethod
    def _allow_spans(cls, value: Any) -> Any:
        if not isinstance(value, str):
            return value
        if not (found := re.fullmatch(r"([\d.]+)-([\d.]+)[x×]([\d.]+)-([\d.]+)", value)):
            raise ValueError("give the widths, then the lengths, in pixels: 1.5-16x3-48")
        return dict(zip(Sizes.model_fields, found.groups(), strict=True))

    def run(self, progress: Progress = silent) -> Model:
        """Train and store the model. Bad requests are refused before the network's first step."""
        base = load_model(self.model) if self.model else None
        if base is None and not self.steps:
            raise SettingsError("a new network needs training: give --steps, or --model")
        if base:
            require_network(base)
        device, checkpoint = local_device(self.device), self._checkpoint()
        credit = read_text(self.credit, SettingsError) if self.credit else ""
        check_model_folder(self.output)
        resolution = self.resolution or (base.settings.resolution if base else RESOLUTION)
        simulated = simulated_examples(self.simulated, resolution)
        name, label = self._name(), self._label(base)
        remembered = self.model_dump(include=REMEMBERED, exclude_none=True)
        reading = self.model_dump(include={"gsd", "bands", "classes"})
        reading["near_infrared"] = remembered.get(
            "near_infrared", bool(base and base.settings.near_infrared)
        )
        split = read_split(
            *(self.data, resolution),
            label=label,
            unlabelled=self.unlabelled,
            progress=progress,
            **reading,
        )
        del reading["classes"]
        unlabelled = []
        if self.unlabelled:
            unlabelled = read_unlabelled(
                self.unlabelled, resolution, self.seed, progress, **reading
            )
        if base and not self.steps:
            model = base.with_settings(name=name, label=label)
        else:
            model = starting_model(
                split.training,
                resolution,
                name=name,
                label=label,
                sizes=self.sizes,
                shape=self.shape,
                base=base,
                keep_classes=self.keep_classes,
                local_normalisation=self.local_normalisation,
                seed=self.seed,
            )
        model = refit(
            model.with_settings(version=self.version or next_version(name, base), **remembered),
            *split,
            method=self.method,
            network_steps=self.steps,
            checkpoint=checkpoint,
            seed=self.seed,
            device=device,
            progress=progress,
            megapixels=self.megapixels,
            simulated=simulated,
            unlabelled=unlabelled,
            pastes=self.paste,
            credit=credit,
        )
        store(model, self.output)
        if self.steps:
            discard_checkpoints(checkpoint)
        return model

    def _name(self) -> str:
        folder = PurePosixPath(filesystem(self.output)[1]).name
        return self.name or re.sub(r"[^\w.-]+", "-", folder).strip(".-") or "model"

    def _label(self, base: Model | None) -> str:
        return self.label or (
            base.settings.label if base else common_label(self.data, self.classes, self.unlabelled)
        )

    def _checkpoint(self) -> Path:
        path = Path(filesystem(self.output)[1])
        return Path(f"{path.name if is_remote(self.output) else path}.checkpoint")


def next_version(name: str, base: Model | None) -> str:
    """Return the version after `base`'s if it has that name, else the first."""
    if base is None or base.settings.name != name:
        return ModelSettings.model_fields["version"].default
    version = base.settings.version
    return str(int(version) + 1) if version.isdecimal() else f"{version}.1"


TILE = 512
CHOICE = 16  # tiles that are looked at for each one that is learned from
FOR_LABELS = ("method", "classes", "within", "heavy_noise", "device")


class UnlabelledRequest(TrainingRequest):
    """The options of `learn` for a model without a network, which learns from images alone."""

    megapixels: float = Field(1.0, gt=0)

    def learn(self, base: Model, progress: Progress = silent) -> tuple[Model, str]:
        """Fit and store the model. Return it, and a line on what was learned."""
        self._check(base)
        credit = read_text(self.credit, SettingsError) if self.credit else ""
        check_model_folder(self.output)
        images = image_files(self.data) if self._is_collection else [self.data]
        reading = {"gsd": self.gsd, "bands": self.bands, **PIXELS_ONLY}
        scenes = [open_scene_for(base, image, **reading) for image in images]
        count = max(round(self.megapixels * 1e6 / TILE**2), 1)
        views = heapq.nlargest(count, self._views(base, scenes, count, progress), key=_promise)
        found = estimate(base.energy, base.schedule, views, self.seed, progress)
        if not found.has_settled:
            logging.getLogger(__name__).warning(
                "the weights still varied after %d rounds: give more --megapixels", found.rounds
            )
        name, scoring = self._name(), base.settings.scoring
        model = base.with_energy(with_weights(base.energy, found.weights)).with_settings(
            name=name,
            version=self.version or next_version(name, base),
            label=self.label or base.settings.label,
            scoring=scoring,
        )
        making = [f"All but one weight: from {base.title}.", _account(found), f"Seed: {self.seed}."]
        model = replace(model, card=card_without_figures(model, making, credit))
        store(model, self.output)
        return model, making[1]

    @property
    def _is_collection(self) -> bool:
        return is_folder(self.data) and not self.data.rstrip("/").endswith(".zarr")

    def _check(self, base: Model) -> None:
        if [entry.term.kind for entry in base.energy.terms].count(ALIGNMENT) != 1:
            raise ModelError(
                f"{base.title} has neither a network nor one term '{ALIGNMENT}', so it has nothing "
                "to learn: adapt it with the --set of detect, or start from harbour or vehicles"
            )
        for name in self.model_fields_set.intersection(FOR_LABELS):
            option = "--" + name.replace("_", "-")
            raise SettingsError(f"{base.title} learns without labels: leave out {option}")

    def _views(
        self, model: Model, scenes: list[Scene], count: int, progress: Progress
    ) -> Iterator[View]:
        @cache
        def map_builder(scene: Scene) -> MapBuilder | None:
            return map_builder_for(model, scene, scene.grid.bounds)

        tiles = [(scene, tile) for scene in scenes for tile in scene.grid.bounds.tiles(TILE)]
        chosen = np.sort(np.random.default_rng(self.seed).permutation(len(tiles))[: CHOICE * count])
        for done, index in enumerate(chosen, 1):
            scene, tile = tiles[index]
            window = tile.clipped(scene.grid.bounds)
            if scene.may_have_data(window) and (builder := map_builder(scene)):
                yield View(window, builder.sites(scene, window.padded(4).aligned(2)))
            progress("evidence", done, len(chosen))


def _promise(view: View) -> float:
    """Rate a tile by its clear objects: the high power lets a few outweigh much clutter."""
    return float(np.sum(expit(possible_pixels(view.sites, view.window)[2]) ** 8))


def _account(found: Estimate) -> str:
    own, alignment = found.weights
    return (
        f"Stochastic EM, in {found.rounds} rounds on {found.objects:,} unlabelled objects: "
        f"γ_cnt {own:.2f} and γ_al {alignment:.2f}, so `{ALIGNMENT}` weighs {alignment / own:.3f}."
    )
