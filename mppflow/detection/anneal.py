"""The tasks that touch pixels: staging tiles, and annealing a chunk."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import shapely
from numpy.typing import NDArray
from rasterio.features import geometry_mask
from rasterio.transform import Affine

from mppflow.detection.devices import network_maps
from mppflow.detection.halos import shared_maps
from mppflow.detection.job import DetectJob, TaskStats
from mppflow.detection.tiling import BAND, Chunk, Seam, Tiling
from mppflow.energy.item import Rows, no_rows
from mppflow.energy.maps import MARGIN, SparseMaps, likeliest_classes, no_maps
from mppflow.execution.checkpoints import Arrays, Checkpoints
from mppflow.models.cnn.descriptors import REACH, Descriptors, describe_objects
from mppflow.models.inference import peak_rows, predictor_of, sampler_of
from mppflow.scenes.scene import Scene
from mppflow.scenes.staging import StagedScene
from mppflow.shapes import Window

TILES_AT_ONCE = 4


def stage_tiles(
    work: Checkpoints, staged: StagedScene, tiles: Sequence[Window]
) -> tuple[list[int], TaskStats]:
    """Stage tiles, and return the count of valid pixels in each.

    Two threads let one tile be read while another is resampled or compressed.
    """
    stats = TaskStats()
    work.check_visible()
    with ThreadPoolExecutor(2) as threads:
        return list(threads.map(staged.stage, tiles)), stats.lap("staging")


def anneal_chunk(
    job: DetectJob, scene: Scene | StagedScene, aoi: shapely.Geometry | None, chunk: Chunk
) -> TaskStats:
    """Anneal a chunk, and store the objects that it owns and what its seams will need."""
    stats, tiling, work = TaskStats(), job.tiling, job.work
    if work.has("chunks", chunk):
        valid_count, searched = work.read("chunks", chunk)["counts"].tolist()
        return TaskStats(valid_count, is_reused=True, searched=searched)
    work.check_visible()
    core, free, seen = tiling.core(chunk), tiling.sampled(chunk), tiling.seen(chunk)
    keep, seen = tiling.mapped(chunk), core if job.observe else seen
    pixels, valid = scene.read(seen)
    stats.count = int(np.count_nonzero(valid[core.slices_in(seen)]))
    stats.searched = stats.count
    if aoi is not None:
        stats.searched = _count_within(aoi, valid[core.slices_in(seen)], core)
    stats.lap("reading")
    sites, rows = no_maps(), no_rows()
    if stats.count and job.observe:
        sites = job.observe(keep)
        stats.lap("evidence")
    elif stats.count:
        predictor = predictor_of(job.model, job.options.device)
        stats.lap("loading")

        def compute(window: Window) -> SparseMaps:
            radius, device = tiling.receptive_radius, job.options.device
            return network_maps(predictor, pixels, valid, seen, window, radius, device)

        sites = shared_maps(job, chunk, compute) if job.model.settings.int8 else compute(keep)
        stats.lap("network")
    if stats.count:
        if job.options.method == "localmax":
            rows = peak_rows(job.model.settings, sites, free)
        else:
            sampler = sampler_of(job.model.energy, job.options.sampler, job.options.device)
            rows = sampler.anneal(sites, free, job.model.schedule, job.options.seed)
        stats.lap("sampling")
    owned = core.contains(rows)
    halo_objects = rows[core.padded(BAND).contains(rows) & ~owned]
    # Evidence is cheap, and its probe needs whole layers: a seam observes its band again.
    border = no_maps() if job.observe else _border_maps(sites, core)
    strips, stored = {}, {"rows": rows[owned], "classes": likeliest_classes(sites, rows[owned])}
    if job.needs_descriptors:
        strips = strips_of(tiling, chunk, pixels, seen)
        stored["descriptors"] = describe_objects(rows[owned], pixels, seen)
        stats.lap("scores")
    work.write("borders", chunk, halo_objects=halo_objects, **border.arrays, **strips)
    counts = np.array([stats.count, stats.searched])
    work.write("chunks", chunk, counts=counts, **stored)
    return stats.lap("writing")


def _count_within(aoi: shapely.Geometry, valid: NDArray[np.bool_], window: Window) -> int:
    parts = shapely.get_parts(aoi.intersection(shapely.box(*window)))
    if not len(areas := parts[shapely.area(parts) > 0]):
        return 0
    inside = geometry_mask(areas, valid.shape, Affine.translation(*window[:2]), invert=True)
    return int(np.count_nonzero(valid & inside))


def _border_maps(sites: SparseMaps, core: Window) -> SparseMaps:
    """Return the maps that the core's seams read. Only these leave the device."""
    inner = core.padded(-BAND - MARGIN - 2)
    return sites.chosen(core.contains(sites.places) & ~inner.contains(sites.places)).on_host()


def strips_of(tiling: Tiling, chunk: Chunk, pixels: NDArray[np.uint8], seen: Window) -> Arrays:
    """Cut out the pixels along a chunk's left and top seams, so that they are not read again.

    `pixels` cover `seen`.
    """
    seams = tiling.edges_of(chunk)
    return {_name(seam): pixels[_strip(tiling, seam).slices_in(seen)] for seam in seams}


def descriptors_along(job: DetectJob, seam: Seam, rows: Rows) -> Descriptors:
    """Describe a seam's objects from the strip of the chunk whose edge the seam is."""
    (strip,) = job.work.read("borders", Chunk(seam.row, seam.column), _name(seam)).values()
    return describe_objects(rows, strip, _strip(job.tiling, seam))


def _strip(tiling: Tiling, seam: Seam) -> Window:
    return tiling.band(seam).padded(REACH).clipped(tiling.scene)


def _name(seam: Seam) -> str:
    return f"strip{seam.turn}"
