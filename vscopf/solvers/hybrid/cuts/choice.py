"""Which cuts each round gets. The margin is one more limit, in the last column."""

from collections.abc import Mapping

import numpy as np

from vscopf.core.outages import Outage
from vscopf.solvers.hybrid.cut_rows import CLEARANCE, by_variable
from vscopf.solvers.hybrid.cuts.steering import Steering
from vscopf.solvers.hybrid.cuts.watch import WORST_SHARE, Watchlist, by_limit
from vscopf.solvers.hybrid.ipopt import SetAside, Solution
from vscopf.solvers.hybrid.task import Cuts
from vscopf.solvers.selection import closeness
from vscopf.solvers.symbolic.slopes import AfterOutages
from vscopf.study.problem import CaseExcess, Problem

# These were chosen on the networks of `python -m benchmarks security`, and were not swept.
_CLOSE_FLOW, _CLOSE = 0.03, 0.002  # a limit this close gets a cut: a share of a rating, and per unit of anything else
_CUTS_A_LIMIT, _WATCHED_A_LIMIT = 2, 6  # the worst outages for it
_MOST_NEW_CUTS = 150  # in a round; each is a dense row for IPOPT
NO_PRICE, _LEAST_SHARE = 1e-3, 0.02  # a multiplier below the first, or below that share of its limit's, does not bind


class CutChoice:
    """Unless it `cuts_margins`, a case whose margin falls short is left to a copy."""

    def __init__(
        self, problem: Problem, after: AfterOutages, watchlist: Watchlist, steering: Steering, cuts_margins: bool
    ) -> None:
        self._problem = problem
        self._after = after
        self._watchlist = watchlist
        self._steering = steering
        self._cuts_margins = cuts_margins
        self._margin = len(problem.outage_limits)  # its column
        # The engine stops at the margin that is required, so that limit is never found to be close.
        self._close = np.r_[closeness(problem.outage_limits, _CLOSE_FLOW, _CLOSE), 1e-12]
        self.need_copies: set[Outage] = set()  # those whose margin falls short, and has no cut

    def cuts(self, found: Solution, tested: CaseExcess) -> Cuts | None:
        """The cuts for the next round: new ones at this point, and those of the last round that bound."""
        if not self._watchlist.tested:
            return None
        excess = by_limit(tested)
        of_case = dict(zip(self._watchlist.tested, excess, strict=True))  # views of its rows
        traced = self._trace_margins(found, of_case)
        carried = self._carried_over(found, of_case)
        self._steering.judge(found, of_case, any_fails=bool(self._watchlist.failing))

        chosen = self._chosen(excess, carried)
        parts = []
        for case, columns in chosen.items():
            if self._margin in columns:
                parts.append(traced.get(case) or self._of_margin(found, case))
        for case, columns in chosen.items():
            limits = [column for column in columns if column != self._margin]
            parts.append(self._of_limits(found, case, limits, of_case[case]))
        if carried:
            remaining = [k for k, case in enumerate(carried.cases) if case not in self._watchlist.set_aside]
            parts.append(carried.take(remaining))

        made = [part for part in parts if part and part.cases]
        if not made:
            return None
        cuts = Cuts.joined(made)
        return cuts._replace(excess=cuts.excess + self._steering.back_off[cuts.columns])

    def _trace_margins(self, found: Solution, of_case: Mapping[Outage, np.ndarray]) -> dict[Outage, Cuts | None]:
        """New cuts for the margins that had one. Their curves are traced to the end, and that goes into `of_case`."""
        old = found.task.cuts
        traced: dict[Outage, Cuts | None] = {}
        for case, column in zip(old.cases, old.columns, strict=True) if old else ():
            if column == self._margin and case in of_case and case not in traced:
                cut = traced[case] = self._of_margin(found, case)
                if cut:
                    of_case[case][self._margin] = cut.excess[0]
        return traced

    def _chosen(self, excess: np.ndarray, carried: Cuts | None) -> dict[Outage, list[int]]:
        """By case, its limits that get a new cut: those that bound, and the worst cases of each close limit."""
        chosen = dict.fromkeys(zip(carried.cases, carried.columns.tolist(), strict=True) if carried else ())
        most = len(chosen) + _MOST_NEW_CUTS
        nearness = excess.max(axis=0) / self._close
        near = np.argsort(-nearness)[: (nearness > -1).sum()]  # the close limits, the closest first
        worst_rows = np.argsort(-excess[:, near], axis=0)[:_WATCHED_A_LIMIT]
        for rank, rows in enumerate(worst_rows):
            for row, column in zip(rows.tolist(), near.tolist(), strict=True):
                if excess[row, column] > -self._close[column]:
                    case = self._watchlist.tested[row]
                    self._watchlist.watched.add(case)
                    if rank < _CUTS_A_LIMIT and len(chosen) < most:
                        chosen[case, column] = None
        by_case: dict[Outage, list[int]] = {}
        for case, column in chosen:
            by_case.setdefault(case, []).append(column)
        return by_case

    def _of_limits(self, found: Solution, case: Outage, columns: list[int], excess: np.ndarray) -> Cuts | None:
        """A case's cuts on some limits. None if it has no power flow, or is hopeless and so is given up."""
        slopes = self._after.slopes(found.point, case, columns) if columns else None
        if not slopes:
            return None
        least = excess[columns].copy()  # that any move of the controls within their bounds could leave
        for name, slope in by_variable(slopes).items():
            room = np.array(found.nlp.program.bounds(name)) - found.values[name]
            down, up = np.nan_to_num(room, posinf=1e3, neginf=-1e3)
            least += np.minimum(slope * down, slope * up).sum(axis=1)
        if (least > np.maximum(WORST_SHARE * excess[columns], CLEARANCE)).any():
            self._watchlist.give_up(case, SetAside(found.point, is_hopeless=True))
            return None
        return Cuts([case] * len(columns), np.array(columns), excess[columns], slopes, found.values)

    def _of_margin(self, found: Solution, case: Outage) -> Cuts | None:
        """A case's cut on its margin. None if it needs a copy instead."""
        known = self._after.of_margin(found.point, case) if self._cuts_margins else None
        if not known:
            self.need_copies.add(case)
            return None
        margin, slopes = known
        shortfall = self._problem.study.required(case) / self._problem.system.loading_scale - margin
        return Cuts([case], np.array([self._margin]), np.array([shortfall]), slopes, found.values)

    def _carried_over(self, found: Solution, of_case: Mapping[Outage, np.ndarray]) -> Cuts | None:
        """The last round's cuts that bound, each lowered by as much as it was wrong at this point.

        A limit has a kink where a plant runs out. With a cut for each side of it, the rounds do not zigzag.
        """
        old = found.task.cuts
        if not old:
            return None
        real = old.real_excess(of_case)
        moves = (slope @ (found.values[name] - old.at[name]) for name, slope in by_variable(old.slopes).items())
        foretold = old.excess - self._steering.back_off[old.columns] + sum(moves)
        moved = old._replace(excess=real - np.abs(foretold - real), at=found.values)

        # An interior point spreads a limit's multiplier over all the cuts that are nearly alike.
        of_its_limit = np.bincount(old.columns, found.cut_multipliers)[old.columns]
        bound = found.cut_multipliers > np.maximum(NO_PRICE, _LEAST_SHARE * of_its_limit)
        return moved.take(np.flatnonzero(bound & np.isfinite(real)).tolist())
