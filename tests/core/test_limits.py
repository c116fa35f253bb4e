"""The list of limits: a line added to it, and a limit on a term of the objective, reach every solver and the check."""

import numpy as np
import pytest
from cases import SAVED, stock, two_plants

import vscopf
from vscopf.analysis.run import Run
from vscopf.analysis.tradeoffs.sweep import Sweep
from vscopf.check.verify import new_runpp_model, verify
from vscopf.core import limits, quantities
from vscopf.core.quantities import When
from vscopf.solvers.symbolic.forms import FORMS

EMITTING = [{"bus": 1, "emission": [0, 0.02, 0, 0, 0]}, {"bus": 2, "emission": [0, 0.01, 0, 0, 0]}]


def cost_at(second):
    """Of `two_plants`, which is lossless, when bus 2 gives so many MW. The least is at 45."""
    return 10 * (100 - second) + 0.1 * (100 - second) ** 2 + 12 * second + 0.1 * second**2


def add_limit(monkeypatch, name, quantity, upper, unit, when, where=(True, False, False)):
    """At the first place: the branch 1-3, bus 1 or its unit."""
    listed = limits.list_limits

    def with_one_more(study):
        labels = study.network.branch_labels if quantity in (quantities.flow, quantities.angle) else "bus 1"
        return [*listed(study), limits.limit(name, quantity, where, labels, -np.inf, upper, unit, when)]

    monkeypatch.setattr(limits, "list_limits", with_one_more)


@pytest.mark.parametrize(
    ("when", "mva", "keys", "label"),
    [
        (When.TODAY, 49, {}, ("thermal", "1-3")),
        (When.AFTER_OUTAGE, 50, {"outages": ["1-2"]}, ("thermal after outage", "1-3 after 1-2 (branch 3)")),
    ],
)
def test_a_second_flow_limit_acts_as_a_rating_does(monkeypatch, when, mva, keys, label):
    def study(normal, emergency):
        network = two_plants()
        network["branch"][0, 5:7] = normal, emergency
        return vscopf.load_study(network, after_outage={"rating": "B"}, **keys)

    loose = study(90, 90)
    free, rated = vscopf.solve(loose), vscopf.solve(study(mva, 90) if when is When.TODAY else study(90, mva))
    assert rated.cost > free.cost + 1

    add_limit(monkeypatch, "thermal", quantities.flow, mva, ("MVA", 100), when)
    found = vscopf.solve(loose, bound=1)
    assert found.cost == pytest.approx(rated.cost, rel=1e-6)
    assert free.cost < found.lower_bound <= found.cost
    assert found.binding.value[label] == pytest.approx(mva, abs=1e-3)
    assert found.prices.limits.worth[label] == pytest.approx(rated.prices.limits.worth.max(), rel=1e-3)
    assert found.cost * (1 - 1e-5) < vscopf.solve(loose, "jade:20", 1500).cost < found.cost * 1.01
    problem = vscopf.Problem(loose)
    verdict = verify(problem, new_runpp_model(problem), free.point, free.cost, free.stability)
    assert not verdict.passed and "a limit is passed" in verdict.message


def test_a_limit_on_an_angle_can_hold_after_outages(monkeypatch):
    """Without 1-2, the slack's P is V1 V3 sin(angle) / 0.1. Without 1-3 itself, the limit does not apply."""
    add_limit(monkeypatch, "angle", quantities.angle, 2.0, ("°", 180 / np.pi), When.AFTER_OUTAGE)
    found = vscopf.solve(vscopf.load_study(two_plants(), outages=["1-2", "1-3"]))
    assert found.dispatch.p_mw.iloc[0] == pytest.approx(1.1 * 1.094 * np.sin(np.radians(2)) * 1000, rel=0.005)
    assert found.binding.value["angle after outage"].tolist() == pytest.approx([2], abs=1e-3)
    assert "the margin, the limit 'angle'." in found.verdict.message


def test_the_angle_across_a_branch_that_is_out_has_no_limit(monkeypatch):
    study = vscopf.load_study(two_plants(), outages=["1-3"])
    add_limit(monkeypatch, "angle", quantities.angle, 0.1, ("°", 180 / np.pi), When.AFTER_OUTAGE)
    assert vscopf.solve(study).cost == pytest.approx(cost_at(45))


def test_a_second_limit_on_an_output_reaches_ipopt_and_the_bound(monkeypatch):
    add_limit(monkeypatch, "contract", quantities.output, 40, ("MW", 100), When.TODAY, where=[True, False])
    found = vscopf.solve(two_plants(), bound=1)
    assert (found.cost, found.lower_bound) == pytest.approx((cost_at(60), cost_at(60)), rel=1e-5)
    assert found.prices.limits.worth["contract"].item() == pytest.approx(6, rel=1e-4)  # 24 at bus 2, less 18 at bus 1


def test_a_second_limit_that_contradicts_the_first_is_impossible(monkeypatch):
    add_limit(monkeypatch, "low", quantities.voltage, 0.8, ("pu", 1), When.TODAY)
    found = vscopf.solve(two_plants(), evaluations=100)
    assert not found.feasible and found.lower_bound == np.inf


def test_a_term_without_a_convex_form_counts_as_its_floor(monkeypatch):
    monkeypatch.setitem(FORMS, "l_index", FORMS["l_index"]._replace(convex=-3.0))
    bound = vscopf.lower_bound(vscopf.load_study(two_plants(), objective={"cost": 1, "l_index": 10}), 0)
    assert bound.value == pytest.approx(cost_at(45) - 30, rel=1e-5)
    assert bound.stop.endswith("counts as -3")


def test_a_limit_on_a_new_quantity_is_kept_by_evolution_and_refused_by_name_by_the_solvers(monkeypatch):
    """The second unit may give at most two thirds as much as the first, which is 40 MW."""

    def imbalance(study, points, limit):
        return points.p[:, [1]] - 2 / 3 * points.p[:, [0]]

    add_limit(monkeypatch, "balance", imbalance, 0, ("MW", 100), When.TODAY, where=True)
    found = vscopf.solve(two_plants(), "jade:20", 1500)
    assert found.cost == pytest.approx(cost_at(40), abs=0.05) and found.cost > cost_at(40) - 1e-3
    assert found.limits.loc["balance", "bus 1"].upper == 0
    for call, solver in (vscopf.solve, "the hybrid"), (vscopf.lower_bound, "the lower bound"):
        with pytest.raises(vscopf.InputError, match=f"{solver} cannot take the limit 'balance'"):
            call(two_plants())


def test_a_search_that_cannot_meet_such_a_limit_says_so_without_the_solvers(monkeypatch):
    add_limit(monkeypatch, "never", lambda study, points, limit: points.p[:, [1]], -1, ("MW", 100), When.TODAY, True)
    found = vscopf.solve(two_plants(), "jade:10", 100)
    assert not found.feasible and ("never", "bus 1") in found.violations.index


def test_a_limit_on_emission_by_hand(tmp_path):
    """The emission is 2 - P / 100 for bus 2's P, so a limit of 1.4 needs 60 MW there."""
    study = vscopf.load_study(two_plants(), units=EMITTING, max_emission=1.4)
    found = vscopf.solve(study, bound=1)
    assert (found.cost, found.terms["emission"]) == pytest.approx((cost_at(60), 1.4))
    assert found.gap < 1e-5
    assert found.prices.limits.loc["emission", "the whole network"].tolist() == [pytest.approx(600, rel=1e-4), "t/h"]
    assert cost_at(60) - 1e-3 < vscopf.solve(study, "jade:20", 1500).cost < cost_at(60) + 0.5
    assert "emission of at most 1.4" in repr(study) and "emission 1.4" in repr(found)
    found.save(tmp_path / "result.json")
    assert vscopf.load_result(tmp_path / "result.json").study.term_limits["emission"] == 1.4
    assert vscopf.solve(vscopf.load_study(study, max_emission=np.inf)).cost == pytest.approx(cost_at(45))

    beyond = vscopf.solve(vscopf.load_study(study, max_emission=1.1))  # bus 2 has only 80 MW
    assert not beyond.feasible and beyond.lower_bound == np.inf


def test_a_limit_on_a_cost_with_valve_points_matches_an_exhaustive_search():
    units = [EMITTING[0], EMITTING[1] | {"valve_e": 40, "valve_f": 0.3}]
    study = vscopf.load_study(two_plants(), units=units, objective="emission", max_cost=1660)
    second = np.linspace(10, 80, 700_001)
    allowed = second[cost_at(second) + np.abs(40 * np.sin(0.3 * (second - 10))) <= 1660]
    assert np.diff(allowed).max() > 1  # so it is not one stretch
    found = vscopf.solve(study, evaluations=100, bound=2)
    assert found.cost == pytest.approx(2 - allowed.max() / 100, rel=1e-5)
    assert found.cost * (1 - 1e-3) < found.lower_bound <= found.cost


@pytest.mark.parametrize("term", ["losses", "voltage_deviation", "l_index"])
def test_a_limit_at_a_weighted_optimum_gives_that_optimum_and_its_weight_as_the_price(term):
    weight = {"losses": 50, "voltage_deviation": 200, "l_index": 20_000}[term]
    weighted = vscopf.solve(stock("case14"), objective={"cost": 1, term: weight})
    found = vscopf.solve(vscopf.load_study(stock("case14"), **{f"max_{term}": weighted.terms[term]}))
    assert found.cost == pytest.approx(weighted.terms["cost"], rel=1e-6)
    assert found.prices.limits.worth[term].item() == pytest.approx(weight, rel=0.01)
    bound = vscopf.lower_bound(found.study, 0)
    assert bound.value <= found.cost
    assert ("the limit on l_index is not covered" in bound.stop) == (term == "l_index")


def test_a_sweep_takes_any_term():
    study = vscopf.load_study(two_plants(), units=EMITTING)
    rows = Sweep(vscopf.Problem(study)).at_each("emission", [1.3, 1.8, 1.1, 1.6], Run.of_hybrid(1))
    assert list(rows) == [1.8, 1.6, 1.3, 1.1]
    assert [row.cost for row in rows.values()] == pytest.approx([*map(cost_at, (45, 45, 70)), np.nan], nan_ok=True)
    assert [row.study.term_limits["emission"] for row in rows.values()] == list(rows)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"max_losses": "5 MW"}, "max_losses = '5 MW' must be a number"),
        ({"max_cost": np.nan}, "max_cost = nan must be a number"),
        ({"max_cost": -np.inf}, "max_cost = -inf must be a number, or inf"),
        ({"max_emission": 1}, "no unit has emission coefficients"),
        ({"max_margin": 1}, "did you mean 'min_margin'"),
    ],
)
def test_a_faulty_limit_on_a_term_is_named(keys, message):
    with pytest.raises(vscopf.InputError, match=message):
        vscopf.solve(vscopf.load_study(two_plants(), **keys))


@pytest.mark.parametrize(("version", "term_limits"), [(2, {"margin": 0.1}), (3, {"losses": 6, "margin": 0.1})])
def test_study_files_of_each_version_open(version, term_limits):
    assert vscopf.load_study(SAVED / f"study-{version}.toml").term_limits == term_limits


def test_a_limit_that_the_solvers_could_keep_only_in_part_is_refused(monkeypatch):
    listed = limits.list_limits
    least_flow = limits.limit("least", quantities.flow, [True, False, False], "1-3", 24, np.inf, ("MVA", 100))
    of_a_plant = limits.limit("each", quantities.static_q, True, ["bus 1", "bus 2"], -np.inf, 20, ("MVAr", 100))
    monkeypatch.setattr(limits, "list_limits", lambda study: [*listed(study), least_flow, of_a_plant])
    with pytest.raises(vscopf.InputError, match="cannot take the limit 'least' or the limit 'each'"):
        vscopf.solve(two_plants())


def test_an_undefined_quantity_is_within_no_limit(monkeypatch):
    add_limit(monkeypatch, "odd", lambda study, points, limit: points.p[:, :1] * np.nan, 1, ("MW", 100), When.TODAY)
    found = vscopf.solve(two_plants(), "jade:10", 50)
    assert not found.feasible and ("odd", "bus 1") in found.violations.index


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"where": [1]}, "not a list of rows"),
        ({"unit": "MW"}, "must be a name and a scale"),
        ({"when": When.LOADED}, "must be When.TODAY or When.AFTER_OUTAGE"),
        ({"when": "after outage"}, "must be When.TODAY or When.AFTER_OUTAGE"),
        ({"when": When.AFTER_OUTAGE}, "cannot be measured after each outage"),
        ({"lower": 90}, "lower bound 90 is above its upper bound 70"),
        ({"quantity": lambda study, points, limit: points.p[:, :1]}, r"shape \(\d+, 1\); expected \(\d+, 2\)"),
    ],
)
def test_a_slip_in_a_new_limit_is_named(monkeypatch, changes, message):
    right = {"quantity": quantities.output, "where": True, "labels": ["bus 1", "bus 2"], "lower": 0, "upper": 70}
    listed, given = limits.list_limits, right | {"unit": ("MW", 100)} | changes
    monkeypatch.setattr(limits, "list_limits", lambda study: [*listed(study), limits.limit("mine", **given)])
    with pytest.raises(vscopf.InputError, match=f"the limit 'mine'.*{message}"):
        vscopf.solve(two_plants(), "jade:10", 100, outages=["1-2"])
