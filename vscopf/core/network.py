"""A user's network as labelled tables, the same whichever format it came in."""

import re
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from vscopf._util.errors import InputError, suggest
from vscopf.core.costs import Cost, FuelBill, Zones
from vscopf.core.devices import Regulator

ROUNDING_PU = 1e-9  # by which a set point may pass its bus's limit
TABLES = ("buses", "nodes", "branches", "units", "regulators", "areas", "zones")
GENERATORS = ("ext_grid", "gen", "sgen")  # the units that a study can change or lose; the others only hold a voltage

LOAD_SHARES = ("current_mw", "current_mvar", "impedance_mw", "impedance_mvar")  # columns of `nodes`


def _no_rows(*columns: str) -> Any:
    return field(default_factory=lambda: pd.DataFrame(columns=list(columns)))


@dataclass(frozen=True, eq=False)
class Network:
    """The parts in service. A *bus* is the user's; a *node* is electrical, numbered from 0.

    Closed switches join several buses into one node. Star points and open line ends are nodes without a bus.

    buses     by the user's number: name, node, area, zone, shunt_mw, shunt_mvar (its own shunt elements, at 1 pu),
              load_area and load_zone (where its load counts)
    nodes     label, base_kv, load_mw, load_mvar (these grow), fixed_mw, fixed_mvar (drawn too, but do not grow),
              shunt_mw, shunt_mvar, vm_min, vm_max, vm_pu, va_degree (a first guess; fixed at a slack); the parts of the
              load that are of constant current and of constant impedance, current_mw, current_mvar, impedance_mw and
              impedance_mvar, as drawn at the voltage load_vm_pu
    branches  element, index, winding, name, from_node, to_node; per unit z, z_back, y_from, y_to of a π section
              behind ratio and shift_degree on the from side; the limits rating_mva, angle_min_degree and
              angle_max_degree; nameplate_mva, a rating that the network does not make a limit; the emergency
              ratings rating_b_mva and rating_c_mva; rated_vm_from and rated_vm_to, NaN where the ratings limit power,
              else they limit current, and are the MVA that it carries at this per-unit voltage;
              tap_side (0 from, 1 to, -1 not stated), tap_ratio, tap_min, tap_max, tap_positions, and tap_fault,
              the reason why the tap cannot be a control, or ""; file_id, such as "4031-4041 1", if the file has such
              names; and part_of, the name of a line or transformer of several branches, or ""
    units     element, index, end, name, bus, node, p_mw, q_mvar, p_min_mw, p_max_mw, q_min_mvar, q_max_mvar, slack,
              regulates (holds its node's voltage), controllable, cost (a `Cost` or None), zones_mw,
              emission (α, β, γ, ω, μ of α + β P + γ P² + ω exp(μ P) in t/h with P in MW, or None),
              q_per_p (the fixed ratio Q/P of a dispatchable load, else NaN), q_curve (it has a capability curve),
              scheduled_mw (what the end of a DC line injects, else 0), file_id
    regulators  the fields of `Regulator`. A plant need not be listed if it holds its own bus alone. What a shunt, an
              SVC or a STATCOM is set to is part of its bus's shunt_mvar
    areas     by number: name, export_mw (its scheduled interchange); and zones, by number: name

    Each `end` of a DC line, "from" or "to", is a unit that holds its node's voltage and has no output to dispatch.
    """

    origin: str  # the file or name, for messages
    family: str  # "matpower" or "pandapower"
    source: Any  # the `Case` or pandapower net that it was read from
    base_mva: float
    buses: pd.DataFrame
    nodes: pd.DataFrame
    branches: pd.DataFrame
    units: pd.DataFrame
    unmodelled: tuple[str, ...] = ()  # what would change an optimum, though not a margin
    notes: tuple[str, ...] = ()  # sentences on how the network was understood, for a result to print
    doubts: tuple[str, ...] = ()  # sentences on where it may not be the user's grid, which a verdict repeats
    regulators: pd.DataFrame = _no_rows(*Regulator._fields)
    areas: pd.DataFrame = _no_rows("name", "export_mw")
    zones: pd.DataFrame = _no_rows("name")

    def copy(self) -> "Network":
        """The same network, with tables of its own."""
        return replace(self, **{name: getattr(self, name).copy() for name in TABLES})

    def listed_regulators(self) -> list[Regulator]:
        """The rows of `regulators`."""
        return [Regulator(*row) for row in self.regulators.itertuples(index=False)] if len(self.regulators) else []

    @cached_property
    def ends(self) -> np.ndarray:
        """(branches, 2) nodes."""
        return self.branches[["from_node", "to_node"]].to_numpy(int)

    @cached_property
    def admittance(self) -> np.ndarray:
        """(branches, 4): from-from, from-to, to-from, to-to."""
        z, z_back, y_from, y_to = (self.branches[name].to_numpy(complex) for name in ("z", "z_back", "y_from", "y_to"))
        ratio = self.branches.ratio.to_numpy(float)
        turn = ratio * np.exp(1j * np.radians(self.branches.shift_degree.to_numpy(float)))
        return np.stack([(1 / z + y_from) / ratio**2, -1 / z / turn.conj(), -1 / z_back / turn, 1 / z_back + y_to], 1)

    @cached_property
    def shunt_admittance(self) -> np.ndarray:
        """(nodes,) complex, per unit: that of the shunts that are fixed."""
        return (self.nodes.shunt_mw + 1j * self.nodes.shunt_mvar).to_numpy() / self.base_mva

    @cached_property
    def rated_vm(self) -> np.ndarray:
        """(branches, 2): the voltage for which each end's rating of current is stated; NaN for a rating of power."""
        return self.branches[["rated_vm_from", "rated_vm_to"]].to_numpy(float)

    @cached_property
    def slack(self) -> np.ndarray:
        """(nodes,) bool."""
        return np.isin(np.arange(len(self.nodes)), self.units.node[self.units.slack])

    @cached_property
    def has_bus(self) -> np.ndarray:
        """(nodes,) bool."""
        return np.isin(np.arange(len(self.nodes)), self.buses.node)

    @cached_property
    def is_load(self) -> np.ndarray:
        """(units,) bool: the dispatchable loads."""
        return self.units.q_per_p.notna().to_numpy()

    @cached_property
    def is_generator(self) -> np.ndarray:
        """(units,) bool: neither a dispatchable load, nor there only to hold a voltage."""
        return self.units.element.isin(GENERATORS).to_numpy() & ~self.is_load

    @cached_property
    def is_dispatchable(self) -> np.ndarray:
        """(units,) bool: those whose output the dispatch decides."""
        return (self.units.controllable | self.units.slack).to_numpy(bool)

    @cached_property
    def capacity_mw(self) -> np.ndarray:
        """(units,): the most that each can give. One that is not dispatched gives what it gives today."""
        return self.units.p_max_mw.where(self.is_dispatchable, self.units.p_mw).to_numpy(float)

    @cached_property
    def costs(self) -> list[Cost]:
        """Each unit's cost curve. A unit without one is free, as in pandapower."""
        return [Cost() if cost is None else cost for cost in self.units.cost]

    @cached_property
    def fuel_bill(self) -> FuelBill:
        """The total of `costs`, for a batch of outputs in MW."""
        return FuelBill(self.costs)

    @cached_property
    def prohibited_zones(self) -> Zones:
        """The zones of all the units, for a batch of outputs in MW."""
        return Zones(self.units.p_min_mw.to_numpy(), self.units.p_max_mw.to_numpy(), list(self.units.zones_mw))

    def at_nodes(self, by_unit: np.ndarray) -> np.ndarray:
        """Sum (..., units) into (..., nodes)."""
        total = np.zeros((*by_unit.shape[:-1], len(self.has_bus)), by_unit.dtype)
        for units, nodes in self._units_by_rank:
            total[..., nodes] += by_unit[..., units]
        return total

    @cached_property
    def _units_by_rank(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """The first unit of each node, then the second, and so on, with their nodes. No node comes twice in a rank."""
        node = self.units.node.to_numpy(int)
        rank = self.units.groupby("node").cumcount().to_numpy()
        return [(np.flatnonzero(rank == k), node[rank == k]) for k in range(rank.max() + 1)]

    @cached_property
    def branch_ids(self) -> list[str]:
        """Such as 'line 4'. The windings of a three-winding transformer share one."""
        return _ids(self.branches)

    @cached_property
    def unit_ids(self) -> list[str]:
        """Such as 'gen 2'."""
        return [f"{unit} {end}".rstrip() for unit, end in zip(_ids(self.units), self.units.end, strict=True)]

    @cached_property
    def branch_buses(self) -> list[str]:
        """Such as '6-9'."""
        label = self.nodes.label.to_numpy()
        return [f"{label[near]}-{label[far]}" for near, far in self.ends]

    @cached_property
    def unit_labels(self) -> list[str]:
        """'bus 2' for a unit alone on its bus, else such as 'bus 2, gen 7'."""
        shared = self.units.bus.duplicated(keep=False)
        rows = zip(self.units.bus, self.unit_ids, shared, strict=True)
        return [f"bus {bus}, {unit}" if several else f"bus {bus}" for bus, unit, several in rows]

    @cached_property
    def branch_labels(self) -> list[str]:
        """'6-9' for the only branch between its buses, else such as '6-9 (line 4)'."""
        shared = pd.DataFrame(np.sort(self.ends, axis=1)).duplicated(keep=False)
        rows = zip(self.branch_buses, self.branch_ids, shared, strict=True)
        return [f"{buses} ({branch})" if several else buses for buses, branch, several in rows]

    @cached_property
    def contradictions(self) -> tuple[str, ...]:
        """A sentence for each limit that no value can meet, or that cannot be kept. A margin does without them."""
        units, nodes, branches = self.units, self.nodes, self.branches
        unit = np.array([f"{name} on bus {bus}" for name, bus in zip(self.unit_ids, units.bus, strict=True)])
        bus, branch = "bus " + nodes.label.to_numpy(object), np.array(self.branch_ids)
        found = [
            *_empty_ranges(unit, units.p_min_mw, units.p_max_mw),
            *_empty_ranges(unit, units.q_min_mvar, units.q_max_mvar),
            *_empty_ranges(bus, nodes.vm_min, nodes.vm_max),
            *_empty_ranges(branch, branches.angle_min_degree, branches.angle_max_degree, reach=180),
        ]
        for values, names in (nodes.vm_max, bus), (branches.rating_mva, branch):
            for row in np.flatnonzero(values <= 0):
                found.append(f"{names[row]}: {values.name} = {values[row]:g} must be positive")
        for row in np.flatnonzero(~self.is_dispatchable):
            for start, end in units.zones_mw[row]:
                if start < units.p_mw[row] < end:
                    zone = f"inside its prohibited zone of {start:g} to {end:g} MW"
                    found.append(f"{unit[row]}: it is not controllable, and its {units.p_mw[row]:g} MW is {zone}")
        for row in np.flatnonzero(units.q_curve & (units.controllable | units.regulates)):
            found.append(f"{unit[row]}: it has a reactive capability curve, which vscopf cannot optimise with")
        return tuple(found)

    def load_polynomials(self) -> np.ndarray:
        """(nodes, 3) complex MVA: what each load draws beyond its stated figure, as a polynomial in its voltage."""
        shares = np.array(self.nodes[list(LOAD_SHARES)], float, order="C").view(complex)
        return np.c_[-shares.sum(axis=1), shares / self.nodes.load_vm_pu.to_numpy()[:, None] ** [1, 2]]

    def doubt_lines(self) -> list[str]:
        """The `doubts` as a report gives them."""
        return [f"Doubt about the network: {doubt}." for doubt in self.doubts]

    def find_bus(self, bus: int | str, where: str) -> int:
        """The number of the bus with this number or name."""
        found = self.buses.index[self.buses.name == bus if isinstance(bus, str) else self.buses.index == bus]
        if len(found) == 1:
            return int(found[0])
        if isinstance(bus, str):
            problem = f"{len(found) or 'no'} buses in service in {self.origin} have that name"
            raise InputError(f"{where}: bus {bus!r}: {problem}; give the bus's number, without quotes")
        numbers = f"its buses run from {self.buses.index.min()} to {self.buses.index.max()}"
        raise InputError(f"{where}: bus {bus} is not a bus in service in {self.origin}; {numbers}")

    def find_branch(self, name: str, where: str) -> list[int]:
        """The rows of the one element called '6-9' (either way round), 'line 4' or '6-9 (line 4)'."""
        text = " ".join(name.lower().split())
        if pair := bus_pair(text):
            nodes = sorted(self.buses.node[self.find_bus(bus, where)] for bus in pair)
            rows = np.flatnonzero((np.sort(self.ends, axis=1) == nodes).all(axis=1)).tolist()
            if len(rows) > 1:
                choices = " or ".join(repr(self.branch_ids[row]) for row in rows)
                raise InputError(f"{where}: {len(rows)} branches join {name}; name one as {choices}, or by its circuit")
            if not rows:
                raise InputError(f"{where}: no branch in service joins {name} in {self.origin}")
            return rows
        text = text.rpartition("(")[2].removesuffix(")")
        if rows := [row for row, branch in enumerate(self.branch_ids) if branch == text]:
            return rows
        hint = suggest(text, self.branch_ids[:1000]) if self.branch_ids else "it has no branches"
        raise InputError(f"{where}: {name!r} is not in service in {self.origin}; {hint[:200]}")


def bus_pair(name: str) -> tuple[int, int] | None:
    """(6, 9) for '6-9'."""
    match = re.fullmatch(r"\s*(\d{1,18})\s*[-–]\s*(\d{1,18})\s*", name)
    return (int(match[1]), int(match[2])) if match else None


def _ids(table: pd.DataFrame) -> list[str]:
    return [f"{element} {index}" for element, index in zip(table.element, table["index"], strict=True)]


def _empty_ranges(names: np.ndarray, low: pd.Series, high: pd.Series, reach: float = np.finfo(float).max) -> list[str]:
    """The rows in which no value, of size up to `reach`, lies between the limits."""
    found = []
    for row in np.flatnonzero(low.clip(lower=-reach) > high.clip(upper=reach)):
        relation = "is above" if low[row] > high[row] else "leaves no possible value up to"
        found.append(f"{names[row]}: {low.name} = {low[row]:g} {relation} {high.name} = {high[row]:g}")
    return found
