"""Labelled images, read from a folder onto a model's grid."""

import hashlib
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from mppflow.learning.examples import Example
from mppflow.progress import Progress, silent
from mppflow.scenes.opening import open_scene
from mppflow.shapes.objects import shifted
from mppflow.shapes.window import Window
from mppflow.storage import Location
from mppflow.tables.classes import choose_classes
from mppflow.tables.labels import Labels, labels_on_grid, read_labels
from mppflow.tables.pairing import is_folder, labelled_images

ANY_CLASS = "object"  # the label of a model that finds whatever was labelled
TRAINING_FOLDERS, VALIDATION_FOLDERS = ("train", "training"), ("val", "valid", "validation")


@dataclass(frozen=True)
class Piece(Example):
    """Part of a scene. It keeps the scene's digest, as learning from a part is learning from it."""

    digest: str


def digest_of(example: Example) -> str:
    """Of the pixels alone: neither another name nor mended labels make a scene new."""
    if isinstance(example, Piece):
        return example.digest
    digest = hashlib.sha256(repr(example.pixels.shape).encode())
    digest.update(np.ascontiguousarray(example.pixels).data)
    return digest.hexdigest()[:12]


def pieces_of(example: Example, windows: Sequence[Window]) -> list[Example]:
    digest, pieces = digest_of(example), list[Example]()
    for window in windows:
        inside = window.contains(example.objects)
        pixels = example.pixels[window.top : window.bottom, window.left : window.right]
        objects = shifted(example.objects[inside], -window.left, -window.top)
        pieces.append(Piece(example.name, pixels, objects, example.difficult[inside], digest))
    return pieces


def read_examples(
    data: Location,
    resolution: float,
    *,
    gsd: float | None = None,
    classes: Collection[str] | None = None,
    bands: Sequence[int] | None = None,
    label: str | None = None,
    progress: Progress = silent,
) -> list[Example]:
    """The scenes of a folder or, if it has them, of its train/ and val/. Never those of test/.

    Without `classes`, the classes that mean `label` are kept; without either, all are.
    """
    folders = read_folders(
        data, resolution, gsd=gsd, classes=classes, bands=bands, label=label, progress=progress
    )
    return [example for folder in folders for example in folder]


def read_folders(
    data: Location,
    resolution: float,
    *,
    gsd: float | None = None,
    classes: Collection[str] | None = None,
    bands: Sequence[int] | None = None,
    label: str | None = None,
    progress: Progress = silent,
) -> list[list[Example]]:
    """As `read_examples`, but in two lists if there are both train/ and val/, else in one."""
    folders = _pairs_by_folder(data)
    pairs = [pair for folder in folders for pair in folder]
    files = [read_labels(location) for _, location in pairs]
    files = choose_classes(files, None if label == ANY_CLASS else label, classes)
    examples = {}
    for (image, _), labels in zip(pairs, files, strict=True):
        examples[image] = _example(image, labels, resolution, gsd, bands)
        progress("reading", len(examples), len(pairs))
    return [[examples[image] for image, _ in folder] for folder in folders]


def common_label(data: Location, classes: Collection[str] | None = None) -> str:
    """What the classes are, all in all: small-vehicle and large-vehicle are "vehicle"."""
    names = set(classes or ())
    if not names:
        locations = [location for folder in _pairs_by_folder(data) for _, location in folder]
        names = {str(name) for path in locations for name in read_labels(path).classes} - {""}
    if len(names) == 1:
        return names.pop()
    last_words = {re.split(r"[\W_]+", name.casefold())[-1] for name in names}
    return (last_words.pop() if len(last_words) == 1 else "") or ANY_CLASS


def _pairs_by_folder(data: Location) -> list[list[tuple[str, str]]]:
    def subfolder(names: Sequence[str]) -> str | None:
        return next(filter(is_folder, (f"{str(data).rstrip('/')}/{name}" for name in names)), None)

    training = subfolder(TRAINING_FOLDERS)
    folders = [training, subfolder(VALIDATION_FOLDERS)] if training else [data]
    return [labelled_images(folder) for folder in folders if folder]


def _example(
    image: str, labels: Labels, resolution: float, gsd: float | None, bands: Sequence[int] | None
) -> Example:
    scene = open_scene(image, resolution, gsd=gsd, bands=bands)
    objects, difficult = labels_on_grid(labels, scene.grid)
    return Example(scene.name, scene.read(scene.grid.bounds)[0], objects, difficult)
