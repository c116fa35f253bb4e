"""pandapower's own model of a study's network, in which `runpp` solves our operating points again."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from vscopf.check.side_by_side import SideBySide
from vscopf.check.stress import Element, NetUnderStress, NoPowerFlowError, Response, Transfer
from vscopf.core.points import Points
from vscopf.core.study import StudyData
from vscopf.engine.regulators.regulation import STATCOM
from vscopf.formats.catalogue import solved_net
from vscopf.formats.pandapower.runpp import has_collapsed_node, run_power_flow, solved_voltages
from vscopf.formats.pandapower.to_net import SolvedNet
from vscopf.formats.solved import shunt_mvar
from vscopf.report.verdict import SlackOutput

_TERMINALS = {"line": ("from", "to"), "impedance": ("from", "to"), "trafo": ("hv", "lv")}
_Labels = Callable[[str, np.ndarray], np.ndarray]  # as `SideBySide.labels`


class RunppSolution(NamedTuple):
    """pandapower's solution of one stressed case, per unit. NaN marks what is cut off, or is inside an element."""

    voltage: np.ndarray  # (nodes,) complex
    from_power: np.ndarray  # (branches,) complex
    to_power: np.ndarray
    plants: np.ndarray  # (3, nodes): Q, Qmin and Qmax; NaN without a plant, and at the network's own slack
    shortfall: float  # of generation, in the worst area
    overdrawn: float  # by how much a transfer passes the headroom of its source
    slacks: list[SlackOutput]


class _Column(NamedTuple):
    """Where pandapower reports the power of some of our units, or at one end of some of our branches."""

    rows: np.ndarray  # of our table
    element: str
    labels: np.ndarray  # of pandapower's rows
    end: str = ""

    def power(self, net: Any, labels: np.ndarray) -> np.ndarray:
        """Complex, in MVA, in the shape of `labels`."""
        results, end = net[f"res_{self.element}"], self.end and f"{self.end}_"
        power = results[f"p_{end}mw"].to_numpy() + 1j * results[f"q_{end}mvar"].to_numpy()
        return power[_positions(results, labels.ravel())].reshape(labels.shape)


def _positions(table: pd.DataFrame, index: np.ndarray | pd.Index) -> np.ndarray:
    """The positions of the rows with these labels. pandas' own `loc` takes several times as long."""
    positions = table.index.get_indexer(index)
    if (positions < 0).any():
        raise KeyError(f"pandapower reports nothing for {index[positions < 0]}")
    return positions


class RunppModel:
    """Keeps one net, and writes each point into it. `tolerance` is the mismatch to solve to, per unit."""

    def __init__(self, study: StudyData, tolerance: float) -> None:
        self.study = study
        self.network = study.network
        self.tolerance = tolerance
        self._solved: SolvedNet | None = None
        self._point: Points | None = None  # the one last solved
        self._stress: NetUnderStress | None = None
        self._outputs: list[_Column] = []
        self._dc_ends: list[_Column] = []
        self._from_flows: list[_Column] = []
        self._to_flows: list[_Column] = []

    def solve(self, point: Points) -> Points | None:
        """`runpp` on the net that `Result.to_pandapower` returns; None if it does not converge."""
        if self._solved is None:
            self._solved = solved_net(self.study, point)
            self._find_columns(self._solved)
        else:
            self._solved.move_to(point)
        self._point = point
        self._stress = None
        net, base = self._solved.net, self.network.base_mva
        if not self._run(net, self._by_bus(point.voltage)):
            return None
        # What pandapower does not report, such as the inside of a transformer, stays ours.
        theirs = Points(*(array.copy() for array in point))
        self._read(net, lambda _, labels: labels[None], theirs.voltage, theirs.from_power, theirs.to_power)
        for column in self._outputs:
            power = column.power(net, column.labels)
            theirs.p[0, column.rows], theirs.q[0, column.rows] = power.real / base, power.imag / base
        for column in self._dc_ends:  # their active power is a schedule
            theirs.q[0, column.rows] = -column.power(net, column.labels).imag / base
        return theirs

    def solve_stressed(
        self, outages: Sequence[Sequence[str]], loading: float, start: np.ndarray, moved: np.ndarray
    ) -> list[RunppSolution | None]:
        """The point last solved, at `loading` and without each list of elements; None where `runpp` finds no solution.

        `start` is (outages, nodes). The network's own slack keeps its set point. Every other plant is held at its
        starting voltage, and every other regulator is fixed, at its setting at the point plus `moved` (outages,
        regulators). So the caller must test that each keeps to its rule.
        """
        try:
            return list(self._in_one_net(outages, loading, start, moved))
        except NoPowerFlowError:
            if len(outages) == 1:
                return [None]
        halves = slice(len(outages) // 2), slice(len(outages) // 2, None)
        return [
            each for half in halves for each in self.solve_stressed(outages[half], loading, start[half], moved[half])
        ]

    def _in_one_net(
        self, outages: Sequence[Sequence[str]], loading: float, start: np.ndarray, moved: np.ndarray
    ) -> Iterator[RunppSolution]:
        assert self._solved is not None
        network = self.network
        stress = self._stress = self._stress or self._under_stress()
        responses = map(Response, np.abs(self._by_bus(start)), self._more_mvar(np.nan_to_num(np.abs(start)), moved))
        lost = ([self._elements[name] for name in names] for names in outages)
        cases = [stress.case(elements, loading, each) for elements, each in zip(lost, responses, strict=True)]
        # pandapower starts the open end of a line from the bus beside it, even if that is cut off.
        as_today = [case.own_slack | (case.area < 0) for case in cases]
        held = np.where(as_today, np.nan_to_num(stress.voltage, nan=1.0), self._by_bus(start))
        copies = SideBySide(stress, cases, held)
        self._turn_taps(copies, moved)
        if not self._run(copies.net, held):
            raise NoPowerFlowError

        voltage = np.full((len(cases), len(network.nodes)), np.nan, complex)
        from_power, to_power = np.full((2, len(cases), len(network.branches)), np.nan, complex)
        self._read(copies.net, copies.labels, voltage, from_power, to_power)
        at = _positions(stress.net.bus, network.buses.index)
        for k, (case, added) in enumerate(zip(cases, copies.supplied(), strict=True)):
            plants = np.full((3, len(network.nodes)), np.nan)
            plants[:, network.buses.node] = stress.plant_outputs(case, added)[:, at]
            balance = (
                stress.shortfall(case, added),
                case.overdrawn / network.base_mva,
                stress.slack_outputs(case, added),
            )
            yield RunppSolution(voltage[k], from_power[k], to_power[k], plants, *balance)

    def _under_stress(self) -> NetUnderStress:
        assert self._solved is not None
        network, stress = self.network, self.study.stress
        transfer = None
        if stress.sink is not None and stress.source is not None:
            source = [self._elements[name] for name in compress(network.unit_ids, stress.source)]
            transfer = Transfer(
                network.buses.index[stress.sink[network.buses.node]], source, stress.share == "headroom"
            )
        by_headroom = self.study.after_outage.pickup == "headroom"
        limited = network.units.bus[network.units.slack].tolist() if stress.slack_limits else list(stress.new_slacks)
        return NetUnderStress(self._solved.net, by_headroom, self._growth, transfer, stress.dependent_loads, limited)

    def _more_mvar(self, magnitude: np.ndarray, moved: np.ndarray) -> np.ndarray:
        """(cases, the net's buses): `Response.mvar`, at these magnitudes by node."""
        assert self._solved is not None
        assert self._point is not None
        regulation = self.study.regulation
        table = self._solved.net.bus
        base = self.network.base_mva
        more = np.zeros((len(moved), len(table)))
        for k in np.flatnonzero(~regulation.is_plant & ~regulation.is_tap):
            column, vm = regulation.column[k], magnitude[:, regulation.node[k]]
            mvar = moved[:, k] * base * vm**2
            if regulation.kind[k] == STATCOM:  # the net has a shunt in its place
                current = (self._point.susceptance[0, column] + moved[:, k]) * base
                mvar = current * vm - shunt_mvar(self.study, self._point)[column] * vm**2
            more[:, table.index.get_loc(regulation.shunts[column].bus)] += mvar
        return more

    def _turn_taps(self, copies: SideBySide, moved: np.ndarray) -> None:
        assert self._solved is not None
        assert self._point is not None
        regulation = self.study.regulation
        ends: dict[tuple[str, str], list[tuple[int, np.ndarray]]] = {}
        for k in np.flatnonzero(regulation.is_tap):
            tap, column = regulation.taps[regulation.column[k]], regulation.column[k]
            element, index = self._solved.branches.loc[tap.branch]
            winding = self.network.branches.winding[tap.branch]
            ratio = self._point.ratio[0, column] if column < len(self.study.taps) else tap.built
            factor = 1 + moved[:, k] * tap.built / ratio
            ends.setdefault((element, winding or _TERMINALS[element][tap.side]), []).append((index, factor))
        for (element, end), taps in ends.items():
            index, factors = zip(*taps, strict=True)
            copies.turn(element, np.array(index), end, np.transpose(factors))

    @cached_property
    def _growth(self) -> dict[int, tuple[complex, complex]] | None:
        growth, buses = self.study.growth, self.network.buses.node.drop_duplicates()
        return None if growth is None else {bus: tuple(growth[:, node]) for bus, node in buses.items()}

    @cached_property
    def _elements(self) -> dict[str, Element]:
        """By our name for it, each element of the net."""
        assert self._solved is not None
        ours, theirs = (pd.concat([each.units, each.branches]) for each in (self.network, self._solved))
        names = (f"{element} {index}" for element, index in zip(ours.element, ours["index"], strict=True))
        return dict(zip(names, zip(theirs.element, theirs["index"], strict=True), strict=True))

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

    def _by_bus(self, voltage: np.ndarray) -> np.ndarray:
        """From (rows, nodes) to (rows, the net's buses), with 1 pu where we have no voltage."""
        assert self._solved is not None
        buses, table = self.network.buses, self._solved.net.bus
        spread = np.ones((len(voltage), len(table)), complex)
        spread[:, _positions(table, buses.index)] = np.nan_to_num(voltage[:, buses.node.to_numpy()], nan=1.0)
        return spread

    def _run(self, net: Any, voltage: np.ndarray) -> bool:
        """From our voltages: a large network may not converge from any others, or may find a collapsed solution.

        pandapower guesses the nodes inside elements for itself. If that fails or collapses one, its own start is tried.
        """
        from_ours = run_power_flow(net, self.tolerance, voltage.ravel()) and not has_collapsed_node(net)
        return from_ours or run_power_flow(net, self.tolerance)

    def _read(
        self, net: Any, labels: _Labels, voltage: np.ndarray, from_power: np.ndarray, to_power: np.ndarray
    ) -> None:
        """Write pandapower's voltages and flows into arrays with a row for each copy of the network in `net`."""
        buses = self.network.buses
        positions = _positions(net.res_bus, labels("bus", buses.index.to_numpy()).ravel())
        voltage[:, buses.node.to_numpy()] = solved_voltages(net)[positions].reshape(len(voltage), -1)
        for power, columns in (from_power, self._from_flows), (to_power, self._to_flows):
            for column in columns:
                power[:, column.rows] = column.power(net, labels(column.element, column.labels)) / self.network.base_mva
