"""Constraint generation: IPOPT holds the few cases that bind, and the engine tests each answer in all of them.

An answer that fails somewhere gains copies (see `selection`) and is solved again. A copy holds only the *monitored*
limits, those that have come close to binding in some outage. Where the engine finds a limit passed that a copy has
kept, the copy's limit is tightened by the difference.
"""

from collections.abc import Callable, Collection, Sequence

import numpy as np

from vscopf._util.budget import Budget
from vscopf.core.equations import Copies
from vscopf.core.limits import BINDING, SEARCH_TOLERANCE
from vscopf.core.outages import Outage
from vscopf.core.quantities import Limit, When
from vscopf.solvers.hybrid.ipopt import NO_VIOLATION, Nlp, Solution
from vscopf.solvers.hybrid.polar import Polar
from vscopf.solvers.hybrid.switching import solve_with_switching
from vscopf.solvers.hybrid.task import SlackVariables, Start, Task
from vscopf.solvers.pieces import Pieces
from vscopf.solvers.selection import closeness, first_copies, more_copies
from vscopf.study.problem import CaseExcess, Problem

# Limits this close are monitored: a share of a rating, and per unit of anything else. Monitoring all is slower: see
# the benchmark `stages`.
_CLOSE_FLOW, _CLOSE = 0.15, 0.01
# A copy this far from all its limits, per unit, is given up once. Each copy slows every solve.
_IDLE = 5e-3
_TIGHTENINGS, OVERSHOOT = 6, 1.5  # each goes so much further than the last, since the difference moves with the point


class Securing:
    """Solves smooth problems so that they hold in `cases`. `report` is called after each solve."""

    def __init__(
        self,
        problem: Problem,
        pieces: Pieces,
        budget: Budget,
        cases: Sequence[Outage],
        report: Callable[[], object],
        nlp: Nlp | None = None,
    ) -> None:
        self.problem, self.cases = problem, cases
        self._pieces = pieces
        self._budget = budget
        self._report = report
        self.calls = self.work = 0  # see `Nlp.work`
        self.last: Solution | None = None  # whether or not it succeeded
        self.status = ""  # for a progress bar
        self._given_up: set[Outage] = set()
        self.nlp = nlp or self._built(first_copies(problem), np.zeros(len(problem.outage_limits), bool))

    def _built(self, copies: Copies, monitored: np.ndarray) -> Nlp:
        return Nlp(Polar(self.problem, self._pieces, copies, monitored), lambda: bool(self._budget.stop))

    def drop(self, cases: Collection[Outage]) -> None:
        """Require nothing of these cases from now on."""
        self.cases = tuple(case for case in self.cases if case not in cases)
        self.drop_copies(cases)

    def drop_copies(self, cases: Collection[Outage]) -> None:
        """Build the model again without theirs."""
        copies = Copies._make(tuple(case for case in listed if case not in cases) for listed in self.nlp.copies)
        self.nlp = self._built(copies, self.nlp.program.monitored)

    def solve(self, task: Task, start: Start | None) -> Solution | None:
        """With the copies that the model has now. None if IPOPT fails, or the limits cannot all be met."""
        if self._budget.stop:
            return None
        before = self.nlp.work
        self.last = found = solve_with_switching(self.nlp, task, start)
        self.calls, self.work = self.calls + 1, self.work + self.nlp.work - before
        self._report()
        return found if found.is_feasible else None

    def secure(
        self,
        task: Task,
        start: Start | None,
        is_promising: Callable[[float], bool] = lambda _: True,
        new_copies: bool = False,
    ) -> Solution | None:
        """Solve until the engine agrees in every case, or the value is no longer promising.

        `new_copies` says that they have changed since the last solve, and so may be impossible to satisfy.
        """
        approximate, tightenings = new_copies and bool(self.nlp.copies.unloaded), 0
        found = (self._solve_elastic if new_copies else self.solve)(task._replace(approximate=approximate), start)
        while found and self.cases and is_promising(found.value):
            loading = found.values["loading"].item() * self.problem.system.loading_scale
            excess = self.problem.case_excess(found.point, self.cases, loading)
            added = self._add_copies(self.cases, excess)
            if added or approximate:
                approximate = added and bool(self.nlp.copies.unloaded)
                found = self._solve_elastic(task._replace(approximate=approximate), found)
                continue
            if tightenings == _TIGHTENINGS or not (passed := self._passed_despite_copies(self.cases, excess)):
                break
            tighter = dict(task.tighter)
            for key, by in passed.items():
                tighter[key] = tighter.get(key, 0.0) + (by + NO_VIOLATION) * OVERSHOOT**tightenings
            task, tightenings = task._replace(tighter=tighter), tightenings + 1
            found = self.solve(task, found)
        return found

    def _solve_elastic(self, task: Task, start: Start | None) -> Solution | None:
        """Solve with limits that may be passed at a price, since IPOPT is slow to find that they cannot be met."""
        minimising = task.slack_variables is SlackVariables.MINIMISED
        first = task if minimising else task._replace(slack_variables=SlackVariables.PENALISED)
        if (found := self.solve(first, start)) or not self.last or self.last.is_far_from_secure:
            return found
        # The price may have been too low. If a point within the limits exists, go on from that.
        least = task._replace(slack_variables=SlackVariables.MINIMISED, approximate=False)
        within = self.solve(least, start if self.last.failure else self.last)
        return within if minimising or not within else self.solve(task, within) or within

    def _passed_despite_copies(self, cases: Sequence[Outage], excess: CaseExcess) -> dict[tuple[Outage, Limit], float]:
        program = self.nlp.program
        row_of = {case: row for row, case in enumerate(cases)}
        passed = {}
        for case, limit in (key for key in program.slack_variables if key[0] in row_of):
            if limit.when is When.LOADED:
                by, allowed = excess.margin[row_of[case], 0], 0.0
            else:
                columns = program.problem.outage_limits.columns[limit]
                by, allowed = excess.limits[row_of[case], 0, columns].max(), SEARCH_TOLERANCE / 2
            if by > allowed:
                passed[case, limit] = by
        return passed

    def _add_copies(self, cases: Sequence[Outage], excess: CaseExcess) -> bool:
        """Build the model again if a case needs a copy, or a limit needs monitoring; whether one did."""
        old = self.nlp.copies
        monitored = self.nlp.program.monitored
        of_limits = excess.limits[:, 0]
        to_tighten = excess.margin[[case in old.loaded for case in cases]].max(initial=0) > BINDING
        new = more_copies(old, cases, excess, eager=not to_tighten)
        if new == old and not (of_limits[:, ~monitored] > SEARCH_TOLERANCE).any():
            return False
        close = of_limits.max(axis=0) > -closeness(self.problem.outage_limits, _CLOSE_FLOW, _CLOSE)
        closest = dict(zip(cases, of_limits.max(axis=1, initial=-np.inf), strict=True))
        idle = {case for case in old.unloaded if -np.inf < closest.get(case, 0) < -_IDLE} - self._given_up
        self._given_up |= idle
        limited = tuple(case for case in new.unloaded if case not in idle)
        self.nlp = self._built(new._replace(unloaded=limited), monitored | close)
        return True
