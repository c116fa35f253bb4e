"""What the rounds learn: which outages to test, which cuts to make, and how far to trust them."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from vscopf.core.limits import SEARCH_TOLERANCE
from vscopf.core.outages import INTACT, Outage
from vscopf.core.problem import CaseExcess, Problem
from vscopf.solvers.hybrid.cut_rows import CLEARANCE, PRICE, by_variable
from vscopf.solvers.hybrid.cuts.trust_region import LONG_STEP, NO_STEP, TrustRegion
from vscopf.solvers.hybrid.ipopt import SetAside, Solution
from vscopf.solvers.hybrid.task import Cuts
from vscopf.solvers.symbolic.slopes import AfterOutages

# These were chosen on the networks of `python -m benchmarks security`, and were not swept.
_CLOSE_FLOW, _CLOSE = 0.03, 0.002  # a limit this close gets a cut: a share of a rating, and per unit of anything else
_CUTS_A_LIMIT, _WATCHED_A_LIMIT = 2, 6  # the worst outages for it
_MOST_NEW_CUTS = 150  # in a round; each is a dense row for IPOPT
NO_PRICE, _LEAST_SHARE = 1e-3, 0.02  # a multiplier below the first, or below that share of its limit's, does not bind
_SETTLED = 2e-5  # of the objective: a round that changes it by less has no more to gain
_BACK_OFF, _LAST_BACK_OFF = 0.3, 1.0  # of a cut's error: the next round aims so far within its limit, and once settled
_RESISTS, _PATIENCE = 0.8, 2  # a limit is given up after so many rounds in a row leave that share of its excess
_WORST_SHARE = 0.25  # of the largest excess over such limits: an outage with less may only have suffered from the rest


class Rounds:
    """`tested` and `failing` are of the last test. It `is_settled` if the last round changed next to nothing."""

    def __init__(
        self, problem: Problem, cases: Sequence[Outage], after: AfterOutages, is_settled: bool, cuts_margins: bool
    ) -> None:
        self._cuts_margins = cuts_margins
        self._problem, self._cases, self._after, limits = problem, cases, after, problem.outage_limits
        # The margin is one more limit, in the last column. The engine stops at what is required, so none is ever close.
        self._close, self._margin = np.r_[limits.closeness(_CLOSE_FLOW, _CLOSE), 1e-12], len(limits)
        self.need_copies: set[Outage] = set()  # those whose margin falls short, and has no cut
        self.is_settled, self.region = is_settled, TrustRegion(problem.system)
        self.set_aside: dict[Outage, SetAside] = {}
        self.tested: list[Outage] = []
        self.failing: list[Outage] = []
        self._watched: set[Outage] = set()  # those that have come close
        self._resisted = np.zeros(len(self._close), int)  # rounds in a row, by limit
        self._short: Counter[Outage] = Counter()  # the same by case, for failing in spite of a copy
        self._back_off = np.zeros(len(self._close))
        self._gain = np.inf  # in the objective with its penalties, as the last round foretold it

    def test(self, found: Solution) -> CaseExcess:
        """The engine's verdict: on the outages that have come close, and on all after a long step or at the end."""
        cases = [case for case in self._cases if case not in self.set_aside]
        if self.region.step < LONG_STEP and (watched := [case for case in cases if case in self._watched]):
            excess = self._excess(found, watched)
            if self.failing or not self.is_settled:
                return excess
        return self._excess(found, [case for case in cases if case not in self.set_aside])

    def _excess(self, found: Solution, cases: list[Outage]) -> CaseExcess:
        """Without the cases that it is time to set aside."""
        loading = found.values["loading"].item() * self._problem.system.loading_scale
        excess = self._problem.case_excess(found.point, cases, loading)
        resisting = _by_limit(excess)[:, self._resisted >= _PATIENCE].max(axis=1, initial=0)
        leaving = resisting > max(SEARCH_TOLERANCE, _WORST_SHARE * resisting.max(initial=0))
        leaving |= (excess.margin[:, 0] > 0) & (np.array([self._short[case] for case in cases]) >= 2 * _PATIENCE)
        leaving &= np.array([case != INTACT for case in cases], bool)
        for row in np.flatnonzero(leaving):
            self._put_aside(cases[row], SetAside(found.point, is_hopeless=False))
        if leaving.any():
            excess = CaseExcess(excess.limits[~leaving], excess.margin[~leaving])
        fails = (excess.limits[:, 0].max(axis=1) > SEARCH_TOLERANCE / 2) | (excess.margin[:, 0] > 0)
        self.tested = [case for case in cases if case not in self.set_aside]
        self.failing = [self.tested[row] for row in np.flatnonzero(fails)]
        return excess

    def _put_aside(self, case: Outage, why: SetAside) -> None:
        """The point has been pulled towards that case. It needs room to come back, and the others another round."""
        self.set_aside[case], self._resisted = why, self._resisted.clip(max=_PATIENCE - 1)
        self.is_settled, self._gain = False, np.inf
        self.region.widen_to(LONG_STEP / 2)

    def cuts(self, found: Solution, excess: CaseExcess) -> Cuts | None:
        """For the next round: new ones at this point, and those of the last round that bound."""
        if not self.tested:
            return None
        of_case = dict(zip(self.tested, by_limit := _by_limit(excess), strict=True))
        # The engine stops at the margin that is required, so those that had a cut are traced to their ends.
        old = found.task.cuts
        traced = [case for case, k in zip(old.cases, old.columns, strict=True) if k == self._margin] if old else []
        of_margin = {case: self._of_margin(found, case) for case in dict.fromkeys(traced) if case in of_case}
        for case, cut in of_margin.items():
            of_case[case][self._margin] = cut.excess[0] if cut else of_case[case][self._margin]
        carried = self._carried_over(found, of_case)
        self._judge_last_round(found, of_case)
        chosen = self._chosen(by_limit, carried)
        short = (case for case, columns in chosen.items() if self._margin in columns)
        parts = [of_margin.get(case) or self._of_margin(found, case) for case in short]
        for case, columns in chosen.items():
            parts.append(self._linearised(found, case, [k for k in columns if k != self._margin], of_case[case]))
        if carried:
            parts.append(carried.take([k for k, case in enumerate(carried.cases) if case not in self.set_aside]))
        if not (kept := [part for part in parts if part and part.cases]):
            return None
        cuts = Cuts.joined(kept)
        return cuts._replace(excess=cuts.excess + self._back_off[cuts.columns])

    def _chosen(self, excess: np.ndarray, carried: Cuts | None) -> dict[Outage, list[int]]:
        """By case, its limits that get a new cut: those that bound, and the worst cases of each close limit."""
        chosen = dict.fromkeys(zip(carried.cases, carried.columns.tolist(), strict=True) if carried else ())
        most, nearness = len(chosen) + _MOST_NEW_CUTS, excess.max(axis=0) / self._close
        near = np.argsort(-nearness)[: (nearness > -1).sum()]
        for rank, rows in enumerate(np.argsort(-excess[:, near], axis=0)[:_WATCHED_A_LIMIT]):
            for row, column in zip(rows.tolist(), near.tolist(), strict=True):
                if excess[row, column] > -self._close[column]:
                    self._watched.add(self.tested[row])
                    if rank < _CUTS_A_LIMIT and len(chosen) < most:
                        chosen[self.tested[row], column] = None
        by_case: dict[Outage, list[int]] = {}
        for case, column in chosen:
            by_case.setdefault(case, []).append(column)
        return by_case

    def _linearised(self, found: Solution, case: Outage, columns: list[int], excess: np.ndarray) -> Cuts | None:
        """None if it has no power flow, or is hopeless: a cut stays well broken however far all the controls move."""
        if not (slopes := columns and self._after.slopes(found.point, case, columns)):
            return None
        least = excess[columns].copy()
        for name, slope in by_variable(slopes).items():
            low, high = np.nan_to_num(
                np.array(found.nlp.program.bounds(name)) - found.values[name], posinf=1e3, neginf=-1e3
            )
            least += np.minimum(slope * low, slope * high).sum(axis=1)
        if (least > np.maximum(_WORST_SHARE * excess[columns], CLEARANCE)).any():
            self._put_aside(case, SetAside(found.point, is_hopeless=True))
            return None
        return Cuts([case] * len(columns), np.array(columns), excess[columns], slopes, found.values)

    def _of_margin(self, found: Solution, case: Outage) -> Cuts | None:
        """None if the case needs a copy instead."""
        if not self._cuts_margins or not (known := self._after.of_margin(found.point, case)):
            self.need_copies.add(case)
            return None
        shortfall = self._problem.study.required(case) / self._problem.system.loading_scale - known[0]
        return Cuts([case], np.array([self._margin]), np.array([shortfall]), known[1], found.values)

    def _carried_over(self, found: Solution, of_case: dict[Outage, np.ndarray]) -> Cuts | None:
        """The last round's cuts that bound, each lowered by as much as it was wrong at this point.

        A limit has a kink where a plant runs out. With a cut for each side of it, the rounds do not zigzag.
        """
        if not (old := found.task.cuts):
            return None
        # An interior point spreads a limit's multiplier over all the cuts that are nearly alike.
        least = np.maximum(NO_PRICE, _LEAST_SHARE * np.bincount(old.columns, found.cut_multipliers)[old.columns])
        real = _real_excess(old, of_case)
        moves = (slope @ (found.values[name] - old.at[name]) for name, slope in by_variable(old.slopes).items())
        foretold = old.excess - self._back_off[old.columns] + sum(moves)
        moved = old._replace(excess=real - np.abs(foretold - real), at=found.values)
        return moved.take(np.flatnonzero((found.cut_multipliers > least) & np.isfinite(real)).tolist())

    def _judge_last_round(self, found: Solution, of_case: dict[Outage, np.ndarray]) -> None:
        """Shrink the trust region if the cuts' errors undid half of the gain, or if there is no more to gain."""
        error = np.zeros(len(self._close))
        if old := found.task.cuts:
            np.maximum.at(error, old.columns, _real_excess(old, of_case) - found.cut_slack)
        share = _LAST_BACK_OFF if self.is_settled else _BACK_OFF
        self._back_off = share * (error + self._back_off * (error > 0) / 2)
        is_held_back = (found.cut_slack > 2 * CLEARANCE).any()
        if PRICE * error.sum() > self._gain / 2 or (self.is_settled and error.any() and not is_held_back):
            self.region.shrink()
        elif is_held_back and PRICE * error.sum() < self._gain / 10:
            self.region.double()
        if self.region.step < NO_STEP and self.failing and not error.any():  # outages that no cut has seen yet
            self.region.widen_to(LONG_STEP / 10)

    def note_step(self, before: Solution, found: Solution) -> None:
        """What a round has done, by IPOPT's account."""
        self.region.note_step(before, found)
        saved = before.value - found.value
        was, left = np.zeros((2, len(self._close)))
        if cuts := found.task.cuts:
            np.maximum.at(was, cuts.columns, cuts.excess)
            left[cuts.columns] = np.maximum(found.cut_slack - CLEARANCE, 0)
        resists = (left > _RESISTS * was) & (was > SEARCH_TOLERANCE / 2)
        self._resisted = resists * (self._resisted + 1)
        self._short = Counter({case: self._short[case] + 1 for case in self.failing if case in found.violations})
        self._gain = saved / found.nlp.program.scale + PRICE * (was - left).sum()
        forgone = found.nlp.program.scale * found.cut_multipliers @ self._back_off[cuts.columns] if cuts else 0.0
        self.is_settled = max(abs(saved), forgone) < _SETTLED * abs(found.value) or self.region.step < NO_STEP


def _by_limit(excess: CaseExcess) -> np.ndarray:
    """(cases, limits), with the margin last. Where that is met, it is not known by how much."""
    return np.c_[excess.limits[:, 0], np.where(excess.margin > 0, excess.margin, -2e-12)]


def _real_excess(cuts: Cuts, of_case: dict[Outage, np.ndarray]) -> np.ndarray:
    """By cut, as the engine finds it; -inf where it was not tested, or has no solution."""
    pairs = zip(cuts.cases, cuts.columns, strict=True)
    return np.array([of_case[case][column] if case in of_case else -np.inf for case, column in pairs])
