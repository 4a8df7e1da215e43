"""Which detections of one scene are right."""

from dataclasses import dataclass

import numpy as np
import shapely
from numpy.typing import NDArray

from mppflow.errors import SettingsError
from mppflow.evaluation.options import USUAL_IOU
from mppflow.shapes.objects import Objects
from mppflow.tables.geometry import Geometries, centres, rectangles

Indices = NDArray[np.intp]


@dataclass(frozen=True)
class Matches:
    """One entry a detection, in the order given."""

    score: NDArray[np.float64]
    hit: NDArray[np.bool_]
    ignored: NDArray[np.bool_]  # it lies on a difficult object: neither right nor wrong
    truths: int  # how many objects there were to find, the difficult ones left out
    partner: Indices  # the truth that a hit or an ignored detection matched, else -1


def match_objects(
    found: Objects,
    score: NDArray[np.float64],
    truth: Objects,
    difficult: NDArray[np.bool_],
    iou: float = USUAL_IOU,
    within: float | None = None,
) -> Matches:
    """Match rectangles by overlap or, if `within` is given, centres by distance in pixels."""
    if within is None:
        return match_outlines(rectangles(found), score, rectangles(truth), difficult, iou)
    points, true_points = shapely.points(found[:, :2]), shapely.points(truth[:, :2])
    return match_outlines(points, score, true_points, difficult, within=within)


def match_outlines(
    found: Geometries,
    score: NDArray[np.float64],
    truth: Geometries,
    difficult: NDArray[np.bool_],
    iou: float = USUAL_IOU,
    within: float | None = None,
) -> Matches:
    """As `match_objects`, for any valid geometries in one plane."""
    score, difficult = np.asarray(score, float), np.asarray(difficult, bool)
    if within is None:
        partner = _by_overlap(found, score, truth, difficult, iou)
    else:
        partner = _by_distance(centres(found), score, centres(truth), difficult, within)
    ignored = np.append(difficult, False)[partner]
    return Matches(score, (partner >= 0) & ~ignored, ignored, int((~difficult).sum()), partner)


def _by_overlap(
    found: Geometries,
    score: NDArray[np.float64],
    truth: Geometries,
    difficult: NDArray[np.bool_],
    least: float,
) -> Indices:
    """DOTA's rule: a detection claims the truth it overlaps most, and the best claim wins."""
    if (shapely.get_dimensions(np.concatenate([found, truth])) == 0).any():
        raise SettingsError("points have no overlap: match them by distance, with --within METRES")
    ours, theirs = shapely.STRtree(truth).query(found)
    areas = shapely.area(found)[ours] + shapely.area(truth)[theirs]

    # Intersections are the whole cost. The overlap of the upright boxes bounds them from above.
    box, true_box = shapely.bounds(found)[ours], shapely.bounds(truth)[theirs]
    sides = np.minimum(box, true_box)[:, 2:] - np.maximum(box, true_box)[:, :2]
    needed = areas * least / (1 + least) * (1 - 1e-9)
    possible = (sides.prod(axis=1) >= needed) & (areas > 0)
    ours, theirs, areas, needed = (part[possible] for part in (ours, theirs, areas, needed))
    shared = shapely.area(shapely.intersection(found[ours], truth[theirs]))

    order = np.lexsort((*true_box[possible].T, -shared / (areas - shared), -score[ours]))
    order = order[shared[order] >= needed[order]]
    claims = order[np.sort(np.unique(ours[order], return_index=True)[1])]
    ours, theirs = ours[claims], theirs[claims]
    wins = difficult[theirs]
    wins[np.unique(theirs, return_index=True)[1]] = True
    partner = np.full(len(found), -1, np.intp)
    partner[ours[wins]] = theirs[wins]
    return partner


def _by_distance(
    found: NDArray[np.float64],
    score: NDArray[np.float64],
    truth: NDArray[np.float64],
    difficult: NDArray[np.bool_],
    within: float,
) -> Indices:
    """From the highest score down, a detection takes the nearest truth that is still free."""
    tree = shapely.STRtree(shapely.points(truth))
    ours, theirs = tree.query(shapely.points(found), "dwithin", within)
    distance = np.hypot(*(found[ours] - truth[theirs]).T)
    # Coordinates settle the last ties, so that the order of the rows never matters.
    order = np.lexsort((*found[ours].T, *truth[theirs].T, distance, -score[ours]))
    partner, taken = np.full(len(found), -1, np.intp), np.zeros(len(truth), bool)
    for detection, candidate in zip(ours[order].tolist(), theirs[order].tolist(), strict=True):
        if partner[detection] < 0 and not taken[candidate]:
            partner[detection], taken[candidate] = candidate, not difficult[candidate]
    return partner
