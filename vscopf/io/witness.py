"""pandapower as an independent witness: it solves a study's operating points from its own model of the network."""

import copy
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from vscopf.io.formats import solved_net
from vscopf.io.pandapower.blanks import plain_rows
from vscopf.io.pandapower.runpp import run_power_flow
from vscopf.io.pandapower.to_net import SolvedNet
from vscopf.model.outages import Outage
from vscopf.model.points import Points
from vscopf.model.study import Study

_TERMINALS = {"line": ("from", "to"), "impedance": ("from", "to"), "trafo": ("hv", "lv")}
_INJECTIONS = ("sgen", "storage", "motor", "asymmetric_load", "asymmetric_sgen", "dcline")


class Stress(NamedTuple):
    """The network after an outage or under more load. Arrays are by node, per unit."""

    outage: Outage
    power: np.ndarray  # complex: the net injection, without what holds a voltage or balances the network
    held: np.ndarray  # bool: a generator holds the magnitude of `voltage`
    slack: np.ndarray  # bool: and its angle too
    voltage: np.ndarray  # complex: elsewhere, where the solution is expected


class _Column(NamedTuple):
    """Where pandapower reports the power of some of our units, or at one end of some of our branches."""

    rows: np.ndarray  # of our table
    element: str
    labels: np.ndarray  # of pandapower's rows
    end: str = ""

    def power(self, net: Any) -> np.ndarray:
        """Complex, in MVA."""
        results, end = net[f"res_{self.element}"], self.end and f"{self.end}_"
        power = results[f"p_{end}mw"].to_numpy() + 1j * results[f"q_{end}mvar"].to_numpy()
        return power[_positions(results, self.labels)]


def _positions(table: pd.DataFrame, index: np.ndarray | pd.Index) -> np.ndarray:
    """Of the rows with these labels. pandas' own `loc` takes several times as long."""
    positions = table.index.get_indexer(index)
    if (positions < 0).any():
        raise KeyError(f"pandapower reports nothing for {index[positions < 0]}")
    return positions


class Witness:
    """Keeps one net, and writes each point into it. `tolerance` is the mismatch to solve to, per unit."""

    def __init__(self, study: Study, tolerance: float) -> None:
        self.study, self.network, self.tolerance = study, study.network, tolerance
        self._solved: SolvedNet | None = None
        self._outputs: list[_Column] = []
        self._dc_ends: list[_Column] = []
        self._from_flows: list[_Column] = []
        self._to_flows: list[_Column] = []
        first = study.network.buses[~study.network.buses.node.duplicated()]
        self._nodes, self._buses = first.node.to_numpy(), first.index.to_numpy()  # a bus for each node that has one

    def solve(self, point: Points) -> Points | None:
        """`runpp` on the net that `Result.to_pandapower` returns; None if it does not converge."""
        if self._solved is None:
            self._solved = solved_net(self.study, point)
            self._find_columns(self._solved)
        else:
            self._solved.move_to(point)
        net, base = self._solved.net, self.network.base_mva
        if not self._run(net, point.voltage[0]):
            return None
        theirs = self._read(net, point)
        for column in self._outputs:
            power = column.power(net)
            theirs.p[0, column.rows], theirs.q[0, column.rows] = power.real / base, power.imag / base
        for column in self._dc_ends:  # their active power is among the fixed loads
            theirs.q[0, column.rows] = -column.power(net).imag / base
        return theirs

    def solve_stressed(self, stress: Stress, ours: Points) -> tuple[Points, np.ndarray] | None:
        """The branches and shunts of the point last solved, under `stress`; None if `runpp` does not converge.

        Returns `ours` with pandapower's voltages and flows, and the reactive output that holds each node's voltage.
        """
        assert self._solved is not None
        net, base = copy.copy(self._solved.net), self.network.base_mva
        if stress.outage.branches or stress.outage.dead:
            self._take_out(net, stress.outage)
        for element in _INJECTIONS:
            if len(net[element]):
                net[element] = net[element].iloc[:0]
        for element in "ward", "xward":
            if len(net[element]):
                net[element] = net[element].assign(ps_mw=0.0, qs_mvar=0.0)

        live = ~np.isin(self._nodes, stress.outage.dead)
        power, voltage = stress.power[self._nodes] * base, stress.voltage[self._nodes]
        slack, held = live & stress.slack[self._nodes], live & (stress.held & ~stress.slack)[self._nodes]
        self._fill(net, "load", live, p_mw=-power.real, q_mvar=-power.imag)
        self._fill(net, "gen", held, vm_pu=np.abs(voltage))
        self._fill(net, "ext_grid", slack, vm_pu=np.abs(voltage), va_degree=np.angle(voltage, deg=True))
        if not self._run(net, stress.voltage):
            return None
        plant_q = np.zeros(len(stress.held))
        plant_q[self._nodes[held]] = net.res_gen.q_mvar.to_numpy() / base
        return self._read(net, ours), plant_q

    def _find_columns(self, solved: SolvedNet) -> None:
        """Where to read each unit's output, and the flow at each end of each branch."""
        for element, units in solved.units.groupby("element"):
            if element in ("ext_grid", "gen", "sgen"):
                self._outputs.append(_Column(units.index.to_numpy(), element, units["index"].to_numpy()))
        for end, units in solved.units[solved.units.element == "dcline"].groupby(self.network.units.end):
            self._dc_ends.append(_Column(units.index.to_numpy(), "dcline", units["index"].to_numpy(), end))
        for (element, winding), branches in solved.branches.groupby(["element", self.network.branches.winding]):
            column = _Column(branches.index.to_numpy(), element, branches["index"].to_numpy())
            if element in _TERMINALS:
                self._from_flows.append(column._replace(end=_TERMINALS[element][0]))
                self._to_flows.append(column._replace(end=_TERMINALS[element][1]))
            elif element == "trafo3w":
                flows = self._from_flows if winding == "hv" else self._to_flows
                flows.append(column._replace(end=winding))

    def _take_out(self, net: Any, outage: Outage) -> None:
        assert self._solved is not None
        out = self._solved.branches.iloc[list(outage.branches)]
        dead = self.network.buses.index[self.network.buses.node.isin(outage.dead)]
        for element, index in [*out.groupby("element")["index"], ("bus", dead)]:
            if len(index):
                net[element] = net[element].assign(in_service=net[element].in_service & ~net[element].index.isin(index))

    def _fill(self, net: Any, element: str, where: np.ndarray, **columns: np.ndarray) -> None:
        """Replace a table by one plain element at each of the buses for which `where` is true."""
        rows = plain_rows(element, where.sum())
        net[element] = rows.assign(bus=self._buses[where], **{name: each[where] for name, each in columns.items()})

    def _run(self, net: Any, voltage: np.ndarray) -> bool:
        """From our voltages: a large network may not converge from any others, or may find a collapsed solution.

        pandapower guesses the nodes inside elements for itself, so its own start is tried too.
        """
        buses = self.network.buses
        ours = np.ones(len(net.bus), complex)
        ours[_positions(net.bus, buses.index)] = np.nan_to_num(voltage[buses.node.to_numpy()], nan=1.0)
        return run_power_flow(net, self.tolerance, ours) or run_power_flow(net, self.tolerance)

    def _read(self, net: Any, ours: Points) -> Points:
        """pandapower's voltages and flows. What it does not report, such as the inside of a transformer, stays ours."""
        buses, point = self.network.buses, Points(*(array.copy() for array in ours))
        voltage = net.res_bus.vm_pu.to_numpy() * np.exp(1j * np.radians(net.res_bus.va_degree.to_numpy()))
        point.voltage[0, buses.node.to_numpy()] = voltage[_positions(net.res_bus, buses.index)]
        for power, columns in (point.from_power, self._from_flows), (point.to_power, self._to_flows):
            for column in columns:
                power[0, column.rows] = column.power(net) / self.network.base_mva
        return point
