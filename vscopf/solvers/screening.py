"""Contingency screening: candidates are scored against the few outages that bind, and none that matters is missed."""

from typing import Any, NamedTuple

import numpy as np

from vscopf.core.limits import SEARCH_TOLERANCE
from vscopf.core.outages import INTACT, Outage
from vscopf.core.problem import Scores
from vscopf.study.problem import Problem


class Candidate(NamedTuple):
    """A scored candidate, with the problem whose power flow found its point."""

    violation: float
    cost: float
    x: np.ndarray
    problem: Problem

    @property
    def feasible(self) -> bool:
        """Whether the engine finds it so. The final check is still to come."""
        return self.violation == 0


class Screen:
    """Scores for one search. It counts evaluations and keeps the `incumbent`, the best candidate so far.

    Every candidate is tested in the `active` cases. One that would become the incumbent is tested in all the others
    too, and the outage that it fails worst becomes active. So the incumbent's scores are true, and a candidate that
    passes wrongly is dearer than it.
    """

    def __init__(self, problem: Problem) -> None:
        self.active = [case for case in problem.cases if case == INTACT]
        self.evaluations = 0
        self.incumbent = Candidate(np.inf, np.inf, (problem.lower + problem.upper) / 2, problem)
        self.former: list[Candidate] = []  # the feasible incumbents before it, the dearest first

    def row(self, **counts: int) -> dict[str, Any]:
        """The incumbent, as a row of a search's history."""
        violation, cost, x, _ = self.incumbent
        return {"evaluations": self.evaluations, **counts, "cost": cost, "violation": violation, "x": x}

    def activate(self, case: Outage) -> None:
        """Test every later candidate in this case."""
        if case not in self.active:
            self.active.append(case)

    def score(self, x: np.ndarray, problem: Problem | None = None) -> Scores:
        """As `Problem.evaluate`. Power flows start as the incumbent's did, unless `problem` has a start of its own."""
        problem = problem or self.incumbent.problem
        return self.note(x, problem.evaluate(x, self.active), problem)

    def note(self, x: np.ndarray, scores: Scores, problem: Problem) -> Scores:
        """Count candidates that have these scores in the `active` cases, and keep the best."""
        cost, violation = scores.cost, scores.violation
        self.evaluations += len(x)
        others = [case for case in problem.cases if case not in self.active]
        for k in np.lexsort((cost, violation)):
            if (violation[k], cost[k]) >= self.incumbent[:2]:
                break
            if others and violation[k] == 0:
                self._test_in(problem, others, scores, k)
            if (violation[k], cost[k]) < self.incumbent[:2]:
                if self.incumbent.feasible:
                    self.former.append(self.incumbent)
                self.incumbent = Candidate(violation[k], cost[k], x[k].copy(), problem)
        return scores

    def _test_in(self, problem: Problem, cases: list[Outage], scores: Scores, k: int) -> None:
        """Add what candidate k breaks in these cases to its scores."""
        excess = np.column_stack([part[:, 0] for part in problem.case_excess(scores.points.take([k]), cases)])
        broken = np.where(excess > SEARCH_TOLERANCE, excess, 0.0)
        if broken.any():
            scores.violations[k, len(problem.limits) :] = broken.max(axis=0)
            scores.violation[k] = scores.violations[k].sum()
            self.activate(cases[broken.max(axis=1).argmax()])


def as_columns(rows: list[dict[str, Any]]) -> dict[str, np.ndarray]:
    """A history, from its rows."""
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}
