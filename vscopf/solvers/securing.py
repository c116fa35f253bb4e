"""IPOPT against the few cases that bind: the engine tests each answer in all of them, and names the next to add."""

from collections.abc import Callable, Collection, Sequence

import numpy as np

from vscopf._util.budget import Budget
from vscopf.formulation.limits import SEARCH_TOLERANCE
from vscopf.formulation.problem import Problem
from vscopf.model.outages import INTACT, Outage
from vscopf.solvers.ipopt import Copies, Relief, Smooth, Solution, Start, Task
from vscopf.solvers.pieces import Pieces

RELIEVED = 1e-7  # per unit: reliefs that add up to less than this are none
_MOST_RAISES = 6  # of the tightening of a copy, where the engine finds less than the copy promised
_CLOSE_FLOW, _CLOSE_VOLTAGE = 0.15, 0.01  # to its limit: a share of the rating, and per unit
_IDLE = 5e-3  # per unit from every limit: such a copy is given up, once, when the model is next built
_FIRST_LIMITED = 4  # copies added in one round; more once there are many


class Securing:
    """Solves smooth problems so that they hold in `cases`. `report` is called after each solve."""

    def __init__(
        self,
        problem: Problem,
        pieces: Pieces,
        budget: Budget,
        cases: Sequence[Outage],
        report: Callable[[], object],
        model: Smooth | None = None,
    ) -> None:
        self.problem, self.cases = problem, cases
        self._pieces, self._budget, self._report = pieces, budget, report
        self.calls = self.work = 0  # see `Smooth.work`
        self.last: Solution | None = None  # whether or not it succeeded
        self._given_up: set[Outage] = set()
        loaded = (INTACT,) if "margin" in problem.objective.weights else ()
        self.model = model or self._built(Copies((), loaded, np.zeros(len(problem.outage_limits), bool)))
        self._changed = False  # whether the copies have changed since the last solve

    def _built(self, copies: Copies) -> Smooth:
        self._changed = True
        return Smooth(self.problem, self._pieces, copies, lambda: bool(self._budget.stop))

    def drop(self, cases: Collection[Outage]) -> None:
        """Require nothing of these cases from now on."""

        def without(listed: Sequence[Outage]) -> tuple[Outage, ...]:
            return tuple(case for case in listed if case not in cases)

        limited, loaded, watched = self.model.copies
        self.cases, self.model = without(self.cases), self._built(Copies(without(limited), without(loaded), watched))

    def solve(self, task: Task, start: Start | None) -> Solution | None:
        """With the copies that the model has now. None if IPOPT fails, or the limits cannot all be met."""
        if self._budget.stop:
            return None
        before, self._changed = self.model.work, False
        self.last = found = self.model.solve(task, start)
        self.calls, self.work = self.calls + 1, self.work + self.model.work - before
        self._report()
        return None if found.failure or sum(found.reliefs.values()) > RELIEVED else found

    def secure(
        self, task: Task, start: Start | None, promising: Callable[[float], bool] = lambda _: True
    ) -> Solution | None:
        """Solve until the engine agrees in every case, or the value is no longer `promising`."""
        rough, raises = self._changed and bool(self.model.copies.limited), 0
        found = self._solve_warily(task._replace(rough=rough), start) if self._changed else self.solve(task, start)
        while found and self.cases and promising(found.value):
            loading = found.values["loading"].item() * self.problem.system.loading_scale
            excess = self.problem.case_excess(found.point, self.cases, loading)[:, 0]
            added = self._add_copies(excess)
            if added or rough:
                rough = added and bool(self.model.copies.limited)
                found = self._solve_warily(task._replace(rough=rough), found)
                continue
            short = self._shortfalls(excess)
            if not short or raises == _MOST_RAISES:
                break
            more = {key: task.tighter.get(key, 0.0) + (by + 1e-7) * 1.5**raises for key, by in short.items()}
            task, raises = task._replace(tighter={**task.tighter, **more}), raises + 1
            found = self.solve(task, found)
        return found

    def _solve_warily(self, task: Task, start: Start | None) -> Solution | None:
        """For limits that may be beyond reach. IPOPT is slow to find that out, so it is allowed to pass them."""
        first = task if task.relief is Relief.LEAST else task._replace(relief=Relief.AT_A_PRICE)
        if (found := self.solve(first, start)) or not self.last or self.last.is_hopeless:
            return found
        closest = self.solve(task._replace(relief=Relief.LEAST, rough=False), start if self.last.failure else self.last)
        return closest if task.relief is Relief.LEAST else closest and (self.solve(task, closest) or closest)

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
        """Give the worst few failing cases a copy, and watch the limits that are close; whether anything was new."""
        old, of_limits = self.model.copies, excess[:, :-1]
        loaded, limited = self._short_of_margin(excess[:, -1]), self._breaking_limits(of_limits)
        # A loaded copy has no Qmin, so it cannot show a surplus of reactive power that leaves a new slack no solution.
        unsolved = [case for case, by in zip(self.cases, excess[:, -1], strict=True) if case.slacks and by >= 1]
        limited += [case for case in unsolved if case not in (*old.limited, *limited)]
        unwatched = (of_limits[:, ~old.watched] > SEARCH_TOLERANCE).any()
        if not (loaded or limited or unwatched):
            return False
        limits = self.problem.outage_limits
        of_flow = limits.index.get_level_values("limit") == "flow after outage"
        close = of_limits.max(axis=0) > -np.where(of_flow, _CLOSE_FLOW * limits.upper, _CLOSE_VOLTAGE)
        closest = dict(zip(self.cases, of_limits.max(axis=1, initial=-np.inf), strict=True))
        idle = {case for case in old.limited if -np.inf < closest[case] < -_IDLE} - self._given_up
        self._given_up |= idle
        kept = [case for case in old.limited if case not in idle]
        self.model = self._built(Copies((*kept, *limited), (*old.loaded, *loaded), old.watched | close))
        return True

    def _short_of_margin(self, shortfall: np.ndarray) -> list[Outage]:
        have = self.model.copies.loaded
        short = [self.cases[k] for k in np.argsort(-shortfall, kind="stable") if shortfall[k] > 0]
        if short and short[0] in have and shortfall.max() > 1e-4:
            return []  # raising that copy's loading may well cure the others too
        return [case for case in short if case not in have][: 1 + len(have) // 2]

    def _breaking_limits(self, excess: np.ndarray) -> list[Outage]:
        """The worst outage for each broken limit: many overload the same branch, and curing one tends to cure all."""
        have = self.model.copies.limited
        excess = np.where([[case in have] for case in self.cases], 0.0, excess)
        worst_case, by = excess.argmax(axis=0).tolist(), excess.max(axis=0)
        broken = [column for column in np.argsort(-by, kind="stable") if by[column] > SEARCH_TOLERANCE]
        cases = [self.cases[worst_case[column]] for column in broken]
        return list(dict.fromkeys(cases))[: _FIRST_LIMITED + len(have) // 4]
