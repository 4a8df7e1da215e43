"""What `learn` does for a model without a network: from images alone to a stored model."""

import heapq
import logging
from collections.abc import Iterator
from dataclasses import replace
from functools import cache

import numpy as np
from pydantic import Field
from scipy.special import expit

from mppflow.errors import ModelError, SettingsError
from mppflow.evidence.evidence import Observer
from mppflow.learning.outlines import possible_pixels
from mppflow.learning.stochastic_em import ALIGNMENT, Estimate, View, estimate, with_weights
from mppflow.models.model import Model
from mppflow.models.opening import open_scene_for
from mppflow.models.running import observer_of
from mppflow.progress import Progress, silent
from mppflow.scenes.scene import Scene
from mppflow.tables.pairing import image_files, is_folder
from mppflow.text import read_text
from mppflow.training.card import card_without_figures
from mppflow.training.request import TrainingRequest, next_version
from mppflow.training.storing import check_output, store

TILE = 512
CHOICE = 16  # tiles that are looked at for each one that is learned from
FOR_LABELS = ("method", "classes", "within", "heavy_noise", "device")


class UnlabelledRequest(TrainingRequest):
    megapixels: float = Field(1.0, gt=0)

    def learn(self, base: Model, progress: Progress = silent) -> tuple[Model, str]:
        """The stored model, and a line on what was learned."""
        self._check(base)
        credit = read_text(self.credit, SettingsError) if self.credit else ""
        check_output(self.output)
        images = image_files(self.data) if self._is_collection else [self.data]
        scenes = [open_scene_for(base, image, gsd=self.gsd, bands=self.bands) for image in images]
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
        def observer(scene: Scene) -> Observer | None:
            return observer_of(model, scene, scene.grid.bounds)

        tiles = [(scene, tile) for scene in scenes for tile in scene.grid.bounds.tiles(TILE)]
        chosen = np.sort(np.random.default_rng(self.seed).permutation(len(tiles))[: CHOICE * count])
        for done, index in enumerate(chosen, 1):
            scene, tile = tiles[index]
            window = tile.clipped(scene.grid.bounds)
            if scene.may_have_data(window) and (seeing := observer(scene)):
                yield View(window, seeing.sites(scene, window.padded(4).aligned(2)))
            progress("evidence", done, len(chosen))


def _promise(view: View) -> float:
    """A high power, so that a few clear objects outweigh much clutter."""
    return float(np.sum(expit(possible_pixels(view.sites, view.window)[2]) ** 8))


def _account(found: Estimate) -> str:
    own, alignment = found.weights
    return (
        f"Stochastic EM, in {found.rounds} rounds on {found.objects:,} unlabelled objects: "
        f"γ_cnt {own:.2f} and γ_al {alignment:.2f}, so `{ALIGNMENT}` weighs {alignment / own:.3f}."
    )
