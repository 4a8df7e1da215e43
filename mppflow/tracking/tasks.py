"""The work that is spread over workers. Each task's result is a file of the work folder."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from mppflow.energy.item import MEASURE_COLUMN
from mppflow.evidence.motion.blobs import Sighting
from mppflow.evidence.motion.differences import Noise
from mppflow.evidence.motion.probes import BRIGHTNESS
from mppflow.models.model import Model
from mppflow.pipeline.devices import run_on
from mppflow.pipeline.layout import Chunk, Layout
from mppflow.pipeline.work import WorkFolder
from mppflow.pipeline.workers import Workers
from mppflow.progress import Progress
from mppflow.shapes.objects import COLUMNS
from mppflow.tracking.annealing import Reel
from mppflow.tracking.footage import Shot, background
from mppflow.tracking.models import dynamics_of
from mppflow.tracking.observing import seen, sightings

FRAME_HALO = 3
GUEST_BAND = 3  # pixels beyond its core in which a chunk's objects are kept too


@dataclass(frozen=True)
class Job:
    model: Model
    layout: Layout
    work: WorkFolder
    count: int  # of frames
    epoch: int  # frames that share a background
    noise: Noise
    seed: int


class Block(NamedTuple):
    """A chunk in space and time."""

    frames: range
    chunk: Chunk
    shots: dict[int, Shot]  # all that it reads

    @property
    def place(self) -> tuple[int, ...]:
        return self.frames.start, *self.chunk


def do(
    pool: Workers, task: Callable[[Any], None], items: Sequence[Any], stage: str, progress: Progress
) -> None:
    for _ in pool.map(partial(run_on, "cpu", task), items, stage, progress):
        pass


def make_background(job: Job, block: Block) -> None:
    if not job.work.has("backgrounds", block.place):
        arrays = background(block.shots.values(), seen(job.layout.sampled(block.chunk)))
        job.work.write("backgrounds", block.place, **arrays)


def with_halo(frames: range, count: int) -> range:
    return range(max(frames.start - FRAME_HALO, 0), min(frames.stop + FRAME_HALO, count))


def observed(job: Job, block: Block) -> Iterator[tuple[int, Sighting]]:
    @lru_cache(1)
    def of_epoch(first: int) -> dict[str, np.ndarray]:
        return job.work.read("backgrounds", (first, *block.chunk))

    frames, free = with_halo(block.frames, job.count), job.layout.sampled(block.chunk)
    view = job.count, free, job.noise, lambda frame: of_epoch(frame - frame % job.epoch)
    return sightings(job.model, block.shots, frames, *view)


def anneal_block(job: Job, block: Block) -> None:
    """Store its objects in the columns that `stitching` names."""
    if job.work.has("blocks", block.place):
        return
    job.work.check_visible()
    energy, free = job.model.energy, job.layout.sampled(block.chunk)
    reel = Reel(energy, dynamics_of(job.model), dict(observed(job, block)), free)
    reel.anneal(job.model.schedule, job.seed)
    rows = np.vstack([reel.rows[frame] for frame in block.frames])
    changes = np.vstack([reel.changes(frame) for frame in block.frames]) * energy.weights
    # Within a track, an object is in three triples, each of which counts once in the sum.
    own = energy.constant + changes @ [1 / entry.term.objects for entry in energy.terms]
    frame = np.repeat(block.frames, [len(reel.rows[frame]) for frame in block.frames])
    columns = rows[:, :COLUMNS], frame, rows[:, MEASURE_COLUMN + BRIGHTNESS], own
    found = np.column_stack([*columns, np.full(len(rows), -energy.constant), 0.0 - changes])
    is_near = job.layout.core(block.chunk).padded(GUEST_BAND).contains(found)
    job.work.write("blocks", block.place, found=found[is_near])
