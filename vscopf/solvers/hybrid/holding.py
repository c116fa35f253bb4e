"""The regulators in IPOPT's copies of the network: how they share a demand, and when they let go of a voltage."""

from typing import NamedTuple

import casadi as ca
import numpy as np

from vscopf.core.controls import SHUNT
from vscopf.core.outages import Outage
from vscopf.core.program import Expression, State
from vscopf.engine.injections import regulator_limits
from vscopf.engine.regulators.sharing import without_last_limit
from vscopf.solvers.symbolic.program import SymbolicProgram, pick, summing
from vscopf.study.problem import Problem

_WIDEST_SPAN = 10.0  # per unit: a distance from a limit is measured in the range, or in this


class CopyNames(NamedTuple):
    """The names of a copy's variables."""

    magnitude: str
    angle: str
    settings: str  # of its `SymbolicProgram.moving` regulators
    demand: str  # this and the rest are by held node: on regulators that share it,
    effort: str  # and where they switch, `Holders.effort`, and the voltage above and below the set point
    above: str
    below: str

    @classmethod
    def of(cls, case: Outage, loaded: bool) -> "CopyNames":
        """The names in a case, at today's load or `loaded`."""
        copy = f"{case.name}, loaded" if loaded else case.name
        return cls._make(f"{field} ({copy})" for field in cls._fields)


class Holders(NamedTuple):
    """Some regulators, by the nodes that they hold."""

    nodes: np.ndarray
    members: np.ndarray  # the regulators
    group: np.ndarray  # by member: its place in `nodes`
    sense: np.ndarray  # by member

    def effort(self, settings: Expression) -> Expression:
        """By node: the sum of its regulators' settings, each counted in the direction that raises the voltage."""
        return summing(self.group, len(self.nodes)) @ (pick(ca.SX(settings), self.members) * self.sense)

    def total(self, by_member: np.ndarray) -> np.ndarray:
        """The sum over each node's members."""
        return np.bincount(self.group, by_member, len(self.nodes))

    def bound(self, bound: np.ndarray) -> np.ndarray:
        """By node, from the engine's bounds by regulator: the limit that all are on, or else 0."""
        own = bound[self.members]
        return np.where(self.total(own == 0), 0, np.sign(self.total(own))).astype(int)


class LimitRows(NamedTuple):
    """The constraints that hold a copy's regulators to their limits."""

    regulators: np.ndarray
    rows: np.ndarray
    towards_low: Expression  # positive for one on its lower limit, and negative on its upper


class Holding(SymbolicProgram):
    """The part of IPOPT's model that is about regulators. What changes from solve to solve is in `parameters`."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.parameters: dict[str, Expression] = {}
        self.switching: dict[tuple[Outage, bool], Holders] = {}  # by copy: those that hold, or else sit on a limit
        self.sharing: dict[tuple[Outage, bool], Holders] = {}
        self.either_or: Expression = ca.SX(1, 1)  # products of two factors, never negative, that should be zero
        self.limit_rows: list[LimitRows] = []
        # The variables whose lower and upper bounds the sharing keeps already. With both, IPOPT has no interior.
        self.kept_by_sharing = np.zeros(0, int), np.zeros(0, int)

    def parameter(self, name: str, size: int = 1) -> Expression:
        """Symbols whose values each solve gives, or leaves at zero."""
        return self.parameters.setdefault(name, ca.SX.sym(name, size))

    def _holders(self, case: Outage, members: np.ndarray) -> Holders:
        nodes, group = np.unique(self.system.regulation.held(case)[members], return_inverse=True)
        return Holders(nodes, members, group, self.system.regulation.sense[members])

    def share_demands(self, state: State, intact: State) -> None:
        regulation = self.system.regulation
        members, low, high = self.holding(state.case)
        held, is_slow = regulation.held(state.case)[members], ~regulation.is_fast[members]
        shared = (np.bincount(held)[held] > 1) & ~(is_slow & (state is intact))
        if not shared.any():
            return
        members, is_slow = members[shared], is_slow[shared]
        holders = self.sharing[state.case, state.loaded] = self._holders(state.case, members)
        weight, built = self.system.grids.after(state.case).regulators.weight[members], regulation.is_tap[members]
        low, high = np.add(without_last_limit(held[shared], weight, low[shared] - built, high[shared] - built), built)
        demand = self.variable(
            CopyNames.of(state.case, state.loaded).demand, np.full(len(holders.nodes), -np.inf), np.inf
        )
        asked = pick(demand, holders.group) * weight + pick(self.settings_in(intact), members) * is_slow
        within = ca.fmin(ca.fmax(asked, pick(self.changes.low, members) + low), pick(self.changes.high, members) + high)
        self.require(pick(self.settings_in(state), members) - within)
        if state is intact:
            sizes = self.positions[SHUNT][regulation.column[regulation.is_fast & ~regulation.is_plant]]
            at = np.r_[self.positions["plant q"][regulation.node[regulation.is_plant]], sizes][members]
            self.kept_by_sharing = at[np.isfinite(low)], at[np.isfinite(high)]

    def hold_voltages(self, state: State, intact: State) -> None:
        regulation, case = self.system.regulation, state.case
        grid, rise = self.system.grids.after(case), state.voltages.magnitude - intact.voltages.magnitude
        self.require(pick(rise, np.flatnonzero(grid.slack)))
        self.require(pick(state.voltages.angle - intact.voltages.angle, np.flatnonzero(grid.reference)))

        nodes, rows = self.fix_idle_plants(state)
        acting, _, fixed = regulator_limits(self.system, case)
        (idle,) = (acting & regulation.is_plant & np.isin(regulation.node, nodes)).nonzero()
        at = regulation.node[idle]
        self.limit_rows.append(
            LimitRows(idle, rows[nodes.searchsorted(at)], pick(rise - state.plant_q, at) + fixed[idle])
        )

        # A loaded copy gains nothing from a lower voltage, unless that lowers a load or a tap brings it about.
        members, low, high = self.holding(case)
        exact = ~regulation.is_fast[members] | (not state.loaded or len(self.system.loads.dependent.node) > 0)
        for chosen, keep in (~exact, self._stay_below), (exact, self._switch):
            holders = self._holders(case, members[chosen])
            ends = np.sort(holders.sense * [low[chosen], high[chosen]], axis=0)
            least, most = holders.total(ends[0]), holders.total(ends[1])
            effort, its_rise = holders.effort(self.settings_in(state)), pick(rise, holders.nodes)
            rows = keep(state, holders, effort, its_rise, least, most)
            towards_low = its_rise - effort + (np.nan_to_num(least) / 2 + np.nan_to_num(most) / 2)
            self.limit_rows.append(LimitRows(holders.members, rows[holders.group], pick(towards_low, holders.group)))

    def _stay_below(
        self, state: State, holders: Holders, effort: Expression, rise: Expression, low: np.ndarray, high: np.ndarray
    ) -> np.ndarray:
        """Below the upper limit, and not above the set point. That relaxes the rule; the engine judges the answer."""
        rows = self.require(effort, -np.inf, high)
        self.require(rise, np.where(np.isinf(high), 0, -np.inf), 0)
        return rows

    def _switch(
        self, state: State, holders: Holders, effort: Expression, rise: Expression, low: np.ndarray, high: np.ndarray
    ) -> np.ndarray:
        """A voltage is above its set point only at the lower limit, and below it only at the upper."""
        names, count = CopyNames.of(state.case, state.loaded), len(holders.nodes)
        if state.loaded and not count:
            return np.zeros(0, int)
        within, span = self.variable(names.effort, low, high), np.minimum(high - low, _WIDEST_SPAN)
        above = self.variable(names.above, np.zeros(count), np.where(np.isinf(low), 0, np.inf))
        below = self.variable(names.below, np.zeros(count), np.where(np.isinf(high), 0, np.inf))
        supplied = self.require(effort - within)
        self.require(rise - above + below)
        self.switching[state.case, state.loaded] = holders
        undecided = 1.0 if state.loaded else self.parameter(f"undecided ({state.case.name})", count)
        for off_set_point, sense, limit in (above, -1, low), (below, 1, high):
            rows = np.flatnonzero(np.isfinite(limit))
            off_limit = -sense * (pick(within, rows) - limit[rows]) / span[rows]
            self.either_or = ca.vertcat(self.either_or, pick(undecided * off_set_point, rows) * off_limit)
        return supplied
