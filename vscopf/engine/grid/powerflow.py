"""Newton's power flow for a batch of scenarios."""

from typing import NamedTuple

import numpy as np

from vscopf.engine.grid import filling, newton
from vscopf.engine.grid.lanes import WIDTH, kernel, store
from vscopf.engine.grid.model import Grid, Scenarios, Wiring, count
from vscopf.engine.grid.plan import Plan
from vscopf.engine.grid.work import ACTIVE, LOADING, MOVING, RESIDUAL, Work
from vscopf.engine.grid.workspace import Workspace, in_threads

_USUAL_ITERATIONS, _MAX_ITERATIONS = 4, 20
_DIVERGED = 1e9  # a mismatch from which Newton does not come back


class PowerFlows(NamedTuple):
    """Solutions by scenario. A row that did not converge holds NaN, and a dead node 0."""

    voltage: np.ndarray  # (scenarios, nodes) complex
    power: np.ndarray  # (scenarios, nodes) complex: net injection
    setting: np.ndarray  # (scenarios, regulators)
    converged: np.ndarray  # (scenarios,) bool


def power_flow(grid: Grid, scenarios: Scenarios, tolerance: float = 1e-10) -> PowerFlows:
    """Solve every scenario until its largest mismatch is below `tolerance`, per unit. Regulators have no limits."""
    scenarios = grid.checked(scenarios)
    total = count(*scenarios)
    shape = (total, grid.nodes)
    setting = np.zeros((total, len(grid.terminals)))
    flows = PowerFlows(np.empty(shape, complex), np.empty(shape, complex), setting, np.zeros(total, bool))
    tolerance = float(max(tolerance, grid.rounding))

    def run(workspace: Workspace, first: int, stop: int) -> None:
        _power_flow(grid.plan, grid.wiring, workspace.work, scenarios, first, stop, tolerance, flows)

    in_threads(grid, total, _USUAL_ITERATIONS, run)
    if np.count_nonzero(flows.converged) < total:
        flows.voltage[~flows.converged] = flows.power[~flows.converged] = complex(np.nan, np.nan)
        setting[~flows.converged] = np.nan
    return flows


def branch_power(grid: Grid, voltage: np.ndarray, ratio: np.ndarray) -> np.ndarray:
    """(2, scenarios, branches): the power into each branch at its from and its to end, for `power_flow`'s voltages."""
    power = np.empty((2, len(voltage), len(grid.ends)), complex)
    ratios = np.empty((len(voltage), len(grid.taps)))
    ratios[:] = ratio
    _branch_power(grid.wiring, np.ascontiguousarray(voltage, complex), ratios, power)
    return power


@kernel("")
def _branch_power(wiring: Wiring, voltage: np.ndarray, ratio: np.ndarray, power: np.ndarray) -> None:
    y, ends = wiring.branch_y, wiring.ends
    for k in range(len(voltage)):
        for branch in range(len(ends)):  # the voltages at the ends, for now
            power[0, k, branch], power[1, k, branch] = voltage[k, ends[branch, 0]], voltage[k, ends[branch, 1]]
        for tap in range(len(wiring.taps)):
            for side, factor in enumerate(filling.behind_tap(wiring, ratio[k], tap)):
                power[side, k, wiring.taps[tap, 0]] *= factor
        for branch in range(len(ends)):
            near, far = power[0, k, branch], power[1, k, branch]
            power[0, k, branch] = near * (y[branch, 0] * near + y[branch, 1] * far).conjugate()
            power[1, k, branch] = far * (y[branch, 2] * near + y[branch, 3] * far).conjugate()


@kernel("the power flow")
def _power_flow(
    plan: Plan,
    wiring: Wiring,
    work: Work,
    scenarios: Scenarios,
    first: int,
    stop: int,
    tolerance: float,
    flows: PowerFlows,
) -> None:
    store(work.lane, 0, MOVING, 1)
    store(work.lane, 0, LOADING, 0)
    for block in range(first, stop, WIDTH):
        store(work.lane, 0, ACTIVE, 0)
        running = min(WIDTH, stop - block)
        for lane in range(running):
            filling.fill_lane(plan, wiring, work, scenarios, block + lane, lane)
        for _ in range(_MAX_ITERATIONS):
            newton.mismatch(plan, work, False)
            for lane in range(WIDTH):
                residual = work.lane[0, RESIDUAL, lane]
                if work.lane[0, ACTIVE, lane] and not tolerance <= residual < _DIVERGED:
                    if residual < tolerance:
                        k = block + lane
                        filling.read_lane(plan, work, lane, flows.voltage[k], flows.power[k], flows.setting[k])
                        flows.converged[k] = newton.lowest(work, lane) > newton.COLLAPSED
                    work.lane[0, ACTIVE, lane] = 0.0
                    running -= 1
            if not running:
                break
            newton.solve(plan, work, False)
            newton.move(plan, work, False)
