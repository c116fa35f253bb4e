"""Which quantities of a study the search sets, and within what bounds."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from vscopf._util.errors import InputError
from vscopf.core.devices import Shunt, Tap
from vscopf.core.network import ROUNDING_PU
from vscopf.core.points import Points
from vscopf.core.study import Study
from vscopf.engine.regulators.regulation import BANK
from vscopf.engine.system import System

_VOLTAGE_BOX = (0.5, 1.5)  # for a set point whose bus has no real limits


class Kind(NamedTuple):
    """A kind of control. Its *targets* are the units, the nodes, or a study's devices of that kind."""

    symbol: str  # with which its controls' names begin
    is_power: bool  # users give it in MW or MVAr
    of_points: Callable[[System, Points], np.ndarray]  # (points, targets), per unit
    devices: Callable[[Study], Sequence[Tap | Shunt]] | None = None  # each has a range, and may have positions


P, STATIC_Q, Q, VOLTAGE, TAP, SHUNT = "P", "static Q", "Q", "voltage", "tap", "shunt"
KINDS = {
    P: Kind("P", True, lambda _, points: points.p),
    STATIC_Q: Kind("Q", True, lambda _, points: points.q),
    Q: Kind("Q", True, lambda system, points: system.plant_q(points.q)),
    VOLTAGE: Kind("V", False, lambda _, points: np.abs(points.voltage)),
    TAP: Kind("tap", False, lambda _, points: points.ratio, lambda study: study.taps),
    SHUNT: Kind("shunt", True, lambda _, points: points.susceptance, lambda study: study.shunts),
}
DEVICES = {name: kind.devices for name, kind in KINDS.items() if kind.devices}


class Box(NamedTuple):
    """Bounds on a vector."""

    low: np.ndarray
    high: np.ndarray

    def copy(self) -> "Box":
        """One that can be changed."""
        return Box(self.low.copy(), self.high.copy())

    def cut(self, k: int, below: float, above: float) -> list["Box"]:
        """The two boxes in which component k is at most `below`, and at least `above`."""
        first, second = self.copy(), self.copy()
        first.high[k], second.low[k] = below, above
        return [first, second]


def list_controls(study: Study) -> pd.DataFrame:
    """A row for each control: kind, target, lower, upper, positions, and `at`, the target's label.

    Units are MW, MVAr, per unit for voltages, and the ratio itself for taps. Bounds may be equal.
    """
    network, rows = study.network, []
    units = network.units.assign(label=network.unit_labels, regulates=study.regulating)
    for unit in units[units.controllable & ~units.slack & (units.element != "dcline")].itertuples():
        rows.append((P, unit.Index, unit.p_min_mw, unit.p_max_mw, 0, unit.label))
    for unit in units[units.controllable & ~units.regulates & ~network.is_load].itertuples():
        rows.append((STATIC_Q, unit.Index, unit.q_min_mvar, unit.q_max_mvar, 0, unit.label))

    summary = {"controllable": "all", "slack": "any", "q_min_mvar": "sum", "q_max_mvar": "sum", "bus": "first"}
    plants = units[units.regulates].groupby("node", sort=False).agg(summary)
    regulation = study.regulation
    own = regulation.node[regulation.is_plant].searchsorted(plants.index)  # each plant's number as a regulator
    # A plant without reactive range cannot hold a voltage, whichever controls the study prefers.
    prefers_q = (study.reactive_controls == "q") & ~regulation.sharing(regulation.held())[own]
    by_q = (~plants.slack & ((plants.q_min_mvar == plants.q_max_mvar) | prefers_q)).to_numpy()
    for plant in plants[plants.controllable & by_q].itertuples():
        rows.append((Q, plant.Index, plant.q_min_mvar, plant.q_max_mvar, 0, f"bus {plant.bus}"))
    held, label = regulation.held(), dict(zip(plants.index, plants.bus, strict=True))
    fixed = set(held[own[~plants.controllable & (plants.q_min_mvar < plants.q_max_mvar)]])
    holders = [*own[plants.controllable & ~by_q], *np.flatnonzero(regulation.is_fast & ~regulation.is_plant)]
    for node in (node for node in dict.fromkeys(held[holders].tolist()) if node not in fixed):
        low, high = np.clip([network.nodes.vm_min[node], network.nodes.vm_max[node]], *_VOLTAGE_BOX)
        rows.append((VOLTAGE, node, low, high, 0, f"bus {label.get(node, network.nodes.label.iat[node])}"))
    for kind, devices in DEVICES.items():
        stepped = [(k, each) for k, each in enumerate(devices(study)) if getattr(each, "kind", BANK) == BANK]
        rows += [(kind, k, each.low, each.high, each.positions, each.label) for k, each in stepped]

    types = {"kind": str, "target": int, "lower": float, "upper": float, "positions": int, "at": str}
    controls = pd.DataFrame(rows, columns=list(types)).astype(types)
    symbols = controls.kind.map(lambda kind: KINDS[kind].symbol).astype(str)
    repeat = controls.groupby([symbols, "at"]).cumcount()
    controls["at"] += np.where(repeat > 0, " #" + (repeat + 1).astype(str), "")
    controls["control"] = symbols + " " + controls["at"]
    for control in controls[~np.isfinite(controls.lower) | ~np.isfinite(controls.upper)].itertuples():
        keys = "p_min_mw and p_max_mw" if control.kind == P else "q_min_mvar and q_max_mvar"
        raise InputError(
            f"{study.name}: the control '{control.control}' has the limits {control.lower:g} to {control.upper:g}; "
            f"give the unit finite {keys}, or set controllable = false"
        )
    return controls.set_index("control")


def refuse_unsolvable(study: Study) -> None:
    """Raise if no search could succeed, or if it would solve a different problem from the one in the file."""
    network = study.network
    units, nodes = network.units, network.nodes
    if network.unmodelled:
        raise InputError(f"{network.origin}: vscopf cannot optimise with {network.unmodelled[0]}; `margin` still works")
    if network.contradictions:
        raise InputError(f"{study.name}: {network.contradictions[0]}")
    for unit in units[units.slack][units.node[units.slack].duplicated()].itertuples():
        raise InputError(f"{network.origin}: bus {unit.bus} has two slacks, so their shares are undefined; keep one")

    regulation = study.regulation
    fixed = regulation.is_plant & np.isin(regulation.node, units.node[study.regulating & ~units.controllable])
    for node in nodes.loc[regulation.held()[fixed]].itertuples():
        if not node.vm_min - ROUNDING_PU <= node.vm_pu <= node.vm_max + ROUNDING_PU:
            raise InputError(
                f"{study.name}: bus {node.label} is held at {node.vm_pu:g} pu by a unit that is not controllable, "
                f"outside its limits of {node.vm_min:g} to {node.vm_max:g}; widen those, or set controllable = true"
            )

    capacity = network.capacity_mw.sum()
    capacity -= (nodes.shunt_mw.clip(upper=0) * nodes.vm_max.clip(upper=2) ** 2).sum()
    load = (nodes.load_mw + nodes.fixed_mw).sum() - units.scheduled_mw.sum()
    if load > capacity + 1e-6 * network.base_mva and not study.stress.dependent_loads:
        raise InputError(f"{study.name}: the load, {load:.6g} MW, is beyond the units' capacity of {capacity:.6g} MW")


def output_box(system: System) -> Box:
    """Finite limits on every unit's output, per unit. An unlimited slack gets what its branches could ever carry."""
    grid = system.grid
    low, high = np.where(system.dispatchable, [system.p_min, system.p_max], system.p)
    at_ends = np.abs(grid.admittance).reshape(-1, 2, 2).sum(axis=2)
    admittance = np.bincount(grid.ends.ravel(), at_ends.ravel(), grid.nodes) + np.abs(grid.shunt)
    carried = 4**2 * admittance  # at 2 pu, behind a tap that doubles it
    finite = np.abs(np.nan_to_num([low, high], posinf=0, neginf=0)).max(axis=0)
    most = (carried + np.abs(system.demand) + system.at_nodes(finite))[system.node]
    most += 4 * np.abs(system.loads.coefficients).sum()
    return Box(np.maximum(low, -most), np.minimum(high, most))


def device_box(system: System, kind: str) -> Box:
    """The ranges of the devices of one kind, per unit."""
    ranges = [(each.low, each.high) for each in DEVICES[kind](system.study)]
    return Box(*np.reshape(ranges, (-1, 2)).T / (system.base_mva if KINDS[kind].is_power else 1.0))


def static_q_box(system: System) -> Box:
    """Each unit's own reactive output: free if it is a control, none if its plant or its P decides, else fixed."""
    units = system.network.units
    own = ~system.regulates & ~system.network.is_load
    free, fixed = own & units.controllable.to_numpy(), system.q * own
    return Box(np.where(free, -np.inf, fixed), np.where(free, np.inf, fixed))
