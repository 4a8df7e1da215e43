"""Which bands make the picture, and whether another is transparency."""

import logging
import re
from collections.abc import Sequence

import numpy as np

from mppflow.errors import SceneError
from mppflow.scenes.source import Bands, Header

_NAMES = {
    "red": {"red", "r"},
    "green": {"green", "g"},
    "blue": {"blue", "b"},
    "nir": {"nir", "nir1", "nir08", "n", "nearinfrared", "nearir", "nearir1", "infrared"},
    "alpha": {"alpha"},
    "pan": {"pan", "panchromatic"},
}
_FILLER = re.compile(r"\(.*?\)|band(?:[ _]?\d+)?|\bb\d+|\d{3} ?nm|[\W_]")

log = logging.getLogger(__name__)


def choose_bands(
    label: str, header: Header, stated: Sequence[int] | None, near_infrared: bool
) -> tuple[int, ...]:
    """One band or three, counted from 0. With `near_infrared`, NIR, red and green if it can."""
    count = len(header.bands)
    if stated is not None:
        if len(stated) not in (1, 3) or not all(1 <= band <= count for band in stated):
            raise SceneError(
                f"--bands {','.join(map(str, stated))} does not fit {label}, which has {count}: "
                f"give one band, or red, green and blue, each from 1 to {count}"
            )
        return tuple(band - 1 for band in stated)
    colours = _true_colours(label, header)
    if not near_infrared:
        return colours
    infrared = _find(header, "nir")
    if infrared is None and count == 4 and 3 not in colours:
        infrared = 3
    if infrared is None or len(colours) != 3:
        return colours
    return (infrared, *colours[:2])


def _true_colours(label: str, header: Header) -> tuple[int, ...]:
    count = len(header.bands)
    named = tuple(_find(header, colour) for colour in ("red", "green", "blue"))
    found = tuple(band for band in named if band is not None)
    if len(set(found)) == 3:
        return found
    if (pan := _find(header, "pan")) is not None or count < 3:
        return (pan or 0,)
    if count > 4:
        raise SceneError(
            f"{label} has {count} bands and does not say which are red, green and blue: "
            "name them with --bands, such as --bands 5,3,2 for WorldView's eight"
        )
    if count == 4 and header.dtype != "uint8":
        log.warning("%s names no bands: 1, 2, 3 are taken as red, green, blue (see --bands)", label)
    return (0, 1, 2)


def _find(header: Header, role: str) -> int | None:
    """Descriptions come first, because writers tag the first three bands as RGB unasked."""
    names = [_FILLER.sub("", band.name.lower()) for band in header.bands]
    for words in (names, [band.colour for band in header.bands]):
        for index, word in enumerate(words):
            if word in _NAMES[role]:
                return index
    return None


def possible_alpha(header: Header, chosen: tuple[int, ...]) -> int | None:
    """The band tagged as alpha or, since arrays lose that tag, the last of two or four."""
    band = _find(header, "alpha")
    if band is None and len(header.bands) in (2, 4):
        band = len(header.bands) - 1
    return None if band in chosen else band


def alpha_threshold(header: Header, sample: Bands) -> float | None:
    """The value above which a pixel is opaque, or None if the band is really a picture.

    NAIP tags near-infrared as alpha. True alpha is mostly fully opaque wherever it is not zero.
    """
    is_tagged = _find(header, "alpha") is not None
    shown = sample[sample > 0]
    if shown.size == 0:
        return 0 if is_tagged else None
    opaque = float(shown.max())
    if opaque not in (1, 255, 2047, 4095, 32767, 65535):
        return None
    is_alpha = np.mean(shown >= 0.98 * opaque) > 0.5 if is_tagged else (shown == opaque).all()
    return opaque / 2 if is_alpha else None
