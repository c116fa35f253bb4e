"""What `solve` returns."""

import os
from dataclasses import dataclass, field
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from vscopf._util import files
from vscopf._util.errors import InputError
from vscopf.analysis.display import Report, Section
from vscopf.analysis.margin import Margin
from vscopf.analysis.saved import read_fields, result_text
from vscopf.analysis.verify import Verdict
from vscopf.io.matpower import case_files
from vscopf.io.matpower.to_case import solved_case
from vscopf.io.study.document import study_document
from vscopf.model.points import Points
from vscopf.model.study import Study

_BINDING = 1e-4  # per unit from a limit


@cache
def package_versions() -> dict[str, str]:
    """Of the packages that a result depends on."""
    return {name: version(name) for name in ("vscopf", "numpy", "scipy", "pandas", "numba", "pandapower", "casadi")}


def check_export(path: Path) -> None:
    """Raise unless `Result.export` knows the format."""
    if path.suffix.lower() not in (".m", ".json"):
        raise InputError(f"{path}: can export only to .m (MATPOWER) or .json (pandapower)")


@dataclass(frozen=True, eq=False, repr=False)
class Result(Report):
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
    lower_bound: float = np.nan  # no feasible point costs less; NaN unless asked for
    versions: dict[str, str] = field(default_factory=package_versions)

    @property
    def margin(self) -> float:
        """The margin λ, in the worst of the study's outages if it has any."""
        return self.stability.margin if self.stability else np.nan

    @property
    def gap(self) -> float:
        """The largest share of `cost` that any other dispatch could save, proven by `lower_bound`."""
        return (self.cost - self.lower_bound) / abs(self.cost) if self.cost else np.nan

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
    def taps(self) -> pd.DataFrame:
        """By controlled transformer: ratio, and its range."""
        rows = [(ratio, tap.low, tap.high) for tap, ratio in zip(self.study.taps, self.point.ratio[0], strict=True)]
        index = pd.Index([tap.label for tap in self.study.taps], name="branch")
        return pd.DataFrame(rows, index, ["ratio", "min", "max"])

    @property
    def shunts(self) -> pd.DataFrame:
        """By switched shunt: MVAr generated at 1 pu, and its range."""
        sizes = self.point.susceptance[0] * self.study.network.base_mva
        rows = [(mvar, shunt.low, shunt.high) for shunt, mvar in zip(self.study.shunts, sizes, strict=True)]
        index = pd.Index([shunt.bus for shunt in self.study.shunts], name="bus")
        return pd.DataFrame(rows, index, ["mvar", "min_mvar", "max_mvar"])

    @property
    def voltages(self) -> pd.DataFrame:
        """By bus: name, vm_pu, va_degree, vm_min, vm_max."""
        buses, nodes = self.study.network.buses, self.study.network.nodes
        voltage = self.point.voltage[0, buses.node]
        limits = {side: nodes[side].to_numpy()[buses.node] for side in ("vm_min", "vm_max")}
        return buses[["name"]].assign(vm_pu=np.abs(voltage), va_degree=np.angle(voltage, deg=True), **limits)

    @property
    def loadings(self) -> pd.DataFrame:
        """By branch: buses, name, p_from_mw, s_mva at its heavier end, rating_mva, loading_percent."""
        network = self.study.network
        ends = np.stack([self.point.from_power[0], self.point.to_power[0]], axis=1) * network.base_mva
        flow, rating = (np.abs(ends) * network.has_bus[network.ends]).max(axis=1), network.branches.rating_mva
        rating = rating.where(np.isfinite(rating), network.branches.nameplate_mva)
        columns = {"buses": network.branch_buses, "name": network.branches.name, "p_from_mw": ends[:, 0].real}
        table = pd.DataFrame(
            columns
            | {"s_mva": flow, "rating_mva": rating, "loading_percent": (100 * flow / rating).where(np.isfinite(rating))}
        )
        ids = [f"{branch} {w}".strip() for branch, w in zip(network.branch_ids, network.branches.winding, strict=True)]
        return table.set_axis(pd.Index(ids, name="branch"))

    @property
    def binding(self) -> pd.DataFrame:
        """The limits that the point sits on."""
        on = (self.limits.excess_pu > -_BINDING) & (self.limits.violation == 0)
        return self.limits.loc[on, ["value", "lower", "upper", "unit"]]

    @property
    def violations(self) -> pd.DataFrame:
        """The limits that the point breaks, worst first, each with its violation in the limit's own unit."""
        broken = self.limits[self.limits.violation > 0]
        return broken.sort_values("excess_pu", ascending=False).drop(columns="excess_pu")

    def to_pandapower(self) -> Any:
        """A new net at this solution, ready for `runpp`."""
        from vscopf.io.pandapower.to_net import solved_net

        return solved_net(self.study, self._solution())

    def export(self, path: str | os.PathLike) -> None:
        """Write the solved network: a MATPOWER case for `.m`, pandapower JSON for `.json`."""
        path = Path(path)
        check_export(path)
        if path.suffix.lower() == ".m":
            files.write_text(path, case_files.case_text(solved_case(self.study, self._solution()), path.stem))
        else:
            from vscopf.io.pandapower.net_files import net_to_text

            files.write_text(path, net_to_text(self.to_pandapower()))

    def save(self, path: str | os.PathLike) -> None:
        """Write everything, the study and its network included, as JSON for `load_result`."""
        files.write_text(Path(path), result_text(vars(self), study_document(self.study)))

    def _solution(self) -> Points:
        if not self.feasible:
            raise InputError(f"{self.study.name}: no feasible point was found, so there is no solution to export")
        return self.point

    def _headline(self) -> list[str]:
        calls = f" and {self.solver_calls} solver calls" if self.solver_calls else ""
        search = f"{self.algorithm}, seed {self.seed}: {self.evaluations} evaluations{calls} ({self.stop})."
        if not self.feasible or not self.stability:
            reason = (
                "The closest point breaks the limits below."
                if len(self.violations)
                else f"Cause: {self.verdict.message}."
            )
            first = f"{self.study.name}: NO FEASIBLE POINT was found. {reason}"
            return [first, *["It is proven that none exists."] * (self.lower_bound == np.inf), search]
        what = f"cost {self.cost:.7g}, " if not np.isclose(self.cost, self.loss_mw, rtol=1e-12, atol=0) else ""
        worst = f" in the worst case, {self.stability.worst}" if self.study.outages else ""
        lines = [
            f"{self.study.name}: feasible, {what}losses {self.loss_mw:.5g} MW.",
            f"Margin {self.margin:.4f}{worst}, {self.study.min_margin:g} required ({self.stability.stop}): "
            f"{self.stability.load_mw:.6g} MW of load can grow to {self.stability.collapse_load_mw:.6g} MW.",
            f"Verified: {self.verdict.message}.",
        ]
        unlimited = np.isinf(self.study.network.branches.rating_mva.to_numpy())
        if overloaded := int((self.loadings.loading_percent[unlimited] > 100).sum()):
            lines.append(f"Note: {overloaded} branches without a max_loading_percent are loaded over 100%.")
        if split := sum(outage.splits for outage in self.study.outages):
            lines.append(f"Left out: {split} outages that split the network.")
        if self.study.best_known:
            lines.append(
                f"Best known {self.study.best_known:.7g}; this is {self.cost / self.study.best_known - 1:+.3%}."
            )
        if np.isfinite(self.lower_bound):
            lines.append(f"Lower bound {self.lower_bound:.7g}: proven within {self.gap:.3%} of the optimum.")
        return [*lines, search]

    def _sections(self) -> list[Section]:
        if not self.feasible:
            return [("Violated limits", self.violations)]
        voltages, loadings = self.voltages.sort_values("vm_pu"), self.loadings
        return [
            ("Dispatch", self.dispatch),
            ("Taps", self.taps),
            ("Shunts", self.shunts),
            ("Binding limits", self.binding),
            ("Lowest and highest voltages", voltages.iloc[[0, 1, 2, -3, -2, -1]] if len(voltages) > 6 else voltages),
            ("Heaviest loadings", loadings.sort_values(["loading_percent", "s_mva"], ascending=False).head(5)),
        ]


def load_result(path: str | os.PathLike) -> Result:
    """A result written by `Result.save` or `vscopf solve --out`."""
    return Result(**read_fields(Path(path)))
