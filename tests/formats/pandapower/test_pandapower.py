import copy

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest
from cases import candidates, phasors, runpp_voltages, swept
from pandapower.toolbox import nets_equal

import vscopf
from vscopf.check.verify import new_runpp_model
from vscopf.formats.catalogue import solved_net

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")


def small():
    """Odd indices, iron losses, a parallel line, scaling, a switch, and elements out of service."""
    net = pp.create_empty_network(sn_mva=7)
    for index, kv in (40, 110), (7, 20), (12, 20), (3, 20), (99, 20), (5, 10), (6, 20):
        pp.create_bus(net, kv, index=index, name=f"Bus {index}", in_service=index != 99)
    pp.create_ext_grid(net, 40, 1.02, 10, index=4)
    pp.create_transformer(net, 40, 7, "25 MVA 110/20 kV", index=8, tap_pos=2)
    pp.create_transformer3w(net, 40, 6, 5, "63/25/38 MVA 110/20/10 kV", index=2, tap_pos=-1)
    pp.create_switch(net, 7, 12, "b")
    pp.create_line(net, 12, 3, 4, "NA2XS2Y 1x240 RM/25 12/20 kV", parallel=2, index=11)
    pp.create_line(net, 7, 3, 3, "NA2XS2Y 1x240 RM/25 12/20 kV", index=5)
    pp.create_switch(net, 3, 5, "l", closed=False)
    pp.create_load(net, 3, 12, 4, scaling=0.8)
    pp.create_load(net, 5, 6, 2)
    pp.create_load(net, 3, 50, in_service=False)
    pp.create_storage(net, 6, 1, 5)
    pp.create_shunt(net, 3, -0.5, step=1, max_step=4, vn_kv=21)
    pp.create_sgen(net, 12, 3, 1, scaling=0.5, index=6)
    limits = {"min_p_mw": 0, "max_p_mw": 4, "min_q_mvar": -3, "max_q_mvar": 3}
    pp.create_sgen(net, 3, 2, scaling=0.5, controllable=True, index=9, **limits)
    pp.create_gen(net, 5, 2, 1.03, scaling=0.5, index=3, name="Mill", **limits | {"min_q_mvar": -30, "max_q_mvar": 30})
    pp.create_poly_costs(net, [4, 9, 3], ["ext_grid", "sgen", "gen"], [30, 10, 50])
    return net


NETS = [
    "example_simple",
    "example_multivoltage",
    "create_cigre_network_hv",
    "case24_ieee_rts",
]


@pytest.mark.parametrize(
    "make", [small, *(getattr(pn, name) for name in NETS), swept(pn.mv_oberrhein), swept(pn.iceland)]
)
def test_the_base_case_matches_runpp_and_the_net_is_untouched(make):
    net = make()
    before = copy.deepcopy(net)
    found = vscopf.margin(net, q_limits=False)
    assert nets_equal(net, before)
    assert found.voltages.name.tolist() == [str(name) for name in net.bus.name[found.voltages.index]]
    assert phasors(found.voltages) == pytest.approx(runpp_voltages(net, found.voltages.index), abs=1e-8)


@pytest.mark.parametrize("typed", [True, False])
@pytest.mark.parametrize(("side", "winding"), [("hv", "hv"), ("lv", "mv"), ("lv", "lv")])
def test_taps_on_any_side_match_runpp(side, winding, typed, tmp_path):
    net = small()
    net.trafo["tap_side"], net.trafo3w["tap_side"] = side, winding
    if not typed:  # pandapower then ignores the position
        net.trafo["tap_changer_type"] = None
    problem = vscopf.Problem(vscopf.load_study(net, taps=[{"branch": "trafo 8"}, {"branch": "trafo3w 2"}]))
    points, buses = problem.operate(candidates(problem, 3)), problem.study.network.buses
    for k in range(3):
        solved = solved_net(problem.study, points.take([k])).net
        assert runpp_voltages(solved, buses.index) == pytest.approx(points.voltage[k, buses.node], abs=1e-8)
        assert solved.trafo.tap_pos[8] in range(-9, 10)
        assert solved.trafo.tap_step_percent[8] == 1.5
        assert problem.cost(new_runpp_model(problem).solve(points.take([k]))) == pytest.approx(problem.cost(points)[k])


def test_a_solution_comes_back_under_the_users_indices(tmp_path):
    bank = {"bus": 3, "min_mvar": 0, "max_mvar": 2 * (20 / 21) ** 2, "positions": 5, "replace": True}
    result = vscopf.solve(vscopf.load_study(small(), taps=[{"branch": "trafo 8"}], shunts=[bank]))
    assert result.dispatch.p_mw[["gen 3", "sgen 6", "sgen 9"]].tolist() == pytest.approx([0, 1.5, 4], abs=1e-5)
    assert result.dispatch.name["gen 3"] == "Mill"
    assert result.voltages.vm_pu[40] == pytest.approx(1.02)
    net = result.to_pandapower()
    assert runpp_voltages(net, result.voltages.index) == pytest.approx(phasors(result.voltages), abs=1e-8)
    assert (len(net.shunt), net.sgen.p_mw[6], net.sgen.scaling[6]) == (1, 3, 0.5)
    result.export(tmp_path / "solved.m")
    exported = vscopf.margin(tmp_path / "solved.m").voltages.loc[[3, 5, 6, 7, 40]]
    assert phasors(exported) == pytest.approx(phasors(result.voltages.loc[exported.index]), abs=1e-8)


def test_a_rating_is_a_limit_only_with_max_loading_percent():
    net = small()
    net.line["max_i_ka"] = 0.05
    assert "1 branch without a max_loading_percent" in repr(vscopf.solve(net))
    net.line["max_loading_percent"] = 80.0
    violations = vscopf.solve(net, evaluations=300).violations
    assert violations.upper["flow"].tolist() == pytest.approx([0.8 * 2 * 0.05 * 20 * np.sqrt(3)])


def test_a_three_winding_transformer_goes_out_whole():
    net = small()
    pp.create_line(net, 6, 3, 1, "NA2XS2Y 1x240 RM/25 12/20 kV")
    net.trafo["shift_degree"] = 0.0
    pp.create_transformer_from_parameters(net, 7, 5, 20, 20, 10, 0.5, 8, 10, 0.1)
    net.gen["vm_pu"] = 0.97
    found = vscopf.margin(net, outages="all").outages
    assert "line 5" not in found.index  # it is open already
    net.trafo3w["in_service"] = False
    assert found.margin["trafo3w 2"] == pytest.approx(vscopf.margin(net).margin, abs=1e-7)


def change(table, column, value):
    def apply(net):
        net[table][column] = value

    return apply


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (change("load", "const_z_p_percent", 130.0), "load 0.*const_z_p_percent is 130.*over 100"),
        (change("load", "p_mw", np.nan), "load 0.*p_mw is nan"),
        (change("gen", "bus", 77), r"gen 3 \('Mill'\): bus is 77"),
        (change("line", "length_km", 0.0), "line 11.*must be positive"),
        (change("ext_grid", "in_service", False), "no slack"),
        (change("trafo", "tap_min", np.nan), "no tap range"),
        (change("trafo", "tap_step_degree", 30.0), "trafo 8.*shifts the phase"),
        (change("gen", "max_p_mw", np.nan), "'P bus 5'.*p_max_mw"),
        (change("load", "controllable", True), r"controllable load \(load 0\)"),
        (lambda net: pp.create_dcline(net, 7, 3, np.nan, 1, 0, 1, 1), "dcline 0: p_mw is nan"),
        (change("gen", "max_p_mw", "four"), "gen 3.*max_p_mw is four: must be a number"),
        (lambda net: pp.create_svc(net, 3, 1, 10, 1, 90), "svc 0: x_cvar_ohm is 10"),
        (lambda net: pp.create_ssc(net, 3, 0, 5, controllable=False), "ssc 0.*use an xward"),
        (lambda net: pp.create_tcsc(net, 3, 7, 1, -10, 5, 140), "tcsc 0.*FACTS"),
        (lambda net: pp.set_user_pf_options(net, distributed_slack=True), "distributed_slack"),
    ],
)
def test_what_is_not_modelled_is_refused_by_name(spoil, message):
    net = small()
    spoil(net)
    with pytest.raises(vscopf.InputError, match=message):
        vscopf.Problem(vscopf.load_study(net, taps=[{"branch": "trafo 8"}]))


def test_the_guard_catches_what_the_checks_miss(monkeypatch):
    net = small()
    net.load["const_z_p_percent"] = 50.0
    monkeypatch.setattr("vscopf.formats.pandapower.from_net.plain_net", copy.deepcopy)
    with pytest.raises(vscopf.InputError, match="out of balance at bus"):
        vscopf.load_study(net)


def test_a_piecewise_cost_matches_pandapowers_own_optimum():
    net = pn.case9()
    net.poly_cost = net.poly_cost[:0]
    for element, kind, slope in (0, "ext_grid", 20), (0, "gen", 10), (1, "gen", 15):
        pp.create_pwl_cost(net, element, kind, [[10, 100, slope], [100, 300, 2 * slope]])
    ours = vscopf.solve(net, min_margin=0).cost
    pp.runopp(net, numba=False)
    assert ours == pytest.approx(net.res_cost, rel=2e-3)


def test_an_island_is_left_out_with_its_power():
    net = small()
    net.trafo["in_service"] = False
    with pytest.warns(UserWarning, match="bus 3, 12, so that island .* 9.6 MW of load and 2.5 MW of generation"):
        result = vscopf.solve(net)
    assert result.feasible and list(result.voltages.index) == [40, 5, 6]


def test_the_bundled_network_is_pandapowers_own():
    ours, theirs = (vscopf.load_study(each).network for each in ("pandapower:case_ieee30", pn.case_ieee30()))
    for name in "buses", "nodes", "branches", "units":
        assert len(getattr(ours, name)) and getattr(ours, name).equals(getattr(theirs, name)), name
