import json
import signal
from dataclasses import dataclass

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from cases import SAVED, phasors, runpp_voltages, stock, two_bus, two_plants

import vscopf
from vscopf.formats.matpower.case_files import read_case


@pytest.fixture(scope="module")
def result(paper):
    return vscopf.solve(paper, "jade-vps", 5000, 1)


@pytest.mark.parametrize("seed", range(1, 11))
def test_jade_vps_solves_the_paper(paper, seed):
    found = vscopf.solve(paper, "jade-vps", 5000, seed)
    assert found.feasible
    assert found.evaluations == 5000
    assert paper.best_known - 0.01 < found.cost < 1.08 * paper.best_known


def test_a_seed_repeats_exactly(paper, result):
    pd.testing.assert_frame_equal(vscopf.solve(paper, "jade-vps", 5000, 1).history, result.history, check_exact=True)
    assert vscopf.solve(paper, "jade-vps", 5000, 2).cost != result.cost


def test_the_history_follows_the_best_point(result):
    history, last = result.history, result.history.iloc[-1]
    assert {"mu_f", "mu_cr", "population", "updated"} <= set(history)
    assert history.cost[history.violation == 0].is_monotonic_decreasing
    assert (last.cost, last.margin) == pytest.approx((result.cost, result.margin), abs=1e-6)
    assert last[result.controls.index].tolist() == result.controls.tolist()


@pytest.mark.parametrize("algorithm", [*vscopf.search.ALGORITHMS, "hybrid"])
def test_no_evaluated_output_lies_in_a_zone(paper, algorithm):
    seen, evaluate = [], vscopf.Problem.evaluate
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(vscopf.Problem, "evaluate", lambda self, x, cases: (seen.append(x), evaluate(self, x, cases))[1])
        found = vscopf.solve(paper, algorithm, 777, rule="deb")
    x = np.concatenate(seen)
    assert len(x) == found.evaluations
    assert len(x) <= 777 if algorithm == "hybrid" else len(x) == 777
    for column, zones in enumerate(paper.network.units.zones_mw[1:]):
        for low, high in zones:
            assert not ((x[:, column] > low + 1e-9) & (x[:, column] < high - 1e-9)).any()


def test_the_exported_net_reproduces_the_tables(result):
    net = result.to_pandapower()
    assert runpp_voltages(net, result.voltages.index) == pytest.approx(phasors(result.voltages), abs=1e-8)
    assert [*net.res_ext_grid.p_mw, *net.res_gen.p_mw] == pytest.approx(result.dispatch.p_mw.tolist(), abs=1e-6)
    assert result.dispatch.cost.sum() == pytest.approx(result.cost)
    assert result.loadings.p_from_mw["line 0"] == pytest.approx(net.res_line.p_from_mw[0])
    assert vscopf.margin(net).margin == pytest.approx(result.margin, abs=1e-7)
    net.gen["p_mw"] = 0
    assert result.to_pandapower().gen.p_mw.min() > 0


@pytest.mark.parametrize("suffix", [".m", ".json"])
def test_an_export_keeps_the_point_and_the_limits(result, tmp_path, suffix):
    result.export(tmp_path / f"solved{suffix}")
    study = vscopf.load_study(tmp_path / f"solved{suffix}")
    found, ours = vscopf.margin(study), result.study.network
    assert phasors(found.voltages) == pytest.approx(phasors(result.voltages), abs=1e-8)
    assert found.margin == pytest.approx(result.margin, abs=1e-7)
    assert study.network.branches.rating_mva.tolist() == pytest.approx(ours.branches.rating_mva.tolist())
    columns = ["bus", "p_min_mw", "p_max_mw", "q_min_mvar", "q_max_mvar"]
    pd.testing.assert_frame_equal(study.network.units[columns], ours.units[columns])
    assert study.network.units.cost[1].polynomial == (0, 17.5, 0.175)


def test_a_case_is_exported_with_its_idle_rows(tmp_path):
    network = two_plants()
    network["gen"], network["gencost"] = network["gen"][[0, 1, 1]], network["gencost"][[0, 1, 1]]
    network["gen"][1, 7] = 0
    found = vscopf.solve(network)
    found.export(tmp_path / "solved.m")
    assert list(found.dispatch.index) == ["gen 1", "gen 3"]
    assert read_case(tmp_path / "solved.m").gen[:, [1, 7]] == pytest.approx(np.array([[55, 1], [30, 0], [45, 1]]))


def same_result(a, b):
    assert repr(a) == repr(b)
    assert (a.verdict.passed, a.versions, a.study.settings) == (b.verdict.passed, b.versions, b.study.settings)
    for name in ("history", "limits", "dispatch", "taps", "shunts", "voltages", "loadings"):
        pd.testing.assert_frame_equal(getattr(a, name), getattr(b, name), check_exact=True)
    pd.testing.assert_series_equal(a.controls, b.controls, check_exact=True)
    for name in ("curve", "events", "outages", "voltages"):
        pd.testing.assert_frame_equal(getattr(a.stability, name), getattr(b.stability, name), check_exact=True)


def test_a_result_reloads_whole(result, tmp_path):
    secure = vscopf.solve(stock("case9"), outages="all", min_margin=0.3, bound=True)
    for original in (result, secure, vscopf.solve(two_bus(), min_margin=50)):
        original.save(tmp_path / "result.json")
        same_result(vscopf.load_result(tmp_path / "result.json"), original)
        top = json.loads((tmp_path / "result.json").read_text(), parse_constant=pytest.fail)
        assert (top["format_version"], top["feasible"]) == (4, original.feasible)
        assert top["cost"] == (original.cost if original.feasible else None)
    assert [path.name for path in tmp_path.iterdir()] == ["result.json"]


@pytest.mark.parametrize("name", ["1-matpower", "1-pandapower", "2-matpower", "3-matpower", "4-matpower"])
def test_files_of_every_format_open(name):
    found = vscopf.load_result(SAVED / f"format-{name}.json")
    assert ("holds no prices" in repr(found)) == (not found.prices) == name.startswith("1")
    assert (found.objective.name, found.terms["cost"]) == ("cost", pytest.approx(found.cost))
    assert found.dispatch.p_mw.tolist() == pytest.approx([60, 40], abs=1e-4)
    assert found.cost == pytest.approx(1600, abs=1e-3)
    assert vscopf.solve(found.study).cost == pytest.approx(found.cost)
    assert runpp_voltages(found.to_pandapower(), [1, 2, 3]) == pytest.approx(phasors(found.voltages), abs=1e-8)


def test_format_1_keeps_its_outages_and_tells_its_own_objective():
    found = vscopf.load_result(SAVED / "format-1-outages.json")
    assert found.stability.outages.stop.tolist().count("splits the network") == 1
    assert "Left out: 1 outages that split the network" in repr(found)
    assert (found.objective.label, found.stability.worst in repr(found.stability)) == ("Objective", True)
    assert vscopf.plot.outages(found).axes[0].patches


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("{", "not a readable"),
        ("[]", "no format_version"),
        ('{"format_version": 5}', "upgrade"),
        ('{"format_version": 1}', "not a whole"),
    ],
)
def test_a_bad_result_file_is_refused(tmp_path, text, message):
    (tmp_path / "r.json").write_text(text)
    with pytest.raises(vscopf.InputError, match=f"r.json.*{message}"):
        vscopf.load_result(tmp_path / "r.json")


@pytest.mark.parametrize("algorithm", ["hybrid", "jade"])
def test_an_infeasible_point_is_not_a_solution(algorithm):
    found = vscopf.solve(vscopf.load_study(two_bus(50, 0), limits={"ratings_mva": {"1-2": 40}}), algorithm, 200)
    assert not found.feasible
    assert np.isnan(found.cost)
    assert found.violations.violation["flow", "1-2"] == pytest.approx(10.2, abs=0.1)
    assert "NO FEASIBLE POINT" in repr(found)
    assert "Dispatch" not in found._repr_html_()
    with pytest.raises(vscopf.InputError, match="no feasible point"):
        found.to_pandapower()


def test_a_study_without_any_power_flow_says_so():
    found = vscopf.solve(two_bus(900, 500), evaluations=50)
    assert not found.feasible
    assert "power flow converged" in repr(found)


def test_a_researcher_adds_an_objective_and_an_algorithm(paper):
    @dataclass
    class Shaken(vscopf.search.Algorithm):
        def propose(self, search, parents):
            best = search.population.best
            return best + 0.03 * (search.upper - search.lower) * search.rng.normal(size=(len(parents), len(best)))

    def deviation(points):
        return np.abs(np.abs(points.voltage) - 1).sum(axis=1)

    found = vscopf.solve(paper, Shaken(20), 2000, objective=deviation)
    assert found.cost == pytest.approx((found.voltages.vm_pu - 1).abs().sum())
    assert found.cost < 0.4
    assert "Best known" not in repr(found)


@pytest.mark.parametrize("algorithm", ["hybrid", "jade"])
def test_ctrl_c_returns_the_best_point_so_far(stressed, algorithm, monkeypatch):
    evaluate = vscopf.Problem.evaluate

    def interrupt_once_feasible(self, x, cases):
        scores = evaluate(self, x, cases)
        if (scores.violation == 0).any():
            signal.raise_signal(signal.SIGINT)
        return scores

    monkeypatch.setattr(vscopf.Problem, "evaluate", interrupt_once_feasible)
    handler = signal.getsignal(signal.SIGINT)
    with pytest.warns(UserWarning, match="interrupted, so this is only the best point so far"):
        found = vscopf.solve(stressed, algorithm, 10**7)
    assert (found.stop, found.feasible) == ("interrupted", True)
    assert signal.getsignal(signal.SIGINT) is handler


@pytest.mark.parametrize("algorithm", ["hybrid", "jade"])
def test_a_time_limit_ends_the_search(stressed, algorithm):
    assert vscopf.solve(stressed, algorithm, 10**9, time_limit=1e-3).stop == "time limit"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"algorithm": "jade_vps"}, "did you mean 'jade-vps'"),
        ({"algorithm": "jade:1"}, "at least 3"),
        ({"evaluations": 0}, "evaluations = 0"),
        ({"seed": -1}, "seed = -1"),
        ({"rule": "debs"}, "did you mean 'deb'"),
        ({"min_margin": -1}, "min_margin = -1"),
        ({"time_limit": 0}, "time_limit = 0"),
        ({"algorithm": "hybrid", "objective": len}, "evolutionary"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(vscopf.InputError, match=message):
        vscopf.solve(two_plants(), **arguments)


def test_names_stay_text():
    net = vscopf.solve(two_plants()).to_pandapower()
    net.gen["name"] = "<script>alert(1)</script>"
    pp.runpp(net, numba=False)
    html = vscopf.solve(vscopf.load_study(net, name="<b>x"))._repr_html_()
    assert "&lt;script&gt;" in html
    assert "<script>" not in html
    assert "<b>" not in html


def test_an_options_file_in_the_working_folder_is_ignored(tmp_path, monkeypatch):
    (tmp_path / "ipopt.opt").write_text("max_wall_time 1e-9\noutput_file log.txt\n")
    monkeypatch.chdir(tmp_path)
    assert vscopf.solve(two_plants()).prices.buses.tolist() == pytest.approx([21] * 3)
    assert not (tmp_path / "log.txt").exists()


def test_format_2_says_that_it_may_overstate_security():
    found = vscopf.load_result(SAVED / "format-2-outages.json")
    assert found.feasible and found.stability.outages.shortfall_mw.isna().all() and len(found.prices.buses) == 3
    assert "could overstate security" in repr(found) and repr(found.stability) and repr(found.prices)
    assert found.retest().violations.violation.tolist() == pytest.approx([20])


def test_format_3_keeps_its_edits():
    found = vscopf.load_result(SAVED / "format-3-matpower.json")
    assert found.study.network.units.p_max_mw[1] == 40
    assert found.prices.ends.upper["output", "bus 2"] == pytest.approx(22 - 20, rel=1e-4)


def test_a_search_that_its_budget_ends_says_so():
    assert "its budget of 200 evaluations was spent" in repr(vscopf.solve(two_plants(), "jade:10", 200))
    assert "budget" not in repr(vscopf.solve(two_plants()))


def test_several_algorithms_in_one_text_are_refused_plainly():
    with pytest.raises(vscopf.InputError, match="must be a whole number; give several algorithms as a list"):
        vscopf.compare(two_plants(), "jade:10,de1:10")
