"""Computing the maps only once where two chunks' halos overlap.

Chunks alternate like the squares of a chessboard. Those of one colour go first and store their maps
along their edges; the others take what is there, and run the network on the rest. Only the 8-bit
network shares its maps: they are the same in any window, so the table does not depend on the order.
"""

from collections.abc import Callable

from mppflow.detection.job import DetectJob
from mppflow.detection.tiling import Chunk
from mppflow.energy.maps import MARGIN, SparseMaps, concatenate_maps
from mppflow.shapes import Window

_STEPS = (0, -1), (-1, 0), (0, 1), (1, 0)  # in rows and columns, across each edge of a `Window`


def goes_second(chunk: Chunk) -> bool:
    return (chunk.row + chunk.column) % 2 == 1


def shared_maps(
    job: DetectJob, chunk: Chunk, compute: Callable[[Window], SparseMaps]
) -> SparseMaps:
    """Return a chunk's maps. `compute` gives those of a window, which no neighbour had ready."""
    tiling, work, rest = job.tiling, job.work, job.tiling.mapped(chunk)
    if not goes_second(chunk):
        sites, inner = compute(rest), tiling.core(chunk).padded(-tiling.halo - MARGIN - 2)
        work.write("halos", chunk, **sites.chosen(~inner.contains(sites.places)).arrays)
        return sites
    parts = []
    for edge, (down, across) in enumerate(_STEPS):
        neighbour = Chunk(chunk.row + down, chunk.column + across)
        if min(neighbour) < 0 or not work.has("halos", neighbour):
            continue
        sites = SparseMaps.from_arrays(work.read("halos", neighbour))
        parts.append(sites.chosen(rest.contains(sites.places)))
        # The neighbour's maps run along the whole edge, so what they leave is a rectangle.
        rest = rest._replace(**{Window._fields[edge]: tiling.mapped(neighbour)[edge - 2]})
    return concatenate_maps(parts if rest.is_empty else [*parts, compute(rest)])
