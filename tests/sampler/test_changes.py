"""Every change of energy that a sampler acts on is the true one."""

import numpy as np
import pytest
from energy import plain
from energy.plain import EVERY_TERM, random_rows
from sampler.worlds import COMPILED, rough_ground

from mppflow.energy.item import no_rows
from mppflow.sampler.compiled import coloured_cells
from mppflow.sampler.schedule import Schedule, cell_side

BUSY = Schedule(effort=0.15, births=0.35, diffusion=0.1, intensity=1.0)


def log_intensities(changes):
    return -EVERY_TERM.constant - changes @ EVERY_TERM.weights


def test_totals_and_changes_match_the_definition(engine):
    rows, sampler = random_rows(12, 32), engine.sampler(EVERY_TERM)
    whole = plain.values(EVERY_TERM, rows).sum(axis=0)
    without = [plain.values(EVERY_TERM, np.delete(rows, i, 0)).sum(axis=0) for i in range(12)]
    assert (whole != 0).all()
    assert sampler.total(rows) == pytest.approx(plain.total(EVERY_TERM, rows))
    np.testing.assert_allclose(sampler.changes(rows), whole - without, atol=1e-5)


def test_shares_sum_to_the_log_intensity(engine):
    rows, sampler = random_rows(40, 70, seed=1) - np.eye(9)[0] * 30, engine.sampler(EVERY_TERM)
    gains = [sampler.total(np.delete(rows, i, 0)) - sampler.total(rows) for i in range(40)]
    np.testing.assert_allclose(log_intensities(sampler.changes(rows)), gains, atol=1e-9)


def test_pruning_matches_a_naive_loop(engine):
    rows = random_rows(60, 80, seed=2)
    left, expected = list(range(60)), np.empty((60, len(EVERY_TERM.terms)))
    while left:
        changes = COMPILED.sampler(EVERY_TERM).changes(rows[left])
        weakest = log_intensities(changes).argmin()
        expected[left.pop(weakest)] = changes[weakest]
    pruned = engine.sampler(EVERY_TERM).changes(rows, pruning=True)
    np.testing.assert_allclose(pruned, expected, atol=1e-9)
    assert -log_intensities(pruned).sum() == pytest.approx(COMPILED.sampler(EVERY_TERM).total(rows))


@pytest.mark.parametrize("pruning", [False, True])
def test_no_objects_and_one(engine, pruning):
    sampler, one = engine.sampler(EVERY_TERM), random_rows(1, 10)
    assert sampler.total(no_rows()) == 0
    assert sampler.changes(no_rows(), pruning).shape == (0, len(EVERY_TERM.terms))
    np.testing.assert_allclose(sampler.changes(one, pruning), plain.values(EVERY_TERM, one))


def test_accumulated_changes_equal_a_recomputation(engine):
    sites, window = rough_ground(84)
    free, around = window.padded(-10), random_rows(50, 84, seed=3)
    frozen = around[~free.contains(around)]
    chain = engine.chain(EVERY_TERM, sites, free, frozen)
    for number in range(3):
        chain.sweep(BUSY, 1.0, 0, number)
    rows = chain.rows
    assert free.contains(rows).sum() > 20
    assert sorted(map(tuple, rows[~free.contains(rows)])) == sorted(map(tuple, frozen))
    assert chain.energy == pytest.approx(engine.sampler(EVERY_TERM).total(rows), abs=1e-8)
    assert chain.energy == pytest.approx(plain.total(EVERY_TERM, rows), abs=1e-4)


def test_cells_of_one_colour_commute(engine):
    sites, window = rough_ground(160)
    colours = coloured_cells(window, cell_side(EVERY_TERM.reach), 0, 0)
    cells, schedule = max(colours, key=len), BUSY._replace(effort=0.03)

    def after(*visits):
        chain = engine.chain(EVERY_TERM, sites, window, random_rows(150, 160))
        for visit in visits:
            chain.visit(visit, schedule, 1.0, 0, 0)
        return chain.rows

    together = after(cells)
    assert len(cells) >= 4 and len(together) != 150
    np.testing.assert_allclose(after(*cells[::-1, None]), together, atol=1e-6)


def test_cells_cover_the_window_once_and_keep_their_colours_apart():
    _, window = rough_ground(100)
    colours, covered = coloured_cells(window.padded(-3), 20, 5, 7), np.zeros((100, 100), int)
    for cells in colours:
        gaps = np.maximum(cells[:, None, :2] - cells[:, 2:], cells[:, :2] - cells[:, None, 2:])
        assert (gaps.max(axis=2)[~np.eye(len(cells), dtype=bool)] >= 20).all()
        for left, top, right, bottom in cells:
            covered[top:bottom, left:right] += 1
    assert (covered == np.pad(np.ones((94, 94)), 3)).all()
