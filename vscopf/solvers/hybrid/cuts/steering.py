"""How well the cuts have foretold each round, and so how far the next may trust them."""

from collections.abc import Mapping

import numpy as np

from vscopf.core.outages import Outage
from vscopf.solvers.hybrid.cut_rows import CLEARANCE, PRICE
from vscopf.solvers.hybrid.cuts.trust_region import LONG_STEP, NO_STEP, TrustRegion
from vscopf.solvers.hybrid.ipopt import Solution
from vscopf.study.problem import Problem

_SETTLED = 2e-5  # of the objective: a round that changes it by less has no more to gain
_BACK_OFF, _LAST_BACK_OFF = 0.3, 1.0  # of a cut's error: the next round stays so far within its limit, and once settled


class Steering:
    """The rounds are `is_settled` if the last changed next to nothing. Arrays are by limit, with the margin last."""

    def __init__(self, problem: Problem, is_settled: bool) -> None:
        self.is_settled = is_settled
        self.region = TrustRegion(problem.system)
        self.back_off = np.zeros(len(problem.outage_limits) + 1)  # by how much each limit's cuts are tightened
        self._gain = np.inf  # in the objective with its penalties, as the last round foretold it

    def note_step(self, before: Solution, found: Solution) -> None:
        """Record what a round has done, by IPOPT's account."""
        self.region.note_step(before, found)
        scale, cuts = found.nlp.program.scale, found.task.cuts
        saved = before.value - found.value
        was, left = excess_before_and_after(found)
        self._gain = saved / scale + PRICE * (was - left).sum()
        forgone = scale * found.cut_multipliers @ self.back_off[cuts.columns] if cuts else 0.0
        self.is_settled = max(abs(saved), forgone) < _SETTLED * abs(found.value) or self.region.step < NO_STEP

    def judge(self, found: Solution, of_case: Mapping[Outage, np.ndarray], any_fails: bool) -> None:
        """Set that account against the engine's, which is the excess `of_case`.

        The trust region shrinks if the cuts' errors undid half of the gain, or if there is no more to gain.
        """
        error = np.zeros(len(self.back_off))
        if cuts := found.task.cuts:
            np.maximum.at(error, cuts.columns, cuts.real_excess(of_case) - found.cut_slack)
        share = _LAST_BACK_OFF if self.is_settled else _BACK_OFF
        still_needed = np.where(error > 0, self.back_off / 2, 0.0)
        self.back_off = share * (error + still_needed)

        is_held_back = (found.cut_slack > 2 * CLEARANCE).any()
        if PRICE * error.sum() > self._gain / 2 or (self.is_settled and error.any() and not is_held_back):
            self.region.shrink()
        elif is_held_back and PRICE * error.sum() < self._gain / 10:
            self.region.double()
        if self.region.step < NO_STEP and any_fails and not error.any():  # outages that no cut has seen yet
            self.region.widen_to(LONG_STEP / 10)

    def start_afresh(self) -> None:
        """The point has been pulled towards an outage that is now given up, and needs room to come back."""
        self.is_settled = False
        self._gain = np.inf
        self.region.widen_to(LONG_STEP / 2)


def excess_before_and_after(found: Solution) -> tuple[np.ndarray, np.ndarray]:
    """By limit: the excess that its cuts had at the start of a round, and what IPOPT has left of it."""
    was, left = np.zeros((2, len(found.nlp.program.problem.outage_limits) + 1))
    if cuts := found.task.cuts:
        np.maximum.at(was, cuts.columns, cuts.excess)
        left[cuts.columns] = np.maximum(found.cut_slack - CLEARANCE, 0)
    return was, left
