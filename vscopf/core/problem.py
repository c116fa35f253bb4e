"""The problem (1) as a function: controls → operating points → objective and violations."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from vscopf._util.display import Report, Section
from vscopf._util.errors import InputError, counted
from vscopf.core.controls import (
    KINDS,
    SHUNT,
    STATIC_Q,
    TAP,
    VOLTAGE,
    Box,
    P,
    Q,
    list_controls,
    refuse_unsolvable,
)
from vscopf.core.costs import Zones
from vscopf.core.limits import SEARCH_TOLERANCE, limit_sets
from vscopf.core.outages import INTACT, Outage
from vscopf.core.points import Points
from vscopf.core.quantities import When
from vscopf.core.study import StudySource
from vscopf.core.terms import MARGIN, MAXIMISED, Objective, ObjectiveSpec, parse_objective, term_names
from vscopf.engine import cases as in_cases
from vscopf.engine.operating import as_given, power_flow
from vscopf.engine.regulators.sharing import opened
from vscopf.engine.system import System
from vscopf.solvers.symbolic.forms import TERMS, check_terms, defined_terms, objective_value
from vscopf.study.load import load_study

_MOST_LOADING = 1e3  # times the larger of `loading_scale` and the requirement: it keeps a maximised margin finite


class Scores(NamedTuple):
    """Candidates' scores. One whose power flow diverges has infinite cost and violation, never NaN."""

    cost: np.ndarray  # (candidates,)
    violation: np.ndarray  # (candidates,) the sum of `violations`: 0 if feasible
    violations: np.ndarray  # (candidates, limits) per unit: intact, then after outages, and the margin's shortfall last
    points: Points

    def take(self, rows: slice) -> "Scores":
        """The scores of the candidates on these rows."""
        return Scores(self.cost[rows], self.violation[rows], self.violations[rows], self.points.take(rows))


class Loading(NamedTuple):
    """The range of the loading λ at which every case that follows `min_margin` must have a power flow."""

    least: float  # the margin that is required
    most: float  # more only if the objective gains from margin

    @property
    def is_free(self) -> bool:
        """Whether it is for the search to choose."""
        return self.least < self.most


class CaseExcess(NamedTuple):
    """How far points pass the limits that hold in each case, per unit; negative where there is room."""

    limits: np.ndarray  # (cases, points, columns of `Problem.outage_limits`); -inf where one does not apply
    margin: np.ndarray  # (cases, points)

    def max(self) -> float:
        """The worst of all."""
        return max(self.limits.max(initial=-np.inf), self.margin.max())


class Problem(Report):
    """A study as a function of its controls, for any optimiser.

    `controls` lists the columns of a candidate, with their bounds `lower` and `upper`. `objective`, if given,
    replaces the study's: a term's name, a table of weights, or a function that takes a batch of `Points` and returns
    a value for each.
    """

    def __init__(self, study: StudySource, objective: ObjectiveSpec | None = None) -> None:
        study = load_study(study, objective=None if callable(objective) else objective)
        if callable(objective):  # the best known value is for the study's own objective
            study = replace(study, best_known=None, settings={**study.settings, "best_known": None})
        refuse_unsolvable(study)
        self.base_mva, system = study.network.base_mva, System(study, dispatched=True)
        self._set_aims(system, parse_objective(objective if callable(objective) else study.objective))
        check_terms(self.objective.weights.keys() | study.term_limits.keys(), system)
        self.q_per_p = system.q_per_p

        every = list_controls(study).drop(columns="at")
        self.controls: pd.DataFrame = every[every.lower < every.upper]
        self.lower: np.ndarray = self.controls.lower.to_numpy()
        self.upper: np.ndarray = self.controls.upper.to_numpy()
        self._stepped = np.flatnonzero(self.controls.positions)
        self._step = ((self.upper - self.lower) / (self.controls.positions.to_numpy() - 1))[self._stepped]
        regulation = system.regulation
        by_q = regulation.is_plant & np.isin(regulation.node, every.target[every.kind == Q])
        self._acting = system.at_the_point[0] & ~by_q
        self._held, self._regulator_limits = system.grid.held(self._acting[None])[0], self._limits_of_sharing()
        outputs = self.controls.target[self.controls.kind == P]  # they are the first columns
        self._zones = Zones(self.lower, self.upper, list(study.network.units.zones_mw[outputs]))
        self._lay_out_settings(every)

    def _set_aims(self, system: System, objective: Objective) -> None:
        """What is minimised, and what must hold."""
        self.system, self.study, self.objective = system, (study := system.study), objective
        sets = limit_sets(system)
        self.limits, self.outage_limits = sets[When.TODAY], sets[When.AFTER_OUTAGE]
        self.margin_limit = sets[When.LOADED]
        cap = _MOST_LOADING * max(system.loading_scale, study.min_margin)
        self.loading = Loading(study.min_margin, cap if MARGIN in objective.weights else study.min_margin)
        # The cases that something is required of. With limits after outages, a power flow must at least exist there.
        self.cases = tuple(
            case
            for case in study.cases
            if self.loading_in(case, self.loading.most) or (case != INTACT and len(self.outage_limits))
        )

    def aiming_at(self, objective: Objective, limits: Mapping[str, float]) -> "Problem":
        """The same network and controls, with another objective and other `limits` on terms, both unchecked."""
        other, system = copy(self), copy(self.system)
        system.study = self.study.aiming_at(objective, limits)
        other._set_aims(system, objective)
        return other

    def loading_in(self, case: Outage, loading: float) -> float:
        """The margin that a case must keep, if `loading` is asked of those that follow `min_margin`."""
        return loading if self.study.follows_min_margin(case) else self.study.required(case)

    def _limits_of_sharing(self) -> tuple[np.ndarray, np.ndarray] | None:
        """Those that the power flow must keep: it shares by them. Any other limit is a constraint on its result."""
        regulation, (_, low, high) = self.system.regulation, self.system.at_the_point
        if not (shared := regulation.sharing(regulation.held()) & self._acting).any():
            return None
        limits, (_, _, held, weight) = np.tile([[-np.inf], [np.inf]], len(low)), self.system.grid.regulators
        limits[:, shared] = opened(held[shared], weight[shared], low[shared], high[shared])
        return limits[0], limits[1]

    def _lay_out_settings(self, every: pd.DataFrame) -> None:
        """A candidate's settings are one row: a part for each kind of control, per unit, with its values written in."""
        system, network = self.system, self.study.network
        given = System(self.study)
        start = as_given(given)
        start = start._replace(p=system.p[None], q=np.where(network.is_load | system.regulates, 0.0, system.q)[None])
        self._phase = start.voltage / np.abs(start.voltage)
        start = start._replace(voltage=given.set_points(start) * self._phase)
        parts = [kind.of_points(system, start)[0] for kind in KINDS.values()]
        edges = np.cumsum([0, *map(len, parts)])
        self._parts = {kind: slice(*ends) for kind, ends in zip(KINDS, pairwise(edges), strict=True)}
        place = np.array([self._parts[kind].start for kind in every.kind], int) + every.target.to_numpy()
        scale = np.array([self.base_mva if KINDS[kind].is_power else 1.0 for kind in every.kind])
        self._settings = np.concatenate(parts)
        self._settings[place] = every.lower / scale
        free = (every.lower < every.upper).to_numpy()
        self._place, self._scale = place[free], scale[free]

    def voltage_box(self) -> Box:
        """The range of each node's magnitude. A voltage that is held but is not a control is fixed."""
        nodes, controls = self.study.network.nodes, self.controls
        low, high = nodes.vm_min.clip(lower=0).to_numpy(), nodes.vm_max.clip(upper=2).to_numpy()
        fixed = self._held & ~np.isin(np.arange(len(nodes)), controls.target[controls.kind == VOLTAGE])
        set_point = np.where(low == high, low, self.system.magnitude)
        return Box(np.where(fixed, set_point, low), np.where(fixed, set_point, high))

    def snap(self, x: ArrayLike) -> np.ndarray:
        """A candidate, or a batch, with each stepped control at its nearest position."""
        x, low = self._shaped(x).copy(), self.lower[self._stepped]
        position = np.rint((x[..., self._stepped] - low) / self._step)
        x[..., self._stepped] = np.minimum(low + position * self._step, self.upper[self._stepped])
        return x

    def repair(self, x: ArrayLike, rng: np.random.Generator) -> np.ndarray:
        """A candidate, or a batch, with every output moved out of the prohibited zones, by (27) and (28)."""
        x = self._shaped(x)
        return self._zones.repair(np.atleast_2d(x), rng).reshape(x.shape)

    def starting_from(self, point: Points) -> "Problem":
        """The same problem, whose power flows start from this point's voltages instead of the network's own."""
        other, magnitude = copy(self), np.abs(point.voltage[0])
        other._phase, other._settings = point.voltage / magnitude, self._settings.copy()
        guesses = other._settings[self._parts[VOLTAGE]]
        guesses[~self._held] = magnitude[~self._held]
        return other

    def operate(self, x: np.ndarray) -> Points:
        """The operating point (10), (11) of each candidate."""
        settings = np.tile(self._settings, (len(x), 1))
        settings[:, self._place] = self.snap(x) / self._scale
        of = {kind: settings[:, part] for kind, part in self._parts.items()}
        q = self.system.share(of[STATIC_Q] + of[P] * self.q_per_p, of[Q])
        return power_flow(
            self.system, of[P], q, of[VOLTAGE], of[TAP], of[SHUNT], self._acting, self._phase, self._regulator_limits
        )

    def encode(self, points: Points) -> np.ndarray:
        """The candidates that give these points: the inverse of `operate`."""
        settings = np.hstack([kind.of_points(self.system, points) for kind in KINDS.values()])
        return np.clip(settings[:, self._place] * self._scale, self.lower, self.upper)

    def cost(self, points: Points) -> np.ndarray:
        """The objective's value."""
        return objective_value(self.objective, self.system, points)

    def _headline(self) -> list[str]:
        controls = counted(len(self.controls), "control")
        return [f"Problem {self.study.name!r}: {controls} to set, for the objective {self.objective.name}."]

    def _sections(self) -> list[Section]:
        positions = [count or "any" for count in self.controls.positions]
        return [("Controls", self.controls[["lower", "upper"]].assign(positions=positions))]

    def case_excess(self, points: Points, cases: Sequence[Outage], required: float | None = None) -> CaseExcess:
        """Against the limits after outages, and the study's margin or else the one `required`."""
        required = self.loading.least if required is None else required
        limits, count = self.outage_limits, len(points.p)
        of_limits = np.full((len(cases), count, len(limits)), -np.inf)
        unsolved = np.zeros((len(cases), count), bool)
        rest = outages = [k for k, case in enumerate(cases) if case != INTACT] if len(limits) else []
        for batch in in_cases.batches(self.system, points, [cases[k] for k in outages]):
            rows, rest = rest[: len(batch)], rest[len(batch) :]
            after = in_cases.states(self.system, points, batch)
            of_limits[rows] = np.fmax(limits.excess(limits.measure(after)).reshape(len(batch), count, -1), -np.inf)
            unsolved[rows] = ~after.converged.reshape(len(batch), count)

        targets, of_margin = [self.loading_in(case, required) for case in cases], np.zeros((len(cases), count))
        # Without a floor, a power flow at today's load is all that a margin of 0 asks for.
        proven = set() if self.system.vm_min.size else {k for k in outages if not (targets[k] or unsolved[k].any())}
        for target in set(targets):
            if rows := [k for k, own in enumerate(targets) if own == target and k not in proven]:
                reached = in_cases.margins(self.system, points, [cases[k] for k in rows], target)
                of_margin[rows] = (target - reached) / self.system.loading_scale
        # Limits that could not be measured are not known to hold, even where the curve gets far enough.
        return CaseExcess(of_limits, of_margin + (unsolved & (of_margin <= SEARCH_TOLERANCE)))

    def evaluate(self, x: ArrayLike, cases: Sequence[Outage] | None = None) -> Scores:
        """Score candidates of shape (candidates, controls). Stepped controls are rounded to a position.

        The margin (9) and the limits after outages are tested in all of `self.cases`, or only in the `cases` given.
        """
        points = self.operate(self._checked(x))
        good, intact = points.converged, len(self.limits)
        cost = np.full(len(good), np.inf)
        excess = np.zeros((len(good), intact + len(self.outage_limits) + 1))
        if good.any():
            rows = slice(None) if good.all() else good  # a slice copies nothing
            solved = points.take(rows)
            cost[rows] = self.cost(solved)
            excess[rows, :intact] = self.limits.excess(self.limits.measure(solved))
            for batch in in_cases.batches(self.system, solved, self.cases if cases is None else cases):
                worst = np.column_stack([part.max(axis=0) for part in self.case_excess(solved, batch)])
                excess[rows, intact:] = np.maximum(excess[rows, intact:], worst)
        violations = np.where(excess > SEARCH_TOLERANCE, excess, 0.0)
        failed = ~np.isfinite(cost)
        cost[failed] = violations[failed, -1] = np.inf
        return Scores(cost, violations.sum(axis=1), violations, points)

    def margin(self, x: ArrayLike) -> np.ndarray:
        """Each candidate's margin, traced to its end, in the worst of the cases that follow `min_margin`.

        It is -1 if the power flow diverges, and NaN if the curve that decides it could not be followed.
        """
        points = self.operate(self._checked(x))
        margin = np.full(len(points.p), -1.0)
        if points.converged.any():
            margin[points.converged] = in_cases.worst_margin(self.system, points.take(points.converged))
        return margin

    def terms(self, batch: Scores | ArrayLike, names: Sequence[str] | None = None) -> pd.DataFrame:
        """A row for each candidate, and a column for each term in `names`, or each that the study has the data for.

        `batch` is candidates, or the `Scores` that `evaluate` gave for them, which saves solving them again. Where a
        power flow diverges, a term is infinite and the margin is -1.
        """
        points = batch.points if isinstance(batch, Scores) else self.operate(self._checked(batch))
        names = defined_terms(self.system) if names is None else term_names(names, "names")
        check_terms(set(names), self.system)
        values = np.tile([-1.0 if name in MAXIMISED else np.inf for name in names], (len(points.p), 1))
        if (good := points.converged).any():
            values[good] = np.transpose([TERMS[name].value(self.system, points.take(good)) for name in names])
        return pd.DataFrame(values, columns=names)

    def _shaped(self, candidates: ArrayLike, least: int = 0) -> np.ndarray:
        """One candidate, or a batch of at least `least`, as floats."""
        x = np.asarray(candidates, dtype=float)
        batch = np.atleast_2d(x)
        if batch.ndim != 2 or batch.shape[1] != len(self.lower) or len(batch) < least:
            raise InputError(f"candidates have shape {batch.shape}; expected (candidates, {len(self.lower)})")
        return x

    def _checked(self, candidates: ArrayLike) -> np.ndarray:
        x = np.atleast_2d(self._shaped(candidates, least=1))
        inside = (x >= self.lower - 1e-9) & (x <= self.upper + 1e-9)
        if not inside.all():
            row, k = np.argwhere(~inside)[0]
            bounds = f"{self.lower[k]:g} to {self.upper[k]:g}"
            raise InputError(f"candidate {row}: '{self.controls.index[k]}' is {x[row, k]:g}, outside {bounds}")
        return x
