"""The default search: IPOPT inside smooth pieces; evolution, branching and neighbourhoods to choose among them."""

import heapq
from collections.abc import Callable, Sequence
from itertools import count

import numpy as np

from vscopf.formulation.problem import Problem
from vscopf.model.outages import Outage
from vscopf.search import JADE, Search
from vscopf.solvers.budget import Budget
from vscopf.solvers.ipopt import Smooth, Solution, step_box
from vscopf.solvers.pieces import Box, Pieces
from vscopf.solvers.screening import Screen

_WORK = 6e6  # solver work (see `Smooth.work`) allowed without a time limit
_GAIN = 2e-7  # a relative saving below this is not worth a solve
_PIECE_GAP = 1e-5  # an envelope this close to the true cost, relatively, needs no more branching
_CLEARANCE = 1e-7  # on the required margin, for the solver's own tolerance
_MANY_CONTROLS = 30  # beyond this a random population finds nothing, so it starts around the smooth optimum


class Hybrid:
    """One run. Every point is scored by `screen`, which keeps the best; `history` has a row for each improvement."""

    def __init__(self, problem: Problem, budget: Budget, report: Callable[[], None]) -> None:
        self.problem, self.budget, self._report = problem, budget, report
        self.screen, self.pieces, self.steps = Screen(problem), Pieces(problem), step_box(problem)
        self.solver_calls, study = 0, problem.study
        self.history: list[dict] = []
        positions = np.array([tap.positions for tap in study.taps] + [shunt.positions for shunt in study.shunts])
        self._stepped = np.flatnonzero((positions > 0) & (self.steps.low < self.steps.high))
        self._size = (self.steps.high - self.steps.low) / np.maximum(positions - 1, 1)
        self._failures = np.zeros(len(self._stepped))
        self._smooth = Smooth(problem, self.pieces, [], lambda: bool(budget.stop))
        self._earlier_work = 0
        self._best: Solution | None = None  # the best of IPOPT's answers that the engine accepted
        self._tried: set[bytes] = set()
        self._evaluations = 0

    @property
    def used(self) -> float:
        """The share of the budget that is spent."""
        if self.budget.stop:
            return 1.0
        return self.budget.time_used if self.budget.time_limit else (self._earlier_work + self._smooth.work) / _WORK

    def run(self, evaluations: int, seed: int, starts: Sequence[np.ndarray]) -> None:
        """Search, with at most `evaluations` candidates scored by the engine. `starts` are known good ones."""
        self._evaluations = evaluations
        root = self._secure(self.pieces.whole, self.steps, False, None)
        if root:
            self._polish(root.p_mw, root)
        elif self._smooth.last and np.isfinite(x := self.problem.encode(self._smooth.last)).all():
            self._score(x)  # where IPOPT gave up is close to feasible, which shows the user what is in the way
        for x in starts:
            self._score(x[None])
            self._polish_candidate(x, root)
        if self.pieces.many or len(self._stepped) or not self.screen.feasible:
            # Most of the evaluations go to evolution; the rest are for judging IPOPT's answers.
            self._evolve(int(0.8 * evaluations) - self.screen.evaluations, np.random.default_rng(seed), root)
        if root and self.pieces.many:
            self._exchange(until=0.2)
            self._branch(root, self.pieces.whole, self._relaxed, self._split_pieces, until=0.75)
            self._exchange(until=0.9)
        if len(self._stepped) and (best := self._best or root):
            piece = self.pieces.around(best.p_mw)
            if top := self._secure(piece, self.steps, True, best):
                self._branch(
                    top, self.steps, lambda box, near: self._solve(piece, box, True, near), self._split_steps, 1
                )
        if not self.screen.evaluations:
            self._score(self.screen.x[None])

    def _score(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        screen = self.screen
        before, scores = (screen.violation, screen.cost), screen(x)
        if (screen.violation, screen.cost) != before or not self.history:
            counts = {"evaluations": screen.evaluations, "solver_calls": self.solver_calls}
            self.history.append(counts | {"cost": screen.cost, "violation": screen.violation, "x": screen.x})
        self._report()
        return scores

    def _promising(self, value: float) -> bool:
        return not self.screen.feasible or value < self.screen.cost - _GAIN * abs(self.screen.cost)

    def _solve(
        self, outputs: Box, steps: Box, exact: bool, near: Solution | None, extra: dict[Outage, float] | None = None
    ) -> Solution | None:
        if self.budget.stop:
            return None
        self.solver_calls += 1
        required = self.problem.study.min_margin + _CLEARANCE
        loading = [required + (extra or {}).get(case, 0.0) for case in self._smooth.copies]
        solution = self._smooth.solve(outputs, steps, exact, loading, near)
        self._report()
        return solution

    def _relaxed(self, outputs: Box, near: Solution) -> Solution | None:
        return self._solve(outputs, self.steps, False, near)

    def _secure(self, outputs: Box, steps: Box, exact: bool, near: Solution | None) -> Solution | None:
        """Solve until the engine agrees on the margin: a case that fails gets a copy, or its copy more load."""
        problem, required = self.problem, self.problem.study.min_margin
        extra: dict[Outage, float] = {}
        raised = 0
        while (near := self._solve(outputs, steps, exact, near, extra)) and required and self._promising(near.value):
            shortfall = required - problem.system.margins(near.point, problem.cases, required)[:, 0]
            worst = problem.cases[shortfall.argmax()]
            if shortfall.max() <= 0 or raised == 6:
                break
            if worst in self._smooth.copies:
                extra[worst] = extra.get(worst, 0.0) + (shortfall.max() + _CLEARANCE) * 1.5**raised
                raised += 1
            else:
                self._earlier_work += self._smooth.work
                copies = [*self._smooth.copies, worst]
                self._smooth = Smooth(problem, self.pieces, copies, lambda: bool(self.budget.stop))
                if worst not in self.screen.active:
                    self.screen.active.append(worst)
        return near

    def _polish(self, p_mw: np.ndarray, near: Solution | None, reach: float = 1.0) -> bool:
        """Solve the pieces that hold `p_mw`, then put the steps on their grid; whether that gave a new best."""
        piece = self.pieces.around(p_mw, reach)
        if piece.low.tobytes() + piece.high.tobytes() in self._tried:
            return False
        self._tried.add(piece.low.tobytes() + piece.high.tobytes())
        solution = self._secure(piece, self.steps, True, near) if self.pieces.many or not near else near
        return bool(solution and self._promising(solution.value) and self._round(piece, solution))

    def _position(self, solution: Solution) -> np.ndarray:
        return (solution.steps - self.steps.low)[self._stepped] / self._size[self._stepped]

    def _round(self, piece: Box, solution: Solution) -> bool:
        """Fix the steps at their nearest positions: all at once, or in ever smaller groups where that loses.

        A step that fails on both sides was left too little room by those before it, so next time it goes first.
        """
        box, at_once = self.steps, len(self._stepped)
        while (loose := (box.low < box.high)[self._stepped]).any():
            position = self._position(solution)
            off = position - np.rint(position)
            chosen = np.lexsort((np.abs(off), -self._failures, ~loose))[: min(at_once, loose.sum())]
            nearest, k = np.rint(position[chosen]), self._stepped[chosen]
            for to in (nearest, nearest + np.sign(off[chosen]))[: 2 if len(chosen) == 1 else 1]:
                trial = Box(box.low.copy(), box.high.copy())
                trial.low[k] = trial.high[k] = np.clip(box.low[k] + to * self._size[k], box.low[k], box.high[k])
                if (found := self._secure(piece, trial, True, solution)) and self._promising(found.value):
                    box, solution = trial, found
                    break
            else:
                if len(chosen) == 1 or self.used >= 1:
                    self._failures[chosen[0]] += 1
                    return False
                at_once = len(chosen) // 2
        return self._offer(solution)

    def _offer(self, solution: Solution) -> bool:
        if not self._promising(solution.value) or self.screen.evaluations >= self._evaluations:
            return False
        x = self.problem.encode(solution.point)
        self._score(x)
        if accepted := self.screen.feasible and np.array_equal(self.screen.x, x[0]):
            self._best = solution
        return accepted

    def _evolve(self, evaluations: int, rng: np.random.Generator, root: Solution | None) -> None:
        """JADE over all the controls, whose best point then names pieces for IPOPT."""
        problem, centre = self.problem, self._best or root
        middle = problem.encode(centre.point) if centre else self.screen.x
        if evaluations < 1:
            return

        def repair(x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
            if not search.used and x.shape[1] > _MANY_CONTROLS:
                x = middle + 0.1 * rng.random((len(x), 1)) * (x - middle)
            return problem.repair(x, rng)

        search = Search(problem.lower, problem.upper, JADE(population=25), evaluations, rng, repair=repair)
        while not search.done and not self.budget.stop:
            search.tell(*self._score(search.ask()))
        if search.used:
            self._polish_candidate(search.result().x, centre)

    def _polish_candidate(self, x: np.ndarray, near: Solution | None) -> None:
        if (point := self.problem.operate(x[None])).converged[0]:
            self._polish(point.p[0] * self.problem.base_mva, near)

    def _exchange(self, until: float) -> None:
        """Move to a neighbouring combination of pieces for as long as one is cheaper."""
        while best := self._best:
            neighbours = self.pieces.exchanges(best.p_mw, best.price, 8)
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
        """Best-first branching that follows the better child down to a leaf before it turns to the queue again.

        The relaxed values are local optima, so they guide and prune but prove nothing.
        """
        order = count()
        queue = [(top.value, next(order), box, top)]
        diving: list[tuple[float, int, Box, Solution]] = []
        while (diving or queue) and self.used < until:
            value, _, box, solution = diving.pop() if diving else heapq.heappop(queue)
            if self._promising(value):
                solved = [(child, solve(child, solution)) for child in split(box, solution)]
                children = sorted((found.value, next(order), child, found) for child, found in solved if found)
                diving = children[:1]
                for child in children[1:]:
                    heapq.heappush(queue, child)
        if diving and not self.screen.feasible:
            self._polish(diving[0][3].p_mw, diving[0][3])

    def _split_pieces(self, box: Box, solution: Solution) -> list[Box]:
        tolerance = _PIECE_GAP * abs(solution.value) + 1e-12
        if not (children := self.pieces.split(box, solution.p_mw, tolerance)):
            self._polish(solution.p_mw, solution)
            # A valve arch is concave, so IPOPT may have slid down its other side.
            if self._promising(solution.value + 2 * tolerance):
                self._polish(solution.p_mw, solution, reach=0.1)
        return children

    def _split_steps(self, box: Box, solution: Solution) -> list[Box]:
        position = self._position(solution)
        off = np.abs(position - np.rint(position))
        if off.max() < 1e-3:
            self._round(self.pieces.around(solution.p_mw), solution)
            return []
        k = self._stepped[off.argmax()]
        below = self.steps.low[k] + np.floor(position[off.argmax()]) * self._size[k]
        return box.cut(k, max(below, box.low[k]), min(below + self._size[k], box.high[k]))
