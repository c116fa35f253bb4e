"""After a search that found nothing: further solves that say what is in the way."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from vscopf._util.progress import progress_bar
from vscopf.analysis.diagnosis import CONFLICTING, INCURABLE, Diagnosis, outage_findings
from vscopf.analysis.result import Result
from vscopf.analysis.run import HYBRID, Run, Runner
from vscopf.analysis.survey import survey
from vscopf.formulation.limits import broken
from vscopf.formulation.problem import Problem
from vscopf.io.load import load_study
from vscopf.model.outages import INTACT, Outage
from vscopf.model.points import Points
from vscopf.solvers.budget import Budget
from vscopf.solvers.conflicts import find_conflicts

_EVALUATIONS = 2000
_SKIP_ROUNDS = 4  # steps and zones can defeat outages that the smooth problem secures


def explained(result: Result, problem: Problem, budget: Budget, progress: bool | None) -> Result:
    """The infeasible `result` with a diagnosis."""
    if problem.objective.function:  # IPOPT cannot take it, and any objective has the same feasible points
        problem = Problem(problem.study, "losses")
    diagnosis = Diagnosis()
    if len(problem.study.cases) > 1 and problem.cases:
        diagnosis = _outages_in_the_way(problem, result.seed, budget, progress)
    return replace(result, diagnosis=diagnosis)


def _outages_in_the_way(problem: Problem, seed: int, budget: Budget, progress: bool | None) -> Diagnosis:
    with progress_bar(progress, "diagnosis", "outages") as bar:

        def report(done: int, total: int) -> None:
            bar.total = total
            bar.update(done - bar.n)

        found = find_conflicts(problem, budget, report)
    if found is None:
        return Diagnosis()
    study = problem.study
    rows = [*_findings(problem, found.incurable, INCURABLE), *_findings(problem, found.conflicting, CONFLICTING)]
    accepted = [outage.name for outage in study.outages if outage.left_out == "skipped"]
    for attempt in range(1, _SKIP_ROUNDS + 1):
        skip = (*accepted, *(row[0] for row in rows))
        rest = Problem(load_study(study, skip=skip))
        result = Runner(rest)(Run(HYBRID, _EVALUATIONS, seed), budget, progress)
        if result.feasible or not result.stability or budget.stop or attempt == _SKIP_ROUNDS:
            break
        still = list(_findings(rest, dict.fromkeys(rest.study.cases[1:], result.point), CONFLICTING))
        if not still:
            break
        rows += still
    return Diagnosis(outage_findings(rows), skip, result.cost) if rows else Diagnosis()


def _findings(problem: Problem, closest: dict[Outage, Points], finding: str) -> Iterator[tuple]:
    """A row for each outage that fails at its point: the margin if that is short, else its worst limit."""
    required = problem.study.min_margin
    for outage, point in closest.items():
        if outage == INTACT or problem.case_excess(point, [outage]).max() <= 0:
            continue
        found = survey(problem.system, point, [outage])
        start, margin = (outage.name, outage.buses, finding), found.outages.margin.iloc[0]
        if not margin >= required - 1e-6:
            yield *start, "margin", found.outages.weakest.iloc[0], margin, required, required - margin, ""
        elif len(limits := broken(found.limits)):
            (limit, at), row = limits.index[0], limits.iloc[0]
            bound = np.clip(row.value, row.lower, row.upper)
            yield *start, limit.split()[0], at.partition(" after ")[0], row.value, bound, row.violation, row.unit
