import pickle
from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal, assert_equal

from vscopf import InputError
from vscopf.search import ALGORITHMS, DE1, DE2, JADE, RULES, Algorithm, JADEvPS, SaDE, Search, minimize

pytestmark = pytest.mark.filterwarnings("error")
every_algorithm = pytest.mark.parametrize("name", ALGORITHMS)
every_rule = pytest.mark.parametrize("rule", RULES)
BOX = [-5.0] * 3, [5.0] * 3


def sphere(x):
    return (x**2).sum(axis=1)


def fenced(x):
    """The sphere with x[0] >= 1, so the optimum is 1."""
    return sphere(x), np.maximum(1 - x[:, :1], 0)


def watched(function, seen):
    def watch(x):
        seen.extend(x.copy())
        return function(x)

    return watch


@every_algorithm
@every_rule
@pytest.mark.parametrize("budget", [1, 7, 50, 51, 777])
def test_the_budget_is_met_exactly(name, rule, budget):
    seen, used = [], []
    outcome = minimize(watched(fenced, seen), *BOX, name, budget, 0, rule, callback=lambda s: used.append(s.used))
    history = outcome.history
    assert len(seen) == outcome.evaluations == budget
    assert list(history["evaluations"]) == list(history["updated"].cumsum()) == used
    assert {len(column) for column in history.values()} == {len(used)}
    assert history["x"].shape == (len(used), 3)


@every_algorithm
@settings(derandomize=True, deadline=None, database=None, max_examples=12)
@given(st.lists(st.tuples(st.floats(-1e6, 1e6), st.just(0.0) | st.floats(0, 1e6)), min_size=1, max_size=4))
def test_candidates_stay_in_bounds_with_the_smallest_population(name, box):
    lower, width = np.transpose(box)
    seen, kind = [], ALGORITHMS[name]
    minimize(watched(sphere, seen), lower, lower + width, kind(kind.smallest), 80, seed=0)
    assert ((lower <= seen) & (seen <= lower + width)).all()


@every_algorithm
def test_one_variable(name):
    assert minimize(sphere, [-1], [2], name, 1000, seed=0).cost < 0.1


@every_algorithm
def test_a_seed_repeats_and_the_instance_is_untouched(name):
    algorithm = ALGORITHMS[name]()
    stored = pickle.dumps(algorithm)
    first, again, other = (minimize(fenced, *BOX, algorithm, 500, seed) for seed in (1, np.random.SeedSequence(1), 2))
    assert_equal(first.history, again.history)
    assert first.cost != other.cost
    assert pickle.dumps(algorithm) == stored
    assert pickle.loads(stored) == algorithm


def test_a_repr_shows_the_settings():
    assert repr(DE2(cr=0.9)) == "DE2(population=50, f=0.7, cr=0.9)"
    assert repr(JADEvPS()) == "JADEvPS(population=None, archive=True)"


@every_rule
def test_the_outcome_is_the_best_feasible_point_evaluated(rule):
    seen = []
    outcome = minimize(watched(fenced, seen), *BOX, "jade", 1500, 0, rule)
    x = np.array(seen)
    assert outcome.feasible
    assert outcome.cost == sphere(x[x[:, 0] >= 1]).min() == sphere(outcome.x[None])[0]


@every_rule
def test_with_no_feasible_point_the_outcome_is_the_least_violating(rule):
    outcome = minimize(lambda x: (sphere(x), 6 - x), *BOX, "jade", 3000, 0, rule)
    assert not outcome.feasible
    assert outcome.violation == (6 - outcome.x).sum() == pytest.approx(3, abs=0.01)


@every_algorithm
@every_rule
def test_a_run_recovers_from_failed_generations(name, rule):
    search = Search(*BOX, ALGORITHMS[name](30), 2000, 0, rule)
    for failure in (np.inf, np.nan):
        n = len(search.ask())
        search.tell(np.full(n, failure), np.zeros((n, 1)))
    outcome = search.result()
    assert (outcome.cost, outcome.violation, outcome.feasible) == (np.inf, np.inf, False)
    while not search.done:
        x = search.ask()
        cost, violations = fenced(x)
        search.tell(np.where(x[:, 1] > 0.5, np.nan, cost), violations)
    outcome = search.result()
    assert outcome.feasible
    assert outcome.cost < 1.2
    assert not any(np.isnan(column).any() for column in outcome.history.values())


def test_a_tie_keeps_the_parent():
    search = Search(*BOX, seed=0)
    first = search.ask()
    search.tell(np.ones(50))
    search.tell(np.ones(len(search.ask())))
    assert_array_equal(search.population.x, first)


@every_algorithm
def test_repaired_values_are_evaluated_and_stay(name):
    def check(search):
        assert not (search.population.x % 1).any()

    seen = []
    minimize(watched(sphere, seen), *BOX, name, 300, 0, repair=lambda x, rng: x.round(), callback=check)
    assert not (np.array(seen) % 1).any()


def test_the_callers_arrays_and_the_searchs_stay_apart():
    search = Search(*BOX, evaluations=50, seed=0)
    x = search.ask()
    search.ask()[:] = 0
    cost = np.full(50, np.nan)
    search.tell(cost)
    assert_array_equal(search.population.x, x)
    assert np.isnan(cost).all()


@dataclass
class Jitter(Algorithm):
    step: float = 1.0

    def propose(self, search, parents):
        return search.rng.normal(search.population.best, self.step, (len(parents), len(search.lower)))

    def learn(self, search, parents, gain):
        self.step *= 0.8

    def report(self):
        return {"step": self.step}


def test_a_users_algorithm_runs_on_the_loop():
    jitter = Jitter(population=20, step=2.0)
    outcome = minimize(sphere, *BOX, jitter, 1000, seed=0)
    assert outcome.cost < 1e-6
    assert list(outcome.history["step"][:2]) == [2.0, 1.6]
    assert jitter.step == 2.0


@pytest.mark.parametrize(
    ("step", "mistake", "message"),
    [
        ("propose", lambda *_: np.zeros(3), r"propose must return shape \(50, 3\)"),
        ("choose", lambda *_: np.arange(0), "at least one member"),
        ("report", lambda _: {"cost": 0}, "own names"),
        ("report", lambda self: {str(self.step): 0}, "same names"),
    ],
)
def test_mistakes_in_a_users_algorithm_are_named(step, mistake, message):
    with pytest.raises(InputError, match=message):
        minimize(sphere, *BOX, type("Mistaken", (Jitter,), {step: mistake})())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"lower": [0, 0]}, "one bound a variable"),
        ({"lower": [], "upper": []}, "one bound a variable"),
        ({"lower": [0, 6, 0]}, "variable 1 has 6.0 and 5.0"),
        ({"upper": [1, 1, np.inf]}, "finite"),
        ({"upper": "high"}, "upper must be an array of numbers"),
        ({"algorithm": "jaded"}, "unknown algorithm 'jaded': choose from de1"),
        ({"algorithm": JADE}, r"write JADE\(\)"),
        ({"rule": "death"}, "unknown rule"),
        ({"evaluations": 0}, "at least 1"),
        ({"evaluations": 10.5}, "whole number"),
        ({"seed": "one"}, "seed 'one'"),
        ({"repair": 3}, "repair must be a function"),
        ({"repair": lambda x, rng: x[1:]}, "repair must return shape"),
        ({"repair": lambda x, rng: x * np.nan}, "not finite"),
        ({"function": np.sum}, r"cost must have shape \(50,\)"),
        ({"function": lambda x: (sphere(x), sphere(x))}, "violations must have shape"),
        ({"function": lambda x: (sphere(x), x)}, "else positive"),
        ({"function": lambda x: (sphere(x), np.zeros((len(x), len(x)))), "evaluations": 60}, "keep their 50 columns"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        minimize(**{"function": sphere, "lower": BOX[0], "upper": BOX[1], "seed": 0} | arguments)


@pytest.mark.parametrize(
    ("kind", "setting", "value"),
    [
        (DE1, "population", 3),
        (SaDE, "population", 5),
        (JADE, "population", 50.0),
        (JADE, "archive", "no"),
        (DE1, "f", -1),
        (DE2, "cr", np.nan),
    ],
)
def test_bad_settings_are_refused(kind, setting, value):
    with pytest.raises(InputError, match=f"{setting} .*must be"):
        kind(**{setting: value})


def test_calls_out_of_order_are_refused():
    search = Search(*BOX, evaluations=5, seed=0)
    with pytest.raises(RuntimeError, match="nothing has been evaluated"):
        search.result()
    with pytest.raises(RuntimeError, match="before each tell"):
        search.tell([0])
    search.tell(sphere(search.ask()))
    with pytest.raises(RuntimeError, match="spent"):
        search.ask()
