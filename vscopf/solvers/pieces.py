"""The smooth pieces of the cost curves: convex underestimates over many of them, and where to branch. In MW."""

from typing import NamedTuple

import numpy as np

from vscopf.formulation.problem import Problem
from vscopf.model.costs import Cost, allowed_ranges

Line = tuple[float, float]  # slope, intercept
_EDGE = 1e-6  # MW


class Box(NamedTuple):
    """Bounds on a vector."""

    low: np.ndarray
    high: np.ndarray

    def cut(self, k: int, below: float, above: float) -> list["Box"]:
        """The two boxes in which component k is at most `below`, and at least `above`."""
        high, low = self.high.copy(), self.low.copy()
        high[k], low[k] = below, above
        return [Box(self.low, high), Box(low, self.high)]


def lower_hull(x: np.ndarray, y: np.ndarray) -> list[Line]:
    """The lines whose maximum is the greatest convex function below the points; `x` rises strictly."""
    lines, k = [], 0
    while k < len(x) - 1:
        slopes = (y[k + 1 :] - y[k]) / (x[k + 1 :] - x[k])
        slope = slopes.min()
        lines.append((slope, y[k] - slope * x[k]))
        k += 1 + np.flatnonzero(slopes <= slope + 1e-9)[-1]
    return lines or [(0.0, y[0])]


def output_box(problem: Problem) -> Box:
    """Finite limits on every unit's output. An unlimited slack gets what its branches could ever carry."""
    network, system = problem.study.network, problem.system
    units, free = network.units, (network.units.controllable | network.units.slack).to_numpy()
    low, high = np.where(free, units.p_min_mw, units.p_mw), np.where(free, units.p_max_mw, units.p_mw)
    size = np.abs(network.admittance).reshape(-1, 2, 2).sum(axis=2)
    carried = 16 * (np.bincount(network.ends.ravel(), size.ravel(), system.grid.nodes) + np.abs(system.grid.shunt))
    others = np.abs(np.nan_to_num([low, high], posinf=0, neginf=0)).max(axis=0)
    most = ((carried + np.abs(system.demand)) * network.base_mva + system.at_nodes(others))[system.node]
    return Box(np.maximum(low, -most), np.minimum(high, most))


class Pieces:
    """Each cost is a polynomial plus a *rough* part (ripple, piecewise-linear) that is concave between kinks.

    `units` are those with a rough part or zones. Boxes and outputs cover all units.
    """

    def __init__(self, problem: Problem) -> None:
        zones = problem.study.network.units.zones_mw
        self.whole = whole = output_box(problem)
        self.costs = problem.costs or [Cost()] * len(zones)
        self.units = [u for u, cost in enumerate(self.costs) if cost.points or cost.valve_e or zones[u]]
        self._ranges = {u: np.array(allowed_ranges(whole.low[u], whole.high[u], zones[u])) for u in self.units}
        self._kinks, self.corners = {}, {}
        for u, ranges in self._ranges.items():
            cost = self.costs[u]
            kinks = np.concatenate([cost.kinks(*allowed) for allowed in ranges])
            self._kinks[u] = np.union1d(kinks, ranges)
            if not cost.valve_e:  # a convex kink does not trap a local solver, so it need not end a piece
                kinks = kinks[cost.piecewise(kinks - 1e-3) + cost.piecewise(kinks + 1e-3) < 2 * cost.piecewise(kinks)]
            self.corners[u] = np.union1d(kinks, ranges)  # the ends of the pieces
        self.many = any(len(self.corners[u]) > 2 or self.costs[u].valve_e for u in self.units)

    def rough(self, u: int, p: np.ndarray, ripple: bool = True) -> np.ndarray:
        """Unit u's cost without its polynomial."""
        return self.costs[u].piecewise(p) + ripple * self.costs[u].ripple(p)

    def envelope(self, u: int, box: Box, ripple: bool = True) -> list[Line]:
        """The convex envelope of unit u's rough part over its allowed outputs in `box`."""
        kinks, low, high = self._kinks[u], box.low[u], box.high[u]
        x = np.r_[low, kinks[(kinks > low + _EDGE) & (kinks < high - _EDGE)], [high] * int(high > low)]
        return lower_hull(x, self.rough(u, x, ripple))

    def nearest_allowed(self, u: int, p: np.ndarray) -> np.ndarray:
        """The outputs of unit u closest to each of `p` that are outside its zones."""
        options = np.clip(p[:, None], *self._ranges[u].T)
        return options[np.arange(len(p)), np.abs(options - p[:, None]).argmin(axis=1)]

    def around(self, p: np.ndarray, reach: float = 1.0) -> Box:
        """The piece in which each output lies, or the nearest; at most `reach` of its width from the output."""
        box = Box(self.whole.low.copy(), self.whole.high.copy())
        for u in self.units:
            ranges, corners = self._ranges[u], self.corners[u]
            low, high = ranges[np.abs(np.clip(p[u], *ranges.T) - p[u]).argmin()]
            corners = corners[(corners >= low) & (corners <= high)]
            k = max(0, min(int(np.searchsorted(corners, p[u])) - 1, len(corners) - 2))
            low, high = corners[k], corners[min(k + 1, len(corners) - 1)]
            at, most = np.clip(p[u], low, high), reach * (high - low)
            box.low[u], box.high[u] = (low, high) if reach >= 1 else (max(low, at - most), min(high, at + most))
        return box

    def split(self, box: Box, p: np.ndarray, tolerance: float) -> list[Box]:
        """Branch on the unit whose cost the envelope understates most at `p`, or that is in a zone; [] if none."""
        worst, children = tolerance, []
        for u in self.units:
            at, ranges = np.clip(p[u], box.low[u], box.high[u]), self._ranges[u]
            below, above = at, at
            for start, end in zip(ranges[:-1, 1], ranges[1:, 0], strict=True):
                if start + _EDGE < at < end - _EDGE:
                    below, above = start, end
            if below == above:
                below = above = self.nearest_allowed(u, np.array([at]))[0]
            ends = np.array([below, above])
            model = self.costs[u](at) - self.rough(u, at) + max(a * at + b for a, b in self.envelope(u, box))
            gap = np.interp(at, ends, self.costs[u](ends)) - model
            if below < above:
                gap = max(gap, 0) + 2 * tolerance
            if gap > worst and (below < above or box.low[u] + _EDGE < at < box.high[u] - _EDGE):
                worst, children = gap, box.cut(u, below, above)
        return children

    def exchanges(self, p: np.ndarray, price: np.ndarray, count: int) -> list[np.ndarray]:
        """The `count` most promising neighbours of the dispatch `p`, by their cost on a linearised network.

        One or two units move to a nearby corner, and another makes up the difference, weighted by nodal `price`.
        """
        moves = [(0, p[0])]  # a move that changes nothing, so that pairs include single moves
        for u in self.units:
            corners = self.corners[u]
            near = [*corners[corners < p[u] - 1e-3][-2:], *corners[corners > p[u] + 1e-3][:2]]
            moves += [(u, corner) for corner in near]
        unit, to = np.array([u for u, _ in moves]), np.array([corner for _, corner in moves])
        change = np.array([self.costs[u](corner) - self.costs[u](p[u]) for u, corner in moves])
        value = price[unit] * (to - p[unit])
        kept = np.sort(np.r_[0, 1 + np.argsort((change - value)[1:])[:100]])
        first, second = (kept[side] for side in np.triu_indices(len(kept), 1))
        distinct = (unit[first] != unit[second]) | (first == 0)
        first, second = first[distinct], second[distinct]

        found = []
        for u in np.flatnonzero((self.whole.low < self.whole.high) & (np.abs(price) > 1e-9)).tolist():
            wanted = p[u] - (value[first] + value[second]) / price[u]
            allowed = self.nearest_allowed(u, wanted) if u in self.corners else wanted
            fits = (allowed == wanted) & (wanted >= self.whole.low[u]) & (wanted <= self.whole.high[u])
            fits &= ((unit[first] != u) | (first == 0)) & (unit[second] != u)
            gain = np.where(fits, change[first] + change[second] + self.costs[u](wanted) - self.costs[u](p[u]), 0)
            found += [(gain[k], k, u, wanted[k]) for k in np.argsort(gain)[:count] if gain[k] < -1e-6]
        neighbours = []
        for _, k, u, wanted in sorted(found)[:count]:
            neighbours.append(p.copy())
            for move in (first[k], second[k]):
                neighbours[-1][unit[move]] = to[move]
            neighbours[-1][u] = wanted
        return neighbours
