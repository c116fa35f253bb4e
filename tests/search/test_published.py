"""The algorithms beside published results, in a few runs each."""

import numpy as np
import pytest
from cases import swept
from experiments import published

from vscopf.search import ALGORITHMS, RULES


@pytest.mark.parametrize(("column", "name"), list(enumerate(published.COMPARED)))
@pytest.mark.parametrize(
    ("function", "generations"), [(published.step, 100), (published.ackley, 500), swept(published.rastrigin, 1000)]
)
def test_the_jade_table_is_reproduced(function, generations, column, name):
    (costs,) = published.best_costs(function, published.COMPARED[name], [generations], runs=3)
    assert published.agrees(costs, *published.PUBLISHED[function][generations][column]), costs


def test_the_criterion_refuses_a_miss_on_either_side():
    assert not any(published.agrees(np.array([cost]), 1e-10, 1e-10) for cost in (1e-13, 1e-7))
    assert not any(published.agrees(np.array([cost]), 10, 1) for cost in (6, 14))


@pytest.mark.parametrize("function", published.CONSTRAINED)
def test_the_penalty_reaches_the_optimum(function):
    assert published.gaps(function, "lshade", "penalty", runs=4).max() < 1e-3


@pytest.mark.parametrize("function", published.CONSTRAINED)
def test_debs_rule_reaches_the_optimum(function):
    assert published.gaps(function, "jade", "deb", runs=3).max() < 1e-3


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("name", ALGORITHMS)
def test_either_rule_works_with_each_algorithm(name, rule):
    assert published.gaps(published.g08, ALGORITHMS[name](population=50), rule, runs=1, evaluations=5000).max() < 1e-3
