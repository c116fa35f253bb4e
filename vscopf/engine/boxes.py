"""The ranges of the controls and outputs in per unit, as the solvers need them."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from vscopf.core.controls import KINDS, SHUNT, TAP
from vscopf.core.devices import Shunt, Tap
from vscopf.core.study import StudyData
from vscopf.engine.system import System

DEVICES: dict[str, Callable[[StudyData], Sequence[Tap | Shunt]]] = {
    TAP: lambda study: study.taps,
    SHUNT: lambda study: study.shunts,
}


class Box(NamedTuple):
    """Bounds on a vector."""

    low: np.ndarray
    high: np.ndarray

    def copy(self) -> "Box":
        """A box that can be changed."""
        return Box(self.low.copy(), self.high.copy())

    def cut(self, k: int, below: float, above: float) -> list["Box"]:
        """The two boxes in which component k is at most `below`, and at least `above`."""
        first, second = self.copy(), self.copy()
        first.high[k], second.low[k] = below, above
        return [first, second]


def output_box(system: System) -> Box:
    """Finite limits on every unit's output, per unit. An unlimited slack gets what its branches could ever carry."""
    grid = system.grid
    low, high = np.where(system.units.dispatchable, [system.units.p_min, system.units.p_max], system.units.p)
    at_ends = np.abs(grid.admittance).reshape(-1, 2, 2).sum(axis=2)
    admittance = np.bincount(grid.ends.ravel(), at_ends.ravel(), grid.nodes) + np.abs(grid.shunt)
    carried = 4**2 * admittance  # at 2 pu, behind a tap that doubles it
    finite = np.abs(np.nan_to_num([low, high], posinf=0, neginf=0)).max(axis=0)
    most = (carried + np.abs(system.loads.demand) + system.network.at_nodes(finite))[system.units.node]
    most += 4 * np.abs(system.loads.dependent.coefficients).sum()
    return Box(np.maximum(low, -most), np.minimum(high, most))


def device_box(system: System, kind: str) -> Box:
    """The ranges of the devices of one kind, per unit."""
    ranges = [(each.low, each.high) for each in DEVICES[kind](system.study)]
    return Box(*np.reshape(ranges, (-1, 2)).T / (system.base_mva if KINDS[kind].is_power else 1.0))


def static_q_box(system: System) -> Box:
    """Each unit's own reactive output: free if it is a control, none if its plant or its P decides, else fixed."""
    units = system.network.units
    own = ~system.plants.regulates & ~system.network.is_load
    free, fixed = own & units.controllable.to_numpy(), system.units.q * own
    return Box(np.where(free, -np.inf, fixed), np.where(free, np.inf, fixed))
