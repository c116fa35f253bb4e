"""What the records of a RAW file mean. Figures with three decimals are from PowSyBl's power flow."""

import numpy as np
import pypowsybl
import pytest
from cases import SAVED, two_bus_margin
from planner_files import THREE_BUSES, TWO_BUSES, mixed_raw, plus, write_raw
from scipy.integrate import quad

import vscopf
from vscopf.cli import main

pytestmark = pytest.mark.filterwarnings("ignore:.*(grid.raw|exported from)")

REACTOR = {
    "bus": "1,'A',400,3\n2,'B',400,1",
    "load": "2,'1',1,1,1,500,100",
    "gen": "1,'1',500,0,9999,-9999,1.02",
    "branch": "1,2,'1',0.004,0.05,1.5,0,0,0,0,-0.8\n1,2,'2',0.004,0.05,1.5",
}
# Every unit in which a ratio, an impedance and a magnetising branch can be given.
TRANSFORMERS = plus(
    TWO_BUSES,
    bus="300,'TOWN',20\n301,'MILL',10",
    load="300,'1',1,1,1,9,3\n301,'1',1,1,1,4,1",
    shunt="300,'1',1,0.5,4",
    branch="101,205,'2',0.01,0.1,0.02,0,0,0,0.001,-0.05,0,0.01",
    transformer="""205,300,0,'1',1,1,1,0.002,-0.01,2,'T2',1
        0.005,0.1,100
        1.05,0,3,60,70,80,1,300,1.1,0.9,1.1,0.9,21
        0.98,0
        205,300,0,'2',3,3,2,20000,0.01,2,'T2b',1
        150000,0.12,40
        1.02,115,3
        1,21
        101,300,301,'1',2,2,1,0.001,-0.004,2,'T3',1
        0.004,0.1,50,0.004,0.08,20,0.005,0.1,20,1,0
        112.2,110,0,50
        20,20,0,30
        10,10,30,20""",
)


@pytest.fixture
def network(tmp_path):
    return lambda sections, **options: vscopf.load_study(write_raw(tmp_path, sections, **options)).network


def test_transformers_and_end_shunts_give_powsybls_voltages(tmp_path):
    """It needs every field, so the lines are filled up."""
    full = {
        "bus": ",1,1,1,1,1,0",
        "load": ",0,0,0,0,1,1",
        "gen": ",0,100,0,1,0,0,1,1,100,999,0",
    }
    sections = TRANSFORMERS | {
        name: "\n".join(row + more * (row.count(",") < 7) for row in TRANSFORMERS[name].split("\n"))
        for name, more in full.items()
    }
    path = write_raw(tmp_path, sections)
    theirs = pypowsybl.network.load(path)
    start, exact = pypowsybl.loadflow.VoltageInitMode.DC_VALUES, {"newtonRaphsonConvEpsPerEq": "1e-9"}
    settings = pypowsybl.loadflow.Parameters(start, distributed_slack=False, provider_parameters=exact)
    assert pypowsybl.loadflow.run_ac(theirs, settings)[0].status.name == "CONVERGED"
    buses = theirs.get_bus_breaker_view_buses().sort_index()
    ours = vscopf.margin(path).voltages
    assert ours.vm_pu[:4].tolist() == pytest.approx((buses.v_mag / [110, 110, 20, 10]).tolist(), abs=1e-6)
    assert ours.va_degree[:4].tolist() == pytest.approx(buses.v_angle.tolist(), abs=1e-4)
    assert ours.name[302] == "star point of T3"


def test_a_lines_shunts_go_out_with_it(tmp_path):
    assert vscopf.margin(write_raw(tmp_path, REACTOR), outages=["branch 1"]).margin == pytest.approx(0.655, abs=5e-4)


@pytest.mark.parametrize("suffix", [".m", ".json"])
def test_solve_export_and_reopen_keep_every_margin(tmp_path, suffix):
    path = write_raw(tmp_path, plus(TRANSFORMERS, bank="300,1,0,1,1.05,0.9,0,100,' ',2,3,2"), header="0,100,33,1,1")
    assert main(["init", str(path), "--out", str(tmp_path / "study.toml")]) == 0
    result = vscopf.solve(vscopf.load_study(tmp_path / "study.toml", outages="all", skip=["branch 7"]), evaluations=100)
    assert result.feasible and len(result.taps) == len(result.shunts) == 1 and result.taps.ratio.item() != 1.05 / 0.98
    result.export(tmp_path / f"solved{suffix}")
    again = vscopf.margin(tmp_path / f"solved{suffix}", outages="all")
    assert again.studied.margin.tolist() == pytest.approx(result.stability.studied.margin.tolist(), abs=1e-6)
    rated = again.origin.study.network.branches[lambda table: table.rating_mva < np.inf]
    assert (rated.rated_vm_from == 1).all() and len(rated) == 5
    if suffix == ".m":
        settings = again.origin.study.network.regulators.setting.tolist()
        assert settings == pytest.approx([result.taps.ratio.item(), 2 + result.shunts.mvar.item()])


@pytest.mark.parametrize(("flags", "feasible"), [("0,1", True), ("1,0", False)])
def test_the_header_says_which_ratings_are_currents(tmp_path, flags, feasible):
    """Below 0.95 pu the transformer carries under 112 MVA, but over the current of 112 MVA."""
    sections = THREE_BUSES | {"transformer": THREE_BUSES["transformer"].replace("150", "112")}
    study = vscopf.load_study(
        write_raw(tmp_path, sections, header=f"0,100,33,{flags}"),
        objective="losses",
        limits={"vm_min": 0.85, "vm_max": 0.95},
    )
    assert study.network.branches.rated_vm_from.notna().tolist() == [feasible, not feasible]
    assert vscopf.solve(study, evaluations=50).feasible == feasible


@pytest.mark.parametrize(
    ("revision", "table"), [(33, "1,0.9,1.2,1.1,1.2"), (34, "1" + ",0.5,1.2,0" * 6 + "\n1.1,1.2,0,0,0,0")]
)
def test_impedance_correction_applies_to_each_winding(tmp_path, revision, table):
    winding = "\n1,0,0,150,160,170" + ",0" * 9 * (revision > 33) + ",0,0,1.1,0.9,1.1,0.9,33,1"
    sections = plus(THREE_BUSES, bus="4,'D',20", load="4,'1',1,1,1,20,5", correction=table)
    sections["transformer"] = "2,3,4\n0.004,0.1,100,0.004,0.08,100,0.005,0.12,100" + winding * 3
    sections["branch"] = "1,2,'1',0.01,0.1,0.02"
    assert vscopf.margin(write_raw(tmp_path, sections, revision=revision)).margin == pytest.approx(0.820, abs=5e-4)


def test_init_writes_the_files_own_ranges(tmp_path):
    sections = TWO_BUSES | {"branch": "", "transformer": "101,205\n0,0.2\n1,0,0,0,0,0,1,205,1.05,0.95,1.02,0.9,11\n1"}
    banks = "205,1,0,1,1.05,0.9,0,100,' ',0,4,5,0,0,3,50\n"
    banks += "101,1,0,1,1,1,0,100,' ',12,1,10,2,2\n101,0,0,1,1,1,0,100,' ',3,1,3"
    assert (
        main(["init", str(write_raw(tmp_path, sections | {"bank": banks})), "--out", str(tmp_path / "study.toml")]) == 0
    )
    study = vscopf.load_study(tmp_path / "study.toml")
    assert [(tap.low, tap.high, tap.positions) for tap in study.taps] == [(0.95, 1.05, 11)]
    sizes = [(each.bus, each.low, each.high, each.positions) for each in study.shunts]
    assert sizes == [(101, -10, 0, 2), (101, -2, 2, 3), (205, 0, 20, 5)]  # the bank that is locked stays
    assert study.network.nodes.shunt_mvar.tolist() == [15, 0]


def test_the_tables_keep_regulators_load_shares_areas_and_zones(network):
    read = network(
        plus(
            THREE_BUSES | {"gen": "1,'1',50,0,9999,-9999,1.02\n2,'1',50,0,80,-80,0.97,3,100,0,1,0,0,1,1,40"},
            load="2,'1',1,1,1,1,1,10,4,20,-6",
            area="1,1,-25,10,'HILLS'",
            zone="1,'TOP'",
        )
    )
    plant = read.regulators.loc[0, ["kind", "row", "bus", "held_bus", "target_min", "share_percent"]]
    assert plant.tolist() == ["plant", 2, 2, 3, 0.97, 40] and read.nodes.vm_pu[1] == 1.01
    parts = read.nodes.loc[
        1, ["load_vm_pu", "current_mw", "current_mvar", "impedance_mw", "impedance_mvar", "load_mvar"]
    ]
    assert parts.tolist() == pytest.approx([1.01, 10.1, 4.04, 20.402, 6.1206, 11.1606])
    assert (read.areas.loc[1].tolist(), read.zones.name[1]) == (["HILLS", -25], "TOP")
    assert network(TWO_BUSES).buses.loc[205, ["area", "zone"]].tolist() == [2, 7]


def test_an_edit_of_a_regulator_is_refused(tmp_path):
    study = vscopf.load_study(write_raw(tmp_path, TRANSFORMERS))
    study.network.regulators.loc[0, "high"] = 1.2
    with pytest.raises(vscopf.InputError, match="network.regulators, row 0: high = 1.2 cannot be set"):
        vscopf.margin(study)


@pytest.mark.parametrize(("mode", "limits"), [(1, [-9, 9]), (2, [-30, 30]), (3, [-30, -30])])
def test_a_wind_unit_keeps_its_power_factor(network, mode, limits):
    unit = f"2,'W',40,0,9,-9,1.01,0,100,0,1,0,0,1,1,100,50,0,1,1,0,1,0,1,0,1,{mode},-0.8"
    assert network(plus(THREE_BUSES, gen=unit)).units.loc[2, ["q_min_mvar", "q_max_mvar"]].tolist() == pytest.approx(
        limits
    )


def test_a_pump_is_a_unit_and_no_dispatchable_load(network):
    units = network(plus(THREE_BUSES, gen="2,'P',-9,0,5,0,1.01,0,100,0,1,0,0,1,1,100,0,-20")).units
    assert units.regulates.all() and units.q_per_p.isna().all()


def test_a_converter_draws_the_reactive_power_of_its_waveform(network):
    """200 A through 5 ohms into 100 kV, by one bridge whose angle the tap holds at 15°. The waveform is integrated."""
    converter = "1,15,15,0,20,110,0.7,1"
    ends = network(plus(TWO_BUSES, dc=f"'D',2,5,200,100\n101,{converter}\n205,{converter}")).units[1:]
    assert ends.scheduled_mw.tolist() == pytest.approx([-20.2, 20])
    delay, line_kv = np.radians(15), (101 + 3 / np.pi * 20 * 0.2) / np.cos(np.radians(15)) * np.pi / 3 / np.sqrt(2)
    overlap_end = np.arccos(np.cos(delay) - np.sqrt(2) * 20 * 0.2 / line_kv)

    def rising(angle):
        return np.clip(
            (np.cos(delay) - np.cos(np.clip(angle, delay, overlap_end))) / (np.cos(delay) - np.cos(overlap_end)), 0, 1
        )

    def part(wave):
        return quad(lambda at: (rising(at) - rising(at - 2 * np.pi / 3)) * wave(at - np.pi / 3), 0, np.pi, limit=200)[0]

    assert ends.q_mvar.iloc[0] == pytest.approx(-20.2 * part(np.sin) / part(np.cos), rel=1e-5)
    assert (ends.q_min_mvar == ends.q_max_mvar).all()


def test_a_voltage_source_line_loses_what_its_converters_and_cable_do(network):
    ends = network(plus(TWO_BUSES, vsc="'V',1,10\n101,1,1,101,1,100\n205,2,2,9.8,0.98,100,1")).units[1:]
    assert ends.scheduled_mw.tolist() == pytest.approx([-10.2, 9.8])  # 100 A, and 0.1 + 0.1 + 0.2 MW
    assert ends.q_mvar.iloc[1] == pytest.approx(9.8 * np.tan(np.arccos(0.98)))


def test_an_island_is_left_out_and_its_dc_line_stays_as_a_load(network):
    converter = "1,15,15,0,0,110,0.7,1"
    read = network(
        plus(TWO_BUSES, bus="7,'I',110", load="7,'1',1,1,1,20", dc=f"'D',1,0,20,100\n205,{converter}\n7,{converter}")
    )
    assert read.doubts[:2] == (
        "no slack reaches bus 7, so that island is left out, with 20 MW of load and 0 MW of generation",
        "the DC line from bus 205 to that island is a fixed load of 20 MW",
    )
    assert read.nodes.loc[1, ["fixed_mw", "fixed_mvar"]].tolist() == pytest.approx([20, 20 * np.tan(np.radians(15))])


def test_a_slack_bus_without_a_unit_gets_one(tmp_path):
    found = vscopf.margin(write_raw(tmp_path, TWO_BUSES | {"gen": ""}))
    assert found.margin == pytest.approx(two_bus_margin(), abs=1e-6) and "one is added: gen 1 at bus 101" in repr(found)


def test_a_closed_switch_joins_its_buses_and_a_branch_beside_it_leaves_its_charging(network):
    sections = TWO_BUSES | {"branch": "101,205,'1',0,0.2\n205,206,'1',0,0.1,0.03", "switch": "206,205,'1',0.0001"}
    read = network(plus(sections, bus="206,'B',110", load="206,'1',1,1,1,5"), revision=34)
    assert read.nodes[["label", "load_mw", "shunt_mvar"]].to_numpy().tolist() == [["101", 0, 0], ["205", 55, 3]]


def test_stored_angles_that_belie_a_shift_do_not_lead_to_the_low_solution(tmp_path):
    sections = {
        "bus": "1,'A',380,3\n2,'B',110,1,1,1,1,1.04\n3,'C',30,1,1,1,1,0.95,-150",
        "load": "3,'1',1,1,1,5",
        "gen": "1",
    }
    sections["transformer"] = "1,2,3,'1',2\n0.001,0.06,100,0.003,0.14,100,0.003,0.2,100\n400\n120\n30,0,-30"
    assert vscopf.margin(write_raw(tmp_path, sections)).voltages.vm_pu[3] == pytest.approx(0.95, abs=1e-3)


def test_a_released_result_opens_and_its_names_mean_the_same_elements(tmp_path):
    saved = vscopf.load_result(SAVED / "format-2-raw.json")
    now = vscopf.load_study(write_raw(tmp_path, mixed_raw())).network
    then = saved.study.network
    assert saved.feasible and len(now.branches) == 6
    assert (now.branch_ids, now.branch_buses, now.unit_labels) == (then.branch_ids, then.branch_buses, then.unit_labels)
    assert now.admittance == pytest.approx(then.admittance)
