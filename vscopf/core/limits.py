"""The limits (4) to (9), as one list. The search, IPOPT, the lower bound and the final check all read it.

To add a limit, add a line to the end of `list_limits`, on one of the `quantities` or on a new one that you write
there. The evolutionary algorithms need no more. The hybrid and the lower bound refuse a new quantity until
`solvers/symbolic/program.py` has a form for it.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import ArrayLike

from vscopf._util.errors import InputError
from vscopf.core import quantities
from vscopf.core.controls import plant_q_range
from vscopf.core.devices import COMPENSATORS
from vscopf.core.network import Network
from vscopf.core.points import CaseStates, Points
from vscopf.core.quantities import Limit, Quantity, When
from vscopf.core.study import MARGIN, StudyData
from vscopf.core.terms import TERMS

TOLERANCE = 1e-6  # per unit: the final check counts a smaller violation as none
SEARCH_TOLERANCE = TOLERANCE / 2  # a search converges onto this edge, and rounding must not then fail the check
BINDING = 1e-4  # per unit: this close to a limit, a point sits on it
ZONE_DEPTH = "depth in zone"  # that limit's name


def list_limits(study: StudyData) -> list[Limit]:
    """All that must hold. The study's own come first, since reports and prices look them up by their quantity."""
    return [*unit_limits(study), *network_limits(study), *limits_after_outages(study), *limits_on_terms(study)]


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
    """A limit on a quantity, at some of its *places*: the units, nodes or branches that it has a value for.

    `labels` names every one of them, and `where` is true for those that are limited. `where`, `lower` and `upper`
    have an entry for each label, or one for all. `unit` is that of the bounds, with how many of it make one per unit:

        limit("low voltage", quantities.voltage, True, bus_labels(study.network), 1.0, np.inf, ("pu", 1))
    """
    if np.size(where) and np.asarray(where).dtype != bool:
        raise InputError(f"the limit '{name}': where must be true or false for each place, and not a list of rows")
    if not isinstance(unit, tuple):
        raise InputError(f"the limit '{name}': unit = {unit!r} must be a name and a scale, such as ('MW', 100)")
    if when not in (When.TODAY, When.AFTER_OUTAGE) and name != MARGIN:
        raise InputError(f"the limit '{name}': when = {when!r} must be When.TODAY or When.AFTER_OUTAGE")
    where, labels, lower, upper = np.broadcast_arrays(where, np.array(labels, str, ndmin=1), lower, upper)
    rows = np.flatnonzero(where)
    return Limit(name, quantity, when, rows, labels[rows], lower[rows], upper[rows], *unit)


def unit_limits(study: StudyData) -> list[Limit]:
    """(4) on active power, and (5) on reactive power."""
    network = study.network
    units, zones = network.units, network.prohibited_zones
    mw, mvar = ("MW", network.base_mva), ("MVAr", network.base_mva)

    unit = network.unit_labels
    edges = zip(zones.unit, zones.start, zones.end, strict=True)
    zone = [f"{unit[owner]}, {start:g} to {end:g} MW" for owner, start, end in edges]
    is_plant = study.has_plant & network.has_bus
    is_static = units.controllable & ~study.regulating & ~network.is_load
    q_min, q_max = plant_q_range(study)
    compensator = [f"{COMPENSATORS.get(shunt.kind)} at {shunt.label}" for shunt in study.shunts]
    is_compensator = [shunt.kind in COMPENSATORS for shunt in study.shunts]
    smallest = [shunt.low for shunt in study.shunts]
    largest = [shunt.high for shunt in study.shunts]
    return [
        limit("output", quantities.output, network.is_dispatchable, unit, units.p_min_mw, units.p_max_mw, mw),
        limit(ZONE_DEPTH, quantities.zone_depth, True, zone, -np.inf, 0.0, mw),
        limit("reactive output", quantities.plant_q, is_plant, bus_labels(network), q_min, q_max, mvar),
        limit("reactive output", quantities.static_q, is_static, unit, units.q_min_mvar, units.q_max_mvar, mvar),
        limit("compensation", quantities.compensation, is_compensator, compensator, smallest, largest, mvar),
    ]


def network_limits(study: StudyData) -> list[Limit]:
    """(7) on voltages, (8) on flows, and any on the angles across branches."""
    network = study.network
    nodes, branches = network.nodes, network.branches
    mva, degrees = ("MVA", network.base_mva), ("°", 180 / np.pi)

    bus, branch = bus_labels(network), network.branch_labels
    rating = branches.rating_mva
    least, most = branches.angle_min_degree, branches.angle_max_degree
    return [
        limit("voltage", quantities.voltage, network.has_bus, bus, nodes.vm_min, nodes.vm_max, ("pu", 1.0)),
        limit("flow", quantities.flow, np.isfinite(rating), branch, -np.inf, rating, mva),
        limit("angle", quantities.angle, np.isfinite(least) | np.isfinite(most), branch, least, most, degrees),
    ]


def limits_after_outages(study: StudyData) -> list[Limit]:
    """(7) and (8) with their emergency bounds, and enough generation. Each holds only if the study asks for it."""
    network = study.network
    after = study.after_outage
    when = When.AFTER_OUTAGE
    mw, mva = ("MW", network.base_mva), ("MVA", network.base_mva)

    has_band = network.has_bus & np.isfinite([after.vm_min, after.vm_max]).any()
    rating = np.inf if after.rating_mva is None else after.rating_mva
    return [
        limit(
            "voltage", quantities.voltage, has_band, bus_labels(network), after.vm_min, after.vm_max, ("pu", 1.0), when
        ),
        limit("flow", quantities.flow, np.isfinite(rating), network.branch_labels, -np.inf, rating, mva, when),
        limit("shortfall", quantities.shortfall, after.pickup == "headroom", "generation", -np.inf, 0.0, mw, when),
    ]


def limits_on_terms(study: StudyData) -> Iterator[Limit]:
    """(9) on the margin, and any on another term of the objective."""
    for name, bound in study.term_limits.items():
        term = TERMS[name]
        lower, upper = (bound, np.inf) if term.is_maximised else (-np.inf, bound)
        scale = term.slope(study) or abs(bound) or 1.0
        when = When.LOADED if name == MARGIN else When.TODAY
        yield limit(name, quantities.term, True, "the whole network", lower, upper, (term.unit, scale), when)


def bus_labels(network: Network) -> list[str]:
    """By node: such as 'bus 5'."""
    return [f"bus {label}" for label in network.nodes.label.tolist()]


def limit_sets(study: StudyData) -> dict[When, "LimitSet"]:
    """The list, by when its limits must hold."""
    every = list_limits(study)
    return {when: LimitSet(study, [each for each in every if each.when is when], when) for when in When}


class LimitSet:
    """Limits that are measured together. Each place of each is one column, between `lower` and `upper`, per unit."""

    def __init__(self, study: StudyData, limits: Sequence[Limit], when: When) -> None:
        self._study = study
        self._when = when
        self.own = {each.quantity: each for each in reversed(limits)}  # the first limit on each quantity
        self.places: list[tuple[Limit, int]] = []  # by column
        self.columns: dict[Limit, slice] = {}  # of each limit that has any
        for each in limits:
            if len(each.rows):
                self.columns[each] = slice(len(self.places), len(self.places) + len(each.rows))
                self.places += [(each, place) for place in range(len(each.rows))]
        self.lower = np.concatenate([[], *(each.lower / each.scale for each in self)])
        self.upper = np.concatenate([[], *(each.upper / each.scale for each in self)])

    def __iter__(self) -> Iterator[Limit]:
        return iter(self.columns)

    def __len__(self) -> int:
        return len(self.places)

    def measure(self, states: Points | CaseStates) -> np.ndarray:
        """(states, columns): the value of each limited quantity."""
        values = np.empty((len(states.voltage), len(self.places)))
        for each, columns in self.columns.items():
            try:
                measured = each.quantity(self._study, states, each)
            except AttributeError as error:
                raise InputError(f"the limit '{each.name}' cannot be measured {each.when.value}: {error}") from error
            expected = len(values), len(each.rows)
            if np.shape(measured) != expected:
                raise InputError(
                    f"the limit '{each.name}' has values of shape {np.shape(measured)}; expected {expected}"
                )
            values[:, columns] = measured
        return values

    def excess(self, values: np.ndarray, columns: slice | list[int] = slice(None)) -> np.ndarray:
        """By how much the values of these columns pass their limits; negative where there is room.

        A value of NaN is within no limit of the intact network. After an outage it stays NaN: its place is out.
        """
        with np.errstate(invalid="ignore"):  # unlimited capacity is a shortfall of -inf, which has no lower limit
            excess = np.fmax(self.lower[columns] - values, values - self.upper[columns])
        if self._when is When.TODAY:
            excess[np.isnan(excess)] = np.inf
        return excess
