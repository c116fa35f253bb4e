"""Ties, small folds, poor first guesses, and each reason for which a curve can stop."""

import numpy as np
import pytest
from cases import bus, case, gen, line, stock, system_of, two_bus, two_bus_margin

import vscopf
from vscopf.core.outages import INTACT
from vscopf.engine import grid
from vscopf.engine.cases import conditions
from vscopf.engine.grid import Stop, attempts
from vscopf.engine.operating import as_given

X = 0.25  # of the line that feeds 100 MW to a generator's bus


def arrays(network):
    system = system_of(network)
    return system.grid, *conditions(system, as_given(system), [INTACT])


def needed_mvar(loading):
    """What that generator gives to hold 1 pu."""
    return 100 * (1 - np.sqrt(1 - (X * (1 + loading)) ** 2)) / X


def limited_nose(q_mvar):
    return np.sqrt(0.25 + q_mvar / 100 * X) / X - 1


def feeders(*limits):
    numbers = range(2, 2 + len(limits))
    gens = [gen(number, q=q) for number, q in zip(numbers, limits, strict=True)]
    buses = [bus(number, 2, 100) for number in numbers]
    return case([bus(1, 3), *buses], [gen(1), *gens], [line(1, number, X) for number in numbers])


def both_ways(network):
    """The margin and the stop, on which the batch and the single curve must agree."""
    ends, curve = grid.margins(*network), grid.curve(*network)
    assert (ends.margin[0], ends.stop[0]) == (pytest.approx(curve.margin, abs=1e-7), curve.stop)
    return curve.margin, curve.stop


@pytest.mark.parametrize("count", [2, 3, 4])
@pytest.mark.parametrize(("at", "stop"), [(0, Stop.NOSE), (0.5, Stop.NOSE), (2.8, Stop.LIMIT_INDUCED)])
def test_generators_that_reach_their_limits_together(count, at, stop):
    q_max = needed_mvar(at)
    expected = limited_nose(q_max) if stop == Stop.NOSE else at
    assert both_ways(arrays(feeders(*[(-99, q_max)] * count))) == (pytest.approx(expected, abs=1e-6), stop)


def test_a_release_that_ties_with_a_fatal_limit_saves_the_curve():
    def network(q_max, q_min, set_point):
        buses = [bus(1, 3), bus(2, 2, 100), bus(3, 2, 0, 5)]
        gens = [gen(1), gen(2, q=(-99, q_max)), gen(3, v=set_point, q=(q_min, 9999))]
        return arrays(case(buses, gens, [line(1, 2, X), line(2, 3, 0.02)]))

    # Bus 3 stays on its lower limit as long as it is above its set point. Find both switches' values at one loading.
    state = grid.states(*network(9999, 0, 0.9), 2.8)
    q_max, set_point = 100 * state.power[0, 1].imag, abs(state.voltage[0, 2])
    assert both_ways(network(q_max - 0.01, 0, set_point)) == (pytest.approx(2.8, abs=1e-3), Stop.LIMIT_INDUCED)
    release_first = both_ways(network(q_max + 0.01, 0, set_point))
    assert release_first[0] > 2.9
    assert both_ways(network(q_max, 0, set_point)) == (pytest.approx(release_first[0], abs=1e-5), Stop.NOSE)


@pytest.mark.parametrize("off", [0, 1e-9, -1e-9, 1e-6, -1e-6, 1e-3, -1e-3])
def test_generators_on_their_limits_behind_a_tiny_impedance(off):
    # Bus 3 starts on its lower limit, give or take, and bus 2 on its upper. Together they act as one generator.
    gens = [gen(1), gen(2, q=(-99, needed_mvar(0))), gen(3, q=(off, 30))]
    network = case([bus(1, 3), bus(2, 2, 100), bus(3, 2)], gens, [line(1, 2, X), line(2, 3, 1e-6)])
    assert both_ways(arrays(network)) == (pytest.approx(limited_nose(needed_mvar(0) + 30), abs=1e-5), Stop.NOSE)


def test_a_leap_does_not_hide_a_fold_that_a_release_undoes():
    # Beyond this fold a generator leaves its lower limit, and solutions exist again up to 0.0357.
    study = vscopf.load_study(stock("case300"))
    network, scenario, growth = arrays(study)
    scenario = scenario._replace(outage=np.array([study.network.find_branch("177-178", "")]))
    assert both_ways((network, scenario, growth)) == (pytest.approx(0.0276668, abs=1e-7), Stop.NOSE)
    for target in np.arange(0.028, 0.0365, 0.0005):
        assert grid.margins(network, scenario, growth, target).margin == pytest.approx([0.0276668], abs=1e-7)
        assert not grid.states(network, scenario, growth, target).converged[0]


@pytest.mark.parametrize(("name", "load"), [("case39", 1), ("case118", 1), ("case300", 0.95)])
def test_steps_that_pass_events_end_where_locating_each_does(name, load):
    network, scenario, growth = arrays(stock(name))
    noise = np.random.default_rng(0).normal(0, 0.01, (40, network.nodes)) * network.held(scenario.acting)
    scenarios = scenario._replace(magnitude=scenario.magnitude + noise, power=load * scenario.power)
    exact = np.array([grid.curve(network, scenarios.take([k]), growth).margin for k in range(40)])
    target = exact.mean()
    assert grid.margins(network, scenarios, growth).margin == pytest.approx(exact, abs=1e-6)
    assert ((grid.margins(network, scenarios, growth, target).stop == Stop.REACHED) == (exact > target)).all()


@pytest.mark.sweep
def test_no_outage_stalls_at_the_optimum_of_case1354pegase():
    result = vscopf.solve(stock("case1354pegase"), min_margin=0.05, outages=["branch 1965"])
    assert result.feasible
    assert result.cost == pytest.approx(74069.35, abs=0.01)
    assert result.stability.outages.margin["branch 1965"] == pytest.approx(0.305, abs=1e-3)


def test_a_hopeless_first_guess_is_replaced():
    network, scenario, growth = arrays(two_bus())
    found = grid.margins(network, scenario._replace(magnitude=np.array([[1, 1e-3]])), growth)
    assert found.margin == pytest.approx([two_bus_margin()], abs=1e-7)


def test_a_stall_is_traced_again_with_care(monkeypatch):
    attempt = attempts._attempt

    def stalling(network, scenarios, growth, method, *wanted):
        return attempt(
            network, scenarios, growth, method if method.careful else method._replace(max_length=0.0), *wanted
        )

    monkeypatch.setattr(attempts, "_attempt", stalling)
    network = arrays(feeders((-99, 40)))
    assert both_ways(network) == (pytest.approx(limited_nose(40), abs=1e-7), Stop.NOSE)
    assert (np.diff(grid.curve(*network).loading) > 0).all()


@pytest.mark.parametrize(
    ("network", "target", "stop", "margin"),
    [
        (two_bus(), np.inf, Stop.NOSE, two_bus_margin()),
        (two_bus(), 1.0, Stop.REACHED, 1.0),
        (feeders((-99, needed_mvar(2.8))), np.inf, Stop.LIMIT_INDUCED, 2.8),
        (two_bus(0, 0), np.inf, Stop.NO_GROWTH, np.inf),
        (feeders((-200, -150)), np.inf, Stop.NO_SOLUTION, -1),  # the line can bring 100 MVAr at most
    ],
)
def test_each_reason_to_stop(network, target, stop, margin):
    found = grid.margins(*arrays(network), target)
    assert (found.stop[0], found.margin[0]) == (stop, pytest.approx(margin, abs=1e-7))


def test_a_stall_that_persists_gives_the_last_loading_solved(monkeypatch):
    attempt = attempts._attempt

    def crawling(network, scenarios, growth, method, *wanted):
        return attempt(network, scenarios, growth, method._replace(max_length=1e-5), *wanted)

    monkeypatch.setattr(attempts, "_attempt", crawling)
    found = grid.margins(*arrays(two_bus()))
    assert found.stop[0] == Stop.STALLED
    assert 0.1 < found.margin[0] < two_bus_margin()
