"""The figures and tables of a search's best point. `Result` adds how they are shown and saved."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from vscopf._util.errors import InputError
from vscopf.analysis.diagnosis import Diagnosis
from vscopf.analysis.prices import Prices
from vscopf.analysis.stability.margin import Margin
from vscopf.analysis.stability.origin import Solved
from vscopf.analysis.stability.survey import loading_table
from vscopf.check.verify import Verdict
from vscopf.core.limits import BINDING, broken
from vscopf.core.network import Network
from vscopf.core.points import Points
from vscopf.core.study import Study
from vscopf.core.terms import MARGIN, Objective
from vscopf.engine.system import System
from vscopf.solvers.provenance import package_versions
from vscopf.solvers.symbolic.forms import TERMS, defined_terms

_NO_SAVING = 1e-9  # in the objective's units: a bound's own allowance for rounding


@dataclass(frozen=True, eq=False, repr=False)
class BestPoint(Solved):
    """What a `Result` holds."""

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
    prices: Prices = field(default_factory=lambda: Prices("This result holds no prices."))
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
        if not self.feasible:
            return pd.Series([], dtype=float, name="value")
        system = System(self.study, dispatched=True)
        known = {MARGIN: self.stability.term if self.stability else np.nan}  # its curves need not be traced again
        values = {name: TERMS[name].value(system, self.point)[0] for name in defined_terms(system) if name not in known}
        return pd.Series(values | known, name="value").rename_axis("term")

    @property
    def loss_mw(self) -> float:
        """Active power lost in the branches."""
        return float(self.point.loss[0] * self.study.network.base_mva)

    @property
    def dispatch(self) -> pd.DataFrame:
        """By unit: bus, name, p_mw, q_mvar, vm_pu, cost."""
        network = self.study.network
        p, q = self.point.p[0] * network.base_mva, self.point.q[0] * network.base_mva
        cost = [float(curve(mw)) if curve else np.nan for curve, mw in zip(network.units.cost, p, strict=True)]
        vm = np.abs(self.point.voltage[0, network.units.node])
        table = network.units[["bus", "name"]].assign(p_mw=p, q_mvar=q, vm_pu=vm, cost=cost)
        return table.set_axis(pd.Index(network.unit_ids, name="unit"))

    @property
    def uncertain_units(self) -> pd.DataFrame:
        """By unit of wind or sun: bus, its schedule p_mw, what is expected of it, and the parts of its cost."""
        rows = {}
        for (unit, row), cost in zip(self.dispatch.iterrows(), self.study.network.units.cost, strict=True):
            if uncertainty := cost and cost.uncertainty:
                short, over = uncertainty.shortfall_mw(row.p_mw), uncertainty.surplus_mw(row.p_mw)
                rows[unit] = row.bus, row.p_mw, uncertainty.expected_mw, short, over, *cost.parts(row.p_mw), row.cost
        in_mw = ["p_mw", "expected_mw", "shortfall_mw", "surplus_mw"]
        columns = ["bus", *in_mw, "own_cost", "shortfall_cost", "surplus_cost", "cost"]
        return pd.DataFrame.from_dict(rows, "index", columns=columns).rename_axis("unit")

    @property
    def taps(self) -> pd.DataFrame:
        """By controlled transformer: ratio, and its range."""
        rows = [(ratio, tap.low, tap.high) for tap, ratio in zip(self.study.taps, self.point.ratio[0], strict=True)]
        index = pd.Index([tap.label for tap in self.study.taps], name="branch")
        return pd.DataFrame(rows, index, ["ratio", "min", "max"])

    @property
    def shunts(self) -> pd.DataFrame:
        """By switched shunt, SVC or STATCOM: MVAr generated at 1 pu, and its range."""
        sizes = self.point.susceptance[0] * self.study.network.base_mva
        rows = [(mvar, shunt.low, shunt.high) for shunt, mvar in zip(self.study.shunts, sizes, strict=True)]
        index = pd.Index([shunt.bus for shunt in self.study.shunts], name="bus")
        return pd.DataFrame(rows, index, ["mvar", "min_mvar", "max_mvar"])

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


def voltage_table(network: Network, point: Points) -> pd.DataFrame:
    """As `Result.voltages`."""
    buses, nodes = network.buses, network.nodes
    voltage = point.voltage[0, buses.node]
    limits = {side: nodes[side].to_numpy()[buses.node] for side in ("vm_min", "vm_max")}
    return buses[["name"]].assign(vm_pu=np.abs(voltage), va_degree=np.angle(voltage, deg=True), **limits)
