"""From the point at which a search ended to a checked `Result`."""

from typing import Any

import numpy as np
import pandas as pd

from vscopf.analysis.margin import margin_at
from vscopf.analysis.result import Result
from vscopf.analysis.verify import Verdict, verify
from vscopf.formulation.problem import Problem


def conclude(problem: Problem, x: np.ndarray, history: dict[str, np.ndarray], **search: Any) -> Result:
    """Judge `x` afresh: the full curve, every outage, and pandapower. `search` are `Result`'s fields about the run."""
    study, x = problem.study, problem.snap(x[None])
    point = problem.operate(x)
    stability, verdict = None, Verdict(False, "no candidate's power flow converged")
    if point.converged[0]:
        stability, verdict = margin_at(study, problem.system, point), verify(problem, point)
        limits = problem.constraints.table(point, stability.margin, study.min_margin, stability.worst)
    else:
        limits = problem.constraints.table(point, np.nan, 0, "")[:0]
    feasible = verdict.passed and not limits.violation.any()
    return Result(
        study=study,
        feasible=feasible,
        cost=float(problem.cost(point)[0]) if feasible else np.nan,
        controls=pd.Series(x[0], problem.controls.index, name="value"),
        point=point,
        limits=limits,
        stability=stability,
        verdict=verdict,
        history=_history_table(problem, history),
        **search,
    )


def _history_table(problem: Problem, history: dict[str, np.ndarray]) -> pd.DataFrame:
    x = problem.snap(history["x"])
    changed = np.r_[True, (x[1:] != x[:-1]).any(axis=1)]
    margin = problem.margin(x[changed])[np.cumsum(changed) - 1]
    figures = {name: values for name, values in history.items() if name != "x"}
    controls = dict(zip(problem.controls.index, x.T, strict=True))
    return pd.DataFrame(figures | {"margin": margin} | controls).rename_axis("generation")
