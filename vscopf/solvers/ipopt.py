"""The smooth problem inside a box of outputs and steps, solved by IPOPT with exact sparse derivatives.

The margin (9) enters as loaded *copies* of the network, one for each case that needs it. A copy shares the
dispatch, taps and shunts; its generators stay below Qmax, and at or below the voltage that they hold in the base
case. That is a relaxation of the true switching, so the engine still judges every answer.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
import scipy.sparse as sp

from vscopf.formulation import controls as kinds
from vscopf.formulation.problem import Problem
from vscopf.model.outages import INTACT, Outage
from vscopf.model.points import Points
from vscopf.solvers.pieces import Box, Pieces

_OPTIONS = {
    **{"print_level": 0, "sb": "yes", "max_iter": 400, "tol": 1e-8, "constr_viol_tol": 1e-8},
    **{"acceptable_tol": 1e-6, "acceptable_constr_viol_tol": 1e-8},
    "bound_relax_factor": 0,  # the engine re-solves each answer, and must find it inside the limits
    "mumps_pivot_order": 0,  # minimum degree suits power networks, and repeats exactly
}
_WARM = {
    **{"warm_start_init_point": "yes", "mu_init": 1e-4, "max_iter": 120, "expect_infeasible_problem": "yes"},
    **{"warm_start_bound_push": 1e-4, "warm_start_slack_bound_push": 1e-4, "warm_start_mult_bound_push": 1e-4},
}
_LOWEST_LOADED_VOLTAGE = 0.2


class Solution(NamedTuple):
    """A local optimum."""

    value: float
    p_mw: np.ndarray  # (units,)
    steps: np.ndarray  # tap ratios, then shunts per unit
    price: np.ndarray  # (units,) what a further MW from the unit is worth to the network and its margin
    point: Points
    start: dict[str, Any]  # for warm-starting the same model


def _matrix(rows: np.ndarray, size: int) -> ca.DM:
    """Sums a vector into `size` rows."""
    return ca.DM(sp.csc_matrix((np.ones(len(rows)), (rows, np.arange(len(rows)))), shape=(size, len(rows))))


def _pick(vector: Any, rows: Any) -> Any:
    return ca.vec(vector[np.asarray(rows, dtype=int).tolist()]) if len(rows) else ca.SX(0, 1)


def step_box(problem: Problem) -> Box:
    """The ranges of the taps and then the switched shunts."""
    study, base = problem.study, problem.base_mva
    ranges = [(tap.low, tap.high) for tap in study.taps] + [(s.low / base, s.high / base) for s in study.shunts]
    return Box(*np.array(ranges).reshape(-1, 2).T)


def voltage_box(problem: Problem) -> Box:
    """The limits on each node's magnitude. A voltage that is held but is not a control is fixed."""
    nodes, system, controls = problem.study.network.nodes, problem.system, problem.controls
    low, high = nodes.vm_min.clip(lower=0).to_numpy(), nodes.vm_max.clip(upper=2).to_numpy()
    fixed = problem.held & ~np.isin(np.arange(len(nodes)), controls.target[controls.kind == kinds.VOLTAGE])
    set_point = np.where(low == high, low, system.magnitude)
    return Box(np.where(fixed, set_point, low), np.where(fixed, set_point, high))


def reactive_box(problem: Problem) -> Box:
    """The limits on each unit's reactive output, per unit."""
    system = problem.system
    free = system.regulates | problem.study.network.units.controllable.to_numpy()
    return Box(np.where(free, system.unit_q_min, system.q), np.where(free, system.unit_q_max, system.q))


class _Watch(ca.Callback):
    """Lets IPOPT be stopped between iterations."""

    def __init__(self, should_stop: Callable[[], bool]) -> None:
        super().__init__()
        self.should_stop = should_stop
        self.construct("watch")

    def get_n_in(self) -> int:
        return ca.nlpsol_n_out()

    def get_sparsity_in(self, _: int) -> ca.Sparsity:
        return ca.Sparsity(0, 0)

    def eval(self, _: Any) -> list[int]:
        return [int(self.should_stop())]


class Smooth:
    """The model for one problem and one list of loaded copies. `work` adds up iterations times variables."""

    def __init__(self, problem: Problem, pieces: Pieces, copies: Sequence[Outage], stop: Callable[[], bool]) -> None:
        self.problem, self.pieces, self.copies = problem, pieces, list(copies)
        self.work = 0
        self.last: Points | None = None  # where the last solve ended, whether or not it succeeded
        self._variables: list[tuple[Any, ...]] = []
        self._constraints: list[tuple[Any, ...]] = []
        system, base = problem.system, problem.base_mva

        self._p = p = self._variable(pieces.whole.low / base, pieces.whole.high / base, system.p)
        self._steps = self._variable(*step_box(problem), np.r_[system.built_ratio, np.zeros(len(problem.study.shunts))])
        self._q = self._variable(*reactive_box(problem), 0.0)
        self._vm = self._variable(*voltage_box(problem), 1.0)
        self._va = self._angles()
        p_out, q_out, flows = self._network(self._vm, self._va, INTACT)
        gather = _matrix(system.node, system.grid.nodes)
        self._require(p_out + system.demand.real - gather @ p, 0, 0)
        self._require(q_out + system.demand.imag - gather @ self._q, 0, 0)
        self._branch_limits(flows)
        loading = ca.SX.sym("loading", len(copies))
        for k, outage in enumerate(copies):
            self._loaded_copy(outage, loading[k])
        of_network = _stacked(self._constraints)[0]
        cost, shape = self._cost(ca.sum1(flows[0] + flows[2]) * base)

        x, self._x_low, self._x_high, self._x_start = _stacked(self._variables)
        g, self._g_low, self._g_high = _stacked(self._constraints)
        self._model = {"x": x, "p": ca.vertcat(loading, shape), "f": cost / self._scale, "g": g}
        multipliers = ca.SX.sym("multipliers", g.numel())
        price = -ca.gradient(ca.dot(multipliers[: of_network.numel()], of_network), p) * self._scale / base
        self._read = ca.Function(
            "read", [x, loading, multipliers], [p, self._q, self._vm, self._va, self._steps, price]
        )
        self._watch = _Watch(stop)
        self._cold = self._solver(_OPTIONS, {})
        self._warm = None

    def _solver(self, options: dict[str, Any], derivatives: dict[str, Any]) -> Any:
        general = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False, "no_nlp_grad": True}
        own = {"iteration_callback": self._watch, "ipopt": options}
        return ca.nlpsol("opf", "ipopt", self._model, general | own | derivatives)

    def _variable(self, low: np.ndarray, high: np.ndarray, start: Any) -> Any:
        symbol = ca.SX.sym("x", len(low))
        self._variables.append((symbol, low, high, np.clip(start, low, high)))
        return symbol

    def _require(self, expression: Any, low: Any, high: Any) -> None:
        self._constraints.append((expression, low, high))

    def _angles(self) -> Any:
        system = self.problem.system
        slack = system.grid.slack
        start = system.grid.estimated_angles(np.zeros(len(slack)), system.shift, system.angle)
        return self._variable(np.where(slack, start, -np.inf), np.where(slack, start, np.inf), start)

    def _network(self, vm: Any, va: Any, outage: Outage) -> tuple[Any, Any, list[Any]]:
        """(10), (11): P and Q leaving each node, and P, Q into each branch at its from and then its to end."""
        system, grid = self.problem.system, self.problem.system.grid
        ends, taps = grid.ends, len(grid.taps)
        at = [_pick(vm, ends[:, 0]), _pick(vm, ends[:, 1])]
        for k, (branch, side) in enumerate(grid.taps):
            at[side][branch] = at[side][branch] * system.built_ratio[k] / self._steps[k]
        ff, ft, tf, tt = (grid.admittance * ~np.isin(np.arange(len(ends)), outage.branches)[:, None]).T
        angle, both = _pick(va, ends[:, 0]) - _pick(va, ends[:, 1]), at[0] * at[1]
        cos, sin, near, far = both * ca.cos(angle), both * ca.sin(angle), at[0] ** 2, at[1] ** 2
        flows = [
            near * ff.real + cos * ft.real + sin * ft.imag,
            -near * ff.imag - cos * ft.imag + sin * ft.real,
            far * tt.real + cos * tf.real - sin * tf.imag,
            -far * tt.imag - cos * tf.imag - sin * tf.real,
        ]
        switched = _matrix(grid.switched, grid.nodes) @ _pick(self._steps, taps + np.arange(len(grid.switched)))
        leaves, arrives = _matrix(ends[:, 0], grid.nodes), _matrix(ends[:, 1], grid.nodes)
        p_out = leaves @ flows[0] + arrives @ flows[2] + vm**2 * grid.shunt.real
        q_out = leaves @ flows[1] + arrives @ flows[3] - vm**2 * (switched + grid.shunt.imag)
        return p_out, q_out, flows

    def _branch_limits(self, flows: list[Any]) -> None:
        network = self.problem.study.network
        rating = network.branches.rating_mva.to_numpy() / network.base_mva
        for side in (0, 1):
            rows = np.flatnonzero(np.isfinite(rating) & network.has_bus[network.ends[:, side]])
            squared = _pick(flows[2 * side], rows) ** 2 + _pick(flows[2 * side + 1], rows) ** 2
            self._require(squared / rating[rows], -np.inf, rating[rows])  # so its error is in per unit of power
        low, high = np.radians(network.branches[["angle_min_degree", "angle_max_degree"]].to_numpy(float).T)
        rows = np.flatnonzero(np.isfinite(low) | np.isfinite(high))
        near, far = network.ends[rows].T
        self._require(_pick(self._va, near) - _pick(self._va, far), low[rows], high[rows])

    def _loaded_copy(self, outage: Outage, loading: Any) -> None:
        system, nodes, slack = self.problem.system, self.problem.system.grid.nodes, self.problem.system.grid.slack
        running = np.arange(len(system.node)) != outage.unit
        held, q_min, q_max = system.regulation(system.regulates & running)
        vm, va = self._variable(np.full(nodes, _LOWEST_LOADED_VOLTAGE), np.full(nodes, 2.0), 1.0), self._angles()
        p_out, q_out, _ = self._network(vm, va, outage)
        gather = _matrix(system.node, nodes)
        generation, static = gather @ (self._p * running), gather @ (self._q * (running & ~system.regulates))
        growth = -system.load if system.direction is None else system.direction
        p_growth = generation + growth.real if system.direction is None else ca.DM(growth.real)
        p_needed = p_out + system.demand.real - generation - loading * p_growth
        q_needed = q_out + system.demand.imag - static - loading * growth.imag

        free, holding = np.flatnonzero(~slack), held & (q_max > q_min)
        self._require(_pick(p_needed, free), 0, 0)
        self._require(_pick(q_needed, free), np.where(holding, -np.inf, q_max)[free], q_max[free])
        rows = np.flatnonzero(holding | slack)
        self._require(_pick(vm - self._vm, rows), np.where(slack | np.isinf(q_max), 0, -np.inf)[rows], 0)

    def _cost(self, loss_mw: Any) -> tuple[Any, Any]:
        """The objective, and the parameters that shape its rough part: see `_shape`."""
        problem, pieces = self.problem, self.pieces
        self._lines = {u: 3 + 2 * len(pieces.costs[u].points) for u in pieces.units if problem.costs}
        if not problem.costs:
            self._scale = problem.base_mva / 100
            return loss_mw, ca.SX(0, 1)
        typical = np.clip(problem.system.p * problem.base_mva, *pieces.whole)
        prices = [abs(float(cost(p + 1) - cost(p))) for cost, p in zip(problem.costs, typical, strict=True)]
        self._scale = max(np.mean(prices), 1e-9) * problem.base_mva / 10  # gradients of about 10
        total, shape = 0, []
        for u, cost in enumerate(problem.costs):
            p = self._p[u] * problem.base_mva
            total += ca.polyval(ca.SX(ca.DM(cost.polynomial[::-1])), p)
            if u in self._lines:
                ripple, slope, intercept = ca.SX.sym("s"), *(ca.SX.sym("line", self._lines[u]) for _ in range(2))
                floor = ca.SX.sym("floor", self._lines[u])
                above = self._variable(np.array([-np.inf]), np.array([np.inf]), 0.0)
                self._require(above - (slope * p + intercept) / self._scale + floor, 0, np.inf)
                total += above * self._scale + ripple * cost.valve_e * ca.sin(cost.valve_f * (p - cost.valve_origin))
                shape += [ripple, slope, intercept, floor]
        return total, ca.vertcat(*shape)

    def _shape(self, box: Box, exact: bool) -> list[float]:
        """For each rough unit: the sign of its ripple in this piece (0 under the envelope), and the lines below it."""
        values: list[float] = []
        for u, count in self._lines.items():
            cost, lines = self.pieces.costs[u], self.pieces.envelope(u, box, ripple=not exact)[:count]
            middle = (box.low[u] + box.high[u]) / 2
            sign = np.sign(np.sin(cost.valve_f * (middle - cost.valve_origin))) if exact else 0.0
            slope, intercept = zip(*lines, *lines[:1] * (count - len(lines)), strict=True)
            values += [sign, *slope, *intercept, *[0.0] * len(lines), *[1.0] * (count - len(lines))]
        return values

    def solve(
        self, outputs: Box, steps: Box, exact: bool, loading: Sequence[float], near: Solution | None
    ) -> Solution | None:
        """The optimum of the true cost if `exact`, for which `outputs` must be one piece, else of its envelope."""
        base, units = self.problem.base_mva, len(outputs.low)
        low, high = self._x_low.copy(), self._x_high.copy()
        boxed = units + len(steps.low)
        low[:boxed], high[:boxed] = np.r_[outputs.low / base, steps.low], np.r_[outputs.high / base, steps.high]
        solver, start = self._cold, {"x0": self._x_start}
        if near and near.start["x0"].numel() == len(low):
            if self._warm is None:
                names = {"grad_f": "nlp_grad_f", "jac_g": "nlp_jac_g", "hess_lag": "nlp_hess_l"}
                derivatives = {option: self._cold.get_function(name) for option, name in names.items()}
                self._warm = self._solver(_OPTIONS | _WARM, derivatives)
            solver, start = self._warm, near.start
        parameters = [*loading, *self._shape(outputs, exact)]
        found = solver(lbx=low, ubx=high, lbg=self._g_low, ubg=self._g_high, p=parameters, **start)
        stats = solver.stats()
        self.work += (stats["iter_count"] + 3) * (len(low) + 150)
        parts = self._read(found["x"], list(loading), found["lam_g"])
        p, q, vm, va, settings, price = (np.array(part).ravel() for part in parts)
        taps, none = len(self.problem.study.taps), np.zeros((1, 0))
        voltage = (vm * np.exp(1j * va))[None]
        point = Points(
            p[None], q[None], voltage, settings[None, :taps], settings[None, taps:], none, none, np.ones(1, bool)
        )
        self.last = point
        if not stats["success"]:
            return None
        start = {"x0": found["x"], "lam_x0": found["lam_x"], "lam_g0": found["lam_g"]}
        return Solution(float(found["f"]) * self._scale, p * base, settings, price, point, start)


def _stacked(parts: list[tuple[Any, ...]]) -> tuple[Any, ...]:
    """Symbols with their bounds and starts, each joined end to end."""
    numbers = [
        np.concatenate([np.broadcast_to(part[k], part[0].numel()) for part in parts]).astype(float)
        for k in range(1, len(parts[0]))
    ]
    return ca.vertcat(*(part[0] for part in parts)), *numbers
