"""A `Cone` as matrices, solved in one region at a time. The smaller the region, the closer its envelopes fit."""

from collections.abc import Callable
from functools import cache, cached_property
from itertools import groupby
from typing import NamedTuple

import casadi as ca
import numpy as np

from vscopf.core.controls import SHUNT
from vscopf.core.equations import Copies, secure_dispatch
from vscopf.core.limits import TOLERANCE
from vscopf.core.outages import INTACT
from vscopf.core.points import Points
from vscopf.core.program import Expression
from vscopf.engine.boxes import Box
from vscopf.solvers.bound import conic
from vscopf.solvers.bound.cone import Cone, squared_name
from vscopf.solvers.bound.conic import POSITIVE, SECOND_ORDER, SEMIDEFINITE, ZERO, Answer, Quadratic, Rows, linear_rows
from vscopf.solvers.bound.envelopes import Envelopes
from vscopf.solvers.pieces import Pieces, lower_hull, sag
from vscopf.solvers.symbolic.program import pick
from vscopf.study.problem import Problem

_CHORDS = 64  # below a polynomial that is not a convex quadratic; they sag by 1/4096 of what one chord would
_TANGENTS = 257  # below the cost of wind or sun: enough for their error to be below the gap that counts as closed
_MOST_FOR_CLIQUES = 1000  # nodes, in all copies together. Beyond that, one solve takes longer than a usual time limit
_WORK_AT_LEAST = 500  # what setting up a solve takes, counted in rows
_LEAST_SQUARED = 1e-5  # of a voltage that the engine is given


class Region(NamedTuple):
    """A part of the problem."""

    outputs: Box  # MW, with zone edges to the last digit
    ranges: Box  # of all the variables; those of the outputs are taken from `outputs`

    @property
    def empty(self) -> bool:
        return bool((self.ranges.low > self.ranges.high).any())


def _sum_of(lines: np.ndarray, others: np.ndarray) -> np.ndarray:
    """The lines whose highest is the sum of the highest of each set."""
    return (lines[:, None] + others).reshape(-1, 2)


class Relaxation:
    """The matrices are taken from CasADi once, so a solve in a new region only adds a few rows.

    Each solve takes either the cones of the branches that lie in cliques, or else the `semidefinite` cliques.
    """

    def __init__(self, problem: Problem, pieces: Pieces, copies: Copies, with_cliques: bool) -> None:
        self.problem = problem
        self.pieces = pieces
        self.copies = copies
        nodes = problem.system.grid.nodes * (1 + len(copies.unloaded) + len(copies.loaded))
        self.program = program = Cone(problem, with_cliques and nodes <= _MOST_FOR_CLIQUES)
        self._intact = intact = secure_dispatch(program, problem, copies)
        linear = program.objective(problem.objective, intact)
        self.has_cliques = bool(program.matrices)
        self._p = program.positions["p"]
        program.variable("cost beyond quadratic", np.zeros(len(self._p)), 0.0)
        self._beyond = program.positions["cost beyond quadratic"]

        gradient, constant = program.linear(linear)
        self._linear = Quadratic(constant.item(), gradient.toarray().ravel(), np.zeros(len(program.variables)))
        self._rows = self._constraint_rows() + self._cone_rows(program.cones)
        self._weak_rows = self._cone_rows(program.cones_in_matrices)
        self.envelopes = Envelopes(program)
        self._floor = cache(self._cost_floor)
        self.whole = Region(pieces.whole, self.envelopes.implied(self._finite_ranges()))
        self._told = ~np.isin(np.arange(len(program.variables)), program.implied)
        self._told[self.envelopes.transformers.inner] = True
        currents = self.envelopes.currents
        self._of_currents = np.isin(np.arange(len(program.variables)), [currents.drop, currents.imag])

    def _as_rows(self, kind: str, expression: Expression, size: int = 1) -> Rows:
        matrix, constant = self.program.linear(expression)
        entries = matrix.tocoo()
        return Rows(kind, entries.row, entries.col, entries.data, constant, size)

    def _constraint_rows(self) -> list[Rows]:
        constraints = self.program.constraints
        g = constraints.joined()
        low = constraints.low
        high = constraints.high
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
        program = self.program
        system = self.problem.system
        intact = self._intact
        of_shunts = intact.voltages.switched_q + intact.voltages.squared * system.grid.shunt.imag
        balance = program.span(ca.vertcat(*intact.flows, intact.static_q, of_shunts))
        most = np.abs(balance).max(axis=0).sum() + np.abs(system.loads.demand).sum()
        return Box(*np.nan_to_num([program.variables.low, program.variables.high], posinf=most, neginf=-most))

    def _widened(self, outputs: Box) -> Box:
        """The check lets an output pass a limit, or enter a zone, by the tolerance."""
        give, wide = TOLERANCE * self.problem.base_mva, outputs.copy()
        zones = self.problem.study.network.units.zones_mw
        for u in np.flatnonzero(self.problem.system.units.dispatchable):
            starts, ends = np.reshape(zones.iat[u], (-1, 2)).T
            if outputs.low[u] in (self.pieces.whole.low[u], *ends):
                wide.low[u] -= give
            if outputs.high[u] in (self.pieces.whole.high[u], *starts):
                wide.high[u] += give
        return wide

    def _cost_floor(self, u: int, low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
        """A convex quadratic's coefficients, and lines. It and the highest line add up to no more than u's cost."""
        count = len(self._p)
        shape = self.pieces.shape(u, Box(np.full(count, low), np.full(count, high)))
        polynomial, lines = np.array([*shape.polynomial, 0.0, 0.0]), np.array(shape.lines)
        if uncertainty := self.pieces.costs[u].uncertainty:
            lines = _sum_of(lines, uncertainty.tangents(np.linspace(low, high, _TANGENTS)))
        if polynomial[2] >= 0 and not polynomial[3:].any():
            return polynomial[:3], lines
        x = np.unique(np.linspace(low, high, _CHORDS + 1))
        lowered = np.polyval(polynomial[::-1], x) - sag(shape.polynomial, low, high, (high - low) / _CHORDS)
        return np.zeros(3), _sum_of(lines, np.array(lower_hull(x, lowered)))

    def _costed(self, region: Region) -> tuple[Quadratic, list[Rows], Box]:
        """The objective in a region, the rows for the units' costs, and the variables' ranges."""
        base = self.problem.base_mva
        weight = self.pieces.weight
        outputs = self._widened(region.outputs)
        box = region.ranges.copy()
        constant, (gradient, curvature) = 0.0, np.zeros((2, len(box.low)))  # of the total cost
        box.low[self._p], box.high[self._p] = outputs.low / base, outputs.high / base
        owners, all_lines = [], [np.empty((0, 2))]
        for u, (p, beyond, low, high) in enumerate(zip(self._p, self._beyond, *outputs, strict=True)):
            (a, b, c), lines = self._floor(u, low, high)
            if len(lines) == 1:
                b, a = b + lines[0, 0], a + lines[0, 1]
            else:
                at_ends = lines @ np.array([[low, high], [1, 1]]) / base
                box.low[beyond], box.high[beyond] = at_ends.min(axis=1).max() - 1, at_ends.max() + 1
                gradient[beyond] = base
                owners += [u] * len(lines)
                all_lines.append(lines)
            constant += a
            gradient[p] += b * base
            curvature[p] = c * base**2
        slope, intercept = np.concatenate(all_lines).T
        rows = [linear_rows(POSITIVE, -intercept / base, (1, self._beyond[owners]), (-slope, self._p[owners]))]
        fuel = Quadratic(constant, gradient, curvature)
        if self.program.most_fuel < np.inf:
            rows.append(conic.at_most(fuel, self.program.most_fuel))
        return self._linear.plus(fuel, weight), rows, box

    def work(self, semidefinite: bool) -> int:
        """A measure of the effort of one solve that does not depend on the clock."""
        network = self._strong_rows if semidefinite else self._weak_rows
        return _WORK_AT_LEAST + sum(len(rows.constant) * max(rows.size // 3, 1) for rows in self._rows + network)

    def solve(self, region: Region, semidefinite: bool, should_stop: Callable[[], bool]) -> Answer:
        """A bound on the objective of every point in the region."""
        objective, rows, box = self._costed(region)
        return self._minimise(objective, rows, box, semidefinite, should_stop)

    def _minimise(
        self, objective: Quadratic, rows: list[Rows], box: Box, semidefinite: bool, should_stop: Callable[[], bool]
    ) -> Answer:
        if (box.low > box.high).any():
            return Answer(np.inf)
        whole = self.whole.ranges
        narrowed = (box.low > whole.low) | (box.high < whole.high)
        network = self._strong_rows if semidefinite else self._weak_rows
        every = [*self._rows, *network, *rows, *self.envelopes.hulls(box), *self.envelopes.current_cuts(box, narrowed)]
        return conic.minimise(objective, every, box, self._told | (narrowed & self._of_currents), should_stop)

    def narrowed(
        self, region: Region, k: int, sense: int, cutoff: float, semidefinite: bool, should_stop: Callable[[], bool]
    ) -> tuple[Region, np.ndarray | None]:
        """The region without the values of variable k, low (+1) or high (-1), that no point within `cutoff` has."""
        objective, rows, box = self._costed(region)
        cheap = [conic.at_most(objective, cutoff)] if cutoff < np.inf else []
        flat, ranges = np.zeros(len(box.low)), region.ranges.copy()
        alone = Quadratic(0.0, sense * (np.arange(len(flat)) == k).astype(float), flat)
        answer = self._minimise(alone, rows + cheap, box, semidefinite, should_stop)
        if sense > 0:
            ranges.low[k] = max(ranges.low[k], answer.bound)
        else:
            ranges.high[k] = min(ranges.high[k], -answer.bound)
        return Region(region.outputs, self.envelopes.implied(ranges)), answer.x

    def outputs(self, x: np.ndarray) -> np.ndarray:
        """The units' outputs in a solution, in MW."""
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
        p, squared = x[self._p], x[at[squared_name(INTACT, False)]][: system.grid.nodes]
        angle = system.grid.estimated_angles(
            system.network.at_nodes(p) - system.loads.demand.real, system.grids.shift, system.grids.angle
        )
        q = x[at["static q"]] + p * system.units.q_per_p
        voltage = np.sqrt(np.maximum(squared, _LEAST_SQUARED)) * np.exp(1j * angle)
        return Points.without_flows(p, q, voltage, system.grids.built_ratio / x[at["tap factor"]], x[at[SHUNT]])
