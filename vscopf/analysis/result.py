"""The one record of a run, which `solve` returns. `report.result` has its wording, and `saved` its file."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from vscopf._util.budget import Cutoff
from vscopf._util.display import Page, Shown
from vscopf._util.errors import InputError
from vscopf._util.output import FileKind, Output
from vscopf.analysis.stability.margin import Margin, margin
from vscopf.analysis.stability.origin import Solved
from vscopf.core.limits import BINDING
from vscopf.core.points import Points
from vscopf.core.study import MARGIN
from vscopf.core.terms import Objective, term_value
from vscopf.engine.origin import Origin
from vscopf.formats import catalogue
from vscopf.report.diagnosis import Diagnosis
from vscopf.report.prices import NoPrices, Prices
from vscopf.report.result import in_brief, in_full
from vscopf.report.tables import (
    broken,
    dispatch_table,
    loading_table,
    shunt_table,
    tap_table,
    uncertain_unit_table,
    voltage_table,
)
from vscopf.report.verdict import Verdict
from vscopf.solvers.provenance import package_versions
from vscopf.study.keys.fields import Fields
from vscopf.study.keys.objective import defined_terms
from vscopf.study.keys.security import SECURITY_KEYS
from vscopf.study.study import Study

if TYPE_CHECKING:
    from pandapower import pandapowerNet

_NO_SAVING = 1e-9  # in the objective's units: a bound's own allowance for rounding


@dataclass(frozen=True, eq=False, repr=False)
class Result(Solved, Shown):
    """The best point that a search found. If it is not `feasible`, the tables describe the least violating one."""

    study: Study
    algorithm: str
    seed: int
    evaluations: int  # candidates scored by the engine
    solver_calls: int  # smooth problems solved by IPOPT
    stop: str  # why the search ended
    feasible: bool  # within every limit, by the engine and by pandapower
    cost: float  # the objective's value; NaN if not feasible
    controls: pd.Series
    point: Points
    limits: pd.DataFrame  # every limit with its value and violation; empty if no power flow converged
    stability: Margin | None  # the margin with its curve; None if no power flow converged
    verdict: Verdict
    history: pd.DataFrame  # a row a generation: the best point's cost, margin and controls, and the search's state
    lower_bound: float = np.nan  # no feasible point costs less; NaN if none was proven, infinite if none exists
    versions: dict[str, str] = field(default_factory=package_versions)
    objective: Objective = field(default_factory=lambda: Objective({"cost": 1.0}))  # what `cost` is the value of
    prices: Prices = field(default_factory=lambda: Prices(str(NoPrices.UNKNOWN)))
    diagnosis: Diagnosis = field(default_factory=Diagnosis)  # what is in the way, if `solve` found no feasible point
    notes: tuple[str, ...] = ()  # anything else about the run that a reader should know
    rule_for_bounds: str = ""  # the one that an evolutionary algorithm followed
    settings: dict[str, Any] = field(default_factory=dict)  # the arguments of `solve` that repeat the run
    algorithm_settings: dict[str, Any] = field(default_factory=dict)  # such as its population
    code: dict[str, str] = field(default_factory=dict)  # digests of the code that ran

    @property
    def margin(self) -> float:
        """The margin λ, in the worst of the study's outages if it has any."""
        return self.stability.margin if self.stability else np.nan

    @property
    def gap(self) -> float:
        """The largest share of `cost` that any other dispatch could save, proven by `lower_bound`."""
        if self.cost == 0 and not np.isnan(self.lower_bound):  # any saving is an infinite share of nothing
            return 0.0 if self.lower_bound > -_NO_SAVING else np.inf
        return (self.cost - self.lower_bound) / abs(self.cost) if self.cost else np.nan

    @cached_property
    def terms(self) -> pd.Series:
        """The value of every named term that the study has the data for, whether or not it is in the objective."""
        if not (self.feasible and self.stability):
            return pd.Series([], dtype=float, name="value")
        values = {
            name: self.stability.term if name == MARGIN else term_value(name, self.study, self.point)[0]
            for name in defined_terms(self.study)
        }
        return pd.Series(values, name="value").rename_axis("term")

    @property
    def loss_mw(self) -> float:
        """Active power lost in the branches."""
        return float(self.point.loss[0] * self.study.network.base_mva)

    @property
    def dispatch(self) -> pd.DataFrame:
        """By unit: bus, name, p_mw, q_mvar, vm_pu, cost."""
        return dispatch_table(self.study.network, self.point)

    @property
    def uncertain_units(self) -> pd.DataFrame:
        """By unit of wind or sun: bus, its schedule p_mw, what is expected of it, and the parts of its cost."""
        return uncertain_unit_table(self.study.network, self.point)

    @property
    def taps(self) -> pd.DataFrame:
        """By controlled transformer: ratio, and its range."""
        return tap_table(self.study, self.point)

    @property
    def shunts(self) -> pd.DataFrame:
        """By switched shunt, SVC or STATCOM: MVAr generated at 1 pu, and its range."""
        return shunt_table(self.study, self.point)

    @property
    def voltages(self) -> pd.DataFrame:
        """By bus: name, vm_pu, va_degree, vm_min, vm_max."""
        return voltage_table(self.study.network, self.point)

    @property
    def loadings(self) -> pd.DataFrame:
        """By branch: buses, name, p_from_mw, s_mva at its heavier end, rating_mva, loading_percent."""
        return loading_table(self.study.network, self.point)

    @property
    def binding(self) -> pd.DataFrame:
        """The limits that the point sits on."""
        on = (self.limits.excess_pu > -BINDING) & (self.limits.violation == 0)
        return self.limits.loc[on, ["value", "lower", "upper", "unit"]]

    @property
    def violations(self) -> pd.DataFrame:
        """The limits that the point breaks, worst first, each with its violation in the limit's own unit."""
        return broken(self.limits)

    def solved_point(self) -> Points:
        """`point`, or an error if it is not feasible."""
        if not self.feasible:
            raise InputError(f"{self.study.name}: no feasible point was found, so there is no solution to use")
        return self.point

    def retest(self, **security: Any) -> Margin:
        """This solution against other outages or limits after them, as in `result.retest(secure=True)`.

        The keywords are a study's `outages`, `skip`, `secure` and `after_outage`. Nothing is solved again.
        """
        Fields(security, "retest", SECURITY_KEYS)  # refuses any other key, which could change the point itself
        return margin(self, **security)

    def to_pandapower(self) -> "pandapowerNet":
        """A new net at this solution, ready for `runpp`."""
        return catalogue.solved_source(catalogue.PANDAPOWER, self.study, self.solved_point())

    def export(self, path: str | os.PathLike) -> None:
        """Write the solved network: a MATPOWER case for `.m`, pandapower JSON for `.json`."""
        catalogue.export(self.study, self.solved_point(), export_output(self, Path(path)))

    def save(self, path: str | os.PathLike) -> None:
        """Write everything, the study and its network included, as JSON for `load_result`."""
        from vscopf.analysis.saved import save_fields

        save_fields(vars(self), Path(path))

    @property
    def details(self) -> Page:
        """The report in full, with the search, the bound, the prices, and more tables."""
        return in_full(self)

    def _page(self) -> Page:
        return in_brief(self)


def export_output(result: Result, path: Path) -> Output:
    """A network does not say how its search ended, so that of an interrupted one replaces none."""
    output = catalogue.export_output(path, result.study.sources)
    if result.stop != Cutoff.INTERRUPTED:
        return output
    return output._replace(kind=FileKind(lambda _: False, "stays as it is, since this search was interrupted"))


def load_result(path: str | os.PathLike) -> Result:
    """A result written by `Result.save` or `vscopf solve --out`."""
    from vscopf.analysis.saved import read_fields

    return restored(read_fields(Path(path)))


def without_study(result: Result) -> dict[str, Any]:
    """A result's other fields. The study is slow to send between processes."""
    fields = {name: getattr(result, name) for name in Result.__dataclass_fields__ if name != "study"}
    return fields | {"stability": result.stability and replace(result.stability, origin=None)}


def restored(fields: Mapping[str, Any]) -> Result:
    """From the fields in a file, or from those of `without_study` and the study."""
    study, stability = fields["study"], fields["stability"]
    origin = Origin(study, fields["point"], dispatched=True, q_limits=True)
    return Result(**{**fields, "stability": stability and replace(stability, origin=origin)})
