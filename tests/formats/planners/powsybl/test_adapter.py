"""The formats that PowSyBl imports, against closed forms and against the same network in another format."""

import io
import sys
import warnings
import zipfile

import numpy as np
import pypowsybl
import pytest
from cases import SAVED, two_bus_margin
from planner_files import Cgmes, mixed_cgmes, mixed_raw, write_raw

import vscopf
from vscopf.cli import main

pytestmark = pytest.mark.filterwarnings("ignore:.*holds no solved voltages")
MOTOR = {"RotatingMachine.p": 10, "RotatingMachine.q": 3}


def two_buses(near_kv=110, far_kv=110, set_point=None, **far):
    model = Cgmes()
    model.bus("A", near_kv, far.get("limits"))
    model.bus("B", far_kv, **far)
    model.unit("G", "A", 50, set_point or near_kv)
    model.load("L", "B", 50, 20)
    return model


def with_line(**options):
    model = two_buses(**options)
    model.line("X", "AB", 0, 24.2)  # 0.2 pu
    return model


def margin(model, folder):
    return vscopf.margin(model.write(folder)).margin


def test_a_transformer_has_its_rated_voltages(tmp_path):
    """Seen from the load, it is a source of 1.1 pu behind 0.1 pu × 1.1²."""
    model = two_buses(220, 110)
    model.transformer("T", "AB", (220, 121), 48.4)
    assert margin(model, tmp_path) == pytest.approx(two_bus_margin(x=0.121, v=1.1), abs=1e-6)


@pytest.mark.parametrize(("end", "voltage"), [(1, 1 / 1.06), (2, 1.06)])
def test_a_tap_on_either_end_has_the_files_own_steps(tmp_path, end, voltage):
    model = two_buses(220, 110)
    model.transformer("T", "AB", (220, 110), 48.4)
    model.tap(f"Tend{end}", 3)
    assert vscopf.margin(model.write(tmp_path)).voltages.vm_pu[2] == pytest.approx(
        far_voltage(voltage, 0.1 * voltage ** (2 * (end == 2))), abs=1e-6
    )
    assert main(["init", str(tmp_path / "grid.zip"), "--out", str(tmp_path / "study.toml")]) == 0
    result = vscopf.solve(tmp_path / "study.toml", objective="margin", evaluations=100)
    (tap,) = result.study.taps
    assert (tap.side, tap.built, tap.low, tap.high, tap.positions) == pytest.approx((end - 1, 1.06, 0.9, 1.1, 11))
    result.export(tmp_path / "solved.m")
    again = vscopf.margin(tmp_path / "solved.m")
    assert again.margin == pytest.approx(result.margin, abs=1e-6)
    assert again.origin.study.network.branches.tap_ratio[0] == result.taps.ratio.item()


def far_voltage(v, x, p=0.5, q=0.2):
    half = v**2 / 2 - q * x
    return np.sqrt(half + np.sqrt(half**2 - x**2 * (p**2 + q**2)))


def test_a_line_between_two_base_voltages_has_no_ratio_in_kv(tmp_path):
    model = two_buses(380, 400)
    model.line("X", "AB", 0, 160)
    assert vscopf.margin(model.write(tmp_path)).voltages.vm_pu[2] == pytest.approx(far_voltage(0.95, 0.1), abs=1e-8)


def test_a_motor_is_a_load(tmp_path):
    model = with_line()
    kind = {"AsynchronousMachine.asynchronousMachineType": f"{Cgmes.CIM}AsynchronousMachineKind.motor"}
    model.equipment("AsynchronousMachine", "M", "B", SSH=MOTOR | kind | {"RegulatingCondEq.controlEnabled": "false"})
    assert margin(model, tmp_path) == pytest.approx(two_bus_margin(60, 23), abs=1e-6)


def test_a_record_that_powsybl_passes_over_for_a_missing_field_is_named(tmp_path):
    model = two_buses(220, 110)
    model.transformer("T", "AB", (220, 110), 48.4)
    model.tap("Tend1", 3, whole=False)
    model.equipment("AsynchronousMachine", "M", "B", SSH=MOTOR)
    with pytest.warns(UserWarning):
        first, second = vscopf.load_study(model.write(tmp_path)).network.doubts
    assert "RatioTapChanger 'Tend1tap' is left out" in first and "not take the scheduled power or tap of 'M'" in second


def test_a_voltage_control_that_powsybl_passes_over_is_named(tmp_path):
    (tmp_path / "a.zip").write_bytes(
        zipped((name, text.replace("operatingMode ", "other ")) for name, text in with_line().texts())
    )
    with pytest.warns(UserWarning, match="does not take the voltage control of 'G'"):
        vscopf.load_study(tmp_path / "a.zip")


def test_an_archive_without_its_schedule_says_so(tmp_path):
    (tmp_path / "a.zip").write_bytes(zipped(each for each in with_line().texts() if "SSH" not in each[0]))
    with pytest.raises((UserWarning, vscopf.InputError), match="no SSH profile"), warnings.catch_warnings():
        warnings.filterwarnings("error", ".*SSH")
        vscopf.load_study(tmp_path / "a.zip")


def test_the_files_voltage_limits_hold(tmp_path):
    model = two_buses(400, 400, 410, limits=(380, 420))
    model.line("X", "AB", 16, 160)
    result = vscopf.solve(model.write(tmp_path), objective="losses")
    assert result.feasible and result.voltages.vm_pu.max() == pytest.approx(420 / 400, abs=1e-5)


def test_a_line_that_is_open_at_one_end_leaves_its_charging(tmp_path):
    model = with_line()
    model.line("Y", "AB", 0, 24.2, 1e-3, connected=(False, True))
    network = vscopf.load_study(model.write(tmp_path)).network
    assert network.branch_ids == ["branch 1"]
    assert network.nodes.shunt_mvar[1] == pytest.approx(110**2 * (5e-4 + 1 / (1 / 5e-4 - 24.2)))


def test_current_limits_load_shares_and_regions_are_kept(tmp_path):
    model = with_line()
    model.add("OperationalLimitSet", "set", {"OperationalLimitSet.Terminal": "#X2"})
    model.add("OperationalLimitType", "PATL")
    links = {"OperationalLimit.OperationalLimitSet": "#set", "OperationalLimit.OperationalLimitType": "#PATL"}
    model.add("CurrentLimit", "limit", links | {"CurrentLimit.value": 500})
    shares = {"pConstantPower": 0.5, "pConstantCurrent": 0.5, "qConstantImpedance": 1, "exponentModel": "false"}
    model.add(
        "LoadResponseCharacteristic", "zip", {f"LoadResponseCharacteristic.{key}": each for key, each in shares.items()}
    )
    model.load("Z", "B", 8, 2, {"EnergyConsumer.LoadResponse": "#zip"})
    network = vscopf.load_study(model.write(tmp_path)).network
    assert "load at bus 2 depends on voltage" in network.notes[-1]
    assert network.branches.loc[0, ["rating_mva", "rated_vm_to"]].tolist() == pytest.approx([55 * np.sqrt(3), 1])
    assert network.nodes.loc[1, ["load_mw", "current_mw", "impedance_mvar"]].tolist() == [58, 4, 2]
    assert (network.areas.name[network.buses.area[2]], network.zones.name[network.buses.zone[2]]) == ("North", "Coast")


def test_equipment_that_is_not_imported_is_named_and_so_is_the_mismatch_that_it_leaves(tmp_path):
    model = Cgmes()
    model.bus("A", 110, solved=(110, 0))
    model.bus("B", 110, solved=(110 * 0.95249, -6.0265))
    model.unit("G", "A", 50, 110)
    model.load("L", "B", 45, 20)
    model.line("X", "AB", 0, 24.2)
    model.equipment("FrequencyConverter", "Rail", "B")
    with pytest.warns(UserWarning):
        first, second = vscopf.load_study(model.write(tmp_path)).network.doubts
    assert "FrequencyConverter 'Rail' is left out" in first and "-5.00 MW and 0.01 MVAr at bus 2" in second


def test_a_released_result_opens_and_its_names_mean_the_same_elements(tmp_path):
    then = vscopf.load_result(SAVED / "format-2-cgmes.json").study.network
    now = vscopf.load_study(mixed_cgmes().write(tmp_path)).network
    assert now.branches.name.tolist() == ["Lz", "La", "K", "Ta", "Tz"]
    assert (now.branch_ids, now.branch_buses, now.unit_labels) == (then.branch_ids, then.branch_buses, then.unit_labels)
    assert now.buses.name.equals(then.buses.name) and now.admittance == pytest.approx(then.admittance)


def zipped(members):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in members:
            archive.writestr(name, text)
    return content.getvalue()


@pytest.mark.parametrize(
    "packed",
    [
        lambda name, text: (f"core/{name.upper()}", text.replace("\n", "\r\n")),
        lambda name, text: (name, text.encode("utf-16")),
        lambda name, text: (name, f'<?xml version="1.0" encoding="GBK"?>{text}<!-- 电网 -->'.encode("gbk")),
        lambda name, text: (f"{name}.zip", zipped([(name, text), ("notes.docx", "x"), ("._junk.xml", "\0")])),
    ],
    ids=["in a folder", "UTF-16", "a code page", "each in an archive"],
)
def test_an_archive_opens_however_it_is_packed(tmp_path, packed):
    (tmp_path / "GRID.ZIP").write_bytes(zipped(packed(*each) for each in with_line().texts()))
    assert vscopf.margin(tmp_path / "GRID.ZIP").margin == pytest.approx(two_bus_margin(), abs=1e-6)


def test_the_limit_on_unpacking_counts_archives_within_archives(tmp_path, monkeypatch):
    monkeypatch.setattr("vscopf.formats.planners.powsybl.cgmes.MAX_UNPACKED_MB", 1)
    (tmp_path / "a.zip").write_bytes(zipped((f"{k}.zip", zipped([("a.xml", " " * 600_000)])) for k in (1, 2)))
    with pytest.raises(vscopf.InputError, match="unpacks to 1.2 MB, over the limit of 1 MB"):
        vscopf.load_study(tmp_path / "a.zip")


@pytest.mark.filterwarnings("ignore:.*stored")  # its voltages are not a solution
@pytest.mark.parametrize(("format_name", "suffix"), [("XIIDM", ".xiidm"), ("XIIDM", ".xml"), ("CGMES", ".zip")])
def test_one_network_has_the_same_margins_in_every_format(tmp_path, format_name, suffix):
    """PowSyBl converts it, from its own reading of the RAW file."""
    path, converted = write_raw(tmp_path, mixed_raw()), tmp_path / f"grid{suffix}"
    network = pypowsybl.network.load(path)
    if suffix == ".zip":
        converted.write_bytes(network.save_to_binary_buffer(format_name).getvalue())
    else:
        converted.write_text(network.save_to_string(format_name))
    expected, found = (vscopf.margin(each, outages=["all", "units"]) for each in (path, converted))
    assert len(found.studied) == 9
    assert found.studied.margin.tolist() == pytest.approx(expected.studied.margin.tolist(), abs=1e-6)
    assert not any("schedule" in doubt for doubt in found.origin.study.network.doubts)


TEXTS = {
    ".uct": """##C 2007.05.01
##N
##ZFR
FAAAAA51              0 3 110.00 0.00000 0.00000 -50.000 0.00000 0.00000 -999.00 999.000 -999.00
FBBBBB51              0 0        50.0000 20.0000 0.00000 0.00000
##L
FAAAAA51 FBBBBB51 1 0 0.0000 24.200 0.000000   1000
""",
    ".cdf": """ 01/01/26 A TEST                100.0 2026 W Two buses
BUS DATA FOLLOWS                             2 ITEMS
 101 North         1  1  3 1.0000   0.00     0.00     0.00    50.00    0.00  110.00 1.0000  999.00 -999.00     0.0     0
 205 Mill          1  1  0 0.9525  -6.03    50.00    20.00     0.00    0.00  110.00 0.0000    0.00    0.00     0.0     0
-999
BRANCH DATA FOLLOWS                          1 ITEMS
 101  205  1  1 1 0  0.000000  0.200000   0.00000    90   110   120    0 0  0.0000    0.00
-999
END OF DATA
""",
    ".dgs": """$$General;ID(a:40);Descr(a:40);Val(a:40)
  1;Version;5.0
$$ElmNet;ID(a:40);loc_name(a:40);fold_id(p);frnom(r)
  2;Grid;;50
$$ElmTerm;ID(a:40);loc_name(a:40);fold_id(p);iUsage(i);uknom(r);outserv(i)
  3;A;2;0;110;0
  4;B;2;0;110;0
$$TypSym;ID(a:40);loc_name(a:40);fold_id(p);sgn(r);ugn(r);cosn(r)
  20;Machine;;500;110;0.9
$$ElmSym;ID(a:40);loc_name(a:40);fold_id(p);typ_id(p);ngnum(i);pgini(r);qgini(r);usetp(r);iv_mode(i);q_min(r);q_max(r)
  5;Source;2;20;1;50;0;1;1;-1;1
$$ElmLod;ID(a:40);loc_name(a:40);fold_id(p);mode_inp(a:3);plini(r);qlini(r);outserv(i)
  6;Load;2;PQ;50;20;0
$$TypLne;ID(a:40);loc_name(a:40);fold_id(p);uline(r);sline(r);rline(r);xline(r);bline(r)
  7;Type;;110;1;0;24.2;0
$$ElmLne;ID(a:40);loc_name(a:40);fold_id(p);typ_id(p);dline(r);outserv(i)
  8;Line;2;7;1;0
$$StaCubic;ID(a:40);loc_name(a:40);fold_id(p);obj_bus(i);obj_id(p)
  9;C1;3;0;5
  10;C2;4;0;6
  11;C3;3;0;8
  12;C4;4;1;8
""",
}


@pytest.mark.parametrize("suffix", TEXTS)
@pytest.mark.parametrize(("encoding", "line_end"), [("utf-8", "\n"), ("utf-16", "  \r\n")])
def test_each_format_of_text_gives_the_closed_form(tmp_path, suffix, encoding, line_end):
    (tmp_path / f"GRID{suffix.upper()}").write_bytes(TEXTS[suffix].replace("\n", line_end).encode(encoding))
    assert vscopf.margin(tmp_path / f"GRID{suffix.upper()}").margin == pytest.approx(two_bus_margin(), abs=1e-6)


@pytest.mark.parametrize(
    ("suffix", "mva", "by_current"), [(".uct", 190.526, True), (".cdf", 90, False), (".dgs", 190.526, True)]
)
def test_each_format_of_text_keeps_its_rating(tmp_path, suffix, mva, by_current):
    (tmp_path / f"grid{suffix}").write_text(TEXTS[suffix])
    line = vscopf.load_study(tmp_path / f"grid{suffix}").network.branches.loc[0]
    assert (line.rating_mva, line.rated_vm_from == 1) == (pytest.approx(mva, abs=1e-3), by_current)


@pytest.mark.filterwarnings("ignore:.*mismatch")
def test_a_cdf_file_keeps_generation_on_a_load_bus_and_the_range_of_a_tap(tmp_path):
    text = TEXTS[".cdf"].replace("20.00     0.00    0.00", "20.00    10.00    0.00").replace("1 1 0  0.0", "1 1 2  0.0")
    (tmp_path / "grid.cdf").write_text(
        text.replace("   0 0  0.0000    0.00\n", " 205 0  1.0000    0.00 0.9500 1.0500 .01000\n")
    )
    found = vscopf.margin(tmp_path / "grid.cdf")
    assert found.margin == pytest.approx(two_bus_margin(40, 20), abs=1e-6)
    assert found.origin.study.network.branches.loc[0, ["tap_min", "tap_max", "tap_positions"]].tolist() == [
        0.95,
        1.05,
        11,
    ]


@pytest.fixture
def iidm(tmp_path):
    """The two buses in PowSyBl, and a function that opens them as XIIDM."""
    network = pypowsybl.network.load(with_line().write(tmp_path))

    def opened(old="", new=""):
        (tmp_path / "grid.xiidm").write_text(network.save_to_string().replace(old, new))
        return vscopf.load_study(tmp_path / "grid.xiidm")

    return network, opened


def test_a_battery_that_holds_its_voltage_does_so(iidm):
    """Held at 1 pu at both ends, the line carries at most 500 MW, and the battery's 10 MW do not grow."""
    network, opened = iidm
    network.create_batteries(
        id="New", voltage_level_id="levelB", bus_id="B", target_p=10, target_q=0, min_p=-20, max_p=20
    )
    network.update_batteries(id="New", local_target_v=110, regulation_mode="VOLTAGE", regulating=True)
    assert vscopf.margin(opened()).margin == pytest.approx(510 / 50 - 1, abs=1e-6)


@pytest.mark.filterwarnings("error::DeprecationWarning:vscopf")
def test_an_svc_with_a_slope_is_read_as_one_without(iidm):
    network, opened = iidm
    sizes = {"b_min": -0.001, "b_max": 0.001, "target_v": 110, "regulation_mode": "VOLTAGE", "regulating": True}
    network.create_static_var_compensators(id="New", voltage_level_id="levelB", bus_id="B", **sizes)
    flat = vscopf.margin(opened()).margin
    network.update_static_var_compensators(id="New", slope=0.02, regulation_mode="VOLTAGE_PER_REACTIVE_POWER")
    # At the nose it is a capacitor of 0.121 pu, which raises the source and the reactance that the load sees alike.
    rise = 1 / (1 - 0.2 * 0.121)
    expected = two_bus_margin(x=0.2 * rise, v=rise)
    assert [flat, vscopf.margin(opened()).margin] == pytest.approx([expected] * 2, abs=1e-6)


def test_an_svc_that_is_set_to_a_reactive_power_draws_it(iidm):
    network, opened = iidm
    sizes = {"b_min": -0.01, "b_max": 0.01, "target_q": -20, "regulation_mode": "REACTIVE_POWER", "regulating": True}
    network.create_static_var_compensators(id="New", voltage_level_id="levelB", bus_id="B", **sizes)
    network.update_static_var_compensators(id="New", p=0, q=0)
    assert vscopf.margin(opened()).voltages.vm_pu[2] == pytest.approx(far_voltage(1, 0.2, q=0), abs=1e-8)


def test_a_slope_in_an_older_file_does_not_change_an_svcs_mode(iidm, tmp_path):
    sizes = {"b_min": -0.01, "b_max": 0.01, "target_q": -20, "regulation_mode": "REACTIVE_POWER", "regulating": True}
    iidm[0].create_static_var_compensators(id="New", voltage_level_id="levelB", bus_id="B", **sizes)
    text = iidm[0].save_to_string(parameters={"iidm.export.xml.version": "1.15"})
    schema = "http://www.powsybl.org/schema/iidm/ext/voltage_per_reactive_power_control/1_0"
    slope = f'<iidm:extension id="New"><voltagePerReactivePowerControl xmlns="{schema}" slope="0.02"/></iidm:extension>'
    (tmp_path / "old.xiidm").write_text(text.replace("</iidm:network>", f"{slope}</iidm:network>"))
    assert vscopf.margin(tmp_path / "old.xiidm").voltages.vm_pu[2] == pytest.approx(far_voltage(1, 0.2, q=0), abs=1e-8)


def test_an_xiidm_load_keeps_its_shares(iidm):
    model = '<iidm:zipModel c0p="0" c1p="0.2" c2p="0.8" c0q="1" c1q="0" c2q="0"/></iidm:load>'
    nodes = iidm[1]("</iidm:load>", model).network.nodes
    assert nodes.loc[1, ["current_mw", "impedance_mw", "impedance_mvar"]].tolist() == [10, 40, 0]


def test_a_schedule_that_has_changed_since_the_solution_is_doubted(iidm):
    network, opened = iidm
    assert (
        pypowsybl.loadflow.run_ac(network, pypowsybl.loadflow.Parameters(distributed_slack=False))[0].status.name
        == "CONVERGED"
    )
    assert opened().network.doubts == ()
    network.update_loads(id="L", q0=40)
    with pytest.warns(UserWarning, match="other powers than the schedule at bus 2"):
        assert vscopf.margin(opened()).margin == pytest.approx(two_bus_margin(q=40), abs=1e-6)


def test_dgs_machines_in_parallel_add_up_and_have_their_rated_power(tmp_path):
    (tmp_path / "grid.dgs").write_text(TEXTS[".dgs"].replace("2;20;1;50", "2;20;3;50"))
    unit = vscopf.load_study(tmp_path / "grid.dgs").network.units.loc[0, ["p_mw", "p_max_mw", "q_max_mvar"]]
    assert unit.tolist() == pytest.approx([150, 1350, 1500])


def test_a_dgs_folder_within_itself_is_refused(tmp_path):
    (tmp_path / "grid.dgs").write_text(TEXTS[".dgs"].replace("2;Grid;;", "2;Grid;3;"))
    with pytest.raises(vscopf.InputError, match=r"object [23]: its fold_id leads back"):
        vscopf.load_study(tmp_path / "grid.dgs")


def test_a_dgs_object_that_is_not_imported_is_named(tmp_path):
    more = "  13;C5;4;0;14\n$$ElmSvs;ID(a:40);loc_name(a:40);fold_id(p)\n  14;Svc;2\n"
    (tmp_path / "grid.dgs").write_text(TEXTS[".dgs"] + more)
    with pytest.warns(UserWarning, match="the ElmSvs 'Svc' is left out"):
        vscopf.load_study(tmp_path / "grid.dgs")


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.pwb", "", "PowerWorld's binary format is not read; save the case as PSS/E RAW"),
        ("a.rawx", "{}", "RAWX format is not read; save the case as PSS/E RAW"),
        ("a.zip", "not a network", "not a readable zip"),
        ("a.zip", zipped([("grid.raw", "0")]), "no CGMES equipment"),
        ("a.zip", zipped([("a.xml", "<a>")]), "a.xml: not valid XML"),
        ("a.xml", dict(with_line().texts())["grid_EQ.xml"], "in one .zip"),
        ("a.xml", "<html/>", "neither XIIDM nor CGMES"),
        ("a.xiidm", "<!DOCTYPE a><a/>", "DOCTYPE"),
        ("a.txt", "notes", "not in the IEEE Common Data Format"),
        ("a.uct", "notes", "PowSyBl cannot read it as UCTE"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_other_files_are_refused(tmp_path, name, text, message):
    (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode())
    with pytest.raises(vscopf.InputError, match=message):
        vscopf.load_study(tmp_path / name)


def test_without_pypowsybl_the_message_gives_the_command(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pypowsybl", None)
    with pytest.raises(vscopf.InputError, match='pip install "pypowsybl>=1.17.1,<1.18"'):
        vscopf.load_study(with_line().write(tmp_path))


@pytest.mark.parametrize("installed", ["1.16.1", "1.18.0"])
def test_another_series_of_pypowsybl_gets_a_message(tmp_path, monkeypatch, capsys, installed):
    monkeypatch.setattr("vscopf._util.libraries.version", lambda _: installed)
    assert main(["margin", str(with_line().write(tmp_path))]) == 2
    (message,) = capsys.readouterr().err.splitlines()
    assert f"pypowsybl {installed} is installed" in message and 'pip install "pypowsybl>=1.17.1,<1.18"' in message
