"""Labelled images, read from a folder onto a model's grid."""

import hashlib
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from mppflow.learning.examples import Example
from mppflow.progress import Progress, silent
from mppflow.scenes.opening import open_scene
from mppflow.scenes.scene import Scene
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
        cut = np.s_[window.top : window.bottom, window.left : window.right]
        colour = None if example.true_colour is None else example.true_colour[cut]
        objects = shifted(example.objects[inside], -window.left, -window.top)
        parts = example.name, example.pixels[cut], objects, example.difficult[inside], digest
        pieces.append(Piece(*parts, true_colour=colour))
    return pieces


def read_examples(data: Location, resolution: float, **options: Any) -> list[Example]:
    """All that `read_folders` reads, in one list."""
    return [example for folder in read_folders(data, resolution, **options) for example in folder]


def read_folders(
    data: Location,
    resolution: float,
    *,
    gsd: float | None = None,
    classes: Collection[str] | None = None,
    bands: Sequence[int] | None = None,
    label: str | None = None,
    near_infrared: bool = False,
    progress: Progress = silent,
) -> list[list[Example]]:
    """The scenes of a folder or, in two lists, of its train/ and val/. Never those of test/.

    Without `classes`, the classes that mean `label` are kept; without either, all are.
    """
    folders = _pairs_by_folder(data)
    pairs = [pair for folder in folders for pair in folder]
    files = [read_labels(location) for _, location in pairs]
    files = choose_classes(files, None if label == ANY_CLASS else label, classes)
    examples = {}
    opened = partial(open_scene, resolution=resolution, gsd=gsd, bands=bands)
    for (image, _), labels in zip(pairs, files, strict=True):
        examples[image] = _example(opened(image, near_infrared=near_infrared), labels)
        if near_infrared:
            colour = _pixels(opened(image))
            if not np.array_equal(colour, examples[image].pixels):
                examples[image] = replace(examples[image], true_colour=colour)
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


def _pixels(scene: Scene) -> np.ndarray:
    return scene.read(scene.grid.bounds)[0]


def _example(scene: Scene, labels: Labels) -> Example:
    objects, difficult = labels_on_grid(labels, scene.grid)
    return Example(scene.name, _pixels(scene), objects, difficult)
