"""Which scenes teach and which judge. A scene keeps its side as others are added."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mppflow.errors import TableError
from mppflow.learning.examples import Example
from mppflow.shapes.window import Window
from mppflow.storage import Location
from mppflow.training.examples import digest_of, pieces_of, read_folders

VALIDATION_SHARE = 0.2


class Split(NamedTuple):
    training: list[Example]
    validation: list[Example]


def lot_of(example: Example) -> float:
    """A number in [0, 1) that only the pixels decide, so copies of a scene stay together."""
    digest = digest_of(example)
    return int(digest, 16) / 16 ** len(digest)


def has_objects(example: Example) -> bool:
    return not example.difficult.all()


def read_split(data: Location, resolution: float, **options: Any) -> Split:
    """By the folders train/ and val/ if both exist, else by scene. Options are `read_folders`'."""
    folders = read_folders(data, resolution, **options)
    if not any(has_objects(example) for example in folders[0]):
        raise TableError(f"{data} has no labelled objects to learn from: check it, and --classes")
    return Split(*folders) if len(folders) == 2 else split_by_scene(folders[0])


def split_by_scene(examples: Sequence[Example], share: float = VALIDATION_SHARE) -> Split:
    """Scenes whose lot is under `share` validate.

    Both sides need objects. While the lots leave one without, it borrows the nearest scene, and
    the only scene with objects is cut in two.
    """
    lots = [lot_of(example) for example in examples]
    useful = sorted({lot for lot, one in zip(lots, examples, strict=True) if has_objects(one)})
    if not useful:
        raise TableError("no scene has labelled objects: check the labels, and --classes")
    split = Split([], [])
    for lot, example in zip(lots, examples, strict=True):
        if useful == [lot] and has_objects(example):
            for side, piece in zip(split, _cut_in_two(example, share), strict=True):
                side.append(piece)
        elif lot == useful[0] or (lot < share and lot != useful[-1]):
            split.validation.append(example)
        else:
            split.training.append(example)
    return split


def _cut_in_two(example: Example, share: float) -> list[Example]:
    """Across the direction in which the objects spread most, with `share` of them beyond."""
    centres = example.objects[~example.difficult, :2]
    axis = int(np.ptp(centres, axis=0).argmax())
    line = int(np.quantile(centres[:, axis], 1 - share))
    height, width = example.pixels.shape[:2]
    whole = Window(0, 0, width, height)
    if axis == 0:
        pieces = pieces_of(example, [whole._replace(right=line), whole._replace(left=line)])
    else:
        pieces = pieces_of(example, [whole._replace(bottom=line), whole._replace(top=line)])
    if not all(map(has_objects, pieces)):
        raise TableError(
            f"only {example.name} has objects, too few both to learn from and to judge by: "
            "label more"
        )
    return pieces
