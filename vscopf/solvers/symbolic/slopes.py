"""How the margin and the limits after an outage move with the operating point, by the engine's AC gradients."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from vscopf.core import quantities
from vscopf.core.limits import LimitSet
from vscopf.core.outages import Outage
from vscopf.core.points import CaseStates, Points
from vscopf.core.quantities import Limit
from vscopf.engine import cases, grid
from vscopf.engine.grid import Stop
from vscopf.engine.grid.sensitivity import Figure, Gradient, Linearised, margin_gradient
from vscopf.engine.system import System
from vscopf.solvers.symbolic.schedule import Schedule


class Slopes(NamedTuple):
    """The derivatives of the excess over some limits, per unit. Each array has a row for each limit."""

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
        self._system = system
        self._limits = limits
        self._schedule = Schedule(system)

    def slopes(self, point: Points, case: Outage, columns: Sequence[int]) -> Slopes | None:
        """The slopes of these columns of the limits. None if the engine finds no power flow."""
        system, limits = self._system, self._limits
        on, conditions = system.grids.after(case), cases.conditions(system, point, [case])
        state = grid.states(on, *conditions)
        if not state.converged[0]:
            return None
        after = cases.with_flows(system, point, [case], conditions[0], state)
        linearised = Linearised(on, *conditions, state)
        value = limits.measure(after)[0, columns]
        sense = np.where(limits.lower[columns] - value > value - limits.upper[columns], -1.0, 1.0)
        gradients = (linearised.gradient(self._figure(*limits.places[k], after, linearised)) for k in columns)
        by = Gradient._make((np.array(field).T * sense).T for field in zip(*gradients, strict=True))
        return self._in_the_controls(point, case, state, 0.0, by, sense)

    def of_margin(self, point: Points, case: Outage) -> tuple[float, Slopes] | None:
        """The margin over `System.loading_scale`, and the slopes of its shortfall. None if it has no gradient."""
        on, conditions = self._system.grids.after(case), cases.conditions(self._system, point, [case])
        end = grid.collapse(on, *conditions)
        if end.stop not in (Stop.NOSE, Stop.LIMIT_INDUCED, Stop.FLOOR) or end.margin == -1:
            return None
        by = Gradient._make(-field[None] for field in margin_gradient(on, *conditions, end))
        return end.margin, self._in_the_controls(point, case, end.state, end.margin, by, np.full(1, -1.0))

    def _in_the_controls(
        self, point: Points, case: Outage, state: grid.States, loading: float, by: Gradient, sense: np.ndarray
    ) -> Slopes:
        """The slopes that follow from the engine's gradients at a state, which have a row for each limit."""
        system = self._system
        on = system.grids.after(case)
        schedule = self._schedule.slopes(case, point, 0.0, loading, by.p, by.q)
        branch, side = system.grid.taps[: len(system.grids.built_ratio)].T
        node = on.terminals[:, 0]  # of each regulator
        of_settings = np.where(on.is_tap, 0.0, by.q[:, node] * np.abs(state.voltage[0, node]) ** on.regulators.kind)
        return Slopes(
            p=schedule.p + schedule.q * system.units.q_per_p,
            static_q=schedule.q,
            magnitude=by.set_point,
            ratio=by.ratio[:, branch, side] / point.ratio[0],
            susceptance=np.where(system.control.is_stepped, by.susceptance[:, system.grid.switched], 0.0),
            sense=sense,
            load=schedule.load,
            p_min=schedule.p_min,
            p_max=schedule.p_max,
            low=np.where(state.bound < 0, of_settings, 0.0),
            high=np.where(state.bound > 0, of_settings, 0.0),
        )

    def _figure(self, limit: Limit, place: int, after: CaseStates, linearised: Linearised) -> Figure:
        """The limited quantity."""
        network = self._system.network
        ends, row = network.ends, limit.rows[place]
        magnitude = np.abs(after.voltage[0])
        weights = np.zeros(ends.shape, complex)
        by_magnitude, by_angle = np.zeros((2, len(magnitude)))
        match limit.quantity:
            case quantities.voltage:
                by_magnitude[row] = magnitude[row]
                return Figure(by_magnitude)
            case quantities.angle:
                by_angle[ends[row]] = 1, -1
                return Figure(by_magnitude, by_angle)
            case quantities.shortfall:  # of which only the losses can change
                return linearised.of_flows(weights + 1)
            case quantities.flow:
                power = np.array([after.from_power[0, row], after.to_power[0, row]])
                to_current = network.rated_vm[row] / magnitude[ends[row]]
                load = np.abs(power) * np.nan_to_num(to_current, nan=1.0) * network.has_bus[ends[row]]
                side = load.argmax()
                if load[side]:
                    weights[row, side] = load[side] / power[side]
                    by_magnitude[ends[row, side]] = -load[side] * np.isfinite(to_current[side])
                flows = linearised.of_flows(weights)
                return flows._replace(by_magnitude=flows.by_magnitude + by_magnitude)
        raise NotImplementedError(f"{limit.quantity} has no gradient after an outage")
