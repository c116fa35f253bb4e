"""The DE whose size follows its budget."""

import numpy as np
import pytest
from cases import stock

import vscopf
from vscopf.search import AutoDE, Search, minimize

BOX = np.full(8, -5.0), np.full(8, 5.0)


def bowl(x):
    return ((x - 2) ** 2).sum(axis=1)


@pytest.mark.parametrize(("budget", "first"), [(10, 6), (400, 10), (10_000, 50)])
def test_it_starts_by_the_root_of_its_budget(budget, first):
    history = minimize(bowl, *BOX, "auto-de", budget, 1).history
    assert history["population"][0] == first and history["evaluations"][-1] == budget


@pytest.mark.parametrize("first", [None, 96])
def test_each_share_of_the_budget_shrinks_it_by_the_same_factor(first):
    history = minimize(bowl, *BOX, AutoDE(first), 10_000, 1).history
    sizes = history["population"][history["evaluations"].searchsorted([0, 5000, 10_000])]
    assert sizes.tolist() == pytest.approx([first or 50, np.sqrt(6 * (first or 50)), 6], abs=0.7)
    assert history["cost"][-1] < 1e-12


def test_a_variable_on_which_all_members_agree_moves_again():
    search = Search(*BOX, AutoDE(archive=False), 3000, 1, bounds="clip")
    search.tell(bowl(search.ask()) + 100)
    search.population.x[:, 0] = -5
    while not search.done:
        search.tell(bowl(search.ask()))
    assert search.result().x[0] > -4


@pytest.mark.parametrize("bounds", ["clip", "midway"])
def test_it_finds_a_feasible_dispatch_of_118_buses(bounds):
    assert vscopf.solve(stock("case118"), "auto-de", 5000, bounds=bounds).feasible
