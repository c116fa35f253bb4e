"""The derivatives of what the nodes inject. The margin's sensitivities and the hybrid's cuts both need them."""

from typing import NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from vscopf.core.outages import Outage
from vscopf.core.points import Points
from vscopf.core.program import Expression
from vscopf.engine import cases
from vscopf.engine.injections import NO_ROOM, Algebra, Changes, Injections, added, injections
from vscopf.engine.system import System
from vscopf.solvers.symbolic.program import summing


class Symbols(Algebra):
    """The operations on CasADi's symbols, with each kink left as it is."""

    def at_nodes(self, by_unit: Expression) -> Expression:
        return summing(self.system.units.node, self.system.grid.nodes) @ by_unit

    def total(self, vector: Expression) -> Expression:
        return ca.sum1(vector)

    def positive(self, vector: Expression) -> Expression:
        return vector * (vector > 0)

    def share(self, wanted: Expression, room: Expression, units: np.ndarray) -> Expression:
        room = self.positive(room)
        return room * ca.fmin(self.positive(wanted) / (ca.sum1(room) + NO_ROOM), 1)


class ScheduleSlopes(NamedTuple):
    """The derivatives of some figures, a row for each, by all that the injections depend on."""

    p: np.ndarray  # by unit
    q: np.ndarray
    by_voltage: np.ndarray  # by node, as the argument of `injections`
    load: np.ndarray  # this and the rest: by the `Changes`
    p_min: np.ndarray
    p_max: np.ndarray


class Schedule:
    """The injections of one system, differentiated once for each kind of case."""

    def __init__(self, system: System) -> None:
        self._system = system
        self._functions: dict[Outage, ca.Function] = {}

    def slopes(
        self, case: Outage, point: Points, by_voltage: ArrayLike, loading: float, on_p: np.ndarray, on_q: np.ndarray
    ) -> ScheduleSlopes:
        """Of figures whose slopes by each node's P and Q, at this loading, are the rows of `on_p` and `on_q`."""
        case = cases.alike(case)
        if case not in self._functions:
            self._functions[case] = self._differentiated(case)
        return self._at(self._functions[case], point, by_voltage, loading, on_p.T, on_q.T)

    def slopes_of_exhaustion(self, case: Outage, point: Points, by_voltage: ArrayLike) -> ScheduleSlopes:
        """Of the loading at which the source of a transfer has no more to give."""
        algebra, data, given = self._in_symbols(case)
        more = added(algebra, case, given, 1.0)
        loading = more.headroom / more.transfer
        function = ca.Function("slopes", data, [ca.gradient(loading, each) for each in data])
        return self._at(function, point, by_voltage)

    def _in_symbols(self, case: Outage) -> tuple[Symbols, list[Expression], Injections]:
        """The injections, with a symbol for each field of `ScheduleSlopes`."""
        units, nodes = len(self._system.units.node), self._system.grid.nodes
        data = [ca.MX.sym("x", size) for size in (units, units, nodes, nodes, units, units)]
        p, q, by_voltage, *changes = data
        algebra = Symbols(self._system)
        algebra.changes = Changes(*changes)
        return algebra, data, injections(algebra, case, p, q, by_voltage)

    def _differentiated(self, case: Outage) -> ca.Function:
        algebra, data, given = self._in_symbols(case)
        loading = ca.MX.sym("loading")
        on_p, on_q = (ca.MX.sym("slope", self._system.grid.nodes) for _ in "pq")
        more = added(algebra, case, given, loading)
        figure = ca.dot(given.p + more.p, on_p) + ca.dot(given.q + more.q, on_q)
        return ca.Function("slopes", [*data, loading, on_p, on_q], [ca.gradient(figure, each) for each in data])

    @staticmethod
    def _at(function: ca.Function, point: Points, by_voltage: ArrayLike, *more: ArrayLike) -> ScheduleSlopes:
        no_changes = 0, 0, 0
        slopes = function.call([point.p[0], point.q[0], by_voltage, *no_changes, *more])
        return ScheduleSlopes._make(each.full().T for each in slopes)
