"""The guard against forgetting: pieces of the catalogue's imagery that look unlike the labels.

Nobody has labelled them, so the current model does, where it is mostly sure. Fine-tuning rehearses
some, the threshold is held by all, and on the others the candidate must find much the same objects.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import shapely
from numpy.typing import NDArray

from mppflow.catalog.catalog import Catalog
from mppflow.catalog.parts import centres_of, read_part
from mppflow.catalog.records import SceneRecord
from mppflow.errors import SceneError
from mppflow.evaluation.detections import summarise
from mppflow.models.inference import find
from mppflow.models.model import Model
from mppflow.shapes import Window, no_objects
from mppflow.tables.geometry import LONLAT, on_grid
from mppflow.training.calibration import assess
from mppflow.training.cases import cases_of
from mppflow.training.dataset import Example, lot_of
from mppflow.training.relearn.cells import open_as_ingested, with_count
from mppflow.training.relearn.compare import Retention
from mppflow.utils.progress import Progress, silent

SIDE = 160
PIECES = 96  # that are looked at
SURE, DOUBTFUL = 0.7, 0.1  # scores
LEAST_OBJECTS = 20  # for a check that means something
# By how much each measure of `look_of` must lie beyond those of most labelled images.
TOLERANCES = np.array([0.08, 0.25, 0.5, 0.2])
LAG = 4  # pixels. Blur takes more from the steps between neighbours than from those over this
MOST = 0.05, 0.95


class OtherImagery(NamedTuple):
    """Model-labelled pieces to fine-tune on, and others to check the result on."""

    rehearsed: list[Example]
    checked: list[Example]


def look_of(pixels: NDArray[np.uint8]) -> NDArray[np.float64]:
    """Return the black level, log contrast, whether there is colour, and log sharpness."""
    step = max(max(pixels.shape) // 512, 1)  # whole lines, since sharpness needs neighbours
    rows, columns = pixels[::step] / 255, pixels.swapaxes(0, 1)[::step] / 255
    valid = rows[rows.max(axis=2) > 0]
    if not len(valid):
        return np.full(len(TOLERANCES), np.nan)
    black, white = np.quantile(valid.mean(axis=1), [0.01, 0.99])
    has_colour = np.ptp(valid, axis=1).mean() > 0.002
    sharpness = np.fmin(_sharpness(rows), _sharpness(columns))  # motion smears one way only
    return np.array([black, np.log(white - black + 0.01), has_colour, sharpness])


def _sharpness(lines: NDArray[np.float64]) -> float:
    """Compare the steepest steps along the lines at two lags, which contrast does not change."""
    grey = np.where(lines.max(axis=2) > 0, lines.mean(axis=2), np.nan)
    near, far = (np.abs(grey[:, lag:] - grey[:, :-lag]) for lag in (1, LAG))
    if np.isnan(near).all() or np.isnan(far).all():
        return np.nan
    return float(np.log((np.nanquantile(near, 0.99) + 0.002) / (np.nanquantile(far, 0.99) + 0.002)))


def other_imagery(
    catalog: Catalog,
    model: Model,
    labelled: Sequence[Example],
    *,
    rehearses: bool,
    signer: str | None = None,
    device: str = "cpu",
    progress: Progress = silent,
) -> OtherImagery:
    """Sample the catalogue for pieces unlike the `labelled` images, on which `model` is sure."""
    low, high = np.nanquantile([look_of(example.pixels) for example in labelled], MOST, axis=0)
    other = OtherImagery([], [])
    for done, piece in enumerate(_pieces(catalog, model, signer), 1):
        look = look_of(piece.pixels)
        is_unlike = ((look < low - TOLERANCES) | (look > high + TOLERANCES)).any()
        if is_unlike and (example := _model_labelled(piece, model, device)):
            is_rehearsed = rehearses and lot_of(example) < 0.5
            (other.rehearsed if is_rehearsed else other.checked).append(example)
        progress("other imagery", done, PIECES)
    progress("other imagery", PIECES, PIECES)
    return other


def with_steady_count(
    candidate: Model, other: OtherImagery, least: float, device: str = "cpu"
) -> Model:
    """Move the threshold no further than is needed to keep the count of the other imagery.

    A threshold that makes up for what is missed in poor imagery overcounts in all the rest. The
    count gets half the room that the check, by `least`, will give it.
    """
    pieces = [*other.rehearsed, *other.checked]  # rehearsed ones alone would hardly feel a change
    if not least or _sure_in(pieces) < LEAST_OBJECTS:
        return candidate
    scores = np.concatenate([one.score for one in assess(candidate, pieces, device=device)])
    before, room = sum(len(example.objects) for example in pieces), math.sqrt(least)
    count = int(np.count_nonzero(scores >= candidate.settings.threshold))
    wanted = min(max(count, math.ceil(before * room)), math.floor(before / room))
    if wanted == count:
        return candidate
    return with_count(candidate, scores, wanted, "to keep the count of other imagery")


def retention_of(
    candidate: Model, checked: Sequence[Example], device: str = "cpu"
) -> Retention | None:
    """Measure what the candidate keeps of the current model's objects. None if they are too few."""
    if (sure := _sure_in(checked)) < LEAST_OBJECTS:
        return None
    matches, threshold = assess(candidate, checked, device=device), candidate.settings.threshold
    before = sum(len(example.objects) for example in checked)
    after = sum(int((piece.score >= threshold).sum()) for piece in matches)
    kept = summarise(matches, threshold).hits
    return Retention(pieces=len(checked), objects=sure, kept=kept, counts=(before, after))


def _sure_in(pieces: Sequence[Example]) -> int:
    return sum(int((~example.difficult).sum()) for example in pieces)


def _pieces(catalog: Catalog, model: Model, signer: str | None) -> Iterator[Example]:
    """Yield up to PIECES squares that hold a detection, from as many dates and scenes as may be."""
    records, rng, by_date = catalog.records(), np.random.default_rng(0), defaultdict(list)
    scenes = sorted((one for one in records.overview() if one.objects), key=lambda one: one.id)
    for at in rng.permutation(len(scenes)):
        by_date[scenes[at].date].append(scenes[at].id)
    in_turn = itertools.chain.from_iterable(itertools.zip_longest(*by_date.values()))
    chosen = list(itertools.islice(filter(None, in_turn), PIECES))
    for record in records.stream(chosen):
        with suppress(SceneError):  # an archive outlives some of its images
            yield from _pieces_of(catalog, record, model, signer, PIECES // len(chosen), rng)


def _pieces_of(
    catalog: Catalog,
    record: SceneRecord,
    model: Model,
    signer: str | None,
    count: int,
    rng: np.random.Generator,
) -> Iterator[Example]:
    assert record.result
    scene = open_as_ingested(record, model, signer)
    tables = read_part(catalog.folder, record.result.part, None, [])
    places = np.vstack(
        [rng.permutation(np.column_stack(centres_of(table)))[:200] for _, table in tables]
    )
    placed = shapely.get_coordinates(on_grid(shapely.points(places), LONLAT, scene.grid))
    corners = (rng.permutation(placed) // SIDE * SIDE).astype(int).tolist()
    for left, top in list(dict.fromkeys(map(tuple, corners)))[:count]:
        window = Window(left, top, left + SIDE, top + SIDE).clipped(scene.grid.bounds)
        if min(window.width, window.height) >= SIDE // 4:
            yield Example(record.name, scene.read(window)[0], no_objects(), np.zeros(0, bool))


def _model_labelled(piece: Example, model: Model, device: str) -> Example | None:
    """Label what the model finds, and mark what it is not sure of as difficult.

    Where most are doubtful the model is not at home, and its misses must not be taught.
    """
    [case] = cases_of(model, [piece], device=device).clean
    found = find(model, case.sites, case.bounds, pixels=case.pixels)
    is_found = found.score >= model.settings.threshold
    is_sure = is_found & (found.score >= SURE)
    if is_sure.sum() <= (~is_sure & (found.score >= DOUBTFUL)).sum():
        return None
    return replace(piece, objects=found.objects[is_found], difficult=~is_sure[is_found])
