"""Which outages keep a study from being secure: those that cannot be cured, and those that only conflict."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from vscopf.formulation.controls import step_box
from vscopf.formulation.limits import SEARCH_TOLERANCE
from vscopf.formulation.problem import Problem
from vscopf.model.outages import INTACT, Outage
from vscopf.model.points import Points
from vscopf.solvers.budget import Budget
from vscopf.solvers.ipopt import Relief, Solution, Task
from vscopf.solvers.pieces import Pieces
from vscopf.solvers.securing import Securing


class Conflicts(NamedTuple):
    """Each outage with the point that came closest to securing it."""

    incurable: dict[Outage, Points]
    conflicting: dict[Outage, Points]


def find_conflicts(problem: Problem, budget: Budget, report: Callable[[int, int], None]) -> Conflicts | None:
    """With convex costs and continuous steps. None if the intact network is what fails, or time runs out.

    `report(done, total)` is called as the failing outages are tried one by one.
    """
    pieces = Pieces(problem)
    intact = [case for case in problem.cases if case == INTACT]
    task = Task(pieces.whole, step_box(problem.system), exact=False)

    def failing(solution: Solution, cases: Sequence[Outage]) -> list[Outage]:
        worst = problem.case_excess(solution.point, cases)[:, 0].max(axis=1) if cases else np.empty(0)
        return [cases[k] for k in np.argsort(-worst, kind="stable") if worst[k] > SEARCH_TOLERANCE]

    def closest(cases: Sequence[Outage], start: Solution) -> Solution:
        solver = Securing(problem, pieces, budget, [*intact, *cases], lambda: None)
        solver.secure(task._replace(relief=Relief.LEAST), start)
        return solver.last if solver.last and not solver.last.failure else start

    base = Securing(problem, pieces, budget, intact, lambda: None).secure(task, None)
    if base is None:
        return None
    outages = [case for case in problem.cases if case != INTACT]
    found = Conflicts({}, {})
    waiting = failing(base, outages)
    total = len(waiting)
    while waiting and not budget.stop:
        alone = closest(waiting[:1], base)
        first, waiting = waiting[0], failing(alone, waiting)  # a point that cures one often cures others
        if first in waiting:
            found.incurable[first] = alone.point
            waiting.remove(first)
        report(total - len(waiting), total)

    rest, together = [case for case in outages if case not in found.incurable], base
    while not budget.stop:
        together = closest(rest, together)
        if not (still := failing(together, rest)):
            return found
        reliefs = together.reliefs
        worst = max(still, key=lambda case: reliefs.get(case, 0.0))
        found.conflicting[worst] = together.point
        rest.remove(worst)
    return None
