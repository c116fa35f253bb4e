"""Limits that cannot be met, and pandapower's settings: each is honoured, refused or warned of by name."""

import warnings

import numpy as np
import pandapower as pp
import pytest
from cases import two_plants
from pandapower.control import ConstControl, DiscreteTapControl

import vscopf
from vscopf.formats.matpower import case as mp
from vscopf.formats.pandapower.blanks import empty_net


def feeder():
    net = empty_net()
    pp.create_buses(net, 3, [110, 20, 10], min_vm_pu=0.9, max_vm_pu=1.05)
    pp.create_ext_grid(net, 0, 1.02)
    pp.create_transformer3w(net, 0, 1, 2, "63/25/38 MVA 110/20/10 kV", tap_pos=3, index=5)
    pp.create_loads(net, [1, 2], [10, 8], 3)
    pp.create_sgen(net, 1, 4, 2, min_p_mw=0, max_p_mw=5, min_q_mvar=-3, max_q_mvar=3)
    pp.create_poly_cost(net, 0, "ext_grid", 30)
    return net


def changed(table, **columns):
    net = feeder()
    net[table] = net[table].assign(**columns)
    return net


@pytest.mark.parametrize(
    ("table", "columns"),
    [
        ("load", {"old_bus": 77, "const_year": 1987}),
        ("trafo3w", {"spare_bus": "none", "parallel": 2}),
        ("ext_grid", {"p_mw": "metered", "slack": False}),
        ("sgen", {"slack": True, "end": "2031"}),
    ],
)
def test_a_users_own_columns_change_nothing(table, columns):
    ours, plain = vscopf.load_study(changed(table, **columns)).network, vscopf.load_study(feeder()).network
    assert ours.units.equals(plain.units) and ours.nodes.equals(plain.nodes) and ours.branches.equals(plain.branches)


def test_voltage_dependence_that_is_switched_off_is_no_obstacle():
    net = changed("load", const_z_p_percent=40.0)
    pp.set_user_pf_options(net, voltage_depend_loads=False)
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        assert vscopf.load_study(net).network.nodes.equals(vscopf.load_study(feeder()).network.nodes)


@pytest.mark.parametrize(
    ("columns", "reason"),
    [
        ({"tap_at_star_point": True, "tap_step_degree": np.nan}, "star point"),
        ({"tap_changer_type": None}, "tap_changer_type"),
        ({"tap_side": None}, "tap_side"),
        ({"tap_step_percent": np.nan, "tap_step_degree": np.nan}, "step"),
    ],
)
def test_a_tap_that_runpp_ignores_is_named(columns, reason):
    with pytest.warns(UserWarning, match=f"trafo3w 5: the tap position is ignored.*{reason}"):
        ignored = vscopf.load_study(changed("trafo3w", **columns)).network
    neutral = vscopf.load_study(changed("trafo3w", tap_pos=0)).network
    assert ignored.admittance == pytest.approx(neutral.admittance)


def test_controllers_and_options_without_effect_are_named():
    net = changed("sgen", q_mvar=9.0)
    DiscreteTapControl(net, 5, 0.99, 1.01, side="mv", element="trafo3w")
    ConstControl(net, "load", "p_mw", net.load.index)
    pp.set_user_pf_options(net, enforce_q_lims=True, enforce_p_lims=True, delta_q=1.0)
    with pytest.warns(UserWarning) as caught:
        vscopf.load_study(net)
    named = [str(each.message).split(": ")[1] for each in caught if each.category is UserWarning]
    assert named == ["controller 1", "user_pf_options delta_q", "sgen 0"]


def test_a_capability_curve_is_an_obstacle_once_its_sgen_is_controllable():
    net = changed("sgen", reactive_capability_curve=True)
    assert not vscopf.load_study(net).network.contradictions
    (found,) = vscopf.load_study(net, units=[{"bus": 1, "controllable": True}]).network.contradictions
    assert found.startswith("sgen 0 on bus 1: it has a reactive capability curve")


def test_the_cost_of_a_fixed_sgen_is_noted():
    net = feeder()
    assert not vscopf.load_study(net).network.notes
    pp.create_poly_cost(net, 0, "sgen", 5)
    assert "cost of sgen 0 is counted" in vscopf.load_study(net).network.notes[0]


@pytest.mark.parametrize(
    ("table", "columns", "values", "message"),
    [
        ("branch", [mp.ANGMIN, mp.ANGMAX], [1.1, 0.9], "branch 2: angle_min_degree = 1.1 is above"),
        ("branch", [mp.ANGMIN, mp.ANGMAX], [200, 300], "branch 2: angle_min_degree = 200 leaves no possible value"),
        ("bus", [mp.VMIN, mp.VMAX], [0, 0], "bus 2: vm_max = 0 must be positive"),
        ("bus", [mp.VMIN, mp.VMAX], [1.1, 0.9], "bus 2: vm_min = 1.1 is above vm_max = 0.9"),
        ("gen", [mp.PMIN, mp.PMAX], [np.inf, np.inf], "gen 2 on bus 2: p_min_mw = inf leaves no possible value"),
        ("gen", [mp.QMIN, mp.QMAX], [5, -5], "gen 2 on bus 2: q_min_mvar = 5 is above q_max_mvar = -5"),
    ],
)
def test_limits_that_nothing_can_meet_are_named(table, columns, values, message):
    case = two_plants()
    assert not vscopf.load_study(case).network.contradictions
    case[table][1, columns] = values
    (found,) = vscopf.load_study(case).network.contradictions
    assert found.startswith(message)
    with pytest.raises(vscopf.InputError, match=message):
        vscopf.Problem(case)


def test_a_fixed_unit_keeps_only_the_zone_that_it_is_in():
    def network(*zones):
        return vscopf.load_study(two_plants(), units=[{"bus": 2, "controllable": False, "zones_mw": zones}]).network

    assert network([20, 30], [50, 60]).units.zones_mw[1] == ()
    assert "gen 2 on bus 2: it is not controllable, and its 30 MW is inside" in network([5, 35]).contradictions[0]


@pytest.mark.parametrize(
    ("zones", "left"),
    [
        ([[0, 5], [8, 25], [40, 50], [70, 90]], [25, 70, ((40, 50),)]),
        ([[0, 10], [80, 90]], [10, 80, ()]),
        ([[10, 20], [70, 80]], [10, 80, ((10, 20), (70, 80))]),
        ([[5, 80]], [80, 80, ()]),
    ],
)
def test_zones_are_cut_to_the_limits(zones, left):
    units = [{"bus": 2, "zones_mw": zones, "valve_e": 1, "valve_f": 0.1}]
    unit = vscopf.load_study(two_plants(), units=units).network.units.loc[1]
    assert [unit.p_min_mw, unit.p_max_mw, unit.zones_mw] == left
    assert unit.cost.valve_origin == 10


def test_a_fixed_set_point_overrides_the_networks_limit_as_in_runopp():
    net = changed("ext_grid", vm_pu=1.06)
    with pytest.warns(UserWarning, match="bus 0: the voltage is held at 1.06 pu .* vm_max of 1.05"):
        result = vscopf.solve(net, min_margin=0)
    pp.runopp(net, numba=False)
    assert result.feasible
    assert result.cost == pytest.approx(net.res_cost, rel=1e-5)
    assert vscopf.load_study(net, limits={"vm_max": 1.04}).network.nodes.vm_max[0] == 1.04  # the study's own stays


def test_each_load_on_a_bus_keeps_its_own_dependence_on_voltage():
    net = pp.create_empty_network()
    near, far = pp.create_buses(net, 2, 100)
    pp.create_ext_grid(net, near)
    pp.create_line_from_parameters(net, near, far, 1, 0, 20, 0, 9)
    pp.create_load(net, far, 0, 10)
    pp.create_load(net, far, 0, 60, const_z_q_percent=100)
    voltage = np.roots([1 + 0.2 * 0.6, -1, 0.2 * 0.1]).max()  # of V (1 - V) / X = 0.1 + 0.6 V²
    assert vscopf.margin(net).vm_min == pytest.approx(voltage, abs=1e-8)
