"""The smooth pieces of the cost curves: convex underestimates over many of them, and where to branch. In MW."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial
from numpy.polynomial.polynomial import polyval

from vscopf.core.costs import Cost, allowed_ranges
from vscopf.engine.boxes import Box, output_box
from vscopf.study.problem import Problem

Line = tuple[float, float]  # slope, intercept
_EDGE = 1e-6  # MW: outputs this close are the same
BESIDE = 1e-3  # MW: an output this far from a corner is clearly off it
_INSIDE_FUEL = 1e-5  # MW: the cost jumps at a change of fuel, and rounding must not carry an output across
_UNDER_A_LIMIT = 1e-5  # of a limit on cost: where cost is no part of the objective, floors need fit no closer
CHORDS_A_FUEL = 8


class Shape(NamedTuple):
    """A unit's own cost for the solvers: polynomial + the highest line + amplitude sin(frequency (P - origin)).

    Its `uncertainty` is smooth and convex throughout, so each solver adds that for itself.
    """

    polynomial: tuple[float, ...]
    lines: list[Line]
    amplitude: float = 0.0
    frequency: float = 0.0
    origin: float = 0.0


def lower_hull(x: np.ndarray, y: np.ndarray) -> list[Line]:
    """The lines whose maximum is the greatest convex function below the points; `x` rises strictly."""
    lines, k = [], 0
    while k < len(x) - 1:
        slopes = (y[k + 1 :] - y[k]) / (x[k + 1 :] - x[k])
        slope = slopes.min()
        lines.append((slope, y[k] - slope * x[k]))
        k += 1 + np.flatnonzero(slopes <= slope + 1e-9)[-1]
    return lines or [(0.0, y[0])]


def sag(polynomial: tuple[float, ...], low: float, high: float, width: float) -> float:
    """The most that a polynomial can lie below a chord of this `width` between `low` and `high`."""
    curve = Polynomial(polynomial)
    turning = np.clip(curve.deriv(3).roots().real, low, high)
    return max(0.0, curve.deriv(2)(np.r_[low, high, turning]).max()) * width**2 / 8


def _has_ripple(cost: Cost) -> bool:
    return any(fuel.cost.valve_e for fuel in cost.fuel_ranges())


class Pieces:
    """A *piece* is a range of a unit's output in which its cost is smooth, or at least convex.

    `units` are those whose cost is more than a polynomial or that have zones. Boxes and outputs cover all units.
    The objective counts `costs` `weight` times. Without a weight or a limit they are zero, and only the zones matter.
    """

    def __init__(self, problem: Problem) -> None:
        system, table = problem.system, problem.study.network.units
        self.weight = problem.objective.weights.get("cost", 0.0)
        self.costs = (
            system.network.costs if self.weight or "cost" in problem.study.term_limits else [Cost()] * len(table)
        )
        self._of_the_limit = _UNDER_A_LIMIT * abs(problem.study.term_limits.get("cost", 0.0))
        # The limits as given, to the last digit, since a zone may end exactly on one.
        given = np.where(system.units.dispatchable, [table.p_min_mw, table.p_max_mw], table.p_mw)
        finite = np.array(output_box(system)) * system.base_mva
        self.whole = Box(*np.where(np.abs(given - finite) < _EDGE, given, finite))

        zones = [own if free else () for own, free in zip(table.zones_mw, system.units.dispatchable, strict=True)]
        self.units = [u for u, cost in enumerate(self.costs) if cost.points or cost.valve_e or cost.fuels or zones[u]]
        self._ranges = {
            u: np.array(allowed_ranges(self.whole.low[u], self.whole.high[u], zones[u])) for u in self.units
        }
        self._kinks, self.corners = {}, {}  # by unit, with the ends of its ranges; a corner ends a piece
        for u, ranges in self._ranges.items():
            cost = self.costs[u]
            kinks = np.concatenate([cost.kinks(*allowed) for allowed in ranges])
            self._kinks[u] = np.union1d(kinks, ranges)
            if cost.points and not cost.valve_e:  # a convex kink does not trap a local solver
                beside = cost.piecewise(kinks - BESIDE) + cost.piecewise(kinks + BESIDE)
                kinks = kinks[beside < 2 * cost.piecewise(kinks)]
            self.corners[u] = np.union1d(kinks, ranges)
        self.many = any(len(self.corners[u]) > 2 or _has_ripple(self.costs[u]) for u in self.units)

    def _changes_of_fuel(self, u: int, box: Box) -> np.ndarray:
        changes = np.array([fuel.from_mw for fuel in self.costs[u].fuels[1:]])
        return changes[(changes > box.low[u]) & (changes < box.high[u])]

    def _kinks_between(self, u: int, low: float, high: float) -> np.ndarray:
        """The kinks of unit u from `low` to `high`, with both ends."""
        kinks = self._kinks[u]
        return np.unique([low, *kinks[(kinks > low + _EDGE) & (kinks < high - _EDGE)], high])

    def shape(self, u: int, box: Box, exact: bool = False) -> Shape:
        """Unit u's cost itself if `exact`, for which `box` must hold one piece. Otherwise a convex function below it.

        Apart from its polynomial a cost is concave between kinks, so the chords between them lie below it.
        """
        if u not in self.corners:
            return Shape(self.costs[u].polynomial, [(0.0, 0.0)])
        if len(self._changes_of_fuel(u, box)):
            return Shape((0.0,), self._below_fuels(u, box))
        middle = (box.low[u] + box.high[u]) / 2
        cost, x = self.costs[u].burning(middle), self._kinks_between(u, box.low[u], box.high[u])
        if not exact:
            return Shape(cost.polynomial, lower_hull(x, cost.piecewise(x) + cost.ripple(x)))
        amplitude = cost.valve_e * np.sign(np.sin(cost.valve_f * (middle - cost.valve_origin)))
        return Shape(cost.polynomial, lower_hull(x, cost.piecewise(x)), amplitude, cost.valve_f, cost.valve_origin)

    def _below_fuels(self, u: int, box: Box) -> list[Line]:
        floor: dict[float, float] = {}
        for low, high in pairwise([box.low[u], *self._changes_of_fuel(u, box), box.high[u]]):
            cost = self.costs[u].burning((low + high) / 2)
            lowered = sag(cost.polynomial, low, high, (high - low) / CHORDS_A_FUEL)
            for x in np.union1d(np.linspace(low, high, CHORDS_A_FUEL + 1), self._kinks_between(u, low, high)):
                floor[x] = min(floor.get(x, np.inf), float(cost(x)) - lowered)
        return lower_hull(*np.array(sorted(floor.items())).T)

    def nearest_allowed(self, u: int, p: np.ndarray) -> np.ndarray:
        """The outputs of unit u closest to each of `p` that are outside its zones."""
        options = np.clip(p[:, None], *self._ranges[u].T)
        return options[np.arange(len(p)), np.abs(options - p[:, None]).argmin(axis=1)]

    def around(self, p: np.ndarray) -> Box:
        """The piece in which each output lies, or the nearest."""
        box = self.whole.copy()
        for u in self.units:
            low, high = self._piece_of(u, p[u])
            changes = self._changes_of_fuel(u, self.whole) if high - low > 2 * _INSIDE_FUEL else ()
            box.low[u] = low + _INSIDE_FUEL if low in changes else low
            box.high[u] = high - _INSIDE_FUEL if high in changes else high
        return box

    def _piece_of(self, u: int, p: float) -> tuple[float, float]:
        ranges, corners = self._ranges[u], self.corners[u]
        low, high = ranges[np.abs(np.clip(p, *ranges.T) - p).argmin()]
        corners = corners[(corners >= low) & (corners <= high)]
        if len(corners) == 1:
            return low, high
        above = np.clip(np.searchsorted(corners, p), 1, len(corners) - 1)
        return corners[above - 1], corners[above]

    def split(self, box: Box, p: np.ndarray, tolerance: float) -> list[Box]:
        """Branch on the unit that is in a zone, or whose `shape` understates its cost most at `p`.

        There is no branch if that is by less than `tolerance`, in the objective's units.
        """
        tolerance = tolerance / self.weight if self.weight else max(tolerance, self._of_the_limit)
        worst, children = tolerance, []
        for u in self.units:
            at = np.clip(p[u], box.low[u], box.high[u])
            below, above = self._allowed_around(u, at)
            shape, ends = self.shape(u, box), np.array([below, above])
            model = polyval(at, shape.polynomial) + max(slope * at + intercept for slope, intercept in shape.lines)
            gap = np.interp(at, ends, self.costs[u].own(ends)) - model
            changes = self._changes_of_fuel(u, box)
            if below < above:
                gap = max(gap, 0) + 2 * tolerance
            elif len(changes):
                below, above = self._allowed_around(u, changes[np.abs(changes - at).argmin()])  # it may be in a zone
            elif not box.low[u] + _EDGE < at < box.high[u] - _EDGE:
                continue
            if gap > worst:
                worst, children = gap, box.cut(u, below, above)
        return children

    def _allowed_around(self, u: int, p: float) -> tuple[float, float]:
        """The edges of the zone that `p` is in; or, twice, the allowed output that it is."""
        for (_, start), (end, _) in pairwise(self._ranges[u]):
            if start + _EDGE < p < end - _EDGE:
                return start, end
        allowed = self.nearest_allowed(u, np.array([p]))[0]
        return allowed, allowed
