"""A verdict is true both ways: the check fails when it should, and a search that saw a feasible point passes it."""

from dataclasses import replace

import numpy as np
import pandapower as pp
import pytest
from cases import bus, case, gen, line, stock, two_bus, two_bus_margin, two_plants

import vscopf
from vscopf.analysis import conclude
from vscopf.check.verify import new_runpp_model, verify
from vscopf.engine import cases, grid
from vscopf.report.verdict import Verdict
from vscopf.solvers.hybrid import ipopt


@pytest.fixture(scope="module")
def result():
    return vscopf.solve(stock("case14"), min_margin=0.5)


def check(result, point=None, cost=None, stability=None, **changes):
    problem = vscopf.Problem(vscopf.load_study(result.study, **changes))
    claims = point or result.point, cost or result.cost, stability or result.stability
    return verify(problem, new_runpp_model(problem), *claims)


def test_the_verdict_says_what_was_checked_and_what_was_not(result):
    assert check(result).passed
    assert "can carry 50% more load" in result.verdict.message
    assert "does not look for the collapse" in result.verdict.message
    assert "can carry" not in check(result, min_margin=0).message


def test_a_tampered_voltage_cost_or_limit_fails(result):
    voltage = result.point.voltage.copy()
    voltage[0, -1] *= 1.0001
    for message, verdict in [
        ("voltages differ", check(result, point=result.point._replace(voltage=voltage))),
        ("the cost is", check(result, cost=result.cost - 0.1)),
        ("a limit is passed", check(result, limits={"vm_max": 0.99})),
    ]:
        assert not verdict.passed
        assert message in verdict.message


def test_a_tampered_margin_fails(result):
    claimed = result.margin + 0.01
    verdict = check(result, stability=replace(result.stability, margin=claimed, at_least=claimed), min_margin=claimed)
    assert not verdict.passed
    assert "no power flow to confirm at a loading of" in verdict.message


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda growth: growth._replace(high=growth.high + 9), "a generator passes its reactive limit"),
        (lambda growth: growth._replace(power=growth.power / 10), "pandapower's runpp"),
    ],
)
def test_pandapower_catches_an_engine_that_overstates_the_margin(monkeypatch, spoil, message):
    def spoilt(call):
        return lambda network, scenarios, growth, *rest: call(network, scenarios, spoil(growth), *rest)

    for name in "margins", "curve", "states":
        monkeypatch.setattr(grid, name, spoilt(getattr(grid, name)))
    found = vscopf.solve(stock("case14"), min_margin=1.8)
    assert found.margin > 1.8
    assert not found.feasible and np.isnan(found.cost)
    assert message in found.verdict.message
    assert found.verdict.message in repr(found)


def test_a_generator_put_on_the_wrong_limit_is_caught(result, monkeypatch):
    states = grid.states

    def with_too_much(network, scenarios, growth, loading):
        return states(network, scenarios, growth._replace(low=growth.high), loading)._replace(bound=bound)

    bound = np.isin(result.voltages.index, [2, 3, 6, 8]).astype(np.int8)[None]
    monkeypatch.setattr(grid, "states", with_too_much)
    assert "off its set point with reactive power to spare" in check(result, min_margin=0.01).message


@pytest.mark.parametrize("algorithm", ["hybrid", "de2"])
def test_a_failed_check_never_gives_feasible(monkeypatch, algorithm):
    monkeypatch.setattr(conclude, "verify", lambda *_: Verdict(False, "the runpp_model objects"))
    found = vscopf.solve(two_plants(), algorithm, 300)
    assert not found.feasible and np.isnan(found.cost)
    assert "Cause: the runpp_model objects" in repr(found)
    assert not vscopf.compare(two_plants(), [algorithm], 1, 300).feasible.any()
    assert not vscopf.frontier(two_plants(), [0, 0.1]).feasible.any()


def test_the_best_point_that_passes_stands_in_for_one_that_fails(monkeypatch):
    best = vscopf.solve(two_plants(), "de2", 600)
    costs = best.history.cost[best.history.violation == 0].drop_duplicates().tolist()

    def strict(problem, runpp_model, point, cost, stability):
        return verify(problem, runpp_model, point, cost, stability) if cost > costs[-3] else Verdict(False, "too cheap")

    monkeypatch.setattr(conclude, "verify", strict)
    found = vscopf.solve(two_plants(), "de2", 600)
    assert found.cost == costs[-4] == found.history.cost[found.history.violation == 0].min()
    assert "A cheaper point failed the check" in repr(found)


@pytest.mark.parametrize(("algorithm", "seed"), [("lshade", 1), ("lshade", 2), ("jade-vps", 1)])
def test_a_search_that_converges_onto_a_limit_is_verified(algorithm, seed):
    found = vscopf.solve(stock("case9"), algorithm, 20_000, seed)
    assert (found.cost, found.notes) == (pytest.approx(5296.69, abs=0.01), ())  # MATPOWER's optimum


@pytest.fixture
def stalling(monkeypatch):
    """An engine whose curves all stall at 0.03."""
    margins, curve = grid.margins, grid.curve

    def stalled_margins(*arguments):
        ends = margins(*arguments)
        return ends._replace(margin=np.minimum(ends.margin, 0.03), stop=np.full_like(ends.stop, grid.Stop.STALLED))

    monkeypatch.setattr(grid, "margins", stalled_margins)
    monkeypatch.setattr(grid, "curve", lambda *each: replace(curve(*each), margin=0.03, stop=grid.Stop.STALLED))


def test_a_stalled_curve_is_an_unknown_margin(stalling):
    found = vscopf.margin(two_plants(), outages="all")
    assert np.isnan(found.margin) and found.outages.margin.isna().all()
    assert (found.at_least, found.stop) == (0.03, "stalled")
    assert "Margin unknown" in repr(found)

    short = vscopf.solve(two_plants(), evaluations=50)
    assert not short.feasible and short.violations.empty
    assert "the margin is unknown (intact): vscopf's curve stalled" in repr(short)
    enough = vscopf.solve(two_plants(), min_margin=0.02)
    assert enough.feasible and "Margin unknown" in repr(enough) and enough.history.margin.isna().all()


def test_a_solver_failure_is_not_put_down_to_the_grid(stressed, monkeypatch):
    monkeypatch.setitem(ipopt._COLD, "max_iter", 1)
    monkeypatch.setitem(ipopt._WARM, "max_iter", 1)
    monkeypatch.setattr("vscopf.analysis.run._OWN_EVALUATIONS", 2)  # or evolution rescues it without IPOPT
    found = vscopf.solve(stressed, evaluations=2)
    assert not found.feasible and np.isnan(found.lower_bound)
    assert "says nothing about the grid: IPOPT stopped with Maximum_Iterations_Exceeded" in repr(found)


def test_running_out_of_time_is_given_as_the_reason(stressed):
    assert "The time ran out first, so one may well exist" in repr(vscopf.solve(stressed, time_limit=1e-9))


def test_compiling_comes_before_the_clock_starts(monkeypatch):
    clock = [0.0]
    monkeypatch.setattr("vscopf._util.budget.time.monotonic", lambda: clock[0])
    monkeypatch.setattr(grid, "warm_up", lambda: clock.__setitem__(0, 100.0))
    assert vscopf.solve(two_plants(), time_limit=10).feasible
    assert clock == [100.0]


def test_a_weak_search_is_told_that_there_is_a_feasible_point(paper):
    assert "the hybrid finds one" in repr(vscopf.solve(paper, "de1", 4))


def test_a_margin_out_of_reach_is_impossible_and_the_largest_is_given():
    found, largest = vscopf.solve(two_bus(), min_margin=5, evaluations=100), two_bus_margin(v=1.1)
    assert found.lower_bound == np.inf and "IMPOSSIBLE" in repr(found)
    assert found.diagnosis.best_margin == pytest.approx(largest, abs=1e-5)
    assert largest <= found.diagnosis.margin_ceiling < largest + 0.01


def test_a_loading_limit_of_a_pandapower_net_is_on_current():
    net = pp.create_empty_network()
    high, low = pp.create_bus(net, 110), pp.create_bus(net, 20)
    pp.create_ext_grid(net, high, 0.94)
    pp.create_transformer(net, high, low, "25 MVA 110/20 kV", max_loading_percent=100)
    pp.create_load(net, low, 30, 3)
    pp.create_sgen(net, low, 5, controllable=True, min_p_mw=0, max_p_mw=20, min_q_mvar=0, max_q_mvar=0)
    pp.create_poly_costs(net, [0, 0], ["ext_grid", "sgen"], [10, 50])
    found = vscopf.solve(net)
    solved = found.to_pandapower()
    pp.runpp(solved, numba=False)
    assert [solved.res_trafo.loading_percent[0], found.loadings.loading_percent.iloc[0]] == pytest.approx([100, 100])
    pp.runopp(net, numba=False)
    assert found.cost == pytest.approx(net.res_cost, rel=1e-3)


def test_a_dispatchable_load_keeps_its_power_factor():
    gens = [gen(1), gen(2, -20, q=(-20, 0), limits=(-40, 0))]
    found = vscopf.solve(case([bus(1, 3), bus(2, 2, 50)], gens, [line(1, 2, 0.1)], [(0, 0.1), (15, 0)]))
    assert found.dispatch.loc["gen 2", ["p_mw", "q_mvar"]].tolist() == pytest.approx([-25, -12.5], abs=1e-4)


def test_reactive_limits_are_named_where_they_are_the_difference():
    buses, gens = [bus(1, 3), bus(2, 2), bus(3, 1, 160, 60)], [gen(1), gen(2, q=(-10, 10))]
    found = vscopf.margin(case(buses, gens, [line(1, 2, 0.25), line(2, 3, 0.05)]))
    assert found.margin < 0 and np.isnan(found.vm_min)
    assert "only if the generators pass their reactive limits" in repr(found)


def test_it_is_said_where_the_capacity_runs_out_before_collapse():
    found = vscopf.margin(two_plants())
    assert found.capacity_margin == pytest.approx(1) and found.margin > 1
    assert "capacity runs out first, at a loading of 1.0000" in repr(found)
    assert "capacity" not in repr(vscopf.margin(two_bus()))


def test_the_margin_is_kept_along_the_studys_own_growth():
    growth = [{"bus": 14, "load_mw": 100, "load_mvar": 30}, {"bus": 2, "generation_mw": 40}]
    study = vscopf.load_study(stock("case14"), growth=growth)
    free = vscopf.solve(study, min_margin=0)
    found = vscopf.solve(study, min_margin=free.margin + 0.02)
    assert found.cost > free.cost
    assert found.margin == pytest.approx(free.margin + 0.02, abs=1e-5)
    assert found.stability.collapse_load_mw == pytest.approx(259 + 100 * found.margin)
    problem = vscopf.Problem(found.study)
    assert not cases.states(problem.system, found.point, problem.cases, found.margin + 1e-3).converged[0]


def test_a_proof_of_impossibility_is_not_followed_by_the_solvers_doubts():
    said = repr(vscopf.solve(stock("case9target"), evaluations=100, min_margin=0))
    assert "IMPOSSIBLE" in said
    assert "IPOPT" not in said
