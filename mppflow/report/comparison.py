"""Detections against the truth: what became of each, and the worst errors."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from mppflow.evaluation.matching import match_objects, match_outlines
from mppflow.evaluation.metrics import Metrics, summarise
from mppflow.evaluation.options import USUAL_IOU
from mppflow.report.detections import Detections
from mppflow.scenes.scene import Scene
from mppflow.shapes.objects import Objects
from mppflow.tables.geometry import rectangles

FALSE_ALARM, HIT, IGNORED = range(3)
WORST = 16  # of each kind of error
POINTS_WITHIN = 2.0  # metres
DOUBTFUL = 0.5  # a truth found with a lower score is listed after those never found


@dataclass(frozen=True)
class Comparison:
    outcome: NDArray[np.intp]  # by detection
    truth: Objects  # without the difficult ones
    found_at: NDArray[np.float64]  # by truth: the score of its detection, or NaN
    false_alarms: NDArray[np.intp]  # the worst, as indices of detections
    misses: NDArray[np.intp]  # the worst, as indices of truths
    metrics: Metrics
    rule: str
    is_round: bool = False  # the truths are ellipses or discs


def compare(
    found: Detections,
    truth: Objects,
    difficult: NDArray[np.bool_],
    scene: Scene,
    iou: float = USUAL_IOU,
    within: float | None = None,
    is_round: bool = False,
) -> Comparison:
    """Match by overlap, or by distance if `within` (metres) is given or either side has points."""
    if within is None and (np.isnan(truth).any() or np.isnan(found.objects).any()):
        within = POINTS_WITHIN
    if within is None:
        ours, theirs = rectangles(found.objects, found.is_round), rectangles(truth, is_round)
        matches = match_outlines(ours, found.score, theirs, difficult, iou)
    else:
        pixels = within / scene.grid.resolution
        matches = match_objects(found.objects, found.score, truth, difficult, within=pixels)

    outcome = np.select([matches.hit, matches.ignored], [HIT, IGNORED], FALSE_ALARM)
    found_at = np.full(len(truth), np.nan)
    found_at[matches.partner[matches.hit]] = found.score[matches.hit]
    found_at = found_at[~difficult]
    alarms = np.flatnonzero(outcome == FALSE_ALARM)
    doubted = np.flatnonzero(~(found_at >= DOUBTFUL))
    return Comparison(
        outcome=outcome,
        truth=truth[~difficult],
        found_at=found_at,
        false_alarms=_least(alarms, -found.score[alarms]),
        misses=_least(doubted, np.nan_to_num(found_at[doubted], nan=-1)),
        metrics=summarise([matches]),
        rule=f"IoU ≥ {iou:g}" if within is None else f"centres within {within:g} m",
        is_round=is_round,
    )


def _least(indices: NDArray[np.intp], keys: NDArray[np.float64]) -> NDArray[np.intp]:
    """Ties are shuffled: in a file's order, they would all come from one corner of the scene."""
    lots = np.random.default_rng(0).random(len(keys))
    return indices[np.lexsort((lots, keys))[:WORST]]
