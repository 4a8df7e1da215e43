"""Refitting a model: its network if asked, its energy, its calibration and its card."""

import logging
import math
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from statistics import fmean
from typing import NamedTuple, Protocol

import numpy as np

from mppflow.energy.energy import Energy
from mppflow.errors import ModelError, SettingsError, TableError, suggestion
from mppflow.evaluation.detections import Matches, summarise
from mppflow.models.cnn.defaults import HARD_CORE, starting_scoring, with_hard_core
from mppflow.models.model import Model
from mppflow.models.settings import EnergySettings
from mppflow.training.calibration import (
    assess_cases,
    tolerance_of,
    with_best_peaks,
    with_calibrated_energy,
)
from mppflow.training.card import card_of, extent_of
from mppflow.training.cases import Case, Cases, cases_of, within_budget
from mppflow.training.dataset import Example, digest_of, has_objects
from mppflow.training.energy import contrastive, pseudolikelihood, rescoring
from mppflow.training.energy.max_margin import fit_linear, fit_margin
from mppflow.training.network.quantization import with_int8
from mppflow.training.network.screening import MOST_STEPS, train_screening, with_screening
from mppflow.training.network.trainer import LONGEST_FINE_TUNING
from mppflow.training.self_training import with_self_trained_network
from mppflow.utils.progress import Progress, silent

AUTO_METHOD = "pseudolikelihood"
MEGAPIXELS = 60.0  # of training scenes for the energy, and again of validation scenes
NOISY_SHARE, DEGRADED_SHARE = 0.5, 0.5
DRIFT_COST = 0.4  # AP, for each unit by which degraded scenes' count differs from the clean ones'
USELESS = 0.05  # AP

log = logging.getLogger(__name__)


class Learner(Protocol):
    """A method of fitting an energy to labelled cases."""

    def __call__(
        self,
        energy: Energy,
        cases: Sequence[Case],
        *,
        within: float | None = None,
        seed: int = 0,
        progress: Progress = silent,
    ) -> Energy: ...


class _Merit(NamedTuple):
    ap: float  # the mean over clean, noisy and degraded cases
    drift: float

    @property
    def net(self) -> float:
        return self.ap - DRIFT_COST * self.drift


METHODS: dict[str, Learner] = {
    "pseudolikelihood": pseudolikelihood.fit,
    "contrastive": contrastive.fit,
    "margin": fit_margin,
    "linear": fit_linear,
}


def learner_of(method: str) -> Learner:
    if method not in METHODS:
        raise SettingsError(f"unknown method '{method}': {suggestion(method, METHODS)}")
    return METHODS[method]


def refit(
    model: Model,
    training: Sequence[Example],
    validation: Sequence[Example],
    *,
    method: str = "auto",
    network_steps: int = 0,
    checkpoint: str | os.PathLike[str] | None = None,
    seed: int = 0,
    device: str = "cpu",
    progress: Progress = silent,
    megapixels: float = MEGAPIXELS,
    simulated: Sequence[Example] = (),
    rehearsed: Sequence[Example] = (),
    unlabelled: Sequence[Example] = (),
    pastes: bool = False,
    keeps_energy: bool = False,
    credit: str = "",
) -> Model:
    """Return the model fitted to `training`, and calibrated on `validation`, under its own title.

    `checkpoint` is a local folder, which `discard_checkpoints` clears. `simulated` scenes train the
    network alone, and so do `rehearsed` ones, as often as real ones. `unlabelled` images and
    `pastes` are for self-training. With `keeps_energy`, the energy, the calibration and the
    thresholds stay as they are. `credit` is the data's credit and terms, for the card.
    """
    method = AUTO_METHOD if method == "auto" else method
    learner_of(method)  # an unknown one is refused before any training
    _check(model, training, validation)
    if pastes and model.settings.shape == "point":
        raise SettingsError("points have no outline to cut out: leave out --paste")
    known = set(model.settings.learned_from)
    making = ["Network: taken over unchanged."]
    screening, skipping = model.screening, model.settings.screening
    if network_steps:
        model, helps = with_self_trained_network(
            model,
            [*training, *rehearsed],
            validation,
            network_steps,
            unlabelled=unlabelled,
            pastes=pastes,
            simulated=simulated,
            checkpoint=None if checkpoint is None else Path(checkpoint),
            seed=seed,
            device=device,
            progress=progress,
        )
        model = with_int8(model, [*training, *rehearsed], network_steps, seed)
        seen, is_long = [*training, *rehearsed, *unlabelled], network_steps > LONGEST_FINE_TUNING
        steps = min(network_steps, MOST_STEPS) if is_long else math.ceil(network_steps / 2)
        screening = train_screening(model, seen, steps, screening, seed, progress)
        # A short run keeps what the network knew of imagery that the validation does not show.
        skipping = None if is_long else skipping
        if model.settings.shape in ("rectangle", "ellipse"):
            model = model.with_settings(energy=EnergySettings.of(with_hard_core(model.energy)))
        extra = f" and {len(simulated)} simulated blocks" if simulated else ""
        extra += f", rehearsing {extent_of(rehearsed)}" if rehearsed else ""
        making = [f"Network: {network_steps:,} steps on {extent_of(training)}{extra}.", *helps]

    model = model.with_settings(screening=None)  # the energy is fitted to whole maps
    train, val = (within_budget(side, megapixels, seed) for side in (training, validation))
    val_cases = cases_of(
        model,
        val,
        float(model.settings.heavy_noise),
        degraded_share=1,
        seed=seed + 1,
        device=device,
        progress=progress,
        stage="validation maps",
    )
    if keeps_energy:
        making.append("Energy, scores and calibration: taken over unchanged.")
    else:
        model, lines = _with_fitted_energy(model, train, val_cases, method, seed, device, progress)
        making += lines
    if screening:
        # A model of near-infrared also runs on images that have none.
        colours = [replace(e, pixels=e.true_colour) for e in val if e.true_colour is not None]
        clean = val_cases.clean + cases_of(model, colours, device=device).clean
        model = model.with_settings(screening=skipping)
        model, line = with_screening(model, screening, val_cases._replace(clean=clean))
        making.append(line)
    progress("calibration", 3, 3)

    making.append(f"Validation: {extent_of(val)}.")
    if twice := len(known & set(map(digest_of, val))):
        making[-1] += f" The starting model had been fitted or chosen on {twice} of them."
    # Scenes beyond the budget count too: a model is better judged on too few than on one it saw.
    digests = known | {digest_of(example) for example in (*training, *validation)}
    model = model.with_settings(learned_from=tuple(sorted(digests)))
    return replace(model, card=card_of(model, [*making, f"Seed: {seed}."], val_cases, credit))


def _with_fitted_energy(
    model: Model,
    train: Sequence[Example],
    val_cases: Cases,
    method: str,
    seed: int,
    device: str,
    progress: Progress,
) -> tuple[Model, list[str]]:
    """Fit and calibrate all that reads the maps. Also return lines for the card."""
    noisy = float(model.settings.heavy_noise)
    train_cases = cases_of(
        model,
        train,
        NOISY_SHARE * noisy,
        degraded_share=DEGRADED_SHARE * rescoring.has_enough(train),
        seed=seed,
        device=device,
        progress=progress,
        stage="maps",
    )
    cases, within = train_cases.clean + train_cases.noisy, tolerance_of(model, train)
    fixed = tuple(entry for entry in model.energy.terms if entry.term.kind == HARD_CORE)
    free = replace(model.energy, terms=tuple(t for t in model.energy.terms if t not in fixed))
    energy = learner_of(method)(free, cases, within=within, seed=seed, progress=progress)
    energy = with_hard_core(energy) if fixed else energy

    progress("calibration", 0, 3)
    given = model
    kept = with_calibrated_energy(model.with_settings(surroundings=None), val_cases.usual)
    progress("calibration", 1, 3)
    fitted = with_calibrated_energy(model.with_energy(energy), val_cases.usual)
    before, after = _merit(kept, val_cases), _merit(fitted, val_cases)
    start = starting_scoring(model.settings.shape, fitted.energy)
    scoring = pseudolikelihood.fit_scoring(start, fitted.energy, cases, within, seed)
    richer = with_calibrated_energy(fitted.with_energy(fitted.energy, scoring), val_cases.usual)
    if (merit := _merit(richer, val_cases)).ap > after.ap:
        fitted, after = richer, merit
    progress("calibration", 2, 3)
    copies = " and noisy copies" if noisy else ""
    merit_name = f"the mean of clean{', noisy' if noisy else ''} and degraded AP"
    merit_name += " without surroundings" if given.settings.surroundings else ""
    verdict = f"{merit_name} went from {before.ap:.3f} to {after.ap:.3f}"
    line = f"Energy: {method} fit on {extent_of(train)}{copies}; {verdict}."
    if after.ap < before.ap:
        line += " The starting energy was kept."
        log.warning("the %s fit is no gain (%s): the starting energy is kept", method, verdict)
    if max(before.ap, after.ap) < USELESS:
        log.warning("the model finds next to nothing: check the labels, or train for more --steps")
    model = kept if after.ap < before.ap else fitted
    learned = rescoring.fit(
        *(model, train_cases.usual, train_cases.noisy),
        start=given.surroundings if given.settings.surroundings else b"",
        within=within,
        seed=seed,
        progress=progress,
    )
    model, choice = _with_best_surroundings(model, max(before, after), given, learned, val_cases)
    return with_best_peaks(model, val_cases.usual), [line, *choice]


def _with_best_surroundings(
    model: Model, best: _Merit, given: Model, learned: Model | None, val_cases: Cases
) -> tuple[Model, list[str]]:
    """Choose between no surroundings (whose merit is `best`), the given and the learned ones.

    Also return lines for the card.
    """
    inherited, origin = None, ""
    if given.settings.surroundings:
        inherited = rescoring.attached(model, given.surroundings, given.context_radius)
    fitted = "the starting model's, " * bool(inherited) + "fitted on the same scenes"
    for name, offer in ("the starting model's", inherited), (fitted, learned):
        if offer and (merit := _merit(offer, val_cases)).net > best.net:
            model, best, origin = offer, merit, name
    if origin:
        line = f"Surroundings: {origin}, with which that is {best.ap:.3f}."
        return with_calibrated_energy(model, val_cases.usual), [line]
    line = "Surroundings: none, since the starting model's were no gain."
    return model, [line] if inherited else []


def _merit(model: Model, val_cases: Cases) -> _Merit:
    clean, noisy, degraded = (assess_cases(model, cases, raw=True) for cases in val_cases)
    ap = fmean(summarise(scenes).ap for scenes in (clean, noisy, degraded) if scenes)
    return _Merit(ap, _drift(clean, degraded))


def _drift(clean: Sequence[Matches], degraded: Sequence[Matches]) -> float:
    """Return the relative change of the count in degraded copies, where the clean count is true."""
    scores = np.sort(np.concatenate([scene.score[~scene.ignored] for scene in clean]))
    scores = scores[-sum(scene.truths for scene in clean) :]
    if not len(scores):
        return 0.0
    count = sum(np.count_nonzero(scene.score[~scene.ignored] >= scores[0]) for scene in degraded)
    return abs(count / len(scores) - 1)


def require_network(model: Model) -> None:
    if model.settings.evidence:
        raise ModelError(
            f"{model.title} has no network to learn from labels: adapt it with the --set of "
            "detect, or start from a model that has one, such as vehicles"
        )


def _check(model: Model, training: Sequence[Example], validation: Sequence[Example]) -> None:
    require_network(model)
    if model.own_terms:
        raise ModelError("a model with your own terms cannot be refitted: add them afterwards")
    for name, examples in (("training", training), ("validation", validation)):
        if not any(map(has_objects, examples)):
            raise TableError(f"the {name} scenes have no labelled objects: add a scene that has")
