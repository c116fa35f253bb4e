"""The default search: IPOPT inside smooth pieces; evolution, branching and neighbourhoods to choose among them."""

import heapq
from collections.abc import Callable, Sequence
from itertools import count, islice
from typing import NamedTuple

import numpy as np

from vscopf._util.budget import Budget
from vscopf.formulation.controls import Box
from vscopf.formulation.problem import Problem
from vscopf.model.points import Points
from vscopf.search import JADE, Search
from vscopf.solvers.bound import GAP, quick_bound
from vscopf.solvers.exchanges import exchanges
from vscopf.solvers.ipopt import Solution, Start, Task, random_starts
from vscopf.solvers.multipliers import Multipliers
from vscopf.solvers.pieces import Pieces
from vscopf.solvers.screening import Screen
from vscopf.solvers.securing import Securing
from vscopf.solvers.steps import Steps

_WORK = 6e6  # solver work (see `Smooth.work`) allowed without a time limit
_GAIN = 2e-7  # a relative saving below this is not worth a solve
_PIECE_GAP = 1e-5  # an envelope this close to the true cost, relatively, needs no more branching
_MANY_CONTROLS = 30  # beyond this a random population finds nothing, so it starts around the smooth optimum
_NEIGHBOURS = 8
_FURTHER_STARTS, _FURTHER_WORK = 8, 1.2e5  # the most, and the work that they may take without a time limit
PROVEN = "a lower bound has closed the gap"


class _Node(NamedTuple):
    """A box that waits to be branched on. Nodes order by their value."""

    value: float
    number: int
    box: Box
    solution: Solution


class Hybrid:
    """One run. Every point is scored by `screen`, which keeps the best; `history` has a row for each improvement."""

    def __init__(
        self, screen: Screen, budget: Budget, report: Callable[[float], None], resume: Solution | None = None
    ) -> None:
        self.screen, self.budget = screen, budget
        self.problem: Problem = screen.problem
        self.pieces, self.steps = Pieces(self.problem), Steps(self.problem)
        self._report = lambda: report(self.used)
        model = resume.model if resume else None
        self.solver = Securing(self.problem, self.pieces, budget, self.problem.cases, self._report, model)
        self._resume = resume  # a smooth optimum that is known already
        self.history: list[dict] = []
        self.stuck: Solution | None = None  # where IPOPT ended, if it never gave a point to start from
        self.lower_bound = np.nan  # the one that ended the search
        self._best: Solution | None = None  # the best of IPOPT's answers that the engine accepted
        self._tried: set[bytes] = set()
        self._evaluations = 0
        self._bounded_at = np.inf  # the cost against which a bound was last tried

    @property
    def used(self) -> float:
        """The share of the budget that is spent."""
        if self.budget.stop:
            return 1.0
        return self.budget.time_used if self.budget.time_limit else self.solver.work / _WORK

    def run(self, evaluations: int, seed: int, starts: Sequence[Points]) -> str:
        """Search, scoring at most `evaluations` candidates, and say why that ended. `starts` are good points."""
        self._evaluations, rng = evaluations, np.random.default_rng(seed)
        root = self._root()
        if root:
            self._polish(root.p_mw, root)
        elif self.stuck and self.stuck.is_hopeless and self.screen.evaluations and not starts:
            return "IPOPT stayed far from a limit after an outage"
        for point in starts:
            self._score_point(point)
            self._polish(point.p[0] * self.problem.base_mva, root or Start(point))
        if self._proven():
            return PROVEN
        further = 0
        if not self.pieces.many or not root:
            root, further = self._start_afresh(root, rng)
        rough = self.pieces.many or len(self.steps.stepped)
        if rough or not self.screen.feasible:
            # Most of the evaluations go to evolution; the rest are for judging IPOPT's answers.
            self._evolve(int(0.8 * evaluations) - self.screen.evaluations, rng, self._best or root)
        if root and self.pieces.many:
            self._exchange(until=0.2)
            if self._proven():
                return PROVEN
            self._branch(root, self.pieces.whole, self._relaxed, self._split_pieces, until=0.75)
            self._exchange(until=0.9)
        if len(self.steps.stepped) and (best := self._best or root):
            self._branch_on_steps(best)
        if not self.screen.evaluations:
            self._score(self.screen.x[None])
        if root and not rough:
            return f"the best local optimum from {1 + further} starts" if further else "a local optimum from one start"
        return "search complete" if self.used < 1 else "solver work spent"

    def _proven(self) -> bool:
        """Whether a cheap lower bound shows that the best point cannot be bettered."""
        cost = self.screen.cost
        if not self._best or cost >= self._bounded_at or self.budget.stop:
            return False
        bound, self._bounded_at = quick_bound(self.problem, cost, self._best.point), cost
        if closed := bool(bound >= cost - GAP * abs(cost)):
            self.lower_bound = bound
        return closed

    def _start_afresh(self, root: Solution | None, rng: np.random.Generator) -> tuple[Solution | None, int]:
        """Even smooth costs can have several local optima. The best from random starts too, and how many were made."""
        each = max(self.solver.work, 1)
        most = _FURTHER_STARTS if self.budget.time_limit else min(_FURTHER_STARTS, int(_FURTHER_WORK // each))
        if not self.solver.last:
            return root, 0
        starts = random_starts(self.problem, self.pieces.whole, self.solver.last.point, rng)
        for made, start in enumerate(islice(starts, most)):
            if self.budget.stop or (not self.budget.time_limit and self.solver.work - each > _FURTHER_WORK):
                return root, made
            found = self._secure(self.pieces.whole, self.steps.whole, False, start)
            if found and (not root or found.value < root.value - _GAIN * abs(root.value)):
                root, self.stuck = found, None
                self._tried.clear()
                self._polish(root.p_mw, root)
        return root, most

    def multipliers(self) -> Multipliers | None:
        """Of the best point, if it is one of IPOPT's optima."""
        best = self._best
        if not best or not best.is_optimum or best.anchor:
            return None
        is_the_best = np.array_equal(self.problem.encode(best.point)[0], self.screen.x)
        return best.model.lagrangian.multipliers(best.raw) if is_the_best else None

    def _root(self) -> Solution | None:
        """The optimum with convex costs and continuous steps."""
        root = self._secure(self.pieces.whole, self.steps.whole, False, self._resume)
        last = self.solver.last
        if not root and last:
            self.stuck = last
            if np.isfinite(self.problem.encode(last.point)).all():
                self._score_point(last.point)  # it is close to feasible, which shows the user what is in the way
        return root

    def _score(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        screen = self.screen
        before, scores = screen.best, screen(x)
        if screen.best is not before or not self.history:
            counts = {"evaluations": screen.evaluations, "solver_calls": self.solver.calls}
            self.history.append(counts | {"cost": screen.cost, "violation": screen.violation, "x": screen.x})
        self._report()
        return scores

    def _score_point(self, point: Points) -> bool:
        """Have the engine re-solve a point from its own voltages; whether it is the new best."""
        before = self.screen.best
        self.screen.problem = self.problem.starting_from(point)
        self._score(self.problem.encode(point))
        self.screen.problem = self.screen.best.problem
        return self.screen.best is not before

    def _promising(self, value: float) -> bool:
        return not self.screen.feasible or value < self.screen.cost - _GAIN * abs(self.screen.cost)

    def _relaxed(self, outputs: Box, near: Solution) -> Solution | None:
        return self.solver.solve(Task(outputs, self.steps.whole, exact=False), near)

    def _secure(self, outputs: Box, steps: Box, exact: bool, near: Start | None) -> Solution | None:
        found = self.solver.secure(Task(outputs, steps, exact), near, self._promising)
        for case in *self.solver.model.copies.loaded, *self.solver.model.copies.limited:
            self.screen.activate(case)
        return found

    def _polish(self, p_mw: np.ndarray, near: Start | None, reach: float = 1.0) -> bool:
        """Solve the pieces that hold `p_mw`, then put the steps on their grid; whether that gave a new best."""
        piece = self.pieces.around(p_mw, reach)
        key = np.array(piece).tobytes()
        if key in self._tried:
            return False
        self._tried.add(key)
        already_exact = isinstance(near, Solution) and not self.pieces.many
        solution = near if already_exact else self._secure(piece, self.steps.whole, True, near)
        return isinstance(solution, Solution) and self._promising(solution.value) and self._round(piece, solution)

    def _round(self, piece: Box, solution: Solution) -> bool:
        """Put the steps on their positions and have the engine judge the point; whether it is the new best."""

        def solve(steps: Box, near: Solution) -> Solution | None:
            found = self._secure(piece, steps, True, near)
            return found if found and self._promising(found.value) else None

        rounded = self.steps.round(solution, solve, give_up=lambda: self.used >= 1)
        if not rounded or not self._promising(rounded.value) or self.screen.evaluations >= self._evaluations:
            return False
        if accepted := self._score_point(rounded.point) and self.screen.feasible:
            self._best = rounded
        return accepted

    def _evolve(self, evaluations: int, rng: np.random.Generator, centre: Solution | None) -> None:
        """JADE over all the controls, whose best point then names pieces for IPOPT."""
        if evaluations < 1:
            return
        problem = self.screen.problem
        middle = problem.encode(centre.point) if centre else self.screen.x

        def repair(x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
            if not search.used and x.shape[1] > _MANY_CONTROLS:
                x = middle + 0.1 * rng.random((len(x), 1)) * (x - middle)
            return problem.repair(x, rng)

        search = Search(problem.lower, problem.upper, JADE(population=25), evaluations, rng, repair=repair)
        while not search.done and not self.budget.stop:
            search.tell(*self._score(search.ask()))
        if search.used and (point := problem.operate(search.result().x[None])).converged[0]:
            self._polish(point.p[0] * problem.base_mva, centre or Start(point))

    def _exchange(self, until: float) -> None:
        """Move to a neighbouring combination of pieces for as long as one is cheaper."""
        while best := self._best:
            neighbours = exchanges(self.pieces, best.p_mw, best.model.lagrangian.worth_of_output(best.raw), _NEIGHBOURS)
            if not any(self._polish(p_mw, best) for p_mw in neighbours if self.used < until):
                return

    def _branch(
        self,
        top: Solution,
        box: Box,
        solve: Callable[[Box, Solution], Solution | None],
        split: Callable[[Box, Solution], list[Box]],
        until: float,
    ) -> None:
        """Split boxes and solve their halves, until none is left that could hold a better point.

        After a split, go on with the better half, so as to reach a usable point soon. When that line ends, take the
        box with the lowest value. The values are local optima, so they guide and prune but prove nothing.
        """
        numbers = count()
        waiting: list[_Node] = []
        node: _Node | None = _Node(top.value, next(numbers), box, top)
        while node and self.used < until:
            halves = split(node.box, node.solution) if self._promising(node.value) else []
            solved = [(half, solve(half, node.solution)) for half in halves]
            children = sorted(_Node(found.value, next(numbers), half, found) for half, found in solved if found)
            for child in children[1:]:
                heapq.heappush(waiting, child)
            node = children[0] if children else heapq.heappop(waiting) if waiting else None
        if node and not self.screen.feasible:
            self._polish(node.solution.p_mw, node.solution)

    def _split_pieces(self, box: Box, solution: Solution) -> list[Box]:
        tolerance = _PIECE_GAP * abs(solution.value) + 1e-12
        if not (halves := self.pieces.split(box, solution.p_mw, tolerance)):
            self._polish(solution.p_mw, solution)
            # A valve arch is concave, so IPOPT may have slid down its other side.
            if self._promising(solution.value + 2 * tolerance):
                self._polish(solution.p_mw, solution, reach=0.1)
        return halves

    def _branch_on_steps(self, best: Solution) -> None:
        piece = self.pieces.around(best.p_mw)

        def solve(steps: Box, near: Solution) -> Solution | None:
            return self.solver.solve(Task(piece, steps, exact=True), near)

        def split(steps: Box, solution: Solution) -> list[Box]:
            if not (halves := self.steps.split(steps, solution)):
                self._round(self.pieces.around(solution.p_mw), solution)
            return halves

        if top := self._secure(piece, self.steps.whole, True, best):
            self._branch(top, self.steps.whole, solve, split, until=1)
