"""Contrastive divergence: lower the energy of the truth, and raise that of the sampler's draws.

After Mabon, Ortner and Zerubia (Remote Sensing, 2024). At a temperature of 1, without jitter or
penalties, it is a stochastic gradient ascent of the likelihood.

That explains where round a peak of the maps people put their labels, whereas a score must tell
which peaks are objects. So the truth and the draws are compared at their local minima.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mppflow.energy.energy import Energy
from mppflow.energy.item import Rows, no_rows
from mppflow.energy.maps import lay_out
from mppflow.energy.tensors import links_of, parameters_of, term_values
from mppflow.sampler.annealing import Schedule
from mppflow.sampler.compiled.sampler import Chain, CompiledSampler
from mppflow.sampler.peaks import local_maxima
from mppflow.shapes import COLUMNS, WIDTH, Objects, Window
from mppflow.training.cases import Case
from mppflow.training.energy.pseudolikelihood import EXCLUDING, FULL_SCENE
from mppflow.training.energy.truth import is_reachable, jittered, least_weights, points_of, rows_at
from mppflow.utils.progress import Progress, silent

SIDE = 128
RESUMED = 0.99
# No diffusion: it is not exact, and its bias would be learned.
MOVES = Schedule(effort=4.0, births=0.4, diffusion=0.0)
SWEEPS, FIRST_SWEEPS = 2, 6
KEEPING = -1e4  # a constant with which a descent drops no object


class ReplayPatch:
    """A patch of labelled maps, with a persistent chain for each temperature.

    The truth round the patch stays in place, so that its edge is like anywhere else.
    """

    def __init__(self, energy: Energy, case: Case, window: Window) -> None:
        around = window.padded(int(2 * energy.reach) + 1).clipped(case.bounds)
        self.window, self._ranges = window, energy.ranges
        self._maps = maps = lay_out(case.sites, around)
        objects = case.known[is_reachable(maps, around, case.objects)]
        points, inside = points_of(objects, maps, energy.ranges), window.contains(objects)
        self._points, self._frame = points[inside], rows_at(points[~inside], maps, energy.ranges)
        self.peaks = local_maxima(maps, energy.ranges, window)[0]
        self._last: dict[float, Rows] = {}
        # Objects of one scene are much alike, so a vast car park must not outvote all the rest.
        self.importance = max(len(case.objects) / FULL_SCENE, 1) ** -0.5

    def truth(self, jitter: float, rng: np.random.Generator) -> Rows:
        points = jittered(self._points, jitter, self._maps, self.window, rng)
        return np.vstack([rows_at(points, self._maps, self._ranges), self._frame])

    def sample(self, energy: Energy, temperature: float, rng: np.random.Generator) -> Rows:
        resumes = temperature in self._last and rng.random() < RESUMED
        present = self._last[temperature] if resumes else self._frame
        chain = Chain(energy, self._maps, self.window, present)
        if not resumes:
            chain.offer(self.peaks[rng.random(len(self.peaks)) < rng.uniform(0.5, 1)])
        seed = int(rng.integers(2**31))
        for number in range(SWEEPS if resumes else FIRST_SWEEPS):
            chain.sweep(MOVES, temperature, seed, number)
        self._last[temperature] = chain.rows
        return self._last[temperature]

    def rows_of(self, objects: Objects) -> Rows:
        return rows_at(points_of(objects, self._maps, self._ranges), self._maps, self._ranges)

    def at_minima(self, energy: Energy, rows: Rows) -> Rows:
        """Move each of the patch's objects downhill, from the likeliest marks of its place."""
        objects = rows[self.window.contains(rows), :COLUMNS]
        objects[:, WIDTH:] = np.nan
        present = np.vstack([self.rows_of(objects), self._frame])
        chain = Chain(replace(energy, constant=KEEPING), self._maps, self.window, present)
        chain.descend()
        return chain.rows


def replay_patches(
    energy: Energy, cases: Sequence[Case], count: int, rng: np.random.Generator
) -> list[ReplayPatch]:
    """Draw at most `count` of the patches in which the network sees anything."""
    places = [
        (case, Window(x, y, x + SIDE, y + SIDE).clipped(case.bounds))
        for case in cases
        for x, y in (np.unique(case.sites.places // SIDE, axis=0) * SIDE).tolist()
    ]
    places = [(case, window) for case, window in places if not window.is_empty]
    return [ReplayPatch(energy, *places[index]) for index in rng.permutation(len(places))[:count]]


# A constant that keeps the doubtful tail would flood the warm chains. So it starts high, and alone
# changes until the chains hold about as many objects as the truth.
FIRST_LEVEL, WARM_UP_STEPS = 8.0, 12


class ContrastiveSettings(NamedTuple):
    """The hyperparameters of the fit."""

    steps: int = 120
    batch: int = 16
    patches: int = 320  # few enough for the chains to be resumed
    rate: float = 0.04  # Adam's, as a share of each unknown's size; it falls to 0
    temperatures: tuple[float, ...] = (1.0, 1e-2, 1e-4)
    jitter: float = 0.1  # of the truth, in pixels and bins
    energy_penalty: float = 1.0  # γ, on each configuration's mean |V|
    weight_penalty: float = 0.01  # on Σ |weight|, for each patch
    parameters: bool = True  # whether the priors' parameters are learned too
    at_minima: bool = True  # whether objects are compared there, or where they lie, as published
    kept: float = (
        0.99  # the share of the maps' peaks that the final constant lets the annealer keep
    )


def fit(
    energy: Energy,
    cases: Sequence[Case],
    *,
    within: float | None = None,
    seed: int = 0,
    progress: Progress = silent,
    contrast: ContrastiveSettings = ContrastiveSettings(),  # noqa: B008
) -> Energy:
    """Fit the weights and the priors' parameters. `within` is unused: nothing is matched."""
    rng = np.random.default_rng(seed)
    patches = replay_patches(energy, cases, contrast.patches, rng)
    truth = _side_by_side(energy, patches, [patch.truth(0, rng) for patch in patches])
    if not len(truth):
        return energy
    temperatures = sorted(contrast.temperatures, reverse=True)
    unknowns = _Unknowns(energy, truth, len(temperatures), contrast.parameters)
    optimiser = torch.optim.Adam([unknowns.step], betas=(0.8, 0.98))
    importance = np.array([patch.importance for patch in patches])
    size = min(contrast.batch, len(patches))
    for number in range(-WARM_UP_STEPS, contrast.steps):
        chosen = rng.choice(len(patches), size, replace=False, p=importance / importance.sum())
        optimiser.zero_grad()
        for chain, energy in enumerate(unknowns.settled()):
            turn = (chain + number) % len(temperatures)
            if not (batch := [patches[index] for index in chosen[turn :: len(temperatures)]]):
                continue
            truths = [patch.truth(contrast.jitter, rng) for patch in batch]
            draws = [patch.sample(energy, temperatures[chain], rng) for patch in batch]
            excess = (_count(batch, draws) + 1) / (_count(batch, truths) + 1)
            if number < 0:
                unknowns.raise_level(chain, 0.7 * float(np.clip(np.log(excess), -2, 2)))
                continue
            both = truths + draws
            if contrast.at_minima:
                both = [p.at_minima(energy, rows) for p, rows in zip(2 * batch, both, strict=True)]
            with torch.enable_grad():
                loss = _loss(energy, unknowns.values(chain), batch, both, contrast)
                # Damped in a flood of objects, whose gradient would stall Adam for long after.
                (loss / size / max(excess / 2, 1)).backward()
        if number >= 0:
            ramp = min(1, 1.5 * (1 - number / contrast.steps))
            optimiser.param_groups[0]["lr"] = contrast.rate * ramp
            optimiser.step()
            progress("fitting the energy", number + 1, contrast.steps)
    return _with_tail(unknowns.settled()[-1], patches, contrast.kept)


def _with_tail(energy: Energy, patches: list[ReplayPatch], kept: float) -> Energy:
    """Lower the constant until that share of the maps' peaks would each, alone, lower the energy.

    The learned one keeps as many objects as are true, and a ranking needs the doubtful ones too.
    """
    rows = np.vstack([patch.rows_of(patch.peaks) for patch in patches])
    if not kept or not len(rows):
        return energy
    alone = replace(energy, terms=tuple(t for t in energy.terms if t.term.objects == 1))
    costs = CompiledSampler(alone).changes_in_order(rows) @ alone.weights
    return replace(energy, constant=min(energy.constant, -float(np.quantile(costs, kept))))


Values = tuple[Tensor, Tensor, list[Tensor]]  # the constant, the weights and the parameters


class _Unknowns:
    """The constants, the weights and the parameters, as one step from where they started.

    Each chain, from the warmest, has its own constant: with equal ones, a warm chain holds more.
    """

    def __init__(self, energy: Energy, truth: Rows, chains: int, with_parameters: bool) -> None:
        rows, terms = torch.from_numpy(truth), energy.terms
        # The chains make too few doubles to learn what will forbid them under a lower constant.
        excludes = [entry.term.kind in EXCLUDING for entry in terms]
        least = np.where(excludes, energy.weights, least_weights(energy))
        self._start, self._least = energy, torch.from_numpy(least)
        self._sizes = [chains, len(terms), *(len(entry.parameters) for entry in terms)]
        # The first unknowns are levels: a typical object's V. Were they constants, any change of
        # a weight would change the number of objects, and the fit would crawl along a valley.
        self._typical = term_values(energy, rows, links_of(energy, truth)).mean(dim=0)
        weights, levels = torch.from_numpy(energy.weights), rows.new_full([chains], FIRST_LEVEL)
        levels[1:] = 0
        self._origin = torch.cat([levels, weights, *parameters_of(energy, rows)])
        parameters = [(e.term, usual) for e in terms for usual in e.term.defaults.values()]
        units = [
            0.5 * (with_parameters and not term.is_data and term.kind not in EXCLUDING)
            for term, _ in parameters
        ]
        of_weights = (weights.abs() / 2).clamp(min=1).tolist()
        self._unit = rows.new_tensor([*[2.0] * chains, *of_weights, *units])
        # Sizes, spreads and gains, whose defaults are not 0, change by factors and never reach 0.
        is_scale = [False] * (chains + len(terms)) + [usual != 0 for _, usual in parameters]
        self._is_scale = torch.tensor(is_scale)
        self._gauge = int(np.argmax([entry.term.kind == "position" for entry in terms]))
        self.step = torch.zeros_like(self._origin, requires_grad=True)

    def raise_level(self, chain: int, amount: float) -> None:
        self._origin[chain] += amount

    def values(self, chain: int) -> Values:
        """Return one chain's values. Only the warmest chain's gradient can change their scale.

        A cold chain's draws do not depend on it, so it would shrink every weight towards 0.
        """
        change = self._unit * self.step
        moved = torch.where(self._is_scale, self._origin * change.exp(), self._origin + change)
        levels, weights, *parameters = moved.split(self._sizes)
        one = weights[self._gauge].detach() / weights[self._gauge] if chain else 1
        return one * (levels[chain] - self._typical @ weights), one * weights, parameters

    @torch.no_grad()
    def settled(self) -> list[Energy]:
        """Each chain's present energy, once weights under their least have been put back."""
        chains = self._sizes[0]
        place = slice(chains, chains + len(self._least))
        self.step[place].clamp_(min=(self._least - self._origin[place]) / self._unit[place])
        _, weights, parameters = self.values(0)
        terms = tuple(
            replace(entry, weight=weight.item(), parameters=tuple(values.tolist()))
            for entry, weight, values in zip(self._start.terms, weights, parameters, strict=True)
        )
        constants = (self.values(chain)[0].item() for chain in range(chains))
        return [replace(self._start, constant=constant, terms=terms) for constant in constants]


def _count(batch: list[ReplayPatch], configurations: list[Rows]) -> int:
    pairs = zip(batch, configurations, strict=True)
    return sum(int(patch.window.contains(rows).sum()) for patch, rows in pairs)


def _loss(
    energy: Energy,
    unknown: Values,
    batch: list[ReplayPatch],
    configurations: list[Rows],
    contrast: ContrastiveSettings,
) -> Tensor:
    """Sum the loss over the batch. `configurations` are its truths, and then its draws."""
    patches, (constant, weights, parameters) = batch + batch, unknown
    rows = _side_by_side(energy, patches, configurations)
    values = term_values(energy, torch.from_numpy(rows), links_of(energy, rows), parameters)
    each = constant + values @ weights
    split = sum(map(len, configurations[: len(batch)]))
    inside = [p.window.contains(part) for p, part in zip(patches, configurations, strict=True)]
    shares = torch.from_numpy(np.concatenate([mask / max(mask.sum(), 1) for mask in inside]))
    total = each[:split].sum() - each[split:].sum() + contrast.energy_penalty * shares @ each.abs()
    return total + len(batch) * contrast.weight_penalty * weights.abs().sum()


def _side_by_side(energy: Energy, patches: list[ReplayPatch], configurations: list[Rows]) -> Rows:
    """One configuration, in which no patch's objects neighbour another's."""
    pitch, parts = SIDE + 6 * energy.reach + 2, [no_rows()]
    for index, (patch, rows) in enumerate(zip(patches, configurations, strict=True)):
        parts.append(rows.copy())
        parts[-1][:, 0] += index * pitch - patch.window.left
    return np.concatenate(parts)
