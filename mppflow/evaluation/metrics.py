"""Average precision, counts and calibration, pooled over scenes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mppflow.evaluation.matching import Matches

CALIBRATION_BINS = 10
TAIL = 0.1  # scores below this are many and nearly all wrong, which flatters calibration


@dataclass(frozen=True)
class Metrics:
    """A figure that would divide by zero truths, or calibrate zero detections, is NaN."""

    scenes: int
    truths: int
    found: int  # this and the next five count the detections that reach `min_score`
    hits: int
    precision: float
    recall: float
    f1: float
    count_error: float  # the scenes' absolute errors, summed, as a share of the truths
    ap: float  # this and the rest use every detection
    best_f1: float
    best_threshold: float  # keeping score ≥ this gives `best_f1`
    calibration_error: float
    calibration_error_without_tail: float


class Curve(NamedTuple):
    """One point for each distinct score, from the highest down."""

    threshold: NDArray[np.float64]
    precision: NDArray[np.float64]
    recall: NDArray[np.float64]


def summarise(matches: Sequence[Matches], min_score: float = 0.0) -> Metrics:
    score, hit = _pooled(matches)
    truths = sum(scene.truths for scene in matches)
    counts = [int(((scene.score >= min_score) & ~scene.ignored).sum()) for scene in matches]
    miscounted = sum(abs(n - scene.truths) for n, scene in zip(counts, matches, strict=True))
    found, hits = sum(counts), int(hit[score >= min_score].sum())

    threshold, precision, recall = precision_recall_curve(matches)
    envelope = np.maximum.accumulate(precision[::-1])[::-1]
    f1 = 2 * precision * recall / np.maximum(precision + recall, 1e-300)
    return Metrics(
        scenes=len(matches),
        truths=truths,
        found=found,
        hits=hits,
        precision=hits / max(found, 1),
        recall=hits / truths if truths else math.nan,
        f1=2 * hits / max(found + truths, 1),
        count_error=miscounted / truths if truths else math.nan,
        ap=float(np.sum(np.diff(recall, prepend=0) * envelope)) if truths else math.nan,
        best_f1=float(f1.max(initial=0)),
        best_threshold=float(threshold[f1.argmax()]) if len(f1) else min_score,
        calibration_error=_calibration_error(score, hit),
        calibration_error_without_tail=_calibration_error(score[score >= TAIL], hit[score >= TAIL]),
    )


def precision_recall_curve(matches: Sequence[Matches]) -> Curve:
    """Equal scores enter together, so their order cannot change the curve."""
    score, hit = _pooled(matches)
    negated, group = np.unique(-score, return_inverse=True)
    hits, found = np.bincount(group, hit).cumsum(), np.bincount(group).cumsum()
    return Curve(-negated, hits / found, hits / max(sum(scene.truths for scene in matches), 1))


def _pooled(matches: Sequence[Matches]) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
    score = np.concatenate([np.empty(0), *(scene.score[~scene.ignored] for scene in matches)])
    hit = np.concatenate([np.empty(0, bool), *(scene.hit[~scene.ignored] for scene in matches)])
    return score, hit


def _calibration_error(score: NDArray[np.float64], hit: NDArray[np.bool_]) -> float:
    """The mean gap between score and share of hits, over bins of equal width."""
    if not len(score) or score.min() < 0 or score.max() > 1:
        return math.nan
    bins = np.minimum(score * CALIBRATION_BINS, CALIBRATION_BINS - 1).astype(int)
    return float(np.abs(np.bincount(bins, score - hit)).sum() / len(score))
