"""A user's own optimiser in `solve` and `compare`."""

import copy
import re
import subprocess
import sys
import threading

import numpy as np
import pandas as pd
import pytest
from cases import ROOT, stock, two_plants

import vscopf

SMALL = {"trials": 3, "evaluations": 70}
CELL = """
import numpy as np

BATCH = 16
seeds = []


def mine(problem, evaluations, seed):
    seeds.append(seed)
    rng = np.random.default_rng(seed)
    while True:
        problem.evaluate(rng.uniform(problem.lower, problem.upper, (BATCH, len(problem.lower))))
"""


def run_cell(text):
    """As a notebook does: what it defines has no file and cannot be imported."""
    names = {"__name__": "__main__"}
    exec(text, names)
    return names


def draw(problem, count, rng):
    return rng.uniform(problem.lower, problem.upper, (count, len(problem.lower)))


@pytest.fixture(scope="module")
def study():
    return vscopf.load_study(two_plants(), units=[{"bus": 2, "zones_mw": [[30, 60]]}])


@pytest.mark.parametrize("batch", [1, 16, 70, 500])
def test_it_is_stopped_at_the_budget_with_the_best_feasible_point_that_it_saw(study, batch):
    asked = []

    def stubborn(problem, evaluations, seed):
        rng = np.random.default_rng(seed)
        while True:
            asked.append(draw(problem, batch, rng))
            try:
                problem.evaluate(asked[-1])
            except Exception:
                continue

    result = vscopf.solve(study, stubborn, 70)
    scores = vscopf.Problem(study).evaluate(np.concatenate(asked)[:70])
    assert 0 < (scores.violation > 0).sum() < 70
    assert result.cost == pytest.approx(scores.cost[scores.violation == 0].min(), rel=1e-12)
    assert (result.algorithm, result.evaluations, result.stop) == ("stubborn", 70, "budget spent")
    assert result.verdict.passed
    assert result.history.evaluations.is_monotonic_increasing
    assert result.history.iloc[-1][["evaluations", "cost"]].tolist() == pytest.approx([70, result.cost])


@pytest.mark.parametrize(("calls", "stop"), [(3, "the optimiser returned"), (10, "budget spent")])
def test_one_that_keeps_its_budget_runs_to_its_end_and_is_not_believed(study, calls, stop):
    costs = []

    def boastful(problem, evaluations, seed):
        for x in draw(problem, calls, np.random.default_rng(seed)):
            costs.append(copy.deepcopy(problem).evaluate(x).cost[0])
        problem.upper[:] = problem.lower
        return 0.0

    result = vscopf.solve(study, boastful, 10)
    assert (len(costs), result.evaluations, result.stop) == (calls, calls, stop)
    assert np.isclose(costs, result.cost).any()


def test_a_library_may_wrap_or_swallow_the_stop(study):
    def wrapping(problem, evaluations, seed):
        for _ in range(2):
            try:
                problem.evaluate(draw(problem, 50, np.random.default_rng(seed)))
            except BaseException as error:
                caught = error
        raise RuntimeError("the callback failed") from caught

    with pytest.warns(UserWarning, match="told to stop"):
        assert vscopf.solve(study, wrapping, 20).evaluations == 20


def test_a_time_limit_stops_it(study):
    assert vscopf.solve(study, run_cell(CELL)["mine"], 10**9, time_limit=0.05).stop == "time limit"


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda problem: None, r"must take \(problem, evaluations, seed\)"),
        (lambda *_: None, "without calling problem.evaluate"),
        (lambda problem, *_: problem.evaluate(problem.upper + 1), "outside"),
        (vscopf.search.JADE, r"write JADE\(\)"),
    ],
)
def test_mistakes_are_named(study, function, message):
    with pytest.raises(vscopf.InputError, match=message):
        vscopf.compare(study, [function], **SMALL)


def test_the_manuals_scipy_and_pymoo_examples_find_the_economic_dispatch():
    page = (ROOT / "docs/developers/optimisers.md").read_text(encoding="utf-8")
    examples = re.findall(r"```python\n(from (?:scipy|pymoo).*?)(?:\nprint|```)", page, re.DOTALL)
    names = run_cell("\n".join(examples))
    table = vscopf.compare(two_plants(), [names["scipy_de"], names["pymoo_ga"]], trials=1, evaluations=600)
    # Equal incremental costs, 10 + 0.2 × 55 = 12 + 0.2 × 45.
    assert table["mean"].to_dict() == pytest.approx({"scipy_de": 1595, "pymoo_ga": 1595}, rel=1e-4)
    assert table.rules.bounds.tolist() == ["own", "own"]


@pytest.mark.parametrize("jobs", [1, 2])
def test_an_exception_names_the_trial_and_loses_no_other(study, tmp_path, jobs, monkeypatch):
    monkeypatch.setattr("vscopf.plot.trials.comparison_figures", lambda _: {})
    mine = run_cell(CELL)["mine"]
    whole = vscopf.compare(study, {"jade": "jade", "mine": mine}, **SMALL)
    unlucky, trigger = int(whole.trials.seed["mine", 2]), tmp_path / ".trigger"

    def fragile(problem, evaluations, seed):
        if seed == unlucky and trigger.exists():
            raise ZeroDivisionError("no step left")
        mine(problem, evaluations, seed)

    trigger.touch()
    rows = {"jade": "jade", "mine": fragile}
    with pytest.raises(vscopf.InputError, match=f"'mine', trial 2 .seed {unlucky}.: ZeroDivisionError: no") as caught:
        vscopf.compare(study, rows, **SMALL, jobs=jobs, out=tmp_path)
    assert "in fragile" in caught.value.__notes__[0]
    assert caught.value.finished.keys() >= {("jade", 1), ("mine", 1), ("jade", 2)}
    assert len(list(tmp_path.glob("trials/*"))) == len(caught.value.finished)
    trigger.unlink()
    pd.testing.assert_frame_equal(vscopf.compare(study, rows, **SMALL, jobs=jobs, out=tmp_path).trials, whole.trials)


def test_what_cannot_reach_a_worker_is_explained(study):
    lock = threading.Lock()
    with pytest.raises(vscopf.InputError, match="pass jobs=1"):
        vscopf.compare(study, [lambda *_: lock], **SMALL, jobs=2)


def test_a_killed_run_resumes_and_an_edit_refuses_its_trials(tmp_path):
    case = str(stock("case9"))
    dies_in_the_third = f"""
import os, vscopf
from vscopf.analysis.runner import Runner

finish = Runner.__call__
Runner.__call__ = lambda *arguments: os._exit(9) if len(seeds) == 2 else finish(*arguments)
vscopf.compare({case!r}, [mine], **{SMALL}, out={str(tmp_path)!r})
"""
    assert subprocess.run([sys.executable, "-c", CELL + dies_in_the_third]).returncode == 9

    def resume(names):
        return vscopf.compare(case, [names["mine"]], **SMALL, out=tmp_path)

    for old, new, part in ("(seed)\n    while", "(seed + 1)\n    while", "mine"), ("= 16", "= 8", "mine.BATCH"):
        with pytest.raises(vscopf.InputError, match=f"different code for 'mine' .{part} has changed"):
            resume(run_cell(CELL.replace(old, new)))
    names = run_cell("# a remark\n" + CELL)
    resumed = resume(names)
    assert names["seeds"] == [resumed.trials.seed["mine", 3]]
    pd.testing.assert_frame_equal(resume(names), resumed)  # its log has grown, which is no edit
    pd.testing.assert_frame_equal(resumed.trials, vscopf.compare(case, [names["mine"]], **SMALL).trials)
