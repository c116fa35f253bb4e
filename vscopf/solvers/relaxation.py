"""A `Cone` as matrices, with all that is not convex enclosed over a box. The smaller the box, the closer it fits."""

from collections.abc import Callable
from functools import cache, cached_property
from itertools import groupby
from typing import NamedTuple

import casadi as ca
import numpy as np

from vscopf.formulation.controls import Box, step_box
from vscopf.formulation.equations import secure_dispatch
from vscopf.formulation.limits import TOLERANCE
from vscopf.formulation.objectives import TERMS
from vscopf.formulation.problem import Problem
from vscopf.formulation.program import Expression, pick
from vscopf.model.outages import INTACT, Outage
from vscopf.model.points import Points
from vscopf.solvers import conic
from vscopf.solvers.cone import Choices, Cone, Currents, Products, Transformers, product_range, squared_name
from vscopf.solvers.conic import POSITIVE, SECOND_ORDER, SEMIDEFINITE, ZERO, Answer, Quadratic, Rows, linear_rows
from vscopf.solvers.pieces import Pieces, lower_hull, sag

_CHORDS = 64  # below a polynomial that is not a convex quadratic
_EXACT = 1e-5  # per unit: a product or a choice that is met this closely needs no branching
_MOST_FOR_CLIQUES = 1000  # nodes, in all copies together
_WORK_AT_LEAST = 500  # what setting up a solve takes, counted in rows
_ROUNDING = 1e-12
FACTOR, CHOICE, CURRENT = "factor", "choice", "current"


class Copies(NamedTuple):
    """The cases that get a copy of the network, as in `secure_dispatch`."""

    limited: tuple[Outage, ...] = ()
    loaded: tuple[Outage, ...] = ()


class Region(NamedTuple):
    """A part of the problem."""

    outputs: Box  # MW, with zone edges to the last digit
    ranges: Box  # of all the variables; those of the outputs are taken from `outputs`

    @property
    def empty(self) -> bool:
        return bool((self.ranges.low > self.ranges.high).any())


class Branch(NamedTuple):
    """What a region can be split on: a variable that is a factor, one of the `Choices`, or one of the `Currents`."""

    kind: str
    number: int


class Relaxation:
    """The matrices are taken from CasADi once, so a solve in a new region only adds a few rows.

    Each solve takes either the cones of the branches that lie in cliques, or else the `semidefinite` cliques.
    """

    def __init__(self, problem: Problem, pieces: Pieces, copies: Copies, with_cliques: bool) -> None:
        self.problem, self.pieces, self.copies = problem, pieces, copies
        nodes = problem.system.grid.nodes * (1 + len(copies.limited) + len(copies.loaded))
        self.program = program = Cone(problem, with_cliques and nodes <= _MOST_FOR_CLIQUES)
        self._intact = intact = secure_dispatch(program, problem, copies.limited, copies.loaded)
        terms = [(weight, TERMS[name]) for name, weight in problem.objective.weights.items()]
        linear = sum(weight * term.sign * term.convex(program, intact) for weight, term in terms if term.convex)
        self.has_cliques = bool(program.matrices)
        self._p = program.positions["p"]
        program.variable("cost beyond quadratic", np.zeros(len(self._p)), 0.0)
        self._beyond = program.positions["cost beyond quadratic"]

        gradient, constant = program.linear(linear)
        self._linear = Quadratic(constant.item(), gradient.toarray().ravel(), np.zeros(len(program.variables)))
        self._rows = self._constraint_rows() + self._cone_rows(program.cones)
        self._weak_rows = self._cone_rows(program.cones_in_matrices)
        self.currents = Currents(*map(np.concatenate, zip(*program.currents, strict=True)))
        self.products = Products(*map(np.concatenate, zip(*program.products, strict=True)))
        self.transformers = Transformers(*map(np.concatenate, zip(*program.transformers, strict=True)))
        none = Choices(*np.empty((3, 0, 2), int))
        self.choices = Choices(*map(np.concatenate, zip(none, *program.choices, strict=True)))

        self._positions = self._allowed_positions()
        self._floor = cache(self._cost_floor)
        self.whole = Region(pieces.whole, self._implied(self._finite_ranges()))
        self._told = ~np.isin(np.arange(len(program.variables)), program.implied)
        self._told[self.transformers.inner] = True
        self._of_currents = np.isin(np.arange(len(program.variables)), [self.currents.drop, self.currents.imag])

    def _as_rows(self, kind: str, expression: Expression, size: int = 1) -> Rows:
        matrix, constant = self.program.linear(expression)
        entries = matrix.tocoo()
        return Rows(kind, entries.row, entries.col, entries.data, constant, size)

    def _constraint_rows(self) -> list[Rows]:
        constraints = self.program.constraints
        g, low, high = constraints.joined(), constraints.low, constraints.high
        equal = np.flatnonzero(low == high)
        above, below = (np.flatnonzero(np.isfinite(side) & (low != high)) for side in (low, high))
        room = ca.vertcat(pick(g, above) - low[above], -pick(g, below) + high[below])
        return [self._as_rows(ZERO, pick(g, equal) - low[equal]), self._as_rows(POSITIVE, room)]

    def _cone_rows(self, every: list[list[Expression]]) -> list[Rows]:
        rows = []
        for size, cones in groupby(sorted(every, key=len), len):
            by_cone = [ca.vec(ca.horzcat(*parts).T) for parts in cones]
            rows.append(self._as_rows(SECOND_ORDER, ca.vertcat(*by_cone), size))
        return rows

    @cached_property
    def _strong_rows(self) -> list[Rows]:
        rows = []
        for order, matrices in groupby(sorted(self.program.matrices, key=ca.SX.size1), ca.SX.size1):
            i, j, factor = conic.triangle(order)
            by_cone = [pick(ca.vec(matrix), i + order * j) * factor for matrix in matrices]
            rows.append(self._as_rows(SEMIDEFINITE, ca.vertcat(*by_cone), len(factor)))
        return rows

    def _finite_ranges(self) -> Box:
        """Only a reactive output can be without limits, and it cannot exceed what the network could carry."""
        program, system, intact = self.program, self.problem.system, self._intact
        of_shunts = intact.voltages.switched_q + intact.voltages.squared * system.grid.shunt.imag
        balance = program.span(ca.vertcat(*intact.flows, intact.static_q, of_shunts))
        most = np.abs(balance).max(axis=0).sum() + np.abs(system.demand).sum()
        return Box(*np.nan_to_num([program.variables.low, program.variables.high], posinf=most, neginf=-most))

    def _allowed_positions(self) -> dict[int, np.ndarray]:
        """By variable: the values that a stepped tap's factor or a stepped shunt can take, rising."""
        system, at = self.problem.system, self.program.positions
        steps, taps = step_box(system), len(system.study.taps)
        counts = [tap.positions for tap in system.study.taps] + [shunt.positions for shunt in system.study.shunts]
        allowed = {}
        for k, count in enumerate(counts):
            if count:
                values = np.linspace(steps.low[k], steps.high[k], count)
                if k < taps:
                    allowed[at["tap factor"][k]] = system.built_ratio[k] / values[::-1]
                else:
                    allowed[at["steps"][k]] = values
        return allowed

    def _widened(self, outputs: Box) -> Box:
        """The check lets an output pass a limit, or enter a zone, by the tolerance."""
        give, wide = TOLERANCE * self.problem.base_mva, outputs.copy()
        zones = self.problem.study.network.units.zones_mw
        for u in np.flatnonzero(self.problem.system.dispatchable):
            starts, ends = np.reshape(zones.iat[u], (-1, 2)).T
            wide.low[u] -= give * (outputs.low[u] in (self.pieces.whole.low[u], *ends))
            wide.high[u] += give * (outputs.high[u] in (self.pieces.whole.high[u], *starts))
        return wide

    def _cost_floor(self, u: int, low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
        """A convex quadratic's coefficients, and lines. It and the highest line add up to no more than u's cost."""
        count = len(self._p)
        shape = self.pieces.shape(u, Box(np.full(count, low), np.full(count, high)))
        polynomial, lines = np.array([*shape.polynomial, 0.0, 0.0]), shape.lines
        if polynomial[2] >= 0 and not polynomial[3:].any():
            return polynomial[:3], np.array(lines)
        x = np.unique(np.linspace(low, high, _CHORDS + 1))
        lowered = np.polyval(polynomial[::-1], x) - sag(shape.polynomial, low, high, (high - low) / _CHORDS)
        return np.zeros(3), np.array([np.add(line, chord) for line in lines for chord in lower_hull(x, lowered)])

    def _costed(self, region: Region) -> tuple[Quadratic, Rows, Box]:
        """The objective in a region, the rows that hold each cost above its lines, and the variables' ranges."""
        base, weight, outputs = self.problem.base_mva, self.pieces.weight, self._widened(region.outputs)
        box, (constant, gradient, curvature) = region.ranges.copy(), self._linear
        gradient, curvature = gradient.copy(), curvature.copy()
        box.low[self._p], box.high[self._p] = outputs.low / base, outputs.high / base
        owners, all_lines = [], [np.empty((0, 2))]
        for u, (p, beyond, low, high) in enumerate(zip(self._p, self._beyond, *outputs, strict=True)):
            (a, b, c), lines = self._floor(u, low, high)
            if len(lines) == 1:
                b, a = b + lines[0, 0], a + lines[0, 1]
            else:
                at_ends = lines @ np.array([[low, high], [1, 1]]) / base
                box.low[beyond], box.high[beyond] = at_ends.min(axis=1).max() - 1, at_ends.max() + 1
                gradient[beyond] = weight * base
                owners += [u] * len(lines)
                all_lines.append(lines)
            constant += weight * a
            gradient[p] += weight * b * base
            curvature[p] = weight * c * base**2
        slope, intercept = np.concatenate(all_lines).T
        above = linear_rows(POSITIVE, -intercept / base, (1, self._beyond[owners]), (-slope, self._p[owners]))
        return Quadratic(constant, gradient, curvature), above, box

    def _envelopes(self, box: Box) -> list[Rows]:
        """The convex hull of each product (McCormick 1976), transformer and choice over the box."""
        rows, (result, factor, other) = [], self.products
        exact = box.low[factor] == box.high[factor]
        rows.append(linear_rows(ZERO, 0, (1, result[exact]), (-box.low[factor[exact]], other[exact])))
        result, factor, other = result[~exact], factor[~exact], other[~exact]
        for sense, a in (1, box.low[factor]), (-1, box.high[factor]):
            for both, b in zip((sense, -sense), (box.low[other], box.high[other]), strict=True):
                # (factor - a) (other - b) has the sign `both`
                rows.append(
                    linear_rows(POSITIVE, both * a * b, (both, result), (-both * a, other), (-both * b, factor))
                )

        loose = (box.low < box.high)[self.transformers.factor]
        factor, outer, across, inner = (positions[loose] for positions in self.transformers)
        low, high = box.low[factor], box.high[factor]  # (r - low) (high - r) w ≥ 0
        rows.append(linear_rows(POSITIVE, 0, (low + high, across), (-1, inner), (-low * high, outer)))

        most = self._most_broken(box)
        undecided = (most > 0).all(axis=1)
        variable, sign, edge = (field[undecided] for field in self.choices)
        weight = sign * most[undecided, ::-1] / most[undecided].max(axis=1, keepdims=True)
        constant = most[undecided].min(axis=1) + (weight * edge).sum(axis=1)
        rows.append(linear_rows(POSITIVE, constant, *zip(-weight.T, variable.T, strict=True)))
        return rows

    def _current_cuts(self, box: Box, narrowed: np.ndarray) -> list[Rows]:
        """w m ≤ d² + s², with a plane below the left side and chords above the right, where d or s is `narrowed`."""
        chosen = narrowed[self.currents.drop] | narrowed[self.currents.imag]
        near, far, drop, imag, _ = (field[chosen] for field in self.currents)
        low, high = box.low[[drop, imag]], box.high[[drop, imag]]
        least = (np.clip(0, low, high) ** 2).sum(axis=0) / box.high[near]
        by_triangle = (np.sqrt(box.high[near]) + np.sqrt(box.high[far])) ** 2
        most = np.maximum(low**2, high**2).sum(axis=0) / np.maximum(box.low[near], _ROUNDING)
        most = np.where(box.low[near] > _ROUNDING, np.minimum(most, by_triangle), by_triangle)
        rows = []
        for w, m in (box.low[near], least), (box.high[near], most):
            terms = (low[0] + high[0] - 2 * w, drop), (low[1] + high[1], imag), (w - m, near), (-w, far)
            rows.append(linear_rows(POSITIVE, w * m - (low * high).sum(axis=0), *terms))
        return rows

    def _most_broken(self, box: Box) -> np.ndarray:
        """(choices, 2): the most by which each condition can fail in the box."""
        variable, sign, edge = self.choices
        return sign * (np.where(sign > 0, box.high[variable], box.low[variable]) - edge)

    def work(self, semidefinite: bool) -> int:
        """A measure of the effort of one solve that does not depend on the clock."""
        network = self._strong_rows if semidefinite else self._weak_rows
        return _WORK_AT_LEAST + sum(len(rows.constant) * max(rows.size // 3, 1) for rows in self._rows + network)

    def solve(self, region: Region, semidefinite: bool, should_stop: Callable[[], bool]) -> Answer:
        """A bound on the objective of every point in the region."""
        objective, above, box = self._costed(region)
        return self._minimise(objective, [above], box, semidefinite, should_stop)

    def _minimise(
        self, objective: Quadratic, rows: list[Rows], box: Box, semidefinite: bool, should_stop: Callable[[], bool]
    ) -> Answer:
        if (box.low > box.high).any():
            return Answer(np.inf)
        whole = self.whole.ranges
        narrowed = (box.low > whole.low) | (box.high < whole.high)
        network = self._strong_rows if semidefinite else self._weak_rows
        every = [*self._rows, *network, *rows, *self._envelopes(box), *self._current_cuts(box, narrowed)]
        return conic.minimise(objective, every, box, self._told | (narrowed & self._of_currents), should_stop)

    def narrowed(
        self, region: Region, k: int, sense: int, cutoff: float, semidefinite: bool, should_stop: Callable[[], bool]
    ) -> tuple[Region, np.ndarray | None]:
        """The region without the values of variable k, low (+1) or high (-1), that no point within `cutoff` has."""
        objective, above, box = self._costed(region)
        cheap = [conic.at_most(objective, cutoff)] if cutoff < np.inf else []
        flat, ranges = np.zeros(len(box.low)), region.ranges.copy()
        alone = Quadratic(0.0, sense * (np.arange(len(flat)) == k).astype(float), flat)
        answer = self._minimise(alone, [above, *cheap], box, semidefinite, should_stop)
        if sense > 0:
            ranges.low[k] = max(ranges.low[k], answer.bound)
        else:
            ranges.high[k] = min(ranges.high[k], -answer.bound)
        return Region(region.outputs, self._implied(ranges)), answer.x

    def _implied(self, box: Box) -> Box:
        """The box, narrowed to what the positions of steps, the choices and the products leave of it."""
        if (box.low > box.high).any():
            return box
        low, high = box = box.copy()
        for k, allowed in self._positions.items():
            inside = allowed[(allowed >= low[k] - _ROUNDING) & (allowed <= high[k] + _ROUNDING)]
            if not len(inside):
                high[k] = -np.inf
                return box
            low[k], high[k] = inside[0], inside[-1]

        variable, sign, edge = self.choices
        fails = sign * (np.where(sign > 0, low[variable], high[variable]) - edge) > _ROUNDING
        for pair, side in np.argwhere(fails[:, ::-1]):
            self._enforce(box, pair, side)

        result, factor, other = self.products
        made = product_range(Box(low[factor], high[factor]), Box(low[other], high[other]))
        low[result] = np.maximum(low[result], made.low - _ROUNDING)
        high[result] = np.minimum(high[result], made.high + _ROUNDING)
        return box

    def _enforce(self, box: Box, pair: int, side: int) -> None:
        """Narrow the box to one condition of a choice."""
        k, sign, edge = (field[pair, side] for field in self.choices)
        if sign > 0:
            box.high[k] = min(box.high[k], edge)
        else:
            box.low[k] = max(box.low[k], edge)

    def errors(self, region: Region, x: np.ndarray) -> dict[Branch, float]:
        """The ways to `split` the region that would exclude the solution `x`, each with how far x is from true."""
        result, factor, other = self.products
        by_factor = np.bincount(factor, np.abs(x[result] - x[factor] * x[other]), len(x)).astype(float)
        for k, allowed in self._positions.items():
            by_factor[k] += np.abs(allowed - x[k]).min()
        by_factor[region.ranges.low == region.ranges.high] = 0
        variable, sign, edge = self.choices
        by_choice = (sign * (x[variable] - edge)).min(axis=1)
        near, far, drop, imag = (x[positions] for positions in self.currents[:4])
        by_current = self.currents.admittance * (far - near + 2 * drop - (drop**2 + imag**2) / np.maximum(near, _EXACT))
        kinds = {FACTOR: by_factor, CHOICE: by_choice, CURRENT: by_current}
        return {Branch(kind, int(k)): own[k] for kind, own in kinds.items() for k in np.flatnonzero(own > _EXACT)}

    def involved(self, branch: Branch) -> list[int]:
        """The variables whose ranges decide how closely its products, or its choice, are enclosed."""
        if branch.kind == CHOICE:
            return self.choices.variable[branch.number].tolist()
        if branch.kind == CURRENT:
            return [int(field[branch.number]) for field in (self.currents.drop, self.currents.imag, self.currents.near)]
        others = self.products.other[self.products.factor == branch.number]
        return [branch.number, *np.setdiff1d(others, self.products.result).tolist()]

    def split(self, region: Region, x: np.ndarray, branch: Branch) -> list[Region]:
        """Two regions that hold every point of this one."""
        box, k = region.ranges, branch.number
        if branch.kind == CHOICE:
            halves = [box.copy(), box.copy()]
            for side, half in enumerate(halves):
                self._enforce(half, k, side)
        else:
            if branch.kind == CURRENT:  # d or s, whichever lies further below its chord
                k = max(self.involved(branch)[:2], key=lambda k: (x[k] - box.low[k]) * (box.high[k] - x[k]))
            quarter = (box.high[k] - box.low[k]) / 4
            below = above = np.clip(x[k], box.low[k] + quarter, box.high[k] - quarter)
            if k in self._positions:
                after = np.searchsorted(self._positions[k], below)
                below, above = self._positions[k][after - 1 : after + 1]
            halves = box.cut(k, below, above)
        return [Region(region.outputs, self._implied(half)) for half in halves]

    def outputs(self, x: np.ndarray) -> np.ndarray:
        """Of a solution, in MW."""
        return x[self._p] * self.problem.base_mva

    def understated(self, region: Region, x: np.ndarray) -> float:
        """How much of the objective the floors below the units' costs leave out at the solution `x`."""
        missing = 0.0
        for u, (p, low, high) in enumerate(zip(self.outputs(x), *self._widened(region.outputs), strict=True)):
            quadratic, lines = self._floor(u, low, high)
            missing += self.pieces.costs[u](p) - quadratic @ [1, p, p**2] - (lines @ [p, 1]).max()
        return self.pieces.weight * missing

    def point(self, x: np.ndarray) -> Points:
        """The controls of a solution, with first guesses for the angles, as the engine needs them to test the cases."""
        system, at = self.problem.system, self.program.positions
        p, taps, none = x[self._p], len(system.built_ratio), np.zeros((1, 0))
        squared = x[at[squared_name(INTACT, False)]]
        angle = system.grid.estimated_angles(system.at_nodes(p) - system.demand.real, system.shift, system.angle)
        return Points(
            p=p[None],
            q=(x[at["static q"]] + p * self.problem.q_per_p)[None],
            voltage=(np.sqrt(np.maximum(squared[: len(angle)], _EXACT)) * np.exp(1j * angle))[None],
            ratio=(system.built_ratio / x[at["tap factor"]])[None],
            susceptance=x[at["steps"][taps:]][None],
            from_power=none,
            to_power=none,
            converged=np.ones(1, bool),
        )
