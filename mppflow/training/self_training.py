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
from mppflow.errors import SettingsError
from mppflow.models.cnn.defaults import starting_scoring
from mppflow.models.inference import find, predictor_of
from mppflow.models.model import Model
from mppflow.shapes import LENGTH, Objects, Scored, Window
from mppflow.tables.classes import match_class
from mppflow.training.calibration import (
    POINT_TOLERANCE,
    tolerance_of,
    with_best_peaks,
    with_calibrated_energy,
)
from mppflow.training.card import extent_of
from mppflow.training.cases import Case, case_of, cases_of, within_budget
from mppflow.training.dataset import WITHOUT, Example, digest_of, pieces_of
from mppflow.training.energy.pseudolikelihood import fit_scoring
from mppflow.training.network.objects import footprint
from mppflow.training.network.patches import SIDE
from mppflow.training.network.trainer import (
    RETRAINING_RATE,
    ROUND_FOLDER,
    rate_for,
    with_trained_network,
)
from mppflow.training.pasting import covered, cutouts_of, pasted_examples, simulated_cutouts
from mppflow.utils.progress import Progress, silent

ROUND_ENDS = (1 / 3, 0.6, 1.0)  # as shares of the steps
# Of an image and of its mirror image. Context finds cars in a row, but also its empty bays, and
# overlooks lone ones. Peaks err in other places.
METHODS = ("mpp", "localmax")
SURE, DOUBTFUL = 0.6, 0.15  # scores. Between them, a place is neither an object nor background
# Unusually long objects are rare in labels, so a teacher both misses and invents them more often.
SURE_IF_LONG, DOUBTFUL_IF_LONG = 0.8, 0.03
LONG = 1.5  # times the median length
SURE_IF_SORTED = 0.4  # of a long object, once the images that lack its class are set apart
CLEAR, CLEAR_IF_LONG = 0.85, 0.6  # scores of objects that are fit to be pasted
SAME_PLACE, SLIDE = 2.5, 0.12  # between an object's centres in two views: pixels, or of its length
SHADOW, BESIDE = 0.7, 5.0  # a share of the brightness around; pixels from an outline
FALSE_ALARM_SHARE, REPEATS = 0.6, 4  # pieces for each pasted one, and at most for a lone alarm
TEACHER_MEGAPIXELS = 10.0
MOST_PASTED = 2400  # examples in a round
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
    lacking = {example.lacks for example in unlabelled} - {""}
    for name in sorted(lacking):
        if not match_class(name, model.settings.classes):
            raise SettingsError(
                f"the folder {WITHOUT}{name} names none of the model's classes "
                f"({', '.join(model.settings.classes) or 'it has none'}): rename it, or put images "
                "without any object among the labelled ones, with empty label files"
            )
    sure_if_long = SURE_IF_SORTED if lacking else SURE_IF_LONG
    needs_teacher = unlabelled or (pastes and any(example.is_upright for example in training))
    known = set(model.settings.learned_from)
    can_teach = np.mean([digest_of(example) in known for example in training]) > 0.5
    ends = sorted({max(round(share * steps), 1) for share in ROUND_ENDS})
    ends = ends if needs_teacher and not can_teach else [steps]
    long = LONG * np.median(np.concatenate([one.objects[:, LENGTH] for one in training]))
    rate = rate_for(model, int(np.diff([0, *ends]).max()))
    lorries = simulated_cutouts(LORRIES_PER_BLOCK * len(simulated) * pastes, seed)
    pseudo, cutouts, pasted = list[Example](), cutouts_of(training) if pastes else [], []
    mistaken = list[Example]()
    for number, (start, end) in enumerate(zip([0, *ends], ends, strict=False)):
        if number or (needs_teacher and can_teach):
            teacher = teacher_of(model, training, validation, seed, device) if number else model
            pseudo = []
            for example in unlabelled:
                pseudo.append(
                    pseudo_labelled(
                        teacher, example, long=long, sure_if_long=sure_if_long, device=device
                    )
                )
                progress("pseudo-labels", len(pseudo), len(unlabelled))
            if pastes:
                empty = [one for one in training if not len(one.objects)]
                empty = within_budget(empty, TEACHER_MEGAPIXELS, seed) if empty else []
                mistaken = pseudo + [_with_false_alarms(teacher, one, device) for one in empty]
                cutouts = cutouts_of([oriented(teacher, one, device) for one in training] + pseudo)
        count, grounds = min(end - start, MOST_PASTED), [*training, *pseudo]
        if pastes:
            pasted = pasted_examples(
                cutouts + lorries, grounds, count, seed + number, paints_bays=bool(simulated)
            )
        alarms = _round_distractors(mistaken, int(FALSE_ALARM_SHARE * len(pasted)), seed + number)
        model = with_trained_network(
            model,
            training,
            end - start,
            simulated=simulated,
            pseudo_labelled=pseudo,
            pasted=pasted + alarms,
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
        struck = sum(len(example.distractors) for example in pseudo)
        mended = f"{struck:,} more were struck out, in images said to lack their class"
        lines.append(
            f"Self-training: {source} had labelled. These are model-labelled, and "
            f"{mended if lacking else 'nobody corrected them'}."
        )
    if pasted:
        kind = "labelled and model-labelled" if pseudo else "labelled"
        drawn = f", and {len(lorries):,} simulated lorries and buses" if lorries else ""
        lines.append(f"Pasted onto real ground: {len(cutouts):,} {kind} objects{drawn}.")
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
    return with_best_peaks(with_calibrated_energy(teacher, val), val)


def pseudo_labelled(
    teacher: Model,
    example: Example,
    methods: tuple[str, str] = METHODS,
    *,
    long: float = np.inf,
    sure_if_long: float = SURE_IF_LONG,
    device: str = "cpu",
) -> Example:
    """Label an image with the objects that are sure in it and in its mirror image, on average.

    The ground of doubtful ones is marked as not labelled, so that nothing is learned there. Those
    over `long` pixels have thresholds of their own, and are distractors if the image lacks their
    class, or if they look like a neighbour's shadow. Those unfit to be pasted are marked difficult.
    """
    case, found = _detect(teacher, example, methods[0], device)
    mirror_image = replace(example, pixels=np.ascontiguousarray(example.pixels.swapaxes(0, 1)))
    mirror_case, again = _detect(teacher, mirror_image, methods[1], device)
    mirrored = again.objects[:, [1, 0, 2, 3, 4]] * (1, 1, 1, 1, -1) + (0, 0, 0, 0, np.pi / 2)
    distance, nearest = KDTree(mirrored[:, :2]).query(found.objects[:, :2])
    nearest[distance > np.fmax(SAME_PLACE, SLIDE * found.objects[:, LENGTH])] = len(again)
    is_new = ~np.isin(np.arange(len(again)), nearest)
    both = np.vstack([found.objects, mirrored[is_new]])
    mean = np.append(found.score + np.append(again.score, 0)[nearest], again.score[is_new]) / 2
    views = (case, found.objects), (mirror_case, again.objects[is_new])
    names = np.concatenate([_class_names(teacher, *view) for view in views])
    is_long = both[:, LENGTH] > long
    is_lacking = names == (match_class(example.lacks, teacher.settings.classes) or None)
    # Of a usual size, it may be a true object of another class.
    is_false = is_lacking & is_long
    is_sure = ~is_lacking & (mean >= np.where(is_long, sure_if_long, SURE))
    is_sure[len(found) :] = False
    is_dark = is_long.copy()
    is_dark[is_long] = [_is_dark(example.pixels, box) for box in both[is_long]]
    is_sure &= ~is_dark
    shape, boxes = example.pixels.shape[:2], np.nan_to_num(both, nan=POINT_TOLERANCE)
    column, row = both[:, :2].astype(int).clip(0, np.array(shape[::-1]) - 1).T
    if is_dark.any():  # beside a sure object, it is that one's shadow
        is_false |= is_dark & covered(both[is_sure], shape, BESIDE)[row, column]
    is_open = ~is_sure & ~is_false & (mean >= np.where(is_long, DOUBTFUL_IF_LONG, DOUBTFUL))
    is_free = ~covered(boxes[is_sure], shape, -0.7)[row, column]
    unknown = covered(boxes[is_open & is_free], shape, -0.7)
    return replace(
        example,
        objects=both[is_sure],
        difficult=(mean < np.where(is_long, CLEAR_IF_LONG, CLEAR))[is_sure],
        classes=names[is_sure],
        distractors=both[is_false & is_free & (mean >= DOUBTFUL)],
        is_upright=False,
        labelled=~unknown if unknown.any() else None,
    )


def _is_dark(pixels: NDArray[np.uint8], box: Objects) -> bool:
    """Whether a box is as much darker than its surroundings as a shadow is."""
    inner, outer = (footprint(box, pixels.shape, margin) for margin in (-0.7, 2 * BESIDE))
    own, around = (pixels[area][cover > 0.5] for area, cover in (inner, outer))
    return bool(own.size and np.median(own) < SHADOW * np.median(around))


def _with_false_alarms(teacher: Model, empty: Example, device: str) -> Example:
    found = _detect(teacher, empty, "localmax", device)[1]
    return replace(empty, distractors=found.objects[found.score >= DOUBTFUL])


def _round_distractors(examples: Sequence[Example], count: int, seed: int) -> list[Example]:
    """Return up to `count` pieces, each with a distractor in it."""
    rng, pieces = np.random.default_rng(seed), []
    examples = [example for example in examples if len(example.distractors)]
    weights = np.sqrt([len(example.distractors) for example in examples])
    count = min(count, int(REPEATS * weights.sum()))
    for index in rng.choice(len(examples), count, p=weights / weights.sum()) if count else ():
        example = examples[index]
        size = np.array(example.pixels.shape[1::-1])
        corner = (rng.choice(example.distractors)[:2] - SIDE / 2).clip(0, (size - SIDE).clip(0))
        window = Window(*map(int, (*corner, *np.minimum(corner + SIDE, size))))
        pieces += pieces_of(example, [window], digest="false alarm")
    return pieces


def _detect(model: Model, example: Example, method: str, device: str) -> tuple[Case, Scored]:
    case = case_of(example, predictor_of(model, device))
    return case, find(model, case.sites, case.bounds, method, pixels=case.pixels)


def _class_names(model: Model, case: Case, objects: np.ndarray) -> NDArray[np.object_]:
    return np.array(model.settings.classes or [""], object)[likeliest_classes(case.sites, objects)]


def oriented(teacher: Model, example: Example, device: str = "cpu") -> Example:
    """Replace upright boxes by the teacher's oriented ones. Those that it misses are dropped."""
    if not example.is_upright or not len(example.objects):
        return example
    case, found = _detect(teacher, example, "mpp", device)
    matches = case.match(found.objects, found.score, iou=0.5)
    hits = matches.hit & (found.score >= SURE)
    labels = matches.partner[hits]
    return replace(
        example,
        objects=found.objects[hits],
        difficult=example.difficult[labels],
        classes=example.class_names[labels],
        is_upright=False,
    )
