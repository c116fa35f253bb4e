"""Which outages keep a study from being secure: those that cannot be cured, and those that only conflict."""

from collections.abc import Callable
from typing import NamedTuple

from vscopf._util.budget import Budget
from vscopf.core.limits import SEARCH_TOLERANCE
from vscopf.core.outages import INTACT, Outage
from vscopf.core.points import Points
from vscopf.solvers.hybrid.cuts.method import can_have_copies
from vscopf.solvers.hybrid.ipopt import NO_VIOLATION, Solution
from vscopf.solvers.hybrid.securing import Securing
from vscopf.solvers.hybrid.steps import Steps
from vscopf.solvers.hybrid.task import SlackVariables, Task
from vscopf.solvers.pieces import Pieces
from vscopf.study.problem import Problem


class Conflicts(NamedTuple):
    """Each outage in the way, with the point that came closest to securing it."""

    incurable: dict[Outage, Points]
    conflicting: dict[Outage, Points]
    untried: dict[Outage, Points]  # not secured with the others, and not tried alone
    rest: Solution  # the optimum without them


def find_conflicts(
    problem: Problem, budget: Budget, report: Callable[[], object], stuck: Solution | None
) -> Conflicts | None:
    """With convex costs and continuous steps. None if the intact network is what fails, or time runs out.

    All the outages are secured together. Whenever that fails, those that fell short are tried alone: any that still
    fail are set aside, or else the one that fell furthest short is. `report` is called after each solve. If a
    search has already failed on this problem, `stuck` is where.
    """
    if not can_have_copies(problem):  # cuts have named them on the way
        if not (stuck and stuck.set_aside):
            return None
        hopeless = {case: why.point for case, why in stuck.set_aside.items() if why.is_hopeless}
        return Conflicts(
            hopeless, {}, {case: why.point for case, why in stuck.set_aside.items() if not why.is_hopeless}, stuck
        )
    pieces = Pieces(problem)
    intact = [case for case in problem.cases if case == INTACT]
    task = Task(pieces.whole, Steps(problem.system).whole, exact=False)
    if (base := Securing(problem, pieces, budget, intact, report).secure(task, None)) is None:
        return None

    def excess(solution: Solution, case: Outage) -> float:
        return problem.case_excess(solution.point, [case]).max()

    def alone(case: Outage) -> Solution:
        solver = Securing(problem, pieces, budget, [*intact, case], report)
        solver.secure(task._replace(slack_variables=SlackVariables.MINIMISED), base)
        return solver.last if solver.last and not solver.last.failure else base

    incurable: dict[Outage, Points] = {}
    conflicting: dict[Outage, Points] = {}
    curable: set[Outage] = set()
    stuck = stuck if stuck and not stuck.failure else None
    together, closest = Securing(problem, pieces, budget, problem.cases, report, (stuck or base).nlp), base
    rest = None if stuck else together.secure(task, base)
    while not rest:
        if budget.stop or not (last := together.last or stuck):
            return None
        closest, copies = closest if last.failure else last, together.nlp.copies
        short = {case: by for case, by in closest.violations.items() if by > NO_VIOLATION and case in together.cases}
        if not short.keys() - {INTACT}:  # IPOPT failed, or let the intact network give way: go by the engine
            short = {case: excess(closest, case) for case in (*copies.unloaded, *copies.loaded)}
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
        rest = together.secure(task, closest, new_copies=True)
    return Conflicts(incurable, conflicting, {}, rest)
