"""Which outages keep a study from being secure: those that cannot be cured, and those that only conflict."""

from collections.abc import Callable
from typing import NamedTuple

from vscopf._util.budget import Budget
from vscopf.formulation.controls import step_box
from vscopf.formulation.limits import SEARCH_TOLERANCE
from vscopf.formulation.problem import Problem
from vscopf.model.outages import INTACT, Outage
from vscopf.model.points import Points
from vscopf.solvers.ipopt import Relief, Solution, Task
from vscopf.solvers.pieces import Pieces
from vscopf.solvers.securing import RELIEVED, Securing


class Conflicts(NamedTuple):
    """Each outage in the way, with the point that came closest to securing it."""

    incurable: dict[Outage, Points]
    conflicting: dict[Outage, Points]
    rest: Solution  # the optimum without them


def find_conflicts(
    problem: Problem, budget: Budget, report: Callable[[], object], stuck: Solution | None
) -> Conflicts | None:
    """With convex costs and continuous steps. None if the intact network is what fails, or time runs out.

    All the outages are secured together. Whenever that fails, those that fell short are tried alone: any that still
    fail are set aside, or else the one that fell furthest short is. `report` is called after each solve. If a
    search has already failed on this problem, `stuck` is where.
    """
    pieces = Pieces(problem)
    intact = [case for case in problem.cases if case == INTACT]
    task = Task(pieces.whole, step_box(problem.system), exact=False)
    together = Securing(problem, pieces, budget, intact, report)
    if (base := together.secure(task, None)) is None:
        return None

    def excess(solution: Solution, case: Outage) -> float:
        return problem.case_excess(solution.point, [case]).max()

    def alone(case: Outage) -> Solution:
        solver = Securing(problem, pieces, budget, [*intact, case], report)
        solver.secure(task._replace(relief=Relief.LEAST), base)
        return solver.last if solver.last and not solver.last.failure else base

    incurable: dict[Outage, Points] = {}
    conflicting: dict[Outage, Points] = {}
    curable: set[Outage] = set()
    together.cases, closest = problem.cases, base
    if stuck and not stuck.failure:
        together.model, together.last, rest = stuck.model, stuck, None
    else:
        rest = together.secure(task, base)
    while not rest:
        if budget.stop or not together.last:
            return None
        closest, copies = closest if together.last.failure else together.last, together.model.copies
        short = {case: by for case, by in closest.reliefs.items() if by > RELIEVED and case in together.cases}
        if not short.keys() - {INTACT}:  # IPOPT failed, or let the intact network give way: go by the engine
            short = {case: excess(closest, case) for case in (*copies.limited, *copies.loaded)}
        if not (suspects := [case for case, by in short.items() if by > 0 and case != INTACT]):
            return None
        tried = {case: alone(case) for case in suspects if case not in curable}
        failed = {case: found.point for case, found in tried.items() if excess(found, case) > SEARCH_TOLERANCE}
        curable |= tried.keys() - failed.keys()
        if failed:
            incurable |= failed
        else:
            conflicting[max(suspects, key=short.__getitem__)] = closest.point
        together.drop({*incurable, *conflicting})
        rest = together.secure(task, closest)
    return Conflicts(incurable, conflicting, rest)
