"""The stages that `method` calls, and the state of a run that they share."""

from collections.abc import Callable, Sequence
from itertools import islice
from typing import Any

import numpy as np

from vscopf._util.budget import Budget
from vscopf.core.points import Points
from vscopf.engine.boxes import Box
from vscopf.search import JADE, Search
from vscopf.solvers.bound.method import quick_bound
from vscopf.solvers.bound.tree import GAP
from vscopf.solvers.ending import Multipliers
from vscopf.solvers.hybrid.branching import branch_and_bound
from vscopf.solvers.hybrid.cuts.method import Cutting, can_have_copies, securing_for
from vscopf.solvers.hybrid.exchanges import exchanges
from vscopf.solvers.hybrid.ipopt import Solution
from vscopf.solvers.hybrid.multipliers import multipliers, worth_of_output
from vscopf.solvers.hybrid.securing import Securing
from vscopf.solvers.hybrid.starts import random_starts
from vscopf.solvers.hybrid.steps import Steps
from vscopf.solvers.hybrid.task import Start, Task
from vscopf.solvers.pieces import Pieces
from vscopf.solvers.screening import Candidate, Screen

_WORK = 6e6  # see `Nlp.work`; allowed without a time limit. It is about ten seconds
_PIECES_SHARE = 0.75  # of that. With a dozen rough units the branching can outlast it, and leave later stages nothing
_STARTS, _STARTS_WORK = 8, 1.2e5  # the most further starts, and their work without a time limit: under a second
_GAIN = 2e-7  # a relative saving below this is within IPOPT's own accuracy
_MOST_CONTROLS = 30  # for evolution, which has never bettered IPOPT's point on a study with more
_EVOLUTION_SHARE = 0.8  # of the evaluations; the rest are kept for scoring IPOPT's answers


Progress = Callable[[float, str], None]  # given the share of the work that is done, and what is going on


class Stages:
    """Every point is scored by `screen`, which keeps the incumbent."""

    def __init__(
        self, screen: Screen, budget: Budget, evaluations: int, report: Progress, resume: Solution | None
    ) -> None:
        self._screen = screen
        self._budget = budget
        self._evaluations = evaluations
        self._resume = resume
        self._problem = problem = screen.incumbent.problem
        self._report = lambda: report(self.used, self.solver.status)
        self.pieces, self.steps = Pieces(problem), Steps(problem.system)
        nlp = resume.nlp if resume else None
        kind = Securing if nlp and nlp.copies.unloaded and can_have_copies(problem) else securing_for(problem)
        self.solver: Securing = kind(problem, self.pieces, budget, problem.cases, self._report, nlp)
        self.root: Solution | None = None
        self.stuck: Solution | None = None  # where IPOPT ended, if there is no root
        self.lower_bound = np.nan
        self._best: Solution | None = None  # the best of IPOPT's answers that the engine accepted
        self._polished: set[bytes] = set()  # the boxes of pieces
        self._rows: list[dict[str, Any]] = []

    @property
    def incumbent(self) -> Candidate:
        return self._screen.incumbent

    @property
    def used(self) -> float:
        """The share of the budget that is spent."""
        return self._budget.used(self.solver.work / _WORK)

    @property
    def is_far_from_secure(self) -> bool:
        """Whether the root passes a limit after an outage by so much that no further search could help."""
        return bool(self.stuck and self.stuck.is_far_from_secure and self._screen.evaluations)

    def solve_root(self) -> None:
        """Find the optimum with convex costs and continuous steps, and polish it."""
        task, cutting = Task(self.pieces.whole, self.steps.whole, exact=False), self.solver
        self.root = self._secure(task, self._resume)
        if not self.root and isinstance(cutting, Cutting) and can_have_copies(self._problem) and not self._budget.stop:
            self.solver = Securing(self._problem, self.pieces, self._budget, self._problem.cases, self._report)
            self.solver.calls = cutting.calls
            self.root = self._secure(task, None)
        self.stuck = None if self.root else self.solver.last
        if self.root:
            self._polish(self.root.p_mw, self.root)
        elif self.stuck and np.isfinite(self._problem.encode(self.stuck.point)).all():
            self._score_point(self.stuck.point)  # it is close to feasible, which shows the user what is in the way

    def try_points(self, points: Sequence[Points]) -> None:
        """Score and polish points that the caller knows to be good."""
        for point in points:
            self._score_point(point)
            self._polish(point.p[0] * self._problem.base_mva, self.root or Start(point))

    def prove(self) -> bool:
        """Whether a cheap lower bound shows that the incumbent cannot be bettered."""
        if not self._best or self._budget.stop:
            return False
        cost = self.incumbent.cost
        bound = quick_bound(self._problem, cost, self._best.point)
        if closed := bool(bound >= cost - GAP * abs(cost)):
            self.lower_bound = bound
        return closed

    def multistart(self, rng: np.random.Generator, points: Sequence[Points]) -> int:
        """Seek a better root from these points, or else from random ones, and return how many were made."""
        if not self.solver.last:
            return 0
        first, is_timed = max(self.solver.work, 1), bool(self._budget.time_limit)
        most = _STARTS if is_timed else min(_STARTS, int(_STARTS_WORK // first))
        starts = random_starts(self._problem, self.pieces.whole, self.solver.last.point, rng)
        if points:
            starts, most = map(Start, points), len(points)
        for made, start in enumerate(islice(starts, most)):
            if self._budget.stop or (not is_timed and self.solver.work - first > _STARTS_WORK):
                return made
            found = self._secure(Task(self.pieces.whole, self.steps.whole, exact=False), start)
            if found and (not self.root or _is_cheaper(found.value, self.root.value)):
                self.root, self.stuck = found, None
                self._polished.clear()
                self._polish(found.p_mw, found)
        return most

    def evolve(self, rng: np.random.Generator) -> None:
        """Run JADE over all the controls, and polish its best point."""
        problem, near = self.incumbent.problem, self._best or self.root
        evaluations = int(_EVOLUTION_SHARE * self._evaluations) - self._screen.evaluations
        if evaluations < 1 or len(problem.lower) > _MOST_CONTROLS:
            return
        search = Search(problem.lower, problem.upper, JADE(population=25), evaluations, rng, repair=problem.repair)
        while not search.done and not self._budget.stop:
            search.tell(*self._score(search.ask()))
        if search.used and (point := problem.operate(search.result().x[None])).converged[0]:
            self._polish(point.p[0] * problem.base_mva, near or Start(point))

    def branch_on_pieces(self) -> None:
        """Halve the range of the unit whose cost is most understated, until the convex curves fit; then polish."""

        def solve(outputs: Box, near: Solution) -> Solution | None:
            return self.solver.solve(Task(outputs, self.steps.whole, exact=False), near)

        def split(outputs: Box, solution: Solution) -> list[Box]:
            tolerance = GAP * abs(solution.value) + 1e-12
            halves = self.pieces.split(outputs, solution.p_mw, tolerance)
            if not halves:
                self._polish(solution.p_mw, solution)
            return halves

        if self.root:
            self._branch(self.root, self.pieces.whole, solve, split, _PIECES_SHARE)

    def exchange(self) -> None:
        """Move to a neighbouring combination of pieces for as long as one is cheaper."""
        while self.used < 1 and (best := self._best):
            neighbours = exchanges(self.pieces, best.p_mw, worth_of_output(best))
            if not any(self._polish(p_mw, best) for p_mw in neighbours if self.used < 1):
                return

    def branch_on_steps(self) -> None:
        """Within the best pieces, split the range of the tap or shunt that is furthest from a position."""
        if not (best := self._best or self.root):
            return
        piece = self.pieces.around(best.p_mw)

        def solve(steps: Box, near: Solution) -> Solution | None:
            return self.solver.solve(Task(piece, steps, exact=True), near)

        def split(steps: Box, solution: Solution) -> list[Box]:
            halves = self.steps.split(steps, solution)
            if not halves:
                self._round(self.pieces.around(solution.p_mw), solution)
            return halves

        if top := self._secure(Task(piece, self.steps.whole, exact=True), best):
            self._branch(top, self.steps.whole, solve, split, 1.0)

    def history(self) -> list[dict[str, Any]]:
        """A row for each new incumbent. If nothing was ever scored, the middle of the bounds is."""
        if not self._rows:
            self._score(self.incumbent.x[None])
        return self._rows

    def multipliers(self) -> Multipliers | None:
        """The multipliers of the incumbent, if it is one of IPOPT's optima."""
        best = self._best
        if best and best.is_optimum and np.array_equal(self._problem.encode(best.point)[0], self.incumbent.x):
            return multipliers(best)
        return None

    def _branch(
        self,
        top: Solution,
        box: Box,
        solve: Callable[[Box, Solution], Solution | None],
        split: Callable[[Box, Solution], list[Box]],
        share: float,
    ) -> None:
        unfinished = branch_and_bound(top, box, solve, split, self._is_promising, lambda: self.used >= share)
        if unfinished and not self.incumbent.feasible:
            self._polish(unfinished.p_mw, unfinished)

    def _is_promising(self, value: float) -> bool:
        return not self.incumbent.feasible or _is_cheaper(value, self.incumbent.cost)

    def _secure(self, task: Task, near: Start | None) -> Solution | None:
        found = self.solver.secure(task, near, self._is_promising)
        cuts = found.task.cuts if found else None
        for case in *self.solver.nlp.copies.loaded, *self.solver.nlp.copies.unloaded, *(cuts.cases if cuts else ()):
            self._screen.activate(case)
        return found

    def _polish(self, p_mw: np.ndarray, near: Start | None) -> bool:
        """Solve the true cost in the pieces that hold `p_mw`, and round the steps; True for a new incumbent."""
        piece = self.pieces.around(p_mw)
        key = np.array(piece).tobytes()
        if key in self._polished:
            return False
        self._polished.add(key)
        is_exact = isinstance(near, Solution) and not self.pieces.many
        solution = near if is_exact else self._secure(Task(piece, self.steps.whole, exact=True), near)
        return isinstance(solution, Solution) and self._is_promising(solution.value) and self._round(piece, solution)

    def _round(self, piece: Box, solution: Solution) -> bool:
        """Put the steps on their positions and have the engine score the point; whether it is the new incumbent."""

        def solve(steps: Box, near: Solution) -> Solution | None:
            found = self._secure(Task(piece, steps, exact=True), near)
            return found if found and self._is_promising(found.value) else None

        rounded = self.steps.round(solution, solve, give_up=lambda: self.used >= 1)
        if not rounded or not self._is_promising(rounded.value) or self._screen.evaluations >= self._evaluations:
            return False
        if accepted := self._score_point(rounded.point) and self.incumbent.feasible:
            self._best = rounded
        return accepted

    def _score_point(self, point: Points) -> bool:
        """Have the engine solve a point again, from its own voltages; whether it is the new incumbent."""
        before = self.incumbent
        self._score(self._problem.encode(point), point)
        return self.incumbent is not before

    def _score(self, x: np.ndarray, start: Points | None = None) -> tuple[np.ndarray, np.ndarray]:
        before = self.incumbent
        scores = self._screen.score(x, self._problem.starting_from(start) if start else None)
        if self.incumbent is not before or not self._rows:
            self._rows.append(self._screen.row(solver_calls=self.solver.calls))
        self._report()
        return scores.cost, scores.violations


def _is_cheaper(value: float, than: float) -> bool:
    return value < than - _GAIN * abs(than)
