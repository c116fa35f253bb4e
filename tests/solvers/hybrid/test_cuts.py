"""Limits after outages as cuts: their gradients against differences, and their optima against copies."""

import signal

import numpy as np
import pytest
from cases import stock
from experiments.regulators import regulated_study

import vscopf
from vscopf._util.budget import Budget
from vscopf._util.stopping import KeepingBest
from vscopf.core.controls import SHUNT, TAP, VOLTAGE, P
from vscopf.solvers.hybrid.method import hybrid
from vscopf.solvers.screening import Screen
from vscopf.solvers.symbolic.slopes import AfterOutages

LIMITS = {"rating_factor": 1.4, "vm_min": 0.9, "vm_max": 1.1}


@pytest.fixture
def by_cuts(monkeypatch):
    def switch(falling_back=0):
        monkeypatch.setattr("vscopf.solvers.hybrid.cuts.method._MOST_FOR_COPIES", 0)
        monkeypatch.setattr("vscopf.solvers.hybrid.cuts.method._MOST_TO_FALL_BACK", falling_back)

    return switch


@pytest.fixture(scope="module")
def case39():
    return vscopf.load_study(stock("case39"), outages="all", min_margin=0, after_outage=LIMITS)


def with_devices():
    keys = {"taps": [{"branch": "6-9", "min": 0.9, "max": 1.1}], "shunts": [{"bus": 10, "min_mvar": 0, "max_mvar": 9}]}
    outages, after = ["6-10", "gen 1", "gen 2", "25-26"], LIMITS | {"pickup": "headroom"}
    return vscopf.load_study("ieee30-classic", outages=outages, after_outage=after, **keys)


@pytest.mark.parametrize("make", [with_devices, lambda: vscopf.load_study(regulated_study(2), after_outage=LIMITS)])
def test_every_slope_is_the_central_difference(make):
    problem = vscopf.Problem(make())
    x = vscopf.solve(problem.study, outages=[], min_margin=0).controls.to_numpy()
    x += 0.02 * ((problem.lower + problem.upper) / 2 - x)  # off the plants' limits, where a slope has two sides
    steps = 1e-5 * np.diag(problem.upper - problem.lower) * (problem.controls.positions == 0).to_numpy()
    point, ahead, behind = problem.operate(x[None]), problem.operate(x + steps), problem.operate(x - steps)
    moves = [ahead.p - behind.p, abs(ahead.voltage) - abs(behind.voltage)]
    moves += [ahead.ratio - behind.ratio, ahead.susceptance - behind.susceptance]
    assert {P, VOLTAGE} <= set(problem.controls.kind) and (
        make is not with_devices or {TAP, SHUNT} < {*problem.controls.kind}
    )
    for case in problem.study.cases[1:]:
        up, down = (problem.case_excess(each, [case]).limits[0] for each in (ahead, behind))
        (columns,) = np.isfinite(up[0]).nonzero()
        by = AfterOutages(problem.system, problem.outage_limits).slopes(point, case, columns)
        foretold = sum(
            move @ slope.T for move, slope in zip(moves, (by.p, by.magnitude, by.ratio, by.susceptance), strict=True)
        )
        real = up[:, columns] - down[:, columns]
        assert np.abs(real).max() > 1e-6 and np.abs(foretold - real).max() < 2e-3 * np.abs(real).max(), case.name


def test_cuts_reach_the_optimum_and_the_prices_of_copies(case39, by_cuts):
    exact = vscopf.solve(case39)
    by_cuts()
    found = vscopf.solve(case39)
    assert found.cost == pytest.approx(42465.91, rel=2e-5)  # the optimum of a separate IPOPT model
    assert found.prices.buses.tolist() == pytest.approx(exact.prices.buses.tolist(), rel=0.01)
    assert np.ptp(exact.prices.buses) > 5
    dearest = exact.prices.limits.worth["flow after outage"].idxmax()
    worths = [each.prices.limits.worth["flow after outage", dearest] for each in (found, exact)]
    assert worths[0] == pytest.approx(worths[1], rel=0.03)


def test_cuts_reach_the_cost_and_the_price_of_a_binding_margin(case39, by_cuts):
    study = vscopf.load_study(case39, min_margin=vscopf.solve(case39).margin + 0.03)
    exact = vscopf.solve(study)
    by_cuts()
    found = vscopf.solve(study)
    assert exact.prices.margin > 1 and found.prices.margin == pytest.approx(exact.prices.margin, rel=0.03)
    assert found.cost == pytest.approx(exact.cost, rel=2e-4)


def test_cuts_work_with_a_binding_margin_zones_and_steps(case39, by_cuts):
    rough = {"units": [{"bus": 32, "zones_mw": [[600, 700]]}]}
    rough["taps"] = [{"branch": "12-11", "min": 0.95, "max": 1.05, "positions": 5}]
    study = vscopf.load_study(case39, min_margin=vscopf.solve(case39).margin + 0.02, **rough)
    exact = vscopf.solve(study, evaluations=300)
    by_cuts()
    assert exact.cost > 42470 and vscopf.solve(study, evaluations=300).cost == pytest.approx(exact.cost, rel=5e-4)


def test_one_run_names_the_outages_in_the_way_and_groups_them_by_limit(by_cuts):
    by_cuts()
    found = vscopf.solve(vscopf.load_study(stock("case39"), secure=True))
    diagnosis = found.diagnosis
    assert not found.feasible and set(found.stability.violations.outage) <= set(diagnosis.skip)
    assert diagnosis.cost_with_skip == pytest.approx(
        vscopf.solve(vscopf.load_study(found.study, skip=diagnosis.skip)).cost, rel=0.01
    )
    assert diagnosis.by_limit.outages.sum() == len(diagnosis.outages) > len(diagnosis.by_limit)
    assert "Limits in the way" in repr(found) and "search as a whole" in repr(found)


def test_copies_take_over_where_cuts_find_no_secure_point(by_cuts):
    by_cuts(falling_back=200)
    found = vscopf.solve(vscopf.load_study(stock("case24_ieee_rts"), secure=True)).diagnosis
    assert found.outages.finding.to_dict() == {"branch 10": "no cure found"}
    assert found.cost_with_skip == pytest.approx(63352.2, rel=1e-5)


def test_a_run_that_is_stopped_keeps_its_last_round_and_has_shown_each(case39, by_cuts):
    def report(_, status):
        shown.append(status)
        if status.startswith("round 2") and not budget.stop:
            signal.raise_signal(signal.SIGINT)

    by_cuts()
    screen, budget, shown = Screen(vscopf.Problem(case39)), Budget(None), []
    with KeepingBest():
        hybrid(screen, budget, 100, 1, report=report)
    assert "round 1: 2 outages fail, 0 set aside" in shown
    assert 0 < screen.incumbent.violation < 0.2 and screen.incumbent.cost == pytest.approx(42465.91, rel=2e-3)


def test_the_only_outage_can_be_set_aside(case39, by_cuts):
    by_cuts()
    study = vscopf.load_study(case39, outages=["21-22"], after_outage={"rating_factor": 0.5})
    assert len(vscopf.solve(study).diagnosis.skip) == 1


def test_a_margin_gets_a_copy_where_there_is_time_for_one(case39, by_cuts, monkeypatch):
    study = vscopf.load_study(case39, min_margin=vscopf.solve(case39).margin + 0.03)
    exact = vscopf.solve(study)
    by_cuts(falling_back=200)
    monkeypatch.delattr(AfterOutages, "of_margin")
    assert vscopf.solve(study).cost == pytest.approx(exact.cost, rel=2e-4)


def test_a_diagnosis_that_is_cut_short_says_so(case39, monkeypatch):
    def interrupted(*_):
        signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr("vscopf.analysis.explain.find_conflicts", interrupted)
    with pytest.warns(UserWarning, match="interrupted"):
        found = vscopf.solve(vscopf.load_study(case39, outages=["21-22"], after_outage={"rating_factor": 0.5}))
    assert "The search for the cause was cut short (interrupted)." in repr(found)
