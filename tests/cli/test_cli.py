import errno
import json
import shutil
import subprocess
import sys
from pathlib import Path

import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from cases import stock

import vscopf


def test_solve_saves_and_exports(run):
    status, out, _ = run("solve", stock("case9"), "--out", "r.json", "--export", "s.m", "--n-1", "--min-margin", 0.3)
    result = vscopf.load_result("r.json")
    assert (status, out) == (0, f"{result}\n")
    assert json.loads(run("margin", "s.m", "--n-1", "--json")[1])["margin"] == pytest.approx(result.margin, abs=1e-6)
    assert result.margin >= 0.3


def test_files_are_written_even_if_the_output_is_closed(run, tmp_path, monkeypatch):
    def closed(_):
        raise OSError

    monkeypatch.setattr(vscopf.Result, "__repr__", closed)
    assert run("solve", stock("case9"), "--out", "r.json", "--export", "s.m")[0] == 2
    assert sorted(path.name for path in tmp_path.iterdir()) == ["r.json", "s.m"]


def test_no_feasible_point_exits_1_and_exports_nothing(run, tmp_path):
    status, out, _ = run("solve", stock("case9"), "--min-margin", 9, "--evaluations", 100, "--export", "s.m")
    assert status == 1
    assert "margin" in out.split("Violated limits")[1]
    assert not list(tmp_path.iterdir())


def test_margin_prints_one_json_object(run):
    status, out, _ = run("margin", stock("case14"), "--no-q-limits", "--json")
    found = json.loads(out)
    figures = [found[key] for key in ("margin", "load_mw", "loss_mw", "vm_min")]
    assert (status, figures) == (0, pytest.approx([3.060253, 259, 13.393272, 1.01], abs=1e-6))


@pytest.mark.parametrize("kind", ["case5", "case30pwl", "case14", "pandapower"])
def test_init_writes_a_study_equal_to_the_bare_network(run, tmp_path, kind):
    if kind == "pandapower":
        net = pn.case9()
        net.gen["name"] = ['a "b"\n\\ Süd 😀', "#"]
        pp.to_json(net, network := "net.json")
    else:
        network = shutil.copy(stock(kind), "net.m")
    assert run("init", network, "--out", "studies/s.toml")[0] == 0
    pd.testing.assert_frame_equal(*(vscopf.load_study(path).network.units for path in ("studies/s.toml", network)))
    status, _, error = run("init", network, "--out", "studies/s.toml")
    assert (status, "exists already" in error) == (2, True)


def test_init_fills_in_taps_and_can_be_solved_without_costs(run):
    run("init", "pandapower:example_simple")
    status, out, _ = run("solve", "example_simple.toml")
    assert (status, "Taps" in out) == (0, True)


def test_compare_and_frontier_write_their_tables(run):
    assert (
        run("compare", stock("case9"), "--trials", 2, "--evaluations", 200, "--algorithms", "de2,jde", "--out", "c")[0]
        == 0
    )
    assert list(pd.read_csv("c/summary.csv").columns[:5]) == ["algorithm", "min", "mean", "max", "std"]
    assert run("frontier", stock("case9"), "--from", 1.9, "--to", 2.1, "--out", "f")[0] == 0
    assert pd.read_csv("f/frontier.csv").min_margin.tolist() == [1.9, 2.0, 2.1]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["solve", "missing.toml"], "missing.toml: No such file"),
        (["solve", "net.m", "--algorithm", "hybird"], "did you mean 'hybrid'"),
        (["solve", "net.m", "--export", "x.raw"], "can export only"),
        (["solve", "net.m", "--export", "net.m"], "would overwrite the input"),
        (["solve", "net.m", "--objective", "cost=1,los=2"], "the term 'los' is not known"),
        (["margin", "net.m", "--csv", "t.csv"], "there are no outages to list"),
        (["solve", "net.m", "--out", "a.json", "--export", "a.json"], "would overwrite the other"),
        (["solve", "net.m", "--out", "net.m/r.json"], "cannot write"),
        (["solve", "net.m", "--min-margin", "nan"], "min_margin = nan"),
        (["margin", "net.m", "--outage", "1-9"], "no branch in service joins 1-9"),
        (["compare", "net.m", "--out", "c", "--jobs", "0"], "jobs = 0"),
        (["frontier", "net.m", "--step", "0"], "must rise"),
    ],
)
def test_bad_input_exits_2_with_one_line(run, words, message):
    shutil.copy(stock("case9"), "net.m")
    status, out, error = run(*words)
    assert (status, out, error.count("\n")) == (2, "", 1)
    assert message in error


@pytest.mark.parametrize("name", ["net.m", "units.csv", "base.toml", "study.toml", "link.json"])
def test_an_output_never_overwrites_an_input(run, name):
    shutil.copy(stock("case9"), "net.m")
    Path("units.csv").write_text("bus,p_max_mw\n2,250\n")
    Path("base.toml").write_text('network = "net.m"\nunit_table = "units.csv"\n')
    Path("study.toml").write_text('extends = "base.toml"\n')
    Path("link.json").hardlink_to("units.csv")
    before = Path(name).read_bytes()
    for words in ["solve", "study.toml", "--out"], ["margin", "study.toml", "--n-1", "--csv"]:
        status, _, error = run(*words, name)
        assert (status, "would overwrite the input" in error) == (2, True)
    with pytest.raises(vscopf.InputError, match="would overwrite the input"):
        vscopf.solve("study.toml", min_margin=0).save(name)
    assert Path(name).read_bytes() == before


def test_a_full_disk_is_a_message(run, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("os.fsync", full)
    status, out, error = run("frontier", stock("case9"), "--to", 0, "--out", "f")
    assert (status, "5296.68" in out) == (2, True)
    assert error.endswith("frontier.csv: cannot write: No space left on device\n")


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
def test_a_full_standard_output_is_a_message():
    with Path("/dev/full").open("w") as full:
        done = subprocess.run([sys.executable, "-m", "vscopf", "margin", stock("case9")], stdout=full, stderr=-1)
    assert done.returncode == 2
    assert done.stderr.endswith(b"vscopf: error: standard output: No space left on device\n")


def test_a_fault_of_our_own_does_not_exit_1(run, monkeypatch):
    monkeypatch.setattr(vscopf.Margin, "__repr__", lambda _: 1 / 0)
    status, _, error = run("margin", stock("case9"))
    assert (status, "a fault in vscopf" in error) == (3, True)


def test_the_outage_table_goes_to_csv_and_json(run):
    status, out, _ = run("margin", stock("case9"), "--secure", "--skip", "gen 1, 9-4", "--csv", "t.csv", "--json")
    table, document = pd.read_csv("t.csv", index_col="outage"), json.loads(out)
    assert (status, len(table), len(document["outages"])) == (0, 13, 13)
    assert table.loc["gen 2", ["margin", "lost_generation_mw"]].tolist() == pytest.approx([1.02089, 163], abs=1e-4)
    assert table.index[table.stop == "skipped"].tolist() == ["branch 9", "gen 1"]


def test_the_commands_take_an_objective(run):
    status, out, _ = run("solve", stock("case9"), "--objective", "cost=1,voltage_deviation=100")
    assert (status, "Objective: cost + 100 voltage_deviation. Terms: cost" in out) == (0, True)


def test_the_frontier_runs_up_to_the_largest_margin(run):
    assert run("frontier", stock("case9"), "--from", 1.5, "--to", "max", "--step", 0.5, "--out", "f")[0] == 0
    table, largest = pd.read_csv("f/frontier.csv"), vscopf.solve(stock("case9"), objective="margin").margin
    assert table.feasible.all() and table.min_margin.iloc[:2].tolist() == [1.5, 2.0]
    assert largest - 1e-3 < table.min_margin.iloc[-1] <= largest


def test_the_process_solves_and_exports_without_the_libraries_that_it_leaves_out(tmp_path):
    command = [sys.executable, "-X", "importtime", "-m", "vscopf", "solve", "ieee30-paper", "--export", "net.json"]
    done = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path, check=True)
    assert "Verified" in done.stdout
    assert len(pp.from_json(str(tmp_path / "net.json")).bus) == 30
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "pandapower.run" in imported
    assert not imported & {"matplotlib.figure", "scipy.stats"}
