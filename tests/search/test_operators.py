import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from vscopf.search import Population, operators


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@settings(derandomize=True, deadline=None, database=None)
@given(st.integers(1, 5), st.integers(1, 20), st.integers(0, 20), st.integers(0, 1000))
def test_indices_are_distinct_and_within_their_pools(count, spare, archived, seed):
    size = count + spare
    pools = [size] * (count - 1) + [size + archived]
    parents = np.tile(np.arange(size), 5)
    picks = operators.distinct(parents, pools, np.random.default_rng(seed))
    assert picks.min() >= 0
    assert (picks.max(axis=1) < pools).all()
    assert np.diff(np.sort([parents, *picks], axis=0), axis=0).all()


def test_every_choice_of_indices_is_equally_likely(rng):
    picks = operators.distinct(np.full(30_000, 2), [5, 5, 7], rng)
    _, counts = np.unique(picks, axis=1, return_counts=True)
    assert len(counts) == 4 * 3 * 4
    assert stats.chisquare(counts).pvalue > 1e-3


def test_mutations_follow_their_equations(rng):
    # With unit vectors as members, a mutant's components are the weights that it gave to each member.
    x, parents = np.eye(8), np.arange(6)
    population = Population.unscored(x[:6], np.zeros(6), None)
    population.fitness = np.array([5.0, 4, 3, 0, 1, 2])
    difference = [-0.25, 0, 0, 0, 0, 0, 0, 0.25]

    mutants = operators.rand_1(x[:6], parents, 0.25, rng)
    assert_allclose(np.sort(mutants), [[-0.25, 0, 0, 0, 0, 0, 0.25, 1]] * 6)
    assert not mutants.diagonal().any()

    mutants = operators.current_to_best_1(population, parents, 0.25, rng)
    assert_allclose(np.sort(mutants - 0.75 * x[:6] - 0.25 * x[3]), [difference] * 6)

    mutants = operators.current_to_pbest_1(population, np.zeros(5000, int), 0.25, 0.05, x[6:], rng)
    leaders = np.array([0, 0, 0, 1, 1, 0, 0, 0]) / 2
    added, subtracted = np.array([0, 1, 1, 1, 1, 1, 0, 0]) / 5, np.array([0, 0.8, 0.8, 0.8, 0.8, 0.8, 1, 1]) / 6
    assert_allclose(mutants.mean(axis=0), 0.75 * x[0] + 0.25 * (leaders + added - subtracted), atol=0.01)


def test_crossover_takes_at_least_one_component_of_the_mutant(rng):
    trials = operators.crossover(np.zeros((3, 1000)), np.ones((3, 1000)), np.array([0, 0.3, 1]), rng)
    assert list(trials.sum(axis=1)) == [1, pytest.approx(300, abs=50), 1000]


def test_midway_moves_only_what_is_out_of_bounds():
    moved = operators.midway(np.full((1, 4), 4.0), np.array([[-3.0, 7, 10, 99]]), np.zeros(4), np.full(4, 10.0))
    assert moved.tolist() == [[2, 7, 10, 7]]


def test_f_is_distributed_as_if_redrawn(rng):
    cauchy = 0.2 + 0.1 * rng.standard_cauchy(20_000)
    f = operators.draw_f(0.2, 20_000, rng)
    assert f.min() > 0
    assert stats.ks_2samp(f, np.minimum(cauchy[cauchy > 0], 1)).pvalue > 1e-3


def test_lehmer_mean():
    assert operators.lehmer_mean(np.array([0.2, 0.6])) == pytest.approx(0.5)
    assert operators.lehmer_mean(np.array([0.2, 0.6]), np.array([3.0, 1.0])) == pytest.approx(0.4)
    assert operators.lehmer_mean(np.zeros(2)) == 0
