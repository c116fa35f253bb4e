"""The limits (4) to (9) as one list. The evaluator, IPOPT, the lower bound and the check all read it."""

from collections.abc import Iterator, Sequence
from itertools import accumulate, pairwise

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from vscopf.core.costs import Zones
from vscopf.core.network import Network
from vscopf.core.outages import INTACT, Outage
from vscopf.core.points import Points
from vscopf.core.quantities import BranchLoading, Limit, Quantity, When
from vscopf.core.terms import LABELS, MAXIMISED
from vscopf.engine.cases import CaseStates
from vscopf.engine.regulators.regulation import NOUNS
from vscopf.engine.system import System
from vscopf.solvers.symbolic.forms import TERMS

TOLERANCE = 1e-6  # per unit: the final check counts a smaller violation as none
SEARCH_TOLERANCE = TOLERANCE / 2  # a search converges onto this edge, and rounding must not then fail the check
BINDING = 1e-4  # per unit: this close to a limit, a point sits on it
ZONE_DEPTH = "depth in zone"  # that limit's name
COLUMNS = ["value", "lower", "upper", "violation", "unit", "excess_pu"]  # of a table of limits


def list_limits(system: System) -> list[Limit]:
    """All that must hold. The first limit on a quantity is the network's own, which can also act in other cases."""
    network, after, base = system.network, system.study.after_outage, system.base_mva
    units, nodes, branches, zones = network.units, network.nodes, network.branches, _zones(network)
    unit, bus, branch = network.unit_labels, "bus " + nodes.label, network.branch_labels
    edges = zip(zones.unit, zones.start, zones.end, strict=True)
    zone = [f"{unit[owner]}, {start:g} to {end:g} MW" for owner, start, end in edges]
    plants = system.has_plant & network.has_bus
    static = units.controllable & ~system.regulates & ~network.is_load
    rating, least, most = branches.rating_mva, branches.angle_min_degree, branches.angle_max_degree
    banded = network.has_bus & np.isfinite([after.vm_min, after.vm_max]).any()
    emergency = np.inf if after.rating_mva is None else after.rating_mva
    mw, mvar, mva, pu, degrees = ("MW", base), ("MVAr", base), ("MVA", base), ("pu", 1.0), ("°", 180 / np.pi)
    compensator = [f"{NOUNS[each.kind]} at {each.label}" for each in system.study.shunts]
    smallest, largest = np.reshape([(each.low, each.high) for each in system.study.shunts], (-1, 2)).T
    later = When.AFTER_OUTAGE
    return [
        limit("output", Quantity.OUTPUT, system.dispatchable, unit, units.p_min_mw, units.p_max_mw, mw),  # (4)
        limit(ZONE_DEPTH, Quantity.ZONE_DEPTH, True, zone, -np.inf, 0.0, mw),  # (4)
        limit("reactive output", Quantity.PLANT_Q, plants, bus, system.q_min * base, system.q_max * base, mvar),  # (5)
        limit("reactive output", Quantity.STATIC_Q, static, unit, units.q_min_mvar, units.q_max_mvar, mvar),  # (5)
        limit("compensation", Quantity.SIZE, ~system.is_stepped, compensator, smallest, largest, mvar),
        limit("voltage", Quantity.VOLTAGE, network.has_bus, bus, nodes.vm_min, nodes.vm_max, pu),  # (7)
        limit("flow", Quantity.FLOW, np.isfinite(rating), branch, -np.inf, rating, mva),  # (8)
        limit("angle", Quantity.ANGLE, np.isfinite(least) | np.isfinite(most), branch, least, most, degrees),
        limit("voltage", Quantity.VOLTAGE, banded, bus, after.vm_min, after.vm_max, pu, later),
        limit("flow", Quantity.FLOW, np.isfinite(emergency), branch, -np.inf, emergency, mva, later),
        limit("shortfall", Quantity.SHORTFALL, [after.pickup == "headroom"], "generation", -np.inf, 0.0, mw, later),
        *(_on_term(system, name, bound) for name, bound in system.study.term_limits.items()),  # (9) among them
    ]


def limit(
    name: str,
    quantity: Quantity,
    where: ArrayLike,
    labels: ArrayLike,
    lower: ArrayLike,
    upper: ArrayLike,
    unit: tuple[str, float],
    when: When = When.TODAY,
) -> Limit:
    """The limit at the rows for which `where` is true. The other arrays cover all rows."""
    where, labels, lower, upper = np.broadcast_arrays(where, np.asarray(labels, str), lower, upper)
    rows = np.flatnonzero(where)
    return Limit(name, quantity, when, rows, labels[rows], lower[rows], upper[rows], *unit)


def _on_term(system: System, name: str, bound: float) -> Limit:
    lower, upper = (bound, np.inf) if name in MAXIMISED else (-np.inf, bound)
    unit = LABELS[name][1], TERMS[name].slope(system) or abs(bound) or 1.0
    return limit(name, Quantity.TERM, [True], "the whole network", lower, upper, unit, TERMS[name].when)


def _zones(network: Network) -> Zones:
    units = network.units
    return Zones(units.p_min_mw.to_numpy(), units.p_max_mw.to_numpy(), list(units.zones_mw))


def limit_sets(system: System) -> dict[When, "LimitSet"]:
    """The list, by when its limits must hold."""
    every = list_limits(system)
    return {when: LimitSet(system, [each for each in every if each.when is when]) for when in When}


class LimitSet:
    """Limits that are measured together. Each place of each is one column, between `lower` and `upper`, per unit."""

    def __init__(self, system: System, limits: Sequence[Limit]) -> None:
        self._system, self.zones = system, _zones(system.network)
        self.own = {each.quantity: each for each in reversed(limits)}  # the network's own limit on each quantity
        limits = [each for each in limits if len(each.rows)]
        edges = pairwise(accumulate((len(each.rows) for each in limits), initial=0))
        self.columns = {each: slice(*ends) for each, ends in zip(limits, edges, strict=True)}
        self.places = [(each, place) for each in limits for place in range(len(each.rows))]  # by column
        flows = [each for each in limits if each.quantity is Quantity.FLOW]
        self._loading = {each: BranchLoading(system.network, each.rows) for each in flows}
        self.lower = np.concatenate([[], *(each.lower / each.scale for each in limits)])
        self.upper = np.concatenate([[], *(each.upper / each.scale for each in limits)])

    def __iter__(self) -> Iterator[Limit]:
        return iter(self.columns)

    def __len__(self) -> int:
        return len(self.places)

    def _measure(self, limit: Limit, points: Points | CaseStates) -> np.ndarray:
        system, rows = self._system, limit.rows
        match limit.quantity, points:
            case Quantity.VOLTAGE, _:
                return np.abs(points.voltage[:, rows])
            case Quantity.FLOW, _:
                return self._loading[limit](points)
            case Quantity.ANGLE, _:
                near, far = system.grid.ends[rows].T
                across = np.angle(points.voltage[:, near] * points.voltage[:, far].conj())
                return np.where(np.isnan(points.from_power[:, rows]), np.nan, across)
            case Quantity.SHORTFALL, CaseStates(shortfall=shortfall):
                return shortfall[:, None]
            case Quantity.OUTPUT, Points(p=p):
                return p[:, rows]
            case Quantity.ZONE_DEPTH, Points(p=p):
                return self.zones.depth(p * system.base_mva) / system.base_mva
            case Quantity.PLANT_Q, Points(q=q):
                return system.plant_q(q)[:, rows]
            case Quantity.STATIC_Q, Points(q=q):
                return q[:, rows]
            case Quantity.SIZE, Points(susceptance=sizes):
                return sizes[:, rows]
            case Quantity.TERM, Points() as intact:
                value = TERMS[limit.name].value(system, intact)[:, None]
                return np.where(np.isnan(value), np.inf, value) / limit.scale  # what is undefined is not within a limit
        raise NotImplementedError(f"{limit.quantity} cannot be measured {limit.when.value}")

    def measure(self, points: Points | CaseStates) -> np.ndarray:
        """(points, columns), per unit. It is NaN at a place that is out of service."""
        none = np.empty((len(points.voltage), 0))
        return np.concatenate([none, *(self._measure(each, points) for each in self)], axis=1)

    def excess(self, values: np.ndarray) -> np.ndarray:
        """By how much each measured value passes its limit; negative where there is room."""
        with np.errstate(invalid="ignore"):  # unlimited capacity is a shortfall of -inf, which has no lower limit
            return np.fmax(self.lower - values, values - self.upper)

    def closeness(self, share: float, other: float) -> np.ndarray:
        """(limits,): a distance from each, per unit. It is that `share` of a rating, and `other` for the rest."""
        return np.where([limit.quantity is Quantity.FLOW for limit, _ in self.places], share * self.upper, other)

    def table(self, values: ArrayLike, columns: Sequence[int], cases: Sequence[Outage] | None = None) -> pd.DataFrame:
        """The `values` of some `columns`, each in its case or else intact, in the users' words and units."""
        values, places = np.asarray(values, float), [self.places[column] for column in columns]
        with np.errstate(invalid="ignore"):
            excess = np.fmax(self.lower[list(columns)] - values, values - self.upper[list(columns)])
        scale = np.array([each.scale for each, _ in places])
        figures = {
            "value": values * scale,
            "lower": np.array([each.lower[place] for each, place in places], float),
            "upper": np.array([each.upper[place] for each, place in places], float),
            "violation": np.where(excess > TOLERANCE, excess * scale, 0.0),
            "unit": [each.unit for each, _ in places],
            "excess_pu": excess,
        }
        in_cases = zip(places, cases or [INTACT] * len(places), strict=True)
        labels = [each.label(place, case) for (each, place), case in in_cases]
        return pd.DataFrame(figures, pd.MultiIndex.from_tuples(labels, names=["limit", "at"]))


def broken(table: pd.DataFrame) -> pd.DataFrame:
    """The rows of a table of limits that are violated, worst first."""
    return table[table.violation > 0].sort_values("excess_pu", ascending=False, kind="stable").drop(columns="excess_pu")
