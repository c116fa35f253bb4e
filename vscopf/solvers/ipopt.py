"""The smooth problem inside a box of outputs and steps, solved by IPOPT with exact sparse derivatives."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from enum import Enum
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from vscopf.formulation import cases
from vscopf.formulation.controls import Box, step_box
from vscopf.formulation.equations import secure_dispatch
from vscopf.formulation.objectives import TERMS
from vscopf.formulation.problem import Problem
from vscopf.formulation.switching import Switching
from vscopf.model.outages import INTACT, Outage
from vscopf.model.points import Points
from vscopf.solvers.multipliers import Lagrangian
from vscopf.solvers.pieces import Pieces
from vscopf.solvers.polar import Polar, plant_names, voltage_names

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
_CLEARANCE = {"margin": 1e-7, "flow after outage": 1e-6}  # per unit, for what a copy may differ from the engine by
_OFF_Q_MIN = 1e-5  # per unit: well above the tolerances of IPOPT and the engine
_SWITCHING_ROUNDS = 12
_LARGE = 15_000  # variables
_ANCHORS = (0.0, 1e2, 1e3, 1e4, 1e5)  # weights of the squared distance from the last solve's voltages
_SAME_AS_ENGINE = 1e-5  # pu of voltage
_HOPELESS = 0.1  # pu: finer work will not make up for a relief this large
_SWITCHING_PENALTY = 1e3  # at first
_SWITCHED = 1e-6  # a product of `Polar.either_or` below this is left to the engine's judgement
_MAGNITUDE, _ANGLE = voltage_names(INTACT, False)


class Copies(NamedTuple):
    """The part of a study's security that a model holds."""

    limited: tuple[Outage, ...]  # as in `secure_dispatch`
    loaded: tuple[Outage, ...]
    watched: np.ndarray  # bool, by column of the limits after outages: those that the copies keep


class Relief(Enum):
    """How a solve treats the limits of the copies: the weight of the objective, and the price of passing them."""

    NONE = 1.0, 0.0  # they cannot be passed
    AT_A_PRICE = 1.0, 1e3  # the same optimum where none is passed, and no long search for a point that does not exist
    LEAST = 1e-3, 100.0  # as little as possible; a trace of the objective keeps the optimum unique


class Task(NamedTuple):
    """One smooth problem."""

    outputs: Box  # MW
    steps: Box
    exact: bool  # the true cost, for which `outputs` must be one piece; else a convex function below it
    tighter: Mapping[tuple[Outage, str], float] = {}  # by case and limit, per unit
    relief: Relief = Relief.NONE
    rough: bool = False  # enough to tell which further copies are needed


@dataclass(frozen=True, eq=False)
class Start:
    """Where a solve begins. A model takes the variables that it knows by name, and the rest from `point`."""

    point: Points
    values: Mapping[str, np.ndarray] = field(default_factory=dict)
    switching: Mapping[Outage, Switching] = field(default_factory=dict)


@dataclass(frozen=True, eq=False, kw_only=True)
class Solution(Start):
    """Where a solve ended: a local optimum, unless `failure` says why not."""

    model: "Smooth"
    failure: str
    value: float  # of the objective
    reliefs: Mapping[Outage, float]  # by case: how far its copies pass their limits, per unit
    switching_error: float  # the largest product of `Polar.either_or`
    anchor: float  # if not 0, it was held near an earlier point, and its multipliers are not prices
    is_optimum: bool  # of the objective, rather than of the reliefs
    raw: dict[str, Any]  # IPOPT's own vectors, with the parameters

    @property
    def p_mw(self) -> np.ndarray:
        return self.values["p"] * self.model.problem.base_mva

    @property
    def is_hopeless(self) -> bool:
        """Whether it is an optimum that passes a limit after an outage by far."""
        return not self.failure and any(self.reliefs[case] > _HOPELESS for case in self.model.copies.limited)

    @property
    def steps(self) -> np.ndarray:
        """Tap ratios, then shunts per unit."""
        return self.values["steps"]


def random_starts(problem: Problem, outputs: Box, like: Points, rng: np.random.Generator) -> Iterator[Start]:
    """Random outputs, steps and set points. Every second start mirrors the one before, which spreads them better."""
    system = problem.system
    boxes = outputs, step_box(system), problem.voltage_box()
    while True:
        drawn = [rng.random(len(box.low)) for box in boxes]
        for shares in drawn, [1 - share for share in drawn]:
            pairs = zip(boxes, shares, strict=True)
            p_mw, steps, set_points = (low + share * (high - low) for (low, high), share in pairs)
            set_points = set_points.clip(0.8, 1.2)
            magnitude = np.where(system.held, set_points, set_points[system.held].mean())
            point = like._replace(q=0 * system.q[None], voltage=(magnitude * np.exp(1j * system.unloaded_angles))[None])
            yield Start(point, {"p": p_mw / problem.base_mva, "steps": steps})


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
    """The model with one choice of copies. `work` adds up iterations times variables."""

    def __init__(self, problem: Problem, pieces: Pieces, copies: Copies, should_stop: Callable[[], bool]) -> None:
        self.problem, self.copies = problem, copies
        self.work = 0
        self.program = program = Polar(problem, pieces, copies.watched)
        intact = secure_dispatch(program, problem, copies.limited, copies.loaded)
        terms = [(weight, TERMS[name]) for name, weight in problem.objective.weights.items()]
        self._objective = sum(weight * term.sign * term.smooth(program, intact) for weight, term in terms)
        self._reliefs = np.array(list(program.reliefs.values()), dtype=int)

        x = program.variables.joined()
        merit = program.parameter("weight") * self._objective / program.scale
        merit += program.parameter("relief price") * sum(x[position] for position in self._reliefs.tolist())
        products = ca.vertcat(ca.SX(1, 1), *program.either_or)
        merit += program.parameter("switching penalty") * ca.sum1(products)
        self._large = bool(copies.limited) and len(program.variables) > _LARGE
        if self._large:
            moved = intact.voltages.magnitude - program.parameter("anchored at", problem.system.grid.nodes)
            merit += program.parameter("anchor") * ca.sumsqr(moved * problem.system.held)
        parameters = ca.vertcat(*program.parameters.values())
        self._nlp = {"x": x, "p": parameters, "f": ca.densify(merit), "g": program.constraints.joined()}
        self._read = ca.Function("read", [x, parameters], [self._objective, intact.static_q, ca.mmax(products)])
        self._watch = _Watch(should_stop)
        self._options = _WITH_COPIES if copies.limited else {}
        self._cold = self._solver(_COLD, {})

    def _solver(self, options: Mapping[str, Any], derivatives: Mapping[str, Any]) -> Any:
        general = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False, "no_nlp_grad": True}
        own = {"iteration_callback": self._watch, "ipopt": {**options, **self._options}}
        return ca.nlpsol("opf", "ipopt", self._nlp, {**general, **own, **derivatives})

    @cached_property
    def _warm(self) -> Any:
        names = {"grad_f": "nlp_grad_f", "jac_g": "nlp_jac_g", "hess_lag": "nlp_hess_l"}
        return self._solver(_WARM, {option: self._cold.get_function(name) for option, name in names.items()})

    def solve(self, task: Task, start: Start | None) -> Solution:
        """A local optimum, from `start` or from flat voltages."""
        first = start and self._completed(start)
        if not self.copies.limited:
            return self._solve_once(task, first, {})
        unknown = {case: Switching.unknown(len(nodes)) for case, nodes in self.program.plants.items()}
        if first is None:
            return self._settled(task, None, unknown)
        found = self._settled(task, first, first.switching)
        if found.failure and (task.relief is not Relief.NONE or found.failure != "Infeasible_Problem_Detected"):
            return self._settled(task, Start(first.point, first.values), unknown)  # a wrong guess may be to blame
        return found

    def _settled(self, task: Task, start: Start | None, switching: Mapping[Outage, Switching]) -> Solution:
        """Solve again until the plants are on the limits on which the engine finds them."""
        penalty = _SWITCHING_PENALTY
        anchor = start.anchor if isinstance(start, Solution) else 0.0
        for round_ in range(1, _SWITCHING_ROUNDS + 1):
            found = self._solve_once(task, start, switching, penalty, anchor)
            if found.failure == "Maximum_Iterations_Exceeded" and isinstance(start, Solution):
                found = self._solve_once(task, Start(start.point, start.values), switching, penalty, anchor)
            if found.failure:
                break
            engine, error = self._by_the_engine(found, switching)
            good_enough = round_ > 1 if found.is_hopeless else task.rough
            if error < _SAME_AS_ENGINE or good_enough or (anchor == _ANCHORS[-1] and round_ > 1):
                break
            if found.switching_error > _SWITCHED:
                penalty *= 10
            elif all((engine[case].changes == switching[case].changes).all() for case in engine):
                break
            if self._large:  # undecided plants would take too long, so the voltages are held ever more still instead
                engine = {case: plants.decided() for case, plants in engine.items()}
                anchor = _ANCHORS[min(_ANCHORS.index(anchor) + 1, len(_ANCHORS) - 1)]
            newly = any((engine[case].undecided != switching[case].undecided).any() for case in engine)
            start, switching = Start(found.point, found.values) if newly else found, engine
        return found

    def _by_the_engine(
        self, solution: Solution, switching: Mapping[Outage, Switching]
    ) -> tuple[dict[Outage, Switching], float]:
        """What the engine finds at a solution, and the most that its voltages differ from the copies'."""
        found, error = {}, 0.0
        for case, nodes in self.program.plants.items():
            after = cases.states(self.problem.system, solution.point, [case])
            if after.converged[0]:
                found[case] = switching[case].after(after.bound[0, nodes])
                magnitude = solution.values[voltage_names(case, False)[0]]
                error = max(error, np.nanmax(np.abs(magnitude - np.abs(after.voltage[0]))))
            else:
                found[case], error = Switching.unknown(len(nodes)), np.inf
        return found, error

    def _completed(self, start: Start) -> Start:
        """The start for this model. Its copies at today's load begin as the engine finds them."""
        if isinstance(start, Solution) and start.model is self:
            return start
        system, point = self.problem.system, start.point
        voltage, totals = point.voltage[0], self.program.totals
        values = {
            "p": point.p[0],
            "steps": np.r_[point.ratio[0], point.susceptance[0]],
            "static q": point.q[0],
            "plant q": system.plant_q(point.q)[0],
            _MAGNITUDE: np.abs(voltage),
            _ANGLE: system.unloaded_angles + np.angle(voltage * np.exp(-1j * system.unloaded_angles)),
            **start.values,
        }

        values |= {name: (weights @ values["p"] + constant)[None] for name, (weights, constant) in totals.items()}

        def seed(case: Outage, loaded: bool, own: np.ndarray) -> None:
            magnitude, angle = voltage_names(case, loaded)
            values[magnitude], values[angle] = np.abs(own), values[_ANGLE] + np.angle(own / voltage)

        for case in self.copies.loaded:
            if voltage_names(case, True)[0] not in values:
                seed(case, True, voltage)
        switching = {}
        for case, nodes in self.program.plants.items():
            after = cases.states(system, point, [case])
            own, bound = np.where(np.isnan(after.voltage[0]), voltage, after.voltage[0]), after.bound[0, nodes]
            seed(case, False, own)
            rise = (np.abs(own) - np.abs(voltage))[nodes]
            guesses = values["plant q"][nodes], rise.clip(min=0), (-rise).clip(min=0)
            values |= dict(zip(plant_names(case), guesses, strict=True))
            switching[case] = Switching(bound, 0 * bound) if after.converged[0] else Switching.unknown(len(nodes))
        return Start(point, values, switching)

    def _solve_once(
        self,
        task: Task,
        start: Start | None,
        switching: Mapping[Outage, Switching],
        penalty: float = 0.0,
        anchor: float = 0.0,
    ) -> Solution:
        program, base = self.program, self.problem.base_mva
        low, high = program.variables.low.copy(), program.variables.high.copy()
        for name, box in ("p", np.array(task.outputs) / base), ("steps", task.steps):
            low[program.positions[name]], high[program.positions[name]] = box
        for (case, limit), position in program.reliefs.items():
            low[position] = -task.tighter.get((case, limit), 0.0) - _CLEARANCE.get(limit, 0.0)
        high[self._reliefs] = low[self._reliefs] if task.relief is Relief.NONE else np.inf
        for case, plants in switching.items():
            q, above, below = (program.positions[name][~plants.undecided] for name in plant_names(case))
            bound = plants.bound[~plants.undecided]
            # Only the equation of the assumed state is kept: with its inequalities too, IPOPT would have no interior.
            low[q], high[q] = np.where(bound == 0, [[-np.inf], [np.inf]], np.where(bound > 0, high[q], low[q]))
            low[above], high[above] = np.where(bound < 0, [[-np.inf], [np.inf]], 0.0)
            low[below], high[below] = np.where(bound > 0, [[-np.inf], [np.inf]], 0.0)
            # With every plant at Qmin the voltages run away, so IPOPT may not choose that limit for a new slack.
            new_slack = self.problem.system.grid_after(case).reference[program.plants[case]] & plants.undecided
            q, above, _ = (program.positions[name][new_slack] for name in plant_names(case))
            low[q], high[above] = np.minimum(low[q] + _OFF_Q_MIN, high[q]), 0.0

        values = program.starts | dict(start.values if start else {})
        weights = {"switching penalty": penalty, "anchor": anchor, "anchored at": values[_MAGNITUDE]}
        guess = {"x0": np.clip(np.concatenate([values[name] for name in program.positions]), low, high)}
        solver, parameters = self._cold, self._parameters(task, switching, weights)
        if isinstance(start, Solution) and not start.failure and start.is_optimum == (task.relief is not Relief.LEAST):
            solver = self._warm
            guess = {"x0": start.raw["x"], "lam_x0": start.raw["lam_x"], "lam_g0": start.raw["lam_g"]}
        constraints = program.constraints
        raw = solver(lbx=low, ubx=high, lbg=constraints.low, ubg=constraints.high, p=parameters, **guess)
        stats = solver.stats()
        self.work += (stats["iter_count"] + 3) * (len(low) + 150)

        x = np.array(raw["x"]).ravel()
        values = {name: x[positions] for name, positions in program.positions.items()}
        value, static_q, switching_error = self._read(x, parameters)
        reliefs = dict.fromkeys((*self.copies.limited, *self.copies.loaded), 0.0)
        for (case, _), position in program.reliefs.items():
            reliefs[case] += x[position] - low[position]
        return Solution(
            self._point(values, np.array(static_q).T),
            values,
            switching,
            model=self,
            failure="" if stats["success"] else stats["return_status"],
            value=float(value),
            reliefs=reliefs,
            switching_error=float(switching_error),
            anchor=anchor,
            is_optimum=task.relief is not Relief.LEAST,
            raw=raw | {"p": parameters},
        )

    def _parameters(self, task: Task, switching: Mapping[Outage, Switching], weights: dict[str, Any]) -> np.ndarray:
        program, pieces = self.program, self.program.pieces
        weight, price = task.relief.value
        values: dict[str, Any] = {"weight": weight, "relief price": price, **weights}
        values |= {f"undecided ({case.name})": plants.undecided for case, plants in switching.items()}
        for u in pieces.units:
            values |= program.shape_parameters(u, pieces.shape(u, task.outputs, task.exact))
        parts = [np.broadcast_to(values.get(name, 0.0), symbol.numel()) for name, symbol in program.parameters.items()]
        return np.concatenate(parts)

    def _point(self, values: Mapping[str, np.ndarray], static_q: np.ndarray) -> Points:
        """Without its flows."""
        taps, none = len(self.problem.study.taps), np.zeros((1, 0))
        return Points(
            p=values["p"][None],
            q=self.problem.system.share(static_q, values["plant q"][None]),
            voltage=(values[_MAGNITUDE] * np.exp(1j * values[_ANGLE]))[None],
            ratio=values["steps"][None, :taps],
            susceptance=values["steps"][None, taps:],
            from_power=none,
            to_power=none,
            converged=np.ones(1, bool),
        )

    @cached_property
    def lagrangian(self) -> Lagrangian:
        """For the prices at a solution."""
        return Lagrangian(self.program, self._nlp, self._objective)
