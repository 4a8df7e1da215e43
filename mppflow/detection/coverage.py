"""The tasks that measure what a scene saw: each tile's valid pixels, less cloud."""

import numpy as np
import shapely

from mppflow.detection.anneal import anneal_chunk
from mppflow.detection.job import DetectJob, TaskStats
from mppflow.detection.tiling import Chunk
from mppflow.execution.checkpoints import Checkpoints
from mppflow.scenes.coverage import MAX_MARGIN, TILE, TileCoverage, measure_tile
from mppflow.scenes.scene import Scene
from mppflow.scenes.staging import StagedScene
from mppflow.shapes import Window


def cover_tile(
    work: Checkpoints, source: Scene | StagedScene, aoi: shapely.Geometry | None, tile: Window
) -> tuple[TileCoverage, TaskStats]:
    """Measure and store a tile's coverage, or read it from an earlier run."""
    stats, place = TaskStats(), (tile.top // TILE, tile.left // TILE)
    if work.has("coverage", place):
        part = work.read("coverage", place)
        seen = shapely.from_wkb(part["seen"].tobytes())
        return TileCoverage(seen, *part["areas"].tolist()), TaskStats(is_reused=True)
    scene = source.scene if isinstance(source, StagedScene) else source
    found = measure_tile(scene, source.read, aoi, tile)
    wkb = np.frombuffer(found.seen.wkb, np.uint8)
    work.write("coverage", place, seen=wkb, areas=np.array([found.valid_area, found.cloud_area]))
    return found, stats.lap("coverage")


def anneal_and_cover(
    job: DetectJob, scene: Scene, aoi: shapely.Geometry | None, chunk: Chunk
) -> TaskStats:
    """Anneal a chunk, and measure the tiles that start in it while their pixels are at hand."""
    core = job.tiling.core(chunk)
    tiles = [tile for tile in core.tiles(TILE) if tile.left >= core.left and tile.top >= core.top]
    if tiles:
        scene = scene.remembering(core.padded(MAX_MARGIN))
    stats = anneal_chunk(job, scene, aoi, chunk)
    for tile in tiles if stats.count and not stats.is_reused else ():
        stats.seconds.update(cover_tile(job.work, scene, aoi, tile)[1].seconds)
    return stats
