"""Transfers, and regulators that share, conflict or cannot reach their buses."""

import json
from dataclasses import replace

import numpy as np
import pypowsybl
import pytest
from cases import bus, case, gen, line, stock, two_bus, two_bus_margin

import vscopf
from vscopf.cli import main


# From an independent tracer.
@pytest.mark.parametrize(
    ("name", "source", "sink", "share", "vm_min", "margin", "mw", "stop"),
    [
        ("case39", "area 1", "area 2", "output", 0, 1.375574, 1680.40, "limit-induced bifurcation"),
        ("case39", "area 2", "area 3", "output", 0, 0.509280, 1348.88, "limit-induced bifurcation"),
        ("case39", "area 2", "area 3", "headroom", 0, 0.307332, 814.00, "generation exhausted"),
        ("case39", "area 3", "area 2", "output", 0.9, 0.864501, 1056.07, "voltage"),
        ("case14", "all", "all", "headroom", 0, 1.257348, 325.65, "nose"),
        ("case118", "all", "all", "headroom", 0.9, 0.862991, 3660.81, "voltage"),
    ],
)
def test_reference_transfers(name, source, sink, share, vm_min, margin, mw, stop):
    stress = {"source": source, "sink": sink, "share": share, "vm_min": vm_min}
    found = vscopf.margin(vscopf.load_study(stock(name), stress=stress))
    assert (found.margin, found.margin_mw) == (pytest.approx(margin, abs=2e-6), pytest.approx(mw, abs=0.01))
    assert found.stop == stop


def test_a_unit_that_is_out_takes_no_share():
    stress = {"source": "area 2", "sink": "area 3", "share": "headroom"}
    found = vscopf.margin(vscopf.load_study(stock("case39"), stress=stress), outages=["gen 1"])
    assert (found.worst, found.stop, found.margin_mw) == (
        "30 (gen 1)",
        "generation exhausted",
        pytest.approx(814 - 790),
    )


def test_the_first_limits_on_the_way_are_located():
    network = case([bus(1, 3), bus(2, 1, 50, 0)], [gen(1)], [line(1, 2, 0.2, rating=100)])
    found = vscopf.margin(vscopf.load_study(network, stress={"sink": [2]}))
    # With the angle δ across the line, V = cos δ, P = sin δ cos δ / X and |S| = sin δ / X at the source.
    expected = [500 * 0.9 * np.sqrt(1 - 0.9**2) - 50, 100 * np.sqrt(1 - 0.2**2) - 50]
    assert found.first_limits.mw.tolist() == pytest.approx(expected, abs=1e-2)
    assert found.first_limits["at"].tolist() == ["bus 2", "1-2"] and "flow at 1-2, at a loading of 0.9596" in repr(
        found
    )


def test_the_command_takes_a_source_and_a_sink(capsys):
    assert main(["margin", str(stock("case39")), "--source", "area 1", "--sink", "area 2", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["margin_mw"] == pytest.approx(1680.40, abs=0.01)


def two_plants_on_one_bus(percents):
    network, ids = pypowsybl.network.create_empty(), list("ABCD")
    network.create_substations(id="S")
    network.create_voltage_levels(
        id=ids, substation_id=["S"] * 4, topology_kind=["BUS_BREAKER"] * 4, nominal_v=[100] * 4
    )
    network.create_buses(id=[f"{each}1" for each in ids], voltage_level_id=ids)
    for near, x in ("A", 20), ("C", 8), ("D", 15):
        ends = {"voltage_level1_id": near, "bus1_id": f"{near}1", "voltage_level2_id": "B", "bus2_id": "B1"}
        network.create_lines(id=f"{near}B", r=x / 10, x=x, **ends)
    network.create_loads(id="L", voltage_level_id="B", bus_id="B1", p0=100, q0=40)
    for at, p, most in ("A", 80, 900), ("C", 10, 40), ("D", 10, 90):
        keys = {"min_p": 0, "max_p": 10 * most, "target_p": p, "target_v": 100, "voltage_regulator_on": True}
        network.create_generators(id=f"G{at}", voltage_level_id=at, bus_id=f"{at}1", **keys)
        network.create_minmax_reactive_limits(id=f"G{at}", min_q=-10 if most < 100 else -most, max_q=most)
    network.update_generators(id=["GC", "GD"], regulated_element_id=["L", "L"])
    network.create_extensions("slackTerminal", voltage_level_id="A", element_id="GA")
    if percents:
        network.create_extensions("coordinatedReactiveControl", generator_id=["GC", "GD"], q_percent=percents)
    return network


@pytest.mark.filterwarnings("ignore:.*no solved voltages")
@pytest.mark.parametrize("percents", [[70, 30], None])
def test_two_plants_that_share_a_bus_agree_with_powsybl(tmp_path, percents):
    network = two_plants_on_one_bus(percents)
    network.save(tmp_path / "grid.xiidm")
    found = vscopf.margin(tmp_path / "grid.xiidm")
    first, second = found.events.point
    options = pypowsybl.loadflow.Parameters(
        distributed_slack=False, provider_parameters={"newtonRaphsonConvEpsPerEq": "1e-9"}
    )
    assert 0 < first < second < found.upper_points - 3
    for point in 0, (first + second) // 2, second + 1:  # while both hold, while one does, and after that
        size = 1 + found.curve.index[point]
        network.update_loads(id="L", p0=100 * size, q0=40 * size)
        network.update_generators(id=["GC", "GD"], target_p=[10 * size] * 2)
        assert pypowsybl.loadflow.run_ac(network, options)[0].status.name == "CONVERGED"
        assert found.curve.iloc[point].tolist() == pytest.approx((network.get_buses().v_mag / 100).tolist(), abs=1e-6)


def spur():
    """A plant on bus 3, beside a load on bus 2, with a spur from its own bus to bus 4."""
    buses = [bus(1, 3), bus(2, 1, 50, 20), bus(3, 2), bus(4, 1, 5, 2)]
    return case(buses, [gen(1), gen(3, q=(-30, 60))], [line(1, 2, 0.2), line(2, 3, 0.1), line(3, 4, 0.1)])


def test_a_plant_whose_bus_is_cut_off_holds_its_own_at_the_voltage_that_it_had():
    study = vscopf.load_study(spur(), regulators=[{"kind": "plant", "bus": 3, "holds": 4, "vm_pu": 1.0}])
    intact, after = vscopf.margin(study), vscopf.margin(study, outages=["3-4"])
    local = spur()
    local["gen"][1, 5] = intact.voltages.vm_pu[3]
    assert after.outages.margin["branch 3"] == pytest.approx(
        vscopf.margin(local, outages=["3-4"]).outages.margin["branch 3"]
    )
    assert (
        after.outages.vm_max["branch 3"] == pytest.approx(intact.voltages.vm_pu[3]) and intact.voltages.vm_pu[3] > 1.001
    )


@pytest.mark.parametrize(
    ("regulators", "said"),
    [
        ([{"kind": "plant", "bus": 3, "holds": 1, "vm_pu": 1.0}], "plant at bus 3 cannot move the voltage"),
        ([{"kind": "tap", "branch": "3-4", "holds": 2, "min": 0.9, "max": 1.1}], "stays as it is: tap 3-4"),
        ([{"kind": "tap", "branch": "2-3", "holds": 3, "min": 0.9, "max": 1.1}], "stays as it is: tap 2-3"),
        ([{"kind": "tap", "branch": "2-3", "holds": 2, "min": 0.9, "max": 1.1}], "stays as it is: tap 2-3"),
        (
            [{"kind": "shunt", "bus": 4, "holds": 2, "min_mvar": 0, "max_mvar": 9}],
            "stays as it is: switched shunt at bus 4",
        ),
    ],
)
def test_one_that_cannot_reach_its_bus_is_named_and_changes_nothing(regulators, said):
    found = vscopf.margin(vscopf.load_study(spur(), regulators=regulators, stress={"regulate": ["taps", "shunts"]}))
    assert said in repr(found) and found.margin == pytest.approx(vscopf.margin(spur()).margin, abs=1e-7)


def test_taps_without_effect_do_not_share_the_work_of_one_that_has_it():
    network = case([bus(1, 3), bus(2, 1, 50, 20), bus(3, 1, 20, 9)], [gen(1)], [line(1, 2, 0.2), line(2, 3, 0.1)])
    taps = [{"kind": "tap", "branch": name, "holds": 2, "min": 0.95, "max": 1.1} for name in ("1-2", "2-3")]
    both, one = (
        vscopf.margin(vscopf.load_study(network, regulators=each, stress={"regulate": "taps"}))
        for each in (taps, taps[:1])
    )
    assert both.margin == pytest.approx(one.margin) and both.margin > vscopf.margin(network).margin + 0.1


def test_a_tap_that_an_outage_leaves_without_effect_stays_put_in_that_case():
    lines = [line(1, 2, 0.2), line(2, 3, 0.1), line(1, 3, 0.3)]
    network = case([bus(1, 3), bus(2, 1, 30, 10), bus(3, 1, 40, 20)], [gen(1)], lines)
    tap = {"kind": "tap", "branch": "2-3", "holds": 2, "min": 0.9, "max": 1.1}
    moving = vscopf.margin(vscopf.load_study(network, regulators=[tap], stress={"regulate": "taps"}), outages=["1-3"])
    fixed = vscopf.margin(network, outages=["1-3"])
    assert moving.margin == pytest.approx(fixed.margin, abs=1e-7)
    assert abs(moving.outages.margin["intact"] - fixed.outages.margin["intact"]) > 1e-3


def test_conflicting_set_points_give_way_to_the_plants_with_a_doubt():
    svc = {"kind": "svc", "bus": 3, "vm_pu": 1.05, "min_mvar": -9, "max_mvar": 9}
    found = vscopf.margin(vscopf.load_study(spur(), regulators=[svc]))
    assert found.voltages.vm_pu[3] == pytest.approx(1) and "different set points for one bus" in repr(found)


def test_a_qv_curve_counts_an_svc_at_its_limit():
    svc = {"kind": "svc", "bus": 2, "vm_pu": 0.97, "min_mvar": -20, "max_mvar": 30}
    found = vscopf.qv_curve(vscopf.load_study(two_bus(), regulators=[svc]), 2)
    v, q = found.curve.vm_pu, found.curve.q_mvar / 100
    expected = 0.2 + (v**2 - np.sqrt(v**2 - 0.1**2)) / 0.2 - np.where(v > 0.97, -0.2, 0.3) * v**2
    off_set_point = np.abs(v - 0.97) > 1e-6
    assert q[off_set_point].tolist() == pytest.approx(expected[off_set_point].tolist(), abs=1e-6) and v.max() > 1.05
    assert two_bus_margin(50, 20 + found.reserve_mvar, 0.2 / 0.94, v=1 / 0.94) == pytest.approx(0, abs=1e-6)


SVC = {"kind": "svc", "bus": 2, "vm_pu": 1.0, "min_mvar": 0, "max_mvar": 9}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"stress": {"sink": "area 7"}}, "stress: sink = 'area 7' names no area .* has area 1"),
        ({"stress": {"sink": [1]}}, r"sink = \[1\] has no load"),
        ({"stress": {"source": [2]}}, r"source = \[2\] has no generator"),
        ({"stress": {"sink": [9]}}, "sink: bus 9 is not a bus"),
        ({"stress": {"regulate": ["tap"]}}, "regulate = .* 'taps'"),
        ({"stress": {"vm_min": 90}}, "vm_min = 90 .* per unit"),
        ({"stress": {"sink": "all"}, "growth": [{"bus": 2, "load_mw": 1}]}, "as well as"),
        ({"regulators": [SVC | {"min_mvar": 9}]}, r"regulators entry 1 \(svc\): min_mvar = 9 must be below"),
        ({"regulators": [SVC | {"bus": 1}]}, "bus = 1 is a slack"),
        ({"regulators": [SVC, SVC]}, "entry 2: bus = 2 is listed twice"),
        ({"regulators": [{"kind": "plant", "bus": 2, "vm_pu": 1}]}, "has no unit"),
        ({"regulators": [{"bus": 2}]}, "kind is missing"),
        ({"loads": [{"current_percent": 60, "impedance_percent": 50}]}, "add up to 110%"),
        ({"after_outage": {"min_margin": -1}}, "min_margin = -1 must be at least 0"),
    ],
)
def test_a_faulty_key_is_named(keys, message):
    with pytest.raises(vscopf.InputError, match=message):
        vscopf.load_study(two_bus(), **keys)


def test_a_tap_that_runs_out_beyond_a_fold_does_not_hide_it():
    svc = {"kind": "svc", "bus": 14, "min_mvar": -10, "max_mvar": 25, "vm_pu": 1.03}
    tap = {"kind": "tap", "branch": "5-6", "holds": 5, "min": 0.88, "max": 1.12}
    stress = {"regulate": ["taps"], "sink": [3, 9, 13], "source": [6, 3]}
    found = vscopf.margin(vscopf.load_study(stock("case14"), regulators=[svc, tap], stress=stress, outages=["gen 1"]))
    assert found.outages.margin.min() == pytest.approx(found.margin, abs=1e-6) and "the wrong way" in repr(found)


def test_the_mw_of_a_margin_count_from_the_state_after_the_outage():
    stress = {"loads": "voltage-dependent", "sink": [14], "vm_min": 0.9}
    loads = [{"bus": 14, "impedance_percent": 100}]
    found = vscopf.margin(vscopf.load_study(stock("case14"), loads=loads, stress=stress, outages=["9-14"]))
    assert found.margin_mw == pytest.approx(14.9 * ((1 + found.margin) * 0.9**2 - found.curve[14].iloc[0] ** 2), 1e-5)


def test_a_qv_curve_goes_on_past_a_dip_to_its_bottom():
    plant = {"kind": "plant", "bus": 2, "holds": 4, "vm_pu": 1.02}
    study = vscopf.load_study(stock("case14"), regulators=[plant], after_outage={"pickup": "headroom"})
    found = vscopf.qv_curve(study, 14, outage="gen 1")
    assert found.reserve_mvar == pytest.approx(-found.curve.q_mvar.min()) and found.critical_vm_pu < 0.8
    assert "turns down again" not in repr(found)
    assert "turns down again" in repr(replace(found, reserve_mvar=found.reserve_mvar / 2))
