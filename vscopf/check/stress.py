"""A solved pandapower net after an outage and under more load, worked out from the net's own tables. In MW and MVAr.

This repeats `engine.injections` and `engine.islands` on purpose, and shares no code or figures with them. The
final check rests on it, so that a mistake in either one shows as a disagreement.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from vscopf.formats.pandapower.net_units import column
from vscopf.formats.pandapower.regulators import LOAD_PARTS
from vscopf.formats.pandapower.runpp import solved_voltages
from vscopf.report.verdict import SlackOutput

Element = tuple[str, int]  # a table of the net, and an index in it
_GROWING = {"load": 1, "motor": 1, "asymmetric_load": 1, "asymmetric_sgen": -1}  # and the sign of what each draws
_UNITS = (("ext_grid", ""), ("gen", ""), ("sgen", ""), ("dcline", "from_"), ("dcline", "to_"))


class NetUnits(NamedTuple):
    """External grids, generators, static generators and the ends of DC lines, at the net's solution."""

    table: np.ndarray
    label: np.ndarray  # the index in that table
    bus: np.ndarray  # a position in `net.bus`. Of buses that closed switches join, the first stands for all
    p: np.ndarray
    q: np.ndarray
    p_min: np.ndarray  # this and the next are `p` for one that is not dispatched
    p_max: np.ndarray
    q_min: np.ndarray
    q_max: np.ndarray
    is_slack: np.ndarray
    is_load: np.ndarray  # a dispatchable one


class Stressed(NamedTuple):
    """The net in one case, at one loading."""

    switched_out: Sequence[Element]
    area: np.ndarray  # by bus: a number that connected buses share, or -1 for one that is cut off
    slack: np.ndarray  # by unit, bool
    output: np.ndarray  # by unit, before the slacks add what is missing
    power: np.ndarray  # by bus, complex: the injection, without that and without the Q that holds a voltage
    held: np.ndarray  # by bus, bool
    own_slack: np.ndarray  # by bus, bool: held by one of the net's own slacks, which is free of its limits
    q_min: np.ndarray  # by bus, of the units that hold it
    q_max: np.ndarray
    spare: np.ndarray  # by area: what its generators could add to `output`
    overdrawn: float  # by how much a transfer passes the headroom of its source


class Transfer(NamedTuple):
    """A study's, by bus numbers and by the net's elements."""

    sink: Sequence[int]
    source: Sequence[Element]
    by_headroom: bool


class Response(NamedTuple):
    """What the caller says of one case, by bus. Each is taken as a fixed figure, for the caller to test afterwards."""

    magnitude: np.ndarray  # at which loads that depend on voltage draw their power
    mvar: np.ndarray  # that SVCs, STATCOMs and switched shunts generate beyond what the net's shunts do


class NoPowerFlowError(Exception):
    """A case has an island without a unit to balance it, or `runpp` does not converge."""


class NetUnderStress:
    """`net` has been through `runpp`. `growth` is the study's own, if it has one: generation and load by bus number."""

    def __init__(
        self,
        net: Any,
        by_headroom: bool,
        growth: dict[int, tuple[complex, complex]] | None,
        transfer: Transfer | None = None,
        dependent_loads: bool = False,
        limited_slacks: Sequence[int] = (),
    ) -> None:
        self.net = net
        self._by_headroom = by_headroom
        self._transfer = transfer
        self._limited_slacks = limited_slacks  # the buses of those that keep their reactive limits
        self._load_parts = net.get(LOAD_PARTS, ()) if dependent_loads else ()
        self.voltage = solved_voltages(net)  # by bus; those of the plants are their set points
        self._supplied = np.isfinite(self.voltage)
        _, first, joined = np.unique(net._pd2ppc_lookups["bus"][net.bus.index], return_index=True, return_inverse=True)
        self._first_joined = first[joined]
        tables = [self._read(element, end) for element, end in _UNITS if len(net[element])]
        self.units = NetUnits(*map(np.concatenate, zip(*tables, strict=True)))
        self._is_generator = (self.units.table != "dcline") & ~self.units.is_load

        drawn = [sign * self._drawn(table, f"res_{table}", "p_mw", "q_mvar") for table, sign in _GROWING.items()]
        drawn += [self._drawn(table, table, "ps_mw", "qs_mvar") for table in ("ward", "xward")]
        self._load = np.sum(drawn, axis=0)
        self._storage = self._drawn("storage", "res_storage", "p_mw", "q_mvar")
        self._growth = None
        if growth is not None:
            at = self._positions(list(growth))
            self._growth = [self._by_bus(at, each) for each in zip(*growth.values(), strict=True)]

    def _positions(self, buses: Any) -> np.ndarray:
        return self._first_joined[self.net.bus.index.get_indexer(buses)]

    def _by_bus(self, positions: np.ndarray, values: Any) -> np.ndarray:
        total = np.zeros(len(self._supplied), np.result_type(np.asarray(values), float))
        np.add.at(total, positions, values)
        return total

    def _drawn(self, element: str, source: str, p: str, q: str) -> np.ndarray:
        """The complex power that the elements of one table draw, by bus."""
        table, figures = self.net[element], self.net[source]
        if not len(table):
            return np.zeros(len(self._supplied), complex)
        power = np.nan_to_num(figures[p].to_numpy(float) + 1j * figures[q].to_numpy(float))
        return self._by_bus(self._positions(table.bus), power * table.in_service.to_numpy(bool))

    def _read(self, element: str, end: str) -> NetUnits:
        table = self.net[element]
        results = self.net[f"res_{element}"]
        sign = -1 if end else 1
        p, q = (sign * results[name].to_numpy(float) for name in (f"p_{end}mw", f"q_{end}mvar"))
        is_slack = column(table, "slack", 0) != 0 if element == "gen" else np.full(len(table), element == "ext_grid")
        dispatched = is_slack | (column(table, "controllable", element == "gen") != 0) & (not end)
        is_load = np.isfinite(column(table, "q_per_p", np.nan)) & (element == "sgen")
        units = NetUnits(
            table=np.full(len(table), element),
            label=table.index.to_numpy(),
            bus=self._positions(table[f"{end}bus"]),
            p=p,
            q=q,
            p_min=np.where(dispatched | is_load, column(table, "min_p_mw", -np.inf), p),
            p_max=np.where(dispatched, column(table, "max_p_mw", np.inf), p),
            q_min=column(table, f"min_q_{end}mvar", -np.inf),
            q_max=column(table, f"max_q_{end}mvar", np.inf),
            is_slack=is_slack,
            is_load=is_load,
        )
        connected = table.in_service.to_numpy(bool) & self._supplied[units.bus]
        return NetUnits(*(field[connected] for field in units))

    @cached_property
    def _graph(self) -> Any:
        from pandapower.topology import create_nxgraph

        return create_nxgraph(self.net, include_dclines=False)

    @cached_property
    def _edges(self) -> dict[Element, list[tuple]]:
        edges: dict[Element, list[tuple]] = {}
        for edge in self._graph.edges(keys=True):
            edges.setdefault(edge[2], []).append(edge)
        return edges

    def _parts(self, switched_out: Sequence[Element]) -> np.ndarray:
        """By bus: a number that connected buses share."""
        from networkx import connected_components

        edges = [edge for element in switched_out for edge in self._edges.get(element, ())]
        self._graph.remove_edges_from(edges)
        parts = list(connected_components(self._graph))
        self._graph.add_edges_from(edges)
        part = np.full(len(self._supplied), -1)
        for number, buses in enumerate(parts):
            part[self.net.bus.index.get_indexer(list(buses))] = number
        return np.where(self._supplied, part, -1)

    @cached_property
    def _islands(self) -> np.ndarray:
        return self._parts([]) if self.units.is_slack.sum() > 1 else np.where(self._supplied, 0, -1)

    def case(self, switched_out: Sequence[Element], loading: float, response: Response) -> Stressed:
        """Without these elements, and with load and generation grown by `loading`."""
        units = self.units
        running = np.ones(len(units.p), bool)
        for table, label in switched_out:
            running &= (units.table != table) | (units.label != label)
        area, home, slack = self._what_goes_on(self._parts(switched_out) if switched_out else self._islands, running)
        live = area >= 0
        running &= live[units.bus]
        is_dc = units.table == "dcline"
        running &= ~(is_dc & np.isin(units.label, units.label[is_dc & ~running]))

        output = units.p * running
        if self._by_headroom:
            for each in np.unique(area[live]):
                here = home[units.bus] == each
                cut_off = (self._load + self._storage).real[(home == each) & ~live].sum()
                output = output + self._picked_up(units.p[here & ~running].sum() - cut_off, here & running, slack)
        output, q, load, overdrawn = self._grown(output, running, slack, live, loading, response.magnitude)
        load = load - 1j * self._by_bus(self._first_joined, response.mvar)

        holds = running & (units.table != "sgen")
        power = self._by_bus(units.bus, output + 1j * q * (running & ~holds)) - (load + self._storage) * live
        held, q_min, q_max = (self._by_bus(units.bus[holds], each[holds]) for each in (holds, units.q_min, units.q_max))
        generators = running & self._is_generator
        spare = np.bincount(area[units.bus[generators]], (units.p_max - output)[generators], area.max() + 1)
        own_slack = self._by_bus(units.bus, slack & units.is_slack) > 0
        own_slack[self._positions(self._limited_slacks)] = False
        return Stressed(switched_out, area, slack, output, power, held > 0, own_slack, q_min, q_max, spare, overdrawn)

    def plant_outputs(self, case: Stressed, added: np.ndarray) -> np.ndarray:
        """(3, buses), per unit: each plant's reactive output and its limits; NaN without one, or at a slack."""
        figures = np.where(case.held & ~case.own_slack, [added.imag, case.q_min, case.q_max], np.nan)
        return figures[:, self._first_joined] / self.net.sn_mva

    def shortfall(self, case: Stressed, added: np.ndarray) -> float:
        """Per unit, in the worst area: what the slacks add, less what all the generators could."""
        at = self.units.bus[case.slack]
        short = np.bincount(case.area[at], added[at].real, len(case.spare)) - case.spare
        return short[case.area[at]].max() / self.net.sn_mva

    def slack_outputs(self, case: Stressed, added: np.ndarray) -> list[SlackOutput]:
        """Two for each slack."""
        units, outputs = self.units, []
        for unit in np.flatnonzero(case.slack):
            at = units.bus[unit]
            bus, p = int(self.net.bus.index[at]), case.output[unit] + added[at].real
            outputs.append(SlackOutput(bus, "MW", p, units.p_min[unit], units.p_max[unit]))
            outputs.append(SlackOutput(bus, "MVAr", added[at].imag, case.q_min[at], case.q_max[at]))
        return outputs

    def _what_goes_on(self, part: np.ndarray, running: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """By bus, its part or -1, and the part that makes up for it; and by unit, whether it is a slack."""
        units = self.units
        area = np.full(len(part), -1)
        home = np.full(len(part), -1)
        slack = units.is_slack & running
        demand = self._load.real - self._by_bus(units.bus[units.is_load], units.p_min[units.is_load])
        load = np.bincount(part[self._supplied], demand[self._supplied]).round(6)
        for island in np.unique(self._islands[self._supplied]):
            inside = self._islands == island
            able = np.flatnonzero(running & inside[units.bus] & np.isin(units.table, ["ext_grid", "gen"]))
            if not len(able):
                raise NoPowerFlowError
            leader = max(able, key=lambda unit: (load[part[units.bus[unit]]], slack[unit], units.p_max[unit]))
            if not slack[leader]:
                slack[inside[units.bus]] = False
                slack[leader] = True
            goes_on = inside & np.isin(part, part[units.bus[slack]])
            area[goes_on], home[inside] = part[goes_on], part[units.bus[leader]]
        return area, np.where(area >= 0, area, home), slack

    def _picked_up(self, missing: float, here: np.ndarray, slack: np.ndarray) -> np.ndarray:
        """By unit: its share of the power that is `missing` among the units `here`, or of a surplus."""
        units = self.units
        room = np.maximum(units.p_max - units.p if missing > 0 else units.p - units.p_min, 0)
        if np.isinf(room[here & slack]).any():
            return np.zeros(len(room))
        room = np.where(here & self._is_generator & (units.p_max > 0) & np.isfinite(room), room, 0)
        return np.sign(missing) * room * (1 if abs(missing) >= room.sum() else abs(missing) / room.sum())

    def _load_at(self, magnitude: np.ndarray) -> np.ndarray:
        """The load of each bus at these voltages."""
        load = self._load.copy()
        for part, at in zip(self._load_parts, self._positions([each["bus"] for each in self._load_parts]), strict=True):
            rise = magnitude[at] / part["load_vm_pu"]
            load[at] += complex(part["current_mw"], part["current_mvar"]) * (rise - 1)
            load[at] += complex(part["impedance_mw"], part["impedance_mvar"]) * (rise**2 - 1)
        return load

    def _grown(
        self,
        output: np.ndarray,
        running: np.ndarray,
        slack: np.ndarray,
        live: np.ndarray,
        loading: float,
        magnitude: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
        """The units' P and Q, the load by bus, and `Stressed.overdrawn`."""
        units, load = self.units, self._load_at(magnitude)
        if self._growth is not None:
            generation, more_load = self._growth
            ramping = running & (self._is_generator | ~np.isin(units.bus, units.bus[self._is_generator]))
            ramp = generation.real[units.bus] * ramping / np.maximum(self._by_bus(units.bus, ramping), 1)[units.bus]
            return output + loading * ramp, units.q, load + loading * more_load, 0.0
        if self._transfer is None:
            more_p, more_q = loading * (units.table != "dcline"), loading * units.is_load
            return output * (1 + more_p), units.q * (1 + more_q), load * (1 + loading), 0.0

        sink, source, by_headroom = self._transfer
        grows = loading * (np.isin(np.arange(len(load)), self._positions(sink)) & live)
        more = grows[units.bus] * units.is_load
        wanted = grows @ self._load.real - more @ output
        supplies = running & [each in source for each in zip(units.table.tolist(), units.label.tolist(), strict=True)]
        room = np.maximum(np.where(units.p_max > 0, units.p_max - output, 0) if by_headroom else output, 0)
        unlimited = np.isinf(room[supplies & slack]).any()
        room = np.where(supplies & np.isfinite(room) & ~unlimited, room, 0)
        overdrawn = wanted - room.sum() if by_headroom and not unlimited else 0.0
        return (
            output * (1 + more) + wanted * room / (room.sum() or 1),
            units.q * (1 + more),
            load * (1 + grows),
            overdrawn,
        )
