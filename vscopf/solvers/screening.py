"""Scoring candidates against the few outages that bind, while never missing one that matters."""

from typing import NamedTuple

import numpy as np

from vscopf.formulation.limits import SEARCH_TOLERANCE
from vscopf.formulation.problem import Problem, Scores
from vscopf.model.outages import INTACT, Outage


class Candidate(NamedTuple):
    """A scored candidate, with the problem whose power flow found its point."""

    violation: float
    cost: float
    x: np.ndarray
    problem: Problem


class Screen:
    """Scores for one search. It counts evaluations and remembers the best point.

    Every candidate is tested against the `active` cases. One that would become the best so far is tested against
    all the others too, and the outage that it fails worst becomes active. So the best point is always secure, and
    a candidate that passes wrongly is dearer than the best.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.active = [case for case in problem.cases if case == INTACT]
        self.evaluations = 0
        self.best = Candidate(np.inf, np.inf, (problem.lower + problem.upper) / 2, problem)
        self.former: list[Candidate] = []  # the feasible points that were the best before, the dearest first

    @property
    def x(self) -> np.ndarray:
        return self.best.x

    @property
    def cost(self) -> float:
        return self.best.cost

    @property
    def violation(self) -> float:
        return self.best.violation

    @property
    def feasible(self) -> bool:
        """Whether the best point so far is."""
        return self.violation == 0

    def __call__(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The candidates' cost and violations."""
        scores = self.score(x)
        return scores.cost, scores.violations

    def activate(self, case: Outage) -> None:
        """Test every later candidate in this case."""
        if case not in self.active:
            self.active.append(case)

    def score(self, x: np.ndarray) -> Scores:
        """As `Problem.evaluate`."""
        return self.note(x, self.problem.evaluate(x, self.active))

    def note(self, x: np.ndarray, scores: Scores) -> Scores:
        """Count candidates that have these scores in the `active` cases, and keep the best."""
        cost, violation = scores.cost, scores.violation
        self.evaluations += len(x)
        others = [case for case in self.problem.cases if case not in self.active]
        for k in np.lexsort((cost, violation)):
            if (violation[k], cost[k]) >= self.best[:2]:
                break
            if others and violation[k] == 0:
                self._test_in(others, scores, k)
            if (violation[k], cost[k]) < self.best[:2]:
                if self.feasible:
                    self.former.append(self.best)
                self.best = Candidate(violation[k], cost[k], x[k].copy(), self.problem)
        return scores

    def _test_in(self, cases: list[Outage], scores: Scores, k: int) -> None:
        """Add what candidate k breaks in these cases to its scores."""
        excess = self.problem.case_excess(scores.points.take([k]), cases)[:, 0]
        broken = np.where(excess > SEARCH_TOLERANCE, excess, 0.0)
        if broken.any():
            scores.violations[k, len(self.problem.limits) :] = broken.max(axis=0)
            scores.violation[k] = scores.violations[k].sum()
            self.activate(cases[broken.max(axis=1).argmax()])
