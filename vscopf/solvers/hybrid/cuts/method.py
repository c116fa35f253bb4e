"""Limits after outages as cuts: IPOPT holds the intact network alone, with those limits linearised, in a trust region.

In each *round* the engine solves the outages at IPOPT's answer, and each limit that is broken or close becomes a cut,
from its AC gradient. So does the margin on the largest networks, unless it has no gradient. `watch` says which
outages to test, `choice` makes the cuts, and `steering` adapts the `trust_region`.

A cut may be passed at a price. An outage whose cut goes on being passed is *set aside*, and the rounds go on with the
rest. So one run gives both the outages in the way and the optimum without them.
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from vscopf.core.outages import Outage
from vscopf.solvers.hybrid.cut_rows import PRICE
from vscopf.solvers.hybrid.cuts.choice import NO_PRICE, CutChoice
from vscopf.solvers.hybrid.cuts.steering import Steering
from vscopf.solvers.hybrid.cuts.watch import Watchlist
from vscopf.solvers.hybrid.ipopt import NO_VIOLATION, Solution
from vscopf.solvers.hybrid.securing import OVERSHOOT, Securing
from vscopf.solvers.hybrid.task import Cuts, SlackVariables, Start, Task
from vscopf.solvers.symbolic.slopes import AfterOutages
from vscopf.study.problem import CaseExcess, Problem

# Up to so many nodes, copies take seconds, and land on an optimum that cuts only close in on. Beyond that, cuts are
# much quicker.
_MOST_FOR_COPIES = 100
# Up to so many, margins still get copies, and copies take over where cuts stall. Cuts alone give up on some small
# studies that have a solution. The benchmark `security` covers both sizes.
_MOST_TO_FALL_BACK = 200
_MOST_ROUNDS = 80  # a guard against rounds that never settle


def securing_for(problem: Problem) -> type[Securing]:
    """How the limits after outages enter IPOPT's model."""
    return Cutting if len(problem.outage_limits) and problem.system.grid.nodes > _MOST_FOR_COPIES else Securing


def can_have_copies(problem: Problem) -> bool:
    """Whether there is time for a copy of each outage that binds."""
    return securing_for(problem) is Securing or problem.system.grid.nodes <= _MOST_TO_FALL_BACK


class Cutting(Securing):
    """As `Securing`, for a network too large for a copy of each outage that binds."""

    _cuts: Cuts | None = None  # those of the last answer that was secure

    @cached_property
    def _after(self) -> AfterOutages:
        return AfterOutages(self.problem.system, self.problem.outage_limits)

    def solve(self, task: Task, start: Start | None) -> Solution | None:
        """A task without cuts of its own takes the last ones, which guide the branching."""
        return super().solve(task if task.trust_region else task._replace(cuts=self._cuts), start)

    def secure(
        self,
        task: Task,
        start: Start | None,
        is_promising: Callable[[float], bool] = lambda _: True,
        new_copies: bool = False,
    ) -> Solution | None:
        """If the first call has to set outages aside it returns None, and `last` is the optimum without them.

        Every round is in elastic mode, so `new_copies` makes no difference.
        """
        is_first = self.last is None
        task = task._replace(slack_variables=SlackVariables.PENALISED)
        resumed = start if isinstance(start, Solution) and is_first and start.set_aside else None
        found = replace(resumed, set_aside={}) if resumed else self._round(task, start)

        # Where the margin is part of the objective, the loading is a variable, which only a copy can follow.
        cuts_margins = not (self.problem.loading.is_free or can_have_copies(self.problem))
        steering = Steering(self.problem, is_settled=bool(resumed))
        outages = Watchlist(self.problem, self.cases, steering)
        choice = CutChoice(self.problem, self._after, outages, steering, cuts_margins)
        for number in range(1, _MOST_ROUNDS + 1):
            if found is None or not is_promising(found.value):
                return found
            excess = outages.test(found)
            self.status = f"round {number}: {len(outages.failing)} outages fail, {len(outages.set_aside)} set aside"
            if steering.is_settled and not outages.failing:
                self.last = replace(found, set_aside=outages.set_aside)
                self._cuts = found.task.cuts
                return None if outages.set_aside else found

            cuts = choice.cuts(found, excess)
            if outages.set_aside and not is_first:
                return None
            task = self._with_copies(task, outages.tested, excess, choice.need_copies)
            self._drop_needless_copies(found, outages.failing, outages.set_aside)
            before = found
            found = self._round(task._replace(cuts=cuts, trust_region=steering.region.around(before)), before)
            if found:
                steering.note_step(before, found)
                outages.note_step(found)
            else:
                self.last = before
        return None

    def _round(self, task: Task, start: Start | None) -> Solution | None:
        """None if IPOPT fails or the time is up."""
        calls = self.calls
        self.solve(task, start)
        if self.last and self.last.failure and isinstance(start, Solution):  # without the old multipliers
            self.solve(task, Start(start.point, start.values))
        return self.last if self.last and self.calls > calls and not self.last.failure else None

    def _with_copies(
        self, task: Task, cases: Sequence[Outage], excess: CaseExcess, needing: Collection[Outage]
    ) -> Task:
        """Give copies to those `needing` one whose margin falls short, or else tighten those that have one."""
        short = excess.margin * [[case in needing] for case in cases]
        if not (short > 0).any():
            return task
        of_margins, tighter = CaseExcess(np.full_like(excess.limits, -np.inf), short), dict(task.tighter)
        if not self._add_copies(cases, of_margins):
            for key, by in self._passed_despite_copies(cases, of_margins).items():
                if self.last and self.last.violations.get(key[0], 0) <= NO_VIOLATION:
                    tighter[key] = tighter.get(key, 0.0) + OVERSHOOT * by + NO_VIOLATION
        return task._replace(tighter=tighter)

    def _drop_needless_copies(self, found: Solution, failing: Collection[Outage], aside: Collection[Outage]) -> None:
        """Each would double the time of a round. One whose margin has no price is given up once."""
        program, on_bounds = found.nlp.program, np.array(found.raw["lam_x"]).ravel()
        (margin,) = program.problem.margin_limit
        loaded = () if self.problem.loading.is_free else program.copies.loaded
        idle = {case for case in loaded if abs(on_bounds[program.slack_variables[case, margin]] + PRICE) < NO_PRICE}
        idle -= {*failing, *self._given_up}
        self._given_up |= idle
        if needless := {*idle, *aside} & {*self.nlp.copies.loaded, *self.nlp.copies.unloaded}:
            self.drop_copies(needless)
