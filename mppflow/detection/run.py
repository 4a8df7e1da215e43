"""The stages of one scene: stage, anneal, reconcile, score. Each resumes from its parts."""

import math
import os
import uuid
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial
from importlib.metadata import version
from typing import Any, TypeVar

import pyarrow as pa
import shapely

from mppflow.detection.anneal import TILES_AT_ONCE, anneal_chunk, stage_tiles
from mppflow.detection.coverage import anneal_and_cover, cover_tile
from mppflow.detection.devices import (
    check_sampler,
    choose_arithmetic,
    choose_devices,
    run_chunk,
    uses_gpus,
)
from mppflow.detection.halos import goes_second
from mppflow.detection.job import DetectJob, TaskStats
from mppflow.detection.options import DetectOptions
from mppflow.detection.publish import Writer, group_into_parts, tables_of, write_part
from mppflow.detection.reconcile import Sources, reconcile_seam
from mppflow.detection.score import score_chunk
from mppflow.detection.tiling import PASSES, Chunk, lay_out_chunks
from mppflow.execution.checkpoints import Checkpoints, remove_runs
from mppflow.execution.executor import Executor, ThreadExecutor
from mppflow.execution.gpus import visible_gpus
from mppflow.execution.run import Driver, Run
from mppflow.models.base import Describer
from mppflow.models.cnn.windows import STRIDE
from mppflow.models.inference import map_builder_for
from mppflow.models.model import Model
from mppflow.scenes.coverage import TILE as COVERAGE_TILE
from mppflow.scenes.coverage import Coverage, TileCoverage, join_tiles
from mppflow.scenes.scene import Scene
from mppflow.scenes.staging import TILE, StagedScene, needs_staging
from mppflow.shapes import Window
from mppflow.tables.partitioned import PartitionedOutput
from mppflow.tables.schema import joined_tables
from mppflow.tables.write import write_table
from mppflow.utils.fingerprint import digest
from mppflow.utils.progress import Progress, silent
from mppflow.utils.storage import Location

WORK_FORMAT = 4
COVERAGE_TILES_AT_ONCE = 1024  # whose outlines are held here

Result = TypeVar("Result")


def detect_scene(
    open_run: Callable[[], "DetectionRun"],
    connect: Callable[["DetectionRun"], AbstractContextManager[Executor]],
    publish: Callable[["DetectionRun"], Result],
    driver: Driver,
) -> Result:
    """Take one scene from its file to its table. Every command, flow and function comes here."""
    run = driver.step("open", open_run)  # the model, the scene's grid, and the chunks
    with driver.connected(partial(connect, run)) as on_workers:
        on_workers(run.stage)  # pixels onto that grid, in zarr, unless they are quick to read
        on_workers(run.anneal)  # each chunk: energy maps, then its objects
        on_workers(run.reconcile)  # each seam, annealed again
        on_workers(run.score)  # each chunk's rows of the table, and what the scene saw
        if run.folder:
            on_workers(run.write_parts)  # the files of a table that is a folder
    return driver.step("publish", publish, run)


class DetectionRun(Run):
    """One scene on its way to a table, with a method for each stage.

    `work` is a folder that every worker can reach. `aoi` and `water` are in pixels of the scene's
    grid.
    """

    def __init__(
        self,
        scene: Scene,
        model: Model,
        options: DetectOptions,
        work: Location,
        aoi: shapely.Geometry | None = None,
        to_zarr: bool = True,
        measures_coverage: bool = True,
        water: shapely.Geometry | None = None,
    ) -> None:
        check_sampler(options, model)
        self.uses_gpus = uses_gpus(options, model)
        self.scene, self.model, self.options, self.aoi = scene, model, options, aoi
        self._root, self._to_zarr, self._measures_coverage = work, to_zarr, measures_coverage
        self._water = water
        self.coverage: Coverage | None = None  # once it is scored
        bounds, reach = scene.grid.bounds, model.energy.reach
        self._context_radius = math.ceil(model.context_radius) if options.method == "mpp" else 0
        beyond_aoi = max(2 * reach, model.scoring.reach, self._context_radius)
        region = bounds if aoi is None else _box_round(aoi, beyond_aoi).clipped(bounds)
        tiling = lay_out_chunks(bounds, region, reach, options.chunk, options.halo)
        self.map_builder = map_builder_for(model, scene, bounds, aoi, water)
        margin = self.map_builder.margin + 2 if self.map_builder else 0
        context = max(math.ceil(2 * model.scoring.reach), self._context_radius)
        self.tiling = replace(
            tiling, context=context, margin=margin, receptive_radius=model.settings.receptive_radius
        )
        self.chunks = self._chunks_worth_reading()
        self.count = self.reused = self._searched = 0
        self.seconds: Counter[str] = Counter()
        self._source: Scene | StagedScene = scene
        self._filled: dict[Chunk, int] = {}  # the chunks that have rows, in order, and how many
        self.folder: str | None = None  # set it, and the workers write the table there

    @property
    def is_one_chunk(self) -> bool:
        return len(self.chunks) < 2

    def run(self, executor: Executor, progress: Progress = silent) -> None:
        """Run all stages on workers that are connected already."""
        detect_scene(
            lambda: self, lambda _: nullcontext(executor), lambda _: None, Driver(progress)
        )

    def stage(self, executor: Executor, progress: Progress = silent) -> None:
        """Copy the pixels onto the grid in zarr, if that pays, and drop the chunks without any."""
        options = choose_devices(executor, self.options, self.model)
        model = choose_arithmetic(executor, options, self.model)
        if model.settings.int8:  # its chunks share the maps of their halos
            self.tiling = replace(self.tiling, margin=self.tiling.receptive_radius)
        self._job = self._plan(model, options)
        work, tiling = self._job.work, self.tiling
        work.create()
        # One chunk reads each pixel once, so a copy would only cost. Its coverage reuses them.
        if self.is_one_chunk:
            self._source = self.scene.remembering()
        if not self._to_zarr or self.is_one_chunk or not needs_staging(self.scene):
            return
        staged = StagedScene(self.scene, f"{work.url}/scene.zarr")
        staged.create()
        windows = (tiling.seen(chunk).clipped(tiling.scene) for chunk in self.chunks)
        wanted = dict.fromkeys(tile for window in windows for tile in window.tiles(TILE))
        tiles = [tile for tile in wanted if self.scene.may_have_data(tile)]
        batches = [tiles[at : at + TILES_AT_ONCE] for at in range(0, len(tiles), TILES_AT_ONCE)]
        filled: set[Window] = set()
        task = partial(stage_tiles, work, staged)
        for batch, (counts, stats) in executor.map(task, batches, "staging", progress):
            filled.update(tile for tile, count in zip(batch, counts, strict=True) if count)
            self._add(stats)
        self._source = staged
        self._job = self._plan(model, options)
        self.chunks = [c for c in self.chunks if not filled.isdisjoint(tiling.core(c).tiles(TILE))]

    def anneal(self, executor: Executor, progress: Progress = silent) -> None:
        """Compute each chunk's maps and anneal its objects."""
        job, on_gpu = self._job, self._job.options.device == "cuda"
        anneal: Any = anneal_and_cover if self._covers_early else anneal_chunk
        task = partial(run_chunk, job, partial(anneal, job, self._source, self.aoi))
        chunks = sorted(self.chunks, key=goes_second)
        valid = self._counts(executor, task, chunks, "chunks", progress, on_gpu)
        self.chunks = [chunk for chunk in self.chunks if valid[chunk]]

    def reconcile(self, executor: Executor, progress: Progress = silent) -> None:
        """Anneal the band along each seam again, in passes whose bands do not interact."""
        active, tiling = set(self.chunks), self.tiling
        seams = list(tiling.seams_of(self.chunks, active)) if self._has_seams else []
        task, done = partial(reconcile_seam, self._job_without_weights()), 0
        for turn in PASSES:
            tasks = [
                (seam, self._sources(tiling.band(seam).padded(tiling.halo), active, turn))
                for seam in seams
                if seam.turn == turn
            ]
            self._counts(
                executor, task, tasks, "seams", _offset_progress(progress, done, len(seams))
            )
            done += len(tasks)

    def score(self, executor: Executor, progress: Progress = silent) -> None:
        """Score each chunk's objects among their final neighbours, into a part of the table."""
        active, turns = set(self.chunks), len(PASSES) if self._has_seams else 0
        tasks = [(c, self._sources(self.tiling.scored(c), active, turns)) for c in self.chunks]
        task = partial(score_chunk, self._job_without_weights(), self.scene, self.aoi)
        counts = self._counts(executor, task, tasks, "scores", progress)
        self._filled = dict(sorted((chunk, count) for (chunk, _), count in counts.items() if count))
        self.count = sum(counts.values())
        if self._measures_coverage:
            self.coverage = join_tiles(self.scene, self._covered(executor, progress), self.aoi)

    def write_parts(self, executor: Executor, progress: Progress = silent) -> None:
        """Write the files of the table's `folder`, which appears on `commit_parts`."""
        folder, parts = self._output_folder(), group_into_parts(self._filled)
        folder.begin()
        task = partial(write_part, self._job_without_weights(), folder, self._writer())
        self._counts(executor, task, list(enumerate(parts)), "publishing", progress)

    def commit_parts(self) -> int:
        """Make the folder appear, and count its rows."""
        self._output_folder().commit(len(group_into_parts(self._filled)), self.count)
        return self.count

    def tables(self, kind: str = "table") -> Iterator[pa.Table]:
        """Yield the table chunk by chunk, or the model's auxiliary table `kind`."""
        return tables_of(self._job, sorted(self._filled if kind == "table" else self.chunks), kind)

    def table(self) -> pa.Table:
        """Return the whole table in memory."""
        return joined_tables(self.tables())

    def write(self, parts: Iterable[pa.Table], location: Location, shape: str | None = None) -> int:
        """Write parts as one file, which records the scene and how much of it was searched."""
        return self._writer(shape)(parts, os.fspath(location))

    def clean_up(self) -> None:
        self._job.work.remove()

    @property
    def square_km(self) -> float:
        """The valid ground that was searched."""
        return self._searched * self.scene.grid.resolution**2 / 1e6

    @property
    def _has_seams(self) -> bool:
        return self.options.method == "mpp"

    @property
    def _covers_early(self) -> bool:
        """Whether chunks measure the coverage, which spares reading the scene's own file again."""
        return self._measures_coverage and self._source is self.scene

    def _writer(self, shape: str | None = None) -> Writer:
        grid, shape = self.scene.grid, shape or self.model.settings.shape
        seen = self.coverage.seen if self.coverage else None
        return partial(write_table, crs=grid.crs, grid=grid, aoi=self.aoi, seen=seen, shape=shape)

    def _output_folder(self) -> PartitionedOutput:
        return PartitionedOutput.at(str(self.folder), self._job.work.url)

    def _chunks_worth_reading(self) -> list[Chunk]:
        tiling, aoi = self.tiling, self.aoi
        chunks = [
            c for c in tiling.chunks_in(tiling.region) if self.scene.may_have_data(tiling.core(c))
        ]
        if aoi is None:
            return chunks
        shapely.prepare(aoi)
        near = max(tiling.halo, self._context_radius)
        return [c for c in chunks if aoi.intersects(shapely.box(*tiling.core(c).padded(near)))]

    def _covered(self, executor: Executor, progress: Progress) -> Iterator[TileCoverage]:
        """Yield the coverage of each tile that the chunks meet, in order."""
        cores = (self.tiling.core(chunk) for chunk in self.chunks)
        tiles = sorted({tile for core in cores for tile in core.tiles(COVERAGE_TILE)})
        tiles = [t for t in tiles if self.aoi is None or self.aoi.intersects(shapely.box(*t))]
        task = partial(cover_tile, self._job.work, self._source, self.aoi)
        for at in range(0, len(tiles), COVERAGE_TILES_AT_ONCE):
            batch = tiles[at : at + COVERAGE_TILES_AT_ONCE]
            onwards = _offset_progress(progress, at, len(tiles))
            done = dict(executor.map(task, batch, "coverage", onwards))
            for found, stats in map(done.__getitem__, batch):
                stats.is_reused &= not self._covers_early  # then it is a part of its chunk
                self._add(stats)
                yield found

    def _plan(self, model: Model, options: DetectOptions) -> DetectJob:
        scene = self.scene
        key = digest(
            *(WORK_FORMAT, version("mppflow"), model.key, options.model_dump_json()),
            *(scene.fingerprint, scene.name, scene.datetime, self.tiling),
            None if self.aoi is None else self.aoi.wkb_hex,
            *(() if self._water is None else [self._water.wkb_hex]),
        )
        work = Checkpoints.within(self._root, key)
        observe = partial(self.map_builder.sites, self._source) if self.map_builder else None
        job, map_builder = DetectJob(model, options, self.tiling, work, observe), self.map_builder
        if isinstance(map_builder, Describer):
            return replace(job, describe=partial(map_builder.describe, self._source))
        return job

    def _job_without_weights(self) -> DetectJob:
        return replace(self._job, model=replace(self.model.with_network(b""), card=""))

    def _sources(self, window: Window, active: set[Chunk], turns: int) -> Sources:
        return Sources(
            tuple(chunk for chunk in self.tiling.chunks_in(window) if chunk in active),
            tuple(seam for seam in self.tiling.seams_in(window, active) if seam.turn < turns),
        )

    def _counts(
        self,
        executor: Executor,
        task: Callable[[Any], TaskStats],
        items: Sequence[Any],
        stage: str,
        progress: Progress,
        on_gpu: bool = False,
    ) -> dict[Any, int]:
        """Run `task` on every item, add up the statistics, and return each item's count."""
        counts = {}
        for item, stats in executor.map(task, items, stage, progress, on_gpu):
            counts[item] = stats.count
            self._add(stats)
        return counts

    def _add(self, stats: TaskStats) -> None:
        self.reused += stats.is_reused
        self._searched += stats.searched
        self.seconds.update(stats.seconds)


def _box_round(area: shapely.Geometry, margin: float) -> Window:
    return Window(*map(math.floor, area.bounds)).padded(math.ceil(margin) + 1).aligned(STRIDE)


def _offset_progress(progress: Progress, before: int, total: int) -> Progress:
    return lambda stage, done, _: progress(stage, before + done, total)


def detect_in_memory(
    scene: Scene, model: Model, options: DetectOptions, water: shapely.Geometry | None = None
) -> pa.Table:
    """Detect a small scene in this process, with no files. The table is as a cluster gives it."""
    work = f"memory://mppflow-{uuid.uuid4().hex}"
    detection = DetectionRun(
        scene, model, options, work, to_zarr=False, measures_coverage=False, water=water
    )
    try:
        detection.run(ThreadExecutor(gpus=len(visible_gpus()) if detection.uses_gpus else 0))
        return detection.table()
    finally:
        remove_runs(work)
