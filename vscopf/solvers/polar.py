"""The equations in polar voltages, as IPOPT takes them."""

from typing import NamedTuple

import casadi as ca
import numpy as np
import scipy.sparse as sp

from vscopf.formulation.injections import NO_ROOM, Changes, live_nodes, plants
from vscopf.formulation.limits import Flows, Limit
from vscopf.formulation.objectives import TERMS
from vscopf.formulation.problem import Problem
from vscopf.formulation.program import Expression, Program, State, Voltages, pick
from vscopf.model.outages import INTACT, Outage
from vscopf.solvers.pieces import CHORDS_A_FUEL, Pieces, Shape

_WIDEST_SPAN = 10.0  # per unit: a plant's distance from a limit is measured in its range, or in this


def voltage_names(case: Outage, loaded: bool) -> tuple[str, str]:
    """Of a copy's variables: its magnitudes and its angles."""
    copy = f"{case.name}, loaded" if loaded else case.name
    return f"magnitude ({copy})", f"angle ({copy})"


def plant_names(case: Outage) -> tuple[str, str, str]:
    """Of a copy's variables at today's load: its plants' Q, and their voltages above and below the set points."""
    return f"plant q ({case.name})", f"above ({case.name})", f"below ({case.name})"


class Kept(NamedTuple):
    """Where one of the problem's limits went, so that its multiplier can be found."""

    limit: Limit
    case: Outage
    places: np.ndarray  # among `limit.rows`
    positions: np.ndarray  # among the variables or the constraints
    is_variable: bool
    slope: float = 1.0  # of that bound, per unit of the limit; negative where the constraint is a lower limit negated


class Supplied(NamedTuple):
    """The constraints that hold a copy's plants to their reactive limits."""

    nodes: np.ndarray
    held: np.ndarray  # bool: whether the node has a plant in this copy
    rows: np.ndarray
    leaning: Expression  # positive for a plant at Qmin, and negative at Qmax


class Polar(Program):
    """The exact model. What changes from solve to solve is in `parameters`, by name.

    Each kind of limit of a copy can be passed by a *relief*, a variable that is normally fixed: at zero, or a little
    below to tighten the limit. Minimising the reliefs instead of the objective finds the point closest to secure.
    """

    def __init__(self, problem: Problem, pieces: Pieces, watched: np.ndarray) -> None:
        super().__init__(problem.system)
        self.problem, self.pieces = problem, pieces
        self._watched = watched  # by column of the limits after outages: the copies leave out the others
        self.parameters: dict[str, Expression] = {}
        self.reliefs: dict[tuple[Outage, str], int] = {}  # by case and limit, the variable's position
        self.plants: dict[Outage, np.ndarray] = {}  # by case at today's load, the nodes of the plants that can switch
        self.either_or: list[Expression] = []  # products of two factors, never negative, that should be zero
        self.kept: list[Kept] = []
        self.supplied: list[Supplied] = []
        self.totals: dict[str, tuple[np.ndarray, float]] = {}  # by variable: a headroom's weights on P, and constant
        self.fuel: Expression = 0
        self.fuel_rows: list[int] = []  # the constraints that belong to it
        slope = sum(weight * TERMS[name].slope(self.system) for name, weight in problem.objective.weights.items())
        self.scale = max(slope, 1e-9) / 10  # IPOPT sees the objective over this, so with gradients of about 10
        nodes, units = self.system.grid.nodes, len(self.system.node)
        self.changes = Changes(
            self.parameter("load", nodes), self.parameter("Pmin", units), self.parameter("Pmax", units)
        )

    def parameter(self, name: str, size: int = 1) -> Expression:
        """Symbols whose values each solve gives, or leaves at zero."""
        return self.parameters.setdefault(name, ca.SX.sym(name, size))

    def linear(self, expression: Expression) -> tuple[sp.csr_array, np.ndarray]:
        changes = ca.vertcat(*self.changes)
        return super().linear(ca.substitute(ca.SX(expression), changes, ca.SX.zeros(changes.numel())))

    def _relief(self, case: Outage, of: str) -> Expression:
        name = f"relief of {of} ({case.name})"
        relief = self.variable(name, np.zeros(1), 0.0)
        self.reliefs[case, of] = self.positions[name].item()
        return relief

    def voltages(self, case: Outage, loaded: bool, low: np.ndarray, high: np.ndarray) -> Voltages:
        grid, live, start = self.system.grid, live_nodes(self.system, case), self.system.unloaded_angles
        fixed = grid.slack if case == INTACT and not loaded else ~live
        magnitude_name, angle_name = voltage_names(case, loaded)
        magnitude = self.variable(magnitude_name, np.where(live, low, 1), np.where(live, high, 1), start=1.0)
        angle = self.variable(angle_name, np.where(fixed, start, -np.inf), np.where(fixed, start, np.inf), start)
        from_ratio, to_ratio = self.inverse_ratios()
        near, far = pick(magnitude, grid.ends[:, 0]) * from_ratio, pick(magnitude, grid.ends[:, 1]) * to_ratio
        across = pick(angle, grid.ends[:, 0]) - pick(angle, grid.ends[:, 1])
        squared, both = magnitude**2, near * far
        cos, sin = both * ca.cos(across), both * ca.sin(across)
        return Voltages(squared, near**2, far**2, cos, sin, squared * self.switched_susceptance(), magnitude, angle)

    def keep_variable(self, limit: Limit, name: str) -> None:
        super().keep_variable(limit, name)
        self.kept.append(Kept(limit, INTACT, np.arange(len(limit.rows)), self.positions[name][limit.rows], True))

    def _is_watched(self, limit: Limit) -> np.ndarray:
        return self._watched[self.problem.outage_limits.index.get_level_values("limit") == limit.name]

    def keep_voltage(self, limit: Limit, state: State) -> None:
        if state.case == INTACT:
            return self.keep_variable(limit, voltage_names(INTACT, False)[0])
        relief, live = self._relief(state.case, limit.name), live_nodes(self.system, state.case)[limit.rows]
        for sense, bound in (1, limit.upper), (-1, limit.lower):
            places = np.flatnonzero(live & np.isfinite(bound) & self._is_watched(limit))
            beyond = sense * (pick(state.voltages.magnitude, limit.rows[places]) - bound[places])
            rows = self.require(beyond - relief, -np.inf, 0)
            self.kept.append(Kept(limit, state.case, places, rows, False, slope=sense))
        return None

    def keep_flow(self, limit: Limit, state: State) -> None:
        flows, rating = Flows(self.system.network, limit.rows), limit.upper / limit.scale
        relief = 0 if state.case == INTACT else self._relief(state.case, limit.name)
        in_service = live_nodes(self.system, state.case)[flows.nodes] & ~np.isin(limit.rows, state.case.branches)
        if state.case != INTACT:
            in_service &= self._is_watched(limit)
        for side, (p, q) in enumerate([state.flows[:2], state.flows[2:]]):
            for of_current in False, True:
                chosen = flows.is_terminal[side] & in_service[side] & (np.isfinite(flows.rated_vm[side]) == of_current)
                places = np.flatnonzero(chosen)
                squared = pick(p, limit.rows[places]) ** 2 + pick(q, limit.rows[places]) ** 2
                if of_current:
                    at_end = pick(state.voltages.squared, flows.nodes[side, places])
                    squared = squared * flows.rated_vm[side, places] ** 2 / at_end
                # Divided by the rating, its error is twice the error in per unit of power.
                rows = self.require(squared / rating[places] - 2 * relief, -np.inf, rating[places])
                self.kept.append(Kept(limit, state.case, places, rows, False, slope=2.0))

    def keep_angle(self, limit: Limit, state: State) -> None:
        near, far = self.system.grid.ends[limit.rows].T
        across = pick(state.voltages.angle, near) - pick(state.voltages.angle, far)
        rows = self.require(across, limit.lower / limit.scale, limit.upper / limit.scale)
        self.kept.append(Kept(limit, state.case, np.arange(len(rows)), rows, False))

    def keep_shortfall(self, limit: Limit, state: State) -> None:
        if self._is_watched(limit).any():
            rows = self.require(self.shortfalls(state) - self._relief(state.case, limit.name), -np.inf, 0)
            self.kept.append(Kept(limit, state.case, np.zeros(len(rows), int), rows, False))

    def share(self, wanted: Expression, room: Expression, units: np.ndarray) -> Expression:
        least, most = self.span(wanted)
        # Nothing to share can still have a price: that of more load at a bus that is cut off.
        if most < 0 or (most == 0 and not (least == 0 and self._rises_with_load(wanted))):
            return 0
        # As a variable of its own, the total keeps the Hessian sparse.
        name, (weights, constant) = f"room {len(self.totals)}", self.linear(ca.sum1(room))
        total = self.variable(name, np.zeros(1), np.inf)
        self.require(total - ca.sum1(room))
        self.totals[name] = weights.toarray()[0, self.positions["p"]], constant.item()
        return room * ca.fmin((wanted if least >= 0 else ca.fmax(wanted, 0)) / (total + NO_ROOM), 1)

    def _rises_with_load(self, expression: Expression) -> bool:
        return float(ca.evalf(ca.sum1(ca.gradient(expression, self.changes.load)))) > 0

    def loading_in(self, case: Outage) -> Expression:
        return self.loading - self._relief(case, "margin")

    def hold_voltages(self, state: State, intact: State) -> None:
        grid, rise = self.system.grid_after(state.case), state.voltages.magnitude - intact.voltages.magnitude
        self.require(pick(rise, np.flatnonzero(grid.slack)))
        self.require(pick(state.voltages.angle - intact.voltages.angle, np.flatnonzero(grid.reference)))

        nodes, q_min, q_max = self.reactive_ranges(state.case)
        q, rise = pick(state.plant_q, nodes), pick(rise, nodes)
        fixed, ranged, rows = np.flatnonzero(q_max <= q_min), np.flatnonzero(q_max > q_min), np.zeros(len(nodes), int)
        rows[fixed] = self.require(pick(q, fixed), q_max[fixed], q_max[fixed])
        low, high = q_min[ranged], q_max[ranged]
        if state.loaded:
            # Below Qmax and at or below the set point. That relaxes the switching, so the engine judges each answer.
            rows[ranged] = self.require(pick(q, ranged), -np.inf, high)
            self.require(pick(rise, ranged), np.where(np.isinf(high), 0, -np.inf), 0)
        else:
            rows[ranged] = self._switch(state.case, nodes[ranged], pick(q, ranged), pick(rise, ranged), low, high)
        middle = np.nan_to_num(q_min) / 2 + np.nan_to_num(q_max) / 2
        self.supplied.append(Supplied(nodes, plants(self.system, state.case).held[nodes], rows, rise - q + middle))

    def _switch(
        self, case: Outage, nodes: np.ndarray, needed: Expression, rise: Expression, low: np.ndarray, high: np.ndarray
    ) -> np.ndarray:
        """A plant's voltage is above its set point only at Qmin, and below it only at Qmax. Returns the rows for Q."""
        q_name, above_name, below_name = plant_names(case)
        q, span = self.variable(q_name, low, high), np.minimum(high - low, _WIDEST_SPAN)
        above = self.variable(above_name, np.zeros(len(nodes)), np.where(np.isinf(low), 0, np.inf))
        below = self.variable(below_name, np.zeros(len(nodes)), np.where(np.isinf(high), 0, np.inf))
        supplied = self.require(needed - q)
        self.require(rise - above + below)
        self.plants[case] = nodes
        undecided = self.parameter(f"undecided ({case.name})", len(nodes))
        for off_set_point, sense, limit in (above, -1, low), (below, 1, high):
            rows = np.flatnonzero(np.isfinite(limit))
            off_limit = -sense * (pick(q, rows) - limit[rows]) / span[rows]
            self.either_or.append(pick(undecided * off_set_point, rows) * off_limit)
        return supplied

    def fuel_cost(self, p: Expression) -> Expression:
        """A unit in `pieces.units` has the coefficients of its `Shape` as parameters: see `shape_parameters`."""
        size = self.scale / self.pieces.weight
        for u, cost in enumerate(self.pieces.costs):
            p_mw = p[u] * self.system.base_mva
            if u not in self.pieces.corners:
                self.fuel += ca.polyval(ca.SX(ca.DM(cost.polynomial[::-1])), p_mw)
                continue
            terms, lines = self._room_for_shape(u)
            self.fuel += ca.polyval(self.parameter(f"polynomial {u}", terms), p_mw)
            amplitude, frequency, origin = ca.vertsplit(self.parameter(f"ripple {u}", 3))
            highest = self.variable(f"highest line {u}", np.array([-np.inf]), np.inf)
            line = self.parameter(f"slopes {u}", lines) * p_mw + self.parameter(f"intercepts {u}", lines)
            self.fuel_rows += self.require(highest - line / size, 0, np.inf).tolist()
            self.fuel += highest * size + amplitude * ca.sin(frequency * (p_mw - origin))
        return self.fuel

    def _room_for_shape(self, u: int) -> tuple[int, int]:
        """The most coefficients and lines that unit u's shapes get. Fewer lines still lie below the cost."""
        cost = self.pieces.costs[u]
        terms = max(len(fuel.cost.polynomial) for fuel in cost.fuel_ranges())
        return terms, 3 + 2 * len(cost.points) + CHORDS_A_FUEL * len(cost.fuels)

    def shape_parameters(self, u: int, shape: Shape) -> dict[str, np.ndarray]:
        """The values that give unit u this cost."""
        terms, count = self._room_for_shape(u)
        slope, intercept = shape.lines[0]
        idle = slope, intercept - self.scale / self.pieces.weight  # well below the first line, so it never binds
        slopes, intercepts = np.array([*shape.lines, *[idle] * count][:count]).T
        return {
            f"polynomial {u}": np.pad(shape.polynomial, (0, terms - len(shape.polynomial)))[::-1],
            f"ripple {u}": np.array([shape.amplitude, shape.frequency, shape.origin]),
            f"slopes {u}": slopes,
            f"intercepts {u}": intercepts,
        }
