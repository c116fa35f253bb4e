import numpy as np
import pandas as pd
import pytest
from cases import PAPER_POINT, STRESSED_POINT, candidates, stock, two_bus, two_plants
from hypothesis import given
from hypothesis import strategies as st

import vscopf
from vscopf.core.costs import Cost, FuelBill, Zones
from vscopf.report.tables import limit_table


@pytest.mark.parametrize(
    ("name", "x", "cost", "margin"),
    [("paper", PAPER_POINT, 10154.28, 1.094007), ("stressed", STRESSED_POINT, 10770.90, 1.401400)],
)
def test_known_points_give_their_cost_and_margin(request, name, x, cost, margin):
    problem = vscopf.Problem(request.getfixturevalue(name))
    scores = problem.evaluate([x])
    assert scores.cost[0] == pytest.approx(cost, abs=0.005)
    assert scores.violation[0] == 0
    assert problem.margin([x])[0] == pytest.approx(margin, abs=1e-6)


def test_the_paper_has_fifteen_controls(paper):
    assert vscopf.Problem(paper).controls.kind.value_counts().to_dict() == {"P": 5, "Q": 5, "tap": 4, "voltage": 1}


def test_reactive_and_voltage_controls_span_the_same_points(paper):
    by_q, by_v = vscopf.Problem(paper), vscopf.Problem(vscopf.load_study(paper, reactive_controls="voltage"))
    points = by_q.operate(np.array([PAPER_POINT]))
    assert by_v.operate(by_v.encode(points)).voltage == pytest.approx(points.voltage, abs=1e-9)


def test_a_diverging_candidate_is_ranked_last_and_is_not_nan():
    study = vscopf.load_study(two_bus(200, 20), limits={"vm_min": 0.5})
    scores = vscopf.Problem(study).evaluate([[0.5], [1.1]])
    assert scores.cost.tolist() == [np.inf, pytest.approx(2000)]
    assert scores.violation.tolist() == [np.inf, 0]


def test_each_kind_of_limit_is_measured():
    units = [{"bus": 1, "zones_mw": [[60, 80]], "q_max_mvar": -1, "q_min_mvar": -5}, {"bus": 2, "zones_mw": [[20, 36]]}]
    network = two_plants()
    network["branch"][0, 11:13] = -1, 1
    limits = {"buses": [{"bus": 3, "vm_min": 1.05}], "ratings_mva": {"1-3": 10}}
    problem = vscopf.Problem(vscopf.load_study(network, units=units, limits=limits, min_margin=20))
    x = np.array([[35, 1, 1]])
    scores = problem.evaluate(x)
    margin = limit_table(problem.margin_limit, problem.margin(x), [0])
    table = pd.concat(
        [limit_table(problem.limits, problem.limits.measure(scores.points)[0], range(len(problem.limits))), margin]
    )
    broken = table[table.violation > 0]
    assert set(broken.index.get_level_values(0)) == {
        "depth in zone",
        "reactive output",
        "voltage",
        "flow",
        "angle",
        "margin",
    }
    assert broken.violation["depth in zone"].tolist() == pytest.approx([5, 1])
    assert scores.violations[0, :-1].sum() == pytest.approx(broken.excess_pu.drop("margin", level=0).sum())
    # A margin that falls far short only has to be ranked, so the search finds its nose to 1% of the shortfall.
    assert scores.violations[0, -1] == pytest.approx(broken.excess_pu["margin"].sum(), rel=0.01)
    assert scores.violation[0] == pytest.approx(scores.violations[0].sum())


def test_taps_land_on_their_grid(paper):
    problem = vscopf.Problem(paper)
    ratios = problem.operate(candidates(problem, 300)).ratio
    assert np.unique(ratios.round(12)) == pytest.approx(np.linspace(0.94, 1.06, 13))


@pytest.mark.parametrize("x", [np.zeros((2, 3)), np.full((1, 15), np.nan), np.zeros((1, 15))])
def test_candidates_outside_the_box_are_refused(paper, x):
    with pytest.raises(vscopf.InputError, match=r"expected \(candidates, 15\)|'P bus 2' is"):
        vscopf.Problem(paper).evaluate(x)


def test_a_generator_on_a_load_bus_is_a_control_too():
    network = two_plants()
    network["bus"][1, 1] = 1
    assert list(vscopf.Problem(network).controls.index) == ["P bus 2", "V bus 1", "V bus 2"]


def test_units_on_one_bus_keep_their_own_costs():
    problem = vscopf.Problem(stock("case5"))
    assert [cost.polynomial[1] for cost in problem.system.network.costs] == [14, 15, 30, 40, 10]
    assert list(problem.controls.index[:2]) == ["P bus 1, gen 1", "P bus 1, gen 2"]


def test_costs_by_hand():
    costs = [Cost((1, 2, 3), valve_e=10, valve_f=np.pi / 4, valve_origin=1), Cost(points=((0, 0), (1, 5), (3, 6)))]
    assert FuelBill(costs)(np.array([[3.0, 2.0], [5.0, 4.0]])) == pytest.approx([34 + 10 + 5.5, 86 + 6.5])
    assert costs[0].kinks(1, 10) == pytest.approx([5, 9])


@given(st.floats(10, 60), st.integers(0, 100))
def test_repair_draws_from_the_allowed_range_on_the_nearer_side(p, seed):
    zones = Zones(np.array([10.0]), np.array([60.0]), [[(20, 35), (50, 60)]])
    repaired = zones.repair(np.array([[p]]), np.random.default_rng(seed))[0, 0]
    sides = [(20, 27.5, 10, 20), (27.5 - 1e-12, 35, 35, 50), (50, 55, 35, 50), (55 - 1e-12, 60, 60, 60)]
    low, high = next(((low, high) for a, b, low, high in sides if a < p < b), (p, p))
    assert low <= repaired <= high


def test_one_candidate_can_be_snapped_and_repaired(paper):
    problem = vscopf.Problem(paper)
    x = candidates(problem, 1)[0]
    x[0] = np.mean(paper.network.units.zones_mw[1][0])
    for call in problem.snap, lambda x: problem.repair(x, np.random.default_rng(0)):
        assert call(x).tolist() == call(list(x)).tolist() == call(x[None])[0].tolist() != x.tolist()
        with pytest.raises(vscopf.InputError, match="candidates have shape"):
            call(x[1:])
