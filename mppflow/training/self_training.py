"""Training a network on few labels: in rounds, with pseudo-labels and pasted objects.

After each round the whole detector, with an energy fitted to the labels, is the next one's teacher
(as in Noisy Student, Xie et al., 2020). It sees clean images, and the student degraded ones.
"""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from mppflow.energy.maps import likeliest_classes
from mppflow.models.cnn.defaults import starting_scoring
from mppflow.models.inference import find, predictor_of
from mppflow.models.model import Model
from mppflow.shapes import LENGTH, Scored
from mppflow.training.calibration import POINT_TOLERANCE, tolerance_of, with_calibrated_energy
from mppflow.training.card import extent_of
from mppflow.training.cases import Case, case_of, cases_of, within_budget
from mppflow.training.dataset import Example, digest_of
from mppflow.training.energy.pseudolikelihood import fit_scoring
from mppflow.training.network.objects import LONG
from mppflow.training.network.trainer import (
    RETRAINING_RATE,
    ROUND_FOLDER,
    rate_for,
    with_trained_network,
)
from mppflow.training.pasting import covered, cutouts_of, pasted_examples, simulated_cutouts
from mppflow.utils.progress import Progress, silent

ROUND_ENDS = (1 / 3, 0.6, 1.0)  # as shares of the steps
SURE, DOUBTFUL = 0.5, 0.15  # scores. Between them, a place is neither an object nor background
# Unusually long objects are rare in labels, so a teacher both misses and invents them more often.
SURE_IF_LONG, DOUBTFUL_IF_LONG = 0.8, 0.02
SAME_PLACE = 2.5  # pixels between one object's centres in two views
TEACHER_MEGAPIXELS = 10.0
MOST_PASTED = 3000  # examples in a round
LORRIES_PER_BLOCK = 10


def with_self_trained_network(
    model: Model,
    training: Sequence[Example],
    validation: Sequence[Example],
    steps: int,
    *,
    unlabelled: Sequence[Example] = (),
    pastes: bool = False,
    simulated: Sequence[Example] = (),
    checkpoint: Path | None = None,
    seed: int = 0,
    device: str = "cpu",
    progress: Progress = silent,
) -> tuple[Model, list[str]]:
    """Return the model with its network trained for `steps` in all, and lines for its card.

    A teacher is needed for `unlabelled` images, or to orient upright boxes for pasting. A model
    that has learned from most of `training` is its own, and takes all steps in one round.
    """
    needs_teacher = unlabelled or (pastes and any(example.is_upright for example in training))
    known = set(model.settings.learned_from)
    can_teach = np.mean([digest_of(example) in known for example in training]) > 0.5
    ends = sorted({max(round(share * steps), 1) for share in ROUND_ENDS})
    ends = ends if needs_teacher and not can_teach else [steps]
    long = LONG * np.median(np.concatenate([one.objects[:, LENGTH] for one in training]))
    rate = rate_for(model, int(np.diff([0, *ends]).max()))
    lorries = simulated_cutouts(LORRIES_PER_BLOCK * len(simulated) * pastes, seed)
    pseudo, cutouts, pasted = list[Example](), cutouts_of(training) if pastes else [], []
    for number, (start, end) in enumerate(zip([0, *ends], ends, strict=False)):
        if number or (needs_teacher and can_teach):
            teacher = teacher_of(model, training, validation, seed, device) if number else model
            pseudo = []
            for example in unlabelled:
                pseudo.append(pseudo_labelled(teacher, example, long=long, device=device))
                progress("pseudo-labels", len(pseudo), len(unlabelled))
            if pastes:
                cutouts = cutouts_of([_oriented(teacher, one, device) for one in training])
        if pastes:
            count = min(end - start, MOST_PASTED)
            pasted = pasted_examples(cutouts + lorries, [*training, *pseudo], count, seed + number)
        model = with_trained_network(
            model,
            training,
            end - start,
            simulated=simulated,
            pseudo_labelled=pseudo,
            pasted=pasted,
            rate=min(rate, RETRAINING_RATE) if number else rate,
            checkpoint=checkpoint and checkpoint / (f"{ROUND_FOLDER}{number}" if number else ""),
            seed=seed + number,
            device=device,
            progress=_continuing(progress, start, steps),
        )
    lines = []
    if pseudo:
        source = f"{len(ends)} rounds, the last with {extent_of(pseudo)}, which the round before"
        if len(ends) == 1:
            source = f"{extent_of(pseudo)}, which the starting model"
        lines.append(
            f"Self-training: {source} had labelled. These are model-labelled, and nobody "
            "corrected them."
        )
    if pasted:
        drawn = f", and {len(lorries):,} simulated lorries and buses" if lorries else ""
        lines.append(f"Pasted onto real ground: {len(cutouts):,} labelled objects{drawn}.")
    return model, lines


def _continuing(progress: Progress, start: int, steps: int) -> Progress:
    def report(stage: str, done: int, _: Any) -> None:
        progress(stage, start + done, steps)

    return report


def teacher_of(
    model: Model,
    training: Sequence[Example],
    validation: Sequence[Example],
    seed: int = 0,
    device: str = "cpu",
) -> Model:
    """Fit and calibrate the scores of a model whose network has changed."""
    train, val = (
        cases_of(model, chosen, degraded_share=1, seed=seed, device=device).usual
        for chosen in (within_budget(s, TEACHER_MEGAPIXELS, seed) for s in (training, validation))
    )
    start = starting_scoring(model.settings.shape, model.energy)
    scoring = fit_scoring(start, model.energy, train, tolerance_of(model, train), seed)
    teacher = model.with_energy(model.energy, scoring).with_settings(surroundings=None)
    return with_calibrated_energy(teacher, val)


def pseudo_labelled(
    teacher: Model,
    example: Example,
    method: str = "mpp",
    *,
    long: float = np.inf,
    device: str = "cpu",
) -> Example:
    """Label an image with the objects that are sure in it and in its mirror image.

    The ground of doubtful ones is marked as not labelled, so that nothing is learned there.
    More is doubtful of objects over `long` pixels.
    """
    case, found = _detect(teacher, example, method, device)
    mirror_image = replace(example, pixels=np.ascontiguousarray(example.pixels.swapaxes(0, 1)))
    again = _detect(teacher, mirror_image, method, device)[1]
    mirrored = again.objects[:, [1, 0, 2, 3, 4]] * (1, 1, 1, 1, -1) + (0, 0, 0, 0, np.pi / 2)
    nearest = KDTree(mirrored[:, :2]).query(found.objects[:, :2], distance_upper_bound=SAME_PLACE)[
        1
    ]
    mean = (found.score + np.append(again.score, 0)[nearest]) / 2
    is_sure = mean >= np.where(found.objects[:, LENGTH] > long, SURE_IF_LONG, SURE)
    is_open = np.append(~is_sure, ~np.isin(np.arange(len(again)), nearest[is_sure]))
    both, scores = np.vstack([found.objects, mirrored]), np.append(found.score, again.score)
    least = np.where(both[:, LENGTH] > long, DOUBTFUL_IF_LONG, DOUBTFUL)
    doubtful = both[is_open & (scores >= least)]
    unknown = covered(np.nan_to_num(doubtful, nan=POINT_TOLERANCE), example.pixels.shape[:2], -0.7)
    objects = found.objects[is_sure]
    return replace(
        example,
        objects=objects,
        difficult=np.zeros(len(objects), bool),
        classes=_class_names(teacher, case, objects),
        is_upright=False,
        labelled=~unknown if unknown.any() else None,
    )


def _detect(model: Model, example: Example, method: str, device: str) -> tuple[Case, Scored]:
    case = case_of(example, predictor_of(model, device))
    return case, find(model, case.sites, case.bounds, method, pixels=case.pixels)


def _class_names(model: Model, case: Case, objects: np.ndarray) -> NDArray[np.object_]:
    return np.array(model.settings.classes or [""], object)[likeliest_classes(case.sites, objects)]


def _oriented(teacher: Model, example: Example, device: str) -> Example:
    """Replace upright boxes by the teacher's oriented ones. Those that it misses are dropped."""
    if not example.is_upright:
        return example
    case, found = _detect(teacher, example, "mpp", device)
    matches = case.match(found.objects, found.score, iou=0.5)
    hits = matches.hit & (found.score >= DOUBTFUL)
    labels = matches.partner[hits]
    return replace(
        example,
        objects=found.objects[hits],
        difficult=example.difficult[labels],
        classes=example.class_names[labels],
        is_upright=False,
    )
