"""The stages of one sequence: register, find backgrounds, anneal blocks, and stitch tracks."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from importlib.metadata import version
from typing import Any

import numpy as np

from mppflow.evidence.motion.differences import Noise
from mppflow.evidence.motion.settings import Motion
from mppflow.models.model import Model, load_model
from mppflow.pipeline.layout import Chunk, Layout, lay_out_chunks
from mppflow.pipeline.stages import Run, Stage
from mppflow.pipeline.work import WorkFolder
from mppflow.pipeline.workers import Workers
from mppflow.progress import Progress, silent
from mppflow.scenes.versions import digest
from mppflow.shapes.objects import WIDTH
from mppflow.shapes.window import Window
from mppflow.storage import Location
from mppflow.tracking import tasks
from mppflow.tracking.footage import Shot
from mppflow.tracking.frames import Frames, open_frames
from mppflow.tracking.models import dynamics_of, fitted, motion_of
from mppflow.tracking.observing import compared_with
from mppflow.tracking.options import TrackOptions
from mppflow.tracking.pairing import near_pairs
from mppflow.tracking.steadying import steadied
from mppflow.tracking.stitching import FRAME, Stretch, stitched

BACKGROUND_SAMPLES = 31
USUAL_CHUNK = 768
EDGE = 2  # pixels by which an object may be expected beyond the frames, and still be in view


def open_tracking(
    frames: Any, model: Location | Model, options: TrackOptions, work: Location
) -> "Tracking":
    model = load_model(model)
    sequence = open_frames(frames, options.gsd, options.bands, options.fps)
    return Tracking(sequence, model, options, work)


class Tracking(Run):
    """Objects lie on the grid of `steady`, which `register` finds."""

    def __init__(self, frames: Frames, model: Model, options: TrackOptions, work: Location) -> None:
        self.model, self.frames = fitted(model, frames, options)
        self.options = options
        self._place(self.frames.first.grid.bounds)  # refuses a bad --chunk before any work
        key = version("mppflow"), self.model.key, options.model_dump_json(), self.frames.fingerprint
        self.work = WorkFolder.within(work, digest(*key))

    @property
    def stages(self) -> Sequence[Stage]:
        return self.register, self.survey, self.anneal

    @property
    def is_one_chunk(self) -> bool:
        return len(self._chunks) * len(self._runs()) < 2

    @property
    def least_score(self) -> float:
        """A model's own threshold suits single scenes, so only one set for this run counts."""
        if self.options.min_score is not None:
            return self.options.min_score
        return self.model.settings.threshold if "threshold" in self.options.set else 0.0

    def register(self, pool: Workers, progress: Progress = silent) -> None:
        self.work.create()
        self.steady = steadied(self.frames, self.options.registers, self.work, pool, progress)
        evidence, noise, count = self.model.settings.evidence, self.steady.noise, len(self.frames)
        if isinstance(evidence, Motion) and evidence.misfit is not None:
            noise = Noise(noise.levels, evidence.misfit)
        epoch = _even(count, evidence.background if isinstance(evidence, Motion) else count)
        layout = self._place(self.steady.bounds)
        self.job = tasks.Job(self.model, layout, self.work, count, epoch, noise, self.options.seed)

    def survey(self, pool: Workers, progress: Progress = silent) -> None:
        """Find the backgrounds, if the model compares frames with them."""
        evidence = self.model.settings.evidence
        if isinstance(evidence, Motion) and evidence.test == "foreground":
            blocks = [
                tasks.Block(frames, chunk, {n: self.shot(n) for n in _samples(frames)})
                for frames in _runs(self.job.count, self.job.epoch)
                for chunk in self._chunks
            ]
            tasks.do(
                pool, partial(tasks.make_background, self.job), blocks, "backgrounds", progress
            )

    def anneal(self, pool: Workers, progress: Progress = silent) -> None:
        tasks.do(pool, partial(tasks.anneal_block, self.job), self.blocks(), "chunks", progress)

    def clean_up(self) -> None:
        self.work.remove()

    def shot(self, frame: int) -> Shot:
        return Shot(self.frames[frame], self.steady.motions[frame], *self.steady.lighting[frame])

    def blocks(self) -> list[tasks.Block]:
        blocks, count = [], len(self.frames)
        for frames in self._runs():
            own = tasks.with_halo(frames, count)
            read = {*own, *(n for frame in own for n in compared_with(frame, count, self.model))}
            shots = {frame: self.shot(frame) for frame in read}
            blocks += [tasks.Block(frames, chunk, shots) for chunk in self._chunks]
        return blocks

    def objects(self) -> Iterator[np.ndarray]:
        """Frame by frame."""
        for frames in self._runs():
            parts = [self.work.read("blocks", (frames.start, *c))["found"] for c in self._chunks]
            for frame in frames:
                yield self._merged([part[part[:, FRAME] == frame] for part in parts])

    def stretches(self) -> Iterator[Stretch]:
        motion = motion_of(self.model)
        fills_gaps = bool(motion and motion.weight > 0)
        dynamics = dynamics_of(self.model)._replace(view=self.job.layout.region.padded(EDGE))
        return stitched(self.objects(), len(self.frames), dynamics, fills_gaps)

    def _place(self, bounds: Window) -> Layout:
        reach = self.model.energy.reach
        usual = max(_even(max(bounds), USUAL_CHUNK), math.ceil(2 * reach) + 64)
        layout = lay_out_chunks(bounds, bounds, reach, self.options.chunk or usual, None)
        self._chunks = list(layout.chunks_in(layout.region))
        return layout

    def _runs(self) -> list[range]:
        return _runs(len(self.frames), _even(len(self.frames), self.options.chunk_frames))

    def _merged(self, parts: list[np.ndarray]) -> np.ndarray:
        """Both chunks report an object near their seam. The one that owns its centre prevails."""
        found, chunk = np.vstack(parts), np.repeat(np.arange(len(parts)), list(map(len, parts)))
        is_guest = ~np.concatenate(list(map(self._owns, self._chunks, parts)))
        rank, width = is_guest * len(parts) + chunk, found[:, WIDTH]
        one, other = near_pairs(found, found, width.max(initial=0))
        distance = np.hypot(*(found[one, :2] - found[other, :2]).T)
        is_twin = (chunk[one] != chunk[other]) & (distance < (width[one] + width[other]) / 3)
        found = np.delete(found, other[is_twin & (rank[one] < rank[other])], axis=0)
        return found[np.lexsort((found[:, 0], found[:, 1]))]

    def _owns(self, chunk: Chunk, found: np.ndarray) -> np.ndarray:
        return self.job.layout.core(chunk).contains(found)


def _even(size: int, most: int) -> int:
    return math.ceil(size / math.ceil(size / most))


def _runs(count: int, length: int) -> list[range]:
    return [range(first, min(first + length, count)) for first in range(0, count, length)]


def _samples(frames: range) -> set[int]:
    first = min(frames.start, max(frames.stop - 3, 0))
    return set(np.linspace(first, frames.stop - 1, BACKGROUND_SAMPLES).round().astype(int).tolist())
