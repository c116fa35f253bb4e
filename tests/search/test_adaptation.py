"""Each algorithm's adaptation, driven by chosen scores."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from vscopf.search import JADE, LSHADE, JADEvPS, SaDE, Search, minimize
from vscopf.search.sade import RAND_2


def sphere(x):
    return (x**2).sum(axis=1)


def started(algorithm):
    """A search whose first population has the costs 0, 1, 2, ..."""
    search = Search([-1] * 5, [1] * 5, algorithm, 100_000, seed=0)
    search.tell(np.arange(len(search.ask())))
    return search


def let_win(search, winners):
    cost = np.full(len(search.ask()), 1e6)
    cost[winners] = search.population.cost.min() - 1
    search.tell(cost)


@pytest.mark.parametrize("archive", [True, False])
def test_jade_learns_from_the_winners_only(archive):
    search = started(JADE(10, archive))
    jade, before = search.algorithm, search.population.x
    search.ask()
    jade.f[:2], jade.cr[:2] = [0.3, 0.9], [0.1, 0.3]
    let_win(search, [0, 1])
    assert (jade.mu_f, jade.mu_cr) == pytest.approx((0.45 + 0.075, 0.45 + 0.02))
    assert_array_equal(jade.replaced, before[: 2 if archive else 0])
    let_win(search, slice(None))
    assert len(jade.replaced) == (10 if archive else 0)


def test_jade_vps_on_a_worked_example():
    search = started(JADEvPS(50))
    vps = search.algorithm
    assert (vps.ps_min, vps.ps_max) == (25, 100)

    assert len(search.ask()) == 50
    assert (vps.npn.mean(), vps.npn.std()) == pytest.approx((0.5, 0.1), abs=0.04)  # (16)
    vps.npn[:3] = [0.6, 0.9, 0.9]
    let_win(search, [0, 1, 2])
    assert vps.mu_npn == pytest.approx(0.99 * 0.5 + 0.01 * 0.8)  # (17)
    assert vps.wanted == 63  # (18): 25 + 37.725 rounded up
    assert len(search.population) == 53  # (19), (20): 13 are wanted, and 2.5 rounded up are allowed
    assert_array_equal(search.population.x[50:], search.population.x[:50][search.population.cost[:50] == -1])

    for _ in range(6):
        let_win(search, [])
    history = search.result().history
    assert list(history["population"]) == list(history["updated"]) == [50, 50, 53, 56, 59, 62, 63, 63]
    assert_allclose(history["mu_npn"][1:], 0.503)


def test_jade_vps_updates_fewer_members_but_never_shrinks():
    search = started(JADEvPS(50))
    search.algorithm.mu_npn = 0.11
    let_win(search, [])
    let_win(search, slice(None))
    updated = np.flatnonzero(search.population.cost < 0)
    assert (len(updated), len(search.population)) == (25 + 9, 50)
    assert list(updated) != list(range(34))


@pytest.mark.parametrize(("algorithm", "size"), [(JADEvPS(), 15), (LSHADE(), 90), (JADE(), 50)])
def test_first_population(algorithm, size):
    assert len(started(algorithm).population) == size


def test_jde_keeps_new_rates_only_where_they_won():
    search = started("jde")
    jde = search.algorithm
    for _ in range(100):
        let_win(search, slice(25))
    assert set(zip(jde.f[25:], jde.cr[25:], strict=True)) == {(0.5, 0.9)}
    assert len(set(jde.f[:25])) == len(set(jde.cr[:25])) == 25
    assert jde.f.min() >= 0.1


def test_sade_favours_the_successful_strategy_after_the_learning_period():
    search = started(SaDE(40))
    sade, successful = search.algorithm, []
    for _ in range(50):
        search.ask()
        assert list(np.bincount(sade.strategy)) == [10] * 4
        winners = (sade.strategy == RAND_2) & (sade.cr > 0.5)
        successful.extend(sade.cr[winners])
        let_win(search, winners)
    merit = np.array([0, 0, len(successful) / 500, 0]) + 0.01
    assert_allclose(sade.chance, merit / merit.sum())
    assert_allclose(sade.centre, [0.5, 0.5, np.median(successful), 0.5])
    for _ in range(50):
        let_win(search, [])
    assert_allclose(sade.chance, 0.25)


def test_lshade_shrinks_linearly_to_four():
    history = minimize(sphere, [-1] * 5, [1] * 5, "lshade", 3000, seed=0).history
    assert list(history["population"][[0, 1, -1]]) == [90, 90, 4]
    assert_allclose(history["population"][2:], 90 - 86 * history["evaluations"][1:-1] / 3000, atol=0.5)


def test_lshade_drops_its_worst_members():
    search = started("lshade")
    for _ in range(30):
        let_win(search, [])
    assert sorted(search.population.cost) == list(range(88))


def test_lshade_weights_winners_by_their_gain():
    search = started(LSHADE(10))
    lshade = search.algorithm
    search.ask()
    lshade.f[:2], lshade.cr[:2] = [0.2, 0.6], 0
    search.tell([-3, 0] + [99] * 8)
    assert_allclose(lshade.memory_f, [0.4] + [0.5] * 5)
    for _ in range(12):
        let_win(search, slice(None))
    assert list(lshade.memory_cr == 0) == [True] + [False] * 5
