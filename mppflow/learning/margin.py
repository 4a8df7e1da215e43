"""Fitting an energy's weights with a soft margin, as a support vector machine is fitted."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import Bounds, minimize

from mppflow.energy.energy import Energy
from mppflow.learning.cases import Case
from mppflow.learning.spoiling import inequalities_of, with_solution
from mppflow.learning.truth import least_weights
from mppflow.progress import Progress, silent

RIDGE = 0.5  # on the squared weights, against the sum of squared shortfalls


def fit(
    energy: Energy,
    cases: Sequence[Case],
    *,
    within: float | None = None,
    seed: int = 0,
    progress: Progress = silent,
) -> Energy:
    """The terms' parameters stay as they are. `within` matches by distance, in pixels."""
    differences, margins = inequalities_of(energy, cases, within, seed, progress)
    if not len(margins):
        return energy
    ridge = np.array([0.0, *np.full(len(energy.terms), RIDGE)])

    def loss(solution: np.ndarray) -> tuple[float, np.ndarray]:
        shortfall = np.maximum(margins - differences @ solution, 0)
        value = shortfall @ shortfall + ridge @ solution**2
        return value / 2, ridge * solution - shortfall @ differences

    start, bounds = [energy.constant, *energy.weights], Bounds([-np.inf, *least_weights(energy)])
    return with_solution(energy, minimize(loss, start, jac=True, bounds=bounds, tol=1e-12).x)
