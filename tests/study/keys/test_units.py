"""Fuels, emission, valve origins, dispatchable loads and limits on current, as the readers give them."""

import numpy as np
import pandapower as pp
import pytest
from cases import gen, two_plants

import vscopf
from vscopf.core.costs import FuelBill
from vscopf.formats.pandapower.blanks import empty_net

FUELS = [
    {"from_mw": 10, "to_mw": 55, "cost": [40, 0.3, 0.01]},
    {"from_mw": 55, "to_mw": 80, "cost": [80, 0.6, 0.02], "valve_e": 5, "valve_f": np.pi / 10},
]


def second_unit(**keys):
    return vscopf.load_study(two_plants(), units=[{"bus": 2, **keys}]).network.units.loc[1]


def test_the_cheaper_fuel_applies_at_an_edge_and_the_end_fuels_go_on():
    cost = second_unit(fuels=FUELS).cost
    p = np.array([0, 0.55 * 100, 55.001, 60, 95, np.nan])
    expected = [40, 86.75, 173.5, 193, 317.5, np.nan]
    assert cost(p) == pytest.approx(expected, rel=1e-4, nan_ok=True)
    assert FuelBill([cost, cost])(np.c_[p, p]) == pytest.approx(2 * cost(p), nan_ok=True)
    assert cost.kinks(10, 80) == pytest.approx([55, 65, 75])
    assert [cost.burning(mw).polynomial[0] for mw in (55, 56)] == [40, 80]


def test_a_valve_origin_stays_put_when_the_limits_narrow():
    valves = {"valve_e": 5, "valve_f": np.pi / 20, "p_min_mw": 25}
    assert second_unit(**valves).cost.kinks(25, 80) == pytest.approx([45, 65])
    assert second_unit(**valves, valve_origin_mw=10).cost.kinks(25, 80) == pytest.approx([30, 50, 70])


def test_a_unit_table_gives_a_row_to_each_fuel(tmp_path):
    (tmp_path / "units.csv").write_text(
        "bus,P max,fuel from (MW),fuel to (MW),cost_0,cost_1,cost_2,valve_e,valve_f,emission α,emission_mu\n"
        f"2,70,10,55,40,0.3,0.01,,,0.5,0.02\n2,,55,80,80,0.6,0.02,5,{np.pi / 10},,\n",
        encoding="utf-8",
    )
    unit = vscopf.load_study(two_plants(), unit_table=tmp_path / "units.csv").network.units.loc[1]
    assert (unit.cost, unit.p_max_mw, unit.emission) == (second_unit(fuels=FUELS).cost, 70, (0.5, 0, 0, 0, 0.02))


def test_a_number_with_an_exponent_has_no_thousands_mark(tmp_path):
    (tmp_path / "units.csv").write_text("bus;pmax;emission_gamma\n1;99,5;5.638e-06\n2;70,5;5,638e-06\n")
    units = vscopf.load_study(two_plants(), unit_table=tmp_path / "units.csv").network.units
    assert [terms[2] for terms in units.emission] == [5.638e-6, 5.638e-6]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"fuels": FUELS[::-1]}, "fuels entry 2: from_mw = 10 must be 80"),
        ({"fuels": FUELS, "cost": [1]}, "as well as fuels"),
        ({"fuels": [{"from_mw": 0, "to_mw": 9}]}, "fuels entry 1: cost is missing"),
        ({"emission": [1, 2, 3]}, "emission = .* must be"),
        ({"emission": [0.04, -0.05, 0.06, 0.0002, 2.857]}, "not per unit"),
        ({"valve_origin_mw": 5}, "valve_e is missing"),
    ],
)
def test_a_faulty_curve_is_named(keys, message):
    with pytest.raises(vscopf.InputError, match=message):
        second_unit(**keys)


def test_a_dispatchable_load_has_the_ratio_of_its_limits():
    case = two_plants() | {"gencost": None}
    case["gen"] = np.r_[case["gen"], [gen(3, -10, q=(-5, 0), limits=(-20, 0)), gen(3, q=(0, 2), limits=(-20, 0))]]
    network = vscopf.load_study(case).network
    assert network.units.q_per_p.tolist() == pytest.approx([np.nan, np.nan, 0.25, -0.1], nan_ok=True)
    assert not network.unmodelled


@pytest.mark.parametrize("trafo_loading", ["current", "power"])
def test_ratings_give_the_loading_that_runpp_reports(trafo_loading):
    net = empty_net()
    pp.create_buses(net, 5, [115, 21, 21, 19, 10.5])
    pp.create_ext_grid(net, 0, 0.97)
    limit = {"max_loading_percent": 100.0}
    pp.create_transformer(net, 0, 1, "25 MVA 110/20 kV", tap_pos=3, parallel=2, df=0.9, **limit)
    pp.create_transformer3w(net, 0, 3, 4, "63/25/38 MVA 110/20/10 kV", **limit)
    pp.create_line(net, 1, 2, 4, "NA2XS2Y 1x240 RM/25 12/20 kV", df=0.8, **limit)
    pp.create_loads(net, [2, 3, 4], [9, 12, 3], 2)
    pp.set_user_pf_options(net, trafo_loading=trafo_loading)
    network = vscopf.load_study(net).network
    nodes, branches, ends = network.nodes, network.branches, network.ends
    v = (nodes.vm_pu * np.exp(1j * np.radians(nodes.va_degree))).to_numpy()[ends]
    current = np.abs((network.admittance.reshape(-1, 2, 2) * v[:, None, :]).sum(axis=2)) * network.base_mva
    rated = branches[["rated_vm_from", "rated_vm_to"]].to_numpy()
    mva = current * np.where(np.isnan(rated), np.abs(v), rated) * network.has_bus[ends]
    loading = (100 * mva.max(axis=1) / branches.rating_mva).groupby(branches.element).max()
    pp.runpp(net, numba=False)
    assert loading.to_dict() == pytest.approx({name: net[f"res_{name}"].loading_percent[0] for name in loading.index})
    assert len(loading) == 3
    given = vscopf.load_study(net, limits={"ratings_mva": {"line 0": 9}}).network.branches
    assert given.rated_vm_from[given.element == "line"].isna().all()


def test_a_limit_on_current_holds_in_runpp_at_the_optimum():
    net = empty_net()
    pp.create_buses(net, 2, [110, 20], min_vm_pu=0.85, max_vm_pu=0.95)
    pp.create_ext_grid(net, 0, 0.95)
    pp.create_transformer(net, 0, 1, "25 MVA 110/20 kV", max_loading_percent=100)
    pp.create_load(net, 1, 40)
    pp.create_gen(net, 1, 20, 0.95, min_p_mw=0, max_p_mw=40, min_q_mvar=-9, max_q_mvar=9)
    pp.create_poly_costs(net, [0, 0], ["ext_grid", "gen"], [10, 50])
    solved = vscopf.solve(net, min_margin=0).to_pandapower()
    pp.runpp(solved, numba=False)
    assert solved.res_trafo.loading_percent[0] == pytest.approx(100, abs=1e-3)
    assert solved.res_ext_grid.p_mw[0] == pytest.approx(0.95 * 25, abs=0.2)


@pytest.mark.parametrize("at", [2, 3])
def test_a_dispatchable_load_keeps_its_power_factor_alone_or_beside_a_generator(at, tmp_path):
    """It is worth 26 a MW, which is the two plants' marginal cost at 80 + 70 MW."""
    case = two_plants()
    case["gen"] = np.r_[case["gen"], [gen(at, q=(-20, 0), limits=(-80, 0))]]
    case["gencost"] = np.r_[case["gencost"], [[2, 0, 0, 3, 0, 26, 0]]]
    result = vscopf.solve(case, min_margin=0)
    assert result.feasible
    assert result.dispatch.loc["gen 3", ["p_mw", "q_mvar"]].tolist() == pytest.approx([-50, -12.5], abs=1e-2)
    result.export(tmp_path / "solved.m")
    assert vscopf.load_study(tmp_path / "solved.m").network.units.q_per_p[2] == 0.25
