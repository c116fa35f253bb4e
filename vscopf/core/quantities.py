"""What a limit is: a quantity, some places, and bounds. `limits` has the list of them."""

from dataclasses import dataclass
from enum import Enum

import numpy as np

from vscopf.core.network import Network
from vscopf.core.outages import INTACT, Outage
from vscopf.core.points import Points
from vscopf.engine.cases import CaseStates


class Quantity(Enum):
    """What a limit is on. Each has a case in `LimitSet._measure`, and one in `Program.keep`."""

    OUTPUT = "by unit"
    ZONE_DEPTH = "by zone"
    PLANT_Q = "by node, of its plant"
    STATIC_Q = "by unit, of one that holds no voltage"
    SIZE = "by shunt, of an SVC or a STATCOM"
    VOLTAGE = "by node"
    FLOW = "by branch, at its heavier end"
    ANGLE = "by branch, across it"
    SHORTFALL = "of generation, in the area where it is worst"
    TERM = "of the objective: the one that the limit is named after"


class When(Enum):
    """In which states of the network a limit must hold."""

    TODAY = "intact, at today's load"
    AFTER_OUTAGE = "after each outage, at today's load"
    LOADED = "intact and after each outage, at the end of the PV curve"


@dataclass(frozen=True, eq=False)
class Limit:
    """One kind of limit at several places. The bounds are in `unit`, of which `scale` make one per unit."""

    name: str
    quantity: Quantity
    when: When
    rows: np.ndarray  # of the units, zones, nodes or branches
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
        return name, str(self.at[place]) if case == INTACT else f"{self.at[place]} after {case.label}"


class BranchLoading:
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

    def __call__(self, points: Points | CaseStates) -> np.ndarray:
        """(points, rows), per unit."""
        ends = []
        for side, power in enumerate((points.from_power, points.to_power)):
            load = np.abs(power[:, self.rows]) * self.is_terminal[side]
            if self._any_current:
                by_current = load * self.rated_vm[side] / np.abs(points.voltage[:, self.nodes[side]])
                load = np.where(np.isnan(self.rated_vm[side]), load, by_current)
            ends.append(load)
        return np.maximum(*ends)
