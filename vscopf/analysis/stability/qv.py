"""`qv_curve`: how much reactive load one bus can take before the voltage collapses."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from vscopf._util.display import Page, Shown
from vscopf._util.errors import InputError
from vscopf.analysis.stability.origin import Solved, origin_of
from vscopf.core.outages import INTACT, Group, Outage
from vscopf.core.study import StudyData
from vscopf.engine import cases
from vscopf.engine.grid import Stop
from vscopf.engine.grid.qv import qv_curve as trace_qv
from vscopf.report.qv import NO_QV_CURVE, qv_page
from vscopf.report.stops import STOPS
from vscopf.study.keys.outages import find_outages
from vscopf.study.load import StudySource

_WHERE = "qv_curve"


@dataclass(frozen=True, eq=False, repr=False)
class QVCurve(Shown):
    """A bus's QV curve, and the reactive reserve at its bottom."""

    bus: int
    outage: str  # "intact", or the outage's label
    reserve_mvar: float  # negative if the bus needs that much support; NaN if the bottom was not found
    critical_vm_pu: float  # the voltage at the bottom
    stop: str  # why the curve goes no lower
    curve: pd.DataFrame  # vm_pu, from high to low, and q_mvar, what a condenser supplies to hold the bus there

    def _page(self) -> Page:
        return qv_page(
            self.bus, self.outage, self.reserve_mvar, self.critical_vm_pu, self.stop, self.curve.q_mvar.min()
        )


def qv_curve(
    network: StudySource | Solved, bus: int | str, *, outage: str | None = None, q_limits: bool = True, **keys: Any
) -> QVCurve:
    """The QV curve of a bus, given by number or name, at today's load. `network` and `keys` are as for `margin`.

    `outage` names one, such as "6-9", "gen 3" or a `Margin`'s `worst`.
    """
    for key in keys.keys() & {"outages", "secure", "skip"}:
        raise InputError(f"{_WHERE}: a QV curve is of one case, so in place of {key}= give one, as in outage='6-9'")
    origin = origin_of(network, keys, q_limits)
    study, system = origin.study, origin.system
    if isinstance(bus, bool) or not isinstance(bus, Integral | str):
        raise InputError(f"{_WHERE}: bus = {bus!r} must be a bus's number or name")
    number, case = study.network.find_bus(bus, _WHERE), _case(study, outage)
    node = int(study.network.buses.node[number])
    after = system.grids.after(case)
    scenario, growth = cases.conditions(system, origin.point, [case])
    if node in case.dead:
        raise InputError(f"{_WHERE}: bus {number} is cut off by the outage of {case.label}")
    if after.slack[node] or (scenario.acting & (after.regulators.held == node) & (growth.high == np.inf)).any():
        holder = "the slack" if after.slack[node] else "a generator without a reactive limit"
        raise InputError(f"{_WHERE}: bus {number} has no QV curve, since {holder} holds its voltage")

    found = trace_qv(after, scenario, growth, node)
    curve = pd.DataFrame({"vm_pu": found.magnitude, "q_mvar": found.support * system.base_mva})
    collapses = found.stop in (Stop.NOSE, Stop.LIMIT_INDUCED)
    vm_pu, q_mvar = curve.iloc[found.bottom] if collapses else (np.nan, np.nan)
    stop = NO_QV_CURVE if curve.empty else STOPS[found.stop]
    return QVCurve(number, case.label, float(-q_mvar), float(vm_pu), stop, curve)


def _case(study: StudyData, name: str | None) -> Outage:
    """One of the study's own cases, by its name or label, or else the loss of the element with this name."""
    if not isinstance(name, str | None):
        raise InputError(f"{_WHERE}: outage = {name!r} must be the name of one outage, such as '6-9' or 'gen 3'")
    if case := study.case_called.get(name or INTACT.name):
        return case
    element = str(name).rpartition("(")[2].removesuffix(")")
    outages = find_outages(study.network, [Group(element.split(" + "))], [], _WHERE)
    if len(outages) != 1:
        raise InputError(f"{_WHERE}: outage = {name!r} stands for {len(outages)} outages; name one")
    if outages[0].left_out:
        raise InputError(f"{_WHERE}: outage = {name!r} {outages[0].left_out}")
    return outages[0]
