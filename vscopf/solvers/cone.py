"""The second-order cone relaxation of the network (Jabr 2006), which no feasible point can undercut.

Its variables are w = |V|² at each node and W = V[i] conj(V[j]) for each pair of joined nodes, in which flows are
linear. The identity |W|² = w[i] w[j] is relaxed to ≤, and angles need not add up round a loop. A controlled tap gets
an inner node with w anywhere in the range of its ratio. The margin is left out, which can only lower the bound.
"""

from typing import Any

import clarabel
import numpy as np
import scipy.sparse as sp
from numpy.polynomial import Polynomial

from vscopf.formulation.controls import Box, step_box
from vscopf.formulation.limits import TOLERANCE
from vscopf.formulation.problem import Problem
from vscopf.model.costs import Cost
from vscopf.solvers.pieces import Line, Pieces, lower_hull

Rows = Any  # a sparse matrix whose rows are linear functions of the variables; its last column is the constant


def _times(factor: Any, rows: Rows) -> Rows:
    return sp.diags_array(np.broadcast_to(factor, rows.shape[0]).astype(float)) @ rows


def _is_convex_quadratic(cost: Cost) -> bool:
    return not any(cost.polynomial[3:]) and min(cost.polynomial[2:3], default=0) >= 0


def _polynomial_floor(cost: Cost, low: float, high: float) -> list[Line]:
    """Lines below any polynomial: its chords, lowered by the most that its curvature lets it sag beneath them."""
    curve, x = Polynomial(cost.polynomial), np.unique(np.linspace(low, high, 65))
    turning = np.clip(curve.deriv(3).roots().real, low, high)
    sag = max(0.0, curve.deriv(2)(np.r_[low, high, turning]).max()) * ((high - low) / 64) ** 2 / 8
    return lower_hull(x, curve(x) - sag)


class Cone:
    """The relaxation of one problem. Limits are widened by the feasibility tolerance."""

    def __init__(self, problem: Problem, pieces: Pieces) -> None:
        self.problem, self.pieces = problem, pieces
        system, grid, base = problem.system, problem.system.grid, problem.base_mva
        nodes, taps, units = grid.nodes, len(grid.taps), len(system.node)
        steps, volts, free = step_box(system), problem.voltage_box(), system.regulates | system.dispatchable
        reactive = Box(np.where(free, system.unit_q_min, system.q), np.where(free, system.unit_q_max, system.q))

        ends = grid.ends.copy()
        outer = ends[tuple(grid.taps.T)]
        ends[tuple(grid.taps.T)] = nodes + np.arange(taps)
        least, most = system.built_ratio / steps.high[:taps], system.built_ratio / steps.low[:taps]
        low, high = np.maximum(volts.low - TOLERANCE, 0), volts.high + TOLERANCE
        low, high = np.r_[low, low[outer] * least], np.r_[high, high[outer] * most]
        pairs, pair = np.unique(np.sort(ends, axis=1), axis=0, return_inverse=True)
        forwards = np.where(ends[:, 0] < ends[:, 1], 1, -1)

        # Every variable has a finite range: `solve` needs that to make its bound safe.
        product = high[pairs].prod(axis=1)
        carried = 16 * (np.abs(grid.admittance).sum() + np.abs(grid.shunt).sum()) + np.abs(system.demand).sum()
        shunt = np.abs([steps.low[taps:], steps.high[taps:]]).max(axis=0, initial=0) * high[grid.switched] ** 2
        ranges = [
            (pieces.whole.low / base, pieces.whole.high / base),
            (np.zeros(units), np.zeros(units)),  # each unit's cost beyond a convex quadratic
            (np.maximum(reactive.low - TOLERANCE, -carried), np.minimum(reactive.high + TOLERANCE, carried)),
            (low**2, high**2),
            (-product, product),
            (-product, product),
            (-shunt, shunt),
        ]
        self._low, self._high = (np.concatenate(side) for side in zip(*ranges, strict=True))
        edges = np.cumsum([0, *(len(side) for side, _ in ranges)])
        self._all = sp.eye_array(edges[-1] + 1, format="csr")
        p, _, q, w, real, imag, switched = (self._all[a:b] for a, b in zip(edges, edges[1:], strict=False))

        cos, sin, near, far = real[pair.ravel()], _times(forwards, imag[pair.ravel()]), w[ends[:, 0]], w[ends[:, 1]]
        ff, ft, tf, tt = grid.admittance.T
        flows = [
            _times(ff.real, near) + _times(ft.real, cos) + _times(ft.imag, sin),
            _times(-ff.imag, near) - _times(ft.imag, cos) + _times(ft.real, sin),
            _times(tt.real, far) + _times(tf.real, cos) - _times(tf.imag, sin),
            _times(-tt.imag, far) - _times(tf.imag, cos) - _times(tf.real, sin),
        ]
        node = sp.eye_array(nodes, format="csc")
        leaves, arrives, gather = node[:, grid.ends[:, 0]], node[:, grid.ends[:, 1]], node[:, system.node]
        p_balance = leaves @ flows[0] + arrives @ flows[2] + _times(grid.shunt.real, w[:nodes]) - gather @ p
        q_balance = leaves @ flows[1] + arrives @ flows[3] - _times(grid.shunt.imag, w[:nodes]) - gather @ q
        q_balance = q_balance - node[:, grid.switched] @ switched
        self._zero = sp.vstack([p_balance, q_balance]) + self._constant(np.r_[system.demand.real, system.demand.imag])

        inner, at_shunt = w[nodes:], w[grid.switched]
        self._positive = [
            inner - _times(least**2, w[outer]),
            _times(most**2, w[outer]) - inner,
            switched - _times(steps.low[taps:], at_shunt),
            _times(steps.high[taps:], at_shunt) - switched,
            *self._angle_cuts(cos, sin, near, far, low[ends].T, high[ends].T),
        ]
        first, second = w[pairs[:, 0]], w[pairs[:, 1]]
        self._cones = [[first + second, 2 * real, 2 * imag, first - second], *self._ratings(flows)]
        self._loss = np.asarray((flows[0] + flows[2]).sum(axis=0)).ravel()[:-1] * base

    def _constant(self, values: np.ndarray) -> Rows:
        return _times(values, self._all[np.full(len(values), self._all.shape[0] - 1)])

    def _ratings(self, flows: list[Rows]) -> list[list[Rows]]:
        network = self.problem.study.network
        rating, cones = network.branches.rating_mva.to_numpy() / network.base_mva + TOLERANCE, []
        for side in (0, 1):
            rows = np.flatnonzero(np.isfinite(rating) & network.has_bus[network.ends[:, side]])
            cones.append([self._constant(rating[rows]), flows[2 * side][rows], flows[2 * side + 1][rows]])
        return cones

    def _angle_cuts(self, cos: Rows, sin: Rows, near: Rows, far: Rows, low: Any, high: Any) -> list[Rows]:
        """What angle limits within ±90° imply, with the two cuts of Coffrin, Hijazi and Van Hentenryck (2017)."""
        branches = self.problem.study.network.branches
        least, most = np.radians(branches[["angle_min_degree", "angle_max_degree"]].to_numpy(float).T)
        k = np.flatnonzero((least > -np.pi / 2) & (most < np.pi / 2))
        cos, sin, near, far, low, high = cos[k], sin[k], near[k], far[k], low[:, k], high[:, k]
        least, most = least[k] - TOLERANCE, most[k] + TOLERANCE
        middle, spread, sums = (most + least) / 2, np.cos((most - least) / 2), low + high
        along = _times(sums.prod(axis=0), _times(np.cos(middle), cos) + _times(np.sin(middle), sin))
        span = low.prod(axis=0) - high.prod(axis=0)
        cuts = [
            _times(np.tan(most), cos) - sin,
            sin - _times(np.tan(least), cos),
            cos - self._constant(low.prod(axis=0) * np.cos(np.maximum(-least, most))),
        ]
        for v, sign in (high, 1), (low, -1):
            pull = _times(v[1] * spread * sums[1], near) + _times(v[0] * spread * sums[0], far)
            cuts.append(along - pull - self._constant(sign * v.prod(axis=0) * spread * span))
        return cuts

    def _objective(self, box: Box, low: np.ndarray, high: np.ndarray) -> tuple[Any, np.ndarray, float, Rows]:
        """Curvature, gradient and constant, and the rows that hold each unit's extra cost above its lines."""
        base, units = self.problem.base_mva, len(box.low)
        curvature, gradient, constant, entries = np.zeros(len(low)), np.zeros(len(low)), 0.0, []
        for u in range(units):
            polynomial, lines = self.pieces.shape(u, box)[:2]
            cost = Cost(polynomial)
            if _is_convex_quadratic(cost):
                a, b, c = (*cost.polynomial, 0.0, 0.0)[:3]
                curvature[u], gradient[u], constant = 2 * c * base**2, b * base, constant + a
            else:
                floor = _polynomial_floor(cost, box.low[u], box.high[u])
                lines = [(a + c, b + d) for a, b in lines for c, d in floor]
            if lines != [(0.0, 0.0)]:
                at_ends = np.array(lines) @ np.array([[low[u] * base, high[u] * base], [1, 1]])
                low[units + u], high[units + u] = at_ends.min(axis=1).max() / base - 1, at_ends.max() / base + 1
                gradient[units + u] = base
                entries += [(u, slope, intercept / base) for slope, intercept in lines]
        unit, slope, intercept = np.array(entries).reshape(-1, 3).T
        unit = unit.astype(int)
        above = self._all[units + unit] - _times(slope, self._all[unit]) - self._constant(intercept)
        return curvature, gradient if self.problem.objective.single == "cost" else self._loss, constant, above

    def solve(self, box: Box, seconds: float) -> tuple[float, np.ndarray | None]:
        """A lower bound for outputs in `box` (infinite if there are none), and the outputs at the relaxed optimum."""
        base, units = self.problem.base_mva, len(box.low)
        low, high = self._low.copy(), self._high.copy()
        give = TOLERANCE * self.problem.study.network.units.slack.to_numpy()
        low[:units], high[:units] = box.low / base - give, box.high / base + give
        curvature, gradient, constant, above = self._objective(box, low, high)

        x, fixed = self._all[:-1], low == high
        zero = sp.vstack([self._zero, (x - self._constant(low))[fixed]])
        ranges = [(x - self._constant(low))[~fixed & (low > -1e4)], (self._constant(high) - x)[~fixed & (high < 1e4)]]
        positive = sp.vstack([*self._positive, above, *ranges])
        blocks, kinds = (
            [zero, positive],
            [clarabel.ZeroConeT(zero.shape[0]), clarabel.NonnegativeConeT(positive.shape[0])],
        )
        for parts in self._cones:
            number = parts[0].shape[0]
            blocks.append(
                sp.vstack(parts, format="csr")[np.arange(len(parts) * number).reshape(-1, number or 1).T.ravel()]
            )
            kinds += [clarabel.SecondOrderConeT(len(parts))] * number
        rows = sp.vstack(blocks, format="csc")
        a, b = -rows[:, :-1], rows[:, [-1]].toarray().ravel()

        scale = max(np.abs(gradient).max(), curvature.max(), 1e-9)
        settings = clarabel.DefaultSettings()
        settings.verbose, settings.time_limit, settings.max_threads = False, seconds, 1
        hessian = sp.csc_matrix(sp.diags_array(curvature / scale))
        found = clarabel.DefaultSolver(hessian, gradient / scale, sp.csc_matrix(a), b, kinds, settings).solve()
        point, dual = np.array(found.x), np.array(found.z)

        # Weak duality holds for any dual in the cone, once its residual is charged at the worst end of each range.
        def worst(residual: np.ndarray) -> float:
            return float(np.minimum(residual * low, residual * high).sum())

        if worst(a.T @ dual) - b @ dual > 0 and "Infeasible" in str(found.status):
            return np.inf, None
        residual = curvature * point + gradient + scale * (a.T @ dual)
        bound = constant - point @ (curvature * point) / 2 - scale * (b @ dual) + worst(residual)
        return (float(bound), point[:units] * base) if np.isfinite(bound) else (-np.inf, None)
