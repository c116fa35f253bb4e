"""IPOPT against the few cases that bind: the engine tests each answer in all of them, and names the next to add."""

from collections.abc import Callable, Sequence

import numpy as np

from vscopf.formulation.limits import SEARCH_TOLERANCE
from vscopf.formulation.problem import Problem
from vscopf.model.outages import INTACT, Outage
from vscopf.solvers.budget import Budget
from vscopf.solvers.ipopt import Relief, Smooth, Solution, Start, Task
from vscopf.solvers.pieces import Pieces

_MOST_RAISES = 6  # of the tightening of a copy, where the engine finds less than the copy promised
_RELIEVED = 1e-7  # per unit: reliefs that add up to less than this are none
_FIRST_LIMITED = 4  # copies added in one round; more once there are many


class Securing:
    """Solves smooth problems so that they hold in `cases`. `report` is called after each."""

    def __init__(
        self, problem: Problem, pieces: Pieces, budget: Budget, cases: Sequence[Outage], report: Callable[[], None]
    ) -> None:
        self.problem, self.cases = problem, cases
        self._pieces, self._budget, self._report = pieces, budget, report
        self.calls, self._earlier_work = 0, 0
        self.last: Solution | None = None  # whether or not it succeeded
        self.model = self._model((), [INTACT] if "margin" in problem.objective.weights else ())

    def _model(self, limited: Sequence[Outage], loaded: Sequence[Outage]) -> Smooth:
        return Smooth(self.problem, self._pieces, limited, loaded, lambda: bool(self._budget.stop))

    @property
    def work(self) -> int:
        """See `Smooth.work`."""
        return self._earlier_work + self.model.work

    def solve(self, task: Task, start: Start | None) -> Solution | None:
        """With the copies that the model has now. None if IPOPT fails, or the limits cannot all be met."""
        if self._budget.stop:
            return None
        self.calls += 1
        self.last = found = self.model.solve(task, start)
        self._report()
        return None if found.failure or sum(found.reliefs.values()) > _RELIEVED else found

    def secure(
        self, task: Task, start: Start | None, promising: Callable[[float], bool] = lambda _: True
    ) -> Solution | None:
        """Solve until the engine agrees in every case, or the value is no longer `promising`."""
        found, raises = self.solve(task, start), 0
        while found and self.cases and promising(found.value):
            excess = self.problem.case_excess(found.point, self.cases, found.values["loading"].item())[:, 0]
            if self._add_copies(excess):
                found = self._solve_with_new_copies(task, found)
                continue
            short = self._shortfalls(excess)
            if not short or raises == _MOST_RAISES:
                break
            more = {key: task.tighter.get(key, 0.0) + (by + 1e-7) * 1.5**raises for key, by in short.items()}
            task, raises = task._replace(tighter={**task.tighter, **more}), raises + 1
            found = self.solve(task, found)
        return found

    def _solve_with_new_copies(self, task: Task, start: Solution) -> Solution | None:
        """IPOPT is slow to find that limits cannot be met, so it is first allowed to pass them."""
        if task.relief is Relief.LEAST:
            return self.solve(task, start)
        if found := self.solve(task._replace(relief=Relief.AT_A_PRICE), start):
            return found
        assert self.last
        closest = self.solve(task._replace(relief=Relief.LEAST), start if self.last.failure else self.last)
        return closest and (self.solve(task, closest) or closest)

    def _shortfalls(self, excess: np.ndarray) -> dict[tuple[Outage, str], float]:
        """By case and limit: where the engine finds a limit passed that a copy has kept."""
        names = self.problem.outage_limits.index.get_level_values("limit")
        row_of, short = {case: row for row, case in enumerate(self.cases)}, {}
        for case, name in self.model.program.reliefs:
            if name == "margin":
                by, allowed = excess[row_of[case], -1], 0.0
            else:
                by, allowed = excess[row_of[case], :-1][names == name].max(), SEARCH_TOLERANCE / 2
            if by > allowed:
                short[case, name] = by
        return short

    def _add_copies(self, excess: np.ndarray) -> bool:
        """Give the worst few failing cases a copy; whether there were any without one."""
        model, cases = self.model, self.cases
        by_margin = [cases[k] for k in np.argsort(-excess[:, -1], kind="stable") if excess[k, -1] > 0]
        if by_margin[:1] and by_margin[0] in model.loaded and excess[:, -1].max() > 1e-4:
            by_margin = []  # raising that copy's loading may well cure the others too
        loaded = [case for case in by_margin if case not in model.loaded][: 1 + len(model.loaded) // 2]

        # Many outages overload the same branch, and curing the worst of them tends to cure the rest.
        of_limits = np.where([[case in model.limited] for case in cases], 0.0, excess[:, :-1])
        worst_first = np.argsort(-of_limits.max(axis=0), kind="stable")
        broken = [column for column in worst_first if of_limits[:, column].max() > SEARCH_TOLERANCE]
        by_limit = list(dict.fromkeys(cases[int(of_limits[:, column].argmax())] for column in broken))
        limited = by_limit[: _FIRST_LIMITED + len(model.limited) // 2]
        if loaded or limited:
            self._earlier_work += model.work
            self.model = self._model([*model.limited, *limited], [*model.loaded, *loaded])
        return bool(loaded or limited)
