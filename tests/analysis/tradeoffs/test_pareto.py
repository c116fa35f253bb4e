"""Pareto fronts, against closed forms and a separate model, and their scores."""

import numpy as np
import pandas as pd
import pytest
from cases import stock, two_plants
from experiments.fronts import beaten_by, nsga2
from scipy.interpolate import CubicSpline

import vscopf
from vscopf.analysis.tradeoffs.boxes import next_probe, spread
from vscopf.cli import main

# Points of the front of ieee30-classic, by a separate IPOPT model: cost and emission.
KNOWN = [
    (800.4111, 0.3663515),
    (801.2148, 0.3401329),
    (803.6807, 0.3162346),
    (808.0027, 0.2946564),
    (814.4014, 0.2753985),
    (823.3264, 0.2584609),
    (834.9038, 0.2438434),
    (849.022, 0.2315462),
    (866.1657, 0.2215692),
    (886.1966, 0.2139125),
    (910.2935, 0.2085759),
    (933.2427, 0.2055596),
    (944.3267, 0.2048172),
]


def linear(**second):
    """With x MW from the second plant, from 10 to 80, the cost is 1000 + 2 x and the emission 100 - x + γ x²."""
    units = [
        {"bus": 1, "cost": [0, 10], "emission": [0, 1, 0, 0, 0]},
        {"bus": 2, "cost": [0, 12], "emission": [0, 0, 0, 0, 0]} | second,
    ]
    return vscopf.load_study(two_plants(), units=units, min_margin=0)


def distances(front):
    figures = front[front.terms].to_numpy()
    return np.hypot(*np.diff(figures / np.ptp(figures, axis=0), axis=0).T)


@pytest.fixture(scope="module")
def straight():
    return vscopf.pareto(linear(), points=5)


def test_a_straight_front_is_cut_evenly_and_each_row_is_a_verified_result(straight, tmp_path):
    x = np.linspace(10, 80, 5)
    assert straight[["cost", "emission"]].to_numpy() == pytest.approx(np.c_[1000 + 2 * x, 100 - x], abs=1e-3)
    for row, result in straight.results.items():
        assert result.verdict.passed and result.terms["emission"] == pytest.approx(straight.emission[row])
    middle = straight.results[2]
    middle.save(tmp_path / "row.json")
    assert vscopf.solve(vscopf.load_result(tmp_path / "row.json").study).cost == pytest.approx(middle.cost)


def test_it_finds_a_concave_front_of_which_weights_find_only_the_ends():
    front = vscopf.pareto(linear(emission=[0, 0, -0.01, 0, 0]), points=6)
    x = (front.cost - 1000) / 2
    assert front.emission.tolist() == pytest.approx((100 - x - 0.01 * x**2).tolist(), abs=1e-4) and len(front) == 6
    assert distances(front).min() > 0.7 * distances(front).max()


def test_a_zone_leaves_a_hole_and_the_rows_go_to_either_side():
    x = (vscopf.pareto(linear(zones_mw=[[30, 60]]), points=8).cost.to_numpy() - 1000) / 2
    assert len(x) == 8 and 3 <= (x < 30.001).sum() == 8 - (x > 59.999).sum() <= 5 and np.diff(x).min() > 2


@pytest.mark.parametrize("seed", range(20))
def test_the_probes_leave_no_wide_stretch_of_a_ragged_front_without_a_row(seed):
    rng = np.random.default_rng(seed)
    steps = rng.random((600, 2)) * np.repeat(rng.random((6, 2)) ** 2, 100, axis=0)
    steps[rng.integers(600, size=3), rng.integers(2, size=3)] = rng.uniform(5, 30, 3)  # holes
    whole = np.cumsum(steps, axis=0) / steps.sum(axis=0) * [1, -1]
    found, probes = whole[[0, -1]], []
    while probe := next_probe(found, rows := spread(found, 15), probes, 15):
        allowed = whole[whole[:, probe.term] <= probe.bound]
        found = np.r_[found, allowed[[allowed[:, 1 - probe.term].argmin()]]]
        probes.append(probe._replace(least=found[-1, 1 - probe.term]))
        assert len(probes) <= 45
    assert len(rows) == 15 and np.hypot(*(whole[:, None] - found[rows]).T).min(axis=0).max() < 0.15


def test_the_classic_front_meets_a_separate_model_and_nsga2_does_not_pass_it():
    front = vscopf.pareto("ieee30-classic", points=7)
    along = np.r_[0, np.hypot(*np.diff(KNOWN / np.ptp(KNOWN, axis=0), axis=0).T).cumsum()]
    curve = CubicSpline(along, KNOWN)(np.linspace(0, along[-1], 50_000))
    assert np.abs(front[front.terms].to_numpy()[:, None] / curve - 1).max(axis=2).min(axis=1).max() < 2e-4
    assert front.hypervolume(curve) == pytest.approx(0.8402, abs=1e-4) and len(front) == 7
    assert front.loc[front.compromise, front.terms].squeeze().tolist() == pytest.approx([832.5, 0.2465], rel=2e-3)
    theirs = nsga2(vscopf.load_study("ieee30-classic"), front.terms, 3000)
    assert len(theirs) > 100 and beaten_by(front, theirs) == 0 < beaten_by(front, front[front.terms] * 0.999)


def test_the_margin_is_maximised_within_the_studys_own_requirement():
    study = vscopf.load_study(stock("case9"), min_margin=1.7)
    front = vscopf.pareto(study, ["margin", "cost"], 4)
    assert len(front) == 4 and (front[front.terms].diff()[1:] < 0).all(axis=None)
    assert front.margin.iloc[-1] >= 1.7 - 1e-6 and 0.3 < front.hypervolume() < 1
    assert vscopf.solve(study, min_margin=front.margin[2]).cost == pytest.approx(front.cost[2], rel=1e-4)


def test_an_end_with_many_optima_is_the_best_of_them_in_the_other_term():
    front = vscopf.pareto(linear(), ["cost", "margin"], 2)  # without losses, the voltages cost nothing
    widest = vscopf.solve(vscopf.load_study(linear(), max_cost=front.cost[0] + 1e-4), objective="margin")
    assert front.margin[0] == pytest.approx(widest.margin, rel=1e-3)


def test_scores_are_taken_in_the_fronts_own_box(straight):
    assert straight.hypervolume() == pytest.approx(6 / 16, abs=1e-5) and straight.igd(straight) == 0
    assert straight.hypervolume([[1090, 55], [1100, 60], [2000, 10]]) == pytest.approx(1 / 4, abs=1e-5)
    middle = pd.DataFrame({"emission": [55], "other": [0], "cost": [1090]})
    assert straight.igd(middle) == pytest.approx(np.sqrt(2) * 1.5 / 5, abs=1e-5)
    assert straight.hypervolume(straight.results[2].terms[::-1]) == pytest.approx(1 / 4, abs=1e-5)
    part = straight.sort_values("emission").iloc[2:3]
    assert part.hypervolume() == pytest.approx(1 / 4, abs=1e-5) and part.results is straight.results
    assert (straight.hypervolume([]), straight.igd([])) == (0, np.inf)
    for points, message in ([[1, 2, 3]], "shape"), ([[np.inf, 1]], "cost is inf"), (middle[["cost"]], "emission"):
        with pytest.raises(vscopf.InputError, match=message):
            straight.hypervolume(points)


def test_a_problem_gives_a_batchs_terms():
    problem = vscopf.Problem(linear())
    x = np.tile((problem.lower + problem.upper) / 2, (2, 1))
    x[:, 0] = 20, 70
    terms = problem.terms(problem.evaluate(x), ["emission", "cost"])
    assert terms.to_numpy() == pytest.approx(np.array([[80, 1040], [30, 1140]]))
    assert problem.terms(x).margin.tolist() == pytest.approx(problem.margin(x).tolist())
    study = linear()
    study.network.nodes.loc[2, "load_mvar"] = 5000
    overloaded = vscopf.Problem(study)
    assert overloaded.terms(overloaded.lower, "cost,margin").to_numpy().tolist() == [[np.inf, -1]]


def test_without_a_conflict_or_a_feasible_point_it_says_so():
    with pytest.warns(UserWarning, match="one point is the best in both"):
        single = vscopf.pareto(linear(emission=[0, 2, 0, 0, 0]))
    assert single.cost.tolist() == pytest.approx([1020]) and single.compromise.all()
    with pytest.raises(vscopf.InputError, match="no box"):
        single.hypervolume()
    with pytest.warns(UserWarning, match="no feasible point was found"):
        assert vscopf.pareto(vscopf.load_study(linear(), max_cost=900)).empty


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((["cost"],), "two terms"),
        ((["cost", "cost"],), "twice"),
        ((["cost", "emision"],), "did you mean 'emission'"),
        ((["cost", "losses"], 1), "points = 1"),
        ((), "no unit has emission"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(vscopf.InputError, match=message):
        vscopf.pareto(two_plants(), *arguments)


def test_the_command_writes_the_table_the_plot_and_the_results(tmp_path, capsys):
    assert main(["pareto", "ieee30-classic", "--terms", "losses,cost", "--points", "3", "--out", str(tmp_path)]) == 0
    table = pd.read_csv(tmp_path / "pareto.csv")
    assert table.cost[2] == pytest.approx(800.411101) and "best" in capsys.readouterr().out
    assert vscopf.load_result(tmp_path / "point-1.json").terms["losses"] == pytest.approx(table.losses[1])
    assert (tmp_path / "pareto.png").stat().st_size > 10_000


def test_a_sorted_front_keeps_each_rows_result():
    front = vscopf.pareto(stock("case9"), ["cost", "losses"], 4)
    turned = front.sort_values("cost", ascending=False).reset_index(drop=True)
    assert [turned.results[row].terms["cost"] for row in turned.index] == pytest.approx(turned.cost.tolist())
    assert turned.results[0] is not front.results[0]
    with pytest.raises(vscopf.InputError, match="points = 1000000000 is over the limit"):
        vscopf.pareto(stock("case9"), ["cost", "losses"], 10**9)
