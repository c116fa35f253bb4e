"""The problem (1) as a function, from the values of the controls to a cost and violations. Start at `evaluate`."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from vscopf._util.errors import InputError
from vscopf.core.controls import P
from vscopf.core.costs import Zones
from vscopf.core.engine import Engine
from vscopf.core.limits import SEARCH_TOLERANCE, limit_sets
from vscopf.core.outages import INTACT, Outage
from vscopf.core.points import Points
from vscopf.core.quantities import When
from vscopf.core.study import MARGIN, StudyData
from vscopf.core.terms import Objective, term_value

_MOST_LOADING = 1e3  # times the larger of `loading_scale` and the requirement: it keeps a maximised margin finite
_UNSOLVED = 1.0  # the violation that stands for an outage without a power flow
_ROUNDING = 1e-9  # by which a candidate may pass its bounds


class Scores(NamedTuple):
    """Candidates' scores. One whose power flow diverges has infinite cost and violation, never NaN."""

    cost: np.ndarray  # (candidates,)
    violation: np.ndarray  # (candidates,) the sum of `violations`: 0 if feasible
    violations: np.ndarray  # (candidates, limits) per unit: intact, then after outages, and the margin's shortfall last
    points: Points

    def take(self, rows: slice) -> "Scores":
        """The scores of the candidates on these rows."""
        return Scores(self.cost[rows], self.violation[rows], self.violations[rows], self.points.take(rows))


class Loading(NamedTuple):
    """The range of the loading λ at which every case that follows `min_margin` must have a power flow."""

    least: float  # the margin that is required
    most: float  # more only if the objective gains from margin

    @property
    def is_free(self) -> bool:
        """Whether it is for the search to choose."""
        return self.least < self.most


class Problem:
    """A study as a function of its controls. A *candidate* has a value for each row of `controls`."""

    def __init__(self, study: StudyData, objective: Objective, controls: pd.DataFrame, engine: Engine) -> None:
        self.study = study
        self.objective = objective
        self.engine = engine
        self.base_mva = study.network.base_mva

        self.controls = controls
        self.lower: np.ndarray = controls.lower.to_numpy()
        self.upper: np.ndarray = controls.upper.to_numpy()
        positions = controls.positions.to_numpy()
        self._stepped = np.flatnonzero(positions)
        self._step = (self.upper - self.lower)[self._stepped] / (positions[self._stepped] - 1)
        outputs = controls.target[controls.kind == P]  # they are the first columns
        self._zones = Zones(self.lower, self.upper, list(study.network.units.zones_mw[outputs]))

        limits = limit_sets(study)
        self.limits = limits[When.TODAY]
        self.outage_limits = limits[When.AFTER_OUTAGE]
        self.margin_limit = limits[When.LOADED]

        # The margin (9) that is asked for, and the cases in which a candidate has something to prove.
        self.loading = Loading(study.min_margin, study.min_margin)
        if MARGIN in objective.weights:
            self.loading = Loading(study.min_margin, _MOST_LOADING * max(study.loading_scale, study.min_margin))
        self.cases = tuple(case for case in study.cases if self._must_be_tested(case))

    def evaluate(self, x: ArrayLike, cases: Sequence[Outage] | None = None) -> Scores:
        """Score candidates of shape (candidates, controls). Stepped controls are rounded to a position.

        The margin (9) and the limits after outages are tested in all of `self.cases`, or only in the `cases` given.
        """
        points = self.operate(self._checked(x))  # (6), (10), (11)
        cost = np.full(len(points.p), np.inf)
        excess = np.zeros((len(points.p), len(self.limits) + len(self.outage_limits) + 1))

        if points.converged.any():
            rows = slice(None) if points.converged.all() else points.converged  # a slice copies nothing
            solved = points.take(rows)
            cost[rows] = self.cost(solved)  # (2), (3)
            intact = self.limits.excess(self.limits.measure(solved))  # (4), (5), (7), (8)
            after_outages, margin = self._worst_excess(solved, self.cases if cases is None else cases)  # (9)
            excess[rows] = np.column_stack([intact, after_outages, margin])

        violations = np.where(excess > SEARCH_TOLERANCE, excess, 0.0)
        failed = ~np.isfinite(cost)
        cost[failed] = np.inf
        violations[failed, -1] = np.inf  # a point without a power flow has no margin
        return Scores(cost, violations.sum(axis=1), violations, points)

    def snap(self, x: ArrayLike) -> np.ndarray:
        """A candidate, or a batch, with each stepped control at its nearest position."""
        x = self._shaped(x).copy()
        lowest, highest = self.lower[self._stepped], self.upper[self._stepped]
        position = np.rint((x[..., self._stepped] - lowest) / self._step)
        x[..., self._stepped] = np.minimum(lowest + position * self._step, highest)
        return x

    def repair(self, x: ArrayLike, rng: np.random.Generator) -> np.ndarray:
        """A candidate, or a batch, with every output moved out of the prohibited zones, by (27) and (28)."""
        x = self._shaped(x)
        return self._zones.repair(np.atleast_2d(x), rng).reshape(x.shape)

    def operate(self, x: np.ndarray) -> Points:
        """The operating point of each candidate."""
        return self.engine.power_flow(self.snap(x))

    def cost(self, points: Points) -> np.ndarray:
        """(points,): the objective's value."""
        if self.objective.function is None:
            return np.sum([weight * self.term(name, points) for name, weight in self.objective.signed.items()], axis=0)
        values = np.asarray(self.objective.function(points), dtype=float)
        if values.shape != points.converged.shape:
            raise InputError(f"the objective returned shape {values.shape}; expected {points.converged.shape}")
        return values

    def term(self, name: str, points: Points) -> np.ndarray:
        """(points,): one term's value. The margin is that of the worst case that follows `min_margin`."""
        if name == MARGIN:
            return self.engine.margins(points, self.study.governed_cases).min(axis=0)
        return term_value(name, self.study, points)

    def loading_in(self, case: Outage, loading: float) -> float:
        """The margin that a case must keep, if `loading` is asked of those that follow `min_margin`."""
        return loading if self.study.follows_min_margin(case) else self.study.required(case)

    def _must_be_tested(self, case: Outage) -> bool:
        needs_a_margin = self.loading_in(case, self.loading.most) > 0
        has_limits = case != INTACT and len(self.outage_limits) > 0
        return needs_a_margin or has_limits

    def _worst_excess(self, points: Points, cases: Sequence[Outage]) -> tuple[np.ndarray, np.ndarray]:
        """The most, over the cases, by which each point passes each limit after outages, and lacks margin."""
        worst = np.zeros((len(points.p), len(self.outage_limits)))
        converged = {}
        for outage, excess, has_power_flow in self._after_outages(points, cases):
            worst = np.maximum(worst, excess)
            converged[outage] = has_power_flow
        shortfall = self._margin_shortfall(points, cases, self.loading.least, converged)
        return worst, shortfall.max(axis=0, initial=0)

    def _after_outages(
        self, points: Points, cases: Sequence[Outage]
    ) -> Iterator[tuple[Outage, np.ndarray, np.ndarray]]:
        """Each outage, with the points' excess over the limits after it, and whether each has a power flow there."""
        if not len(self.outage_limits):
            return
        for outages, states in self.engine.after_outages(points, [case for case in cases if case != INTACT]):
            excess = self.outage_limits.excess(self.outage_limits.measure(states))
            excess[np.isnan(excess)] = -np.inf  # what is out of service has no limit
            by_outage = excess.reshape(len(outages), len(points.p), -1)
            converged = states.converged.reshape(len(outages), len(points.p))
            yield from zip(outages, by_outage, converged, strict=True)

    def _margin_shortfall(
        self, points: Points, cases: Sequence[Outage], loading: float, converged: Mapping[Outage, np.ndarray]
    ) -> np.ndarray:
        """(cases, points): how far each margin is below the `loading` asked for, over `loading_scale`.

        `converged` says which points have a power flow after each outage whose limits were measured.
        """
        rows_by_target = defaultdict(list)
        for row, case in enumerate(cases):
            target = self.loading_in(case, loading)
            # A margin of 0 asks only for a power flow at today's load, unless a low voltage can end the curve.
            needs_a_curve = target > 0 or self.study.stress.has_floor
            if needs_a_curve or case not in converged or not converged[case].all():
                rows_by_target[target].append(row)

        shortfall = np.zeros((len(cases), len(points.p)))
        for target, rows in rows_by_target.items():
            reached = self.engine.margins(points, [cases[row] for row in rows], target)
            shortfall[rows] = (target - reached) / self.study.loading_scale

        # Limits that could not be measured are not known to hold, so the point fails however long its curve is.
        for row, case in enumerate(cases):
            if case in converged and not converged[case].all():
                shortfall[row, ~converged[case] & (shortfall[row] <= SEARCH_TOLERANCE)] += _UNSOLVED
        return shortfall

    def _shaped(self, candidates: ArrayLike, least: int = 0) -> np.ndarray:
        """One candidate, or a batch of at least `least`, as floats."""
        x = np.asarray(candidates, dtype=float)
        batch = np.atleast_2d(x)
        if batch.ndim != 2 or batch.shape[1] != len(self.lower) or len(batch) < least:
            raise InputError(f"candidates have shape {batch.shape}; expected (candidates, {len(self.lower)})")
        return x

    def _checked(self, candidates: ArrayLike) -> np.ndarray:
        """A batch of candidates that are all within their bounds."""
        x = np.atleast_2d(self._shaped(candidates, least=1))
        inside = (x >= self.lower - _ROUNDING) & (x <= self.upper + _ROUNDING)
        if not inside.all():
            row, k = np.argwhere(~inside)[0]
            bounds = f"{self.lower[k]:g} to {self.upper[k]:g}"
            raise InputError(f"candidate {row}: '{self.controls.index[k]}' is {x[row, k]:g}, outside {bounds}")
        return x
