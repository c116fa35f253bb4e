"""`margin`: how far a network is from voltage collapse, intact or after outages."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from vscopf._util.display import Report, Section
from vscopf._util.errors import counted
from vscopf._util.progress import progress_bar
from vscopf._util.stopping import Stoppable
from vscopf.analysis.stability.along import drawn_mw, first_limits, totals
from vscopf.analysis.stability.origin import Origin, Solved, origin_of
from vscopf.analysis.stability.sensitivity import Sensitivities, sensitivities
from vscopf.analysis.stability.survey import (
    STOPS,
    Survey,
    bus_numbers,
    loading_table,
    no_limits,
    no_outages,
    studied_rows,
    survey,
)
from vscopf.core.limits import TOLERANCE, broken
from vscopf.core.outages import INTACT, Outage
from vscopf.core.points import Points
from vscopf.core.study import OutageNames, StudySource
from vscopf.engine import cases
from vscopf.engine.grid import Stop
from vscopf.engine.system import System
from vscopf.report.outages import more_load, overload_warning, scope

_BEST_PLACES = 3
_EVENTS = {1: "reaches Qmax", -1: "reaches Qmin", 0: "regains voltage control"}
_LIMITS = {
    1: "reaches its upper limit",
    -1: "reaches its lower limit",
    0: _EVENTS[0],
}  # of a regulator that is no plant
_ENDINGS = {
    STOPS[Stop.FLOOR]: "a bus falls to the lowest voltage allowed",
    STOPS[Stop.EXHAUSTED]: "the source has no more to give",
}


@dataclass(frozen=True, eq=False, repr=False)
class Margin(Report):
    """A margin and its curve. With outages, all but the base case's figures describe the `worst` case."""

    margin: float  # λ: the load that grows can be multiplied by 1 + λ. NaN if the curve could not be followed
    stop: str  # why the curve ends
    collapse_load_mw: float
    load_mw: float  # this and the next three: the base case, as in `as_given`; NaN if it has no solution
    loss_mw: float
    vm_min: float
    vm_max: float
    voltages: pd.DataFrame  # the base case by bus: name, vm_pu, va_degree
    curve: pd.DataFrame  # voltage magnitudes: a row for each loading, a column for each bus
    upper_points: int  # the rows after these are the lower branch
    events: pd.DataFrame  # point (a row of `curve`), loading, bus, event
    weakest: pd.Series  # by bus, how fast the voltage falls at the end, the fastest first and 1
    worst: str  # "intact", or the outage with the least margin
    outages: pd.DataFrame  # ranked by margin, the intact network among them; empty if none were asked for
    at_least: float = np.nan  # the loading that every curve is known to reach: `margin`, unless that is unknown
    capacity_margin: float = np.inf  # the λ at which the load alone equals the capacity of the units in service
    limits: pd.DataFrame = field(default_factory=no_limits)  # after outages: those that bind or are broken
    margin_mw: float = np.nan  # how much more the loads that grow really draw at the end of the curve
    origin: Origin | None = None

    def by_case(self) -> dict[Outage, float]:
        """The margin in each case that was studied, the worst first."""
        assert self.origin
        called = self.origin.study.case_called
        return {called[self.worst]: self.margin} | {
            called[name]: margin for name, margin in self.studied.margin.items() if called[name].label != self.worst
        }

    @property
    def term(self) -> float:
        """What `min_margin` limits: `margin`, or the intact network's if the outages have their own requirement."""
        is_split = self.origin and self.origin.study.after_outage.min_margin is not None
        return self.by_case()[INTACT] if is_split else self.margin

    @property
    def governed(self) -> float:
        """`term`, or for a curve that stalled, the loading that it is known to reach."""
        return self.at_least if np.isnan(self.term) else self.term

    @cached_property
    def first_limits(self) -> pd.DataFrame:
        """Where a voltage and a flow first reach a limit: `loading`, `mw` and `at`. NaN if none does."""
        assert self.origin
        system, case = self.origin.system, self.origin.study.case_called[self.worst]
        table = first_limits(system, self.origin.point, case, self.curve.index[: self.upper_points].to_numpy())
        mw = [drawn_mw(system, self.origin.point, case, each, None)[1] for each in table.loading]
        return table.assign(mw=mw)[["loading", "mw", "at"]]

    @property
    def violations(self) -> pd.DataFrame:
        """The limits of [after_outage] that an outage breaks, worst first."""
        return broken(self.limits)

    @property
    def studied(self) -> pd.DataFrame:
        """The rows of `outages` that were not left out."""
        return studied_rows(self.outages)

    @cached_property
    def _sensitivities(self) -> Sensitivities:
        assert self.origin
        return sensitivities(self.origin.system, self.origin.point, self.origin.study.case_called[self.worst])

    @property
    def sensitivity(self) -> pd.DataFrame:
        """By bus: the margin gained `per_mvar` of capacitor and `per_load_mw`, in the worst case."""
        return self._sensitivities.buses

    @property
    def generator_sensitivity(self) -> pd.DataFrame:
        """By unit: the margin gained `per_mw` of output and `per_vm_pu` of set point, in the worst case."""
        return self._sensitivities.generators

    @property
    def tap_sensitivity(self) -> pd.DataFrame:
        """By transformer: its `ratio`, and the margin gained `per_ratio`, in the worst case."""
        return self._sensitivities.taps

    def best_support(self) -> pd.Series:
        """The few buses at which a capacitor gains the most, with `per_mvar`; none if the curve has no collapse."""
        best = self.sensitivity.per_mvar.dropna().nlargest(_BEST_PLACES)
        return best[best > 0]

    def summary(self) -> list[str]:
        """The margin in words, with what a reader should know beside it."""
        case = "" if self.outages.empty else f" in the worst case, {self.worst}"
        if self.stop == STOPS[Stop.NO_GROWTH]:
            return [f"No margin to find: {self.stop}."]
        if self.stop == STOPS[Stop.NO_SOLUTION]:
            return [f"Margin -1{case}: vscopf found no power flow, at today's load or at any lighter one."]
        if self.stop == STOPS[Stop.STALLED]:
            return [f"Margin unknown{case}: vscopf could not follow the curve beyond {self.at_least:.6f} (stalled)."]
        if self.margin == -1:
            return [f"Margin -1{case}: a bus is below the lowest voltage allowed, at today's load and at any lighter."]
        more = f", or {self.margin_mw:.6g} MW" if self._is_stressed else ""
        ending = f"{_ENDINGS.get(self.stop, 'the voltages collapse')} at {self.collapse_load_mw:.6g} MW of load"
        if self.margin > 0 and self.origin and (share := more_load(self.origin.study, self.margin)):
            ending += f", with {share}"
        lines = [f"Margin {self.margin:.6f}{more}{case}: {ending}."]
        if self.margin < 0:
            lines.append(self._negative())
        elif self.stop != STOPS[Stop.EXHAUSTED] and self.capacity_margin < self.margin:
            lines.append(
                f"The units' capacity runs out first, at a loading of {self.capacity_margin:.4f} even without losses; "
                "the margin measures the network alone."
            )
        if self.margin >= 0 and self.stop not in _ENDINGS and self._taps_still_move:
            lines.append(
                "Taps still regulate there, and beyond it they would work the wrong way. "
                "If they were blocked or ran to their limits, the network might carry more."
            )
        if stalled := int((self.outages.stop == STOPS[Stop.STALLED]).sum()):
            lines.append(
                f"The curve stalled in {counted(stalled, 'other outage')}, whose margin is unknown but no less."
            )
        return lines

    @property
    def _is_stressed(self) -> bool:
        return bool(self.origin and self.origin.study.settings.get("stress"))

    @property
    def _taps_still_move(self) -> bool:
        if not (self.origin and (regulation := self.origin.study.regulation).is_tap.any()):
            return False
        end = self.curve.iloc[self.upper_points - 1]
        held = regulation.held(self.origin.study.case_called[self.worst])[regulation.is_tap]
        buses = self.origin.study.network.buses.loc[lambda table: table.node.isin(held)].index
        return bool(((end - self.voltages.vm_pu)[buses].abs() < TOLERANCE).any())

    def _first_limits(self) -> list[str]:
        if not (self._is_stressed and self.margin > 0):
            return []
        found = [
            f"{limit} at {row['at']}, "
            + (f"at a loading of {row.loading:.4f} ({row.mw:.6g} MW)" if row.loading else "from the start")
            for limit, row in self.first_limits.dropna().iterrows()
        ]
        return [f"First limits on the way: {'; '.join(found) or 'none'}."]

    def _negative(self) -> str:
        if self.stop == STOPS[Stop.FLOOR]:
            cause = "At today's load a bus is below that voltage, or no power flow was found."
        elif self.worst != INTACT.label:
            cause = "No power flow was found at today's load after that outage."
        elif np.isnan(self.loss_mw):
            cause = "No power flow was found at today's load."
        else:
            cause = "Today's load can be served only if the generators pass their reactive limits."
        if self.origin and (self.origin.study.growth is not None or self.origin.study.stress.sink is not None):
            return f"{cause} The figure is for a step back along the study's own growth."
        return (
            f"{cause} The figure is for all load and generation scaled down together; "
            "where the problem is local, far less load need be shed, near the weakest buses."
        )

    def _base_case(self) -> str:
        load = f"Base case: {self.load_mw:.6g} MW of load"
        if np.isnan(self.loss_mw):
            return f"{load}, no solution."
        if self.origin and self.margin >= 0 and not self.origin.system.is_plain:
            return f"{load}, {self.loss_mw:.6g} MW lost, voltages {self.vm_min:.4f} to {self.vm_max:.4f} pu."
        if "vm_min" in self.outages and len(self.outages):
            low, high = self.outages.loc[INTACT.name, ["vm_min", "vm_max"]]
        elif self.worst == INTACT.label and len(self.curve) and abs(self.curve.index[0]) < 1e-9:
            low, high = self.curve.iloc[0].agg(["min", "max"])
        else:
            low = high = np.nan
        if np.isnan(low):
            return f"{load}, {self.loss_mw:.6g} MW lost without reactive limits."
        if np.allclose([low, high], [self.vm_min, self.vm_max], rtol=0, atol=5e-5):
            return f"{load}, {self.loss_mw:.6g} MW lost, voltages {low:.4f} to {high:.4f} pu."
        return f"{load}, voltages {low:.4f} to {high:.4f} pu with reactive limits; {self.loss_mw:.6g} MW lost without."

    def _overloads(self) -> list[str]:
        if not self.origin or np.isnan(self.loss_mw):
            return []
        table = loading_table(self.origin.study.network, self.origin.point)
        if (over := table[table.loading_percent > 100.01]).empty:
            return []
        worst = over.iloc[over.loading_percent.argmax()]
        count = counted(len(over), "branch")
        return [
            f"The base case overloads {count}, at worst {worst.buses} at {worst.loading_percent:.0f}% of its rating."
        ]

    def _headline(self) -> list[str]:
        lines = self.summary() + (self.origin.study.network.doubt_lines() if self.origin else [])
        if self.origin and len(self.outages):
            lines += scope(self.origin.system, self.outages, with_margin=True)
            lines += overload_warning(self.origin.study, self.outages)
            if len(self.violations):
                lines.append(f"{self.violations.outage.nunique()} of the outages break a limit.")
        lines += [*self._first_limits(), self._base_case(), *self._overloads()]
        if self.stop == STOPS[Stop.LIMIT_INDUCED]:
            lines.append("The collapse is limit-induced: it comes at the moment when a regulator runs out.")
        if len(self.weakest):
            lines.append(f"Weakest buses: {', '.join(map(str, self.weakest.index[:5]))}.")
        if self.origin and len(best := self.best_support()):
            places = ", ".join(f"bus {bus} ({gain:+.3g})" for bus, gain in best.items())
            lines.append(f"Best places for a capacitor, with the margin gained per MVAr: {places}.")
        return [*lines, *(self.origin.study.network.notes if self.origin else ())]

    def _sections(self) -> list[Section]:
        studied = self.studied
        lost = [
            name
            for name in ("lost_load_mw", "lost_generation_mw", "shortfall_mw")
            if name in studied and not studied[name].any()
        ]
        unrated = ["loading_percent", "heaviest"] if "heaviest" in studied and not studied.heaviest.any() else []
        return [
            ("Limit events", self.events.set_index("point")),
            ("Outages, worst first", studied.drop(columns=lost + unrated)),
            ("Limits broken after an outage", self.violations.drop(columns="outage")),
            ("Outages left out", self.outages.drop(studied.index)[["buses", "stop"]].rename(columns={"stop": "why"})),
        ]


def margin(
    network: StudySource | Solved,
    *,
    q_limits: bool = True,
    outages: OutageNames | None = None,
    growth: Sequence[Mapping[str, Any]] | None = None,
    lower_branch: bool = False,
    progress: bool | None = None,
    **keys: Any,
) -> Margin:
    """The margin of a `Result`, or of anything that `load_study` takes, at its own dispatch.

    `outages` is "all" (every line and transformer), "units", "splits", or a list such as ["1-2", "line 4", "gen 3"].
    `growth` replaces the proportional growth by a list such as [{"bus": 30, "load_mw": 10}], added at λ = 1.
    Any other `keys` of a study replace its own too, as in `margin(network, load_scale=1.2, secure=True)`.
    """
    with Stoppable(), progress_bar(progress, "margin"):
        origin = origin_of(network, {"outages": outages, "growth": growth, **keys}, q_limits)
        found = margin_at(origin.system, origin.point, lower_branch, progress)
    return replace(found, origin=origin)  # which spares the report a second plan of the network


def margin_at(system: System, point: Points, lower_branch: bool = False, progress: bool | None = False) -> Margin:
    """The margin of one operating point."""
    study, buses, numbers = system.study, system.network.buses, bus_numbers(system.network)
    found = survey(system, point, study.cases, progress) if study.outages else Survey(no_outages(), no_limits(), INTACT)
    curve = cases.curve(system, point, found.worst, lower_branch)
    known = float(cases.as_reported(curve.margin, curve.stop))
    load_mw, growth_mw, capacity_mw = totals(system, point, found.worst)
    end = curve.magnitude[curve.upper_points - 1] if curve.upper_points else np.abs(point.voltage[0])
    collapse_load_mw, margin_mw = drawn_mw(system, point, found.worst, known, end)
    voltage = point.voltage[0, buses.node] if point.converged[0] else np.full(len(buses), np.nan)
    events = [(k, curve.loading[k], *_event(system, numbers, *event)) for k, *event in curve.events]
    weakest = pd.Series(curve.weakness[buses.node], buses.index, name="weakness")
    return Margin(
        margin=known,
        stop=STOPS[curve.stop],
        collapse_load_mw=collapse_load_mw,
        load_mw=drawn_mw(system, point, INTACT, 0.0, np.abs(point.voltage[0]))[0],
        loss_mw=float(point.loss[0] * system.base_mva) if point.converged[0] else np.nan,
        vm_min=float(np.abs(voltage).min()),
        vm_max=float(np.abs(voltage).max()),
        voltages=buses[["name"]].assign(vm_pu=np.abs(voltage), va_degree=np.degrees(np.angle(voltage))),
        curve=pd.DataFrame(curve.magnitude[:, buses.node], pd.Index(curve.loading, name="loading"), buses.index),
        upper_points=curve.upper_points,
        events=pd.DataFrame(events, columns=["point", "loading", "bus", "event"]),
        weakest=weakest[weakest > 0].sort_values(ascending=False, kind="stable"),
        worst=found.worst.label,
        outages=found.outages,
        at_least=curve.margin if np.isnan(known) else known,
        capacity_margin=(capacity_mw - load_mw) / growth_mw if growth_mw > 0 else np.inf,
        limits=found.limits,
        margin_mw=margin_mw,
        origin=Origin(study, point, system.dispatched, system.q_limits),
    )


def _event(system: System, numbers: np.ndarray, regulator: int, bound: int) -> tuple[int, str]:
    """Its bus, and words for it. A tap goes by the bus that it holds."""
    regulation = system.regulation
    if regulation.is_plant[regulator]:
        return numbers[regulation.node[regulator]], _EVENTS[bound]
    node = regulation.meant[regulator] if regulation.is_tap[regulator] else regulation.node[regulator]
    return numbers[node], f"{regulation.label(regulator)} {_LIMITS[int(bound * regulation.sense[regulator])]}"
