"""Fitting an energy's weights with a soft margin, as a support vector machine is fitted."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import Bounds, minimize

from mppflow.energy.energy import Energy
from mppflow.learning.cases import Case
from mppflow.learning.spoiling import Inequalities, fit_to_spoiled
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
    return fit_to_spoiled(_solve, energy, cases, within, seed, progress)


def _solve(energy: Energy, inequalities: Inequalities) -> np.ndarray:
    differences, margins = inequalities
    ridge = np.array([0.0, *np.full(len(energy.terms), RIDGE)])

    def loss(solution: np.ndarray) -> tuple[float, np.ndarray]:
        shortfall = np.maximum(margins - differences @ solution, 0)
        value = shortfall @ shortfall + ridge @ solution**2
        return value / 2, ridge * solution - shortfall @ differences

    start, bounds = [energy.constant, *energy.weights], Bounds([-np.inf, *least_weights(energy)])
    return minimize(loss, start, jac=True, bounds=bounds, tol=1e-12).x
