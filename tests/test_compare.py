import numpy as np
import pandas as pd
import pytest
from cases import two_plants
from distributed import Client, LocalCluster

import vscopf
from vscopf.analysis import compare as comparison
from vscopf.analysis import statistics

SMALL = {"algorithms": ["de1", "jade:10"], "trials": 3, "evaluations": 60}


@pytest.fixture(scope="module")
def study():
    return vscopf.load_study(two_plants(), units=[{"bus": 2, "valve_e": 50, "valve_f": 0.3}], best_known=1500)


@pytest.fixture(scope="module")
def table(study):
    return vscopf.compare(study, **SMALL)


def test_the_default_is_the_papers_table(paper):
    table = vscopf.compare(paper, trials=1, evaluations=120)
    assert list(table.index) == [*vscopf.paper_table().index, "jDE"]
    assert [runs[0].history.population[0] for runs in table.results.values()] == [50, 50, 25, 50, 100, 50, 50, 50]
    assert (table.trials.evaluations == 120).all()


def test_trials_differ_and_each_can_be_repeated(study, table):
    assert table.trials.cost.nunique() == 6
    trial = table.trials.loc[("jade:10", 2)]
    assert vscopf.solve(study, "jade:10", 60, int(trial.seed)).cost == trial.cost
    assert table["mean"]["de1"] == pytest.approx(table.trials.cost["de1"].mean())


def test_one_seed_gives_one_table_on_any_backend(study, table):
    others = [vscopf.compare(study, **SMALL, jobs=2)]
    options = {"n_workers": 1, "threads_per_worker": 2, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(**options) as cluster:
        others.append(vscopf.compare(study, **SMALL, cluster=cluster.scheduler_address))
        with Client(cluster) as client:
            others.append(vscopf.compare(study, **SMALL, cluster=client))
    for other in others:
        pd.testing.assert_frame_equal(other, table, check_exact=True)
        pd.testing.assert_frame_equal(other.trials, table.trials, check_exact=True)


def test_a_stopped_comparison_resumes_and_a_different_one_is_refused(study, table, tmp_path, monkeypatch):
    runs, run_search = [], comparison.run_search

    def stop_at_the_fifth(*arguments):
        runs.append(1)
        if len(runs) == 5:
            raise KeyboardInterrupt
        return run_search(*arguments)

    monkeypatch.setattr(comparison, "run_search", stop_at_the_fifth)
    with pytest.raises(KeyboardInterrupt):
        vscopf.compare(study, **SMALL, out=tmp_path)
    saved = sorted((tmp_path / "trials").iterdir())
    assert len(saved) == 4
    assert vscopf.load_result(saved[0]).cost == table.trials.cost["de1", 1]

    resumed = vscopf.compare(study, **SMALL, out=tmp_path)
    assert len(runs) == 7
    pd.testing.assert_frame_equal(resumed, table, check_exact=True)
    summary = pd.read_csv(tmp_path / "summary.csv", index_col="algorithm")
    assert summary["mean"].tolist() == pytest.approx(table["mean"].tolist())
    assert list(tmp_path.glob("*.png"))

    before = {path: path.read_bytes() for path in tmp_path.rglob("*.*")}
    changes = [
        {"seed": 2},
        {"evaluations": 61},
        {"algorithms": ["de1"]},
        {"rule": "deb"},
        {"objective": lambda at: at.loss},
    ]
    for change in [*changes, {"study": vscopf.load_study(study, min_margin=0.1)}]:
        with pytest.raises(vscopf.InputError, match="holds a comparison with different"):
            vscopf.compare(**{"study": study} | SMALL | change, out=tmp_path)
    assert before == {path: path.read_bytes() for path in tmp_path.rglob("*.*")}
    with pytest.raises(vscopf.InputError, match="holds other files"):
        vscopf.compare(study, **SMALL, out=tmp_path / "trials")


def test_infeasible_trials_are_counted_and_never_averaged():
    costs = pd.DataFrame({"a": [1.0, np.nan, 3.0], "b": [2.0, 9.0, 4.0], "c": np.nan})
    table = statistics.summary(costs, best_known=1.0)
    assert table.loc["a"].tolist() == pytest.approx([1, 2, 3, np.sqrt(2), 2 / 3, 100, 1.5])
    assert np.isnan(table["mean"]["c"])
    assert table.mean_rank["c"] == pytest.approx(8.5 / 3)


def test_holms_correction_by_hand():
    assert statistics.holm(np.array([0.04, 0.01, 0.03, 0.6])) == pytest.approx([0.09, 0.04, 0.09, 0.6])


def test_pairwise_tests_name_only_clear_winners():
    low = np.arange(8.0)
    tests = statistics.pairwise(pd.DataFrame({"a": low + 100, "b": low, "c": low + 0.5}))
    assert tests.better.tolist() == ["b", "c", ""]
    assert tests.p["a", "b"] == pytest.approx(2 / 12870)  # both extremes of 16 choose 8


def test_labels_stay_text(study):
    table = vscopf.compare(study, {"=a_b & c": "de1"}, trials=1, evaluations=10)
    assert r"a\_b \& c" in table.latex()
    assert "\n=" not in table.csv()
