"""The controls: which quantities of a study the search sets, and within what bounds."""

from collections import Counter
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from vscopf._util.errors import InputError
from vscopf.core.devices import COMPENSATORS
from vscopf.core.points import Points
from vscopf.core.study import StudyData

_SET_POINTS = (0.5, 1.5)  # pu: the widest range of one, for a bus that has no real limits


class Kind(NamedTuple):
    """A kind of control. Its *targets* are the units, the nodes, or the study's taps or shunts."""

    symbol: str  # with which its controls' names begin
    is_power: bool  # it is in MW or MVAr. Otherwise it is a voltage in per unit, or a ratio
    of_points: Callable[[StudyData, Points], np.ndarray]  # its values there: (points, targets), per unit


# A *plant* is the units on one node that hold its voltage, and Q is their total. A *static* unit holds no voltage.
P, STATIC_Q, Q, VOLTAGE, TAP, SHUNT = "P", "static Q", "Q", "voltage", "tap", "shunt"
KINDS = {
    P: Kind("P", True, lambda study, points: points.p),
    STATIC_Q: Kind("Q", True, lambda study, points: points.q),
    Q: Kind("Q", True, lambda study, points: study.network.at_nodes(points.q * study.regulating)),
    VOLTAGE: Kind("V", False, lambda study, points: np.abs(points.voltage)),
    TAP: Kind("tap", False, lambda study, points: points.ratio),
    SHUNT: Kind("shunt", True, lambda study, points: points.susceptance),
}


class Control(NamedTuple):
    """One column of a candidate. Its bounds may be equal, and it is then fixed."""

    kind: str
    target: int
    lower: float
    upper: float
    positions: int  # 0 if it is continuous
    at: str  # its target's label


class PlantControls(NamedTuple):
    """How the plants are controlled: a label for each node whose plant's Q is set, or whose voltage is."""

    by_q: dict[int, str]
    by_set_point: dict[int, str]


def each_control(study: StudyData, plants: PlantControls) -> Iterator[Control]:
    """The outputs of all units but the slack, then reactive outputs or voltage set points, then taps and shunts."""
    network = study.network
    units = network.units.assign(label=network.unit_labels)
    for unit in units[units.controllable & ~units.slack & (units.element != "dcline")].itertuples():
        yield Control(P, unit.Index, unit.p_min_mw, unit.p_max_mw, 0, unit.label)
    for unit in units[units.controllable & ~study.regulating & ~network.is_load].itertuples():
        yield Control(STATIC_Q, unit.Index, unit.q_min_mvar, unit.q_max_mvar, 0, unit.label)

    q_min, q_max = plant_q_range(study)
    for node, label in plants.by_q.items():
        yield Control(Q, node, q_min[node], q_max[node], 0, label)
    vm_min, vm_max = np.clip([network.nodes.vm_min, network.nodes.vm_max], *_SET_POINTS)
    for node, label in plants.by_set_point.items():
        yield Control(VOLTAGE, node, vm_min[node], vm_max[node], 0, label)

    for row, tap in enumerate(study.taps):
        yield Control(TAP, row, tap.low, tap.high, tap.positions, tap.label)
    for row, shunt in enumerate(study.shunts):
        if shunt.kind not in COMPENSATORS:
            yield Control(SHUNT, row, shunt.low, shunt.high, shunt.positions, shunt.label)


def plant_q_range(study: StudyData) -> np.ndarray:
    """(2, nodes), in MVAr: the sums of the lower and of the upper reactive limits of each plant's units."""
    units = study.network.units
    return study.network.at_nodes(np.where(study.regulating, [units.q_min_mvar, units.q_max_mvar], 0.0))


def list_controls(study: StudyData, plants: PlantControls) -> pd.DataFrame:
    """The controls as a table, under names such as 'P bus 2' and 'tap 6-9'."""
    named: dict[str, Control] = {}
    times_seen: Counter[str] = Counter()
    for control in each_control(study, plants):
        name = f"{KINDS[control.kind].symbol} {control.at}"
        times_seen[name] += 1
        if times_seen[name] > 1:
            control = control._replace(at=f"{control.at} #{times_seen[name]}")
            name += f" #{times_seen[name]}"
        if not np.isfinite([control.lower, control.upper]).all():
            keys = "p_min_mw and p_max_mw" if control.kind == P else "q_min_mvar and q_max_mvar"
            raise InputError(
                f"{study.name}: the control '{name}' has the limits {control.lower:g} to {control.upper:g}; "
                f"give the unit finite {keys}, or set controllable = false"
            )
        named[name] = control
    table = pd.DataFrame(list(named.values()), pd.Index(list(named), str, name="control"), list(Control._fields))
    return table.astype({"kind": str, "target": int, "lower": float, "upper": float, "positions": int})
