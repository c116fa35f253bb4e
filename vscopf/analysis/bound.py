"""`lower_bound`, and the bound that `solve` can add to a result."""

import warnings
from dataclasses import replace

import numpy as np

from vscopf._util.budget import Budget
from vscopf._util.errors import InputError
from vscopf._util.progress import progress_bar
from vscopf._util.stopping import KeepingBest, Stoppable
from vscopf.analysis.result import Result
from vscopf.report.notes import Note
from vscopf.solvers.bound.method import Bound, caveats, prove
from vscopf.solvers.bound.tree import GAP
from vscopf.study.load import StudySource
from vscopf.study.problem import Problem


def lower_bound(study: StudySource, time_limit: float = 10.0, *, progress: bool | None = None) -> Bound:
    """Bound a study's objective from below, tightening the first relaxation for up to `time_limit` seconds."""
    if not time_limit >= 0:
        raise InputError(f"time_limit = {time_limit!r} must be at least 0 seconds")
    with progress_bar(progress, "lower bound"):
        with Stoppable():
            problem = Problem(study)
        with KeepingBest() as interrupts:
            bound = prove(problem, Budget(max(time_limit, 1e-9)))
    if interrupts.count:
        warnings.warn(f"{problem.study.name}: interrupted, so this is only the bound proven so far", stacklevel=2)
    return bound


def with_bound(result: Result, problem: Problem, budget: Budget) -> Result:
    """The result with the best lower bound that the budget allows."""
    if result.lower_bound == np.inf or result.gap <= GAP:
        return result
    found = prove(problem, budget, result.point, result.cost) if result.feasible else prove(problem, budget)
    if found.value == np.inf:
        return as_impossible(result)
    notes = (*result.notes, *(Note.IN_THE_BOUND.format(what=what) for what in caveats(problem)))
    return replace(result, lower_bound=found.value, notes=notes)


def as_impossible(result: Result) -> Result:
    """An infeasible result whose study is proven to have no feasible point. How the search failed no longer matters."""
    return replace(result, lower_bound=np.inf, notes=())
