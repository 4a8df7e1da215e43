"""Ortner's adaptive cooling: slower where the energy is falling, and faster where it is not."""

from collections.abc import Callable
from itertools import count

import numpy as np

from mppflow.sampler.schedule import Schedule

BLOCKS = 10  # of a period, which has the steps of one sweep
SLOWING = 0.85  # the power to which the rate is raised
TOLERANCE = 0.01
SLOWEST = 0.99
PATIENCE = 10  # periods for each of the schedule's sweeps, after which it stops holding

# From a schedule, a temperature and a sweep's number, the energy after that sweep.
Sweep = Callable[[Schedule, float, int], float]


def cool_adaptively(sweep: Sweep, schedule: Schedule) -> None:
    """From `hottest` to `coldest`, starting at the rate of the geometric schedule."""
    if not schedule.sweeps:
        return
    jumps = tuple((name, effort / BLOCKS) for name, effort in schedule.jumps)
    block, numbers = schedule._replace(effort=schedule.effort / BLOCKS, jumps=jumps), count()

    def period(temperature: float) -> np.ndarray:
        return np.array([sweep(block, temperature, next(numbers)) for _ in range(BLOCKS)])

    rate = min((schedule.coldest / schedule.hottest) ** (1 / max(schedule.sweeps - 1, 1)), SLOWEST)
    temperature, is_held = schedule.hottest, False
    reference = period(temperature).mean()
    for _ in range(PATIENCE * schedule.sweeps):
        if temperature <= schedule.coldest:
            return
        tried = temperature if is_held else max(rate * temperature, schedule.coldest)
        energies = period(tried)
        # In equilibrium, some blocks rise to the mean of the period before.
        level = np.count_nonzero(energies >= reference - TOLERANCE)
        if not level:
            rate = min(rate**SLOWING, SLOWEST)
        elif 2 * level >= BLOCKS and not is_held:
            rate **= 1 / SLOWING
        if level or is_held:
            temperature, reference = tried, energies.mean()
        is_held = not level
    for rest in np.geomspace(temperature, schedule.coldest, schedule.sweeps):
        period(rest)
