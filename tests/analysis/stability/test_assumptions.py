"""A margin's report says what it assumed, and its attributes agree with it."""

import numpy as np
import pandapower as pp
import pytest
from cases import bus, case, gen, line, stock, tables, two_bus, two_bus_margin
from scipy.optimize import brentq

import vscopf

TRANSFER = {
    "stress": {"source": "area 1", "sink": "area 2"},
    "outages": ["2-3", "4-5"],
    "after_outage": {"rating_factor": 1.2, "vm_min": 0.9},
}


def headline(found):
    return " ".join(found.summary())


def with_slack(q=(-999, 999), limits=(0, 999)):
    return case([bus(1, 3), bus(2, 1, 50, 20)], [gen(1, q=q, limits=limits)], [line(1, 2, 0.2)], [(10, 0)])


def test_the_first_limit_is_the_first_over_all_the_cases():
    found = vscopf.margin(stock("case39"), **TRANSFER)
    first = found.first_limits.loc["flow"]
    assert first.mw == pytest.approx(408.82, abs=0.01) and "13-14" in first["at"]
    assert first.outage == "branch 8" and not found.worst.startswith("branch 8")
    assert found.outages.limit_mw["branch 8"] == pytest.approx(first.mw)
    assert "after 4-5 (branch 8)" in repr(found) and "408.82" in repr(found)


def test_each_outages_limit_is_where_its_line_fills():
    lines = [line(1, 2, 0.2, rating=90), line(1, 2, 0.4, rating=70)]
    network = case([bus(1, 3), bus(2, 1, 50, 0)], [gen(1)], lines)
    found = vscopf.margin(network, stress={"source": "slack"}, outages="all", limits={"vm_min": 0.5})
    for lost, x, rating in ("branch 2", 0.2, 0.9), ("branch 1", 0.4, 0.7):
        mw = 100 * rating * np.sqrt(1 - (x * rating) ** 2)  # the line takes x S² of the MVA that enter it
        assert found.outages.limit_mw[lost] == pytest.approx(mw - 50, abs=0.02)
        assert found.outages.limited_by[lost].startswith("flow")


def test_a_slack_that_passes_its_active_limit_is_named_with_the_place():
    found = vscopf.margin(with_slack(limits=(0, 80)))
    row = found.slack_excess.set_index("unit").loc["MW"]
    assert (row.bus, row.limit) == (1, 80) and row.loading == pytest.approx(0.6)
    assert "slack" in headline(found) and "80 MW" in headline(found)
    assert vscopf.margin(two_bus()).slack_excess.empty and "slack" not in headline(vscopf.margin(two_bus()))


def test_a_slack_that_passes_its_reactive_limit_is_named_with_the_key():
    found = vscopf.margin(stock("case57"))
    row = found.slack_excess.set_index("unit").loc["MVAr"]
    assert (
        row.limit == 200 and row.furthest == pytest.approx(360, abs=1) and row.loading == pytest.approx(0.47, abs=0.02)
    )
    assert "slack_limits" in headline(found)


@pytest.mark.parametrize(("name", "margin"), [("case57", 0.494348), ("case14", 0.295125)])
def test_a_slack_can_keep_its_reactive_limits(name, margin):
    found = vscopf.margin(stock(name), stress={"slack_limits": True})
    assert found.margin == pytest.approx(margin, abs=2e-6) and "MVAr" not in found.slack_excess.unit.tolist()


def test_a_lone_slack_ends_the_curve_where_it_runs_out():
    def sent_mvar(loading):
        p, q = 0.5 * (1 + loading), 0.2 * (1 + loading)
        squared = np.roots([1, 2 * q * 0.2 - 1, 0.04 * (p**2 + q**2)]).max()
        return 100 * (q + 0.2 * (p**2 + q**2) / squared)

    found = vscopf.margin(with_slack(q=(-60, 60)), stress={"slack_limits": True})
    assert found.margin == pytest.approx(brentq(lambda loading: sent_mvar(loading) - 60, 0, 2), abs=1e-6)


def test_a_dispatch_keeps_the_margin_of_a_limited_slack():
    keys = {"stress": {"slack_limits": True}}
    cheapest = vscopf.solve(stock("case14"), min_margin=0, **keys)
    wanted = vscopf.margin(cheapest).margin + 0.03
    result = vscopf.solve(stock("case14"), min_margin=wanted, **keys)
    assert result.feasible and result.cost > cheapest.cost
    assert vscopf.margin(result).margin == pytest.approx(wanted, abs=1e-3)
    assert vscopf.margin(result, stress={"slack_limits": False}).margin > wanted + 0.1


def test_a_unit_outside_its_limits_is_named():
    text = repr(vscopf.margin(stock("case39"), units=[{"bus": 32, "p_max_mw": 0}]))
    assert "gen 3 at bus 32 (650 MW, for 0 to 0)" in text and "out_of_service" in text


def test_a_change_of_load_that_the_slack_takes_alone_is_named():
    assert "alone absorbs that. The key generation_scale" in repr(vscopf.margin(stock("case9"), load_scale=0.7))
    assert "generation_scale" not in repr(vscopf.margin(stock("case9"), load_scale=0.7, generation_scale=0.7))


def test_the_base_case_keeps_the_reactive_limits():
    network = case([bus(1, 3), bus(2, 2, 100, 30)], [gen(1), gen(2, q=(-10, 10))], [line(1, 2, 0.2)])
    found = vscopf.margin(network)
    voltage = np.sqrt(np.roots([1, 2 * 0.2 * 0.2 - 1, 0.04 * 1.04]).max())
    assert found.voltages.vm_pu[2] == found.vm_min == pytest.approx(voltage) == found.curve[2].iloc[0]
    assert f"voltages {voltage:.4f} to" in repr(found) and found.reactive_outputs.q_mvar["gen 2"] == pytest.approx(10)


def test_the_flows_and_reactive_outputs_at_the_nose():
    found = vscopf.margin(two_bus(q=0))
    assert found.margin == pytest.approx(two_bus_margin(q=0))
    assert found.reactive_outputs.nose_q_mvar.item() == pytest.approx(250, abs=0.5)  # V²/2X, in MW too
    assert found.flows.nose_s_mva.item() == pytest.approx(250 * np.sqrt(2), abs=0.5)


def test_the_flows_of_the_base_case_are_pandapowers():
    net = pp.networks.case30()
    found = vscopf.margin(net)
    pp.runpp(net, numba=False, enforce_q_lims=True)
    np.testing.assert_allclose(found.flows.loading_percent, net.res_line.loading_percent, atol=1e-5)


def test_outages_without_a_power_flow_are_counted():
    lines = [line(1, 2, 0.1, rating=50), line(1, 2, 2.0, rating=50)]
    found = vscopf.margin(
        case([bus(1, 3), bus(2, 1, 60, 0)], [gen(1)], lines), outages="all", after_outage={"rating_factor": 1}
    )
    assert "1 of the outages break a limit, and 1 more have no power flow" in repr(found)


def test_a_transfer_that_cannot_start_does_not_speak_of_a_lighter_load():
    keys = {"outages": ["106-110"]}
    assert vscopf.margin(stock("case_RTS_GMLC"), **keys).margin == pytest.approx(-0.065942, abs=1e-6)
    text = repr(vscopf.margin(stock("case_RTS_GMLC"), stress={"source": "area 1", "sink": "area 3"}, **keys))
    assert "lighter" not in text and "transfer" in text


def test_stored_voltages_on_the_lower_branch_are_not_the_state_of_the_grid():
    network = two_bus()
    lower, upper = np.sqrt(np.sort(np.roots([1, 2 * 0.2 * 0.2 - 1, 0.04 * 0.29])))
    network["bus"][1, 7:9] = lower, -np.degrees(np.arcsin(0.1 / lower))
    found = vscopf.margin(network)
    assert found.vm_min == pytest.approx(upper) == found.curve[2].iloc[0]
    assert found.margin == pytest.approx(two_bus_margin())


def test_a_second_slacks_pinned_angle_is_named():
    network = tables("case9")
    network["bus"][1, 1] = 3
    assert "angle" in repr(vscopf.solve(network, min_margin=0))
    assert "angle" not in repr(vscopf.solve(stock("case9"), min_margin=0))


def test_an_outage_without_a_power_flow_sets_the_transfer_limit():
    found = vscopf.margin(stock("case39"), **TRANSFER | {"outages": ["2-3", "gen 10"]})
    assert found.outages.limit_mw.idxmin() == "gen 10" and found.outages.limit_mw.min() < 0
    assert found.first_limits.loc["flow"].tolist() == [0, 0, "no power flow", "gen 10"]


def test_a_slack_that_passes_its_limit_in_another_case_than_the_worst_is_named():
    keys = {"stress": {"source": [3], "sink": [9]}, "units": [{"bus": 1, "p_max_mw": 150}]}
    found = vscopf.margin(stock("case9"), outages=["9-4", "gen 2"], **keys)
    assert found.worst.startswith("9-4") and found.slack_excess.outage.tolist() == ["gen 2"]
    assert "150 MW from the start" in headline(found) and "after 2 (gen 2)" in headline(found)
