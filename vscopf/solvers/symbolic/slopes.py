"""How the margin and the limits after an outage move with the operating point, by the engine's AC gradients."""

from collections.abc import Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np

from vscopf.core.limits import LimitSet
from vscopf.core.outages import Outage
from vscopf.core.points import Points
from vscopf.core.quantities import BranchLoading, Limit, Quantity
from vscopf.engine import cases, grid
from vscopf.engine.grid import Figure, Linearised, Stop
from vscopf.engine.injections import NO_ROOM, Algebra, Changes, added, injections
from vscopf.engine.system import System
from vscopf.solvers.symbolic.program import Expression, summing


class Symbols(Algebra):
    """For the derivatives of what is injected."""

    def at_nodes(self, by_unit: Expression) -> Expression:
        return summing(self.system.node, self.system.grid.nodes) @ by_unit

    def total(self, vector: Expression) -> Expression:
        return ca.sum1(vector)

    def positive(self, vector: Expression) -> Expression:
        return vector * (vector > 0)

    def share(self, wanted: Expression, room: Expression, units: np.ndarray) -> Expression:
        room = self.positive(room)
        return room * ca.fmin(self.positive(wanted) / (ca.sum1(room) + NO_ROOM), 1)


class Slopes(NamedTuple):
    """Of the excess over some limits, per unit. Each array has a row for each limit."""

    p: np.ndarray  # by unit
    static_q: np.ndarray
    magnitude: np.ndarray  # by node, of its voltage at the operating point
    ratio: np.ndarray  # by tap of the study
    susceptance: np.ndarray  # by shunt of the study
    sense: np.ndarray  # (limits,): 1 if it is the upper end that is nearer, else -1
    load: np.ndarray  # this and the rest: by the `Changes`
    p_min: np.ndarray
    p_max: np.ndarray
    low: np.ndarray
    high: np.ndarray


class AfterOutages:
    """Finds the `Slopes` of one system's `limits` after outages."""

    def __init__(self, system: System, limits: LimitSet) -> None:
        self._system, self._limits = system, limits
        self._schedules: dict[Outage, ca.Function] = {}
        self._rated = BranchLoading(system.network, np.arange(len(system.grid.ends)))

    def slopes(self, point: Points, case: Outage, columns: Sequence[int]) -> Slopes | None:
        """For these columns of the limits. None if the engine finds no power flow."""
        system, limits = self._system, self._limits
        on, conditions = system.grid_after(case), cases.conditions(system, point, [case])
        if not (state := grid.states(on, *conditions)).converged[0]:
            return None
        after = cases.with_flows(system, point, [case], conditions[0], state)
        linearised = Linearised(on, *conditions, state)
        value = limits.measure(after)[0, columns]
        sense = np.where(limits.lower[columns] - value > value - limits.upper[columns], -1.0, 1.0)
        gradients = (linearised.gradient(self._figure(*limits.places[k], after, linearised)) for k in columns)
        by = grid.Gradient._make((np.array(field).T * sense).T for field in zip(*gradients, strict=True))
        return self._in_the_controls(point, case, state, 0.0, by, sense)

    def of_margin(self, point: Points, case: Outage) -> tuple[float, Slopes] | None:
        """The margin over `System.loading_scale`, and the slopes of its shortfall. None if it has no gradient."""
        on, conditions = self._system.grid_after(case), cases.conditions(self._system, point, [case])
        end = grid.collapse(on, *conditions)
        if end.stop not in (Stop.NOSE, Stop.LIMIT_INDUCED, Stop.FLOOR) or end.margin == -1:
            return None
        by = grid.Gradient._make(-field[None] for field in grid.margin_gradient(on, *conditions, end))
        return end.margin, self._in_the_controls(point, case, end.state, end.margin, by, np.full(1, -1.0))

    def _in_the_controls(
        self, point: Points, case: Outage, state: grid.States, loading: float, by: grid.Gradient, sense: np.ndarray
    ) -> Slopes:
        """From the engine's gradients at a state, a row for each limit."""
        system, on = self._system, self._system.grid_after(case)
        through = self._schedule(case).call([point.p[0], point.q[0], 0, 0, 0, loading, by.p.T, by.q.T])
        p, static_q, *of_changes = (each.full().T for each in through)
        branch, side = system.grid.taps[: len(system.built_ratio)].T
        ratio, sizes = by.ratio[:, branch, side] / point.ratio[0], by.susceptance[:, system.grid.switched]
        at = on.terminals[:, 0]
        of_settings = by.q[:, at] * np.abs(state.voltage[0, at]) ** on.regulators.kind * ~on.is_tap
        on_limits = of_settings * (state.bound < 0), of_settings * (state.bound > 0)
        controls = p + static_q * system.q_per_p, static_q, by.set_point, ratio, sizes * system.is_stepped
        return Slopes._make([*controls, sense, *of_changes, *on_limits])

    def _figure(self, limit: Limit, place: int, after: cases.CaseStates, linearised: Linearised) -> Figure:
        """The limited quantity."""
        ends, row, magnitude = self._system.grid.ends, limit.rows[place], np.abs(after.voltage[0])
        weights, (by_magnitude, by_angle) = np.zeros(ends.shape, complex), np.zeros((2, len(magnitude)))
        match limit.quantity:
            case Quantity.VOLTAGE:
                by_magnitude[row] = magnitude[row]
                return Figure(by_magnitude)
            case Quantity.ANGLE:
                by_angle[ends[row]] = 1, -1
                return Figure(by_magnitude, by_angle)
            case Quantity.SHORTFALL:  # of which only the losses can change
                return linearised.of_flows(weights + 1)
            case Quantity.FLOW:
                power = np.array([after.from_power[0, row], after.to_power[0, row]])
                to_current = self._rated.rated_vm[:, row] / magnitude[ends[row]]
                load = np.abs(power) * np.nan_to_num(to_current, nan=1.0) * self._rated.is_terminal[:, row]
                if load[side := load.argmax()]:
                    weights[row, side] = load[side] / power[side]
                    by_magnitude[ends[row, side]] = -load[side] * np.isfinite(to_current[side])
                flows = linearised.of_flows(weights)
                return flows._replace(by_magnitude=flows.by_magnitude + by_magnitude)
        raise NotImplementedError(f"{limit.quantity} has no gradient after an outage")

    def _schedule(self, case: Outage) -> ca.Function:
        """From weights on what each node injects at a loading, to the slopes by the outputs and three `Changes`."""
        if (case := cases.alike(case)) not in self._schedules:
            algebra, units, nodes = Symbols(self._system), len(self._system.node), self._system.grid.nodes
            data = [ca.MX.sym("x", size) for size in (units, units, nodes, units, units)]
            algebra.changes, weights = Changes(*data[2:]), [ca.MX.sym("weight", nodes) for _ in "pq"]
            given, loading = injections(algebra, case, data[0], data[1]), ca.MX.sym("loading")
            more = added(algebra, case, given, loading)
            weighted = ca.dot(given.p + more.p, weights[0]) + ca.dot(given.q + more.q, weights[1])
            slopes = [ca.gradient(weighted, each) for each in data]
            self._schedules[case] = ca.Function("slopes", [*data, loading, *weights], slopes)
        return self._schedules[case]
