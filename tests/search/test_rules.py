import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from vscopf.search import RULES, Population
from vscopf.search.rules import score

COST = [10.0, 20.0, 30.0, 50.0]
VIOLATIONS = [[2.0, 10.0], [0.0, 0.0], [1.0, 0.0], [0.0, 5.0]]


def fitness(cost, violations, rule="penalty"):
    return score(Population.unscored(np.zeros((len(cost), 1)), cost, violations), RULES[rule])


def test_penalty_on_a_worked_example():
    # f' = 0, 1/4, 1/2, 1; v' = 1, 0, 1/4, 1/4; r_f = 1/4.
    distance = np.array([1, 0.25, np.sqrt(0.3125), np.sqrt(1.0625)])
    x, y = np.array([1, 0, 0.25, 0.25]), np.array([0, 0, 0.5, 1])
    assert_allclose(fitness(COST, VIOLATIONS), distance + 0.75 * x + 0.25 * y)


def test_penalty_ignores_cost_while_nothing_is_feasible():
    assert_allclose(fitness([1, 2, 3], [[4, 0], [1, 1], [0, 2]]), [0.5, 0.375, 0.5])


def test_deb_ranks_the_feasible_by_cost_then_the_rest_by_violation():
    assert list(fitness([1, 1e12, 5, 2, 9], [[3], [0], [0], [1e-9], [1e-10]], "deb").argsort()) == [2, 1, 4, 3, 0]


@pytest.mark.parametrize("rule", RULES)
class TestBothRules:
    def test_without_constraints_fitness_is_the_scaled_cost(self, rule):
        assert_allclose(fitness(COST, None, rule), [0, 0.25, 0.5, 1])

    def test_equal_costs_tie(self, rule):
        assert_array_equal(fitness([7, 7], None, rule), [0, 0])

    def test_tiny_costs_stay_apart(self, rule):
        assert list(fitness([2e-300, 1e-300, 3e-300, 1], [[0], [0], [0], [1]], rule).argsort()) == [1, 0, 2, 3]

    def test_idle_constraints_change_nothing(self, rule):
        padded = np.hstack([VIOLATIONS, np.zeros((4, 1000))])
        assert_array_equal(fitness(COST, padded, rule), fitness(COST, VIOLATIONS, rule))

    @pytest.mark.parametrize(
        ("cost", "violation"), [(np.inf, 0), (np.nan, 1e9), (-np.inf, 0), (1, np.nan), (1, np.inf)]
    )
    def test_a_failed_member_is_last_and_changes_nothing(self, rule, cost, violation):
        scores = fitness([*COST, cost], [*VIOLATIONS, [violation, 0]], rule)
        assert_array_equal(scores, [*fitness(COST, VIOLATIONS, rule), np.inf])
