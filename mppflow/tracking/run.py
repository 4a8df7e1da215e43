"""The stages of one sequence: register, find backgrounds, anneal blocks, and stitch tracks."""

import logging
import math
from collections.abc import Iterator, Sequence
from functools import partial
from importlib.metadata import version
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from mppflow.detection.tiling import Chunk, Tiling, lay_out_chunks
from mppflow.execution.checkpoints import Checkpoints
from mppflow.execution.executor import Executor
from mppflow.execution.run import Run, Stage
from mppflow.models.model import Model, load_model
from mppflow.models.movers.maps import Noise
from mppflow.models.movers.settings import Motion
from mppflow.scenes.scene import Scene
from mppflow.shapes import WIDTH, Window
from mppflow.tracking.anneal import (
    Block,
    TrackJob,
    anneal_block,
    make_background,
    run_tasks,
    with_halo,
)
from mppflow.tracking.false_tracks import Track, are_fleeting, are_raised, are_too_small
from mppflow.tracking.frames import MOST_DRIFT, Frames, open_frames
from mppflow.tracking.kalman import near_pairs
from mppflow.tracking.linking import FRAME, TrackBatch, stitch
from mppflow.tracking.model import adapt_to_frames, dynamics_of, motion_of
from mppflow.tracking.observations import compared_with
from mppflow.tracking.options import TrackOptions
from mppflow.tracking.registration import (
    STILL,
    RegisteredFrame,
    corners_of,
    middle_of,
    moved,
    register,
)
from mppflow.utils.fingerprint import digest
from mppflow.utils.progress import Progress, silent
from mppflow.utils.storage import Location

KEY_FRAMES, ANCHOR_FRAMES = 16, 512  # apart
AGREEMENT = 1.5  # pixels within which a direct fit replaces a chained one
LEAST_NOISE, LEAST_MISFIT = 0.7, 0.04  # in grey levels, and in pixels
REPEATED = 0.3  # grey levels: a frame so like the one before is a copy, which hides its noise

log = logging.getLogger(__name__)

Span = tuple[int, list[Scene], list[str]]  # the first's number, the frames, and their labels


class Registration(NamedTuple):
    """How each frame lies on the common grid: the first frame's, less `origin`, grown to all."""

    bounds: Window
    origin: np.ndarray
    motions: list[np.ndarray]  # from that grid to each frame
    lighting: list[tuple[float, float]]  # each frame's gain and offset
    noise: Noise
    parallax: np.ndarray  # by frame, the step x + iy by which roofs and trees slide over the ground


def register_sequence(
    frames: Frames, aligns: bool, work: Checkpoints, executor: Executor, progress: Progress
) -> Registration:
    """Register all frames: runs of them are fitted on workers, and chained here."""
    count, bounds = len(frames), frames.first.grid.bounds
    # A short last run joins the one before: alone, it could not tell the ground from the roofs.
    keys = [*range(0, max(count - 1 - KEY_FRAMES // 2, 1), KEY_FRAMES), count - 1]
    runs = [range(key, last + 1) for key, last in pairwise(keys)]
    run_tasks(
        executor, partial(_fit_span, work, aligns), _spans(frames, runs), "registering", progress
    )
    motions, lighting, noises = [STILL], [(1.0, 0.0)], []
    anchors, parallax = _anchors(frames, work, executor) if aligns else {}, np.zeros(count, complex)
    for run in runs:
        fits, (key_gain, key_offset) = work.read("fits", (run.start,)), lighting[-1]
        if fits["parallax"]:
            parallax[run] = _on_the_common_grid(fits["parallax"], motions[run.start])
        elif run[-1] in anchors:  # at many frames a second, it shows only over a longer time
            parallax[run] = _on_the_common_grid(
                anchors[run[-1]].parallax, motions[anchors[run[-1]].first]
            )
        else:
            parallax[run] = parallax[run.start]
        motions += list(fits["motions"] @ motions[-1])
        if run[-1] in anchors:
            first, motion, _ = anchors[run[-1]]
            direct, corners = motion @ motions[first], corners_of(middle_of(bounds))
            if abs(moved(direct, corners) - moved(motions[-1], corners)).max() < AGREEMENT:
                motions[-1] = direct
        for gain, offset, noise, misfit in fits["numbers"].tolist():
            lighting.append((key_gain * gain, key_gain * offset + key_offset))
            noises.append((key_gain * noise, misfit))
    union = _union(bounds, motions)
    back = np.array([[1, 0, union.left], [0, 1, union.top], [0, 0, 1]])
    return Registration(
        Window(0, 0, union.width, union.height),
        np.array(union[:2]),
        [motion @ back for motion in motions],
        lighting,
        _usual(noises),
        parallax,
    )


def _on_the_common_grid(step: Any, motion: np.ndarray) -> complex:
    return complex(*np.linalg.solve(motion[:2, :2], (step.real, step.imag)))


class Anchor(NamedTuple):
    """A far earlier frame, and the motion and the parallax since."""

    first: int
    motion: np.ndarray
    parallax: complex


def _anchors(frames: Frames, work: Checkpoints, executor: Executor) -> dict[int, Anchor]:
    """Return the anchors of key frames: along a chain, errors grow."""
    count, anchors = len(frames), dict[int, Anchor]()
    runs = [
        range(first, min(first + ANCHOR_FRAMES + 1, count), KEY_FRAMES)
        for first in range(0, count - 2 * KEY_FRAMES, ANCHOR_FRAMES)
    ]
    run_tasks(executor, partial(_anchor_span, work), _spans(frames, runs), "anchoring", silent)
    for run in runs:
        fits = work.read("anchors", (run.start,))
        for key, motion, slide in zip(run[1:], fits["motions"], fits["parallax"], strict=False):
            anchors[key] = Anchor(run.start, motion, slide)
    return anchors


def _spans(frames: Frames, runs: list[range]) -> list[Span]:
    return [(r.start, [frames[n] for n in r], [frames.listed[n].label for n in r]) for r in runs]


def _fit_span(work: Checkpoints, aligns: bool, span: Span) -> None:
    first, scenes, labels = span
    if not work.has("fits", (first,)):
        motions, *numbers, slides = zip(*register(scenes, labels, aligns), strict=True)
        arrays = {"motions": np.array(motions), "numbers": np.transpose(numbers)}
        work.write("fits", (first,), **arrays, parallax=np.array(slides[0]))


def _anchor_span(work: Checkpoints, span: Span) -> None:
    """Register key frames against the first of them, for as long as they show its ground."""
    first, scenes, labels = span
    if not work.has("anchors", (first,)):
        fits = register(scenes, labels, True, stops_early=True)
        motions = np.reshape([fit.motion for fit in fits], (-1, 3, 3))
        parallax = np.array([fit.parallax / KEY_FRAMES for fit in fits])
        work.write("anchors", (first,), motions=motions, parallax=parallax)


def _union(bounds: Window, motions: list[np.ndarray]) -> Window:
    corners = np.vstack([moved(np.linalg.inv(motion), corners_of(bounds)) for motion in motions])
    most = bounds.padded(int(MOST_DRIFT * max(bounds)))
    return Window(*map(round, (*corners.min(axis=0), *corners.max(axis=0)))).clipped(most)


def _usual(noises: list[tuple[float, float]]) -> Noise:
    fresh = [pair for pair in noises if pair[0] > REPEATED]
    levels, misfit = np.median(fresh if len(fresh) >= len(noises) / 10 else noises, axis=0).tolist()
    return Noise(max(levels, LEAST_NOISE), max(misfit, LEAST_MISFIT))


WORK_FORMAT = 4
BACKGROUND_SAMPLES = 31
USUAL_CHUNK = 768
EDGE = 2  # pixels by which an object may be expected beyond the frames, and still be in view


def open_tracking(
    frames: Any, model: Location | Model, options: TrackOptions, work: Location
) -> "TrackingRun":
    model = load_model(model)
    sequence = open_frames(frames, options.gsd, options.bands, options.fps, nodata=options.nodata)
    return TrackingRun(sequence, model, options, work)


class TrackingRun(Run):
    """One sequence on its way to tracks. Objects lie on the grid of its `registration`."""

    _has_warned = False  # of raised tracks

    def __init__(self, frames: Frames, model: Model, options: TrackOptions, work: Location) -> None:
        self.model, self.frames = adapt_to_frames(model, frames, options)
        self.options, self._unreduced, self._root = options, frames, work
        self._place(self.frames.first.grid.bounds)  # refuses a bad --chunk before any work
        key = version("mppflow"), self.model.key, options.model_dump_json(), self.frames.fingerprint
        self.work = Checkpoints.within(work, digest(WORK_FORMAT, *key))

    @property
    def stages(self) -> Sequence[Stage]:
        return self.register, self.survey, self.anneal

    @property
    def is_one_chunk(self) -> bool:
        return len(self._chunks) * len(self._runs()) < 2

    @property
    def least_score(self) -> float:
        """The score below which objects are dropped.

        A model's own threshold suits single scenes, so only one set for this run counts.
        """
        if self.options.min_score is not None:
            return self.options.min_score
        return self.model.settings.threshold if "threshold" in self.options.set else 0.0

    def run(self, executor: Executor, progress: Progress = silent) -> None:
        """Run all stages on workers that are connected already."""
        for stage in self.stages:
            stage(executor, progress)

    def register(self, executor: Executor, progress: Progress = silent) -> None:
        self.work.create()
        self.registration = register_sequence(
            self.frames, self.options.registers, self.work, executor, progress
        )
        evidence, noise, count = (
            self.model.settings.evidence,
            self.registration.noise,
            len(self.frames),
        )
        if isinstance(evidence, Motion) and evidence.misfit is not None:
            noise = Noise(noise.levels, evidence.misfit)
        epoch = _even(count, evidence.background if isinstance(evidence, Motion) else count)
        tiling = self._place(self.registration.bounds)
        self.job = TrackJob(self.model, tiling, self.work, count, epoch, noise, self.options.seed)

    def survey(self, executor: Executor, progress: Progress = silent) -> None:
        """Find the backgrounds, if the model compares frames with them."""
        evidence = self.model.settings.evidence
        if isinstance(evidence, Motion) and evidence.test == "foreground":
            blocks = [
                Block(frames, chunk, {n: self.frame_at(n) for n in _samples(frames)})
                for frames in _runs(self.job.count, self.job.epoch)
                for chunk in self._chunks
            ]
            run_tasks(executor, partial(make_background, self.job), blocks, "backgrounds", progress)

    def anneal(self, executor: Executor, progress: Progress = silent) -> None:
        run_tasks(executor, partial(anneal_block, self.job), self.blocks(), "chunks", progress)

    def with_model(self, model: Model) -> "TrackingRun":
        """Return a new run on the same frames, for a model that is adapted to them already."""
        sizes = dict.fromkeys(("diameter", "width", "length", "max_speed"))
        options = self.options.model_copy(update={**sizes, "set": {}})
        return TrackingRun(self._unreduced, model, options, self._root)

    def clean_up(self) -> None:
        self.work.remove()

    def frame_at(self, frame: int) -> RegisteredFrame:
        return RegisteredFrame(
            self.frames[frame], self.registration.motions[frame], *self.registration.lighting[frame]
        )

    def blocks(self) -> list[Block]:
        blocks, count = [], len(self.frames)
        for frames in self._runs():
            own = with_halo(frames, count)
            read = {*own, *(n for frame in own for n in compared_with(frame, count, self.model))}
            registered = {frame: self.frame_at(frame) for frame in read}
            blocks += [Block(frames, chunk, registered) for chunk in self._chunks]
        return blocks

    def objects(self) -> Iterator[np.ndarray]:
        """Yield the annealed objects of each frame in turn."""
        for frames in self._runs():
            parts = [self.work.read("blocks", (frames.start, *c))["found"] for c in self._chunks]
            for frame in frames:
                yield self._merged([part[part[:, FRAME] == frame] for part in parts])

    def batches(self) -> Iterator[TrackBatch]:
        """Link the objects, and yield their tracks some frames at a time."""
        motion = motion_of(self.model)
        fills_gaps = bool(motion and motion.weight > 0)
        dynamics = dynamics_of(self.model)._replace(view=self.job.tiling.region.padded(EDGE))
        has_parts = isinstance(self.model.settings.evidence, Motion)
        count = len(self.frames)
        return stitch(self.objects(), count, dynamics, fills_gaps, self._costs_of, has_parts)

    def _costs_of(self, tracks: list[Track], frames: range) -> np.ndarray:
        """What a second look at the frames holds against each object of each track."""
        costs, noise, evidence = np.zeros(len(tracks)), self.job.noise, self.model.settings.evidence
        if cost := dynamics_of(self.model).settings.raised:
            costs += cost * are_raised(
                tracks, self.frame_at, self.registration.parallax, noise.levels
            )
        if costs.any() and not self._has_warned:
            self._has_warned = True
            log.warning(
                "some tracks slide along with roofs or trees, and are left out: "
                "for cars on decks and bridges, add --set tracking.raised=0"
            )
        if isinstance(evidence, Motion) and evidence.is_coarse:
            ranges = self.model.energy.ranges
            costs[are_too_small(tracks, self._unreduced_at, ranges, noise.levels)] = np.inf
        if not isinstance(evidence, Motion):
            costs[are_fleeting(tracks, self.frame_at, frames)] = np.inf
        return costs

    def _unreduced_at(self, frame: int) -> RegisteredFrame:
        """A frame at its own resolution, with the motion to it from the common grid."""
        corners = np.array([[0.0, 0, 1], [1, 0, 1], [0, 1, 1]])
        own = self._unreduced.first.grid.from_source(
            self.frames.first.grid.to_source(corners[:, :2])
        )
        enlarging = np.vstack([np.linalg.solve(corners, own).T, (0, 0, 1)])
        reduced = self.frame_at(frame)
        return reduced._replace(scene=self._unreduced[frame], motion=enlarging @ reduced.motion)

    def _place(self, bounds: Window) -> Tiling:
        reach = self.model.energy.reach
        usual = max(_even(max(bounds), USUAL_CHUNK), math.ceil(2 * reach) + 64)
        tiling = lay_out_chunks(bounds, bounds, reach, self.options.chunk or usual, None)
        self._chunks = list(tiling.chunks_in(tiling.region))
        return tiling

    def _runs(self) -> list[range]:
        return _runs(len(self.frames), _even(len(self.frames), self.options.chunk_frames))

    def _merged(self, parts: list[np.ndarray]) -> np.ndarray:
        """Deduplicate one frame's objects along seams, in favour of the chunk that owns each."""
        found, chunk = np.vstack(parts), np.repeat(np.arange(len(parts)), list(map(len, parts)))
        is_in_halo = ~np.concatenate(list(map(self._owns, self._chunks, parts)))
        rank, width = is_in_halo * len(parts) + chunk, found[:, WIDTH]
        one, other = near_pairs(found, found, width.max(initial=0))
        distance = np.hypot(*(found[one, :2] - found[other, :2]).T)
        is_twin = (chunk[one] != chunk[other]) & (distance < (width[one] + width[other]) / 3)
        found = np.delete(found, other[is_twin & (rank[one] < rank[other])], axis=0)
        return found[np.lexsort((found[:, 0], found[:, 1]))]

    def _owns(self, chunk: Chunk, found: np.ndarray) -> np.ndarray:
        return self.job.tiling.core(chunk).contains(found)


def _even(size: int, most: int) -> int:
    return math.ceil(size / math.ceil(size / most))


def _runs(count: int, length: int) -> list[range]:
    return [range(first, min(first + length, count)) for first in range(0, count, length)]


def _samples(frames: range) -> set[int]:
    first = min(frames.start, max(frames.stop - 3, 0))
    return set(np.linspace(first, frames.stop - 1, BACKGROUND_SAMPLES).round().astype(int).tolist())
