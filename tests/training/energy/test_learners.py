from dataclasses import replace
from functools import cache, partial

import numpy as np
import pytest
from training.energy.maps import RANGES, drawn_from, rows_and_strays

from mppflow.energy.energy import Energy
from mppflow.energy.item import by_falling_logit
from mppflow.energy.maps import no_maps
from mppflow.evaluation.detections import match_objects, summarise
from mppflow.models.cnn.defaults import starting_energy
from mppflow.models.registry import weighted
from mppflow.sampler.annealing import Schedule
from mppflow.sampler.compiled.sampler import CompiledSampler
from mppflow.training.energy import contrastive, max_margin, pseudolikelihood
from mppflow.training.energy import max_margin as linear
from mppflow.training.energy import max_margin as margin
from mppflow.training.energy.contrastive import ContrastiveSettings

QUICK = ContrastiveSettings(steps=80, batch=3, rate=0.12)
LEARNERS = {
    "pseudolikelihood": pseudolikelihood.fit,
    "contrastive": partial(contrastive.fit, contrast=QUICK),
    "as published": partial(contrastive.fit, contrast=QUICK._replace(at_minima=False)),
    "margin": margin.fit_margin,
    "linear": linear.fit_linear,
}
# It believes in the noise, and takes company for a bad sign.
MISLED = Energy(
    -12.0,
    (
        weighted("position", 3.0),
        weighted("width", 0.5),
        weighted("length", 0.5),
        weighted("angle", -1.0),
        weighted("overlap", 20.0, threshold=0.15),
        weighted("crowd", 1.0, gain=3.0),
    ),
    RANGES,
)


def weights_of(energy):
    return {entry.name: entry.weight for entry in energy.terms}


@cache
def fitted(method):
    return LEARNERS[method](MISLED, [rows_and_strays(seed) for seed in range(8)], within=3.0)


def average_precision(energy, case):
    sampler = CompiledSampler(energy)
    rows = sampler.anneal(case.sites, case.bounds, Schedule(), 0)
    rows = rows[by_falling_logit(rows)]
    score = -sampler.changes_in_order(rows) @ energy.weights
    # The labels' angles are random, so only the centres can agree.
    return summarise([match_objects(rows[:, :5], score, case.objects, case.difficult, within=3)]).ap


@pytest.mark.parametrize("method", LEARNERS)
def test_company_is_learned_to_tell_objects_from_strays(method):
    unseen, energy = rows_and_strays(99), fitted(method)
    assert weights_of(energy)["crowd"] < 0
    assert average_precision(MISLED, unseen) < 0.85
    assert average_precision(replace(energy, constant=energy.constant - 2), unseen) > 0.9


@pytest.mark.parametrize("method", ["as published", "margin", "linear"])
def test_a_term_of_pure_noise_gets_a_weight_near_0(method):
    weights = weights_of(fitted(method))
    # Beside the marks that do inform, since a margin fixes no scale. It began at twice their size.
    assert abs(weights["angle"]) < 0.2 * (weights["width"] + weights["length"]) / 2
    assert min(weights["width"], weights["length"]) > 0.3


def test_contrastive_divergence_does_not_rank_by_how_sure_the_marks_are():
    """Objects and strays alike have sharp or vague marks, and labels lie near the likeliest."""

    def half_vague(seed):
        case = rows_and_strays(seed)
        costs, is_vague = case.sites.costs.copy(), (case.sites.places[:, 0] - 5) // 18 % 2 == 0
        costs[is_vague] = costs[is_vague] // 8 + 60
        return replace(case, sites=case.sites._replace(costs=costs))

    start, unseen = starting_energy("rectangle", RANGES), half_vague(99)
    cases = [half_vague(seed) for seed in range(8)]
    energy = LEARNERS["contrastive"](start, cases, within=3.0)
    weights = weights_of(energy)
    assert max(weights["width"], weights["length"]) < 0.1 * weights["position"]
    assert average_precision(energy, unseen) > average_precision(start, unseen)


def test_contrastive_divergence_keeps_the_doubtful_objects_and_no_doubles():
    case, energy = rows_and_strays(99), fitted("contrastive")
    rows = CompiledSampler(energy).anneal(case.sites, case.bounds, Schedule(), 0)
    strays = 7 * 4
    assert len(rows) == pytest.approx(len(case.objects) + strays, abs=3)


def test_the_default_learner_leaves_pure_noise_at_the_least_weight_of_a_data_term():
    assert weights_of(fitted("pseudolikelihood"))["angle"] == pytest.approx(0.1, abs=0.05)


def test_the_weights_and_parameters_that_drew_the_scenes_are_recovered():
    def energy(constant, position, width, angle, isolation, ratio, mean):
        terms = (
            weighted("position", position),
            weighted("width", width),
            weighted("angle", angle),
            weighted("isolation", isolation, radius=4),
            weighted("ratio", ratio, mean=mean, spread=0.15),
        )
        return Energy(constant, terms, RANGES)

    true = energy(2.0, 2.0, 0.8, 0.0, -1.0, 1.5, 0.55)
    cases = [drawn_from(true, seed) for seed in range(24)]
    plain = ContrastiveSettings(
        120, 6, 24, 0.08, (1.0,), jitter=0, energy_penalty=0, weight_penalty=0
    )._replace(at_minima=False, kept=0)
    got = contrastive.fit(energy(3.0, 1.0, 0.3, -0.4, 0.0, 0.5, 0.45), cases, contrast=plain)
    assert got.weights == pytest.approx(true.weights, rel=0.25, abs=0.1)
    assert got.constant == pytest.approx(true.constant, abs=0.7)
    assert got.terms[-1].parameters == pytest.approx((0.55, 0.15), abs=0.04)


def test_each_inequality_is_the_change_of_energy_of_one_edit(monkeypatch):
    """Edits are measured many at a time. One at a time, by whole energies, must give the same."""
    together, sizes = max_margin._added_costs, []

    def checked(energy, standing, added):
        costs, sampler = together(energy, standing, added), CompiledSampler(energy)
        alone = [
            sampler.total(np.vstack([standing, row])) - sampler.total(standing) for row in added
        ]
        assert costs @ [energy.constant, *energy.weights] == pytest.approx(alone)
        sizes.append(len(added))
        return costs

    monkeypatch.setattr(max_margin, "_added_costs", checked)
    margin.fit_margin(MISLED, [rows_and_strays(0)])
    assert max(sizes) > 3


@pytest.mark.parametrize("method", ["contrastive", "margin", "linear"])
def test_bare_points_are_learned_from(method):
    def as_points(case):
        return replace(case, objects=case.objects * [1, 1, np.nan, np.nan, np.nan])

    start = starting_energy("point", RANGES)
    quick = (
        {"contrast": ContrastiveSettings(steps=25, batch=2, rate=0.12)}
        if method == "contrastive"
        else {}
    )
    cases = [as_points(rows_and_strays(seed)) for seed in range(3)]
    energy = LEARNERS[method](start, cases, within=3.0, **quick)
    assert weights_of(energy)["repulsion"] > 0
    assert weights_of(energy)["crowd"] < weights_of(start)["crowd"]


@pytest.mark.parametrize("method", LEARNERS)
def test_maps_that_show_nothing_leave_the_energy_as_it_is(method):
    assert LEARNERS[method](MISLED, [replace(rows_and_strays(0), sites=no_maps())]) == MISLED
