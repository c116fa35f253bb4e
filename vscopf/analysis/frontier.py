"""`frontier`: what each further percent of margin costs."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from vscopf._util.errors import InputError
from vscopf._util.parallel import check_jobs, run_all
from vscopf._util.progress import progress_bar
from vscopf.analysis.conclude import Found, conclude
from vscopf.analysis.explain import widest
from vscopf.analysis.prices import Prices
from vscopf.analysis.result import Result
from vscopf.analysis.run import HYBRID, Run, Runner
from vscopf.analysis.verify import new_witness
from vscopf.formulation.problem import Problem
from vscopf.io.load import load_study
from vscopf.model.study import OutageNames, Study, StudySource
from vscopf.solvers.screening import Candidate

_EVALUATIONS = 2000
_BORROWED = "This result holds no prices: its point was found for another margin."
_OWN_ROWS = 8
_NO_POINT = "no feasible point found"


class Frontier(pd.DataFrame):
    """A row for each required margin: feasible, cost, margin (attained), marginal_cost, worst, binding.

    `marginal_cost` is the rise from the row before, per percentage point of margin. `results` has each row's result.
    """

    _metadata = ["results"]
    results: dict[float, Result]


def frontier(
    study: StudySource,
    margins: Iterable[float] | None = None,
    *,
    outages: OutageNames | None = None,
    to_max: bool = False,
    seed: int = 1,
    jobs: int = 1,
    progress: bool | None = None,
) -> Frontier:
    """The cheapest verified dispatch that the hybrid finds at each required margin. It does not depend on `jobs`.

    Without `margins`, the rows run from the cheapest dispatch's own margin to the largest that can be found. With
    `to_max`, that largest margin takes the place of those in `margins` that are beyond it.
    """
    run = Run(HYBRID, _EVALUATIONS, seed)
    check_jobs(jobs)
    study = load_study(study, outages=outages)
    if margins is None or to_max:
        margins, run = _up_to_the_largest(study, margins, run, progress)
    studies = [load_study(study, min_margin=margin) for margin in margins]
    problems = {each.min_margin: Problem(each) for each in sorted(studies, key=lambda each: each.min_margin)}
    if not problems:
        raise InputError("margins is empty; give one or more required margins")

    lowest, *others = problems
    with progress_bar(progress, "frontier", "margins", len(problems)) as bar:
        first = _solve(problems[lowest], run)
        found = {lowest: first}
        # The cheapest point serves every margin that it happens to meet, and starts the search for the rest.
        beyond = [margin for margin in others if not _meets(first, margin)]
        bar.update(len(problems) - len(beyond))
        run = replace(run, starts=(first.point, *run.starts) if first.stability else run.starts)
        for margin, result in run_all(_solve, {margin: (problems[margin], run) for margin in beyond}, jobs):
            found[margin] = result
            bar.update()
    return _tabulate({margin: _cheapest(problem, found) for margin, problem in problems.items()})


def _up_to_the_largest(
    study: Study, margins: Iterable[float] | None, run: Run, progress: bool | None
) -> tuple[list[float], Run]:
    """The margins to solve for, and a run that starts from the point with the largest."""
    best = widest(study, run, progress=progress)
    if not (best.feasible and np.isfinite(best.margin)):  # there is no largest, so none is beyond it
        return [0.0] if margins is None else list(margins), run
    largest = _rounded_down(best.margin, study)
    if margins is None:
        cheapest = _solve(Problem(load_study(study, min_margin=0)), run)
        margins = [_rounded_down(each, study) for each in np.linspace(np.fmax(cheapest.margin, 0), largest, _OWN_ROWS)]
    return [*(margin for margin in margins if margin < largest), largest], replace(run, starts=(best.point,))


def _rounded_down(margin: float, study: Study) -> float:
    """To 0.001, or to as many digits where the study's growth makes margins larger or smaller."""
    steps = 10.0 ** (3 - round(np.log10(study.loading_scale)))
    return max(0.0, float(np.floor(margin * steps) / steps))


def _solve(problem: Problem, run: Run) -> Result:
    return Runner(problem)(run)


def _meets(result: Result, margin: float) -> bool:
    return result.feasible and result.stability is not None and (not margin or result.stability.at_least >= margin)


def _cheapest(problem: Problem, found: dict[float, Result]) -> Result:
    """A point found for one margin is feasible for any lower one, so the frontier cannot fall."""
    own = found.get(problem.study.min_margin)
    secure = [result for result in found.values() if _meets(result, problem.study.min_margin) and result is not own]
    for other in sorted(secure, key=lambda result: result.cost):
        if own and own.feasible and own.cost <= other.cost:
            break
        candidate = Candidate(0.0, other.cost, other.controls.to_numpy(), problem.starting_from(other.point))
        row = {"x": candidate.x[None], "cost": np.array([other.cost]), "violation": np.zeros(1)}
        search = Found([candidate], row, other.algorithm, other.seed, other.evaluations, other.stop, other.solver_calls)
        if (borrowed := conclude(problem, new_witness(problem), search)).feasible:
            # A price of margin belongs to the requirement that binds, which this row does not have.
            prices = other.prices if other.prices.margin == 0 else Prices(_BORROWED)
            return replace(borrowed, cost=other.cost, history=other.history, prices=prices)
    return own or _solve(problem, Run(HYBRID, _EVALUATIONS, next(iter(found.values())).seed))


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
        in_the_way = [f"{limit} at {at}" for limit, at in result.violations.index[:3]]
        return "; ".join([_NO_POINT, *(in_the_way or [result.verdict.message])])
    places: dict[str, list[str]] = {}
    for limit, at in limits:
        places.setdefault(limit.replace("depth in zone", "zone edge"), []).append(at)
    return "; ".join(f"{limit}: {', '.join(at)}" for limit, at in places.items())


def _row(result: Result) -> tuple[bool, float, float, str]:
    if not result.feasible or not result.stability:
        return False, np.nan, np.nan, ""
    return True, result.cost, result.margin, result.stability.worst


def _tabulate(results: dict[float, Result]) -> Frontier:
    rows = [_row(result) for result in results.values()]
    index = pd.Index(list(results), name="min_margin")
    table = Frontier(rows, index, ["feasible", "cost", "margin", "worst"])
    table.insert(3, "marginal_cost", table.cost.diff() / (100 * index.to_series().diff()))
    limits = binding_limits(results)
    table["binding"] = [_describe(result, limits.get(margin, [])) for margin, result in results.items()]
    table.results = results
    return table
