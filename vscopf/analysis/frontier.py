"""`frontier`: what each further percent of margin costs."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from vscopf._util.errors import InputError
from vscopf._util.parallel import check_jobs, run_all
from vscopf._util.progress import progress_bar
from vscopf.analysis.conclude import conclude
from vscopf.analysis.result import Result
from vscopf.analysis.solve import check_run, run_search
from vscopf.formulation.problem import Problem
from vscopf.io.load import load_study

_EVALUATIONS = 2000
_NO_POINT = "no feasible point found"


class Frontier(pd.DataFrame):
    """A row for each required margin: feasible, cost, margin (attained), marginal_cost, worst, binding.

    `marginal_cost` is the rise from the row before, per percentage point of margin. `results` has each row's result.
    """

    _metadata = ["results"]
    results: dict[float, Result]


def frontier(
    study: Any,
    margins: Iterable[float],
    *,
    outages: Any = None,
    seed: int = 1,
    jobs: int = 1,
    progress: bool | None = None,
) -> Frontier:
    """The cheapest verified dispatch that the hybrid finds at each required margin. It does not depend on `jobs`."""
    check_run(_EVALUATIONS, seed, "penalty")
    check_jobs(jobs)
    study = load_study(study, outages=outages)
    studies = [load_study(study, min_margin=margin) for margin in margins]
    problems = {each.min_margin: Problem(each) for each in sorted(studies, key=lambda each: each.min_margin)}
    if not problems:
        raise InputError("margins is empty; give one or more required margins")

    lowest, *others = problems
    with progress_bar(progress, "frontier", "margins", len(problems)) as bar:
        found = {lowest: run_search(problems[lowest], None, _EVALUATIONS, seed)}
        # The cheapest point serves every margin that it happens to meet, and starts the search for the rest.
        first = found[lowest]
        start = [first.controls.to_numpy()]
        beyond = [margin for margin in others if not (first.feasible and first.margin >= margin)]
        bar.update(len(problems) - len(beyond))
        tasks = {
            margin: (problems[margin], None, _EVALUATIONS, seed, "penalty", None, False, start) for margin in beyond
        }
        for margin, result in run_all(run_search, tasks, jobs):
            found[margin] = result
            bar.update()
    return _tabulate({margin: _cheapest(problem, found) for margin, problem in problems.items()})


def _cheapest(problem: Problem, found: dict[float, Result]) -> Result:
    """A point found for one margin is feasible for any lower one, so the frontier cannot fall."""
    required = problem.study.min_margin
    secure = [result for result in found.values() if result.feasible and (result.margin >= required or not required)]
    best = min(secure, key=lambda result: result.cost) if secure else found[required]
    if (own := found.get(required)) and (own is best or own.cost <= best.cost):
        return own
    x = best.controls.to_numpy()
    run = {name: getattr(best, name) for name in ("algorithm", "seed", "evaluations", "solver_calls", "stop")}
    return replace(conclude(problem, x, {"x": x[None]}, **run), history=best.history)


def binding_limits(results: dict[float, Result]) -> dict[float, list[tuple[str, str]]]:
    """(limit, at) for each feasible row. The margin binds wherever it has raised the cost, even if overshot."""
    feasible = {margin: result for margin, result in results.items() if result.feasible}
    cheapest, found = min((result.cost for result in feasible.values()), default=0), {}
    for margin, result in feasible.items():
        raised = result.cost > cheapest + 1e-6 * abs(cheapest)
        first = [("margin", result.stability.worst)] if result.stability and raised else []
        found[margin] = list(dict.fromkeys([*first, *result.binding.index]))
    return found


def _describe(result: Result, limits: list[tuple[str, str]]) -> str:
    if not result.feasible:
        return "; ".join([_NO_POINT, *(f"{limit} at {at}" for limit, at in result.violations.index[:3])])
    places: dict[str, list[str]] = {}
    for limit, at in limits:
        places.setdefault(limit.replace("depth in zone", "zone edge"), []).append(at)
    return "; ".join(f"{limit}: {', '.join(at)}" for limit, at in places.items())


def _tabulate(results: dict[float, Result]) -> Frontier:
    rows = [
        (
            r.feasible,
            r.cost,
            r.margin if r.feasible else np.nan,
            r.stability.worst if r.feasible and r.stability else "",
        )
        for r in results.values()
    ]
    index = pd.Index(list(results), name="min_margin")
    table = Frontier(rows, index, ["feasible", "cost", "margin", "worst"])
    table.insert(3, "marginal_cost", table.cost.diff() / (100 * index.to_series().diff()))
    limits = binding_limits(results)
    table["binding"] = [_describe(result, limits.get(margin, [])) for margin, result in results.items()]
    table.results = results
    return table
