"""A proven lower bound on the cost: the cone relaxation, tightened by branching on zones and valve pieces."""

import heapq
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from vscopf._util.errors import InputError
from vscopf.formulation.problem import Problem
from vscopf.solvers.budget import Budget
from vscopf.solvers.cone import Cone
from vscopf.solvers.pieces import Pieces

_GAP = 1e-5  # an envelope this close to the true cost, relatively, needs no more branching


class Bound(NamedTuple):
    """No feasible point costs less than `value`. It is infinite if the study is proven to have none."""

    value: float
    root: float  # the bound before any branching
    relaxations: int  # solved
    stop: str


def lower_bound(study: Any, time_limit: float = 10.0) -> Bound:
    """Bound a study's objective from below, branching for up to `time_limit` seconds after the first relaxation."""
    if not time_limit >= 0:
        raise InputError(f"time_limit = {time_limit!r} must be at least 0 seconds")
    problem = Problem(study)
    pieces = Pieces(problem)
    cone, order = Cone(problem, pieces), count(1)
    root, p_mw = cone.solve(pieces.whole, np.inf)
    queue, budget = [(root, 0, pieces.whole, p_mw)], Budget(max(time_limit, 1e-9))
    with budget.catching_ctrl_c():
        while True:
            # The least bound of the open boxes bounds them all.
            value, _, box, p_mw = heapq.heappop(queue)
            children = [] if p_mw is None else pieces.split(box, p_mw, _GAP * abs(value) + 1e-12)
            if not children or budget.stop:
                return Bound(value, root, next(order), budget.stop if children else "nothing left to branch on")
            for child in children:
                tighter, p_mw = cone.solve(child, time_limit)
                heapq.heappush(queue, (max(value, tighter), next(order), child, p_mw))
