import errno
import json
import os
import shutil
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from cases import SAVED, stock, two_plants
from distributed import Client, LocalCluster, get_worker

import vscopf
from vscopf.analysis import statistics
from vscopf.analysis.conclude import conclude
from vscopf.analysis.runner import Runner
from vscopf.cli import main
from vscopf.search import DE1, JADE


@dataclass
class Greedy(DE1):
    def mutate(self, search, parents):
        return search.population.best + self.f * search.rng.normal(size=search.population.x[parents].shape)


# Its worker is a thread, which saves loading the libraries again. Tasks are still pickled and sent over a socket.
CLUSTER = {"processes": False, "protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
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


@pytest.mark.parametrize("name", ["ieee30-stressed", "ieee30-case10"])
def test_trials_that_run_in_step_are_those_of_solve(name, monkeypatch):
    study = vscopf.load_study(name)
    with monkeypatch.context() as patch:
        patch.delattr(Runner, "__call__")  # so that no trial runs alone
        table = vscopf.compare(study, ["jade:13", "sade"], 4, 150, bounds="reflect", rule="deb")
    for label, (*_, result) in table.results.items():
        alone = vscopf.solve(study, label, 150, result.seed, bounds="reflect", rule="deb")
        pd.testing.assert_frame_equal(result.history, alone.history, check_exact=True)
        pd.testing.assert_frame_equal(result.limits, alone.limits, check_exact=True)
        assert (result.verdict, result.evaluations, result.stop) == (alone.verdict, alone.evaluations, alone.stop)


def test_one_seed_gives_one_table_on_any_backend(study):
    def unending(problem, evaluations, seed):
        rng = np.random.default_rng(seed)
        while True:
            problem.evaluate(rng.uniform(problem.lower, problem.upper, (16, len(problem.lower))))

    class Local(JADE):
        pass

    def run(**where):  # enough trials that the workers get them in groups
        return vscopf.compare(study, ["de1", Local(10, bounds="clip"), unending], 6, 60, **where)

    table, others = run(), [run(jobs=2)]
    with LocalCluster(n_workers=1, threads_per_worker=2, **CLUSTER) as cluster:
        others.append(run(cluster=cluster.scheduler_address))
        with Client(cluster) as client:
            others.append(run(cluster=client))
    for other in others:
        pd.testing.assert_frame_equal(other, table, check_exact=True)
        pd.testing.assert_frame_equal(other.trials, table.trials, check_exact=True)


def test_the_rules_are_followed_recorded_and_shown(study, table, tmp_path):
    assert "Rule for bounds: midway.\nRule for constraints: penalty." in str(table)
    rows = {"jade:10": "jade:10", "<own>": JADE(10, bounds="reflect", rule="penalty")}
    fair = vscopf.compare(study, rows, 1, 60, bounds="redraw", rule="deb", out=tmp_path)
    expected = {"jade:10": ["redraw", "deb"], "<own>": ["reflect", "penalty"]}
    assert fair.rules.T.to_dict("list") == expected
    assert json.loads((tmp_path / "settings.json").read_text())["rules_followed"] == expected
    assert (tmp_path / "rules.csv").read_text().splitlines()[1] == "jade:10,redraw,deb"
    assert "redraw (jade:10); reflect (&lt;own&gt;)" in fair._repr_html_()
    trial = fair.trials.loc[("jade:10", 1)]
    assert trial.cost == vscopf.solve(study, JADE(10, bounds="redraw", rule="deb"), 60, int(trial.seed)).cost
    assert trial.cost != vscopf.solve(study, JADE(10, rule="deb"), 60, int(trial.seed)).cost


def test_a_released_folder_resumes_though_its_study_has_gained_emission(tmp_path):
    folder = shutil.copytree(SAVED / "comparison-1-classic", tmp_path / "old")
    saved = (folder / "trials" / "1-jde-20-001.json").read_bytes()
    study = vscopf.load_study("ieee30-classic")
    with pytest.raises(vscopf.InputError, match="different study"):
        vscopf.compare(vscopf.load_study(study, min_margin=0.1), ["jde:20"], 2, 600, out=folder)
    with pytest.warns(UserWarning, match=r"1 of its trials ran under vscopf 0.1.0 \(now"):
        table = vscopf.compare(study, ["jde:20"], 2, 600, out=folder)
    assert f"different releases of vscopf: 0.1.0 (1 trial), {vscopf.__version__} (1 trial)." in repr(table)
    assert table.trials.cost.tolist() == pytest.approx([802.7384433709742, 804.94457474174])  # by version 0.1.0
    assert (folder / "trials" / "1-jde-20-001.json").read_bytes() == saved
    assert json.loads((folder / "settings.json").read_text())["format_version"] == 4


def test_a_folder_does_not_resume_once_the_coefficients_of_a_limited_emission_have_changed(tmp_path, monkeypatch):
    def run(per_mw):
        units = [{"bus": number, "emission": [0, per_mw, 0, 0, 0]} for number in (1, 2)]
        vscopf.compare(vscopf.load_study(two_plants(), units=units, max_emission=9), ["jade:10"], 1, 20, out=tmp_path)

    monkeypatch.setattr("vscopf.plot.trials.comparison_figures", lambda _: {})
    run(0.01)
    with pytest.raises(vscopf.InputError, match="different study"):
        run(0.02)


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.filterwarnings("ignore:.*They are kept")
def test_a_saved_folder_with_a_users_class_and_objective_resumes_until_the_class_is_edited(
    version, tmp_path, monkeypatch
):
    def resume(**changes):
        rows = {"greedy": Greedy(10), "jade": "jade:10"}
        settings = {"rule": "deb", "objective": lambda at: (at.p**2).sum(axis=1), "out": folder} | changes
        return vscopf.compare(two_plants(), rows, 2, 60, **settings)

    monkeypatch.setattr("vscopf.plot.trials.comparison_figures", lambda _: {})
    folder = shutil.copytree(SAVED / f"comparison-{version}-own", tmp_path / "old")
    with pytest.raises(vscopf.InputError, match="different bounds"):
        resume(bounds="clip")
    # Without losses, candidates tie but for their last bits. So only the trials that were saved have fixed figures.
    resumed, afresh = resume().trials.cost.tolist(), resume(out=None).trials.cost.tolist()
    assert resumed[::2] == pytest.approx([0.5000002578507873, 0.5000026922741558], rel=1e-9)
    assert resumed[1::2] == afresh[1::2]

    monkeypatch.setattr(Greedy, "mutate", lambda self, search, parents: search.population.x[parents] + 1)
    with pytest.raises(vscopf.InputError, match=r"different code for 'greedy'.*delete trials/1-greedy-\*.json"):
        resume()
    for path in folder.glob("trials/1-greedy-*.json"):
        path.unlink()
    costs = resume().trials.cost
    assert costs["jade"].tolist() == resumed[2:]
    assert costs["greedy"].tolist() != pytest.approx(resumed[:2], rel=1e-9)


@pytest.mark.parametrize("name", ["summary.csv", "convergence.png"])
def test_a_full_disk_is_named_and_leaves_no_part_of_a_file(study, tmp_path, monkeypatch, name):
    def fsync(descriptor):
        if any(tmp_path.glob(f".{name}*")):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", fsync)
    with pytest.raises(vscopf.InputError, match=f"{name}: cannot write: No space"):
        vscopf.compare(study, ["de1"], 1, 60, out=tmp_path)
    assert not list(tmp_path.glob(f"*{name}*"))
    assert len(list(tmp_path.glob("trials/*.json"))) == 1


def test_the_command_takes_an_objective_and_prints_enough_digits(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("vscopf.plot.trials.comparison_figures", lambda _: {})
    options = "--algorithms de1 --trials 1 --evaluations 60 --objective l_index --bounds clip"
    assert main(["compare", str(stock("case9")), *options.split(), "--out", str(tmp_path)]) == 0
    printed, result = capsys.readouterr().out, vscopf.load_result(tmp_path / "trials" / "1-de1-001.json")
    assert result.objective.name == "l_index"
    assert f"{result.cost:.7f}" in printed
    assert "Rule for bounds: clip." in printed


def test_a_stopped_comparison_resumes_and_a_different_one_is_refused(study, table, tmp_path, monkeypatch):
    runs = []

    def stop_at_the_fifth(*arguments):
        runs.append(1)
        if len(runs) == 5:
            raise KeyboardInterrupt
        return conclude(*arguments)

    monkeypatch.setattr("vscopf.analysis.runner.conclude", stop_at_the_fifth)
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
        {"bounds": "clip"},
        {"objective": "losses"},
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


class Far(JADE):
    def propose(self, search, parents):
        self.f = self.cr = np.full(len(parents), 0.5)
        return 3 * search.population.x[parents] - 2 * search.population.x[parents[::-1]]


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.filterwarnings("ignore:.*They are kept")
def test_a_saved_folder_with_a_users_own_step_resumes_and_names_its_rule(version, tmp_path, monkeypatch):
    monkeypatch.setattr("vscopf.plot.trials.comparison_figures", lambda _: {})
    folder = shutil.copytree(SAVED / f"comparison-{version}-step", tmp_path / "old")
    resumed, fresh = (vscopf.compare(two_plants(), {"far": Far(6)}, 2, 30, out=out) for out in (folder, None))
    assert resumed.trials.cost.tolist() == pytest.approx(fresh.trials.cost.tolist())
    assert resumed.rules.bounds["far"] == fresh.rules.bounds["far"] == "clip"


def test_a_folder_of_an_earlier_release_resumes_after_an_edit_too_and_names_it(tmp_path, monkeypatch):
    monkeypatch.setattr("vscopf.plot.trials.comparison_figures", lambda _: {})
    monkeypatch.setattr(Far, "propose", lambda self, search, parents: JADE.propose(self, search, parents))
    folder = shutil.copytree(SAVED / "comparison-3-step", tmp_path / "old")
    with pytest.warns(UserWarning) as notes:
        vscopf.compare(two_plants(), {"far": Far(6)}, 2, 30, out=folder)
    assert "ran under vscopf 0.1.0" in str(notes[0].message) and "differs in far.propose" in str(notes[1].message)


def test_a_cluster_of_one_thread_does_the_work_and_one_without_a_worker_gets_a_message(monkeypatch):
    def on_a_worker(problem, evaluations, seed):
        get_worker()  # raises anywhere else
        problem.evaluate(problem.lower)

    options = {"threads_per_worker": 1, **CLUSTER}
    with LocalCluster(n_workers=1, **options) as cluster, Client(cluster) as client:
        assert vscopf.compare(two_plants(), [on_a_worker], 1, 1, cluster=client).trials.evaluations.tolist() == [1]
    monkeypatch.setattr("vscopf._util.parallel._WAIT_FOR_A_WORKER", 0.1)
    with (
        LocalCluster(n_workers=0, **options) as cluster,
        Client(cluster) as client,
        pytest.raises(vscopf.InputError, match="it has no worker"),
    ):
        vscopf.compare(two_plants(), ["jade"], 1, 100, cluster=client)
