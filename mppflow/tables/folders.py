"""The images and label files of a folder, and what the names of its subfolders mean."""

import os
import posixpath
import re
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from pathlib import PurePosixPath
from typing import Any, TypeVar

from mppflow.errors import TableError
from mppflow.tables.formats import READ, entry_type, name_of, suffix_of
from mppflow.tables.partitioned import is_partitioned
from mppflow.utils.storage import IMAGE_SUFFIXES, Location, filesystem, is_remote

RARER_IMAGES = (".bmp", ".webp", ".img", ".ntf", ".nitf", ".j2k", ".geotiff", ".gtiff")
DATA_SET_IMAGES = (*IMAGE_SUFFIXES, *RARER_IMAGES)
IMAGE_FOLDERS = ("images", "jpegimages", "img", "imgs")
LABEL_FOLDERS = ("labels", "labeltxt", "annotations", "ann")
TRUTH_MARKS = (".truth", ".labels")
USUAL_NAMES = ("labels", "annotations", "truth")  # of a file that labels many images
SPLITS = {
    "train": ("train", "training"),
    "val": ("val", "valid", "validation"),
    "test": ("test", "testing"),
}
_NOT_LABELS = ("readme", "license", "licence", "classes", "labelmap")

T = TypeVar("T")
_answers: ContextVar[dict[Any, Any] | None] = ContextVar("answers", default=None)


@contextmanager
def cached_listings() -> Iterator[None]:
    """Ask about each folder only once in this block: on an object store, each time is a request."""
    token = _answers.set({})
    try:
        yield
    finally:
        _answers.reset(token)


def _cached(ask: Callable[[Location], T]) -> Callable[[Location], T]:
    @wraps(ask)
    def answer(location: Location) -> T:
        if (answers := _answers.get()) is None:
            return ask(location)
        if (key := (ask, os.fspath(location))) not in answers:
            answers[key] = ask(location)
        return answers[key]

    return answer


@_cached
def is_folder(location: Location) -> bool:
    """Tell whether this is a folder of files, other than the parts of one table."""
    on_the_web = str(location).startswith(("http://", "https://"))
    return not on_the_web and entry_type(location) == "directory" and not is_partitioned(location)


@_cached
def entries(folder: Location) -> list[str]:
    """Return the paths or URLs of what a folder holds, sorted, without hidden files."""
    if not is_folder(folder):
        remedy = "unpack it" if suffix_of(folder) == ".zip" else "check the path"
        raise TableError(f"{folder} is not a folder: {remedy}")
    system, path = filesystem(folder)
    found = [entry.rstrip("/") for entry in system.ls(path, detail=False)]
    visible = sorted(entry for entry in found if not PurePosixPath(entry).name.startswith("."))
    return [system.unstrip_protocol(entry) for entry in visible] if is_remote(folder) else visible


def absolute(location: Location) -> str:
    """Return a path or URL as `entries` spells it."""
    return os.fspath(location).rstrip("/") if is_remote(location) else filesystem(location)[1]


def parent_of(location: Location) -> str:
    """Return the folder that holds a file or folder. A bucket is its own parent."""
    path = absolute(location)
    return path if is_remote(location) and path.count("/") < 3 else posixpath.dirname(path)


def subfolders(folder: Location) -> list[str]:
    """Return the folders in a folder. What has a file's suffix is not asked about."""
    suffixes = {*DATA_SET_IMAGES, *READ}
    named = (entry for entry in entries(folder) if suffix_of(entry) not in suffixes)
    return [entry for entry in named if name_of(entry).name != "__MACOSX" and is_folder(entry)]


def subfolder(folder: Location, names: Collection[str]) -> str | None:
    """Return the folder's subfolder of one of these names, in any case."""
    named = (entry for entry in entries(folder) if name_of(entry).name.lower() in names)
    return next(filter(is_folder, named), None)


def split_of(name: str) -> str | None:
    """Return "train", "val" or "test" for a folder such as valid, train2017 or obj_train_data."""
    word = re.sub(r"^obj_|_data$|_?20\d\d$", "", name.lower())
    return next((split for split, words in SPLITS.items() if word in words), None)


def split_in(name: str) -> str | None:
    """Return the split that a word of a file's name gives, as in instances_val2017.json."""
    splits = {split_of(word) for word in re.findall("[a-z]+", name.lower())} - {None}
    return splits.pop() if len(splits) == 1 else None


@_cached
def images_in(folder: Location) -> list[str]:
    """Return a folder's images. One in a rarer format gives way to a copy in a usual one."""
    images = [entry for entry in entries(folder) if suffix_of(entry) in DATA_SET_IMAGES]
    usual = {name_of(image).stem for image in images if suffix_of(image) in IMAGE_SUFFIXES}
    return [i for i in images if suffix_of(i) in IMAGE_SUFFIXES or name_of(i).stem not in usual]


def image_files(folder: Location) -> list[str]:
    """Return the images of a folder, or of its images/, whether or not they have labels."""
    image_folder = subfolder(folder, IMAGE_FOLDERS[:2]) or folder
    if not (images := images_in(image_folder)):
        raise TableError(
            f"{image_folder} holds no images ({', '.join(IMAGE_SUFFIXES)}): name an image, or the "
            "folder that they lie in"
        )
    return images


def image_of(labels: Location) -> str | None:
    """Return the image of a label file: beside it, or at the same place under images/."""
    folder, name = parent_of(labels), scene_of(name_of(labels).stem)
    above, mark, below = f"{folder}/".rpartition("/labels/")
    for place in filter(is_folder, [folder, *[f"{above}/images/{below}"] * bool(mark)]):
        if same := [image for image in images_in(place) if name_of(image).stem == name]:
            return same[0]
    return None


def label_candidates(folder: Location) -> dict[str, list[str]]:
    """Return the label files of one folder by their scene's name. Those marked as truth win."""
    files = _by_name(folder)
    plain = {name: paths for name, paths in files.items() if not name.endswith(TRUTH_MARKS)}
    marked = {scene_of(name): files[name] for name in files.keys() - plain.keys()}
    return plain | marked


def label_files(folder: Location) -> list[str]:
    """Return the label files of a data set in any of the usual layouts, or of a part of one."""
    if inner := subfolder(folder, LABEL_FOLDERS):
        return _label_files_below(inner)
    if own := label_candidates(folder):
        return [only(paths) for paths in own.values()]
    inner_folders = [
        inner
        for inner in subfolders(folder)
        if split_of(name_of(inner).name) or name_of(inner).name.lower() in IMAGE_FOLDERS
    ]
    if inner_folders:
        return [path for inner in inner_folders for path in label_files(inner)]
    return [path for inner in parts_of(folder) for path in label_files(inner)]


def parts_of(folder: Location) -> list[str]:
    """Return the subfolders that hold images, or an images/: one for each site, say."""
    inner = (path for path in subfolders(folder) if not is_of_masks(path))
    return [path for path in inner if images_in(path) or subfolder(path, IMAGE_FOLDERS)]


def is_of_masks(folder: str) -> bool:
    """Whether a folder's pictures are labels, as in VOC's SegmentationClass/."""
    name = name_of(folder).name.lower()
    return name in LABEL_FOLDERS or "mask" in name or name.startswith("segmentation")


def table_files(folder: Location) -> list[str]:
    """Return the tables of a folder that are not marked as truth."""
    tables = _by_name(folder)
    return [only(paths) for name, paths in tables.items() if not name.endswith(TRUTH_MARKS)]


def scene_of(stem: str) -> str:
    """Return the scene that a label file is named after."""
    return stem.rpartition(".")[0] if stem.endswith(TRUTH_MARKS) else stem


def only(paths: list[str]) -> str:
    """Return the one file of a scene, and refuse several."""
    if len(paths) > 1:
        raise TableError(f"{paths[0]} and {paths[1]} are of the same scene: keep only one there")
    return paths[0]


def _label_files_below(folder: str) -> list[str]:
    own = [only(paths) for paths in label_candidates(folder).values()]
    return own or [path for inner in subfolders(folder) for path in _label_files_below(inner)]


def _by_name(folder: Location) -> dict[str, list[str]]:
    found = defaultdict(list)
    for entry in entries(folder):
        if suffix_of(entry) in READ and _may_hold_labels(entry):
            found[name_of(entry).stem].append(entry)
    # Beside other labels, JSON is metadata such as a STAC item, and XML what they were made from.
    ranks = {".xml": 1, ".json": 2}
    best = {
        name: min(ranks.get(suffix_of(path), 0) for path in paths) for name, paths in found.items()
    }
    return {
        name: [path for path in paths if ranks.get(suffix_of(path), 0) == best[name]]
        for name, paths in found.items()
    }


def _may_hold_labels(location: str) -> bool:
    """Tell label files from the notes, lists and metadata that lie among them."""
    name = name_of(location).name.lower()
    if name.partition(".")[0] in _NOT_LABELS or name.endswith(".aux.xml") or name == "notes.json":
        return False
    if name.endswith(".xml"):
        return bool(re.search(r"<annotations?[\s/>]", _head(location), re.IGNORECASE))
    if name == "labels.txt" or (name.endswith(".txt") and split_of(name[:-4])):
        line = _head(location).strip().partition("\n")[0]  # of labels, or a class's or image's name
        return not line or line.startswith("imagesource") or len(re.findall(r"\d[\s,;]", line)) >= 4
    return True


def _head(location: str) -> str:
    """Return the ASCII characters at the start of a file, in whichever encoding."""
    system, path = filesystem(location)
    with system.open(path, "rb", cache_type="none") as file:  # S3 has no range of an empty file
        return file.read(4096).replace(b"\0", b"").decode("ascii", "ignore")
