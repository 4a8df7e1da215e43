"""Fitting an energy's weights by a linear programme."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from mppflow.energy.energy import Energy
from mppflow.errors import RunError
from mppflow.learning.cases import Case
from mppflow.learning.spoiling import Inequalities, fit_to_spoiled
from mppflow.learning.truth import least_weights
from mppflow.progress import Progress, silent

LASSO = 0.5  # on the weights' sizes, against the sum of shortfalls


def fit(
    energy: Energy,
    cases: Sequence[Case],
    *,
    within: float | None = None,
    seed: int = 0,
    progress: Progress = silent,
) -> Energy:
    """The terms' parameters stay as they are. `within` matches by distance, in pixels.

    Real labels contradict each other, so every inequality has a slack, whose sum is minimised.
    """
    return fit_to_spoiled(_solve, energy, cases, within, seed, progress)


def _solve(energy: Energy, inequalities: Inequalities) -> np.ndarray:
    differences, margins = inequalities
    # The unknowns: the solution's positive part, its negative part, and the slacks.
    least = np.array([-np.inf, *least_weights(energy)])
    price = np.array([0.0, *np.full(len(energy.terms), LASSO)])
    bounds = [(max(value, 0), np.inf) for value in least]
    bounds += [(0, max(-value, 0)) for value in least] + [(0, np.inf)] * len(margins)
    signed = sparse.csr_array(np.hstack([differences, -differences]))
    result = linprog(
        np.concatenate([price, price, np.ones(len(margins))]),
        A_ub=-sparse.hstack([signed, sparse.eye_array(len(margins))]),
        b_ub=-margins,
        bounds=bounds,
        method="highs-ipm",
    )
    if not result.success:
        raise RunError(f"the linear programme failed ({result.message}): try --method margin")
    positive, negative = result.x[: 2 * len(least)].reshape(2, -1)
    return positive - negative
