"""A saved run says how to repeat it, and trials of different code are never mixed."""

import json
import shutil
import subprocess
import sys
from functools import partial
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from cases import ROOT, SAVED, stock, two_plants

import vscopf
from vscopf.search import ALGORITHMS, DE1, JADE, jade
from vscopf.solvers.provenance import code_of, package_versions


@pytest.fixture(autouse=True)
def no_figures(monkeypatch):
    monkeypatch.setattr("vscopf.plot.trials.comparison_figures", lambda _: {})


def reopened(result, folder):
    result.save(folder / "result.json")
    return vscopf.load_result(folder / "result.json")


@pytest.mark.parametrize("name", ALGORITHMS)
def test_a_saved_result_holds_all_that_repeats_it(name, paper, tmp_path):
    kind = ALGORITHMS[name]
    first = vscopf.solve(paper, kind(12, bounds="reflect"), 240, 3, rule="deb", bounds="clip", objective="losses")
    saved = reopened(first, tmp_path)
    assert saved.settings == {"evaluations": 240, "seed": 3, "rule": "deb", "bounds": "reflect"}
    assert "Rule for bounds: reflect. Rule for constraints: deb." in repr(saved.details)
    again = vscopf.solve(saved.study, kind(**saved.algorithm_settings), **saved.settings)
    assert again.history.equals(first.history) and (again.code, again.versions) == (saved.code, saved.versions)
    assert saved.versions["vscopf"] == vscopf.__version__ != "0.1.0"


def test_the_hybrid_records_its_budget_and_its_limits_in_time(tmp_path):
    saved = reopened(vscopf.solve(two_plants(), evaluations=70, time_limit=50, bound=True), tmp_path)
    assert saved.settings == {"evaluations": 70, "seed": 1, "time_limit": 50, "bound": True}
    assert saved.evaluations < 70 and saved.code.keys() == {"vscopf", "built-in algorithm"}


def test_a_row_of_a_sweep_records_the_sweep():
    rows = vscopf.frontier(stock("case9"), [0, 0.1], seed=2).results.values()
    expected = {"evaluations": 2000, "seed": 2, "frontier": {"margins": [0, 0.1], "to_max": False}}
    assert [(row.settings, bool(row.code)) for row in rows] == [(expected, True)] * 2
    front = vscopf.pareto(stock("case9"), "cost,losses", 2)
    assert front.results[1].settings["pareto"] == {"terms": ["cost", "losses"], "points": 2}


def test_a_users_algorithm_and_objective_have_digests_of_their_own(tmp_path):
    def guess(problem, evaluations, seed, share):
        problem.evaluate(problem.lower + share * (problem.upper - problem.lower))

    def solved(share, objective):
        return reopened(vscopf.solve(two_plants(), partial(guess, share=share), objective=objective), tmp_path)

    first, second = solved(0.5, lambda at: at.loss), solved(0.6, lambda at: 2 * at.loss)
    assert first.algorithm_settings == {"share": 0.5}
    assert {part for part in first.code if first.code[part] != second.code[part]} == {
        "your algorithm",
        "your objective",
    }


def test_an_edit_of_an_algorithm_changes_the_digest_of_all_that_may_use_it(monkeypatch):
    algorithms = {"jade": JADE(), "vps": ALGORITHMS["jade-vps"](), "de1": DE1(), "hybrid": "hybrid", "function": print}
    before = {name: code_of(each) for name, each in algorithms.items()}
    monkeypatch.setitem(ALGORITHMS, "mine", Slotted)  # which a worker would not have
    assert code_of("hybrid") == before["hybrid"]
    monkeypatch.setattr(jade, "P", 0.5)
    assert [name for name, each in algorithms.items() if code_of(each) == before[name]] == ["de1"]


def test_a_comparison_does_not_resume_after_an_edit_of_a_built_in_algorithm(tmp_path, monkeypatch):
    def run(**more):
        return vscopf.compare(two_plants(), ["de1", "jade:10"], 2, 60, rule="deb", out=tmp_path, **more)

    first = run()
    held = json.loads((tmp_path / "settings.json").read_text())
    assert held["code_digests"] == {label: runs[0].code for label, runs in first.results.items()}
    assert held["algorithm_settings"]["de1"] == {"population": 50, "bounds": None, "rule": None, "f": 0.7, "cr": 0.2}

    (tmp_path / "trials/2-jade-10-002.json").unlink()
    monkeypatch.setattr(jade, "P", 0.5)
    with pytest.raises(vscopf.InputError, match=r"different code for 'jade:10'.*delete trials/2-jade-10-\*.json"):
        run()
    (tmp_path / "trials/2-jade-10-001.json").unlink()
    with pytest.raises(vscopf.InputError, match="a worker has different code from this process"):
        run(jobs=2)
    assert run().trials.cost["de1"].equals(first.trials.cost["de1"])


def test_a_comparison_does_not_resume_after_an_edit_of_the_problem(tmp_path, monkeypatch):
    copy = shutil.copytree(ROOT / "vscopf", tmp_path / "copy", ignore=shutil.ignore_patterns("__pycache__"))
    monkeypatch.setattr("vscopf.solvers.provenance._ROOT", copy)

    def run_after_editing(name):
        (copy / name).write_text((copy / name).read_text("utf-8") + "EDITED = True\n", "utf-8")
        vscopf.compare(two_plants(), "de1", 1, 60, out=tmp_path / "out")

    run_after_editing("plot/style.py")
    run_after_editing("plot/style.py")
    with pytest.raises(vscopf.InputError, match=r"different code for 'de1' \(the source of vscopf has changed\)"):
        run_after_editing("core/costs.py")


class Slotted:
    __slots__ = ("share",)

    def __init__(self, share):
        self.share = share

    def __getitem__(self, _):
        return self.share


def guess_by(problem, evaluations, seed, options):
    problem.evaluate(problem.lower)


@pytest.mark.parametrize("container", [SimpleNamespace, Slotted, lambda **values: pd.Series(values)])
def test_a_comparison_does_not_resume_after_a_change_of_a_setting_in_any_container(tmp_path, container):
    def run(share):
        vscopf.compare(two_plants(), {"mine": partial(guess_by, options=container(share=share))}, 1, out=tmp_path)

    run(0.5)
    run(0.5)
    with pytest.raises(vscopf.InputError, match="different code for 'mine' .mine.options"):
        run(0.6)


def test_a_comparison_does_not_resume_after_an_edit_of_the_objective_that_shows_only_near_the_optimum(tmp_path):
    def run(floor):
        calls = []

        def objective(at):
            calls.append(1)
            return np.maximum(np.ptp(at.p, axis=1), floor)

        vscopf.compare(two_plants(), "de1", 1, 60, objective=objective, out=tmp_path)

    run(0)
    run(0)
    with pytest.raises(vscopf.InputError, match="different code for 'de1' .<the objective>.floor"):
        run(1e-4)


def test_any_setting_can_be_recorded(tmp_path):
    options = {"long": np.longdouble(1), "huge": 10**5000, "large": np.zeros(1000), "small": np.ones(2), "step": len}
    options["itself"] = options
    saved = reopened(vscopf.solve(two_plants(), partial(guess_by, options=options)), tmp_path).algorithm_settings
    assert list(saved["options"].values())[1:5] == ["<int>", "<ndarray>", [1, 1], "<len>"]


def test_the_digests_are_the_same_in_another_process():
    script = "from vscopf.solvers.provenance import code_of; print(code_of('hybrid'))"
    printed = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert printed == f"{code_of('hybrid')}\n"


def test_a_folder_of_another_release_resumes_with_a_note_whatever_its_code(tmp_path, monkeypatch):
    folder = shutil.copytree(SAVED / "comparison-4-jade", tmp_path / "old")
    saved = vscopf.load_result(folder / "trials/1-jade-10-001.json")
    monkeypatch.setitem(package_versions(), "vscopf", "99.0")
    for _ in range(2):
        with pytest.warns(UserWarning, match=r"1 of its trials ran under vscopf 0.4.0 \(now 99.0\)"):
            table = vscopf.compare(two_plants(), ["jade:10"], 2, 60, rule="deb", out=folder)
        assert table.trials.cost.iloc[0] == saved.cost
