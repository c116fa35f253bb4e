"""The equations in polar voltages, as IPOPT takes them."""

from collections.abc import Mapping
from typing import NamedTuple

import casadi as ca
import numpy as np
import scipy.sparse as sp

from vscopf.core.controls import SHUNT, TAP
from vscopf.core.equations import Copies, secure_dispatch
from vscopf.core.outages import INTACT, Outage
from vscopf.core.points import Points
from vscopf.core.program import Expression, State, Voltages
from vscopf.core.quantities import Limit
from vscopf.core.terms import TERMS
from vscopf.engine.injections import NO_ROOM, Changes, live_nodes
from vscopf.solvers.hybrid.holding import CopyNames, Holding
from vscopf.solvers.pieces import CHORDS_A_FUEL, Pieces, Shape
from vscopf.solvers.symbolic.forms import FORMS
from vscopf.solvers.symbolic.program import pick, summing
from vscopf.study.problem import Problem

_GRADIENT = 10.0  # about how steep the objective is once scaled. IPOPT scales down only what is above 100
_LOWEST_VOLTAGE, _LEAST_RATIO = 0.2, 0.2  # in a copy: they keep IPOPT away from zero

MAGNITUDE, ANGLE = CopyNames.of(INTACT, False)[:2]


class Kept(NamedTuple):
    """Where one of the problem's limits went, so that its multiplier can be found."""

    limit: Limit
    case: Outage
    places: np.ndarray  # among `limit.rows`
    positions: np.ndarray  # among the variables or the constraints
    is_variable: bool
    slope: float = 1.0  # of that bound, per unit of the limit; negative where the constraint is a lower limit negated


class Polar(Holding):
    """The exact model with some `copies`.

    Each limit of a copy has a *slack variable*, by which it can be passed. That is normally fixed: at zero, or a little
    below to tighten the limit. `monitored` says, by column of the limits after outages, which of them the copies keep.
    """

    def __init__(self, problem: Problem, pieces: Pieces, copies: Copies, monitored: np.ndarray) -> None:
        super().__init__(problem)
        self.pieces = pieces
        self.copies = copies
        self.monitored = monitored
        self.slack_variables: dict[tuple[Outage, Limit], int] = {}  # their positions
        self.kept: list[Kept] = []
        self.totals: dict[str, tuple[np.ndarray, float]] = {}  # by variable: a headroom's weights on P, and constant
        self.fuel: Expression = 0
        self.fuel_rows: list[int] = []  # the constraints that belong to it
        self.scale = self._scale_of(problem.objective.weights)  # IPOPT sees the objective over this
        self._fuel_scale = self.scale / pieces.weight if pieces.weight else self._scale_of({"cost": 1.0})
        nodes, units = self.system.grid.nodes, len(self.system.units.node)
        sizes = nodes, units, units, *[len(self.system.regulation.node)] * 2
        self.changes = Changes(
            *(self.parameter(f"more {name}", size) for name, size in zip(Changes._fields, sizes, strict=True))
        )

        self.intact = secure_dispatch(self, problem, copies)
        self.value = self.objective(problem.objective, self.intact)
        self.merit = self._merit()

    def _scale_of(self, weights: Mapping[str, float]) -> float:
        return (
            max(sum(weight * TERMS[name].slope(self.problem.study) for name, weight in weights.items()), 1e-9)
            / _GRADIENT
        )

    def _merit(self) -> Expression:
        """What IPOPT minimises: the scaled objective, and penalties whose weights each solve gives."""
        passed = ca.sum1(pick(self.variables.joined(), list(self.slack_variables.values())))
        merit = self.parameter("weight") * self.value / self.scale + self.parameter("price of slack variables") * passed
        return merit + self.parameter("switching penalty") * ca.sum1(self.either_or)

    def point(self, values: Mapping[str, np.ndarray], static_q: np.ndarray) -> Points:
        """The intact network at these values of the variables, without its flows."""
        q = self.system.plants.share(static_q, values["plant q"][None])[0]
        voltage = values[MAGNITUDE] * np.exp(1j * values[ANGLE])
        return Points.without_flows(values["p"], q, voltage, values[TAP], values[SHUNT])

    def form_of(self, name: str, intact: State) -> Expression:
        return FORMS[name].smooth(self, intact)

    def linear(self, expression: Expression) -> tuple[sp.csr_array, np.ndarray]:
        changes = ca.vertcat(*self.changes)
        return super().linear(ca.substitute(ca.SX(expression), changes, ca.SX.zeros(changes.numel())))

    def _slack_variable(self, case: Outage, limit: Limit) -> Expression:
        name = f"slack variable {len(self.slack_variables)}"
        variable = self.variable(name, np.zeros(1), 0.0)
        self.slack_variables[case, limit] = self.positions[name].item()
        return variable

    def voltages(self, case: Outage, loaded: bool, low: np.ndarray, high: np.ndarray) -> Voltages:
        grid = self.system.grid
        live = live_nodes(self.system, case)
        start = self.system.grids.unloaded_angles
        fixed = grid.reference if case == INTACT and not loaded else ~live
        names, low = CopyNames.of(case, loaded), low if case == INTACT and not loaded else low.clip(min=_LOWEST_VOLTAGE)
        magnitude = self.variable(names.magnitude, np.where(live, low, 1), np.where(live, high, 1), start=1.0)
        angle = self.variable(names.angle, np.where(fixed, start, -np.inf), np.where(fixed, start, np.inf), start)
        shares, sizes, settings = self._settings(case, loaded)
        near, far = (pick(magnitude, grid.ends[:, side]) * each for side, each in enumerate(self.behind_taps(shares)))
        across = pick(angle, grid.ends[:, 0]) - pick(angle, grid.ends[:, 1])
        squared = magnitude**2
        both = near * far
        nodes, of_current = self.shunt_places
        cos = both * ca.cos(across)
        sin = both * ca.sin(across)
        at_nodes = summing(nodes, grid.nodes)
        switched_q = squared * (at_nodes @ (sizes * ~of_current)) + magnitude * (at_nodes @ (sizes * of_current))
        return Voltages(squared, near**2, far**2, cos, sin, switched_q, settings, magnitude, angle)

    def _settings(self, case: Outage, loaded: bool) -> tuple[list[Expression], Expression, Expression]:
        """A copy's `tap_shares`, the size of each of `Regulation.shunts`, and `Voltages.settings`."""
        regulation, shares = self.system.regulation, self.tap_shares()
        sizes = ca.vertcat(self.susceptance, ca.SX.zeros(len(regulation.shunts) - self.susceptance.numel()))
        for column in regulation.column[regulation.lost_converters(case)].tolist():
            sizes[column] = 0
        if len(moving := self.moving(case, loaded)):
            is_tap = regulation.is_tap[moving]
            own = self.variable(
                CopyNames.of(case, loaded).settings, np.where(is_tap, _LEAST_RATIO, -np.inf), np.inf, is_tap
            )
            for k, column in enumerate(regulation.column[moving].tolist()):
                if is_tap[k]:
                    shares[column] = 1 / own[k]
                else:
                    sizes[column] = own[k]
        others = zip(
            regulation.is_tap[~regulation.is_plant], regulation.column[~regulation.is_plant].tolist(), strict=True
        )
        return shares, sizes, ca.vertcat(ca.SX(0, 1), *(1 / shares[k] if tap else sizes[k] for tap, k in others))

    def keep_as_bounds(self, limit: Limit, name: str) -> None:
        super().keep_as_bounds(limit, name)
        self.kept.append(Kept(limit, INTACT, np.arange(len(limit.rows)), self.positions[name][limit.rows], True))

    def _is_monitored(self, limit: Limit) -> np.ndarray:
        return self.monitored[self.problem.outage_limits.columns[limit]]

    def keep_between(self, limit: Limit, state: State, values: Expression, places: np.ndarray) -> None:
        lower, upper = limit.lower[places] / limit.scale, limit.upper[places] / limit.scale
        if state.case == INTACT:
            self.kept.append(Kept(limit, INTACT, places, self.require(values, lower, upper), False))
        elif (monitored := self._is_monitored(limit)[places]).any():
            slack_variable = self._slack_variable(state.case, limit)
            for sense, bound in (1, upper), (-1, lower):
                chosen = np.flatnonzero(monitored & np.isfinite(bound))
                rows = self.require(sense * (pick(values, chosen) - bound[chosen]) - slack_variable, -np.inf, 0)
                self.kept.append(Kept(limit, state.case, places[chosen], rows, False, slope=sense))

    def keep_voltage(self, limit: Limit, state: State) -> None:
        if state.case == INTACT:
            return self.keep_variable(limit, state, MAGNITUDE)
        places = np.flatnonzero(live_nodes(self.system, state.case)[limit.rows])
        return self.keep_between(limit, state, pick(state.voltages.magnitude, limit.rows[places]), places)

    def keep_flow(self, limit: Limit, state: State) -> None:
        nodes, rated_vm = self.system.network.ends[limit.rows].T, self.system.network.rated_vm[limit.rows].T
        rating = limit.upper / limit.scale
        slack_variable = 0
        kept = self.rated_ends(limit, state.case)
        if state.case != INTACT:
            kept &= self._is_monitored(limit)
            slack_variable = self._slack_variable(state.case, limit)
        for side, (p, q) in enumerate([state.flows[:2], state.flows[2:]]):
            for of_current in False, True:
                places = np.flatnonzero(kept[side] & (np.isfinite(rated_vm[side]) == of_current))
                squared = pick(p, limit.rows[places]) ** 2 + pick(q, limit.rows[places]) ** 2
                if of_current:
                    at_end = pick(state.voltages.squared, nodes[side, places])
                    squared = squared * rated_vm[side, places] ** 2 / at_end
                # Divided by the rating, its error is twice the error in per unit of power.
                rows = self.require(squared / rating[places] - 2 * slack_variable, -np.inf, rating[places])
                self.kept.append(Kept(limit, state.case, places, rows, False, slope=2.0))

    def keep_angle(self, limit: Limit, state: State) -> None:
        places = np.flatnonzero(self.in_service(limit.rows, state.case).all(axis=0))
        near, far = self.system.grid.ends[limit.rows[places]].T
        self.keep_between(limit, state, pick(state.voltages.angle, near) - pick(state.voltages.angle, far), places)

    def share(self, wanted: Expression, room: Expression, units: np.ndarray) -> Expression:
        least, most = self.span(wanted)
        # Nothing to share can still have a price: that of more load at a bus that is cut off.
        if most < 0 or (most == 0 and not (least == 0 and self._rises_with_load(wanted))):
            return 0
        # As a variable of its own, the total keeps the Hessian sparse.
        name = f"room {len(self.totals)}"
        weights, constant = self.linear(ca.sum1(room))
        total = self.variable(name, np.zeros(1), np.inf)
        self.require(total - ca.sum1(room))
        self.totals[name] = weights.toarray()[0, self.positions["p"]], constant.item()
        return room * ca.fmin((wanted if least >= 0 else ca.fmax(wanted, 0)) / (total + NO_ROOM), 1)

    def _rises_with_load(self, expression: Expression) -> bool:
        return float(ca.evalf(ca.sum1(ca.gradient(expression, self.changes.load)))) > 0

    def in_proportion(self, wanted: Expression, room: Expression, units: np.ndarray, fits: bool) -> Expression:
        room = (room if fits else self.positive(room)) * units
        share = self.variable(
            f"share {len(self.variables)}", np.array([-np.inf]), np.inf
        )  # it keeps the Hessian sparse
        self.require(share * (ca.sum1(room) + NO_ROOM) - wanted)
        return share * room

    def loading_in(self, case: Outage) -> Expression:
        (margin,) = self.problem.margin_limit
        least, _ = self.problem.loading
        study = self.problem.study
        loading = self.loading
        if not study.follows_min_margin(case):  # where it can, it moves with the other, so that one price covers both
            own = study.required(case) / self.system.loading_scale
            loading = own if self.problem.loading.is_free else loading + own - least / self.system.loading_scale
        return loading - self._slack_variable(case, margin)

    def fuel_cost(self, p: Expression) -> Expression:
        """A unit in `pieces.units` has the coefficients of its `Shape` as parameters: see `shape_parameters`."""
        size = self._fuel_scale
        for u, cost in enumerate(self.pieces.costs):
            p_mw = p[u] * self.system.base_mva
            if cost.uncertainty:
                self.fuel += cost.uncertainty.smooth(p_mw, ca)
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
        idle = slope, intercept - self._fuel_scale  # well below the first line, so it never binds
        slopes, intercepts = np.array([*shape.lines, *[idle] * count][:count]).T
        return {
            f"polynomial {u}": np.pad(shape.polynomial, (0, terms - len(shape.polynomial)))[::-1],
            f"ripple {u}": np.array([shape.amplitude, shape.frequency, shape.origin]),
            f"slopes {u}": slopes,
            f"intercepts {u}": intercepts,
        }
