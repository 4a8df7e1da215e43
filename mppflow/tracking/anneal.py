"""Annealing a block of frames, one frame at a time among the frozen others, as worker tasks.

Neighbouring frames suggest births, which serve the search and are not reversible. Each task's
result is a file of the work folder.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from mppflow.detection.tiling import Chunk, Tiling
from mppflow.energy.energy import Energy
from mppflow.energy.item import MEASURE_COLUMN, PROBED_COLUMNS, Rows
from mppflow.energy.maps import FLOOR, Maps, lay_out, likeliest_classes
from mppflow.execution.checkpoints import Checkpoints
from mppflow.execution.executor import Executor, run_on
from mppflow.models.model import Model
from mppflow.models.movers.maps import FrameObservation, Noise, centred
from mppflow.models.movers.settings import Motion
from mppflow.models.movers.terms import BRIGHTNESS
from mppflow.sampler.annealing import Schedule
from mppflow.sampler.compiled.sampler import Chain, CompiledSampler
from mppflow.shapes import BINS, COLUMNS, MARKS, Objects, Window, no_objects
from mppflow.tracking.kalman import PLACE, VELOCITY, Dynamics, Indices, best_pairs, near_pairs
from mppflow.tracking.model import dynamics_of
from mppflow.tracking.observations import observe_frames, seen
from mppflow.tracking.registration import RegisteredFrame, background
from mppflow.utils.progress import Progress

GATE = 12.0  # squared deviations within which a filter takes an object for its own


def neighbour_births(
    before: Rows, after: Rows, top_speed: float, rng: np.random.Generator
) -> Objects:
    """Propose objects midway between those of the two adjacent frames, and in reach of each."""
    one, other = near_pairs(before, after, 2 * top_speed)
    midway = before[one, :COLUMNS]
    midway[:, :2] = (midway[:, :2] + after[other, :2]) / 2
    around = np.vstack([before[:, :COLUMNS], after[:, :COLUMNS]])
    far, turn = rng.random((2, len(around)))
    offsets = top_speed * np.sqrt(far) * np.exp(2j * np.pi * turn)
    around[:, :2] += np.column_stack([offsets.real, offsets.imag])
    return np.vstack([midway, around])


class KalmanBirths:
    """Proposes births where Kalman filters expect them.

    Each object starts a filter, which follows it through the frames until a birth is refused.
    """

    def __init__(self, dynamics: Dynamics) -> None:
        self._dynamics = dynamics
        self._states, self._objects = dynamics.started(np.empty((0, 2))), no_objects()

    def step(
        self,
        rows: Rows,
        peaks: Objects,
        offer: Callable[[Objects], Rows],
        rng: np.random.Generator,
    ) -> None:
        """Go on to the frame that holds `rows`. `offer` gives those that it holds after births."""
        dynamics = self._dynamics
        states = dynamics.predicted(self._states)
        followed, objects = self._claims(states, rows)
        lost = np.setdiff1d(np.arange(len(states)), followed)
        if len(lost):
            expected = self._objects[lost]
            expected[:, :2] = states[lost, PLACE]
            drawn, deviation = expected.copy(), np.sqrt(dynamics.spread(states[lost]))
            drawn[:, :2] += deviation[:, None] * rng.normal(size=(len(lost), 2))
            is_moving = states[lost, VELOCITY].any(axis=1)
            measured = peaks[self._claims(states[lost], peaks)[1]]
            rows = offer(np.vstack([measured, expected[is_moving], drawn[is_moving]]))
            followed, objects = self._claims(states, rows)
        self._objects, self._states = rows[:, :COLUMNS], dynamics.started(rows[:, :2])
        self._states[objects] = dynamics.updated(states[followed], rows[objects, :2])

    def _claims(self, states: np.ndarray, objects: np.ndarray) -> tuple[Indices, Indices]:
        one, other = near_pairs(states, objects, self._dynamics.top_speed)
        spread = self._dynamics.spread(states[one])
        squared = ((states[one, PLACE] - objects[other, :2]) ** 2).sum(axis=1) / spread
        # A filter that knows its speed has the first claim.
        gain = GATE - squared + 2 * np.log1p(self._dynamics.unknown / spread)
        return best_pairs(one, other, gain * (squared < GATE))


FRAMES_IN_REACH = (-2, -1, 1, 2)  # an object is in the triples of the frames beside it
NO_ROWS = np.empty((0, PROBED_COLUMNS))
_SPARE_SITES, _USUAL_COST = 64, 40  # they make room for objects where the frame shows nothing


def maps_with_room(observation: FrameObservation, free: Window) -> Maps:
    """Lay out a frame's maps, with spare sites for `make_room`."""
    maps = lay_out(observation.sites, free)
    spare = np.full((_SPARE_SITES, MARKS, BINS), _USUAL_COST, np.uint8)
    return maps._replace(costs=np.concatenate([maps.costs, spare]))


def make_room(maps: Maps, free: Window, objects: np.ndarray) -> None:
    """Let centres lie on the pixels of these objects, whatever the frame shows there."""
    column, row = (objects[free.contains(objects), :2] - (maps.left, maps.top)).astype(int).T
    maps.logits[row, column] = np.maximum(maps.logits[row, column], FLOOR + 1e-3)
    site = maps.site_at[row // 2, column // 2]
    maps.site_at[row // 2, column // 2] = np.where(site < 0, len(maps.costs) - 1, site)


class SequenceAnnealer:
    """Anneals consecutive frames. `observations` are by frame, in order and without gaps."""

    def __init__(
        self,
        energy: Energy,
        dynamics: Dynamics,
        observations: Mapping[int, FrameObservation],
        free: Window,
    ) -> None:
        self._energy, self._dynamics, self._free = energy, dynamics, free
        self._observations = observations
        self.rows = dict.fromkeys(observations, NO_ROWS)

    def anneal(self, schedule: Schedule, seed: int) -> None:
        for frame, observation in self._observations.items():
            chain = self._chain(frame)
            chain.offer(observation.peaks)
            chain.descend()
            self.rows[frame] = chain.rows
        for number, temperature in enumerate(schedule.temperatures(), 1):
            self.sweep(schedule, temperature, seed, number, number == schedule.sweeps)

    def sweep(
        self, schedule: Schedule, temperature: float, seed: int, number: int, descend: bool = False
    ) -> None:
        """Sweep every frame once. Odd sweeps run backwards, so that tracks grow from both ends."""
        births, filters = self._dynamics.settings.births, KalmanBirths(self._dynamics)
        for frame in sorted(self.rows, reverse=number % 2 == 1):
            chain, peaks = self._chain(frame), self._observations[frame].peaks
            rng = np.random.default_rng([seed, number, frame])
            chain.sweep(schedule, temperature, int(rng.integers(2**62)), number)
            if "peaks" in births:
                chain.offer(peaks)
            if "kalman" in births:
                filters.step(chain.rows, peaks, partial(self._offer, chain), rng)
            if "neighbour" in births:
                before, after = (self.rows.get(frame + step, NO_ROWS) for step in (-1, 1))
                self._offer(chain, neighbour_births(before, after, self._dynamics.top_speed, rng))
            if descend:
                chain.descend()
            self.rows[frame] = chain.rows

    def changes(self, frame: int) -> np.ndarray:
        """What each of a frame's objects adds to each unweighted term, among the other frames'."""
        rows = self._around(frame)
        changes = CompiledSampler(self._energy).changes_in_order(rows)
        return changes[len(rows) - len(self.rows[frame]) :]

    def _around(self, frame: int) -> Rows:
        return np.vstack([self.rows.get(frame + step, NO_ROWS) for step in (*FRAMES_IN_REACH, 0)])

    def _chain(self, frame: int) -> Chain:
        maps = maps_with_room(self._observations[frame], self._free)
        make_room(maps, self._free, self.rows[frame])
        return Chain(self._energy, maps, self._free, self._around(frame))

    def _offer(self, chain: Chain, objects: Objects) -> Rows:
        make_room(chain.state.maps, self._free, objects)
        chain.offer(objects)
        return chain.rows


FRAME_HALO = 3
HALO_BAND = 3  # pixels beyond its core in which a chunk's objects are kept too


@dataclass(frozen=True)
class TrackJob:
    """What all tasks of a sequence share."""

    model: Model
    tiling: Tiling
    work: Checkpoints
    count: int  # of frames
    epoch: int  # frames that share a background
    noise: Noise
    seed: int


class Block(NamedTuple):
    """A chunk in space and time."""

    frames: range
    chunk: Chunk
    registered: dict[int, RegisteredFrame]  # all that it reads

    @property
    def place(self) -> tuple[int, ...]:
        return self.frames.start, *self.chunk


def run_tasks(
    executor: Executor,
    task: Callable[[Any], None],
    items: Sequence[Any],
    stage: str,
    progress: Progress,
) -> None:
    for _ in executor.map(partial(run_on, "cpu", task), items, stage, progress):
        pass


def make_background(job: TrackJob, block: Block) -> None:
    """Store the background of a block's frames."""
    if not job.work.has("backgrounds", block.place):
        arrays = background(block.registered.values(), seen(job.tiling.sampled(block.chunk)))
        job.work.write("backgrounds", block.place, **arrays)


def with_halo(frames: range, count: int) -> range:
    return range(max(frames.start - FRAME_HALO, 0), min(frames.stop + FRAME_HALO, count))


def observed(job: TrackJob, block: Block) -> Iterator[tuple[int, FrameObservation]]:
    """Yield the number and the observation of each frame of a block and its halo."""

    @lru_cache(1)
    def of_epoch(first: int) -> dict[str, np.ndarray]:
        return job.work.read("backgrounds", (first, *block.chunk))

    frames, free = with_halo(block.frames, job.count), job.tiling.sampled(block.chunk)
    view = job.count, free, job.noise, lambda frame: of_epoch(frame - frame % job.epoch)
    return observe_frames(job.model, block.registered, frames, *view)


def anneal_block(job: TrackJob, block: Block) -> None:
    """Anneal a block, and store its objects in the columns that `linking` names."""
    if job.work.has("blocks", block.place):
        return
    job.work.check_visible()
    energy, free = job.model.energy, job.tiling.sampled(block.chunk)
    observations = dict(observed(job, block))
    annealer = SequenceAnnealer(energy, dynamics_of(job.model), observations, free)
    annealer.anneal(job.model.schedule, job.seed)
    rows = np.vstack([annealer.rows[frame] for frame in block.frames])
    changes = np.vstack([annealer.changes(frame) for frame in block.frames]) * energy.weights
    # Within a track, an object is in three triples, each of which counts once in the sum.
    own = energy.constant + changes @ [1 / entry.term.objects for entry in energy.terms]
    frame = np.repeat(block.frames, [len(annealer.rows[frame]) for frame in block.frames])
    classes = np.concatenate(
        [likeliest_classes(observations[n].sites, annealer.rows[n]) for n in block.frames]
    )
    columns = rows[:, :COLUMNS], frame, rows[:, MEASURE_COLUMN + BRIGHTNESS], classes, own
    found = np.column_stack([*columns, np.full(len(rows), -energy.constant), 0.0 - changes])
    evidence = job.model.settings.evidence
    if isinstance(evidence, Motion) and evidence.test == "foreground" and evidence.is_coarse:
        for n in block.frames:
            found[frame == n, :2] = centred(found[frame == n, :2], observations[n], energy.ranges)
    is_near = job.tiling.core(block.chunk).padded(HALO_BAND).contains(found)
    job.work.write("blocks", block.place, found=found[is_near])
