import numpy as np
import pytest
from cases import bus, candidates, case, gen, line, runpp_voltages, stock, system_of, two_bus

import vscopf
from vscopf.core.outages import INTACT
from vscopf.engine import grid
from vscopf.engine.cases import conditions
from vscopf.engine.grid.workspace import Workspace
from vscopf.engine.operating import as_given
from vscopf.formats.catalogue import solved_net


def with_taps(name):
    branches = vscopf.load_study(stock(name)).network.branches
    rows = branches[branches.tap_fault == ""][:40]
    taps = [
        {"branch": f"branch {k}", "min": r - 0.02, "max": r + 0.02}
        for k, r in zip(rows["index"], rows.ratio, strict=True)
    ]
    return vscopf.load_study(stock(name), taps=taps, shunts=[{"bus": 3, "min_mvar": -5, "max_mvar": 20}])


@pytest.mark.parametrize("name", ["ieee30-paper", "ieee30-classic", "case118", "case1354pegase"])
def test_random_candidates_match_runpp(name):
    problem = vscopf.Problem(name if name.startswith("ieee") else with_taps(name))
    x = candidates(problem, 4)
    if name.startswith("case"):  # a dispatch drawn from the whole box has no power flow on these
        own = problem.encode(as_given(problem.system))
        x = np.where(problem.controls.kind.isin(["tap", "shunt"]), x, own + 0.05 * (x - own))
    points, buses = problem.operate(x), problem.study.network.buses
    assert points.converged.all()
    assert np.ptp(points.ratio, axis=0).min() > 0
    for k in range(len(x)):
        theirs = runpp_voltages(solved_net(problem.study, points.take([k])).net, buses.index)
        assert np.abs(points.voltage[k, buses.node] - theirs).max() < 1e-8


def test_an_answer_depends_on_neither_its_neighbours_nor_the_threads():
    system = system_of(stock("case118"))
    scenario, growth = conditions(system, as_given(system), [INTACT])
    scale = np.random.default_rng(0).uniform(0.5, 1.5, (203, 1))
    scale[::7] = 40  # these diverge
    outage = np.c_[np.arange(203) % 5 - 1, np.full(203, -1)]
    scenarios = scenario._replace(power=scale * scenario.power, outage=outage)
    order = np.random.default_rng(1).permutation(203)[:50]

    system.grid.threads = 1
    flows, ends = grid.power_flow(system.grid, scenarios), grid.margins(system.grid, scenarios, growth)
    assert flows.converged.tolist() == (scale[:, 0] < 40).tolist()
    assert np.isnan(flows.voltage[::7]).all()
    for threads, rows in (2, np.arange(203)), (1, order), (1, order[:1]):
        system.grid.threads = threads
        np.testing.assert_array_equal(grid.power_flow(system.grid, scenarios.take(rows)).voltage, flows.voltage[rows])
        np.testing.assert_array_equal(grid.margins(system.grid, scenarios.take(rows), growth).margin, ends.margin[rows])


def test_a_zero_pivot_falls_back_to_a_pivoted_solve(monkeypatch):
    # A line and an equal series capacitor cancel on the diagonal of buses 2 and 3, so either first pivot is zero.
    lines = [line(1, 2, 0.1), line(2, 3, -0.1), line(3, 4, 0.1), line(1, 4, 0.3)]
    network = case([bus(1, 3), bus(2), bus(3), bus(4, 1, 50, 20)], [gen(1)], lines)
    calls, solve = [], Workspace._solve_with_pivoting
    monkeypatch.setattr(Workspace, "_solve_with_pivoting", lambda *args: (calls.append(1), solve(*args)))
    found, same = vscopf.margin(network), vscopf.margin(two_bus(x=0.075))
    assert calls
    assert found.voltages.vm_pu[4] == pytest.approx(same.voltages.vm_pu[2], abs=1e-9)
    assert found.margin == pytest.approx(same.margin, abs=1e-6)


def test_wrong_shapes_are_refused_before_the_kernel_sees_them():
    system = system_of(two_bus())
    scenario, _ = conditions(system, as_given(system), [INTACT])
    with pytest.raises(ValueError, match=r"power has shape \(1, 3\)"):
        grid.power_flow(system.grid, scenario._replace(power=np.zeros((1, 3))))
    with pytest.raises(ValueError, match="disagree on the number"):
        grid.power_flow(system.grid, scenario._replace(power=np.zeros((2, 2)), magnitude=np.ones((3, 2))))
    with pytest.raises(ValueError, match="outage of branch 1"):
        grid.power_flow(system.grid, scenario._replace(outage=np.array([[1, -1]])))
