"""Scoring candidates against the few outages that bind, while never missing one that matters."""

import numpy as np

from vscopf.formulation.limits import TOLERANCE
from vscopf.formulation.problem import Problem
from vscopf.model.outages import INTACT


class Screen:
    """Scores for one search. It counts evaluations and remembers the best point.

    Every candidate is tested against the `active` cases. One that would become the best so far is tested against
    all the others too, and the outage that it fails worst becomes active. So the best point is always secure, and
    a candidate that passes wrongly is dearer than the best.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.active = [INTACT]
        self.evaluations = 0
        self.x = (problem.lower + problem.upper) / 2
        self.cost = self.violation = np.inf

    @property
    def feasible(self) -> bool:
        """Whether the best point so far is."""
        return self.violation == 0

    def __call__(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The candidates' cost and violations."""
        problem, required = self.problem, self.problem.study.min_margin
        cost, violation, violations, points = problem.evaluate(x, self.active)
        self.evaluations += len(x)
        others = [case for case in problem.cases if case not in self.active] if required else []
        for k in np.lexsort((cost, violation)):
            if (violation[k], cost[k]) >= (self.violation, self.cost):
                break
            if others and violation[k] == 0:
                shortfall = required - problem.system.margins(points.take([k]), others, required)[:, 0]
                if shortfall.max() > TOLERANCE:
                    violation[k] = violations[k, -1] = shortfall.max()
                    if (worst := others[shortfall.argmax()]) not in self.active:
                        self.active.append(worst)
            if (violation[k], cost[k]) < (self.violation, self.cost):
                self.x, self.cost, self.violation = x[k].copy(), cost[k], violation[k]
        return cost, violations
