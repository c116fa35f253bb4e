"""The independent check: pandapower re-solves a solution, and its limits and cost are measured again from that."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from vscopf.formulation.limits import TOLERANCE
from vscopf.formulation.problem import Problem
from vscopf.io.matpower.case import Case
from vscopf.io.pandapower.runpp import run_power_flow
from vscopf.model.network import Network
from vscopf.model.points import Points

_TERMINALS = {"line": ("from", "to"), "impedance": ("from", "to"), "trafo": ("hv", "lv")}


class Verdict(NamedTuple):
    """What `runpp` made of a point."""

    passed: bool
    message: str
    cost: float = np.nan  # from runpp's outputs
    voltage_error_pu: float = np.nan  # the largest difference from our voltages
    violation_pu: float = np.nan  # the largest excess over a limit in runpp's results


def verify(problem: Problem, point: Points) -> Verdict:
    """Re-solve the net that `Result.to_pandapower` returns."""
    from vscopf.io.pandapower.to_net import solved_net

    network, tolerance = problem.study.network, max(1e-10, 10 * problem.system.grid.rounding)
    net = solved_net(problem.study, point)
    ours = pd.Series(point.voltage[0, network.buses.node], network.buses.index)
    # First from pandapower's own start. Some large cases need a better one, or it finds a low-voltage solution.
    for start in (None, ours.reindex(net.bus.index, fill_value=1).to_numpy()):
        converged = run_power_flow(net, tolerance, start)
        theirs = _read_point(net, network, point) if converged else point
        error = float(np.abs(theirs.voltage - point.voltage).max())
        if converged and error < TOLERANCE:
            break
    if not converged:
        return Verdict(False, "pandapower's runpp does not converge at this point")

    cost, violation = float(problem.cost(theirs)[0]), max(0.0, float(problem.constraints.excess(theirs).max()))
    faults = {
        f"voltages differ by {error:.1e} pu": not error < TOLERANCE,
        f"a limit is passed by {violation:.1e} pu": not violation <= TOLERANCE,
        f"the cost is {cost:.8g}": not np.isclose(cost, problem.cost(point)[0], rtol=1e-6, atol=1e-6),
    }
    found = [fault for fault, present in faults.items() if present]
    message = (
        f"by pandapower's runpp, {' and '.join(found)}" if found else "pandapower's runpp confirms limits and cost"
    )
    return Verdict(not found, message, cost, error, violation)


def _results(net: Any, network: Network, table: pd.DataFrame, element: str) -> tuple[np.ndarray, pd.DataFrame]:
    """The rows of one of our tables that are this kind of element, and pandapower's results for them."""
    if isinstance(network.source, Case):
        own = pd.Series(net[element].index, net[element].get("case_row", []), dtype=int)
        rows = np.flatnonzero((table["index"] - 1).isin(own.index))
        return rows, net[f"res_{element}"].loc[own[table["index"].iloc[rows] - 1]]
    rows = np.flatnonzero(table.element == element)
    return rows, net[f"res_{element}"].loc[table["index"].iloc[rows]]


def _read_point(net: Any, network: Network, ours: Points) -> Points:
    """pandapower's results. What it does not report, such as the inside of a transformer, stays ours."""
    point = Points(*(array.copy() for array in ours))
    buses = net.res_bus.loc[network.buses.index]
    point.voltage[0, network.buses.node] = buses.vm_pu * np.exp(1j * np.radians(buses.va_degree))
    for element in ("ext_grid", "gen", "sgen"):
        rows, results = _results(net, network, network.units, element)
        point.p[0, rows], point.q[0, rows] = results.p_mw / network.base_mva, results.q_mvar / network.base_mva

    def read(power: np.ndarray, rows: np.ndarray, results: pd.DataFrame, end: str) -> None:
        power[0, rows] = (results[f"p_{end}_mw"] + 1j * results[f"q_{end}_mvar"]).to_numpy() / network.base_mva

    for element, (near, far) in _TERMINALS.items():
        rows, results = _results(net, network, network.branches, element)
        read(point.from_power, rows, results, near)
        read(point.to_power, rows, results, far)
    for winding, branches in network.branches[network.branches.element == "trafo3w"].groupby("winding"):
        power = point.from_power if winding == "hv" else point.to_power
        read(power, branches.index, net.res_trafo3w.loc[branches["index"]], winding)
    return point
