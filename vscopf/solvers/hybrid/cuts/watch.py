"""Which outages each round tests, and which are given up."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from vscopf.core.limits import SEARCH_TOLERANCE
from vscopf.core.outages import INTACT, Outage
from vscopf.solvers.hybrid.cuts.steering import Steering, excess_before_and_after
from vscopf.solvers.hybrid.cuts.trust_region import LONG_STEP
from vscopf.solvers.hybrid.ipopt import SetAside, Solution
from vscopf.study.problem import CaseExcess, Problem

_RESISTS, _PATIENCE = 0.8, 2  # a limit is given up after so many rounds in a row leave that share of its excess
WORST_SHARE = 0.25  # of the largest excess over such limits: an outage with less may only have suffered from the rest


class Watchlist:
    """`tested` and `failing` are the outages of the last test."""

    def __init__(self, problem: Problem, cases: Sequence[Outage], steering: Steering) -> None:
        self._problem = problem
        self._cases = cases
        self._steering = steering
        self.watched: set[Outage] = set()  # those that have come close to a limit
        self.set_aside: dict[Outage, SetAside] = {}
        self.tested: list[Outage] = []
        self.failing: list[Outage] = []
        self._resisted = np.zeros(len(problem.outage_limits) + 1, int)  # rounds in a row, by limit
        self._short: Counter[Outage] = Counter()  # rounds in a row, by case, of failing in spite of a copy

    def test(self, found: Solution) -> CaseExcess:
        """The engine's verdict: on the outages that have come close, and on all after a long step or at the end."""
        watched = [case for case in self._remaining() if case in self.watched]
        if watched and self._steering.region.step < LONG_STEP:
            excess = self._test_in(watched, found)
            if self.failing or not self._steering.is_settled:
                return excess
        return self._test_in(self._remaining(), found)

    def give_up(self, case: Outage, why: SetAside) -> None:
        """Set a case aside. The others may only have suffered from it, so they get another round."""
        self.set_aside[case] = why
        self._resisted = self._resisted.clip(max=_PATIENCE - 1)
        self._steering.start_afresh()

    def note_step(self, found: Solution) -> None:
        """Count the limits and the margins that a round has failed to mend."""
        was, left = excess_before_and_after(found)
        resists = (left > _RESISTS * was) & (was > SEARCH_TOLERANCE / 2)
        self._resisted = np.where(resists, self._resisted + 1, 0)
        self._short = Counter({case: self._short[case] + 1 for case in self.failing if case in found.violations})

    def _remaining(self) -> list[Outage]:
        return [case for case in self._cases if case not in self.set_aside]

    def _test_in(self, cases: list[Outage], found: Solution) -> CaseExcess:
        """The excess in these cases, without those that it is time to set aside."""
        loading = found.values["loading"].item() * self._problem.system.loading_scale
        excess = self._problem.case_excess(found.point, cases, loading)
        leaving = self._to_give_up(cases, excess)
        if leaving.any():
            for row in np.flatnonzero(leaving):
                self.give_up(cases[row], SetAside(found.point, is_hopeless=False))
            excess = CaseExcess(excess.limits[~leaving], excess.margin[~leaving])
        fails = (excess.limits[:, 0].max(axis=1) > SEARCH_TOLERANCE / 2) | (excess.margin[:, 0] > 0)
        self.tested = [case for case in cases if case not in self.set_aside]
        self.failing = [self.tested[row] for row in np.flatnonzero(fails)]
        return excess

    def _to_give_up(self, cases: list[Outage], excess: CaseExcess) -> np.ndarray:
        """By case, bool: the worst for a limit that has resisted too long, and those whose margin has."""
        resisting = by_limit(excess)[:, self._resisted >= _PATIENCE].max(axis=1, initial=0)
        among_the_worst = resisting > max(SEARCH_TOLERANCE, WORST_SHARE * resisting.max(initial=0))
        rounds_short = np.array([self._short[case] for case in cases])
        stays_short = (excess.margin[:, 0] > 0) & (rounds_short >= 2 * _PATIENCE)
        is_outage = np.array([case != INTACT for case in cases], bool)
        return is_outage & (among_the_worst | stays_short)


def by_limit(excess: CaseExcess) -> np.ndarray:
    """(cases, limits), with the margin last. Where that is met, it is not known by how much."""
    return np.c_[excess.limits[:, 0], np.where(excess.margin > 0, excess.margin, -2e-12)]
