"""The tasks that touch pixels: staging tiles, and annealing a chunk."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import shapely
from numpy.typing import NDArray
from rasterio.features import geometry_mask
from rasterio.transform import Affine

from mppflow.energy.item import no_rows
from mppflow.energy.maps import MARGIN, Sites, no_sites
from mppflow.models.running import peak_rows, predictor_of, sampler_of
from mppflow.network.colours import colours_of
from mppflow.pipeline.job import Job, Report
from mppflow.pipeline.layout import BAND, Chunk
from mppflow.pipeline.strips import strips_of
from mppflow.pipeline.work import WorkFolder
from mppflow.scenes.scene import Scene
from mppflow.scenes.staging import StagedScene
from mppflow.shapes.window import Window

TILES_AT_ONCE = 4


def stage_tiles(
    work: WorkFolder, staged: StagedScene, tiles: Sequence[Window]
) -> tuple[list[int], Report]:
    """One tile is read while another is resampled or compressed."""
    report = Report()
    work.check_visible()
    with ThreadPoolExecutor(2) as threads:
        return list(threads.map(staged.stage, tiles)), report.lap("staging")


def anneal_chunk(
    job: Job, scene: Scene | StagedScene, aoi: shapely.Geometry | None, chunk: Chunk
) -> Report:
    """Store the objects that a chunk owns, and what its seams will need."""
    report, layout, work = Report(), job.layout, job.work
    if work.has("chunks", chunk):
        valid_count, searched = work.read("chunks", chunk)["counts"].tolist()
        return Report(valid_count, is_reused=True, searched=searched)
    work.check_visible()
    core, free, seen = layout.core(chunk), layout.sampled(chunk), layout.seen(chunk)
    keep, seen = free.padded(MARGIN).aligned(2), core if job.observe else seen
    pixels, valid = scene.read(seen)
    report.count = int(np.count_nonzero(valid[core.slices_in(seen)]))
    report.searched = report.count
    if aoi is not None:
        report.searched = _count_within(aoi, valid[core.slices_in(seen)], core)
    report.lap("reading")
    sites, rows = no_sites(), no_rows()
    if report.count and job.observe:
        sites = job.observe(keep)
        report.lap("evidence")
    elif report.count:
        predictor = predictor_of(job.model, job.options.device)
        report.lap("loading")
        sites = predictor.sites(pixels, valid, seen, keep.clipped(seen))
        report.lap("network")
    if report.count:
        if job.options.method == "localmax":
            rows = peak_rows(job.model.settings, sites, free)
        else:
            sampler = sampler_of(job.model.energy, job.options.sampler, job.options.device)
            rows = sampler.anneal(sites, free, job.model.schedule, job.options.seed)
        report.lap("sampling")
    owned = core.contains(rows)
    guests = rows[core.padded(BAND).contains(rows) & ~owned]
    # Evidence is cheap, and its probe needs whole layers: a seam observes its band again.
    rim = no_sites() if job.observe else _rim(sites, core)
    strips, colours = {}, {}
    if job.needs_colours:
        strips = strips_of(layout, chunk, pixels, seen)
        colours = {"colours": colours_of(rows[owned], pixels, seen)}
        report.lap("scores")
    work.write("rims", chunk, guests=guests, **rim.arrays, **strips)
    counts = np.array([report.count, report.searched])
    work.write("chunks", chunk, rows=rows[owned], counts=counts, **colours)
    return report.lap("writing")


def _count_within(aoi: shapely.Geometry, valid: NDArray[np.bool_], window: Window) -> int:
    parts = shapely.get_parts(aoi.intersection(shapely.box(*window)))
    if not len(areas := parts[shapely.area(parts) > 0]):
        return 0
    inside = geometry_mask(areas, valid.shape, Affine.translation(*window[:2]), invert=True)
    return int(np.count_nonzero(valid & inside))


def _rim(sites: Sites, core: Window) -> Sites:
    """Chosen on the device, so that only these few maps leave it."""
    inner = core.padded(-BAND - MARGIN - 2)
    return sites.chosen(core.contains(sites.places) & ~inner.contains(sites.places)).on_host()
