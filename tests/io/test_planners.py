"""PSS/E RAW and CGMES files, written here or by powerio from MATPOWER's cases."""

import sys
import warnings
import zipfile

import numpy as np
import powerio
import pytest
from cases import stock, two_bus_margin

import vscopf
from vscopf.cli import main

SECTIONS = "bus load shunt gen branch transformer area dc vsc correction mtdc multisection zone transfer owner facts"
NAMED = {"bus": "LOAD", "load": "FIXED SHUNT", "shunt": "GENERATOR", "gen": "BRANCH", "branch": "TRANSFORMER"}
TWO_BUSES = {
    "bus": "101,'NORTH',110,3,1,1,1,1.0,0.0\n205,'MÜHLE',110,1,1,1,1,0.95219,-6.0283",
    "load": "205,'1',1,1,1,50,20,0,0,0,0,1,1\n205,'2',0,1,1,99,9,0,0,0,0,1,1",
    "gen": "101,'1',50,0,999,-999,1.0,0,100,0,1,0,0,1,1,100,200,0",
    "branch": "101,205,'1',0,0.2,0,100,110,120,0,0,0,0,1",
}


@pytest.fixture
def raw(tmp_path):
    def write(encoding="utf-8", comments=False, **more):
        lines = ["0, 100.0, 33, 0, 1, 50.0", "A test", ""]
        for section in SECTIONS.split():
            end = f"0 / BEGIN {NAMED[section]} DATA" if comments and section in NAMED else "0"
            lines += filter(None, [TWO_BUSES.get(section), more.get(section), end])
        (tmp_path / "grid.raw").write_text("\n".join([*lines, "0", "0", "Q", ""]), encoding=encoding)
        return tmp_path / "grid.raw"

    return write


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_solved_file_opens_quietly_with_its_own_numbers_and_names(raw, encoding):
    found = vscopf.margin(raw(encoding))
    assert found.margin == pytest.approx(two_bus_margin(), abs=1e-6)
    assert found.voltages.name.to_dict() == {101: "NORTH", 205: "MÜHLE"}


def test_transformers_and_end_shunts_give_powerios_admittance_matrix(raw):
    path = raw(
        comments=True,
        bus="300,'TOWN',20,1,1,1,1,1,0\n301,'MILL',10,1,1,1,1,1,0",
        shunt="300,'1',1,0.5,4",
        branch="101,205,'2',0.01,0.1,0.02,0,0,0,0.001,-0.05,0,0.01,1",
        transformer="""205,300,0,'1',1,1,1,0.002,-0.01,2,'T2',1
            0.005,0.1,100
            1.05,0,3,60,70,80,0,0,1.1,0.9,1.1,0.9,17,0,0,0
            0.98,0
            101,300,301,'1',2,2,1,0.001,-0.004,2,'T3',1
            0.004,0.1,50,0.004,0.08,20,0.005,0.1,20,1,0
            112.2,110,0,50,0,0,0,0,1.1,0.9,1.1,0.9,33,0,0,0
            20,20,0,30,0,0,0,0,1.1,0.9,1.1,0.9,33,0,0,0
            10,10,30,20,0,0,0,0,1.1,0.9,1.1,0.9,33,0,0,0""",
    )
    with pytest.warns(UserWarning, match="departs from the stored voltages"):
        network = vscopf.load_study(path).network
    ours = np.diag((network.nodes.shunt_mw + 1j * network.nodes.shunt_mvar) / 100)
    for ends, block in zip(network.ends, network.admittance.reshape(-1, 2, 2), strict=True):
        ours[np.ix_(ends, ends)] += block
    assert ours == pytest.approx(powerio.parse(path).value.calc_admittance_matrix().toarray(), abs=1e-9)
    assert network.buses.name[302] == "star point of T3"
    assert "101-205, 205-300 count at the buses" in network.notes[-1]


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({"facts": "'F1',205,0,1,0,0,1.0,50,0,0.9,1.1,1,0,0.05,100,1,0,0,0,0"}, "FACTS CONTROL DEVICE section"),
        ({"load": "205,'3',1,1,1,0,0,0.1,0,0,0,1,1"}, "load at bus 205 depends on voltage"),
        ({"gen": "101,'2',0,0,9,-9,0.95,205,100,0,1,0,0,1,1,100,20,0"}, "unit at bus 101 regulates another bus"),
        ({"bus": "7,'B',110,1,1,1,1,1,0", "branch": "101,7,'1',0,0,0,0,0,0,0,0,0,0,1"}, "101-7 has no impedance"),
        ({"shunt": "205,'1',1,0,10"}, "departs from the stored voltages by 0.02. pu at bus 205"),
    ],
)
def test_what_is_lost_is_the_one_warning(raw, more, message):
    with pytest.warns(UserWarning, match=f"grid.raw: .*{message}") as caught:
        vscopf.load_study(raw(**more))
    assert len(caught) == 1


def test_a_dc_line_delivers_its_flow_less_its_losses(raw):
    converter = "2,90,18,0.01,0.5,110,0.1,1,1,1,1,0.006,0,0,0,1,0"
    with pytest.warns(UserWarning):
        network = vscopf.load_study(raw(dc=f"'D',1,5,20,100,0,0,0,I,0,20,1\n101,{converter}\n205,{converter}")).network
    scheduled = network.units.scheduled_mw[network.units.element == "dcline"]
    assert scheduled.tolist() == pytest.approx([-20, 20 - 5 * (20 / 100) ** 2], abs=0.01)


def test_a_cgmes_archive_has_the_margin_of_the_case_that_it_was_made_from(tmp_path):
    with zipfile.ZipFile(tmp_path / "nine.zip", "w") as archive:
        for profile in powerio.emit(powerio.parse(stock("case9")), "cgmes").artifacts:
            archive.writestr(profile.name, profile.data)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*departs")  # case9 stores flat voltages
        assert vscopf.margin(tmp_path / "nine.zip").margin == pytest.approx(vscopf.margin(stock("case9")).margin)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("a.pwb", "save the case as PSS/E RAW"),
        ("a.zip", "not a readable zip"),
        ("a.raw", "cut short"),
        ("a.xml", ".zip"),
    ],
)
def test_other_files_are_refused(tmp_path, name, message):
    (tmp_path / name).write_text("not a network")
    with pytest.raises(vscopf.InputError, match=message):
        vscopf.load_study(tmp_path / name)


def test_without_powerio_the_message_gives_the_install_line(raw, monkeypatch):
    monkeypatch.setitem(sys.modules, "powerio", None)
    with pytest.raises(vscopf.InputError, match='pip install "powerio'):
        vscopf.load_study(raw())


def test_init_leads_to_a_study_that_solves(raw, tmp_path):
    path = raw(branch="101,205,'2',0.05,0.2,0,0,0,0,0,0,0,0,1")
    assert main(["init", str(path), "--out", str(tmp_path / "study.toml")]) == 0
    with pytest.warns(UserWarning, match="departs"):
        result = vscopf.solve(tmp_path / "study.toml")
    assert result.feasible
    assert result.voltages.vm_pu[101] == pytest.approx(1.1, abs=1e-4)  # losses fall as the voltage rises
