"""A whole sequence, registered: runs of frames are fitted on workers, and chained here."""

from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from mppflow.errors import SceneError
from mppflow.evidence.motion.differences import Noise
from mppflow.pipeline.work import WorkFolder
from mppflow.pipeline.workers import Workers
from mppflow.progress import Progress, silent
from mppflow.scenes.scene import Scene
from mppflow.shapes.window import Window
from mppflow.tracking.footage import STILL, corners_of, moved
from mppflow.tracking.frames import MOST_DRIFT, Frames
from mppflow.tracking.registration import middle_of, register
from mppflow.tracking.tasks import do

KEY_FRAMES, ANCHOR_FRAMES = 16, 512  # apart
AGREEMENT = 1.5  # pixels within which a direct fit replaces a chained one
LEAST_NOISE, LEAST_MISFIT = 0.7, 0.04  # in grey levels, and in pixels
REPEATED = 0.3  # grey levels: a frame so like the one before is a copy, which hides its noise

Span = tuple[int, list[Scene], list[str]]  # the first's number, the frames, and their labels


class Steadied(NamedTuple):
    """The steady grid is the first frame's, less `origin`, grown to hold all the frames."""

    bounds: Window
    origin: np.ndarray
    motions: list[np.ndarray]  # from that grid to each frame
    lighting: list[tuple[float, float]]  # each frame's gain and offset
    noise: Noise


def steadied(
    frames: Frames, aligns: bool, work: WorkFolder, pool: Workers, progress: Progress
) -> Steadied:
    count, bounds = len(frames), frames.first.grid.bounds
    runs = [range(n, min(n + KEY_FRAMES + 1, count)) for n in range(0, count - 1, KEY_FRAMES)]
    do(pool, partial(_fit_span, work, aligns), _spans(frames, runs), "registering", progress)
    motions, lighting, noises = [STILL], [(1.0, 0.0)], []
    anchors = _anchors(frames, work, pool) if aligns else {}
    for run in runs:
        fits, (key_gain, key_offset) = work.read("fits", (run.start,)), lighting[-1]
        motions += list(fits["motions"] @ motions[-1])
        if run[-1] in anchors:
            first, motion = anchors[run[-1]]
            direct, corners = motion @ motions[first], corners_of(middle_of(bounds))
            if abs(moved(direct, corners) - moved(motions[-1], corners)).max() < AGREEMENT:
                motions[-1] = direct
        for gain, offset, noise, misfit in fits["numbers"].tolist():
            lighting.append((key_gain * gain, key_gain * offset + key_offset))
            noises.append((key_gain * noise, misfit))
    union = _union(bounds, motions)
    back = np.array([[1, 0, union.left], [0, 1, union.top], [0, 0, 1]])
    return Steadied(
        Window(0, 0, union.width, union.height),
        np.array(union[:2]),
        [motion @ back for motion in motions],
        lighting,
        _usual(noises),
    )


def _anchors(frames: Frames, work: WorkFolder, pool: Workers) -> dict[int, tuple[int, np.ndarray]]:
    """By key frame: a far earlier one, and the motion since. Along a chain, errors add up."""
    count, anchors = len(frames), dict[int, tuple[int, np.ndarray]]()
    runs = [
        range(first, min(first + ANCHOR_FRAMES + 1, count), KEY_FRAMES)
        for first in range(0, count - 2 * KEY_FRAMES, ANCHOR_FRAMES)
    ]
    do(pool, partial(_anchor_span, work), _spans(frames, runs), "anchoring", silent)
    for run in runs:
        motions = work.read("anchors", (run.start,))["motions"]
        anchors |= {n: (run.start, m) for n, m in zip(run[1:], motions, strict=False)}
    return anchors


def _spans(frames: Frames, runs: list[range]) -> list[Span]:
    return [(r.start, [frames[n] for n in r], [frames.listed[n].label for n in r]) for r in runs]


def _fit_span(work: WorkFolder, aligns: bool, span: Span) -> None:
    first, scenes, labels = span
    if not work.has("fits", (first,)):
        motions, *numbers = zip(*register(scenes, labels, aligns), strict=True)
        work.write("fits", (first,), motions=np.array(motions), numbers=np.transpose(numbers))


def _anchor_span(work: WorkFolder, span: Span) -> None:
    """Key frames against the first of them, for as long as they show its ground."""
    first, scenes, labels = span
    if not work.has("anchors", (first,)):
        motions = []
        with suppress(SceneError):
            for fit in register(scenes, labels, True):
                motions.append(fit.motion)
        work.write("anchors", (first,), motions=np.reshape(motions, (-1, 3, 3)))


def _union(bounds: Window, motions: list[np.ndarray]) -> Window:
    corners = np.vstack([moved(np.linalg.inv(motion), corners_of(bounds)) for motion in motions])
    most = bounds.padded(int(MOST_DRIFT * max(bounds)))
    return Window(*map(round, (*corners.min(axis=0), *corners.max(axis=0)))).clipped(most)


def _usual(noises: list[tuple[float, float]]) -> Noise:
    fresh = [pair for pair in noises if pair[0] > REPEATED]
    levels, misfit = np.median(fresh if len(fresh) >= len(noises) / 10 else noises, axis=0).tolist()
    return Noise(max(levels, LEAST_NOISE), max(misfit, LEAST_MISFIT))
