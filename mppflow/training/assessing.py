"""How well a model does on labelled scenes."""

from collections.abc import Sequence

import numpy as np

from mppflow.evaluation.matching import Matches, match_objects
from mppflow.learning.cases import Case
from mppflow.learning.examples import Example
from mppflow.models.model import Model
from mppflow.models.running import find
from mppflow.shapes.objects import WIDTH
from mppflow.training.cases import cases_of

IOU = 0.25
POINT_TOLERANCE = 4.0  # pixels


def tolerance_of(model: Model, labelled: Sequence[Case | Example]) -> float | None:
    """How near centres must be if the model or any label is a point. None: match by overlap."""
    has_points = any(np.isnan(scene.objects[:, WIDTH]).any() for scene in labelled)
    if model.settings.within:
        return model.settings.within / model.settings.resolution
    return POINT_TOLERANCE if has_points or model.settings.shape == "point" else None


def assess(
    model: Model, examples: Sequence[Example], method: str = "mpp", *, device: str = "cpu"
) -> list[Matches]:
    """One `Matches` a scene, doubtful tail included, for `evaluation.metrics.summarise`."""
    return assess_cases(model, cases_of(model, examples, device=device).clean, method)


def assess_cases(
    model: Model, cases: Sequence[Case], method: str = "mpp", *, raw: bool = False
) -> list[Matches]:
    """With `raw`, scores are what the calibration takes: log intensities, or the peaks' logits."""
    within, matches = tolerance_of(model, cases), []
    for case in cases:
        found = find(model, case.sites, case.bounds, method, pixels=case.pixels)
        score = found.shares.sum(axis=1) if raw else found.score
        matches.append(
            match_objects(found.objects, score, case.objects, case.difficult, IOU, within)
        )
    return matches
