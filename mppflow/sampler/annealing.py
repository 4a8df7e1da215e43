"""What both samplers do alike: the stages of annealing, and the cells of a sweep."""

from collections.abc import Callable
from functools import partial
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from mppflow.energy.item import LOGIT, Rows
from mppflow.sampler.cooling import cool_adaptively
from mppflow.sampler.schedule import Schedule
from mppflow.shapes.objects import Objects
from mppflow.shapes.window import Window

FINAL_DESCENTS = 2


class AnyChain(Protocol):
    @property
    def rows(self) -> Rows: ...

    @property
    def energy(self) -> float: ...

    def sweep(self, schedule: Schedule, temperature: float, seed: int, number: int) -> None: ...

    def offer(self, objects: Objects) -> None: ...

    def descend(self) -> None: ...


def annealed(
    chain: AnyChain,
    offer_peaks: Callable[[], None],
    free: Window,
    schedule: Schedule,
    seed: int,
    proposals: Rows | None,
) -> Rows:
    """Each sampler offers its own peaks, which so stay on its device."""
    chain.descend()
    if proposals is not None:
        chain.offer(proposals[np.argsort(-proposals[:, LOGIT], kind="stable")])
    offer_peaks()
    if schedule.cooling == "adaptive":
        cool_adaptively(partial(_energy_after_sweep, chain, seed), schedule)
    else:
        for number, temperature in enumerate(schedule.temperatures()):
            chain.sweep(schedule, temperature, seed, number)
    offer_peaks()  # a short chain cannot be trusted to find again what it let go
    for _ in range(FINAL_DESCENTS):
        chain.descend()
    rows = chain.rows
    return rows[free.contains(rows)]


def _energy_after_sweep(
    chain: AnyChain, seed: int, schedule: Schedule, temperature: float, number: int
) -> float:
    chain.sweep(schedule, temperature, seed, number)
    return chain.energy


def coloured_cells(free: Window, side: int, seed: int, sweep: int) -> list[NDArray[np.int64]]:
    """The cells of each of four colours, as rows of a window's edges.

    The grid is anchored to the scene, and moves between sweeps so that objects can cross its lines.
    """
    x, y = (2 * np.random.default_rng([seed, sweep]).integers(side // 2, size=2)).tolist()
    colours: list[list[tuple[int, ...]]] = [[], [], [], []]
    rows = _spans(free.top, free.bottom, y, side)
    for odd_column, left, right in _spans(free.left, free.right, x, side):
        for odd_row, top, bottom in rows:
            colours[odd_column + 2 * odd_row].append((left, top, right, bottom))
    return [np.array(cells, np.int64).reshape(-1, 4) for cells in colours]


def _spans(start: int, end: int, offset: int, side: int) -> list[tuple[int, int, int]]:
    """The parity and the edges of each cell along one axis."""
    edges = range(start - (start - offset) % side, end, side)
    return [((at - offset) // side % 2, max(at, start), min(at + side, end)) for at in edges]
