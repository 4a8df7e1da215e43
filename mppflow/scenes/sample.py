"""The fixed sample of a scene from which its stretch and its nodata are estimated."""

import hashlib
import itertools
import logging
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mppflow.scenes.fill import HUGE, SIDE_METRES, Collar, is_fill, outlying_values, usual_values
from mppflow.scenes.radiometry import (
    RgbSource,
    alpha_threshold,
    estimate_stretch,
    possible_alpha,
)
from mppflow.scenes.source import Bands, Header, Mask, Source
from mppflow.shapes import Window

WHOLE_BELOW = 2**21  # pixels
PATCH, SEARCH_PATCH = 128, 512
MAX_SEARCHED = 1024  # patches
ENOUGH = 20_000  # valid pixels

Patches = list[tuple[Bands, Mask]]
Sample = dict[Window, tuple[Bands, Mask]]

log = logging.getLogger(__name__)


def calibrate(
    source: Source,
    header: Header,
    bands: tuple[int, ...],
    pixel_size: float,
    guesses_fill: bool = True,
) -> tuple[RgbSource, Patches]:
    """Settle what is nodata and how values are stretched. Returns the picture and the sample.

    `pixel_size` is the source's, in metres. Without `guesses_fill`, tags and masks alone count.
    """
    side = int(np.clip(round(SIDE_METRES / pixel_size), 8, 256))
    picture = _declared(source, header, bands, side, guesses_fill)
    needs_stretch = header.dtype != "uint8" and picture.palette is None
    alpha = possible_alpha(header, bands)
    # Plain 8-bit scenes have nothing to estimate: a glance finds a file that is cut short.
    windows = lattice(header.bounds, 8 if needs_stretch else 2 if alpha is None else 4)
    sample = {w: picture.read_values(w) for w in windows if picture.may_have_data(w)}
    if needs_stretch or alpha is not None:
        _extend(sample, picture, header)

    if alpha is not None and sample:
        opacity = {window: source.read((alpha,), window)[0] for window in sample}
        threshold = alpha_threshold(header, np.concatenate([a.ravel() for a in opacity.values()]))
        if threshold is not None:
            picture = replace(picture, alpha=(alpha, threshold))
            for window, (_, valid) in sample.items():
                valid &= opacity[window] > threshold

    has_fill = False
    if guesses_fill and picture.palette is None:
        if needs_stretch:
            picture = replace(picture, fill=outlying_values(_valid_values(sample, header, bands)))
        collars = _collars_at_corners(picture, header, sample, side)
        picture = replace(picture, collars=(*picture.collars, *collars))
        if has_fill := _report_fill(picture, sample, collars):
            sample = {window: picture.read_values(window) for window in sample}
            if needs_stretch:
                _extend(sample, picture, header)

    if needs_stretch:
        values = _valid_values(sample, header, bands)
        if values.size == 0:
            log.warning("no valid pixel was found in the sample of %s", source.label)
        elif has_fill:
            values = _without_outliers(values)
        stretch = estimate_stretch(values, [header.bands[band] for band in bands])
        picture = replace(picture, stretch=stretch)
    return picture, list(sample.values())


def _extend(sample: Sample, picture: RgbSource, header: Header) -> None:
    """Add patches to a sample until it has enough valid pixels."""
    found = sum(np.count_nonzero(valid) for _, valid in sample.values())
    for window in _search(picture, header):
        if found >= ENOUGH:
            break
        values, valid = picture.read_values(window)
        if valid.any():
            sample[window] = values, valid
            found += np.count_nonzero(valid)


def _valid_values(sample: Sample, header: Header, bands: tuple[int, ...]) -> Bands:
    nothing = np.empty((len(bands), 0), header.dtype)
    return np.hstack([nothing, *(values[:, valid] for values, valid in sample.values())])


def _without_outliers(values: Bands) -> Bands:
    """Leave out the rim of values that resampling has mixed from fill and ground."""
    low, high = np.percentile(values, (2, 98))
    is_ground = (values >= min(2 * low - high, 0)) & (values <= high + 8 * (high - low))
    return values[:, is_ground.all(axis=0)]


def _collars_at_corners(
    picture: RgbSource, header: Header, sample: Sample, side: int
) -> list[Collar]:
    """Return collars of white, or of another usual value that the ground itself comes close to.

    Glare and roofs reach such values too, so it takes a long run along the image's edge, out of a
    corner, to believe in one.
    """
    is_byte = header.dtype == "uint8"
    known = {*(picture.fill or ()), *(collar.value for collar in picture.collars)}
    values = [255] if is_byte else usual_values(np.dtype(header.dtype))
    bounds, run = header.bounds, min(6 * side, PATCH)
    collars = []
    for value in (value for value in values if value not in known):
        collar = Collar(value, side, header.is_lossy and is_byte)
        for window, (bands, valid) in sample.items():
            rows = [0] * (window.top == 0) + [-1] * (window.bottom == bounds.bottom)
            columns = [0] * (window.left == 0) + [-1] * (window.right == bounds.right)
            lines: list[tuple[int | slice, int | slice]] = []
            lines += [(row, _end(column, run)) for row in rows for column in columns]
            lines += [(_end(row, run), column) for row in rows for column in columns]
            if any(
                valid[line].sum() == run and collar.is_pure(bands[:, *line]).all() for line in lines
            ):
                collars.append(collar)
                break
    return collars


def _end(index: int, length: int) -> slice:
    return slice(length) if index == 0 else slice(-length, None)


def _report_fill(picture: RgbSource, sample: Sample, collars: list[Collar]) -> bool:
    """Warn of the untagged fill that a sample holds, and tell whether there is any."""
    found = {f"{collar.value}" for collar in collars}
    for values, valid in sample.values() if picture.fill is not None else ():
        filled = values[:, valid & is_fill(values, picture.fill or ())].ravel()
        filled = filled[is_fill(filled[None], picture.fill or ())]  # not the pixels' other bands
        found |= {
            str(value).removesuffix(".0") if abs(float(value)) < HUGE else f"{value:.2g}"
            for value in np.unique(filled)[:3]
        }
    if found:
        log.warning(
            "%s is partly filled with %s, which no tag declares, so that is taken as nodata: "
            "if it is ground, give detect, ingest or track --nodata none",
            *(picture.source.label, " and ".join(sorted(found))),
        )
    return bool(found)


def sample_digest(sample: Patches) -> str:
    """Hash the values of a sample."""
    content = hashlib.sha256()
    for values, _ in sample:
        content.update(np.ascontiguousarray(values).data)
    return content.hexdigest()


def _declared(
    source: Source, header: Header, bands: tuple[int, ...], side: int, guesses_fill: bool
) -> RgbSource:
    """Return the picture as far as the header alone decides it."""
    palette = header.palette if bands == (0,) else None
    tagged = tuple(value for band in bands if (value := header.bands[band].nodata) is not None)
    nodata = tagged if len(tagged) == len(bands) else None
    is_byte = header.dtype == "uint8" and palette is None
    black = Collar(0, side, header.is_lossy and is_byte)
    collars: tuple[Collar, ...] = (black,)
    if not guesses_fill:
        collars = ()
    elif is_byte and nodata and set(nodata) == {255}:
        # NEON declares 255 although glare reaches it, so only large patches are believed.
        nodata, collars = None, (black, replace(black, value=255))
    elif nodata and set(nodata) == {0} and palette is None and not black.is_lossy:
        collars = ()
    return RgbSource(
        source,
        header.bounds,
        bands,
        nodata,
        header.has_mask,
        collars=collars,
        palette=palette,
        stored_blocks=header.stored_blocks,
    )


def lattice(bounds: Window, count: int) -> list[Window]:
    """count × count patches from corner to corner, in the order of the file."""
    if count > 2 and bounds.width * bounds.height <= WHOLE_BELOW:
        return [bounds]
    lefts, tops = (
        sorted({int(start) for start in np.linspace(0, max(size - PATCH, 0), count)})
        for size in (bounds.width, bounds.height)
    )
    return [Window(x, y, x + PATCH, y + PATCH).clipped(bounds) for y in tops for x in lefts]


def _search(picture: RgbSource, header: Header) -> Iterator[Window]:
    """Where to look when the lattice found little: the fullest blocks, then anywhere."""
    bounds = header.bounds
    if bounds.width * bounds.height <= WHOLE_BELOW:
        return
    places = (*header.likely_data, bounds)
    tiles = itertools.chain.from_iterable(_scattered(place.clipped(bounds)) for place in places)
    yield from itertools.islice(filter(picture.may_have_data, tiles), MAX_SEARCHED)


def _scattered(area: Window) -> Iterator[Window]:
    columns, rows = -(-area.width // SEARCH_PATCH), -(-area.height // SEARCH_PATCH)
    count = min(columns * rows, MAX_SEARCHED)
    for index in np.random.default_rng(0).choice(columns * rows, count, replace=False).tolist():
        left = area.left + index % columns * SEARCH_PATCH
        top = area.top + index // columns * SEARCH_PATCH
        yield Window(left, top, left + SEARCH_PATCH, top + SEARCH_PATCH).clipped(area)
