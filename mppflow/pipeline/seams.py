"""Settling the band where two chunks meet, so that nothing is doubled or lost there."""

from typing import NamedTuple

import numpy as np

from mppflow.energy.item import ROW_COLUMNS, Rows, in_reading_order, joined_rows
from mppflow.energy.maps import MARGIN, Sites, joined
from mppflow.models.running import sampler_of
from mppflow.network.colours import Colours
from mppflow.pipeline.job import Job, Report
from mppflow.pipeline.layout import Chunk, Seam
from mppflow.pipeline.strips import colours_along
from mppflow.pipeline.work import Place
from mppflow.shapes.window import Window


class Sources(NamedTuple):
    """The parts that say what stands in a window: chunks, overruled by seams in this order."""

    chunks: tuple[Chunk, ...]
    seams: tuple[Seam, ...]


def standing_rows(job: Job, window: Window, sources: Sources, *beside: str) -> Rows:
    """`beside` names further stored arrays, whose columns follow the rows' own."""

    def read(kind: str, place: Place) -> Rows:
        part = job.work.read(kind, place)
        inside = window.contains(part["rows"])
        return np.hstack([part[name][inside] for name in ("rows", *beside)])

    rows = joined_rows(read("chunks", chunk) for chunk in sources.chunks)
    for seam in sources.seams:
        outside = rows[~job.layout.band(seam).contains(rows)]
        rows = joined_rows([outside, read("seams", seam)])
    return in_reading_order(rows)


def standing_with_colours(job: Job, window: Window, sources: Sources) -> tuple[Rows, Colours]:
    rows, colours = np.hsplit(standing_rows(job, window, sources, "colours"), [ROW_COLUMNS])
    return np.ascontiguousarray(rows), colours.astype(np.float16)


def reconcile_seam(job: Job, task: tuple[Seam, Sources]) -> Report:
    """Anneal a band again, cool, from both sides' proposals, with all else frozen."""
    (seam, sources), report = task, Report()
    if job.work.has("seams", seam):
        return Report(is_reused=True)
    job.work.check_visible()
    band = job.layout.band(seam)
    before = standing_rows(job, band.padded(job.layout.halo), sources)
    near = set(job.layout.chunks_in(band.padded(MARGIN)))
    rims = {chunk: job.work.read("rims", chunk) for chunk in sources.chunks if chunk in near}
    if job.observe:
        sites = job.observe(band.padded(MARGIN).aligned(2))
    else:
        sites = joined([Sites(rim["places"], rim["logits"], rim["costs"]) for rim in rims.values()])
    guests = joined_rows(rim["guests"] for rim in rims.values())

    sampler, inside = sampler_of(job.model.energy), band.contains(before)
    schedule, proposals = job.model.schedule.cool(), guests[band.contains(guests)]
    rows = sampler.anneal(sites, band, schedule, job.options.seed, before, proposals)
    if sampler.total(joined_rows([before[~inside], rows])) > sampler.total(before):
        # Descent alone cannot raise the energy, and still clears doubles and fills holes.
        frozen = schedule._replace(sweeps=0)
        rows = sampler.anneal(sites, band, frozen, job.options.seed, before, proposals)
    colours = {}
    if job.needs_colours:
        strips = rims[Chunk(seam.row, seam.column)]
        colours = {"colours": colours_along(job.layout, seam, rows, strips)}
    job.work.write("seams", seam, rows=rows, **colours)
    return report.lap("seams")
