"""`margin`: how far a network is from voltage collapse, intact or after outages."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from vscopf._util.display import Page, Shown
from vscopf._util.progress import progress_bar
from vscopf._util.stopping import Stoppable
from vscopf.analysis.stability.along import drawn_mw, totals
from vscopf.analysis.stability.origin import Solved, origin_of
from vscopf.analysis.stability.slack import excess_table, slack_excess
from vscopf.analysis.stability.tables import Survey, bus_numbers, no_limits, no_outages
from vscopf.core.outages import INTACT, Outage
from vscopf.core.points import CaseStates, Points
from vscopf.engine import cases
from vscopf.engine.origin import Origin
from vscopf.engine.system import System
from vscopf.report.margin import event_words, margin_summary
from vscopf.report.stops import stop_words, studied_rows
from vscopf.report.tables import broken
from vscopf.study.load import OutageNames, StudySource

if TYPE_CHECKING:
    from vscopf.analysis.stability.sensitivity import Sensitivities

_BEST_PLACES = 3


@dataclass(frozen=True, eq=False, repr=False)
class Margin(Shown):
    """A margin and its curve. With outages, all but the base case's figures describe the `worst` case."""

    margin: float  # λ: the load that grows can be multiplied by 1 + λ. NaN if the curve could not be followed
    stop: str  # why the curve ends
    collapse_load_mw: float
    load_mw: float  # this and the next three: the base case, within its reactive limits; NaN if it has no solution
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
    # The limits that the slack passes: bus, unit (MW or MVAr), limit, the loading from which on, its furthest output,
    # and in which `outage`.
    slack_excess: pd.DataFrame = field(default_factory=excess_table)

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
        if self.origin and self.origin.study.after_outage.min_margin is not None:
            return self.by_case()[INTACT]
        return self.margin

    @property
    def governed(self) -> float:
        """`term`, or for a curve that stalled, the loading that it is known to reach."""
        return self.at_least if np.isnan(self.term) else self.term

    @cached_property
    def limits_by_case(self) -> pd.DataFrame:
        """By outage, for "voltage" and "flow": the `loading` and `mw` at which it first passes a limit, and `at`."""
        from vscopf.analysis.stability.first_limits import limits_by_case

        assert self.origin
        with Stoppable():
            return limits_by_case(self.origin.system, self.origin.point, _reached(self), progress=None)

    @property
    def first_limits(self) -> pd.DataFrame:
        """The first of those over all the cases, with its `outage`. NaN if no case reaches one."""
        from vscopf.analysis.stability.first_limits import first_of_all

        return first_of_all(self.limits_by_case)

    @cached_property
    def _at_the_ends(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        from vscopf.analysis.stability.at_the_ends import tables_at_the_ends

        assert self.origin
        return tables_at_the_ends(self.origin.system, self.origin.point, self.origin.study.case_called[self.worst])

    @property
    def flows(self) -> pd.DataFrame:
        """By branch: the columns of `Result.loadings` in the base case, and with `nose_` at the end of the curve."""
        return self._at_the_ends[0]

    @property
    def reactive_outputs(self) -> pd.DataFrame:
        """By unit: `q_mvar` in the base case, `nose_q_mvar` at the end of the curve, and its limits."""
        return self._at_the_ends[1]

    @property
    def violations(self) -> pd.DataFrame:
        """The limits of [after_outage] that an outage breaks, worst first."""
        return broken(self.limits)

    @property
    def studied(self) -> pd.DataFrame:
        """The rows of `outages` that were not left out."""
        return studied_rows(self.outages)

    @cached_property
    def _sensitivities(self) -> "Sensitivities":
        from vscopf.analysis.stability.sensitivity import sensitivities  # which loads CasADi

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
        return margin_summary(self)

    def _page(self) -> Page:
        from vscopf.report.margin_page import margin_page

        return margin_page(self)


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
        found = replace(found, origin=origin)  # which spares the report a second plan of the network
        if not origin.study.outages:
            return found
        found = _with_the_slack_in_every_case(found)
        return _with_limits_in_mw(found, progress) if origin.study.stress.is_given else found


def _with_the_slack_in_every_case(found: Margin) -> Margin:
    from vscopf.analysis.stability.slack_in_outages import excess_in_cases

    assert found.origin
    others = {case: margin for case, margin in _reached(found).items() if case.label != found.worst}
    excess = excess_in_cases(found.origin.system, found.origin.point, others, found.at_least)
    tables = [each for each in (found.slack_excess, excess) if len(each)]
    return replace(found, slack_excess=pd.concat(tables, ignore_index=True)) if tables else found


def _with_limits_in_mw(found: Margin, progress: bool | None) -> Margin:
    from vscopf.analysis.stability.first_limits import limits_by_case, with_limits

    assert found.origin
    system, point = found.origin.system, found.origin.point
    by_case = limits_by_case(system, point, _reached(found), progress)
    found = replace(found, outages=with_limits(system, point, found.outages, by_case))
    vars(found)["limits_by_case"] = by_case
    return found


def _reached(found: Margin) -> dict[Outage, float]:
    return {case: found.at_least if np.isnan(each) else each for case, each in found.by_case().items()}


def _base_case(system: System, point: Points) -> Points | CaseStates:
    """A network's own point may pass the plants' reactive limits, since the curve applies those for itself."""
    return point if system.dispatched else cases.states(system, point, [INTACT])


def _survey(system: System, point: Points, progress: bool | None) -> Survey:
    if not system.study.outages:
        return Survey(no_outages(), no_limits(), INTACT)
    from vscopf.analysis.stability.survey import survey

    return survey(system, point, system.study.cases, progress)


def margin_at(system: System, point: Points, lower_branch: bool = False, progress: bool | None = False) -> Margin:
    """The margin of one operating point."""
    study = system.study
    buses = system.network.buses
    numbers = bus_numbers(system.network)
    found = _survey(system, point, progress)
    curve = cases.curve(system, point, found.worst, lower_branch)
    known = float(cases.as_reported(curve.margin, curve.stop))
    load_mw, growth_mw, capacity_mw = totals(system, point, found.worst)
    end = curve.magnitude[curve.upper_points - 1] if curve.upper_points else np.abs(point.voltage[0])
    collapse_load_mw, margin_mw = drawn_mw(system, point, found.worst, known, end)
    base = _base_case(system, point)
    voltage = base.voltage[0, buses.node] if base.converged[0] else np.full(len(buses), np.nan)
    loss = (base.from_power + base.to_power).real.sum() if base.converged[0] else np.nan
    events = [(k, curve.loading[k], *_event(system, numbers, *event)) for k, *event in curve.events]
    weakest = pd.Series(curve.weakness[buses.node], buses.index, name="weakness")
    return Margin(
        margin=known,
        stop=stop_words(study)[curve.stop],
        collapse_load_mw=collapse_load_mw,
        load_mw=drawn_mw(system, point, INTACT, 0.0, np.abs(point.voltage[0]))[0],
        loss_mw=float(loss * system.base_mva),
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
        slack_excess=slack_excess(system, point, found.worst, curve),
    )


def _event(system: System, numbers: np.ndarray, regulator: int, bound: int) -> tuple[int, str]:
    """The bus of a regulator that reaches a limit or leaves one, and words for that. A tap goes by the bus it holds."""
    regulation = system.regulation
    node = regulation.meant[regulator] if regulation.is_tap[regulator] else regulation.node[regulator]
    return numbers[node], event_words(regulation, regulator, bound)
