"""One call of IPOPT, with exact sparse derivatives."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from vscopf._util.stopping import Uninterrupted
from vscopf.core import quantities
from vscopf.core.outages import Outage
from vscopf.core.points import Points
from vscopf.core.quantities import Quantity
from vscopf.engine.boxes import DEVICES, Box
from vscopf.solvers.hybrid.cut_rows import CutRows
from vscopf.solvers.hybrid.polar import Polar
from vscopf.solvers.hybrid.task import SlackVariables, Start, Task

_COLD = {
    "print_level": 0,
    "sb": "yes",
    "option_file_name": "",  # or IPOPT obeys any ipopt.opt in the working folder
    "max_iter": 400,
    "tol": 1e-8,
    "constr_viol_tol": 1e-8,
    "acceptable_tol": 1e-6,
    "acceptable_constr_viol_tol": 1e-8,
    "bound_relax_factor": 0,  # the engine re-solves each answer, and must find it inside the limits
    "mumps_pivot_order": 6,  # minimum degree, with an eye for dense rows: it suits power networks, and repeats exactly
}
_WARM = _COLD | {
    "warm_start_init_point": "yes",
    "mu_init": 1e-4,
    "max_iter": 120,
    "expect_infeasible_problem": "yes",
    "warm_start_bound_push": 1e-4,
    "warm_start_slack_bound_push": 1e-4,
    "warm_start_mult_bound_push": 1e-4,
}
_WITH_COPIES = {"mumps_permuting_scaling": 0, "mumps_scaling": 0, "min_refinement_steps": 0}  # the same steps, sooner
# A round moves the optimum too far for a small fixed barrier, and is followed by another, so it needs fewer digits.
_WITH_CUTS = _WITH_COPIES | {"mu_strategy": "adaptive", "expect_infeasible_problem": "no", "tol": 1e-6}
# Per unit, for what a copy may differ from the engine by.
_CLEARANCE: dict[Quantity, float] = {quantities.term: 1e-7, quantities.flow: 1e-6}
_FAR = 0.1  # per unit: finer work will not make up for a violation this large
NO_VIOLATION = 1e-7  # per unit: slack variables that add up to less than this are zero
# A solve takes as long as if it had so many more iterations and variables. With them, a unit of work takes about
# the same time in a small model as in a large one.
_SETUP_ITERATIONS, _SETUP_VARIABLES = 3, 150


class Status(StrEnum):
    """Those of IPOPT's return codes that vscopf tells apart."""

    INFEASIBLE = "Infeasible_Problem_Detected"
    OUT_OF_ITERATIONS = "Maximum_Iterations_Exceeded"
    STOPPED = "User_Requested_Stop"


class SetAside(NamedTuple):
    """A case that cuts could not secure."""

    point: Points  # at which it was given up
    is_hopeless: bool  # by its cut, no dispatch would do


@dataclass(frozen=True, eq=False, kw_only=True)
class Solution(Start):
    """Where a solve ended: a local optimum, unless it has a `failure`."""

    nlp: "Nlp"
    failure: str  # IPOPT's return code
    value: float  # of the objective
    violations: Mapping[Outage, float]  # by case: the sum of its copies' slack variables, per unit
    switching_error: float  # the largest product of `Polar.either_or`
    is_optimum: bool  # of the objective, rather than of the slack variables
    raw: dict[str, Any]  # IPOPT's own vectors, with the parameters
    task: Task
    cut_multipliers: np.ndarray  # by cut of the task, as is the next
    cut_slack: np.ndarray  # by how much it is passed
    set_aside: Mapping[Outage, "SetAside"] = field(default_factory=dict)  # the cases that it is not secure in

    @property
    def p_mw(self) -> np.ndarray:
        return self.values["p"] * self.nlp.program.system.base_mva

    @property
    def is_feasible(self) -> bool:
        """Whether it keeps every limit of the copies that the model has."""
        return not self.failure and sum(self.violations.values()) <= NO_VIOLATION

    @property
    def is_far_from_secure(self) -> bool:
        """Whether it is an optimum that passes a limit after an outage by far."""
        far = any(self.violations[case] > _FAR for case in self.nlp.copies.unloaded)
        return not self.failure and (far or bool(self.set_aside))


class _Stopper(ca.Callback):
    """Lets IPOPT be stopped between iterations."""

    def __init__(self, should_stop: Callable[[], bool]) -> None:
        super().__init__()
        self.should_stop = should_stop
        self.construct("stopper")

    def get_n_in(self) -> int:
        return ca.nlpsol_n_out()

    def get_sparsity_in(self, _: int) -> ca.Sparsity:
        return ca.Sparsity(0, 0)

    def eval(self, _: Any) -> list[int]:
        return [int(self.should_stop())]


def _called(solver: Any, parameters: np.ndarray, given: Mapping[str, Any]) -> dict[str, Any]:
    with Uninterrupted():
        return solver(p=parameters, **given)


class Nlp:
    """A nonlinear program, compiled once for many solves. `work` measures their effort without a clock."""

    def __init__(self, program: Polar, should_stop: Callable[[], bool]) -> None:
        self.program = program
        self.copies = program.copies
        self.work = 0
        x, parameters = program.variables.joined(), ca.vertcat(*program.parameters.values())
        self.symbols = {"x": x, "p": parameters, "f": ca.densify(program.merit), "g": program.constraints.joined()}
        wanted = [program.value, program.intact.static_q, ca.mmax(program.either_or)]
        self._read = ca.Function("read", [x, parameters], wanted)
        self._stopper = _Stopper(should_stop)
        self._cold = self._solver(_COLD, {})

    def _solver(self, options: Mapping[str, Any], derivatives: Mapping[str, Any], symbols: Any = None) -> Any:
        general = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False, "no_nlp_grad": True}
        own = {
            "iteration_callback": self._stopper,
            "ipopt": {**options, **(_WITH_COPIES if self.copies.unloaded else {})},
        }
        return ca.nlpsol("opf", "ipopt", symbols or self.symbols, {**general, **own, **derivatives})

    @cached_property
    def _warm(self) -> Any:
        names = {"grad_f": "nlp_grad_f", "jac_g": "nlp_jac_g", "hess_lag": "nlp_hess_l"}
        return self._solver(_WARM, {option: self._cold.get_function(name) for option, name in names.items()})

    def solve(
        self,
        task: Task,
        start: Start | None,
        bounds: Mapping[str, Box] | None = None,
        settings: Mapping[str, Any] | None = None,
    ) -> Solution:
        """From a start that is complete for this model. `bounds` and `settings` are by variable and by parameter."""
        program, is_optimum = self.program, task.slack_variables is not SlackVariables.MINIMISED
        low, high = self._box(task, bounds or {})
        parameters = self._parameters(task, settings or {})
        if isinstance(start, Solution) and not start.failure and start.is_optimum == is_optimum:
            options = _WARM
            guess = {"x0": start.raw["x"], "lam_x0": start.raw["lam_x"], "lam_g0": start.raw["lam_g"]}
        else:
            options, values = _COLD, program.starts | dict(start.values if start else {})
            guess = {"x0": np.clip(np.concatenate([values[name] for name in program.positions]), low, high)}
        given = {"lbx": low, "ubx": high, "lbg": program.constraints.low, "ubg": program.constraints.high, **guess}
        if task.cuts:
            rows = CutRows(program, task.cuts, self._cold)
            solver = self._solver(options | _WITH_CUTS, rows.derivatives, rows.symbols)
            raw, cut_multipliers, cut_slack = rows.parted(_called(solver, parameters, rows.joined(given)))
        else:
            solver = self._warm if options is _WARM else self._cold
            raw = _called(solver, parameters, given)
            cut_multipliers = np.empty(0)
            cut_slack = np.empty(0)
        stats = solver.stats()
        self.work += (stats["iter_count"] + _SETUP_ITERATIONS) * (len(low) + _SETUP_VARIABLES)

        x = np.array(raw["x"]).ravel()
        values = {name: x[positions] for name, positions in program.positions.items()}
        value, static_q, switching_error = self._read(x, parameters)
        violations = dict.fromkeys((*self.copies.unloaded, *self.copies.loaded), 0.0)
        for (case, _), position in program.slack_variables.items():
            violations[case] += x[position] - low[position]
        return Solution(
            program.point(values, np.array(static_q).T),
            values,
            nlp=self,
            failure="" if stats["success"] else stats["return_status"],
            value=float(value),
            violations=violations,
            switching_error=float(switching_error),
            is_optimum=is_optimum,
            raw=raw | {"p": parameters},
            task=task,
            cut_multipliers=cut_multipliers,
            cut_slack=cut_slack,
        )

    def _box(self, task: Task, bounds: Mapping[str, Box]) -> Box:
        program = self.program
        low, high = box = Box(program.variables.low, program.variables.high).copy()
        outputs, steps = program.positions["p"], np.concatenate([program.positions[kind] for kind in DEVICES])
        low[outputs], high[outputs] = np.array(task.outputs) / program.system.base_mva
        low[steps], high[steps] = task.steps
        low[program.kept_by_sharing[0]], high[program.kept_by_sharing[1]] = -np.inf, np.inf
        for (case, limit), position in program.slack_variables.items():
            low[position] = -task.tighter.get((case, limit), 0.0) - _CLEARANCE.get(limit.quantity, 0.0)
            high[position] = low[position] if task.slack_variables is SlackVariables.FIXED else np.inf
        for name, own in bounds.items():
            low[program.positions[name]], high[program.positions[name]] = own
        for name, own in task.trust_region.items():
            at = program.positions[name]
            low[at], high[at] = np.clip(own, low[at], high[at])
        return box

    def _parameters(self, task: Task, settings: Mapping[str, Any]) -> np.ndarray:
        program = self.program
        weight, price = task.slack_variables.value
        values = {"weight": weight, "price of slack variables": price, **settings}
        for u in program.pieces.units:
            values |= program.shape_parameters(u, program.pieces.shape(u, task.outputs, task.exact))
        parts = [np.broadcast_to(values.get(name, 0.0), symbol.numel()) for name, symbol in program.parameters.items()]
        return np.concatenate(parts)
