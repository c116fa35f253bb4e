"""The equations in products of voltages, relaxed to cones (Jabr 2006). docs/developers/bound.md justifies them.

The variables of a copy are w = |V|² at each node and W = V[i] conj(V[j]) for each pair of joined nodes. Flows are
linear in them. What is not convex is only recorded here, in tables that `envelopes` encloses over a box.
"""

from itertools import combinations
from typing import NamedTuple

import casadi as ca
import networkx as nx
import numpy as np
from numpy.typing import ArrayLike

from vscopf.core.controls import SHUNT, TAP
from vscopf.core.limits import TOLERANCE
from vscopf.core.outages import Outage
from vscopf.core.program import Expression, State, Voltages
from vscopf.core.quantities import Limit
from vscopf.engine.boxes import Box, device_box
from vscopf.engine.injections import NO_ROOM, live_nodes
from vscopf.solvers.symbolic.forms import FORMS
from vscopf.solvers.symbolic.program import SymbolicProgram, pick, summing
from vscopf.study.problem import Problem


class Products(NamedTuple):
    """Positions of variables for which `result` = `factor` × `other`. A search branches on the factor."""

    result: np.ndarray
    factor: np.ndarray
    other: np.ndarray


class Choices(NamedTuple):
    """Pairs of conditions, each sign × (variable - edge) ≤ 0, of which at least one holds. All are (pairs, 2)."""

    variable: np.ndarray
    sign: np.ndarray
    edge: np.ndarray


class Transformers(NamedTuple):
    """Positions of an ideal transformer's factor r, and of w, r w and r² w at its bus."""

    factor: np.ndarray
    outer: np.ndarray
    across: np.ndarray
    inner: np.ndarray


class Currents(NamedTuple):
    """For each pair of nodes that a branch joins, positions of w at both, of d = w[near] - Re W, and of s = Im W.

    With m = |V[near] - V[far]|² = w[far] - w[near] + 2 d, they obey w[near] m = d² + s². A cone keeps only ≥, and so
    lets the branch take up about `admittance` × the difference in power, through a current that does not flow.
    """

    near: np.ndarray
    far: np.ndarray
    drop: np.ndarray
    imag: np.ndarray
    admittance: np.ndarray


def squared_name(case: Outage, loaded: bool) -> str:
    """The name of a copy's variable w."""
    return f"squared ({case.name}, loaded)" if loaded else f"squared ({case.name})"


def product_range(first: Box, second: Box) -> Box:
    """The range of the product of two ranges."""
    corners = [one * other for one in first for other in second]
    return Box(np.min(corners, axis=0), np.max(corners, axis=0))


class Cone(SymbolicProgram):
    """Every point that passes the final check satisfies this program, so its limits are widened by the tolerance.

    A controlled tap gets an inner node, numbered after the others. The products among each clique of nodes form one
    of the `matrices`. That they are semidefinite comes close to making the angles add up round each loop.
    """

    def __init__(self, problem: Problem, with_cliques: bool) -> None:
        super().__init__(problem)
        grid = problem.system.grid
        self.cones: list[list[Expression]] = []  # columns: in each row, the first is at least the norm of the rest
        self.matrices: list[Expression] = []  # symmetric, and positive semidefinite
        self.cones_in_matrices: list[list[Expression]] = []  # `matrices` imply these
        self.currents: list[Currents] = []
        self.products: list[Products] = []
        self.choices: list[Choices] = []
        self.transformers: list[Transformers] = []
        self.most_fuel = np.inf  # see `fuel_cost`
        self.implied: list[int] = []  # variables whose ranges follow from the rest, so a solver need not be told

        self._ends, self._outer = grid.ends.copy(), grid.ends[tuple(grid.taps.T)]
        self._inner = self._ends[tuple(grid.taps.T)] = grid.nodes + np.arange(len(grid.taps))
        through_taps = list(zip(self._outer.tolist(), self._inner.tolist(), strict=True))
        joined = [(min(ends), max(ends)) for ends in self._ends.tolist()]
        self._cliques = _cliques(joined + through_taps) if with_cliques else []
        within = [pair for clique in self._cliques for pair in combinations(clique, 2)]
        self._pair = {pair: k for k, pair in enumerate(dict.fromkeys(joined + through_taps + within))}
        self._of_branch, self._of_tap = ([self._pair[pair] for pair in pairs] for pairs in (joined, through_taps))
        in_cliques, in_network = {self._pair[pair] for pair in within}, {*self._of_branch, *self._of_tap}
        self._in_cliques, self._in_no_clique = sorted(in_network & in_cliques), sorted(in_network - in_cliques)

        ratios, built = device_box(self.system, TAP), self.system.grids.built_ratio
        self.variable("tap factor", built / ratios.high, built / ratios.low)  # as in `Grid.behind_taps`

    def _at(self, positions: ArrayLike) -> Expression:
        return pick(self.variables.joined(), positions)

    def _range(self, positions: np.ndarray) -> Box:
        return Box(self.variables.low[positions], self.variables.high[positions])

    def _new(self, low: np.ndarray, high: ArrayLike) -> np.ndarray:
        """The positions of new variables that need no name."""
        name = f"from {len(self.variables)}, number {len(self.positions)}"
        self.variable(name, low, high)
        return self.positions[name]

    def _equal_to(self, expression: Expression, low: ArrayLike = -np.inf, high: ArrayLike = np.inf) -> np.ndarray:
        """The positions of new variables that equal a linear expression, and lie between these bounds."""
        span = self.span(expression)
        positions = self._new(np.maximum(span.low, low), np.minimum(span.high, high))
        self.require(self._at(positions) - expression)
        return positions

    def _product(self, factor: np.ndarray, other: np.ndarray, result: np.ndarray | None = None) -> np.ndarray:
        """The positions of the products of some variables: `result`, or else new ones."""
        factor = np.broadcast_to(factor, other.shape)
        if result is None:
            result = self._new(*product_range(self._range(factor), self._range(other)))
        self.products.append(Products(result, factor, other))
        self.implied += result.tolist()
        return result

    def _either(self, first: tuple[ArrayLike, int, ArrayLike], second: tuple[ArrayLike, int, ArrayLike]) -> None:
        """Each is the variables, sign and edges of one side of some `Choices`."""
        sides = np.broadcast_arrays(*first), np.broadcast_arrays(*second)
        self.choices.append(Choices(*(np.stack(field, axis=1) for field in zip(*sides, strict=True))))

    def voltages(self, case: Outage, loaded: bool, low: np.ndarray, high: np.ndarray) -> Voltages:
        grid = self.system.grid
        name = squared_name(case, loaded)
        factor, size, settings = self._settings(case, loaded)
        outer = Box(np.maximum(low - TOLERANCE, 0), high + TOLERANCE)
        inner = product_range(Box(outer.low[self._outer], outer.high[self._outer]), self._range(factor))
        low, high = np.r_[outer.low, inner.low], np.r_[outer.high, inner.high]
        w, at = self.variable(name, low**2, high**2), self.positions[name]

        first, second = np.array(list(self._pair), dtype=int).reshape(-1, 2).T
        most = high[first] * high[second]
        most_imag = np.where(np.isin(np.arange(len(most)), self._of_tap), 0, most)
        drop, imag_at = self._new(-most, high[first] ** 2 + most), self._new(-most_imag, most_imag)
        self.implied += [*drop, *imag_at]
        real, imag = pick(w, first) - self._at(drop), self._at(imag_at)
        w_first, w_second = pick(w, first), pick(w, second)
        cone = [w_first + w_second, 2 * real, 2 * imag, w_first - w_second]  # |W|² ≤ w[i] w[j]
        self.cones.append([pick(part, self._in_no_clique) for part in cone])
        self.cones_in_matrices.append([pick(part, self._in_cliques) for part in cone])
        self.matrices += [self._hermitian(clique, w, real, imag) for clique in self._cliques]

        in_service = ~np.isin(np.arange(len(grid.ends)), case.branches)
        admittance = np.bincount(self._of_branch, np.abs(grid.admittance[:, 1]) * in_service, len(most))
        by_pair = at[first], at[second], drop, imag_at, admittance
        self.currents.append(Currents(*(field[admittance > 0] for field in by_pair)))

        across = self._equal_to(pick(real, self._of_tap), low[self._outer] * low[self._inner])
        self._product(factor, at[self._outer], across)
        self._product(factor, across, at[self._inner])
        self.transformers.append(Transformers(factor, at[self._outer], across, at[self._inner]))
        nodes, of_current = self.shunt_places
        needed = np.union1d(nodes[of_current], grid.loads.node[grid.loads.coefficients[:, 1] != 0])
        magnitude = np.zeros(grid.nodes, int)
        magnitude[needed] = self._square_roots(at[needed])
        switched = self._product(size, np.where(of_current, magnitude[nodes], at[nodes]))

        near, far = self._ends.T
        return Voltages(
            squared=pick(w, np.arange(grid.nodes)),
            near=pick(w, near),
            far=pick(w, far),
            cos=pick(real, self._of_branch),
            sin=pick(imag, self._of_branch) * np.where(near < far, 1.0, -1.0),
            switched_q=summing(nodes, grid.nodes) @ self._at(switched),
            settings=settings,
            magnitude=summing(needed, grid.nodes) @ self._at(magnitude[needed]),
        )

    def _settings(self, case: Outage, loaded: bool) -> tuple[np.ndarray, np.ndarray, Expression]:
        """The positions of a copy's tap factors and of its shunts' sizes, and `Voltages.settings`.

        A tap's setting is minus its factor here, which also rises with its ratio.
        """
        regulation, moving = self.system.regulation, self.moving(case, loaded)
        factor, size = self.positions["tap factor"], self.positions[SHUNT]
        factor = np.r_[factor, self._new(np.ones(len(regulation.taps) - len(factor)), 1.0)]
        size = np.r_[size, self._new(np.zeros(len(regulation.shunts) - len(size)), 0.0)]
        if len(lost := regulation.column[regulation.lost_converters(case)]):
            size[lost] = self._new(np.zeros(len(lost)), 0.0)
        taps, shunts = moving[regulation.is_tap[moving]], moving[~regulation.is_tap[moving]]
        factor[regulation.column[taps]] = self._new(1 / regulation.high[taps], 1 / regulation.low[taps])
        size[regulation.column[shunts]] = self._new(regulation.low[shunts], regulation.high[shunts])
        is_tap, column = regulation.is_tap[~regulation.is_plant], regulation.column[~regulation.is_plant]
        return factor, size, self._at(np.r_[factor, size][column + len(factor) * ~is_tap]) * np.where(is_tap, -1.0, 1.0)

    def _square_roots(self, squared: np.ndarray) -> np.ndarray:
        """The positions of new variables that are the square roots of some others."""
        root, w = self._new(*np.sqrt(self._range(squared))), self._at(squared)
        if len(root):
            self.require(self._at(self._product(root, root)) - w)
            self.cones.append([w + 1, 2 * self._at(root), w - 1])
        return root

    def _hermitian(self, clique: list[int], w: Expression, real: Expression, imag: Expression) -> Expression:
        """The matrix V conj(V)ᵀ of some nodes, in its real form."""
        symmetric, skew = ca.SX(ca.diag(pick(w, clique))), ca.SX(len(clique), len(clique))
        for (i, first), (j, second) in combinations(enumerate(clique), 2):
            pair = self._pair[first, second]
            symmetric[i, j] = symmetric[j, i] = real[pair]
            skew[i, j], skew[j, i] = imag[pair], -imag[pair]
        return ca.blockcat(symmetric, -skew, skew, symmetric)

    def keep_as_bounds(self, limit: Limit, name: str) -> None:
        super().keep_as_bounds(limit, name)
        self.variables.low[self.positions[name][limit.rows]] -= TOLERANCE
        self.variables.high[self.positions[name][limit.rows]] += TOLERANCE

    def keep_voltage(self, limit: Limit, state: State) -> None:
        live = live_nodes(self.system, state.case)[limit.rows]
        low, high = np.maximum(limit.lower[live] - TOLERANCE, 0), limit.upper[live] + TOLERANCE
        self.narrow(squared_name(state.case, state.loaded), limit.rows[live], low**2, high**2)

    def keep_flow(self, limit: Limit, state: State) -> None:
        nodes, rated_vm = self.system.network.ends[limit.rows].T, self.system.network.rated_vm[limit.rows].T
        rating = limit.upper / limit.scale + TOLERANCE
        kept = self.rated_ends(limit, state.case)
        for side, power in enumerate([state.flows[:2], state.flows[2:]]):
            of_current = np.isfinite(rated_vm[side])
            places = np.flatnonzero(kept[side] & ~of_current)
            self.cones.append([ca.SX(ca.DM(rating[places])), *(pick(part, limit.rows[places]) for part in power)])

            places = np.flatnonzero(kept[side] & of_current)  # |S|² ≤ current² w
            current = rating[places] / rated_vm[side, places]
            w = pick(state.voltages.squared, nodes[side, places])
            p, q = (pick(part, limit.rows[places]) for part in power)
            self.cones.append([(w + 1) * current / 2, p, q, (w - 1) * current / 2])

    def keep_angle(self, limit: Limit, state: State) -> None:
        """What limits within ±90° imply, with the two cuts of Coffrin, Hijazi and Van Hentenryck (2017)."""
        least, most = limit.lower / limit.scale - TOLERANCE, limit.upper / limit.scale + TOLERANCE
        acute = (least > -np.pi / 2) & (most < np.pi / 2) & self.in_service(limit.rows, state.case).all(axis=0)
        rows = limit.rows[acute]
        least = least[acute]
        most = most[acute]
        v = state.voltages
        cos, sin, near, far = (pick(part, rows) for part in (v.cos, v.sin, v.near, v.far))
        low, high = np.sqrt(self._range(self.positions[squared_name(state.case, state.loaded)][self._ends[rows].T]))
        self.require(cos * np.tan(most) - sin, 0, np.inf)
        self.require(sin - cos * np.tan(least), 0, np.inf)
        self.require(cos, low.prod(axis=0) * np.cos(np.maximum(-least, most)), np.inf)

        middle = (most + least) / 2
        spread = np.cos((most - least) / 2)
        sums = low + high
        along = (cos * np.cos(middle) + sin * np.sin(middle)) * sums.prod(axis=0)
        width = high.prod(axis=0) - low.prod(axis=0)
        for corner, sign in (high, -1), (low, 1):
            pull = (near * (corner[1] * sums[1]) + far * (corner[0] * sums[0])) * spread
            self.require(along - pull, sign * corner.prod(axis=0) * spread * width, np.inf)

    def keep_between(self, limit: Limit, state: State, values: Expression, places: np.ndarray) -> None:
        lower, upper = limit.lower[places] / limit.scale, limit.upper[places] / limit.scale
        self.require(values, lower - TOLERANCE, upper + TOLERANCE)

    def keep_term(self, limit: Limit, intact: State) -> None:
        if limit.name == "cost":
            self.most_fuel = min(self.most_fuel, limit.upper.item() + TOLERANCE * limit.scale)
        elif callable(FORMS[limit.name].convex):
            super().keep_term(limit, intact)

    def form_of(self, name: str, intact: State) -> Expression:
        convex = FORMS[name].convex
        return convex(self, intact) if callable(convex) else convex

    def share(self, wanted: Expression, room: Expression, units: np.ndarray) -> Expression:
        least, most = self.span(wanted)
        if most <= 0:
            return 0
        positive = self._new(np.maximum(least, 0), most)
        beyond = self._equal_to(self._at(positive) - wanted, 0, np.maximum(-least, 0))
        self._either((positive, 1, 0.0), (beyond, 1, 0.0))

        rows = np.flatnonzero(units)
        usable = self._new(np.zeros(len(rows)), np.maximum(self.span(pick(room, rows)).high, 0))
        self.require(self._at(usable) - pick(room, rows), 0, TOLERANCE)  # a unit just past its limit has none
        share = self._new(np.zeros(1), 1.0)
        moved = self._at(self._product(share, usable))
        left = self._equal_to(self._at(positive) - ca.sum1(moved), 0)
        self._either((share, -1, 1.0), (left, 1, NO_ROOM))
        return summing(rows, len(units)) @ moved

    def in_proportion(self, wanted: Expression, room: Expression, units: np.ndarray, fits: bool) -> Expression:
        rows, wanted = np.flatnonzero(units), ca.SX(wanted)
        least, most = self.span(wanted)
        low, high = self.span(pick(room, rows))
        usable = self._new(np.maximum(low, 0), np.maximum(high, 0))
        self.require(self._at(usable) - pick(room, rows), 0, TOLERANCE if fits else np.maximum(-low, 0))
        least = np.minimum(least, 0)
        most = np.maximum(most, 0)
        surely = np.maximum(low, 0).sum()
        if surely <= TOLERANCE and not fits:  # the source may give nothing, and so has no shares to speak of
            moved = self._at(self._new(np.full(len(rows), least), most))
            self.require(ca.sum1(moved) - wanted, -most, -least)
        else:
            largest = most / max(surely, TOLERANCE)
            share = self._new(least / max(surely, TOLERANCE), np.minimum(largest, 1 if fits else np.inf))
            moved = self._at(self._product(share, usable))
            self.require(ca.sum1(moved) - wanted, -TOLERANCE, TOLERANCE)
        return summing(rows, len(units)) @ moved

    def loading_in(self, case: Outage) -> Expression:
        if not self.problem.study.follows_min_margin(case):
            return max(self.problem.study.required(case) / self.system.loading_scale - TOLERANCE, 0)
        (at,) = self.positions["loading"]
        required = self.problem.loading.least
        self.variables.low[at] = least = max(required / self.system.loading_scale - TOLERANCE, 0)
        return self.loading if self.problem.loading.is_free else least

    def times(self, loading: Expression, growth: Expression) -> Expression:
        if not isinstance(loading, ca.SX) or not isinstance(growth, ca.SX):
            return loading * growth
        low, high = self.span(growth)
        varies = np.flatnonzero(low < high)
        grown = self._product(self.positions["loading"], self._equal_to(pick(growth, varies)))
        return loading * np.where(low < high, 0, low) + summing(varies, len(low)) @ self._at(grown)

    def hold_voltages(self, state: State, intact: State) -> None:
        slack, change = self.system.grids.after(state.case).slack, state.voltages.squared - intact.voltages.squared
        self.require(pick(change, np.flatnonzero(slack)))

        self.fix_idle_plants(state)

        # A voltage rises above its set point only if each regulator is on its lower limit, and falls only on its upper.
        regulation = self.system.regulation
        members, low, high = self.holding(state.case)
        ends = np.array([low, high])
        sense = regulation.sense[members]
        is_tap = regulation.is_tap[members]
        ends[:, is_tap] = -1 / ends[:, is_tap]
        low, high = np.sort(ends * sense, axis=0)
        effort = self._equal_to(pick(self.settings_in(state), members) * sense, low, high)
        falls = np.isfinite(high)
        rises = np.isfinite(low)
        nodes = regulation.held(state.case)[members]
        rise = self._equal_to(pick(change, nodes), np.where(falls, -np.inf, 0), np.where(rises, np.inf, 0))
        self._either((rise[rises], 1, 0.0), (effort[rises], 1, low[rises]))
        self._either((rise[falls], -1, 0.0), (effort[falls], -1, high[falls]))

    def fuel_cost(self, p: Expression) -> Expression:
        """Nothing yet: its convex floor depends on the range of `p`, so `relaxation` adds it for each box."""
        return ca.SX(0)


def _cliques(pairs: list[tuple[int, int]]) -> list[list[int]]:
    """The largest cliques of a chordal graph that holds these edges, where they have more than two nodes."""
    bags = list(nx.approximation.treewidth_min_fill_in(nx.Graph([(i, j) for i, j in pairs if i != j]))[1])
    return [sorted(bag) for bag in bags if len(bag) > 2 and not any(bag < other for other in bags)]
