"""What a margin gains from a capacitor, a load, a generator's settings or a tap, as labelled tables."""

from typing import NamedTuple

import casadi as ca
import numpy as np
import pandas as pd

from vscopf.core.outages import INTACT, Outage
from vscopf.core.points import Points
from vscopf.engine import cases, grid
from vscopf.engine.grid import Gradient, Stop
from vscopf.engine.grid.continuation import Collapse
from vscopf.engine.injections import Changes, added, injections
from vscopf.engine.system import System
from vscopf.solvers.symbolic.program import summing
from vscopf.solvers.symbolic.slopes import Symbols


class Sensitivities(NamedTuple):
    """Derivatives of a margin. They are NaN if its curve has no end that was found."""

    buses: pd.DataFrame  # name, per_mvar (of capacitor, at 1 pu), per_load_mw
    generators: pd.DataFrame  # bus, per_mw (of output), per_vm_pu (of set point; NaN for a unit that has none)
    taps: pd.DataFrame  # buses, ratio, per_ratio


def _by_schedule(system: System, point: Points, case: Outage, end: Collapse, weights: np.ndarray) -> list[np.ndarray]:
    """The margin's derivatives by each unit's output, each node's load and its voltage, through the schedule.

    `weights` are its derivatives by what each node injects at the end of the curve.
    """
    algebra, p, load = Symbols(system), ca.MX.sym("p", len(system.node)), ca.MX.sym("load", system.grid.nodes)
    algebra.changes = Changes(load)
    magnitude, (nodes, coefficients) = ca.MX.sym("magnitude", system.grid.nodes), system.loads
    by_power = summing(nodes, system.grid.nodes).sparse() @ coefficients.real
    by_voltage = magnitude * by_power[:, 1] + magnitude**2 * by_power[:, 2] + by_power[:, 0]
    given = injections(algebra, case, p, point.q[0], by_voltage)
    more = added(algebra, case, given, end.margin)
    margin = ca.dot(given.p + more.p, weights)
    if end.stop == Stop.EXHAUSTED:
        at_one = added(algebra, case, given, 1.0)
        margin = at_one.headroom / at_one.transfer
    slopes = ca.Function("slopes", [p, load, magnitude], [ca.gradient(margin, each) for each in (p, load, magnitude)])
    return [each.full().ravel() for each in slopes(point.p[0], 0, np.abs(point.voltage[0]))]


def _through_the_point(system: System, point: Points, on_voltage: np.ndarray, on_slack: np.ndarray) -> Gradient:
    """A change also moves the operating point: the voltages that slow regulators hold, and the slack's output."""
    scenario, growth = cases.conditions(system, point, [INTACT])
    scenario = scenario._replace(acting=system.at_the_point[0][None])
    if system.is_plain:
        growth = growth._replace(low=np.full_like(growth.low, -np.inf), high=np.full_like(growth.high, np.inf))
    state = grid.states(system.grid, scenario, growth)
    if not state.converged[0]:
        return _filled(system, np.nan)
    figure = grid.Figure(on_voltage * np.abs(state.voltage[0]), by_slack=on_slack)
    return grid.Linearised(system.grid, scenario, growth, state).gradient(figure)


def _filled(system: System, value: float) -> Gradient:
    return Gradient._make([*np.full((4, system.grid.nodes), value), np.full(system.grid.ends.shape, value)])


def _gradient(system: System, point: Points, case: Outage) -> tuple[Gradient, np.ndarray]:
    """Of the engine's margin, with `p` by less load; and by unit, by its output."""
    after, conditions = system.grid_after(case), cases.conditions(system, point, [case])
    end = grid.collapse(after, *conditions)
    if end.stop not in (Stop.NOSE, Stop.LIMIT_INDUCED, Stop.FLOOR, Stop.EXHAUSTED) or end.margin == -1:
        return _filled(system, np.nan), np.full(len(system.node), np.nan)
    direct = _filled(system, 0.0) if end.stop == Stop.EXHAUSTED else grid.margin_gradient(after, *conditions, end)
    by_output, by_load, by_voltage = _by_schedule(system, point, case, end, direct.p)
    is_slack = system.network.units.slack.to_numpy(bool)
    on_voltage, on_slack = direct.set_point * ~system.held + by_voltage, system.at_nodes(by_output * is_slack)
    direct = direct._replace(p=-by_load, set_point=direct.set_point * system.held)
    if not (on_voltage.any() or on_slack.any()):
        return direct, by_output
    further = _through_the_point(system, point, on_voltage, on_slack)
    return Gradient._make(map(np.add, direct, further)), (by_output + further.p[system.node]) * ~is_slack


def sensitivities(system: System, point: Points, case: Outage) -> Sensitivities:
    """The derivatives of the point's margin in one case. The slack makes up for any change of active power."""
    network, regulation, scale = system.network, system.regulation, system.loading_scale
    gradient, by_output = _gradient(system, point, case)
    gradient = Gradient._make(each * scale for each in gradient)
    node, base = network.buses.node.to_numpy(), system.base_mva
    by_bus = {"per_mvar": gradient.susceptance[node] / base, "per_load_mw": 0.0 - gradient.p[node] / base}
    buses = network.buses[["name"]].assign(**by_bus)

    held = np.arange(system.grid.nodes)  # by a plant's node
    held[regulation.node[regulation.is_plant]] = regulation.held()[regulation.is_plant]
    by_unit = {
        "bus": network.units.bus.to_numpy(),
        "per_mw": by_output * scale / base,
        "per_vm_pu": np.where(system.regulates, gradient.set_point[held[system.node]], np.nan),
    }
    generators = pd.DataFrame(by_unit, pd.Index(network.unit_ids, name="unit"))
    return Sensitivities(buses, generators, _by_tap(system, point, gradient))


def _by_tap(system: System, point: Points, gradient: Gradient) -> pd.DataFrame:
    """For the study's taps, and for every other transformer whose tap could be a control."""
    network = system.network
    side = np.where(network.branches.tap_fault == "", network.branches.tap_side, -1)
    ratio = network.branches.tap_ratio.to_numpy(float, copy=True)
    for tap, setting in zip(system.study.taps, point.ratio[0], strict=True):
        side[tap.branch], ratio[tap.branch] = tap.side, setting
    rows = np.flatnonzero(side >= 0)
    columns = {
        "buses": [network.branch_buses[row] for row in rows],
        "ratio": ratio[rows],
        "per_ratio": gradient.ratio[rows, side[rows]] / ratio[rows],
    }
    return pd.DataFrame(columns, pd.Index([network.branch_ids[row] for row in rows], name="branch"))
