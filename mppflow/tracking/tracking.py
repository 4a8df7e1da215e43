"""The stages of one sequence: register, find backgrounds, anneal blocks, and stitch tracks."""

import math
from collections.abc import Callable, Iterator, Sequence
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
from mppflow.tracking.footage import STILL, Shot, corners_of, moved
from mppflow.tracking.frames import MOST_DRIFT, Frames, open_frames
from mppflow.tracking.models import dynamics_of, fitted, motion_of
from mppflow.tracking.observing import compared_with
from mppflow.tracking.options import TrackOptions
from mppflow.tracking.pairing import near_pairs
from mppflow.tracking.registration import middle_of
from mppflow.tracking.stitching import FRAME, Stretch, stitched

KEY_FRAMES, ANCHOR_FRAMES = 16, 512  # apart
AGREEMENT = 1.5  # pixels within which a direct fit replaces a chained one
BACKGROUND_SAMPLES = 31
USUAL_CHUNK = 768
EDGE = 2  # pixels by which an object may be expected beyond the frames, and still be in view
LEAST_NOISE, LEAST_MISFIT = 0.7, 0.04  # in grey levels, and in pixels
REPEATED = 0.3  # grey levels: a frame so like the one before is a copy, which hides its noise


def open_tracking(
    frames: Any, model: Location | Model, options: TrackOptions, work: Location
) -> "Tracking":
    model = load_model(model)
    sequence = open_frames(frames, options.gsd, options.bands, options.fps)
    return Tracking(sequence, model, options, work)


class Tracking(Run):
    """Objects lie on the steady grid: the first frame's, less `origin`, grown to hold them all."""

    def __init__(self, frames: Frames, model: Model, options: TrackOptions, work: Location) -> None:
        self.model, self.frames = fitted(model, frames, options)
        self.options, self._bounds = options, self.frames.first.grid.bounds
        self._place(self._bounds)  # refuses a bad --chunk before any work
        key = version("mppflow"), self.model.key, options.model_dump_json(), self.frames.fingerprint
        self.work = WorkFolder.within(work, digest(*key))

    @property
    def stages(self) -> Sequence[Stage]:
        return self.register, self.survey, self.anneal

    @property
    def is_one_chunk(self) -> bool:
        return len(self._chunks) * len(self._runs()) < 2

    def register(self, pool: Workers, progress: Progress = silent) -> None:
        self.work.create()
        noise, count = self._register(pool, progress), len(self.frames)
        evidence = self.model.settings.evidence
        epoch = _even(count, evidence.background if isinstance(evidence, Motion) else count)
        layout = self._place(self._steady_the_grid())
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
            _do(pool, partial(tasks.make_background, self.job), blocks, "backgrounds", progress)

    def anneal(self, pool: Workers, progress: Progress = silent) -> None:
        _do(pool, partial(tasks.anneal_block, self.job), self.blocks(), "chunks", progress)

    def clean_up(self) -> None:
        self.work.remove()

    def shot(self, frame: int) -> Shot:
        return Shot(self.frames[frame], self.motions[frame], *self._lighting[frame])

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

    def _register(self, pool: Workers, progress: Progress) -> Noise:
        count, labels = len(self.frames), [frame.label for frame in self.frames.listed]
        spans = [range(n, min(n + KEY_FRAMES + 1, count)) for n in range(0, count - 1, KEY_FRAMES)]
        runs = [(s.start, [self.frames[n] for n in s], labels[s.start : s.stop]) for s in spans]
        task = partial(tasks.register_run, self.work, self.options.registers)
        _do(pool, task, runs, "registering", progress)
        self.motions, self._lighting, noises = [STILL], [(1.0, 0.0)], []
        anchors = self._anchors(pool, labels) if self.options.registers else {}
        for span in spans:
            fits, key = self.work.read("fits", (span.start,)), self.motions[-1]
            key_gain, key_offset = self._lighting[-1]
            self.motions += list(fits["motions"] @ key)
            if span[-1] in anchors:
                first, motion = anchors[span[-1]]
                direct, corners = motion @ self.motions[first], corners_of(middle_of(self._bounds))
                if abs(moved(direct, corners) - moved(self.motions[-1], corners)).max() < AGREEMENT:
                    self.motions[-1] = direct
            for gain, offset, noise, misfit in fits["numbers"].tolist():
                self._lighting.append((key_gain * gain, key_gain * offset + key_offset))
                noises.append((key_gain * noise, misfit))
        fresh = [pair for pair in noises if pair[0] > REPEATED]
        is_noisy = len(fresh) >= len(noises) / 10
        levels, misfit = np.median(fresh if is_noisy else noises, axis=0).tolist()
        given = getattr(self.model.settings.evidence, "misfit", None)
        return Noise(
            max(levels, LEAST_NOISE), max(misfit, LEAST_MISFIT) if given is None else given
        )

    def _anchors(self, pool: Workers, labels: list[str]) -> dict[int, tuple[int, np.ndarray]]:
        """By key frame: a far earlier one, and the motion since. Along a chain, errors add up."""
        count, anchors = len(labels), dict[int, tuple[int, np.ndarray]]()
        keys = [
            range(first, min(first + ANCHOR_FRAMES + 1, count), KEY_FRAMES)
            for first in range(0, count - 2 * KEY_FRAMES, ANCHOR_FRAMES)
        ]
        runs = [(k.start, [self.frames[n] for n in k], [labels[n] for n in k]) for k in keys]
        _do(pool, partial(tasks.anchor_run, self.work), runs, "anchoring", silent)
        for run in keys:
            motions = self.work.read("anchors", (run.start,))["motions"]
            anchors |= {n: (run.start, m) for n, m in zip(run[1:], motions, strict=False)}
        return anchors

    def _steady_the_grid(self) -> Window:
        corners = np.vstack(
            [moved(np.linalg.inv(m), corners_of(self._bounds)) for m in self.motions]
        )
        most = self._bounds.padded(int(MOST_DRIFT * max(self._bounds)))
        union = Window(*map(round, (*corners.min(axis=0), *corners.max(axis=0)))).clipped(most)
        self.origin = np.array(union[:2])
        back = np.array([[1, 0, union.left], [0, 1, union.top], [0, 0, 1]])
        self.motions = [motion @ back for motion in self.motions]
        return Window(0, 0, union.width, union.height)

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


def _do(
    pool: Workers, task: Callable[[Any], None], items: Sequence[Any], stage: str, progress: Progress
) -> None:
    for _ in pool.map(task, items, stage, progress):
        pass


def _even(size: int, most: int) -> int:
    return math.ceil(size / math.ceil(size / most))


def _runs(count: int, length: int) -> list[range]:
    return [range(first, min(first + length, count)) for first in range(0, count, length)]


def _samples(frames: range) -> set[int]:
    first = min(frames.start, max(frames.stop - 3, 0))
    return set(np.linspace(first, frames.stop - 1, BACKGROUND_SAMPLES).round().astype(int).tolist())
