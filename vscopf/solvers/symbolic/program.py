"""A mathematical program while it is being written down: variables and constraints, as CasADi expressions.

`equations` states the problem in terms of this class. A solver subclasses it, and supplies the few things that it
writes in its own way: IPOPT has polar voltages and is exact, and the lower bound has their products and is convex.
"""

from abc import abstractmethod
from typing import Any, NamedTuple, assert_never

import casadi as ca
import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from vscopf.core.controls import SHUNT, Box
from vscopf.core.outages import INTACT, Outage
from vscopf.core.quantities import BranchLoading, Limit, Quantity
from vscopf.core.terms import Objective
from vscopf.engine.injections import Algebra, Injections, injections, live_nodes, regulator_limits, shortfalls
from vscopf.engine.regulators.regulation import STATCOM
from vscopf.engine.system import System

Expression = Any  # a column of CasADi symbols. Put it on the left of an operator, and the numpy array on the right


class Voltages(NamedTuple):
    """A network's voltages, through the products in which every flow is linear."""

    squared: Expression  # by node: |V|²
    near: Expression  # by branch: |V|² at its from end, behind any tap
    far: Expression  # the same at its to end
    cos: Expression  # by branch: the two magnitudes times the cosine of the angle across it
    sin: Expression
    switched_q: Expression  # by node: what its switched shunts, SVCs and STATCOMs generate
    settings: Expression  # of the regulators that are not plants, in the solver's own terms
    magnitude: Expression = None  # by node, where the solver has them
    angle: Expression = None


class BranchFlows(NamedTuple):
    """The power into each branch at its two ends."""

    p_from: Expression
    q_from: Expression
    p_to: Expression
    q_to: Expression


class State(NamedTuple):
    """One copy of the network: in one case, at today's load or `loaded` to the margin."""

    case: Outage
    loaded: bool
    p: Expression  # by unit, before any outage
    static_q: Expression  # by unit; 0 for those that hold a voltage
    plant_q: Expression  # by node
    voltages: Voltages
    flows: BranchFlows
    sent: Expression  # by node: the active power into its branches and shunts, and what the voltage adds to its load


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


class Program(Algebra):
    """Variables by name, and constraints. Everything is per unit."""

    def __init__(self, system: System) -> None:
        super().__init__(system)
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
        return summing(self.system.node, self.system.grid.nodes) @ by_unit

    def total(self, vector: Expression) -> Expression:
        return ca.sum1(vector)

    def positive(self, vector: Expression) -> Expression:
        return ca.fmax(vector, 0)

    def injected(self, case: Outage, p: Expression, static_q: Expression) -> Injections:
        """Written once for a case, so that its copies share the variables of its pickup."""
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

    def moving(self, case: Outage, loaded: bool) -> np.ndarray:
        """The regulators, other than plants, whose settings are variables of a copy's own."""
        is_copy = loaded or case != INTACT
        return np.flatnonzero(regulator_limits(self.system, case)[0] & ~self.system.regulation.is_plant & is_copy)

    def holding(self, case: Outage) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The regulators that have a range and a node to hold in a case, and the limits of their settings."""
        acting, low, high = regulator_limits(self.system, case)
        on_slack = self.system.grid_after(case).slack[self.system.regulation.held(case)]
        (chosen,) = (acting & (low < high) & ~on_slack).nonzero()
        return chosen, low[chosen], high[chosen]

    def fix_idle_plants(self, state: State) -> tuple[np.ndarray, np.ndarray]:
        """Fix the Q of each live node without a plant that has a range. It returns them, and their constraints."""
        system, regulation = self.system, self.system.regulation
        (acting, _, high), holding = regulator_limits(system, state.case), self.holding(state.case)[0]
        free = live_nodes(system, state.case) & ~system.grid_after(state.case).slack
        free[regulation.node[holding[regulation.is_plant[holding]]]] = False
        plants, nodes = acting & regulation.is_plant, np.flatnonzero(free)
        q = np.bincount(regulation.node[plants], high[plants], len(free))[nodes]
        return nodes, self.require(pick(state.plant_q, nodes), q, q)

    def settings_in(self, state: State) -> Expression:
        """By regulator."""
        regulation = self.system.regulation
        return ca.vertcat(pick(state.plant_q, regulation.node[regulation.is_plant]), state.voltages.settings)

    def variable(self, name: str, low: np.ndarray, high: ArrayLike, start: ArrayLike = 0.0) -> Expression:
        """A new column of variables, as long as `low`."""
        symbol = ca.SX.sym(name, len(low))
        self.positions[name] = self.variables.add(symbol, low, high)
        self.starts[name] = np.broadcast_to(start, len(low))
        return symbol

    def bounds(self, name: str) -> Box:
        """A copy of a variable's."""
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
        (matrix, constant), low, high = self.linear(expression), self.variables.low, self.variables.high
        rising, falling = matrix.maximum(0), matrix.minimum(0)
        return Box(constant + rising @ low + falling @ high, constant + rising @ high + falling @ low)

    def keep(self, limit: Limit, state: State) -> None:
        """Make `state` obey one of the problem's limits."""
        match limit.quantity:
            case Quantity.OUTPUT:
                self.keep_variable(limit, state, "p")
            case Quantity.STATIC_Q:
                self.keep_variable(limit, state, "static q")
            case Quantity.PLANT_Q:
                self.keep_variable(limit, state, "plant q")
            case Quantity.SIZE:
                self.keep_variable(limit, state, SHUNT)
            case Quantity.VOLTAGE:
                self.keep_voltage(limit, state)
            case Quantity.FLOW:
                self.keep_flow(limit, state, BranchLoading(self.system.network, limit.rows))
            case Quantity.ANGLE:
                self.keep_angle(limit, state)
            case Quantity.SHORTFALL:
                by_area = shortfalls(self, state.case, self._injected[state.case], state.sent)
                self.keep_between(limit, state, ca.vertcat(ca.SX(0, 1), *by_area), np.zeros(len(by_area), int))
            case Quantity.TERM:
                self.keep_term(limit, state)
            case Quantity.ZONE_DEPTH:
                pass  # a zone cuts a unit's range in two, so the solvers branch on it: see `solvers.pieces`
            case _:
                assert_never(limit.quantity)

    def keep_variable(self, limit: Limit, intact: State, name: str) -> None:
        """The first limit on a variable is its bounds. A solver may replace those, so any other is a constraint."""
        if name in self._bounded:
            values = pick(self.variables.joined(), self.positions[name][limit.rows])
            self.keep_between(limit, intact, values, np.arange(len(limit.rows)))
        else:
            self._bounded.add(name)
            self.keep_as_bounds(limit, name)

    def keep_as_bounds(self, limit: Limit, name: str) -> None:
        """Of the variable `name`."""
        self.narrow(name, limit.rows, limit.lower / limit.scale, limit.upper / limit.scale)

    def keep_term(self, limit: Limit, intact: State) -> None:
        """A limit on a term of the objective."""
        self.keep_between(limit, intact, self.term(limit.name, intact) / limit.scale, limit.rows)

    def tap_shares(self) -> list[Expression]:
        """By tap of the grid, at the operating point: its argument for `behind_taps`."""
        shares = [built / self.ratio[tap] for tap, built in enumerate(self.system.built_ratio)]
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
    def keep_flow(self, limit: Limit, state: State, rated: BranchLoading) -> None:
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
