"""The check against a file's own solution, and how doubts reach the user."""

import json
import shutil

import pytest
from cases import SAVED, two_bus_margin
from planner_files import THREE_BUSES, TWO_BUSES, plus, write_raw

import vscopf
from vscopf.cli import main

HELD = TWO_BUSES | {"load": "205,'1',1,1,1,50,30"}  # 10 MVAr more than the stored voltages carry
STORED_Q = THREE_BUSES | {"gen": THREE_BUSES["gen"].replace("2,'1',50,0", "2,'1',50,36.66")}


def doubts_of(folder, sections, **options):
    with pytest.warns(UserWarning, match="grid.raw: ") as caught:
        doubts = vscopf.load_study(write_raw(folder, sections, **options)).network.doubts
    assert [str(each.message).partition("grid.raw: ")[2] for each in caught] == list(doubts)
    return doubts


@pytest.mark.parametrize(
    ("sections", "said"),
    [
        (HELD, "mismatch at 1 bus, at worst 0.00 MW and 10.01 MVAr at bus 205"),
        (plus(THREE_BUSES, load="2,'1',1,1,1,3"), "3.00 MW and 0.00 MVAr at bus 2"),  # it moves no voltage by 0.001
        (plus(STORED_Q, shunt="2,'1',1,0,-10"), "MVAr at bus 2"),  # and this moves none at all
        (THREE_BUSES | {"gen": THREE_BUSES["gen"].replace("1.01", "1.03")}, "0.02 pu off the set point at bus 2"),
        (THREE_BUSES | {"gen": THREE_BUSES["gen"].replace("80,-80", "20,-80")}, "passes the reactive limits at bus 2"),
        (plus(TWO_BUSES, gen="205,'1',0,0,9,-9"), "gen 2 (bus 205) is in service on a bus of type 1"),
        (plus(TWO_BUSES, bank="205,2,0,1,1,1,0,100,'',0,1,60"), "0.048 pu off a regulator's set point at bus 205"),
        (THREE_BUSES | {"bus": THREE_BUSES["bus"].replace("1.01,", "0,")}, "no voltage is stored for bus 2"),
        (plus(TWO_BUSES, vsc="'V',1,0\n101,1,1,100,1,0,0,0,0,0,1,9,-9,205\n205,2,2,0,1"), "bus 101 regulates another"),
        (plus(TWO_BUSES, gne="'G','M',1,205,1,0,0\n0\n0"), "GNE device 'G' is left out"),
    ],
)
def test_each_fault_is_the_one_doubt(tmp_path, sections, said):
    (doubt,) = doubts_of(tmp_path, sections)
    assert said in doubt


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    "sections",
    [
        STORED_Q,
        TWO_BUSES
        | {
            "bus": TWO_BUSES["bus"].replace("0.95249,-6.0265", "0.952,-6.03") + "\n7,'B',110,1,1,1,1,1.001",
            "branch": TWO_BUSES["branch"] + "\n101,7,'1',0,0.1",
        },
        plus(
            TWO_BUSES | {"load": "7,'1',1,1,1,50,20"}, bus="7,'B',110,1,1,1,1,0.95249,-6.0265", branch="205,7,'1',0,0"
        ),
    ],
    ids=["a stored output", "few digits", "a tie"],
)
def test_a_solved_file_raises_no_doubt(tmp_path, sections):
    assert vscopf.load_study(write_raw(tmp_path, sections)).network.doubts == ()


def test_a_flat_file_says_that_it_could_not_be_checked(tmp_path):
    with pytest.warns(UserWarning, match="holds no solved voltages"):
        found = vscopf.margin(write_raw(tmp_path, TWO_BUSES | {"bus": "101,'A',110,3\n205,'B',110"}))
    assert "could not check its reading" in repr(found) and "Doubt" not in repr(found)


def test_a_statcom_starts_from_its_stored_output_and_holds_its_bus(tmp_path):
    settings = "\n".join(f"NEWTON, ITMXN={k}" for k in range(12))
    sections = HELD | {"facts": "'F',205,0,1,0,0,0.95249,60", "settings": settings, "branch": "101,205,'1',0,0.2"}
    found = vscopf.margin(write_raw(tmp_path, sections, revision=34))
    assert found.events.event.tolist() == ["STATCOM at bus 205 reaches its upper limit"] and "Doubt" not in repr(found)
    assert found.voltages.vm_pu[205] == pytest.approx(0.95249, abs=1e-6)
    statcom = found.origin.study.network.regulators.loc[0, ["low", "high", "setting"]]
    assert statcom.tolist() == pytest.approx([-60, 60, 10 / 0.95249**2], abs=0.01)


@pytest.mark.parametrize("device", [{"mtdc": "'M',1,0,0,1\n205,2"}, {"motor": "205,'1',1,1,2,1,1,1,1,1,1,20,1,4"}])
def test_a_device_without_a_model_draws_what_the_solution_leaves_over(tmp_path, device):
    (doubt,) = doubts_of(tmp_path, TWO_BUSES | {"load": "205,'1',1,1,1,45,18"} | device)
    with pytest.warns(UserWarning):
        nodes = vscopf.load_study(tmp_path / "grid.raw").network.nodes
    assert "fixed load" in doubt and [nodes.fixed_mw[1], nodes.fixed_mvar[1]] == pytest.approx([5, 2], abs=0.01)


def test_open_switches_that_split_a_bus_are_named(tmp_path):
    station = "1,'S'\n1,'N',205,1\n2,'N',205,1\n0\n1,2,'1','B',2,0\n0\n205,1,'L','1'\n205,2,'B',101,'1'\n0"
    (doubt,) = doubts_of(tmp_path, TWO_BUSES | {"branch": "101,205,'1',0,0.2", "substation": station}, revision=34)
    assert "split bus 205" in doubt


@pytest.mark.filterwarnings("ignore:.*mismatch")
def test_a_doubt_stays_with_the_verdict_the_saved_result_and_the_export(tmp_path, capsys):
    path, said = write_raw(tmp_path, HELD), "Doubt about the network: the stored voltages leave a mismatch"
    result = vscopf.solve(path, objective="losses")
    assert result.feasible and said in result.verdict.message and repr(result).count(said) == 1
    assert said in repr(vscopf.solve(path, "jade:5", 20, objective="losses", min_margin=9, time_limit=0.1))
    result.save(tmp_path / "result.json")
    result.export(tmp_path / "solved.m")
    result.export(tmp_path / "solved.json")
    assert "exported from, the stored voltages leave" in repr(vscopf.margin(tmp_path / "solved.json"))
    assert said in repr(vscopf.load_result(tmp_path / "result.json").retest())
    assert main(["margin", str(tmp_path / "solved.m"), "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert "mismatch" in printed["doubts"][0]
    assert printed["margin"] == pytest.approx(two_bus_margin(q=30, v=result.voltages.vm_pu[101]), abs=1e-6)


@pytest.mark.filterwarnings("ignore:.*of its trials ran under")
def test_a_released_comparison_of_a_raw_file_resumes_unless_the_file_is_now_read_otherwise(tmp_path, monkeypatch):
    def resume(sections):
        write_raw(tmp_path, sections)
        return vscopf.compare("grid.raw", ["jade:5"], 1, 40, objective="losses", out="old")

    monkeypatch.setattr("vscopf.plot.trials.comparison_figures", lambda _: {})
    monkeypatch.chdir(tmp_path)
    trial = shutil.copytree(SAVED / "comparison-2-raw", tmp_path / "old") / "trials" / "1-jade-5-001.json"
    saved = trial.read_bytes()
    with pytest.raises(vscopf.InputError, match="different study"):
        resume(THREE_BUSES | {"branch": THREE_BUSES["branch"].replace("200", "199")})
    with pytest.raises(vscopf.InputError, match="different study"):  # its trials had that plant hold its own bus
        resume(THREE_BUSES | {"gen": THREE_BUSES["gen"].replace("1.01,0,", "0.96979,3,")})
    assert resume(THREE_BUSES).trials.cost.item() == json.loads(saved)["cost"] and trial.read_bytes() == saved
