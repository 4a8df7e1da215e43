"""Data sets in their usual folder layouts: which images train, which validate, and their labels."""

import logging
import posixpath
from collections import defaultdict
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import Any

from mppflow.errors import TableError
from mppflow.tables.classes import with_class_column
from mppflow.tables.folders import (
    IMAGE_FOLDERS,
    LABEL_FOLDERS,
    TRUTH_MARKS,
    USUAL_NAMES,
    absolute,
    cached_listings,
    entries,
    image_of,
    images_in,
    is_folder,
    is_of_masks,
    label_candidates,
    only,
    parent_of,
    parts_of,
    split_in,
    split_of,
    subfolder,
    subfolders,
)
from mppflow.tables.formats import entry_type, name_of, suffix_of, yolo
from mppflow.tables.labels import Labels, by_image, labels_within, read_labels, scene_name
from mppflow.tables.layer import empty_layer
from mppflow.tables.read import FindNames
from mppflow.utils.storage import IMAGE_SUFFIXES, Location, read_text

USED_SPLITS = ("train", "val")
DEEPEST = 3  # levels of folders in which images are sought that a layout leaves out

Pair = tuple[str, Labels]  # an image's path or URL, and its labels
Splits = dict[str, str | None]  # each image's split: "train", "val", "test", or None if unstated

log = logging.getLogger(__name__)


@cached_listings()
def read_dataset(
    data: Location, classes: Collection[str] | None = None, unlabelled: Location | None = None
) -> list[list[Pair]]:
    """Return the labelled images: one list, or two if the data set sets some aside to validate.

    `data` is a folder, or YOLO's data.yaml. Images of a test split are left out. Every label is
    kept: `classes` only helps to find the column that holds the classes. The images in the
    folder `unlabelled` have another use, and are left out in silence.
    """
    root, splits, is_listed = _find_images(data)
    aside = f"{absolute(unlabelled)}/" if unlabelled else None
    if aside and not f"{root}/".startswith(aside):
        splits = {image: split for image, split in splits.items() if not image.startswith(aside)}
        if not splits:
            raise TableError(f"{data} has no images but the unlabelled ones: add labelled ones")
    if not is_listed:
        _warn_of_other_images(root, splits, aside)
    used = [image for image, split in splits.items() if split != "test"]
    finder = _LabelFinder(root, splits, yolo.names_finder(data))
    labels = finder.find(used)
    labels = dict(zip(labels, with_class_column(list(labels.values()), classes), strict=True))
    sides = [
        [
            (image, labels[image])
            for image in used
            if image in labels and finder.split(image) == side
        ]
        for side in USED_SPLITS
    ]
    if not any(sides):
        raise TableError(f"{data} has only a test split, which is never learned from: add train/")
    return [side for side in sides if side]


def splits_by_scene(data: Location) -> dict[str, set[str | None]]:
    """Return the splits of each scene's images, or nothing if the labels came without images."""
    splits = defaultdict(set)
    with suppress(TableError):
        for image, split in _find_images(data)[1].items():
            splits[name_of(image).stem].add(split)
    return dict(splits)


def _find_images(data: Location) -> tuple[str, Splits, bool]:
    """Return the data set's root folder, its images, and whether a YAML file lists them."""
    if suffix_of(data) in yolo.YAML_SUFFIXES and entry_type(data) == "file":
        root = parent_of(data)
        if not (splits := _listed_by_yaml(absolute(data), root)):
            raise TableError(f"{data} names no images: list them under `train`")
        return root, splits, True
    root = absolute(data)
    entries(data)  # which refuses what is no folder
    for settings in _yaml_files(root):
        if found := _listed_by_yaml(settings, root):
            return root, found, True
    splits = dict(_images_by_folder(root, None))
    for part in parts_of(root) if not splits else ():
        splits |= _images_by_folder(part, split_of(name_of(part).name))
    if not splits:
        raise TableError(
            f"{subfolder(root, IMAGE_FOLDERS) or data} holds no images "
            f"({', '.join(IMAGE_SUFFIXES)}): name a folder with images/ and labels/, "
            "or with images and their label files side by side"
        )
    return root, splits | _listed_by_voc(root, splits), False


def _yaml_files(root: str) -> list[str]:
    """Return data.yaml or, without it, the only YAML file that describes a data set."""
    files = [path for path in entries(root) if suffix_of(path) in yolo.YAML_SUFFIXES]
    if main := [path for path in files if name_of(path).stem in yolo.MAIN_YAML_NAMES]:
        return main
    others = [path for path in files if {"train", "names"} <= yolo.read_yaml(path).keys()]
    if len(others) > 1:
        log.warning("%s has several YAML files: for the splits of one, give it as DATA", root)
    return others if len(others) == 1 else []


def _warn_of_other_images(root: str, splits: Splits, aside: str | None) -> None:
    """Warn of the images in a data set's folder that have no place in its layout."""
    folders, left_out = [root], list[str]()
    for _ in range(DEEPEST + 1):
        left_out += [image for one in folders for image in images_in(one) if image not in splits]
        folders = [path for one in folders for path in subfolders(one) if not is_of_masks(path)]
    left_out = [image for image in left_out if not (aside and image.startswith(aside))]
    if left_out:
        log.warning(
            "%d images, such as %s, are left out: to use them, put them with the others, as in %s",
            *(len(left_out), left_out[0], parent_of(next(iter(splits)))),
        )


def _images_by_folder(
    folder: str, split: str | None, is_of_images: bool = False
) -> Iterator[tuple[str, str | None]]:
    """Yield the images of train/ and val/, or else of images/, or else of the folder itself."""
    inner = {path: split_of(name_of(path).name) for path in subfolders(folder)}
    if split is None and "train" in inner.values():
        for path in filter(inner.get, inner):
            yield from _images_by_folder(path, inner[path], is_of_images)
    elif not is_of_images and (images := _image_folder(folder)):
        yield from _images_by_folder(images, split, True)
    elif own := images_in(folder):
        yield from ((image, split) for image in own)
    elif is_of_images:
        for path in inner:
            yield from _images_by_folder(path, split or inner[path], True)


def _image_folder(folder: str) -> str | None:
    """Return images/ or, if the folder has no images of its own, another such as JPEGImages/."""
    return subfolder(folder, IMAGE_FOLDERS if not images_in(folder) else IMAGE_FOLDERS[:1])


def _listed_by_yaml(location: str, root: str) -> Splits:
    """Return the images under `train`, `val` and `test`: folders, or files that list them."""
    settings = yolo.read_yaml(location)
    if not settings.get("train"):
        return {}
    bases = [root]
    if settings.get("path"):
        bases.append(posixpath.normpath(posixpath.join(root, str(settings["path"]))))

    def listed(split: str) -> list[str]:
        given: Any = settings.get(split) or []
        return [
            image
            for entry in (given if isinstance(given, list) else [given])
            if entry not in ("null", "~")
            for image in _listed_images(_resolve(str(entry), bases, location), bases)
        ]

    splits: Splits = dict.fromkeys(listed("train"), "train")
    if not set(splits) <= set(val := listed("val")) or not splits:  # `val` often repeats `train`
        splits |= dict.fromkeys(val, "val")
    with suppress(TableError):  # a test split is often named, and not shipped
        splits |= {image: "test" for image in listed("test") if image not in splits}
    return splits


def _listed_images(place: str, bases: list[str]) -> list[str]:
    if is_folder(place):
        return _images_below(_image_folder(place) or place)
    lines = filter(None, map(str.strip, read_text(place, TableError).split("\n")))
    return [_resolve(line, [parent_of(place), *bases], place) for line in lines]


def _images_below(folder: str) -> list[str]:
    """Return the images of a folder and of all those in it, as Ultralytics takes them."""
    inner = (path for path in subfolders(folder) if not is_of_masks(path))
    return [*images_in(folder), *(image for path in inner for image in _images_below(path))]


def _resolve(entry: str, bases: list[str], source: str) -> str:
    """Find a path that was written for another machine or working folder, by its longest tail."""
    path = entry.replace("\\", "/")
    parts = [part for part in path.split("/") if part not in ("", ".", "..")]
    tails = ["/".join(parts[start:]) for start in range(max(len(parts), 1))]
    places = [posixpath.join(base, tail).rstrip("/") for tail in tails for base in bases]
    if "://" not in bases[0]:  # as it is written, unless the data set holds it itself
        places.insert(1, posixpath.normpath(posixpath.join(bases[-1], path)))
    if found := next(filter(entry_type, places), None):
        return found
    raise TableError(f"{source} names {entry}, which is not in {bases[0]}: mend that path")


def _listed_by_voc(root: str, images: Splits) -> Splits:
    """Return the splits of Pascal VOC's ImageSets/Main."""
    sets = subfolder(root, ("imagesets",))
    main, splits = sets and subfolder(sets, ("main",)), Splits()
    for listing in sorted(
        entries(main) if main else (), key=lambda path: "val" in name_of(path).stem
    ):
        if split := split_of(name_of(listing).stem):
            names = map(str.strip, read_text(listing, TableError).split("\n"))
            splits |= dict.fromkeys((name_of(scene_name(name)).name for name in names), split)
    return {image: splits[name_of(image).stem] for image in images if name_of(image).stem in splits}


class _LabelFinder:
    """Finds each image's labels: in a file named after it, or else in one for many images."""

    def __init__(self, root: str, splits: Splits, find_names: FindNames) -> None:
        self._root, self._splits = root, dict(splits)
        self._candidates, self._subfolder = cache(label_candidates), cache(subfolder)
        self._find_names = cache(find_names)
        self._by_stem: dict[str, list[str]] = defaultdict(list)
        for image in splits:
            self._by_stem[name_of(image).stem].append(image)

    def split(self, image: str) -> str:
        return self._splits[image] or "train"

    def find(self, images: list[str]) -> dict[str, Labels]:
        by_folder: dict[str, list[str]] = defaultdict(list)
        for image in images:
            by_folder[parent_of(image)].append(image)
        labels, searched = {}, []
        for folder, members in by_folder.items():
            place = self._label_folder(folder)
            for image in members:
                stem, name = name_of(image).stem, name_of(image).name
                only([twin for twin in self._by_stem[stem] if parent_of(twin) == folder])
                if paths := self._candidates(place).get(stem) or self._candidates(place).get(name):
                    labels[image] = read_labels(only(paths), find_names=self._find_names)
            searched.append(place)
        if missing := [image for image in images if image not in labels]:
            labels |= self._from_shared_files(missing, any(map(len, labels.values())))
        if not any(labels[image].location != image for image in missing if image in labels):
            self._check_none_lost(set(searched) - set(by_folder))
        return labels

    def _label_folder(self, folder: str) -> str:
        """Return where a folder's images have their own label files: labels/, or the folder."""
        for above in self._upwards(folder):
            if (labels := self._subfolder(above, LABEL_FOLDERS)) is not None:
                below = folder[len(above) + 1 :].split("/")
                below = below[1:] if below[0].lower() in IMAGE_FOLDERS else below
                mirror = posixpath.join(labels, *below).rstrip("/")
                return mirror if is_folder(mirror) else labels
        return folder

    def _upwards(self, folder: str) -> Iterator[str]:
        """Yield a folder and those above it, to the root or, outside that, to above images/."""
        yield folder
        while folder != self._root and (
            folder.startswith(f"{self._root}/") or "/images/" in f"{folder}/"
        ):
            yield (folder := parent_of(folder))

    def _check_none_lost(self, label_folders: set[str]) -> None:
        """Refuse a file in labels/ without an image. Beside the images, others are ordinary."""
        for folder in sorted(label_folders):
            for name, paths in self._candidates(folder).items():
                is_known = name in self._by_stem or scene_name(name) in self._by_stem
                if not is_known and image_of(paths[0]) is None:  # a list may leave images out
                    raise TableError(f"{paths[0]} has no image: add it, or remove the labels")

    def _from_shared_files(self, images: list[str], has_own_files: bool) -> dict[str, Labels]:
        """Return the labels of images that have no file of their own, or refuse them."""
        named, on_maps, unread = self._shared_files(images)
        labels = self._by_name(named, set(images))
        if not named and not has_own_files and on_maps:
            labels = self._by_place(on_maps, images)
        rest = [image for image in images if image not in labels]
        if labels and rest:
            log.warning(
                "%d images, such as %s, are left out, since %s says nothing of them: "
                "an empty .txt says that there is nothing to find",
                *(len(rest), rest[0], next(iter(labels.values())).location),
            )
        if labels:
            return labels
        names = self._find_names(self._label_folder(parent_of(images[0])))
        if has_own_files and names and names.is_of_a_trainer:
            message = "%d images, such as %s, have no label file: as in YOLO, they count as empty"
            log.warning(message, len(images), images[0])
            return {image: empty_layer(image) for image in images}
        if unread and not has_own_files:
            raise unread[0]
        raise self._unlabelled(images, [*named, *on_maps][:1] if not has_own_files else [])

    def _unlabelled(self, images: list[str], tried: list[Labels]) -> TableError:
        if tried:
            return TableError(
                f"{tried[0].location} labels none of the images, such as {images[0]}: "
                "check the images' names in it, or its CRS"
            )
        if name_of(self._root).name == "images" or name_of(parent_of(self._root)).name == "images":
            return TableError(
                f"{self._root} holds no labels: give the folder of images/ and labels/"
            )
        more = f" (nor have {len(images) - 1} more images)" if len(images) > 1 else ""
        return TableError(
            f"{images[0]} has no label file{more}: add {name_of(images[0]).stem}.txt, .xml, .json, "
            ".csv, .geojson, .gpkg or .parquet; an empty .txt says that there is nothing to find"
        )

    def _shared_files(
        self, images: list[str]
    ) -> tuple[list[Labels], list[Labels], list[TableError]]:
        """Return the files that name images, those on a map, and why others could not be read."""
        above = {place for folder in set(map(parent_of, images)) for place in self._upwards(folder)}
        inner = {self._subfolder(folder, LABEL_FOLDERS) for folder in above} - {None}
        inner |= {self._label_folder(folder) for folder in set(map(parent_of, images))} - above
        named, on_maps, unread = list[Labels](), list[Labels](), []
        for folder in sorted(filter(None, above | inner)):
            for name, paths in self._candidates(folder).items():
                if name in self._by_stem or suffix_of(paths[0]) == ".txt":
                    continue
                is_marked = folder in inner or _is_marked(paths[0])
                try:
                    layer = read_labels(only(paths))
                except TableError as error:
                    if is_marked and suffix_of(paths[0]) in (".json", ".xml"):
                        raise  # the images that it labels would be left out
                    unread.append(error)
                    continue
                if layer.column(("log_intensity",)) and not is_marked:
                    continue  # detections that nobody has vouched for
                if layer.images or any(layer.scenes):
                    named.append(layer)
                elif layer.crs is not None or not layer.certain:
                    on_maps.append(layer)
        marked = [layer for layer in on_maps if _is_marked(layer.location)]
        return named, marked or on_maps, unread

    def _by_name(self, files: list[Labels], wanted: set[str]) -> dict[str, Labels]:
        """Give each image the rows that name it. A file's name may tell the images' split."""
        labels: dict[str, Labels] = {}
        for file in files:
            split, absent = split_in(name_of(file.location).stem), []
            for name, rows in by_image(file).items():
                if not name:
                    raise TableError(
                        f"{file.location} has {len(rows)} rows without an image: name it"
                    )
                if (image := self._image_named(name, file.location, split)) not in wanted:
                    absent += [name] * (image is None)
                    continue
                if image in labels:
                    raise TableError(
                        f"{image} is labelled twice, in {labels[image].location} and in "
                        f"{file.location}: keep only one"
                    )
                labels[image] = rows
                self._splits[image] = self._splits[image] or split
            if absent and split != "test":
                message = "%s: %d of its images, such as %s, are not in the data set"
                log.warning(message, file.location, len(absent), absent[0])
        return labels

    def _image_named(self, name: str, source: str, split: str | None) -> str | None:
        """Return the image that a file means: of that name, with the most folders in common."""
        parts = name.replace("\\", "/").split("/")

        def likeness(image: str) -> tuple[int, bool, int]:
            pairs = zip(reversed(parts[:-1]), reversed(image.split("/")[:-1]), strict=False)
            common = len(posixpath.commonprefix([image.split("/"), source.split("/")]))
            return sum(a == b for a, b in pairs), self._splits[image] == split, common

        same = self._by_stem.get(scene_name(parts[-1]), [])
        same = [image for image in same if not split or self._splits[image] in (None, split)]
        same.sort(key=likeness, reverse=True)
        if len(same) > 1 and likeness(same[0]) == likeness(same[1]):
            raise TableError(
                f"{source} names {name}, which may be {same[0]} or {same[1]}: give its folder too"
            )
        return same[0] if same else None

    def _by_place(self, files: list[Labels], images: list[str]) -> dict[str, Labels]:
        """Give each image the labels on a map that lie in it, from the nearest such file."""
        from mppflow.scenes.open import open_native

        labels = {}
        for image in images:
            near = [
                file
                for file in files
                if split_in(name_of(file.location).stem) in (None, self._splits[image])
            ]
            near = [file for file in near if image.startswith(f"{_governed(file.location)}/")]
            if len(near) > 1:
                raise TableError(
                    f"{image} has no label file, and both {near[0].location} and "
                    f"{near[1].location} may hold its labels: name that one labels.*"
                )
            grid = open_native(image, None, None, 1.0).grid if near else None
            if grid is not None and grid.crs is not None:
                inside = labels_within(near[0], grid.footprint(), grid.crs)
                if inside.any():
                    labels[image] = replace(near[0][inside], metadata={})
        for location in sorted({file.location for file in labels.values()}):
            if not _is_marked(location):
                log.warning("%s is taken for the labels of the images that it covers", location)
        return labels


def _is_marked(location: str) -> bool:
    """Whether a file's name says that it holds labels."""
    stem = name_of(location).stem.lower()
    return stem.endswith(TRUTH_MARKS) or any(word in stem for word in USUAL_NAMES)


def _governed(location: str) -> str:
    """Return the folder whose images a file may label: its own, or the one above its labels/."""
    folder = parent_of(location)
    while {part.lower() for part in folder.split("/")[-2:]} & set(LABEL_FOLDERS):
        folder = parent_of(folder)
    return folder
