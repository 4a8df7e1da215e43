"""How long and how hot a chain runs, and with which moves. None of it depends on the chunk."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray


class Schedule(NamedTuple):
    hottest: float = 0.05
    coldest: float = 0.01
    sweeps: int = 4  # each visits every cell once, at one temperature
    effort: float = 1.0  # steps in a visit, for each unit of the cell's birth mass
    births: float = 0.2  # their share of the steps, and that of deaths
    diffusion: float = 0.05  # its share; the remaining steps are runs of exact shifts
    diffusion_step: float = 0.02  # γ
    intensity: float = 10.0  # ν: objects a pixel of the reference process, uniform in the bins
    jumps: tuple[tuple[str, float], ...] = ()  # further moves by name, each with its own effort
    cooling: str = "geometric"  # or "adaptive", where `sweeps` only sets the first rate

    def temperatures(self) -> NDArray[np.float64]:
        return np.geomspace(self.hottest, self.coldest, self.sweeps)

    def cool(self) -> "Schedule":
        """The second half, for places that have been annealed once."""
        middle = math.sqrt(self.hottest * self.coldest)
        return self._replace(hottest=middle, sweeps=(self.sweeps + 1) // 2)


def cell_side(reach: float) -> int:
    """Cells of one colour are this far apart, so no object neighbours two. Even, like sites."""
    return 2 * max(math.ceil(reach), 8)
