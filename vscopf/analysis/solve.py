"""`solve`: run a search on a study and check its answer."""

import warnings
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from vscopf._util.budget import Budget, Cutoff
from vscopf._util.errors import InputError
from vscopf._util.lazy import Lazy
from vscopf._util.progress import progress_bar
from vscopf._util.stopping import KeepingBest, Stoppable
from vscopf.analysis.result import Result
from vscopf.analysis.run import HYBRID, Method, Run, find_algorithm
from vscopf.analysis.runner import Runner, hybrid
from vscopf.engine import grid
from vscopf.report.notes import Note
from vscopf.solvers.provenance import record_of
from vscopf.study.keys.objective import ObjectiveSpec
from vscopf.study.load import OutageNames, StudySource, recipe_of
from vscopf.study.problem import Problem

_BOUND_SECONDS = 10.0
_with_bound = Lazy("vscopf.analysis.bound:with_bound")
_require_forms = Lazy("vscopf.solvers.symbolic.forms:require_forms")


def solve(
    study: StudySource,
    algorithm: Method | None = None,
    evaluations: int = 5000,
    seed: int = 1,
    *,
    min_margin: float | None = None,
    outages: OutageNames | None = None,
    rule: str = "penalty",
    bounds: str | None = None,
    objective: ObjectiveSpec | None = None,
    time_limit: float | None = None,
    bound: bool | float = False,
    progress: bool | None = None,
    **keys: Any,
) -> Result:
    """The cheapest dispatch that the search finds for `study`, which is anything that `load_study` takes.

    `algorithm` is a name, a name and population such as "jade:25", a `vscopf.search.Algorithm`, or a function
    `f(problem, evaluations, seed)`. The default is "hybrid"; if `objective` is a function of your own (see `Problem`),
    which IPOPT cannot differentiate, it is "jade". `evaluations` is the budget of candidates. In evolution, `rule`
    ranks the infeasible ones ("penalty" or "deb"), and `bounds` replaces the algorithm's own rule for bounds.

    `min_margin`, `outages`, `objective` and any other `keys` of a study, such as `secure=True`, replace its own.
    The search ends early after `time_limit` seconds and returns its best point so far. On Ctrl-C it does the same,
    with a warning. `bound` also proves a lower bound, in up to 10 or that many seconds.
    """
    own_objective = callable(objective)
    if algorithm is None:
        algorithm = "jade" if own_objective else HYBRID
    method = find_algorithm(algorithm, own_objective)
    run = Run(method, evaluations, seed, rule, bounds, record=record_of(method, objective))
    for name, seconds in ("time_limit", time_limit), ("bound", None if bound is False else bound):
        if seconds is not None and not (isinstance(seconds, Real) and 0 < float(seconds) < np.inf):
            raise InputError(f"{name} = {seconds!r} must be a positive number of seconds")
    if own_objective and bound:
        raise InputError("a bound can be proven for the named objectives only")

    with progress_bar(progress, "solve"):
        with Stoppable():  # there is no point to return yet
            problem = Problem(recipe_of(study, min_margin=min_margin, outages=outages, **keys), objective)
            # Compiling and loading are not part of the time limit.
            grid.warm_up()
            if method == HYBRID:
                hybrid.load()
            if bound:
                _with_bound.load()
                _require_forms(problem, "the lower bound")  # before a search whose answer would be lost
        with KeepingBest() as interrupts:
            result = _searched(problem, run, Budget(time_limit), progress)
            if bound and not interrupts.asked:
                with progress_bar(progress, "lower bound"):
                    result = _with_bound(result, problem, Budget(_BOUND_SECONDS if bound is True else bound))
    if interrupts.count:
        result = replace(result, stop=str(Cutoff.INTERRUPTED))
        warnings.warn(f"{result.study.name}: interrupted, so this is only the best point so far", stacklevel=2)
    limits = {"time_limit": time_limit, "bound": bound}
    given = {name: seconds if seconds is True else float(seconds) for name, seconds in limits.items() if seconds}
    return replace(result, settings=result.settings | given)


def _searched(problem: Problem, run: Run, budget: Budget, progress: bool | None) -> Result:
    """The verified best point, or else what is in the way."""
    runner = Runner(problem)
    ending = runner.search(run, budget, progress)
    result = runner.check(run, ending, progress)
    if not result.feasible and not budget.stop:
        from vscopf.analysis.explain import explained

        result = explained(result, run, ending.stuck, runner, budget, progress)
        # The diagnosis may end with a further search, and it is still this run that leads there.
        result = replace(result, **run.to_repeat(ending.rule_for_bounds))
    if budget.stop and budget.stop != result.stop and not result.feasible and result.lower_bound != np.inf:
        result = replace(result, notes=(*result.notes, Note.DIAGNOSIS_CUT_SHORT.format(why=budget.stop)))
    return result
