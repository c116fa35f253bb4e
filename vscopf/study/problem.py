"""`vscopf.Problem`: the core's problem, loaded from any source, with what optimisers and solvers ask of it."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from vscopf._util.display import Page, Shown
from vscopf.core import problem as core
from vscopf.core.controls import VOLTAGE
from vscopf.core.outages import Outage
from vscopf.core.points import Points
from vscopf.core.problem import Scores
from vscopf.core.study import MARGIN
from vscopf.core.terms import TERMS, Objective, is_maximised
from vscopf.engine import cases as in_cases
from vscopf.engine.boxes import Box
from vscopf.engine.dispatch import DispatchEngine, controls_of
from vscopf.engine.system import System
from vscopf.study.keys.apply import TERM_KEYS
from vscopf.study.keys.merging import without_best_known
from vscopf.study.keys.objective import ObjectiveSpec, defined_terms, objective_of, parse_objective, term_names
from vscopf.study.load import StudySource, recipe_of
from vscopf.study.recipe import Recipe
from vscopf.study.solvable import check_bounds, check_terms, refuse_unsolvable
from vscopf.study.study import Study


class CaseExcess(NamedTuple):
    """How far points pass the limits that hold in each case, per unit; negative where there is room."""

    limits: np.ndarray  # (cases, points, columns of `Problem.outage_limits`); -inf where one does not apply
    margin: np.ndarray  # (cases, points)

    def max(self) -> float:
        """The worst of all."""
        return max(self.limits.max(initial=-np.inf), self.margin.max())


class Problem(core.Problem, Shown):
    """A study as a function of its controls, for any optimiser.

    `controls` lists the columns of a candidate, with their bounds `lower` and `upper`. `objective`, if given,
    replaces the study's: a term's name, a table of weights, or a function that takes a batch of `Points` and returns
    a value for each.
    """

    study: Study
    engine: DispatchEngine

    def __init__(self, study: StudySource | Recipe, objective: ObjectiveSpec | None = None) -> None:
        if callable(objective):
            recipe = recipe_of(study)
            loaded = Study.of(recipe.with_keys(without_best_known(recipe.all_keys)))
            minimised = parse_objective(objective)
        else:
            loaded = Study.of(recipe_of(study, objective=objective))
            minimised = objective_of(loaded)
        refuse_unsolvable(loaded)
        check_terms([name for name in TERMS if name in minimised.weights or name in loaded.term_limits], loaded)
        controls = controls_of(loaded).drop(columns="at")
        free = controls[controls.lower < controls.upper]
        super().__init__(loaded, minimised, free, DispatchEngine(loaded, controls))
        check_bounds([*self.limits, *self.outage_limits], loaded)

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
        names = defined_terms(self.study) if names is None else term_names(names, "names")
        check_terms(names, self.study)
        worst = [-1.0 if name == MARGIN else -np.inf if is_maximised(name) else np.inf for name in names]
        values = np.tile(worst, (len(points.p), 1))
        if points.converged.any():
            solved = points.take(points.converged)
            values[points.converged] = np.transpose([self.term(name, solved) for name in names])
        return pd.DataFrame(values, columns=names)

    def _page(self) -> Page:
        from vscopf.report.study import problem_page

        return problem_page(self.study, self.objective, self.controls)

    # The rest is for vscopf's own solvers.

    @property
    def system(self) -> System:
        """The study in per unit."""
        return self.engine.system

    @property
    def q_per_p(self) -> np.ndarray:
        """(units,): the fixed ratio of a dispatchable load, else 0."""
        return self.system.units.q_per_p

    def with_objective(self, objective: Objective, limits: Mapping[str, float]) -> Self:
        """The same network and controls, with another objective and other `limits` on terms."""
        keys: dict[str, Any] = {TERM_KEYS[name]: bound for name, bound in limits.items()}
        keys["objective"] = objective.single or objective.weights
        study = self.study
        if objective != self.objective or any(study.term_limits.get(name) != limits[name] for name in limits):
            study = Study.of(study.recipe.changed(keys))
        other = copy.copy(self)
        core.Problem.__init__(other, study, objective, self.controls, self.engine.for_study(study))
        return other

    def starting_from(self, point: Points) -> Self:
        """The same problem, whose power flows start from this point's voltages instead of the network's own."""
        other = copy.copy(self)
        other.engine = self.engine.starting_from(point)
        return other

    def encode(self, points: Points) -> np.ndarray:
        """The candidates that give these points: the inverse of `operate`."""
        return np.clip(self.engine.settings_of(points), self.lower, self.upper)

    def voltage_box(self) -> Box:
        """The range of each node's magnitude. A voltage that is held but is not a control is fixed."""
        nodes = self.study.network.nodes
        low, high = nodes.vm_min.clip(lower=0).to_numpy(), nodes.vm_max.clip(upper=2).to_numpy()
        is_control = np.isin(np.arange(len(nodes)), self.controls.target[self.controls.kind == VOLTAGE])
        fixed = self.engine.held & ~is_control
        set_point = np.where(low == high, low, self.system.grids.magnitude)
        return Box(np.where(fixed, set_point, low), np.where(fixed, set_point, high))

    def case_excess(self, points: Points, cases: Sequence[Outage], required: float | None = None) -> CaseExcess:
        """What `evaluate` takes the worst of, case by case: against the study's margin, or else the one `required`."""
        row_of = {case: row for row, case in enumerate(cases)}
        of_limits = np.full((len(cases), len(points.p), len(self.outage_limits)), -np.inf)
        converged = {}
        for outage, excess, has_power_flow in self._after_outages(points, cases):
            of_limits[row_of[outage]] = excess
            converged[outage] = has_power_flow
        loading = self.loading.least if required is None else required
        return CaseExcess(of_limits, self._margin_shortfall(points, cases, loading, converged))
