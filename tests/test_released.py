"""What the releases promise: their whole surface, their answers, and a program written against the first of them."""

import dataclasses
import json

import answers
import numpy as np
import pandapower.networks
import pytest
from cases import ROOT, stock
from surface import surface

import vscopf
from vscopf import course, plot, search

PINNED = ROOT / "tests" / "released"
pytestmark = pytest.mark.users_settings
ANSWERS = json.loads((PINNED / "answers.json").read_text())
# Facts of a release that no manual or lesson of it offered to users, and that no longer hold.
INTERNAL = {
    "Outage": {"unit", "2: branches", "3: unit", "4: splits"},
    "Problem": {"constraints", "costs", "custom_objective", "held", "most_loading", "steps_as_given", "aiming_at"},
    "Problem.aiming_at()": {"0: objective", "1: limits", "takes 2"},
    "Study": {"refuse_as_output", "aiming_at", "as_built"},
    "Study.aiming_at()": {"0: objective", "1: limits", "takes 2"},
    "Study.refuse_as_output()": {"0: path", "takes 1"},
}
# A signature does not show that these still work, so the program below uses them.
BY_OTHER_MEANS = {"vscopf.plot.pv_curve()": {"1: buses", "takes 2"}}


@pytest.fixture(scope="module")
def today():
    return surface()


@pytest.mark.parametrize("release", ["04bb9b7", "24ff3f6", "74d7398"])
def test_the_surface_of_a_release_is_kept(today, release):
    released = json.loads((PINNED / f"{release}.json").read_text())
    assert len(released) > 200
    lost = {}
    for subject, facts in released.items():
        kept = {*today.get(subject, ()), *INTERNAL.get(subject, ()), *BY_OTHER_MEANS.get(subject, ())}
        if missing := [fact for fact in facts if fact not in kept]:
            lost[subject] = missing
    assert lost == {}


@pytest.mark.parametrize("study", [name for name in ANSWERS if name.startswith("ieee30")])
def test_a_bundled_study_has_its_released_answer(study):
    found, pinned = answers.answer(study), ANSWERS[study]
    assert found["cost"] == pytest.approx(pinned["cost"], rel=1e-7)
    assert found["margin"] == pytest.approx(pinned["margin"], abs=1e-4)
    assert found["p_mw"] == pytest.approx(pinned["p_mw"], abs=0.01)
    assert found["margin as given"] == pytest.approx(pinned["margin as given"], abs=1e-7)


@pytest.mark.parametrize("run", [name for name in ANSWERS if not name.startswith("ieee30")])
def test_a_seeded_search_has_its_released_history(run):
    found = answers.history(*run.split())
    for column, values in ANSWERS[run].items():
        assert found[column] == pytest.approx(values, rel=1e-6, abs=1e-9), column


def has(subject, names):
    missing = [name for name in names.split() if not hasattr(subject, name)]
    assert not missing


def test_a_program_of_the_first_release(tmp_path):
    has(plot, "convergence boxes comparison_figures outputs settings margin_history adaptation voltages network costs")
    has(plot, "pv_curve outages frontier new_figure COLOURS")
    has(search, "ALGORITHMS DE1 DE2 JADE JDE LSHADE RULES Algorithm JADEvPS Outcome Population SaDE Search minimize")
    has(course, "say check table show slider bowl ripples valley contours snapshots")
    assert issubclass(vscopf.InputError, ValueError) and len(vscopf.paper_table()) == 7

    net = pandapower.networks.case14()
    found = vscopf.margin(net, outages="all")
    has(found, "margin stop collapse_load_mw curve upper_points events weakest outages worst load_mw loss_mw voltages")
    assert list(found.outages.columns[:4]) == ["buses", "margin", "stop", "weakest"]
    assert "bus 9" in [line.get_label() for line in plot.pv_curve(found, [9]).axes[0].lines]
    assert (vscopf.margin(net).margin, found.vm_min, found.vm_max) == pytest.approx((0.777995, 1.01, 1.09), abs=1e-6)

    study = vscopf.load_study(stock("case9"), min_margin=0.3, outages="all")
    has(study, "name objective min_margin reactive_controls best_known taps shunts outages settings network")
    has(study.network, "buses units branches")
    assert (study.objective, sum(outage.splits for outage in study.outages)) == ("cost", 3)
    result = vscopf.solve(study, bound=1)
    has(result, "feasible loss_mw dispatch taps shunts voltages loadings limits binding violations stability gap")
    has(result, "controls history study algorithm seed evaluations solver_calls stop versions")
    passed, message, cost, voltage_error_pu, violation_pu = result.verdict
    assert passed and cost == pytest.approx(5296.686, abs=1e-3) and result.lower_bound <= result.cost
    result.save(tmp_path / "result.json")
    result.export(tmp_path / "solved.m")
    assert len(vscopf.load_result(tmp_path / "result.json").to_pandapower().bus) == 9
    value, root, relaxations, stop = vscopf.lower_bound(stock("case9"), 0)
    assert root <= value <= result.cost

    problem, rng = vscopf.Problem("ieee30-paper"), np.random.default_rng(1)
    x = problem.snap(problem.repair(rng.uniform(problem.lower, problem.upper, (4, len(problem.controls))), rng))
    cost, violation, violations, points = problem.evaluate(x)
    assert cost == pytest.approx([27615.5495, 15280.3336, 21210.4732, 24992.8838])
    assert violations.shape == (4, 98) and problem.margin(x).shape == (4,)
    has(points, "p q voltage from_power to_power ratio susceptance loss converged")

    @dataclasses.dataclass
    class Shaken(search.Algorithm):
        size: float = 0.03

        def propose(self, search, parents):
            best = search.population.best
            return best + self.size * (search.upper - search.lower) * search.rng.normal(size=(len(parents), len(best)))

    table = vscopf.compare(stock("case9"), {"mine": Shaken(10, 0.1), "jade": "jade:10"}, 2, 100, 1, jobs=1)
    has(table, "trials results tests csv latex")
    assert list(table.columns[:7]) == ["min", "mean", "max", "std", "feasible", "gap_percent", "mean_rank"]
    assert table["mean"].tolist() == pytest.approx([5314.6156, 5344.5686])
    own = vscopf.solve(stock("case9"), None, 100, 1, objective=lambda points: points.loss)
    assert (own.algorithm, own.cost) == ("jade", pytest.approx(own.loss_mw / problem.base_mva))
    steps = vscopf.frontier(stock("case9"), [0, 0.1])
    assert list(steps.columns) == ["feasible", "cost", "margin", "marginal_cost", "worst", "binding"]


def test_a_subclass_with_a_propose_of_its_own_is_still_clipped():
    class Far(search.JADE):
        def propose(self, search, parents):
            self.f = self.cr = np.full(len(parents), 0.5)
            return np.full((len(parents), 1), 9.0)

    class Wrapped(search.JADE):
        def propose(self, search, parents):
            return super().propose(search, parents)

    assert search.minimize(lambda x: -x[:, 0], [0], [1], Far(5), 10, seed=1).x.tolist() == [1]
    assert search.minimize(lambda x: -x[:, 0], [0], [1], Wrapped(5), 50, seed=1).x[0] < 1
