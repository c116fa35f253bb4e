"""What each element injects after an outage and under more load, and a check that can disagree about it."""

import sys

import numpy as np
import pandapower as pp
import pytest
from by_hand import edited, margin_by_halving
from cases import bus, case, gen, line, stock, tables, two_bus, two_bus_margin, two_plants, with_dispatchable_load

import vscopf
from vscopf.analysis.stability.margin import margin_at
from vscopf.check import verify as verifying
from vscopf.check.verify import new_runpp_model, verify
from vscopf.engine import injections, islands
from vscopf.engine.grids import Grids

HEADROOM = {"pickup": "headroom"}
RAMP = [{"bus": 14, "load_mw": 50, "load_mvar": 10}, {"bus": 6, "generation_mw": 50}]


def case9_with_a_dc_line():
    return tables("case9") | {"dcline": [[3, 5, 1, 80, 80, 0, 0, 1.025, 1, 0, 100, -30, 30, -30, 30, 0, 0]]}


def after(network, outage, **keys):
    """The outage's row of the table."""
    return vscopf.margin(vscopf.load_study(network, outages=[outage], **keys)).outages.drop("intact").iloc[0]


# The margins of MATPOWER's cases in this file are from independent power flows.
def test_a_lost_unit_stops_ramping():
    assert after(stock("case14"), "gen 4", growth=RAMP).margin == pytest.approx(1.296610, abs=1e-6)


def test_a_dc_line_dies_with_either_end():
    found = after(case9_with_a_dc_line(), "3-6")
    assert (found.margin, found.lost_load_mw, found.lost_generation_mw) == pytest.approx((1.191406, 0, 85), abs=1e-6)


def test_a_dc_line_can_be_lost_and_is_named_as_not_checked_otherwise():
    network = two_bus() | {"dcline": [[1, 2, 1, 20, 20, 0, 0, 1, 1, 0, 50, 0, 0, -9, 9, 0, 0]]}
    found = vscopf.margin(network, outages=["dcline 1"])
    assert (found.margin, found.worst) == (pytest.approx(two_bus_margin()), "1-2 (dcline 1)")
    assert "1 of a DC line" in repr(found) and "the loss of a DC line" not in repr(found)
    assert "the loss of a DC line" in repr(vscopf.margin(network, outages="splits"))


@pytest.mark.parametrize(
    ("outage", "message"),
    [
        ("dcline 1", "'dcline 1' is not a DC line in service in the network; it has none"),
        ("load 0", "does not study the loss of a load, only of branches, units and DC lines. Take it out of service"),
        ("shunt 0", "does not study the loss of a shunt"),
        ("Bus 3", "does not study the loss of a bus.* List its branches as a group"),
        ({"name": "intact", "elements": ["1-2"]}, "'intact' is the network without outages; rename the group"),
    ],
)
def test_what_cannot_be_an_outage_gets_a_true_message(outage, message):
    with pytest.raises(vscopf.InputError, match=message):
        vscopf.margin(two_plants(), outages=[outage])


def test_a_dispatchable_load_grows_and_counts_as_load():
    found = vscopf.margin(with_dispatchable_load(tables("case9"), 9))
    assert (found.margin, found.load_mw) == pytest.approx((1.565583, 315), abs=1e-6)
    assert found.collapse_load_mw == pytest.approx(315 * 2.565583)


@pytest.mark.parametrize("suffix", [".m", ".json"])
def test_a_dispatchable_loads_range_is_not_its_plants(tmp_path, suffix):
    result = vscopf.solve(with_dispatchable_load(tables("case14"), 3))
    result.export(path := tmp_path / f"solved{suffix}")
    assert vscopf.margin(path).margin == pytest.approx(result.margin, abs=1e-6)
    assert result.margin == pytest.approx(vscopf.solve(stock("case14")).margin, abs=1e-5)


@pytest.mark.parametrize(
    ("name", "slack", "margin"), [("case30", 1, 1.05209), ("case39", 2, 0.15033), ("case14", 1, 0.82187)]
)
def test_a_unit_that_becomes_the_slack_keeps_its_reactive_limits(name, slack, margin):
    assert after(stock(name), f"gen {slack}", after_outage=HEADROOM).margin == pytest.approx(margin, abs=1e-5)


def test_the_new_slack_by_its_closed_form():
    """A source at 1 pu feeds a pure P over a reactance x. It supplies Q = sin²δ / x, at P = sin 2δ / 2x."""
    network = case(
        [bus(1, 3), bus(2, 2), bus(3, 1, 50)], [gen(1), gen(2, q=(-50, 50))], [line(1, 3, 0.1), line(2, 3, 0.2)]
    )
    angle = np.arcsin(np.sqrt(0.5 * 0.2))
    found = after(network, "1-3")
    assert (found.margin, found.stop) == (pytest.approx(np.sin(2 * angle) / 0.4 / 0.5 - 1), "limit-induced bifurcation")


@pytest.mark.parametrize("outage", ["gen 1", "1-2"])
@pytest.mark.parametrize(("mvar", "margin"), [(20, 1.5), (-20, 0.5), (60, -1 / 6)])
def test_a_new_slack_that_feeds_only_its_own_bus_collapses_at_its_limit(outage, mvar, margin):
    network = case([bus(1, 3), bus(2, 2, 50, mvar)], [gen(1), gen(2, q=(-30, 50))], [line(1, 2, 0.1)])
    found = after(network, outage)
    assert (found.margin, found.stop) == (pytest.approx(margin, abs=1e-6), "limit-induced bifurcation")


@pytest.mark.parametrize("pickup", ["slack", "headroom"])
@pytest.mark.parametrize(
    ("name", "outage"), [("case9", "gen 1"), ("case9", "branch 1"), ("case14", "gen 1 + branch 7")]
)
def test_the_new_slack_beside_an_independent_solver(name, outage, pickup):
    network = tables(name)
    output, base = network["gen"][:, 1].copy(), vscopf.margin(network)
    output[0] += base.load_mw + base.loss_mw - output.sum()
    expected = margin_by_halving(edited(network, outage, output, pickup)[0], limited_slack=True)
    assert after(network, outage, after_outage={"pickup": pickup}).margin == pytest.approx(expected, abs=1e-5)


def test_sensitivities_under_a_new_slack_agree_with_central_differences():
    study = vscopf.load_study(stock("case39"), outages=["gen 2"], after_outage=HEADROOM)
    found = vscopf.margin(study)
    assert found.worst == "31 (gen 2)"
    for number in 8, 39:  # the second is the new slack's
        ends = [after(study, "gen 2", shunts=[{"bus": number, "mvar": mvar}]).margin for mvar in (-0.2, 0.2)]
        assert found.sensitivity.per_mvar[number] == pytest.approx(np.diff(ends)[0] / 0.4, rel=0.01)


def test_a_shortfall_is_a_limit_under_headroom_and_a_warning_under_slack():
    """Lossless: without its slack, the network has 80 MW of plant for 100 MW of load."""
    study = vscopf.load_study(two_plants(), outages=["gen 1", "gen 2"])
    assert vscopf.margin(study).outages.shortfall_mw.to_dict() == pytest.approx({"gen 1": 20, "gen 2": 0, "intact": 0})
    reported = vscopf.solve(study)
    assert reported.feasible
    assert "a shortfall of generation after 1 outage, at worst 20 MW after 1 (gen 1)" in reported.verdict.message

    refused = vscopf.solve(vscopf.load_study(study, after_outage=HEADROOM), evaluations=50)
    assert not refused.feasible and refused.lower_bound == np.inf
    row = refused.diagnosis.outages.loc["gen 1"]
    assert (row.finding, row.limit, row.violation, row.unit) == ("no cure found", "shortfall", pytest.approx(20), "MW")
    assert refused.violations.violation.tolist() == pytest.approx([20])


def test_235_mw_of_units_cannot_serve_the_30_bus_network():
    found = vscopf.solve("ieee30-classic").retest(secure=True, outages=["ext_grid 0"])
    shortfall = found.violations.loc["shortfall after outage"].violation.item()
    assert 283.4 - 235 < shortfall == found.outages.shortfall_mw["ext_grid 0"] < 283.4 - 235 + 10  # with the losses


@pytest.mark.parametrize("algorithm", ["hybrid", "jade"])
def test_a_dispatchable_load_is_served_only_as_far_as_the_generation_lasts(algorithm):
    network = with_dispatchable_load(two_plants(), 3, price=50)
    found = vscopf.solve(vscopf.load_study(network, outages=["gen 1"], after_outage=HEADROOM), algorithm, 3000)
    assert found.dispatch.p_mw["gen 3"] == pytest.approx(-80, abs=0.01)
    assert ("shortfall after outage", "generation after 1 (gen 1)") in found.limits.index


def test_the_verdict_says_when_the_slack_passes_its_own_limits():
    """At a loading of 0.5 the slack gives 75 MW, and 30 MVAr and what the line takes."""
    network = two_bus()
    assert "passes its own limits" not in vscopf.solve(network, min_margin=0.5).verdict.message
    network["gen"][0, [3, 8]] = 35, 60
    message = vscopf.solve(network, min_margin=0.5).verdict.message
    assert "the slack passes its own limits, which are not enforced: 75 MW at bus 1, where its most is 60; " in message
    assert "MVAr at bus 1, where its most is 35" in message


def replace_everywhere(monkeypatch, name, make):
    """Put `make(original)` in the place of one of the definition's functions."""
    original = getattr(injections, name)
    for module in [each for key, each in sys.modules.items() if key.startswith("vscopf.")]:
        if vars(module).get(name) is original:
            monkeypatch.setattr(module, name, make(original))


def changing_injections(change):
    def make(original):
        return lambda algebra, outage, *point: change(algebra.system, outage, original(algebra, outage, *point))

    return lambda monkeypatch: replace_everywhere(monkeypatch, "injections", make)


def a_lost_unit_ramps(monkeypatch):
    replace_everywhere(monkeypatch, "can_ramp", lambda _: lambda system, outage: True)


def the_far_end_of_a_dc_line_lives(monkeypatch):
    monkeypatch.setattr(islands, "dc_lines", lambda network: {})


@changing_injections
def a_dead_dc_line_delivers(system, outage, given):
    return given._replace(fixed=-system.network.at_nodes(system.units.scheduled))


@changing_injections
def a_dispatchable_loads_q_stays(system, outage, given):
    return given._replace(load_q=system.loads.stated.imag)


def a_loads_range_joins_its_plants(monkeypatch):
    def make(original):
        def limits(system, outage):
            right = original(system, outage)
            of_loads = system.network.at_nodes(system.units.q * system.network.is_load)[system.regulation.node]
            return right._replace(high=right.high - of_loads)

        return limits

    replace_everywhere(monkeypatch, "regulator_limits", make)


def power_comes_from_nowhere(monkeypatch):
    replace_everywhere(monkeypatch, "shortfalls", lambda _: lambda *_: [])


def the_new_slack_is_unlimited(monkeypatch):
    def after(grids, outage):
        units, own = grids._units, grids._units.slacks
        units.slacks = np.array(outage.slacks or own)
        grids._regulation.free_slack[units.node[units.slacks]] = True
        found = grids.planned(units.slacks, grids._regulation.held())
        units.slacks = own
        return found

    monkeypatch.setattr(Grids, "after", after)


def nobody_picks_up(monkeypatch):
    replace_everywhere(monkeypatch, "pickup", lambda _: lambda *_: 0.0)


FAULTS = {
    a_lost_unit_ramps: (lambda: stock("case14"), {"outages": ["gen 4"], "growth": RAMP}, "its voltages are not ours"),
    the_far_end_of_a_dc_line_lives: (case9_with_a_dc_line, {"outages": ["3-6"]}, "its voltages are not ours"),
    a_dead_dc_line_delivers: (case9_with_a_dc_line, {"outages": ["3-6"]}, "its voltages are not ours"),
    a_dispatchable_loads_q_stays: (lambda: with_dispatchable_load(tables("case9"), 9), {}, "its voltages are not ours"),
    a_loads_range_joins_its_plants: (
        lambda: with_dispatchable_load(tables("case14"), 3),
        {"min_margin": 0.6},
        "a generator passes its reactive limit",
    ),
    power_comes_from_nowhere: (two_plants, {"outages": ["gen 1"], "after_outage": HEADROOM}, "shortfall after outage"),
    the_new_slack_is_unlimited: (
        lambda: stock("case30"),
        {"outages": ["gen 1"], "after_outage": HEADROOM, "min_margin": 1.4},
        "a generator passes its reactive limit",
    ),
    nobody_picks_up: (
        lambda: stock("case9"),
        {"outages": ["gen 3"], "after_outage": HEADROOM},
        "voltages are not ours",
    ),
}


@pytest.mark.parametrize("fault", FAULTS, ids=range(len(FAULTS)))
def test_the_check_fails_each_fault_that_is_put_into_the_definition(fault, monkeypatch):
    network, keys, message = FAULTS[fault]
    result = vscopf.solve(network())
    fault(monkeypatch)
    problem = vscopf.Problem(vscopf.load_study(network(), **keys))
    stability = margin_at(problem.system, result.point)
    assert stability.margin > problem.study.min_margin and stability.violations.empty  # the engine sees nothing wrong
    verdict = verify(problem, new_runpp_model(problem), result.point, result.cost, stability)
    assert not verdict.passed and verdict.message.startswith("by pandapower's runpp") and message in verdict.message


def test_the_check_does_not_let_the_engine_choose_the_outages(monkeypatch):
    """The fault makes one outage look harmless, among many that leave less."""
    study = vscopf.load_study(stock("case14"), outages=["9-14", "13-14", "4-7", "gen 4"], growth=RAMP)
    result = vscopf.solve(study)
    assert "intact and after every outage" in result.verdict.message
    a_lost_unit_ramps(monkeypatch)
    problem = vscopf.Problem(study)
    stability = margin_at(problem.system, result.point)
    assert stability.outages.index.get_loc("gen 4") > 1
    assert "after 6 (gen 4)" in verify(problem, new_runpp_model(problem), result.point, result.cost, stability).message


def test_on_a_large_network_the_check_takes_the_closest_outages_and_says_so(monkeypatch):
    monkeypatch.setattr(verifying, "_MOST_NODES", 0)
    assert "after the 10 closest outages" in vscopf.solve(stock("case14"), outages="all").verdict.message


def test_a_dc_line_to_a_bus_that_is_out_of_service_delivers_nothing():
    net = vscopf.solve(two_bus()).to_pandapower()
    plain = vscopf.margin(net).margin
    pp.create_dcline(net, pp.create_bus(net, 110, in_service=False), 2, 20, 0, 0, 1, 1)
    with pytest.warns(UserWarning, match="dcline 0: one end is on a bus that is not supplied"):
        assert vscopf.margin(net).margin == pytest.approx(plain)
    assert net.dcline.in_service.all()


def substation(kind, **options):
    """Two transformers in parallel, and a load behind them."""
    net = pp.create_empty_network()
    high, middle, low = (pp.create_bus(net, kv, min_vm_pu=0.8) for kv in (110, 20, 10))
    pp.create_ext_grid(net, high)
    pp.create_load(net, middle, 10, 3)
    for _ in range(2):
        if kind == "trafo":
            pp.create_transformer(net, high, middle, "25 MVA 110/20 kV")
        else:
            pp.create_transformer3w(net, high, middle, low, "63/25/38 MVA 110/20/10 kV")
    net.user_pf_options = options
    return net


@pytest.mark.parametrize("losses", ["hv", "lv", "star", "hv, with that side open"])
def test_a_three_winding_transformer_takes_its_iron_losses_with_it(losses):
    net = substation("trafo3w", trafo3w_losses=losses[:4].rstrip(", "))
    pp.create_switch(net, 0, 1, "t3", closed="open" not in losses)
    result = vscopf.solve(net, objective="losses", outages="all")
    net.trafo3w.loc[1, "in_service"] = False
    assert result.feasible and result.study.outages[1].kind == "branch"
    assert result.stability.outages.margin["trafo3w 1"] == pytest.approx(vscopf.margin(net).margin, abs=1e-6)


def test_a_standby_transformer_with_an_open_end_is_verified():
    net = substation("trafo")
    pp.create_switch(net, 1, 1, "t", closed=False)
    assert vscopf.solve(net, objective="losses").feasible


def test_an_outage_that_leaves_a_single_bus_is_verified():
    network = case([bus(1, 3), bus(2, 2, 50, 10)], [gen(1), gen(2)], [line(1, 2, 0.1)], [(10, 0), (20, 0)])
    assert vscopf.solve(vscopf.load_study(network, outages="splits", after_outage={"vm_min": 0.9})).feasible
