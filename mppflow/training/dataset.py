"""Reading labelled images onto a model's grid, and splitting them into train and validation."""

import hashlib
import re
from collections.abc import Collection, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mppflow.errors import TableError
from mppflow.scenes.open import PIXELS_ONLY, open_scene
from mppflow.scenes.scene import Scene
from mppflow.shapes import Objects, Window, no_objects, shifted
from mppflow.tables.classes import class_masks, without_column
from mppflow.tables.datasets import read_dataset
from mppflow.tables.folders import image_files, subfolders
from mppflow.tables.formats import name_of
from mppflow.tables.labels import Labels, place_labels
from mppflow.utils.progress import Progress, silent
from mppflow.utils.storage import Location


@dataclass(frozen=True)
class Example:
    """A labelled image on a model's grid."""

    name: str
    pixels: NDArray[np.uint8]  # (height, width, bands), black where there is no data
    objects: Objects
    difficult: NDArray[np.bool_]
    # Red, green and blue, where `pixels` hold near-infrared: one network learns to read both.
    true_colour: NDArray[np.uint8] | None = field(default=None, kw_only=True)
    classes: NDArray[np.object_] | None = field(default=None, kw_only=True)  # see `class_names`
    # Labelled objects of other kinds, such as boats among vehicles: hard negatives.
    distractors: Objects = field(default_factory=no_objects, kw_only=True)
    # Whether the boxes follow the image's axes, and so are only envelopes of the objects.
    is_upright: bool = field(default=False, kw_only=True)
    # The pixels on which every object's centre is labelled, unless all are. The rest is context.
    labelled: NDArray[np.bool_] | None = field(default=None, kw_only=True)
    # The share of its training patches that the sensor model degrades.
    degraded_share: float = field(default=1.0, kw_only=True)
    # A class that an unlabelled image is known to hold none of.
    lacks: str = field(default="", kw_only=True)

    @property
    def class_names(self) -> NDArray[np.object_]:
        """Each object's class as its label file names it, or ""."""
        return np.full(len(self.objects), "", object) if self.classes is None else self.classes


ANY_CLASS = "object"  # the label of a model that finds whatever was labelled


@dataclass(frozen=True)
class Piece(Example):
    """Part of a scene. It keeps the scene's digest, as learning from a part is learning from it."""

    digest: str


def digest_of(example: Example) -> str:
    """Return a digest of the pixels alone: neither a new name nor new labels make a scene new."""
    if isinstance(example, Piece):
        return example.digest
    digest = hashlib.sha256(repr(example.pixels.shape).encode())
    digest.update(np.ascontiguousarray(example.pixels).data)
    return digest.hexdigest()[:12]


def pieces_of(example: Example, windows: Sequence[Window], digest: str = "") -> list[Example]:
    """Cut windows out of an example, each with the objects whose centres it holds."""
    digest, pieces = digest or digest_of(example), list[Example]()
    for window in windows:
        inside = window.contains(example.objects)
        cut = np.s_[window.top : window.bottom, window.left : window.right]
        colour = None if example.true_colour is None else example.true_colour[cut]
        objects, distractors = (
            shifted(labelled[window.contains(labelled)], -window.left, -window.top)
            for labelled in (example.objects, example.distractors)
        )
        piece = Piece(
            *(example.name, example.pixels[cut], objects, example.difficult[inside], digest),
            true_colour=colour,
            classes=example.class_names[inside],
            distractors=distractors,
            is_upright=example.is_upright,
            labelled=None if example.labelled is None else example.labelled[cut],
            degraded_share=example.degraded_share,
        )
        pieces.append(piece)
    return pieces


def read_examples(data: Location, resolution: float, **options: Any) -> list[Example]:
    """Return all that `read_folders` reads, in one list."""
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
    unlabelled: Location | None = None,
    progress: Progress = silent,
) -> list[list[Example]]:
    """Read the scenes of a folder or, in two lists, of its train/ and val/. Never test/.

    Without `classes`, the classes that mean `label` are kept; without either, all are. The rest
    become distractors. `unlabelled` is a folder whose images have another use.
    """
    folders = read_dataset(data, classes, unlabelled)
    pairs = [pair for folder in folders for pair in folder]
    masks = class_masks(
        [labels for _, labels in pairs], None if label == ANY_CLASS else label, classes
    )
    examples = {}

    def opened(image: str, **options: Any) -> Scene:
        return open_scene(image, resolution, gsd=gsd, bands=bands, **options, **PIXELS_ONLY)

    for (image, labels), wanted in zip(pairs, masks, strict=True):
        examples[image] = _example(opened(image, near_infrared=near_infrared), labels, wanted)
        if near_infrared:
            colour = _pixels(opened(image))
            if not np.array_equal(colour, examples[image].pixels):
                examples[image] = replace(examples[image], true_colour=colour)
        progress("reading", len(examples), len(pairs))
    return [[examples[image] for image, _ in folder] for folder in folders]


UNLABELLED_MEGAPIXELS, UNLABELLED_TILE = 200.0, 1024
WITHOUT = "without-"  # and a class: a subfolder of images that hold none of it


def read_unlabelled(
    folder: Location, resolution: float, seed: int = 0, progress: Progress = silent, **options: Any
) -> list[Example]:
    """Read a folder's images in tiles, drawn at random if all would be too much to hold.

    So are those of its subfolders without-CLASS. `options` are those of `open_scene`.
    """
    images, tiles = dict[str, str](), []
    for inner in subfolders(folder):
        if (name := name_of(inner).name).startswith(WITHOUT):
            images |= dict.fromkeys(image_files(inner), name.removeprefix(WITHOUT))
    with suppress(TableError) if images else nullcontext():
        images |= dict.fromkeys(image_files(folder), "")
    for done, (image, lacks) in enumerate(images.items(), 1):
        scene = open_scene(image, resolution, **options, **PIXELS_ONLY)
        bounds = scene.grid.bounds
        tiles += [(scene, tile.clipped(bounds), lacks) for tile in bounds.tiles(UNLABELLED_TILE)]
        progress("reading", done, len(images))
    examples, room = [], UNLABELLED_MEGAPIXELS * 1e6
    for index in np.random.default_rng(seed).permutation(len(tiles)):
        scene, tile, lacks = tiles[index]
        if room > 0 and scene.may_have_data(tile) and (pixels := scene.read(tile)[0]).any():
            examples.append(
                Example(scene.name, pixels, no_objects(), np.zeros(0, bool), lacks=lacks)
            )
            room -= tile.width * tile.height
    if not examples:
        raise TableError(f"the images of {folder} are blank: give others, or no --unlabelled")
    return examples


def common_label(
    data: Location, classes: Collection[str] | None = None, unlabelled: Location | None = None
) -> str:
    """Return a name for all the classes: small-vehicle and large-vehicle are "vehicle"."""
    names = set(without_column(classes or ()))
    if not names:
        files = [labels for folder in read_dataset(data, None, unlabelled) for _, labels in folder]
        names = {str(name) for labels in files for name in labels.classes} - {""}
    if len(names) == 1:
        return names.pop()
    last_words = {re.split(r"[\W_]+", name.casefold())[-1] for name in names}
    return (last_words.pop() if len(last_words) == 1 else "") or ANY_CLASS


def _pixels(scene: Scene) -> np.ndarray:
    return scene.read(scene.grid.bounds)[0]


def _example(scene: Scene, labels: Labels, wanted: NDArray[np.bool_]) -> Example:
    kept, distractors = labels[wanted], no_objects()
    placed = place_labels(kept, scene.grid)
    with suppress(TableError):  # a fault among the classes that were not asked for stops nothing
        distractors = place_labels(labels[~wanted], scene.grid).objects
    return Example(
        *(scene.name, _pixels(scene), placed.objects, placed.difficult),
        classes=kept.class_names[placed.rows],
        distractors=distractors,
        is_upright=bool(placed.upright.any()),
    )


VALIDATION_SHARE = 0.2


class Split(NamedTuple):
    training: list[Example]
    validation: list[Example]


def lot_of(example: Example) -> float:
    """Return a number in [0, 1) that only the pixels decide, so that copies stay together."""
    digest = digest_of(example)
    return int(digest, 16) / 16 ** len(digest)


def has_objects(example: Example) -> bool:
    """Whether the example has an object that is not marked difficult."""
    return not example.difficult.all()


def read_split(data: Location, resolution: float, **options: Any) -> Split:
    """Read and split: by the folders train/ and val/, else by scene. See `read_folders`."""
    folders = read_folders(data, resolution, **options)
    if not any(has_objects(example) for example in folders[0]):
        raise TableError(f"{data} has no labelled objects to learn from: check it, and --classes")
    return Split(*folders) if len(folders) == 2 else split_by_scene(folders[0])


def split_by_scene(examples: Sequence[Example], share: float = VALIDATION_SHARE) -> Split:
    """Split so that a scene keeps its side as others are added: lots under `share` validate.

    Both sides need objects. A side without any borrows the nearest scene, and the only scene with
    objects is cut in two.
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
    """Cut across the direction in which the objects spread most, with `share` of them beyond."""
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
            f"only {example.name} has objects, too few both to learn from and to validate on: "
            "label more"
        )
    return pieces
