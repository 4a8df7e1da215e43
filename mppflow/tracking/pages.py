"""Frames that are the pages of one TIFF."""

from collections.abc import Iterator
from dataclasses import replace

from mppflow.errors import SceneError
from mppflow.scenes.failures import reading
from mppflow.scenes.files import RasterFile
from mppflow.scenes.gdal import borrowed
from mppflow.scenes.source import Header, Source


def page_count(source: Source) -> int:
    """Overviews and masks are no pages."""
    return max(len(_locations(source)), 1)


def pages_of(source: Source, header: Header) -> Iterator[tuple[Source, Header]]:
    """`header` is the first page's. The others lie where it does, and differ only in their tags."""
    if "://" in source.label:
        raise SceneError(f"the pages of {source.label} can be read only from a disk: copy it there")
    kinds = []
    for number, page in enumerate(map(RasterFile, _locations(source))):
        with reading(source.label), borrowed(page.location, page.ticket) as dataset:
            kinds.append((dataset.shape, dataset.dtypes))
            tags = dataset.tags()
        if kinds[-1] != kinds[0]:
            raise SceneError(
                f"page {number} of {source.label}, counted from 0, has another size or type than "
                "the first: write the frames alone, to one file or one each"
            )
        yield page, replace(header, tags=tags, coverage=None)


def _locations(source: Source) -> list[str]:
    if not isinstance(source, RasterFile):
        return []
    with reading(source.label), borrowed(source.location, source.ticket) as dataset:
        count = len(dataset.subdatasets) if dataset.driver == "GTiff" else 0
    return [f"GTIFF_DIR:{number}:{source.location}" for number in range(1, count + 1)]
