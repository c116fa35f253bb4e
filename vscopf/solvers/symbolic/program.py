"""The core's `Program` in CasADi: variables and constraints, while they are being written down.

A solver subclasses it, and supplies the few things that it writes in its own way: IPOPT has polar voltages and is
exact, and the lower bound has their products and is convex.
"""

from abc import abstractmethod

import casadi as ca
import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from vscopf.core import quantities
from vscopf.core.controls import SHUNT, TAP
from vscopf.core.outages import INTACT, Outage
from vscopf.core.program import Expression, Injection, State, Voltages
from vscopf.core.quantities import Limit, When
from vscopf.core.study import StudyData
from vscopf.core.terms import Objective
from vscopf.engine.boxes import Box, device_box, output_box, static_q_box
from vscopf.engine.injections import Algebra, Injections, added, injections, live_nodes, regulator_limits, shortfalls
from vscopf.engine.regulators.regulation import STATCOM
from vscopf.study.problem import Problem

_HIGHEST_VOLTAGE = 2.0  # for a copy of the network that has no limits of its own
# The quantities for which `SymbolicProgram.keep` has a form.
_IN_ANY_CASE = (quantities.voltage, quantities.flow, quantities.angle)
_KNOWN_QUANTITIES = {
    When.TODAY: (
        *_IN_ANY_CASE,
        quantities.output,
        quantities.zone_depth,
        quantities.plant_q,
        quantities.static_q,
        quantities.compensation,
        quantities.term,
    ),
    When.AFTER_OUTAGE: (*_IN_ANY_CASE, quantities.shortfall),
}


def has_form(limit: Limit, study: StudyData) -> bool:
    """Whether `SymbolicProgram.keep` can write a limit down whole."""
    if limit.quantity is quantities.flow and (limit.lower > 0).any():  # a least flow is not convex
        return False
    if (
        limit.quantity is quantities.static_q
    ):  # a plant has one variable for all its units, and a load's Q follows its P
        return not (study.regulating | study.network.is_load)[limit.rows].any()
    return limit.quantity in _KNOWN_QUANTITIES[limit.when]


def pick(vector: Expression, rows: ArrayLike) -> Expression:
    """`vector[rows]`, always as a column."""
    rows = np.asarray(rows, dtype=int).tolist()
    return ca.vec(vector[rows]) if rows else ca.SX(0, 1)


def summing(rows: np.ndarray, size: int) -> ca.DM:
    """The matrix that adds entry k of a vector to entry `rows[k]` of one of length `size`."""
    return ca.DM(sp.csc_matrix((np.ones(len(rows)), (rows, np.arange(len(rows)))), shape=(size, len(rows))))


class Stack:
    """Expressions end to end, each entry with its bounds."""

    def __init__(self) -> None:
        self._parts: list[Expression] = []
        self.low, self.high = np.empty(0), np.empty(0)

    def __len__(self) -> int:
        return len(self.low)

    def add(self, part: Expression, low: ArrayLike, high: ArrayLike) -> np.ndarray:
        """Append `part`, and return the positions of its entries."""
        first, size = len(self), part.numel()
        self._parts.append(part)
        self.low = np.append(self.low, np.broadcast_to(low, size))
        self.high = np.append(self.high, np.broadcast_to(high, size))
        return np.arange(first, first + size)

    def joined(self) -> Expression:
        """All the expressions as one column."""
        return ca.densify(ca.vertcat(ca.SX(0, 1), *self._parts))


class SymbolicProgram(Algebra):
    """Variables by name, and constraints. Everything is per unit."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem.system)
        self.problem = problem
        self.variables, self.constraints = Stack(), Stack()
        self.positions: dict[str, np.ndarray] = {}  # of each named variable in `variables`
        self.starts: dict[str, np.ndarray] = {}
        self.ratio: Expression = None  # by tap
        self.susceptance: Expression = None  # by switched shunt
        self.by_voltage: Expression = 0.0  # by node: what its voltage at the operating point adds to its load's P
        self.loading: Expression = None  # the margin that the loaded copies prove, over `System.loading_scale`
        self._injected: dict[Outage, Injections] = {}
        self._terms: dict[str, Expression] = {}
        self._bounded: set[str] = set()  # the variables whose bounds are a limit's

    def at_nodes(self, by_unit: Expression) -> Expression:
        return self.sum_at(self.system.units.node, by_unit)

    def total(self, vector: Expression) -> Expression:
        return ca.sum1(vector)

    def positive(self, vector: Expression) -> Expression:
        return ca.fmax(vector, 0)

    def controls(self) -> tuple[Expression, Expression, Expression]:
        system = self.system
        p = self.variable("p", *output_box(system), start=system.units.p)
        self.ratio = self.variable(TAP, *device_box(system, TAP), start=system.grids.built_ratio)
        self.susceptance = self.variable(SHUNT, *device_box(system, SHUNT))
        static_q = self.variable("static q", *static_q_box(system)) + p * system.units.q_per_p
        unlimited = np.where(system.plants.present, np.inf, 0.0)
        return p, static_q, self.variable("plant q", -unlimited, unlimited)

    def voltages_in(self, case: Outage, loaded: bool) -> Voltages:
        if case == INTACT and not loaded:
            return self.voltages(case, loaded, *self.problem.voltage_box())
        nodes, floor = self.system.grid.nodes, self.system.loads.vm_min
        lowest = floor[0] if loaded and floor.size else np.zeros(nodes)
        return self.voltages(case, loaded, lowest, np.full(nodes, _HIGHEST_VOLTAGE))

    def set_loading(self, least: float, most: float) -> None:
        scale = self.system.loading_scale
        self.loading = self.variable("loading", np.array([least / scale]), most / scale, start=least / scale)

    def injection(self, p: Expression, static_q: Expression, voltages: Voltages) -> Injection:
        nodes, coefficients = self.system.loads.dependent
        if len(nodes):
            # The pickup and a transfer depend on what these loads draw, and need that as a variable.
            most = np.abs(coefficients) @ _HIGHEST_VOLTAGE ** np.arange(3)
            self.by_voltage = self.sum_at(nodes, self.variable("by voltage", -most, most))
            drawn = self._drawn_by_voltage(voltages, coefficients.real, INTACT, None)
            self.require(pick(self.by_voltage - drawn, nodes))
        given = self.injected(INTACT, p, static_q)
        return Injection(given.p, given.q)

    def injection_in(self, case: Outage, intact: State, loaded: bool) -> Injection:
        given = self.injected(case, intact.p, intact.static_q)
        if not loaded:
            return Injection(given.p, given.q)
        loading = self.loading_in(case)
        more = added(self, case, given, loading)
        if more.headroom is not None:
            self.require(more.headroom - more.transfer, 0, np.inf)
        return Injection(given.p + more.p, given.q + more.q, loading)

    def dependent_load(self, voltages: Voltages, case: Outage, loading: Expression) -> tuple[Expression, Expression]:
        coefficients = self.system.loads.dependent.coefficients
        if not len(coefficients):
            return 0, 0
        p = self._drawn_by_voltage(voltages, coefficients.real, case, loading)
        q = self._drawn_by_voltage(voltages, coefficients.imag, case, loading)
        return p, q

    def _drawn_by_voltage(self, v: Voltages, coefficients: np.ndarray, case: Outage, loading: Expression) -> Expression:
        """By node: what loads of constant current and constant impedance draw beyond their stated P, or Q."""
        nodes = self.system.loads.dependent.node
        constant, current, impedance = coefficients.T * live_nodes(self.system, case)[nodes]
        drawn = pick(v.magnitude, nodes) * current + pick(v.squared, nodes) * impedance + constant
        if loading is not None:
            drawn += self.times(loading, drawn * self.system.loads.dependent_growth[0])
        return self.sum_at(nodes, drawn)

    def sum_at(self, nodes: np.ndarray, values: Expression) -> Expression:
        return summing(nodes, self.system.grid.nodes) @ values

    def require_zero(self, values: Expression, where: np.ndarray | None = None) -> None:
        self.require(values if where is None else pick(values, np.flatnonzero(where)))

    def regulate(self, state: State, intact: State) -> None:
        if state is not intact:  # whose voltages are the set points
            self.hold_voltages(state, intact)
        self.share_demands(state, intact)

    def injected(self, case: Outage, p: Expression, static_q: Expression) -> Injections:
        """A case's injections are written once, so that its copies share the variables of its pickup."""
        if case not in self._injected:
            self._injected[case] = injections(self, case, p, static_q, self.by_voltage)
        return self._injected[case]

    def term(self, name: str, intact: State) -> Expression:
        """A term of the objective. It is written once, so that a limit on it shares its variables."""
        if name not in self._terms:
            self._terms[name] = self.form_of(name, intact)
        return self._terms[name]

    def objective(self, objective: Objective, intact: State) -> Expression:
        """The weighted sum."""
        return sum(weight * self.term(name, intact) for name, weight in objective.signed.items())

    def in_service(self, branches: np.ndarray, case: Outage) -> np.ndarray:
        """(2, branches) bool: whether each end of these branches is connected in a case."""
        return live_nodes(self.system, case)[self.system.grid.ends[branches].T] & ~np.isin(branches, case.branches)

    def rated_ends(self, limit: Limit, case: Outage) -> np.ndarray:
        """(2, places) bool: whether a limit on flows holds at each end. A star point is not a terminal."""
        network = self.system.network
        return network.has_bus[network.ends[limit.rows].T] & self.in_service(limit.rows, case)

    def moving(self, case: Outage, loaded: bool) -> np.ndarray:
        """The regulators, other than plants, whose settings are variables of a copy's own."""
        is_copy = loaded or case != INTACT
        return np.flatnonzero(regulator_limits(self.system, case)[0] & ~self.system.regulation.is_plant & is_copy)

    def holding(self, case: Outage) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The regulators that have a range and a node to hold in a case, and the limits of their settings."""
        acting, low, high = regulator_limits(self.system, case)
        on_slack = self.system.grids.after(case).slack[self.system.regulation.held(case)]
        (chosen,) = (acting & (low < high) & ~on_slack).nonzero()
        return chosen, low[chosen], high[chosen]

    def fix_idle_plants(self, state: State) -> tuple[np.ndarray, np.ndarray]:
        """Fix the Q of each live node without a plant that has a range. It returns them, and their constraints."""
        system, regulation = self.system, self.system.regulation
        acting, _, high = regulator_limits(system, state.case)
        holding, _, _ = self.holding(state.case)
        free = live_nodes(system, state.case) & ~system.grids.after(state.case).slack
        free[regulation.node[holding[regulation.is_plant[holding]]]] = False
        plants, nodes = acting & regulation.is_plant, np.flatnonzero(free)
        q = np.bincount(regulation.node[plants], high[plants], len(free))[nodes]
        return nodes, self.require(pick(state.plant_q, nodes), q, q)

    def settings_in(self, state: State) -> Expression:
        """By regulator: its setting in a copy."""
        regulation = self.system.regulation
        return ca.vertcat(pick(state.plant_q, regulation.node[regulation.is_plant]), state.voltages.settings)

    def variable(self, name: str, low: np.ndarray, high: ArrayLike, start: ArrayLike = 0.0) -> Expression:
        """A new column of variables, as long as `low`."""
        symbol = ca.SX.sym(name, len(low))
        self.positions[name] = self.variables.add(symbol, low, high)
        self.starts[name] = np.broadcast_to(start, len(low))
        return symbol

    def bounds(self, name: str) -> Box:
        """A copy of a variable's bounds."""
        return Box(self.variables.low[self.positions[name]], self.variables.high[self.positions[name]])

    def narrow(self, name: str, rows: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """Tighten the bounds of some entries of a variable, and return their positions."""
        at, variables = self.positions[name][rows], self.variables
        variables.low[at], variables.high[at] = np.maximum(variables.low[at], low), np.minimum(variables.high[at], high)
        return at

    def require(self, expression: Expression, low: ArrayLike = 0.0, high: ArrayLike = 0.0) -> np.ndarray:
        """Keep `expression` between bounds, by default at zero, and return the positions of the constraints."""
        return self.constraints.add(expression, low, high)

    def linear(self, expression: Expression) -> tuple[sp.csr_array, np.ndarray]:
        """The matrix and the constant of an expression that is linear in the variables."""
        x, expression = self.variables.joined(), ca.SX(expression)
        matrix = ca.evalf(ca.jacobian(expression, x)).sparse()
        return sp.csr_array(matrix), ca.Function("constant", [x], [expression])(0).full().ravel()

    def span(self, expression: Expression) -> Box:
        """The range of a linear expression, from the ranges of its variables."""
        matrix, constant = self.linear(expression)
        low, high = self.variables.low, self.variables.high
        rising, falling = matrix.maximum(0), matrix.minimum(0)
        return Box(constant + rising @ low + falling @ high, constant + rising @ high + falling @ low)

    def keep(self, limit: Limit, state: State) -> None:
        """Make `state` obey one of the problem's limits."""
        match limit.quantity:
            case quantities.output:
                self.keep_variable(limit, state, "p")
            case quantities.static_q:
                self.keep_variable(limit, state, "static q")
            case quantities.plant_q:
                self.keep_variable(limit, state, "plant q")
            case quantities.compensation:
                self.keep_variable(limit, state, SHUNT)
            case quantities.voltage:
                self.keep_voltage(limit, state)
            case quantities.flow:
                self.keep_flow(limit, state)
            case quantities.angle:
                self.keep_angle(limit, state)
            case quantities.shortfall:
                by_area = shortfalls(self, state.case, self._injected[state.case], state.sent)
                self.keep_between(limit, state, ca.vertcat(ca.SX(0, 1), *by_area), np.zeros(len(by_area), int))
            case quantities.term:
                self.keep_term(limit, state)
            case quantities.zone_depth:
                pass  # a zone cuts a unit's range in two, so the solvers branch on it: see `solvers.pieces`
            case _:
                raise NotImplementedError(f"the limit '{limit.name}' is on a quantity that has no form")

    def keep_variable(self, limit: Limit, intact: State, name: str) -> None:
        """The first limit on a variable is its bounds. A solver may replace those, so any other is a constraint."""
        if name in self._bounded:
            values = pick(self.variables.joined(), self.positions[name][limit.rows])
            self.keep_between(limit, intact, values, np.arange(len(limit.rows)))
        else:
            self._bounded.add(name)
            self.keep_as_bounds(limit, name)

    def keep_as_bounds(self, limit: Limit, name: str) -> None:
        """Make a limit the bounds of the variable `name`."""
        self.narrow(name, limit.rows, limit.lower / limit.scale, limit.upper / limit.scale)

    def keep_term(self, limit: Limit, intact: State) -> None:
        """A limit on a term of the objective."""
        self.keep_between(limit, intact, self.term(limit.name, intact) / limit.scale, limit.rows)

    def tap_shares(self) -> list[Expression]:
        """By tap of the grid, at the operating point: its argument for `behind_taps`."""
        shares = [built / self.ratio[tap] for tap, built in enumerate(self.system.grids.built_ratio)]
        return shares + [1.0] * (len(self.system.grid.taps) - len(shares))

    def behind_taps(self, shares: list[Expression]) -> list[Expression]:
        """`Grid.behind_taps`, for the from ends and for the to ends."""
        return [ca.vertcat(*side) for side in self.system.grid.behind_taps(np.fromiter(shares, object)).T]

    @property
    def shunt_places(self) -> tuple[np.ndarray, np.ndarray]:
        """By shunt of `Regulation.shunts`: its node, and whether its output goes with |V| rather than with |V|²."""
        shunts = self.system.regulation.shunts
        return np.array([each.node for each in shunts], int), np.array([each.kind == STATCOM for each in shunts], bool)

    @abstractmethod
    def voltages(self, case: Outage, loaded: bool, low: np.ndarray, high: np.ndarray) -> Voltages:
        """New variables for one copy of the network, whose magnitudes lie between `low` and `high`."""

    @abstractmethod
    def form_of(self, name: str, intact: State) -> Expression:
        """The solver's form of a term of the objective."""

    @abstractmethod
    def keep_between(self, limit: Limit, state: State, values: Expression, places: np.ndarray) -> None:
        """Keep `values`, per unit, within the limit's bounds. `places` says which of `limit.rows` each is for."""

    @abstractmethod
    def keep_voltage(self, limit: Limit, state: State) -> None:
        """(7)."""

    @abstractmethod
    def keep_flow(self, limit: Limit, state: State) -> None:
        """(8)."""

    @abstractmethod
    def keep_angle(self, limit: Limit, state: State) -> None:
        """The angle across some branches."""

    @abstractmethod
    def loading_in(self, case: Outage) -> Expression:
        """The loading of a case's loaded copy: `loading`, unless the solver has a reason to shift it."""

    @abstractmethod
    def hold_voltages(self, state: State, intact: State) -> None:
        """Make the network's slack keep its voltage in `intact`, and each regulator its node's within its limits."""

    def share_demands(self, state: State, intact: State) -> None:
        """Make the regulators that hold one node share the work. A relaxation may leave them free."""

    @abstractmethod
    def fuel_cost(self, p: Expression) -> Expression:
        """(2), (3)."""
