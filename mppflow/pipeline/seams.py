"""Settling the band where two chunks meet, so that nothing is doubled or lost there."""

from typing import NamedTuple

from mppflow.energy.item import Rows, in_reading_order, joined_rows
from mppflow.energy.maps import MARGIN, Sites, joined
from mppflow.models.running import sampler_of
from mppflow.pipeline.job import Job, Report
from mppflow.pipeline.layout import Chunk, Seam
from mppflow.shapes.window import Window


class Sources(NamedTuple):
    """The parts that say what stands in a window: chunks, overruled by seams in this order."""

    chunks: tuple[Chunk, ...]
    seams: tuple[Seam, ...]


def standing_rows(job: Job, window: Window, sources: Sources) -> Rows:
    parts = [job.work.read("chunks", chunk)["rows"] for chunk in sources.chunks]
    rows = joined_rows(part[window.contains(part)] for part in parts)
    for seam in sources.seams:
        outside = rows[~job.layout.band(seam).contains(rows)]
        rows = joined_rows([outside, job.work.read("seams", seam)["rows"]])
    return in_reading_order(rows[window.contains(rows)])


def reconcile_seam(job: Job, task: tuple[Seam, Sources]) -> Report:
    """Anneal a band again, cool, from both sides' proposals, with all else frozen."""
    (seam, sources), report = task, Report()
    if job.work.has("seams", seam):
        return Report(is_reused=True)
    job.work.check_visible()
    band = job.layout.band(seam)
    before = standing_rows(job, band.padded(job.layout.halo), sources)
    near = set(job.layout.chunks_in(band.padded(MARGIN)))
    rims = [job.work.read("rims", chunk) for chunk in sources.chunks if chunk in near]
    if job.observe:
        sites = job.observe(band.padded(MARGIN).aligned(2))
    else:
        sites = joined([Sites(rim["places"], rim["logits"], rim["costs"]) for rim in rims])
    guests = joined_rows(rim["guests"] for rim in rims)

    sampler, inside = sampler_of(job.model.energy), band.contains(before)
    schedule, proposals = job.model.schedule.cool(), guests[band.contains(guests)]
    rows = sampler.anneal(sites, band, schedule, job.options.seed, before, proposals)
    if sampler.total(joined_rows([before[~inside], rows])) > sampler.total(before):
        # Descent alone cannot raise the energy, and still clears doubles and fills holes.
        frozen = schedule._replace(sweeps=0)
        rows = sampler.anneal(sites, band, frozen, job.options.seed, before, proposals)
    job.work.write("seams", seam, rows=rows)
    return report.lap("seams")
