"""Fitting an energy so that each object's Papangelou intensity is its odds of being real.

This is the logistic form of the pseudo-likelihood (Baddeley et al., 2014), with the annealer's own
mistakes as the dummy points. Unlike the other fits, it learns from the very ranking that users get.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from mppflow.energy.energy import Energy, WeightedTerm
from mppflow.energy.item import Rows, best_looking_first
from mppflow.energy.tensors import links_of, parameters_of, term_changes_in_order
from mppflow.evaluation.matching import match_objects
from mppflow.learning.cases import Case
from mppflow.progress import Progress, silent
from mppflow.sampler.compiled import CompiledSampler
from mppflow.sampler.schedule import Schedule

ROUNDS, ITERATIONS = 2, 40
TAIL = 4.0  # the constant is lowered by this, so that objects with odds of e⁻⁴ are still found
PULL = 2.0  # towards the starting values, in objects' worth of evidence
FULL_SCENE = 60  # objects
LEAST_DATA_WEIGHT = 0.1  # these terms also give each object its place and size
# Objects that these terms forbid are never among the candidates, so nothing can be learned of them.
EXCLUDING = ("overlap", "repulsion")


def fit(
    energy: Energy,
    cases: Sequence[Case],
    *,
    within: float | None = None,
    seed: int = 0,
    progress: Progress = silent,
) -> Energy:
    """`within` matches objects without marks to the truth by distance, in pixels."""
    start = energy
    for number in range(ROUNDS):
        progress("fitting the energy", number, ROUNDS)
        rows, real, say = candidates(energy, cases, within, seed)
        if 0 < real.sum() < np.count_nonzero(say):
            energy = fit_to_candidates(energy, start, rows, real, say)
    progress("fitting the energy", ROUNDS, ROUNDS)
    return energy


def candidates(
    energy: Energy, cases: Sequence[Case], within: float | None, seed: int
) -> tuple[Rows, np.ndarray, np.ndarray]:
    """What is found in all cases laid side by side, which is real, and how much each counts."""
    sampler, left, parts = CompiledSampler(energy), 0.0, []
    for case in cases:
        rows = sampler.anneal(case.sites, case.bounds, Schedule(sweeps=0), seed)
        rows = rows[best_looking_first(rows)]
        strength = -sampler.changes_in_order(rows) @ energy.weights
        matches = match_objects(rows[:, :5], strength, case.objects, case.difficult, within=within)
        rows[:, 0] += left - case.bounds.left
        left += case.bounds.width + 2 * energy.reach
        # Objects of one scene are much alike, so a vast car park must not outvote all the rest.
        say = ~matches.ignored / np.sqrt(max(matches.truths / FULL_SCENE, 1))
        parts.append((rows, matches.hit, say))
    rows, real, say = map(np.concatenate, zip(*parts, strict=True))
    return rows, real, say


def fit_to_candidates(
    energy: Energy, start: Energy, rows: Rows, real: np.ndarray, say: np.ndarray
) -> Energy:
    links, table = links_of(energy, rows), torch.from_numpy(rows)
    target, counted = torch.from_numpy(real).double(), torch.from_numpy(say)
    origin = _vector(start, table)
    # Parameters differ in size a thousandfold, and are moved in proportion.
    unit = origin.abs().clamp(min=1) * _is_free(energy, table)
    step = ((_vector(energy, table) - origin) / unit.clamp(min=1)).requires_grad_()
    floor = table.new_tensor([_least_weight(entry) for entry in energy.terms])
    sizes = [1, len(energy.terms), *(len(entry.parameters) for entry in energy.terms)]
    optimiser = torch.optim.LBFGS([step], max_iter=ITERATIONS, line_search_fn="strong_wolfe")

    def unpacked() -> tuple[Tensor, Tensor, list[Tensor]]:
        constant, weights, *parameters = (origin + unit * step).split(sizes)
        return constant[0], torch.maximum(weights, floor), parameters

    def loss() -> Tensor:
        optimiser.zero_grad()
        constant, weights, parameters = unpacked()
        changes = term_changes_in_order(energy, table, links, parameters)
        log_odds = -TAIL - constant - changes @ weights
        misfit = functional.binary_cross_entropy_with_logits(log_odds, target, counted)
        total = misfit + PULL * step.square().sum() / (2 * len(target))
        total.backward()
        return total

    with torch.enable_grad():
        optimiser.step(loss)
    constant, weights, parameters = unpacked()
    terms = (
        replace(entry, weight=weight, parameters=tuple(values.tolist()))
        for entry, weight, values in zip(energy.terms, weights.tolist(), parameters, strict=True)
    )
    return replace(energy, constant=constant.item(), terms=tuple(terms))


def _vector(energy: Energy, like: Tensor) -> Tensor:
    weights = like.new_tensor([energy.constant, *energy.weights])
    return torch.cat([weights, *parameters_of(energy, like)])


def _is_free(energy: Energy, like: Tensor) -> Tensor:
    free = [entry.term.kind not in EXCLUDING for entry in energy.terms]
    repeats = [len(entry.parameters) for entry in energy.terms]
    return like.new_tensor([True, *free, *np.repeat(free, repeats)])


def _least_weight(entry: WeightedTerm) -> float:
    return LEAST_DATA_WEIGHT if entry.term.is_data and entry.weight > 0 else -np.inf
