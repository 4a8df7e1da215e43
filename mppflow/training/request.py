"""What the commands `train` and `learn` ask for: from a folder of data to a stored model."""

import re
from pathlib import Path, PurePosixPath
from typing import Any, Literal

import torch
from pydantic import Field, field_validator

from mppflow.errors import SettingsError
from mppflow.models.model import Model, load_model
from mppflow.models.settings import ModelSettings, Sizes
from mppflow.progress import Progress, silent
from mppflow.settings import Bands, Names, Settings
from mppflow.shapes.objects import Shape
from mppflow.storage import filesystem, is_remote
from mppflow.text import read_text
from mppflow.training.examples import common_label
from mppflow.training.fitting import MEGAPIXELS, refit, require_network
from mppflow.training.network import discard_checkpoints
from mppflow.training.splitting import read_split
from mppflow.training.starting import simulated_examples, starting_model
from mppflow.training.storing import check_output, store

RESOLUTION = 0.5
HABITS = {"near_infrared", "heavy_noise", "within"}  # a model keeps these for its next fit


class TrainingRequest(Settings):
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
    near_infrared: bool | None = None
    heavy_noise: bool | None = None
    within: float | None = Field(None, gt=0)
    name: str | None = Field(None, pattern=r"^\w[\w.-]*$")
    version: str | None = Field(None, pattern=r"^\w[\w.+-]*$")
    label: str | None = Field(None, min_length=1)
    credit: str | None = None  # a text file
    simulated: int = Field(0, ge=0)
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
        """Whatever can be refused is refused before the network takes its first step."""
        base = load_model(self.model) if self.model else None
        if base is None and not self.steps:
            raise SettingsError("a new network needs training: give --steps, or --model")
        if base:
            require_network(base)
        device, checkpoint = self._device(), self._checkpoint()
        credit = read_text(self.credit, SettingsError) if self.credit else ""
        check_output(self.output)
        resolution = self.resolution or (base.settings.resolution if base else RESOLUTION)
        simulated = simulated_examples(self.simulated, resolution)
        name, label = self._name(), self._label(base)
        habits = self.model_dump(include=HABITS, exclude_none=True)
        reading = self.model_dump(include={"gsd", "bands", "classes"})
        reading["near_infrared"] = habits.get(
            "near_infrared", bool(base and base.settings.near_infrared)
        )
        split = read_split(self.data, resolution, label=label, progress=progress, **reading)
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
                seed=self.seed,
            )
        model = refit(
            model.with_settings(version=self.version or next_version(name, base), **habits),
            *split,
            method=self.method,
            network_steps=self.steps,
            checkpoint=checkpoint,
            seed=self.seed,
            device=device,
            progress=progress,
            megapixels=self.megapixels,
            simulated=simulated,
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
            base.settings.label if base else common_label(self.data, self.classes)
        )

    def _checkpoint(self) -> Path:
        path = Path(filesystem(self.output)[1])
        return Path(f"{path.name if is_remote(self.output) else path}.checkpoint")

    def _device(self) -> str:
        has_gpu = self.device != "cpu" and torch.cuda.is_available()
        if self.device == "cuda" and not has_gpu:
            raise SettingsError("--device cuda needs a GPU, and torch sees none: use --device cpu")
        return "cuda" if has_gpu else "cpu"


def next_version(name: str, base: Model | None) -> str:
    if base is None or base.settings.name != name:
        return ModelSettings.model_fields["version"].default
    version = base.settings.version
    return str(int(version) + 1) if version.isdecimal() else f"{version}.1"
