"""Reconciling the band where two chunks meet, so that nothing is doubled or lost there."""

from typing import NamedTuple

import numpy as np

from mppflow.detection.anneal import descriptors_along
from mppflow.detection.job import DetectJob, TaskStats
from mppflow.detection.tiling import Chunk, Seam
from mppflow.energy.item import joined_rows, no_rows
from mppflow.energy.maps import MARGIN, SparseMaps, concatenate_maps, likeliest_classes
from mppflow.execution.checkpoints import PartKey
from mppflow.models.inference import sampler_of
from mppflow.shapes import Window


class Sources(NamedTuple):
    """The parts that say what stands in a window: chunks, overruled by seams in this order."""

    chunks: tuple[Chunk, ...]
    seams: tuple[Seam, ...]


def current_objects(
    job: DetectJob, window: Window, sources: Sources, *names: str
) -> list[np.ndarray]:
    """Return the rows now in a window, in reading order, then their stored arrays `names`."""
    parts: list[list[np.ndarray]] = []

    def add(kind: str, place: PartKey) -> None:
        part = job.work.read(kind, place, "rows", *names)
        inside = window.contains(part["rows"])
        parts.append([part[name][inside] for name in ("rows", *names)])

    for chunk in sources.chunks:
        add("chunks", chunk)
    for seam in sources.seams:
        for part in parts:
            outside = ~job.tiling.band(seam).contains(part[0])
            part[:] = [array[outside] for array in part]
        add("seams", seam)
    # An empty part may lack the columns of a probe.
    parts = [part for part in parts if len(part[0])] or parts[:1]
    if not parts:
        return [no_rows() for _ in ("rows", *names)]
    arrays = [np.concatenate(arrays) for arrays in zip(*parts, strict=True)]
    order = np.lexsort(arrays[0][:, :2].T)
    return [array[order] for array in arrays]


def reconcile_seam(job: DetectJob, task: tuple[Seam, Sources]) -> TaskStats:
    """Anneal a band again, cool, from both sides' proposals, with all else frozen."""
    (seam, sources), stats = task, TaskStats()
    if job.work.has("seams", seam):
        return TaskStats(is_reused=True)
    job.work.check_visible()
    band = job.tiling.band(seam)
    (before,) = current_objects(job, band.padded(job.tiling.halo), sources)
    near = set(job.tiling.chunks_in(band.padded(MARGIN)))
    wanted = "halo_objects", *SparseMaps._fields
    borders = [job.work.read("borders", c, *wanted) for c in sources.chunks if c in near]
    if job.observe:
        sites = job.observe(band.padded(MARGIN).aligned(2))
    else:
        sites = concatenate_maps(list(map(SparseMaps.from_arrays, borders)))
    halo_objects = joined_rows(border["halo_objects"] for border in borders)

    sampler, inside = sampler_of(job.model.energy), band.contains(before)
    schedule, proposals = job.model.schedule.cool(), halo_objects[band.contains(halo_objects)]
    rows = sampler.anneal(sites, band, schedule, job.options.seed, before, proposals)
    if sampler.total(joined_rows([before[~inside], rows])) > sampler.total(before):
        # Descent alone cannot raise the energy, and still clears doubles and fills holes.
        frozen = schedule._replace(sweeps=0)
        rows = sampler.anneal(sites, band, frozen, job.options.seed, before, proposals)
    stored = {"rows": rows, "classes": likeliest_classes(sites, rows)}
    if job.needs_descriptors:
        stored["descriptors"] = descriptors_along(job, seam, rows)
    job.work.write("seams", seam, **stored)
    return stats.lap("seams")
