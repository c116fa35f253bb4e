"""The quantities that can be limited.

Each is a function of a study, some `states` of its network, and a `Limit`. It returns (states, `limit.rows`), in
per unit, and after an outage has NaN at a place that is out of service. The states are `Points` in the intact
network. After an outage they are `CaseStates`, which have voltages and flows, but no outputs.
"""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum
from typing import Any

import numpy as np

from vscopf.core.network import Network
from vscopf.core.outages import INTACT, Outage
from vscopf.core.points import CaseStates, Points
from vscopf.core.study import StudyData
from vscopf.core.terms import term_value

Quantity = Callable[[StudyData, Any, "Limit"], np.ndarray]


class When(Enum):
    """In which states of the network a limit must hold."""

    TODAY = "intact, at today's load"
    AFTER_OUTAGE = "after each outage, at today's load"
    LOADED = "intact and after each outage, at the end of the PV curve"  # for the margin alone


@dataclass(frozen=True, eq=False)
class Limit:
    """One kind of limit at several places. The bounds are in `unit`, of which `scale` make one per unit."""

    name: str
    quantity: Quantity
    when: When
    rows: np.ndarray  # its places, as rows of the units, zones, nodes or branches
    at: np.ndarray  # their labels
    lower: np.ndarray
    upper: np.ndarray
    unit: str
    scale: float

    def label(self, place: int, case: Outage) -> tuple[str, str]:
        """How a user's tables name one of its places in a case: ('voltage after outage', 'bus 5 after 1-2')."""
        if self.when is When.LOADED:
            return self.name, case.label
        name = f"{self.name} after outage" if self.when is When.AFTER_OUTAGE else self.name
        at = str(self.at[place]) if case == INTACT else f"{self.at[place]} after {case.label}"
        return name, at


def output(study: StudyData, points: Points, limit: Limit) -> np.ndarray:
    """By unit: its active power."""
    return points.p[:, limit.rows]


def zone_depth(study: StudyData, points: Points, limit: Limit) -> np.ndarray:
    """By prohibited zone: how far its unit's output is inside it."""
    base_mva = study.network.base_mva
    return study.network.prohibited_zones.depth(points.p * base_mva)[:, limit.rows] / base_mva


def plant_q(study: StudyData, points: Points, limit: Limit) -> np.ndarray:
    """By node: the reactive power of its plant."""
    return study.network.at_nodes(points.q * study.regulating)[:, limit.rows]


def static_q(study: StudyData, points: Points, limit: Limit) -> np.ndarray:
    """By unit: its reactive power. This is for a unit that is part of no plant."""
    return points.q[:, limit.rows]


def compensation(study: StudyData, points: Points, limit: Limit) -> np.ndarray:
    """By shunt of the study: its size. This is for an SVC or a STATCOM, which is not a control."""
    return points.susceptance[:, limit.rows]


def voltage(study: StudyData, states: Points | CaseStates, limit: Limit) -> np.ndarray:
    """By node: the magnitude."""
    return np.abs(states.voltage[:, limit.rows])


def flow(study: StudyData, states: Points | CaseStates, limit: Limit) -> np.ndarray:
    """By branch: its load."""
    return branch_load(study.network, states, limit.rows)


def branch_load(network: Network, states: Points | CaseStates, rows: np.ndarray) -> np.ndarray:
    """The load on some branches, as their ratings count it: at the heavier end, in power or in current.

    A current counts as the power that it would carry at the voltage for which the rating is stated. A star point
    is not a terminal, so it has no rating.
    """
    at_ends = []
    for side, power in enumerate((states.from_power, states.to_power)):
        node = network.ends[rows, side]
        rated_vm = network.rated_vm[rows, side]
        load = np.abs(power[:, rows]) * network.has_bus[node]
        limits_power = np.isnan(rated_vm)
        if not limits_power.all():
            load = np.where(limits_power, load, load * rated_vm / np.abs(states.voltage[:, node]))
        at_ends.append(load)
    return np.maximum(*at_ends)


def angle(study: StudyData, states: Points | CaseStates, limit: Limit) -> np.ndarray:
    """By branch: the angle across it."""
    near, far = study.network.ends[limit.rows].T
    across = np.angle(states.voltage[:, near] * states.voltage[:, far].conj())
    is_out = np.isnan(states.from_power[:, limit.rows])
    return np.where(is_out, np.nan, across)


def shortfall(study: StudyData, states: CaseStates, limit: Limit) -> np.ndarray:
    """At one place: the generation that is lacking after an outage, in the area where most is."""
    return states.shortfall[:, None]


def term(study: StudyData, points: Points, limit: Limit) -> np.ndarray:
    """At one place: the term of the objective that the limit is named after."""
    return term_value(limit.name, study, points)[:, None] / limit.scale
