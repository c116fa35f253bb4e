"""Where support helps: the margin's derivatives against central differences, and QV curves against closed forms."""

import copy

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest
from cases import bus, case, gen, line, stock, system_of, two_bus

import vscopf
from vscopf import qv_curve
from vscopf.analysis.stability.sensitivity import sensitivities
from vscopf.engine import cases
from vscopf.engine.operating import as_given
from vscopf.formats.matpower.case_files import case_to_dict, read_case

# From an independent power flow with reactive limits. The derivatives are central differences, and the QV curve is a
# sweep of a condenser's voltage. By bus: per_mvar, per_load_mw, reserve_mvar, and the voltage at the bottom.
CASE14 = {
    4: (0.001406, -0.003550, 238.00, 0.60),
    9: (0.002094, -0.007582, 103.65, 0.60),
    14: (0.002009, -0.010753, 67.74, 0.57),
}
LOAD, CAPACITOR, OUTPUT, SET_POINT, RATIO = ("bus", 2), ("bus", 5), ("gen", 1), ("gen", 5), ("branch", 8)


def tables(network, **study):
    """In the study's last case."""
    system = system_of(network, **study)
    return sensitivities(system, as_given(system), system.study.cases[-1])


def margin_of(network, **study):
    system = system_of(network, **study)
    return cases.margins(system, as_given(system), system.study.cases[-1:]).item()


def central_difference(network, field, row, step, **study):
    found = []
    for change in step, -step:
        table = np.array(network[field[0]], float)
        table[row, field[1]] += change
        found.append(margin_of(network | {field[0]: table}, **study))
    return (found[0] - found[1]) / (2 * step)


@pytest.mark.parametrize("number", CASE14)
def test_case14_matches_an_independent_power_flow(number):
    per_mvar, per_load_mw, reserve_mvar, vm_pu = CASE14[number]
    row, found = vscopf.margin(stock("case14")).sensitivity.loc[number], qv_curve(stock("case14"), number)
    assert [row.per_mvar, row.per_load_mw] == pytest.approx([per_mvar, per_load_mw], rel=1e-3)
    assert found.reserve_mvar == pytest.approx(reserve_mvar, rel=1e-3)
    assert found.critical_vm_pu == pytest.approx(vm_pu, abs=0.01)


@pytest.mark.parametrize(
    ("name", "study", "stop"),
    [
        ("case30", {}, "nose"),
        ("case39", {}, "limit-induced bifurcation"),
        ("case118", {}, "limit-induced bifurcation"),
        ("case39", {"outages": ["16-19"]}, "nose"),  # cuts off two units and a load
        ("case9", {"outages": ["gen 1"]}, "nose"),  # the slack
        ("case14", {"growth": [{"bus": 14, "load_mw": 30, "load_mvar": 5}]}, "nose"),
    ],
)
def test_derivatives_match_central_differences(name, study, stop):
    network = case_to_dict(read_case(stock(name)))
    assert vscopf.margin(network, **study).stop == stop
    buses, generators, taps = tables(network, **study)
    tap_rows = [int(branch.split()[1]) - 1 for branch in taps.index]
    for found, field, step, rows in [
        (buses.per_mvar, CAPACITOR, 0.05, range(len(buses))),
        (buses.per_load_mw, LOAD, 0.05, range(len(buses))),
        (generators.per_mw, OUTPUT, 0.05, range(len(generators))),
        (generators.per_vm_pu, SET_POINT, 1e-4, range(len(generators))),
        (taps.per_ratio, RATIO, 1e-4, tap_rows),
    ]:
        if len(found):
            assert found.abs().max() > 1e-5
            for k in {found.argmax(), found.argmin()}:
                expected = central_difference(network, field, rows[k], step, **study)
                assert found.iloc[k] == pytest.approx(expected, abs=2e-3 * found.abs().max())


def test_a_margin_has_the_derivatives_of_its_worst_outage():
    found = vscopf.margin(stock("case9"), outages="all")
    worst, intact = tables(stock("case9"), outages=[found.worst]), tables(stock("case9"))
    assert found.sensitivity.equals(worst.buses)
    assert found.generator_sensitivity.equals(worst.generators)
    assert found.sensitivity.per_mvar.max() != pytest.approx(intact.buses.per_mvar.max(), rel=0.05)


def test_a_limit_induced_collapse_gives_its_closed_form():
    # The collapse is at sin δ = (1 + λ) P x, where the generator gives Qmax = (1 - cos δ) / x.
    x, cos = 0.25, 1 - 3 * 0.25
    network = case([bus(1, 3), bus(2, 2, 100)], [gen(1), gen(2, q=(-99, 300))], [line(1, 2, x)])
    sin, row = np.sqrt(1 - cos**2), tables(network).buses.loc[2]
    assert [row.per_mvar, row.per_load_mw] == pytest.approx([cos / sin / 100, -sin / x / 100], rel=1e-5)


def test_a_tap_on_the_low_side_of_a_pandapower_transformer():
    net = pn.case14()
    net.trafo.loc[0, ["tap_side", "tap_pos", "tap_step_percent"]] = "lv", 1, 1.0
    margins = []
    for percent in 1.01, 0.99:
        changed = copy.deepcopy(net)
        changed.trafo.loc[0, "tap_step_percent"] = percent
        margins.append(margin_of(changed))
    row = tables(net).taps.loc["trafo 0"]
    assert [row.ratio, row.per_ratio] == pytest.approx([1.01, (margins[0] - margins[1]) / 2e-4], rel=1e-2)


def test_a_curve_without_a_collapse_has_no_derivatives():
    buses, generators, _ = tables(two_bus(0, 0))
    assert np.isnan([*buses.per_mvar, *buses.per_load_mw, *generators.per_mw, *generators.per_vm_pu]).all()


@pytest.mark.parametrize("q_mvar", [20, 200])
def test_the_qv_curve_of_two_buses_is_its_closed_form(q_mvar):
    p, q, x = 0.5, q_mvar / 100, 0.2
    found = qv_curve(two_bus(100 * p, q_mvar, x), 2)
    v = found.curve.vm_pu.to_numpy()
    assert found.curve.q_mvar.to_numpy() / 100 == pytest.approx(q + (v**2 - np.sqrt(v**2 - (p * x) ** 2)) / x, abs=1e-6)
    assert (np.diff(v) < 0).all()
    assert v[-1] < 0.3 < 1 < v[0]
    assert found.reserve_mvar / 100 == pytest.approx(1 / (4 * x) - p**2 * x - q, abs=1e-6)
    assert found.critical_vm_pu == pytest.approx(np.hypot(0.5, p * x), abs=1e-4)
    assert ("needs 80 MVAr of support" if q_mvar == 200 else "reserve of 100 MVAr") in repr(found)


def test_a_generator_on_the_bus_adds_its_range_to_the_curve():
    network = case([bus(1, 3), bus(2, 2, 50, 20)], [gen(1), gen(2, q=(-10, 40))], [line(1, 2, 0.2)])
    found = qv_curve(network, 2)
    v, q_mvar = found.curve[(found.curve.vm_pu - 1).abs() > 1e-9].to_numpy().T
    assert q_mvar == pytest.approx(20 + 500 * (v**2 - np.sqrt(v**2 - 0.01)) - np.where(v > 1, -10, 40), abs=1e-4)
    assert found.reserve_mvar == pytest.approx(140)


def test_the_qv_curve_after_an_outage_matches_a_condenser_in_pandapower():
    net = pn.case14()
    found = qv_curve(net, 13, outage="8-13", q_limits=False)
    assert found.reserve_mvar < 0.7 * qv_curve(net, 13, q_limits=False).reserve_mvar
    net.line.loc[(net.line.from_bus == 8) & (net.line.to_bus == 13), "in_service"] = False
    condenser = pp.create_gen(net, 13, 0, found.critical_vm_pu)
    pp.runpp(net, numba=False)
    assert net.res_gen.q_mvar[condenser] == pytest.approx(-found.reserve_mvar, abs=1e-4)


@pytest.mark.parametrize("outages", ["all", "units", []])
def test_the_worst_case_of_a_margin_names_an_outage(outages):
    worst = vscopf.margin(stock("case9"), outages=outages).worst
    assert qv_curve(stock("case9"), 5, outage=worst).outage == worst


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"bus": 99}, "bus 99 is not a bus in service"),
        ({"bus": 4.5}, "bus = 4.5 must be"),
        ({"bus": 1}, "the slack holds"),
        ({"bus": 2, "q_limits": False}, "without a reactive limit"),
        ({"bus": 8, "outage": "7-8"}, "bus 8 is cut off"),
        ({"bus": 4, "outage": "all"}, "stands for 20 outages"),
        ({"bus": 4, "outage": "1-14"}, "no branch in service joins 1-14"),
        ({"bus": 4, "outage": ["1-2"]}, "must be the name of one outage"),
    ],
)
def test_a_qv_curve_that_cannot_be_had_is_refused(arguments, message):
    with pytest.raises(vscopf.InputError, match=message):
        qv_curve(stock("case14"), **arguments)


def test_a_bus_that_cannot_save_the_network_has_no_reserve_to_show():
    network = case([bus(1, 3), bus(2, 1, 900), bus(3, 1, 10)], [gen(1)], [line(1, 2, 0.2), line(1, 3, 0.2)])
    found = qv_curve(network, 3)
    assert np.isnan(found.reserve_mvar)
    assert "unknown: no power flow was found" in repr(found)
    with pytest.raises(vscopf.InputError, match="no QV curve of bus 3"):
        vscopf.plot.qv_curve(found)


def test_the_plot_marks_each_bottom():
    curves = [qv_curve(two_bus(50, q_mvar), 2) for q_mvar in (20, 200)]
    figure = vscopf.plot.qv_curve(*curves)
    stars = [drawn.get_ydata()[0] for drawn in figure.axes[0].lines if drawn.get_marker() == "*"]
    assert stars == pytest.approx([-100, 80])
    labels = [text.get_text() for text in figure.legends[0].get_texts()]
    assert labels == ["bus 2: 100.0 MVAr in reserve", "bus 2: 80.0 MVAr short"]
