"""No output destroys a file, from a command or from Python."""

import re
import shutil
import signal
from pathlib import Path

import pytest
from cases import ROOT, SAVED, stock

import vscopf

SOLVE = "solve", "net.m", "--min-margin", 0


@pytest.fixture(autouse=True)
def files(run):
    """A user's own files, in the current folder."""
    shutil.copy(stock("case9"), "net.m")
    shutil.copy(stock("case14"), "other.m")
    Path("other.toml").write_text('network = "other.m"\n')
    Path("units.csv").write_text("bus,p_max_mw\n2,250\n")
    Path("script.m").write_text("mpc = loadcase('other');\ndisp(mpc.baseMVA)\n")
    Path("pyproject.toml").write_text('[project]\nname = "mine"\n[tool.other]\nnetwork = "none"\n')
    shutil.copy(SAVED / "format-1-matpower.json", "result.json")


def contents(folder="."):
    return {path.as_posix(): path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def interrupt_once_scored(monkeypatch):
    evaluate, calls = vscopf.Problem.evaluate, []

    def scored(*arguments):
        scores = evaluate(*arguments)
        calls.append(scores)
        if len(calls) == 1:
            signal.raise_signal(signal.SIGINT)
        return scores

    monkeypatch.setattr(vscopf.Problem, "evaluate", scored)


def test_only_the_output_module_writes():
    writing = re.compile(r"write_(text|bytes)\(|open\([^)]*\"[wax]b?\"|\.unlink\(|rmtree|shutil\.")
    sources = {path.name: path.read_text("utf-8") for path in (ROOT / "vscopf").rglob("*.py")}
    assert [name for name, source in sources.items() if writing.search(source)] == ["output.py"]


@pytest.mark.parametrize(
    "words",
    [
        [*SOLVE, "--out", "other.toml"],
        [*SOLVE, "--out", "other.m"],
        [*SOLVE, "--export", "result.json"],
        [*SOLVE, "--export", "script.m"],
        ["margin", "net.m", "--n-1", "--csv", "other.m"],
        ["margin", "net.m", "--n-1", "--csv", "units.csv"],
    ],
)
def test_a_file_of_another_kind_is_refused_before_the_search(run, words):
    before = contents()
    status, out, error = run(*words)
    assert (status, out, f"{words[-1]}: is not a" in error) == (2, "", True)
    assert contents() == before


def test_the_same_kind_can_be_written_again(run):
    for network in "net.m", "other.m":
        for export in "solved.m", "solved.json":
            assert run("solve", network, "--out", "result.json", "--export", export)[0] == 0
        assert run("margin", network, "--n-1", "--csv", "outages.csv")[0] == 0
        vscopf.load_study(network).save("saved.toml")
    for name in "solved.m", "solved.json", "saved.toml", vscopf.load_result("result.json"):
        assert len(vscopf.load_study(name).network.buses) == 14
    with pytest.raises(vscopf.InputError, match="is not a saved result"):
        vscopf.load_result("result.json").save("solved.json")
    with pytest.raises(vscopf.InputError, match="is not a study file"):
        vscopf.load_study("net.m").save("pyproject.toml")
    assert not Path("pyproject-network.m").exists()


def test_a_reopened_result_knows_its_inputs_after_their_folder_has_moved(tmp_path):
    Path("work").mkdir()
    shutil.move("other.m", "work")
    vscopf.solve(shutil.move("other.toml", "work")).save("work/results/r.json")
    assert str(tmp_path) not in Path("work/results/r.json").read_text()
    shutil.move("work", "moved")
    reopened, before = vscopf.load_result("moved/results/r.json"), contents()
    with pytest.raises(vscopf.InputError, match="is not a pandapower net"):
        reopened.export("moved/results/r.json")
    with pytest.raises(vscopf.InputError, match="would overwrite the input other.m"):
        reopened.export("moved/other.m")
    with pytest.raises(vscopf.InputError, match="would overwrite the input other.toml"):
        reopened.study.save("moved/other.toml")
    assert contents() == before


def test_a_result_of_an_earlier_release_knows_its_network_by_name():
    text = (SAVED / "format-3-matpower.json").read_text()
    Path("result.json").write_text(re.sub(r'"origin": "[^"]*"', '"origin": "net.m"', text))
    with pytest.raises(vscopf.InputError, match="would overwrite the input net.m"):
        vscopf.load_result("result.json").export("net.m")


@pytest.mark.parametrize("beside", ["nothing", "a study that was written by hand", "a saved study"])
def test_a_saved_study_spares_a_network_that_it_did_not_write(beside):
    study = vscopf.load_study("net.m")
    if beside == "a saved study":
        study.save("x.toml")
    elif beside != "nothing":
        Path("x.toml").write_text('network = "x-network.m"\n')
    shutil.copy("other.m", "x-network.m")
    before = contents()
    with pytest.raises(
        vscopf.InputError, match="x-network.m: vscopf has no record of this file, or it has been edited"
    ):
        study.save("x.toml")
    assert contents() == before


def test_a_study_that_an_earlier_release_saved_can_be_saved_again():
    vscopf.load_study("other.m").save("x.toml")
    Path("x.toml").write_text(Path("x.toml").read_text().partition("\n")[2])  # it had no first line
    vscopf.load_study("net.m").save("x.toml")
    assert len(vscopf.load_study("x.toml").network.buses) == 9


def test_an_infeasible_run_says_what_became_of_each_output(run):
    before = Path("other.m").read_bytes()
    status, _, error = run("solve", "net.m", "--min-margin", 9, "--out", "r.json", "--export", "other.m")
    assert (status, Path("other.m").read_bytes(), vscopf.load_result("r.json").feasible) == (1, before, False)
    assert "r.json now holds the closest point, which is not a solution" in error
    assert "other.m was not written; what is there is not from this run" in error
    status, _, error = run("pareto", "net.m", "--terms", "cost,losses", "--min-margin", 9, "--out", "front")
    assert (status, "front was not written" in error) == (1, True)


def test_an_interrupted_search_does_not_replace_a_finished_one(run, monkeypatch):
    before = contents()
    interrupt_once_scored(monkeypatch)
    status, out, error = run(*SOLVE, "--out", "result.json", "--export", "other.m")
    assert status == 130 and "The search was interrupted" in out and contents() == before
    assert "result.json was not written; what is there" in error and "other.m was not written; what is there" in error

    interrupt_once_scored(monkeypatch)
    assert "new.json now holds the best point so far" in run(*SOLVE, "--out", "new.json")[2]
    interrupted = vscopf.load_result("new.json")
    interrupted.save("new.json")
    for write, name in (interrupted.save, "result.json"), (interrupted.export, "other.m"):
        with pytest.raises(vscopf.InputError, match="stays as it is, since .*interrupted"):
            write(name)
    assert run(*SOLVE, "--out", "new.json")[0] == 0 and vscopf.load_result("new.json").stop != "interrupted"


def test_a_frontier_replaces_the_earlier_one_whole_unless_it_is_interrupted(run, monkeypatch):
    assert run("frontier", "net.m", "--to", 0.2, "--out", "f")[0] == 0
    shutil.copy("result.json", "f/margin-0.5.json")
    status, _, error = run("frontier", "other.m", "--to", 0, "--out", "f")
    assert (status, "not from this run, and left as they are: margin-0.5.json" in error) == (0, True)
    before = contents("f")
    assert before.keys() == {"f/frontier.csv", "f/frontier.png", "f/margin-0.json", "f/margin-0.5.json"}
    assert vscopf.load_result("f/margin-0.json").study.name == "other.m"

    status, _, error = run("frontier", "net.m", "--to", 0.5, "--out", "f")
    assert (status, "margin-0.5.json: vscopf has no record of this file" in error) == (2, True)
    interrupt_once_scored(monkeypatch)
    status, out, error = run("frontier", "net.m", "--to", 0.2, "--out", "f")
    assert (status, out, "f was not written; what is there is not from this run" in error) == (130, "", True)
    assert contents("f") == before


def test_a_comparison_spares_a_table_that_was_edited(monkeypatch):
    monkeypatch.setattr("vscopf.plot.trials.comparison_figures", lambda _: {})
    vscopf.compare("net.m", "de1", 1, 60, out="c")
    Path("c/summary.tex").write_text("polished for a paper")
    Path("c/summary.csv").unlink()
    with pytest.warns(UserWarning, match="summary.tex: .*has been edited, so it stays"):
        vscopf.compare("net.m", "de1", 1, 60, out="c")
    assert Path("c/summary.tex").read_text() == "polished for a paper" and Path("c/summary.csv").exists()
