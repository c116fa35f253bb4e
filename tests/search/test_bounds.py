from dataclasses import dataclass

import numpy as np
import pytest
from numpy.testing import assert_equal
from scipy import stats

from vscopf import InputError
from vscopf.search import ALGORITHMS, BOUNDS, DE1, JADE, Algorithm, Search, minimize

BOX = [-5] * 4, [5] * 4
# Version 0.1.0: each algorithm's repr, and its cost on `fenced` after 600 evaluations with seed 1.
RELEASED = {
    "de1": ("DE1(population=50, f=0.7, cr=0.2)", 3.8402116616379787),
    "de2": ("DE2(population=50, f=0.7, cr=0.2)", 4.539253780337517),
    "jade": ("JADE(population=50, archive=True)", 3.039113046817379),
    "jade-vps": ("JADEvPS(population=None, archive=True)", 2.0232944426424466),
    "jde": ("JDE(population=50)", 6.1132040338736),
    "sade": ("SaDE(population=50)", 2.4210313836926973),
    "lshade": ("LSHADE(population=None)", 2.1806761960203778),
}


def fenced(x):
    return (x**2).sum(axis=1) + np.where(x[:, 3] > 4.5, np.nan, 0), np.maximum(1 - x[:, :2], 0)


def path(algorithm, **rules):
    return minimize(fenced, *BOX, algorithm, 600, 1, **rules).history["x"].tolist()


@dataclass
class Overshoot(Algorithm):
    target: tuple = (-3.0, 7.0, 12.0, 99.0)

    def propose(self, search, parents):
        return np.tile(self.target, (len(parents), 1))


def parents_and_trials(algorithm):
    search = Search([0] * 4, [10] * 4, algorithm, seed=0)
    parents = search.ask()
    search.tell(parents.sum(axis=1))
    return parents, search.ask()


@pytest.mark.parametrize(
    ("bounds", "expected"), [(None, [0, 7, 10, 10]), ("clip", [0, 7, 10, 10]), ("reflect", [3, 7, 8, 0])]
)
def test_clipping_and_reflecting_by_hand(bounds, expected):
    _, trials = parents_and_trials(Overshoot(bounds=bounds))
    assert trials.tolist() == [expected] * 50


def test_midway_is_between_the_bound_and_the_trials_own_parent():
    parents, trials = parents_and_trials(Overshoot(bounds="midway"))
    expected = (parents + [0, 0, 10, 10]) / 2
    expected[:, 1] = 7
    assert_equal(trials, expected)


def test_a_redrawn_component_is_uniform():
    _, trials = parents_and_trials(Overshoot(500, bounds="redraw"))
    assert (trials[:, 1] == 7).all()
    assert stats.kstest(trials[:, [0, 2, 3]].ravel(), "uniform", (0, 10)).pvalue > 1e-3


@pytest.mark.parametrize("name", RELEASED)
def test_the_defaults_are_the_released_ones(name):
    text, cost = RELEASED[name]
    assert repr(ALGORITHMS[name]()) == text
    assert minimize(fenced, *BOX, name, 600, 1).cost == pytest.approx(cost, rel=1e-9)


@pytest.mark.parametrize("kind", ALGORITHMS.values())
def test_every_rule_can_be_set_on_the_algorithm_or_on_the_run(kind):
    paths = {bounds: path(kind(bounds=bounds)) for bounds in BOUNDS}
    assert len(set(map(str, paths.values()))) == len(BOUNDS)
    assert paths == {bounds: path(kind(), bounds=bounds) for bounds in BOUNDS}
    assert path(kind(rule="deb")) == path(kind(), rule="deb") != path(kind())


def test_the_algorithms_own_rules_come_first():
    own = JADE(bounds="reflect", rule="deb")
    assert path(own, bounds="clip", rule="penalty") == path(own)


def test_the_rules_leave_positional_settings_alone_and_show_only_when_chosen():
    assert repr(DE1(20, 0.5, 0.9, bounds="clip")) == "DE1(population=20, f=0.5, cr=0.9, bounds='clip')"
    assert repr(Overshoot(9, (1,))) == "Overshoot(population=9, target=(1,))"
    assert repr(Overshoot(9, (1,), rule="deb")) == "Overshoot(population=9, target=(1,), rule='deb')"


def test_unknown_rules_are_refused():
    with pytest.raises(InputError, match="unknown rule for bounds 'wrap': choose from midway"):
        JADE(bounds="wrap")
    with pytest.raises(InputError, match="unknown rule for bounds 'wrap'"):
        path("jade", bounds="wrap")
    with pytest.raises(InputError, match="unknown rule 'death'"):
        JADE(rule="death")


def passing_through(function):
    def wrapper(*arguments):
        return function(*arguments)

    return wrapper


@pytest.mark.parametrize("kind", ALGORITHMS.values())
def test_the_usual_rule_follows_what_a_subclass_does_and_not_how_it_is_written(kind):
    class Decorated(kind):
        @passing_through
        def propose(self, search, parents):
            return super().propose(search, parents)

    class Aliased(kind):
        inherited = kind.propose

        def propose(self, search, parents):
            return self.inherited(search, parents)

    assert path(Decorated()) == path(Aliased()) == path(kind())
