"""Which classes of a set of labels a model is meant to find."""

import difflib
import logging
import re
import unicodedata
from collections.abc import Collection, Sequence

import numpy as np

from mppflow.errors import TableError
from mppflow.tables.layer import Layer

KINDS = (
    {"vehicle", "car", "van", "truck", "lorry", "lorries", "bus", "buses", "pickup"},
    {"boat", "ship", "vessel", "yacht"},
    {"tree", "crown", "palm"},
    {"building", "house"},
)

log = logging.getLogger(__name__)


def choose_classes(
    files: Sequence[Layer], label: str | None, classes: Collection[str] | None = None
) -> list[Layer]:
    """Each file's rows of the `classes` named or, without any, of those that mean `label`.

    "vehicle" means small-vehicle, large-vehicle, Car and trucks, but not ship. Rows without a class
    are always kept, and so is everything if there is neither `label` nor `classes`. Pass all the
    files of a data set together: one of them may well hold nothing of interest.
    """
    present = sorted({name for file in files for name in file.classes} - {""})
    if not present or not (classes or label):
        return list(files)
    source = files[0].location + (" and the other files" if len(files) > 1 else "")
    if classes:
        chosen = _named(present, classes, source)
    else:
        chosen = [name for name in present if _means(name, str(label))]
        # A harbour has no vehicles, and that is no mistake. Unknown names are one.
        unknown = [name for name in present if name not in chosen and not _is_known(name)]
        if unknown == present:
            raise TableError(
                f"no class in {source} means '{label}': "
                f"choose from {', '.join(present[:20])} with --classes"
            )
        if unknown:
            log.warning(
                "%s: not taken for '%s': %s; --classes chooses otherwise",
                *(source, label, ", ".join(unknown[:20])),
            )
    return [file[np.isin(file.classes, [*chosen, ""])] for file in files]


def answering(files: Sequence[Layer], classes: Collection[str]) -> list[Layer]:
    """Of detections with several labels, those that stand for one of the truth's `classes`."""
    labels = {name for file in files for name in file.classes}
    named = [label for label in labels if _words(label) in map(_words, classes)]
    chosen = named or [label for label in labels if any(_means(name, label) for name in classes)]
    if not chosen:
        log.warning("no detection in %s is labelled %s", files[0].location, " or ".join(classes))
    return [file[np.isin(file.classes, [*chosen, ""])] for file in files]


def _is_known(name: str) -> bool:
    return any(_means(name, min(kind)) for kind in KINDS)


def _named(present: list[str], classes: Collection[str], source: str) -> list[str]:
    wanted = [_words(name) for name in classes]
    chosen = [name for name in present if _words(name) in wanted]
    others = [name for name in present if name not in chosen]
    for name in classes:
        if _words(name) not in map(_words, chosen):
            close = difflib.get_close_matches(name, others, 1, 0.8)
            if close or not chosen:
                remedy = (
                    f"did you mean '{close[0]}'?"
                    if close
                    else f"choose from {', '.join(others[:20])}"
                )
                raise TableError(f"there is no class '{name}' in {source}: {remedy}")
    return chosen


def _means(name: str, label: str) -> bool:
    """The last word says what a thing is: a small vehicle is a vehicle, and a car park is not."""
    words, meant = _words(name), _words(label)
    if not words or not meant:
        return False
    if len(meant) > 1:
        return words[-len(meant) :] == meant
    kind = next((kind for kind in KINDS if meant[0] in map(_singular, kind)), meant)
    return words[-1] in map(_singular, kind)


def _words(name: str) -> list[str]:
    return [
        _singular(word)
        for word in re.findall(r"[^\W_]+", unicodedata.normalize("NFKC", name).casefold())
    ]


def _singular(word: str) -> str:
    return word.removesuffix("s")
