"""After a search that found nothing: further solves that say what is in the way."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from vscopf._util.budget import Budget
from vscopf._util.progress import progress_bar
from vscopf.analysis.bound import as_impossible
from vscopf.analysis.result import Result
from vscopf.analysis.run import HYBRID, Run
from vscopf.analysis.runner import Runner
from vscopf.analysis.stability.survey import survey
from vscopf.core.limits import TOLERANCE
from vscopf.core.outages import INTACT, SKIPPED, Outage
from vscopf.core.points import Points
from vscopf.core.study import MARGIN
from vscopf.engine.cases import states
from vscopf.report.diagnosis import CONFLICTING, INCURABLE, UNTRIED, Diagnosis, outage_findings
from vscopf.report.notes import Note
from vscopf.solvers.bound.method import margin_ceiling, prove
from vscopf.solvers.hybrid.conflicts import find_conflicts
from vscopf.solvers.hybrid.cuts.method import can_have_copies
from vscopf.solvers.hybrid.ipopt import Solution
from vscopf.solvers.symbolic.forms import without_a_form
from vscopf.study.load import recipe_of
from vscopf.study.problem import Problem
from vscopf.study.study import Study

_PROOF_SECONDS, _MOST_NODES_TO_PROVE = 3.0, 300  # a longer proof is for `bound` to ask for
_SKIP_ROUNDS = 4  # steps and zones can defeat outages that the smooth problem secures


def explained(
    result: Result, failed: Run, stuck: Solution | None, runner: Runner, budget: Budget, progress: bool | None
) -> Result:
    """The infeasible `result` with a diagnosis. If that turns up a feasible point, the hybrid goes on from it."""
    if runner.problem.objective.function:  # IPOPT cannot take it, and any objective has the same feasible points
        runner = Runner(Problem(result.study.recipe, "losses"))
    problem, study = runner.problem, runner.problem.study
    if without_a_form(problem):  # every diagnosis is the hybrid's
        return result
    run = Run.of_hybrid(result.seed)
    if failed.algorithm != HYBRID:
        ending = runner.search(run, budget, progress)
        if runner.check(run, ending, progress).feasible:
            return replace(result, notes=(*result.notes, str(Note.HYBRID_FINDS_A_POINT)))
        stuck = ending.stuck

    diagnosis = Diagnosis()
    if len(study.cases) > 1 and problem.cases:
        diagnosis = _outages_in_the_way(problem, stuck, run, budget, progress)

    provable = problem.system.grid.nodes <= _MOST_NODES_TO_PROVE
    best = widest(study, run, budget, progress) if _less_margin_may_help(problem, diagnosis) else None
    if best and best.feasible:
        diagnosis = replace(diagnosis, best_margin=best.terms[MARGIN])
        if diagnosis.best_margin >= study.min_margin and failed.algorithm == HYBRID:
            again = runner(replace(run, starts=(best.point,)), budget, progress)
            return again if again.feasible else replace(result, diagnosis=diagnosis)
        if provable:
            ceiling = margin_ceiling(problem, Budget(_PROOF_SECONDS), diagnosis.best_margin)
            diagnosis = replace(diagnosis, margin_ceiling=ceiling)

    impossible = diagnosis.margin_ceiling < study.min_margin - TOLERANCE * study.loading_scale
    if not impossible and provable and not budget.stop:
        impossible = prove(problem, Budget(_PROOF_SECONDS)).value == np.inf
    result = replace(result, diagnosis=diagnosis)
    return as_impossible(result) if impossible else result


def _less_margin_may_help(problem: Problem, diagnosis: Diagnosis) -> bool:
    """A smaller margin is no help against flows and voltages, which also need a power flow to exist."""
    if not problem.study.min_margin:
        return False
    in_way = diagnosis.outages
    cured_by_less = (in_way["limit"] == MARGIN) & ((in_way.value >= 0) | (in_way.finding == CONFLICTING))
    return cured_by_less.all() or not len(problem.outage_limits)


def widest(study: Study, run: Run, budget: Budget | None = None, progress: bool | None = False) -> Result:
    """The point with the largest margin that the hybrid finds within the study's other limits."""
    return Runner(Problem(recipe_of(study.recipe, min_margin=0), MARGIN))(run, budget, progress)


def _outages_in_the_way(
    problem: Problem, stuck: Solution | None, run: Run, budget: Budget, progress: bool | None
) -> Diagnosis:
    with progress_bar(progress, "diagnosis", "solves") as bar:
        found = find_conflicts(problem, budget, bar.update, stuck)
    if found is None:
        return Diagnosis()
    study = problem.study
    by_finding = {INCURABLE: found.incurable, CONFLICTING: found.conflicting, UNTRIED: found.untried}
    rows = [row for finding, closest in by_finding.items() for row in _findings(problem, closest, finding)]
    accepted = [outage.name for outage in study.outages if outage.left_out == SKIPPED]
    for attempt in range(1, _SKIP_ROUNDS + 1):
        skip = (*accepted, *(row[0] for row in rows))
        rest = Problem(recipe_of(study.recipe, skip=skip))
        result = Runner(rest)(replace(run, resume=found.rest if attempt == 1 else None), budget, progress)
        if result.feasible or not result.stability or budget.stop or attempt == _SKIP_ROUNDS:
            break
        finding = CONFLICTING if can_have_copies(rest) else UNTRIED
        still = list(_findings(rest, dict.fromkeys(rest.study.cases[1:], result.point), finding))
        if not still:
            break
        rows += still
    return Diagnosis(outage_findings(rows), skip, result.cost) if rows else Diagnosis()


def _findings(problem: Problem, closest: dict[Outage, Points], finding: str) -> Iterator[tuple]:
    """A row for each outage that fails at its point: the margin if that is short, else its worst limit."""
    for outage, point in closest.items():
        required = problem.study.required(outage)
        if outage == INTACT or problem.case_excess(point, [outage]).max() <= 0:
            continue
        found = survey(problem.system, point, [outage])
        start = outage.name, outage.buses, finding
        margin = found.outages.margin.iloc[0]
        if not margin >= required - TOLERANCE * problem.system.loading_scale:
            yield *start, MARGIN, found.outages.weakest.iloc[0], margin, required, required - margin, ""
            continue
        limits = problem.outage_limits
        values = limits.measure(states(problem.system, point, [outage]))[0]
        excess = limits.excess(values)
        if np.any(excess > TOLERANCE):
            column = int(np.nanargmax(excess))
            limit, place = limits.places[column]
            value = values[column] * limit.scale
            bound = np.clip(value, limit.lower[place], limit.upper[place])
            yield *start, limit.name, str(limit.at[place]), value, bound, excess[column] * limit.scale, limit.unit
