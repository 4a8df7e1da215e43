"""Labelled cells of a catalogue's scenes as examples, with pixels from the scenes' sources."""

import logging
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import shapely
from numpy.typing import NDArray

from mppflow.catalog.catalog import Catalog
from mppflow.catalog.extent import Box
from mppflow.catalog.images import open_image
from mppflow.catalog.records import SceneRecord
from mppflow.catalog.reviews.store import Reviews
from mppflow.errors import SceneError
from mppflow.models.cnn.windows import STRIDE
from mppflow.models.model import Model
from mppflow.scenes.scene import Scene
from mppflow.shapes import Window, shifted
from mppflow.tables.geometry import LONLAT, Geometries, on_grid, to_objects
from mppflow.training.calibration import assess
from mppflow.training.dataset import Example
from mppflow.utils.failures import redact
from mppflow.utils.progress import Progress, silent

CONTEXT = 32  # pixels round a cell that the network sees, though nobody labelled them
THRESHOLDS = 0.05, 0.95  # the least and the greatest

log = logging.getLogger(__name__)


class Cell(NamedTuple):
    """Every object whose centre lies on `ground`, which is all or part of `box`. In degrees."""

    box: Box
    ground: shapely.Geometry
    outlines: Geometries
    classes: NDArray[np.object_]  # "" where there is none
    difficult: NDArray[np.bool_]


SceneCells = list[tuple[SceneRecord, list[Cell]]]


def reviewed_cells(catalog: Catalog, sought: str | None = None) -> SceneCells:
    """Return the last verdict on each cell, drawn or picked, for a model labelled `sought`."""
    every = Reviews(catalog.folder).latest()
    reviews = [review for review in every if review.is_about(sought)]
    if others := len(every) - len(reviews):
        log.warning(
            "%d reviewed cells are left out: they are of other objects than %r", others, sought
        )
    records = catalog.records().fetch({review.image.scene for review in reviews})
    cells, lost = defaultdict(list), 0
    for review in reviews:
        record = records.get(review.image.scene)
        if not (record and record.result and review.image.is_shown_by(record.result)):
            lost += 1
            continue
        outlines = np.array([label.geometry for label in review.objects], object)
        classes = np.array([label.kind or "" for label in review.objects], object)
        box, difficult = review.cell, np.zeros(len(outlines), bool)
        cells[record.id].append(Cell(box, shapely.box(*box), outlines, classes, difficult))
    if lost:
        log.warning("%d reviewed cells are left out: their scenes were removed or replaced", lost)
    return [(records[scene], own) for scene, own in cells.items()]


def read_cells(
    cells: SceneCells,
    model: Model,
    signer: str | None = None,
    progress: Progress = silent,
    is_needed: bool = True,
) -> list[Example]:
    """Read each cell with its context. A scene that cannot be read is left out, with a warning.

    If none can be read and the result `is_needed`, that is an error.
    """
    examples, failures = list[Example](), []
    for done, (record, own) in enumerate(cells, 1):
        try:
            scene = open_as_ingested(record, model, signer)
            examples += list(filter(None, (_example(record, scene, cell) for cell in own)))
        except SceneError as error:
            failures.append(redact(str(error)))
        progress("reading", done, len(cells))
    if failures and is_needed and not examples:
        raise SceneError(f"no labelled scene of the catalogue can be read. {failures[0]}")
    if failures:
        log.warning("%d labelled scenes are left out. The first: %s", len(failures), failures[0])
    return examples


def open_as_ingested(record: SceneRecord, model: Model, signer: str | None) -> Scene:
    """Open a scene on a model's grid, and refuse a file that now holds another image."""
    scene = open_image(record, model.settings.resolution, model.settings.near_infrared, signer)
    result = record.result
    assert result
    if scene.fingerprint != result.fingerprint and result.pixels not in (
        None,
        scene.pixel_digest(),
    ):
        raise SceneError(f"{record.name} has changed since it was ingested: ingest it again")
    return scene


def with_true_count(model: Model, cells: Sequence[Example], device: str = "cpu") -> Model:
    """Give a model the threshold at which it counts as many objects as the cells hold.

    The fit chose one on a fifth of them and on degraded copies: too few objects, and too low.
    """
    matches = assess(model, cells, device=device)
    scores = np.concatenate([one.score[~one.ignored] for one in matches])
    truths = sum(one.truths for one in matches)
    return with_count(model, scores, truths, "for the labels' true count")


def with_count(model: Model, scores: NDArray[np.float64], count: int, purpose: str) -> Model:
    """Give a model the threshold that `count` of the scores reach, and say so on its card."""
    if len(scores) <= count:
        return model
    threshold = float(np.sort(scores)[::-1][count - 1 : count + 1].mean().clip(*THRESHOLDS))
    line = f"- Threshold: then set to {threshold:.3f}, {purpose}.\n"
    card = model.card.replace("- Seed:", f"{line}- Seed:", 1)
    return replace(model.with_settings(threshold=threshold), card=card)


def _example(record: SceneRecord, scene: Scene, cell: Cell) -> Example | None:
    shapes: Sequence[shapely.Geometry] = [shapely.box(*cell.box), cell.ground, *cell.outlines]
    placed = on_grid(np.array(shapes, object), LONLAT, scene.grid)
    if shapely.is_missing(placed).any():
        return None
    window = Window(*map(round, placed[0].bounds)).padded(CONTEXT).aligned(STRIDE)
    window = window.clipped(scene.grid.bounds)
    if window.is_empty:
        return None
    pixels, valid = scene.read(window)
    y, x = np.indices(valid.shape) + 0.5
    shapely.prepare(placed[1])
    labelled = valid & shapely.contains_xy(placed[1], x + window.left, y + window.top)
    if not labelled.any():
        return None
    objects = to_objects(placed[2:])
    inside = window.contains(objects)
    return Example(
        f"{record.name} at {cell.box.west:.5f},{cell.box.north:.5f}",
        pixels,
        shifted(objects[inside], -window.left, -window.top),
        cell.difficult[inside],
        classes=cell.classes[inside],
        labelled=labelled,
    )
