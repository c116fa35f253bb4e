"""The limits (4) to (8) as one list for each kind of case. The evaluator, IPOPT, the cones and the check read it."""

from collections.abc import Iterator, Sequence
from enum import Enum
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from vscopf.formulation.cases import States
from vscopf.formulation.per_unit import System
from vscopf.model.costs import Zones
from vscopf.model.network import Network
from vscopf.model.outages import INTACT, Outage
from vscopf.model.points import Points

TOLERANCE = 1e-6  # per unit: the final check counts a smaller violation as none
SEARCH_TOLERANCE = TOLERANCE / 2  # a search converges onto this edge, and rounding must not then fail the check
BINDING = 1e-4  # per unit: this close to a limit, a point sits on it
COLUMNS = ["value", "lower", "upper", "violation", "unit", "excess_pu"]  # of a table of limits


class Quantity(Enum):
    """What a limit is on. Each has a line in `Limits._measure`, and one in `Program.keep`."""

    OUTPUT = "by unit"
    ZONE_DEPTH = "by zone"
    PLANT_Q = "by node, of its plant"
    STATIC_Q = "by unit, of one that holds no voltage"
    VOLTAGE = "by node"
    FLOW = "by branch, at its heavier end"
    ANGLE = "by branch, across it"
    SHORTFALL = "of generation, in the area where it is worst"


class Limit(NamedTuple):
    """One kind of limit at several places. The bounds are in `unit`, of which `scale` make one per unit."""

    name: str
    quantity: Quantity
    rows: np.ndarray  # of the units, zones, nodes or branches
    at: np.ndarray  # their labels
    lower: np.ndarray
    upper: np.ndarray
    unit: str
    scale: float


def _limit(
    name: str, quantity: Quantity, where: ArrayLike, labels: ArrayLike, lower: ArrayLike, upper: ArrayLike, base: float
) -> Limit:
    """The limit at the rows for which `where` is true. The other arrays cover all rows."""
    units = {
        Quantity.PLANT_Q: ("MVAr", base),
        Quantity.STATIC_Q: ("MVAr", base),
        Quantity.VOLTAGE: ("pu", 1.0),
        Quantity.FLOW: ("MVA", base),
        Quantity.ANGLE: ("°", 180 / np.pi),
    }
    where, labels, lower, upper = np.broadcast_arrays(where, np.asarray(labels, str), lower, upper)
    rows = np.flatnonzero(where)
    return Limit(name, quantity, rows, labels[rows], lower[rows], upper[rows], *units.get(quantity, ("MW", base)))


def intact_limits(system: System) -> "Limits":
    """What must hold before any outage."""
    network, base = system.network, system.base_mva
    units, nodes, branches = network.units, network.nodes, network.branches
    unit, bus, branch = network.unit_labels, "bus " + nodes.label, network.branch_labels
    zones = _zones(network)
    edges = zip(zones.unit, zones.start, zones.end, strict=True)
    zone = [f"{unit[owner]}, {start:g} to {end:g} MW" for owner, start, end in edges]
    plants = system.held & network.has_bus
    static = units.controllable & ~system.regulates & ~network.is_load
    least, most = branches.angle_min_degree, branches.angle_max_degree
    limits = [
        _limit("output", Quantity.OUTPUT, system.dispatchable, unit, units.p_min_mw, units.p_max_mw, base),  # (4)
        _limit("depth in zone", Quantity.ZONE_DEPTH, True, zone, -np.inf, 0.0, base),  # (4)
        _limit("reactive output", Quantity.PLANT_Q, plants, bus, system.q_min * base, system.q_max * base, base),  # (5)
        _limit("reactive output", Quantity.STATIC_Q, static, unit, units.q_min_mvar, units.q_max_mvar, base),  # (5)
        _limit("voltage", Quantity.VOLTAGE, network.has_bus, bus, nodes.vm_min, nodes.vm_max, base),  # (7)
        _limit("flow", Quantity.FLOW, np.isfinite(branches.rating_mva), branch, -np.inf, branches.rating_mva, base),
        _limit("angle", Quantity.ANGLE, np.isfinite(least) | np.isfinite(most), branch, least, most, base),
    ]
    return Limits(system, limits)


def outage_limits(system: System) -> "Limits":
    """What must hold after each outage, besides the margin."""
    network, after, base = system.network, system.study.after_outage, system.base_mva
    banded = network.has_bus & np.isfinite([after.vm_min, after.vm_max]).any()
    rating = np.inf if after.rating_mva is None else after.rating_mva
    bus, branch, by_headroom = "bus " + network.nodes.label, network.branch_labels, after.pickup == "headroom"
    limits = [
        _limit("voltage after outage", Quantity.VOLTAGE, banded, bus, after.vm_min, after.vm_max, base),
        _limit("flow after outage", Quantity.FLOW, np.isfinite(rating), branch, -np.inf, rating, base),
        _limit("shortfall after outage", Quantity.SHORTFALL, [by_headroom], "generation", -np.inf, 0.0, base),
    ]
    return Limits(system, limits)


def _zones(network: Network) -> Zones:
    units = network.units
    return Zones(units.p_min_mw.to_numpy(), units.p_max_mw.to_numpy(), list(units.zones_mw))


class Flows:
    """The load on some branches, as their ratings count it: at the heavier end, in power or in current.

    A current counts as the power that it would carry at the voltage for which the rating is stated. A star point
    is not a terminal, so it has no rating.
    """

    def __init__(self, network: Network, rows: np.ndarray) -> None:
        self.rows = rows
        self.nodes = network.ends[rows].T  # this and the next two: (2, rows), the from end first
        self.is_terminal = network.has_bus[self.nodes]
        self.rated_vm = network.branches[["rated_vm_from", "rated_vm_to"]].to_numpy(float)[rows].T
        self._any_current = np.isfinite(self.rated_vm).any()

    def __call__(self, points: Points | States) -> np.ndarray:
        """(points, rows), per unit."""
        ends = []
        for side, power in enumerate((points.from_power, points.to_power)):
            load = np.abs(power[:, self.rows]) * self.is_terminal[side]
            if self._any_current:
                by_current = load * self.rated_vm[side] / np.abs(points.voltage[:, self.nodes[side]])
                load = np.where(np.isnan(self.rated_vm[side]), load, by_current)
            ends.append(load)
        return np.maximum(*ends)


class Limits:
    """A list of limits. Each place of each limit is one column of a measurement, between `lower` and `upper`."""

    def __init__(self, system: System, limits: Sequence[Limit]) -> None:
        self._system, self.zones = system, _zones(system.network)
        self._limits = [limit for limit in limits if len(limit.rows)]
        (self._flows,) = [Flows(system.network, limit.rows) for limit in limits if limit.quantity is Quantity.FLOW]

        def by_column(field: str) -> np.ndarray:
            return np.concatenate([np.broadcast_to(getattr(limit, field), len(limit.rows)) for limit in limits])

        self.index = pd.MultiIndex.from_arrays([by_column("name"), by_column("at")], names=["limit", "at"])
        self._shown = {field: by_column(field) for field in ("lower", "upper", "unit")}
        self._scale = by_column("scale")
        self.lower, self.upper = self._shown["lower"] / self._scale, self._shown["upper"] / self._scale

    def __iter__(self) -> Iterator[Limit]:
        return iter(self._limits)

    def __len__(self) -> int:
        return len(self.lower)

    def _measure(self, limit: Limit, points: Points | States) -> np.ndarray:
        system, rows = self._system, limit.rows
        match limit.quantity, points:
            case Quantity.VOLTAGE, _:
                return np.abs(points.voltage[:, rows])
            case Quantity.FLOW, _:
                return self._flows(points)
            case Quantity.ANGLE, _:
                near, far = system.grid.ends[rows].T
                return np.angle(points.voltage[:, near] * points.voltage[:, far].conj())
            case Quantity.SHORTFALL, States(shortfall=shortfall):
                return shortfall[:, None]
            case Quantity.OUTPUT, Points(p=p):
                return p[:, rows]
            case Quantity.ZONE_DEPTH, Points(p=p):
                return self.zones.depth(p * system.base_mva) / system.base_mva
            case Quantity.PLANT_Q, Points(q=q):
                return system.plant_q(q)[:, rows]
            case Quantity.STATIC_Q, Points(q=q):
                return q[:, rows]
        raise NotImplementedError(f"{limit.name} is not measured after an outage")

    def measure(self, points: Points | States) -> np.ndarray:
        """(points, columns), per unit."""
        none = np.empty((len(points.voltage), 0))
        return np.concatenate([none, *(self._measure(limit, points) for limit in self)], axis=1)

    def excess(self, values: np.ndarray) -> np.ndarray:
        """By how much each measured value passes its limit; negative where there is room."""
        with np.errstate(invalid="ignore"):  # unlimited capacity is a shortfall of -inf, which has no lower limit
            return np.fmax(self.lower - values, values - self.upper)

    def table(self, values: np.ndarray, columns: np.ndarray | slice = slice(None)) -> pd.DataFrame:
        """The `values` of some `columns`, with their limits, in the users' units."""
        excess = np.maximum(self.lower[columns] - values, values - self.upper[columns])
        scale = self._scale[columns]
        figures = {field: shown[columns] for field, shown in self._shown.items()}
        figures |= {"value": values * scale, "violation": np.where(excess > TOLERANCE, excess * scale, 0.0)}
        return pd.DataFrame(figures | {"excess_pu": excess}, self.index[columns])[COLUMNS]


def place_after(at: str, case: Outage) -> str:
    """The label of a limit's place in a case, such as 'bus 5 after 1-2 (line 0)'."""
    return at if case == INTACT else f"{at} after {case.label}"


def margin_table(margins: pd.Series, required: float, scale: float) -> pd.DataFrame:
    """The limit (9) in the form of `Limits.table`, from margins by their cases' labels and the `loading_scale`."""
    excess = (required - margins.to_numpy(float)) / scale
    index = pd.MultiIndex.from_arrays([["margin"] * len(margins), margins.index], names=["limit", "at"])
    figures = {"value": margins.to_numpy(float), "lower": float(required), "upper": np.inf, "unit": ""}
    figures |= {"violation": np.where(excess > TOLERANCE, excess * scale, 0.0), "excess_pu": excess}
    return pd.DataFrame(figures, index)[COLUMNS]


def broken(table: pd.DataFrame) -> pd.DataFrame:
    """The rows of a table of limits that are violated, worst first."""
    return table[table.violation > 0].sort_values("excess_pu", ascending=False, kind="stable").drop(columns="excess_pu")
