"""A DC line is its two ends at their scheduled flow."""

import numpy as np
import pandapower as pp
import pytest
from cases import bus, candidates, case, gen, line, phasors, runpp_voltages, two_bus_margin, two_plants

import vscopf
from vscopf.formats import catalogue
from vscopf.formats.matpower.case_files import case_from_dict
from vscopf.formats.pandapower.case_to_net import case_to_net


def dc_line(near, far, mw, q=20, loss=(1, 0.02)):
    return [[near, far, 1, mw, 0, 0, 0, 1.04, 0.99, -50, 50, -q, q, -q, q, *loss]]


def as_net(case):
    return case_to_net(case_from_dict(case, "case"))


@pytest.mark.parametrize("mw", [30, 0, -30])
def test_a_cases_line_keeps_matpowers_flows_in_pandapower(mw):
    source = two_plants() | {"dcline": dc_line(2, 3, mw)}
    net, found = as_net(source), vscopf.margin(source)
    assert phasors(found.voltages) == pytest.approx(runpp_voltages(net, [1, 2, 3]), abs=1e-8)
    assert net.res_dcline.loc[1, ["p_from_mw", "p_to_mw"]].tolist() == pytest.approx([mw, 1 + 0.02 * mw - mw])
    assert found.voltages.vm_pu.tolist() == pytest.approx([1, 1, 0.99])  # the generator's set point counts on bus 2
    assert vscopf.margin(net).margin == pytest.approx(found.margin, abs=1e-6)


@pytest.mark.parametrize("mw", [30, -30])
def test_a_nets_line_matches_runpp(mw):
    net = as_net(two_plants())
    pp.create_dcline(net, 1, 3, mw, 3, 0.5, 1.0, 1.01, index=4)
    assert phasors(vscopf.margin(net).voltages) == pytest.approx(runpp_voltages(net, [1, 2, 3]), abs=1e-8)
    network = vscopf.load_study(net).network
    assert network.unit_ids[-2:] == ["dcline 4 from", "dcline 4 to"]
    assert "dcline 4 stays as scheduled" in network.notes[0]


def test_the_flow_does_not_grow_with_the_load():
    """Without reactive power, the load can reach what the AC line can carry plus the 20 MW that bypass it."""
    source = case([bus(1, 3), bus(2, 1, 50)], [gen(1)], [line(1, 2, 0.2)])
    found = vscopf.margin(source | {"dcline": dc_line(1, 2, 20, q=0, loss=(0, 0))})
    assert found.margin == pytest.approx(two_bus_margin(q=0) + 20 / 50, abs=1e-5)


@pytest.mark.parametrize("convert", [dict, as_net])
def test_the_voltage_at_either_end_is_a_control_and_is_exported(convert, tmp_path):
    problem = vscopf.Problem(vscopf.load_study(convert(two_plants() | {"dcline": dc_line(2, 3, 30)})))
    assert {"V bus 2", "V bus 3"} <= set(problem.controls.index)
    points = problem.operate(candidates(problem, 2))
    solved = catalogue.solved_net(problem.study, points.take([0]))
    solved.move_to(points.take([1]))
    assert runpp_voltages(solved.net, [1, 2, 3]) == pytest.approx(points.voltage[1], abs=1e-8)
    assert solved.net.res_dcline.p_from_mw[1] == pytest.approx(30)
    catalogue.export(
        problem.study, points.take([1]), catalogue.export_output(tmp_path / "solved.m", problem.study.sources)
    )
    assert phasors(vscopf.margin(tmp_path / "solved.m").voltages) == pytest.approx(points.voltage[1], abs=1e-8)


def test_an_end_does_not_count_among_the_units_of_its_bus():
    study = vscopf.load_study(two_plants() | {"dcline": dc_line(2, 3, 30)}, units=[{"bus": 2, "p_max_mw": 60}])
    assert np.array_equal(study.network.units.p_max_mw, [120, 60, 0, 0])


@pytest.mark.parametrize("convert", [dict, as_net])
def test_a_secure_optimum_pays_for_the_lines_loss_and_leaves_it_out_of_the_outages(convert):
    source = two_plants(60) | {"dcline": dc_line(1, 3, 30)}
    result = vscopf.solve(vscopf.load_study(convert(source), secure=True))
    assert result.feasible
    assert result.dispatch.p_mw.sum() == pytest.approx(60 + 1 + 0.02 * 30, abs=1e-4)
    assert len(result.study.outages) == 3 + 2
    assert "stays as scheduled" in repr(result)


@pytest.mark.parametrize("mw", [30, -30])
def test_a_nets_line_and_storage_are_exported_as_such_and_do_not_grow(mw, tmp_path):
    net = as_net(two_plants())
    pp.create_dcline(net, 1, 3, mw, 3, 0.5, 1.0, 1.01, min_q_to_mvar=-10, max_q_to_mvar=10)
    pp.create_storage(net, 3, 15, 100, q_mvar=4)
    result = vscopf.solve(net)
    result.export(tmp_path / "solved.m")
    assert "mpc.dcline" in (tmp_path / "solved.m").read_text()
    exported = vscopf.margin(tmp_path / "solved.m")
    assert (exported.margin, exported.load_mw) == pytest.approx((result.margin, 100), abs=1e-6)
