"""What a margin gains from a capacitor, a load, a generator's settings or a tap, as labelled tables."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from vscopf.core.outages import INTACT, Outage
from vscopf.core.points import Points
from vscopf.engine import cases, grid
from vscopf.engine.grid import Stop
from vscopf.engine.grid.continuation import Collapse
from vscopf.engine.grid.sensitivity import Figure, Gradient, Linearised, margin_gradient
from vscopf.engine.system import System
from vscopf.report.tables import with_file_ids
from vscopf.solvers.symbolic.schedule import Schedule


class Sensitivities(NamedTuple):
    """Derivatives of a margin. They are NaN if its curve has no end that was found."""

    buses: pd.DataFrame  # name, per_mvar (of capacitor, at 1 pu), per_load_mw
    generators: pd.DataFrame  # bus, per_mw (of output), per_vm_pu (of set point; NaN for a unit that has none)
    taps: pd.DataFrame  # buses, ratio, per_ratio


def _by_schedule(
    system: System, point: Points, case: Outage, end: Collapse, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The margin's derivatives by each unit's output, each node's load and its voltage, through the schedule.

    `weights` are its derivatives by what each node injects at the end of the curve.
    """
    magnitude = np.abs(point.voltage)
    by_voltage = np.ravel(system.loads.by_voltage(magnitude))
    if end.stop == Stop.EXHAUSTED:
        slopes = Schedule(system).slopes_of_exhaustion(case, point, by_voltage)
    else:
        on_p = weights[None]
        slopes = Schedule(system).slopes(case, point, by_voltage, end.margin, on_p, on_q=np.zeros_like(on_p))

    nodes, coefficients = system.loads.dependent
    _, current, impedance = coefficients.real.T
    by_magnitude = np.zeros(system.grid.nodes)
    by_magnitude[nodes] = slopes.by_voltage[0, nodes] * (current + 2 * impedance * magnitude[0, nodes])
    return slopes.p[0], slopes.load[0], by_magnitude


def _through_the_point(system: System, point: Points, on_voltage: np.ndarray, on_slack: np.ndarray) -> Gradient:
    """A change also moves the operating point: the voltages that slow regulators hold, and the slack's output."""
    scenario, growth = cases.conditions(system, point, [INTACT])
    scenario = scenario._replace(acting=system.control.at_the_point.acting[None])
    if system.is_plain:
        growth = growth._replace(low=np.full_like(growth.low, -np.inf), high=np.full_like(growth.high, np.inf))
    state = grid.states(system.grid, scenario, growth)
    if not state.converged[0]:
        return _filled(system, np.nan)
    figure = Figure(on_voltage * np.abs(state.voltage[0]), by_slack=on_slack)
    return Linearised(system.grid, scenario, growth, state).gradient(figure)


def _filled(system: System, value: float) -> Gradient:
    return Gradient._make([*np.full((4, system.grid.nodes), value), np.full(system.grid.ends.shape, value)])


def _gradient(system: System, point: Points, case: Outage) -> tuple[Gradient, np.ndarray]:
    """Of the engine's margin, with `p` by less load; and by unit, by its output."""
    after, conditions = system.grids.after(case), cases.conditions(system, point, [case])
    end = grid.collapse(after, *conditions)
    if end.stop not in (Stop.NOSE, Stop.LIMIT_INDUCED, Stop.FLOOR, Stop.EXHAUSTED) or end.margin == -1:
        return _filled(system, np.nan), np.full(len(system.units.node), np.nan)
    direct = _filled(system, 0.0) if end.stop == Stop.EXHAUSTED else margin_gradient(after, *conditions, end)
    by_output, by_load, by_voltage = _by_schedule(system, point, case, end, direct.p)
    is_slack = system.network.units.slack.to_numpy(bool)
    on_voltage, on_slack = (
        direct.set_point * ~system.control.held + by_voltage,
        system.network.at_nodes(by_output * is_slack),
    )
    direct = direct._replace(p=-by_load, set_point=direct.set_point * system.control.held)
    if not (on_voltage.any() or on_slack.any()):
        return direct, by_output
    further = _through_the_point(system, point, on_voltage, on_slack)
    return Gradient._make(map(np.add, direct, further)), (by_output + further.p[system.units.node]) * ~is_slack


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
        "per_vm_pu": np.where(system.plants.regulates, gradient.set_point[held[system.units.node]], np.nan),
    }
    generators = with_file_ids(pd.DataFrame(by_unit, pd.Index(network.unit_ids, name="unit")), network.units.file_id)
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
    table = pd.DataFrame(columns, pd.Index([network.branch_ids[row] for row in rows], name="branch"))
    return with_file_ids(table, network.branches.file_id[rows])
