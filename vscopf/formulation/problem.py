"""The optimisation problem (1): controls → operating points → cost and violations."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from vscopf._util.errors import InputError
from vscopf.formulation import controls as kinds
from vscopf.formulation.controls import list_controls, refuse_unsolvable, unit_costs
from vscopf.formulation.limits import TOLERANCE, Constraints
from vscopf.formulation.per_unit import System
from vscopf.io.load import load_study
from vscopf.model.costs import FuelBill, Zones
from vscopf.model.outages import INTACT, Outage
from vscopf.model.points import Points

Objective = Callable[[Points], np.ndarray]


class Scores(NamedTuple):
    """Candidates' scores. One whose power flow diverges has infinite cost and violation, never NaN."""

    cost: np.ndarray  # (candidates,)
    violation: np.ndarray  # (candidates,) the sum of `violations`: 0 if feasible
    violations: np.ndarray  # (candidates, limits) per unit, the margin's shortfall last
    points: Points


class Problem:
    """A study as a function of its controls, for any optimiser.

    `controls` lists the columns of a candidate, with their bounds `lower` and `upper`. `objective`, if given,
    replaces the study's: it takes a batch of `Points` and returns a value for each.
    """

    def __init__(self, study: Any, objective: Objective | None = None) -> None:
        study = load_study(study)
        if objective:  # the best known value is for the study's own objective
            study = replace(study, best_known=None, settings={**study.settings, "best_known": None})
        self.study = study
        refuse_unsolvable(study)
        network = study.network
        self.base_mva = network.base_mva
        self.system = system = System(study, study.regulating)
        self.constraints = Constraints(study, system)
        self.cases = (INTACT, *(outage for outage in study.outages if not outage.splits))
        self.custom_objective = objective
        self.costs = unit_costs(study) if study.objective == "cost" and not objective else []
        self._bill = FuelBill(self.costs) if self.costs else None

        every = list_controls(study)
        free = (every.lower < every.upper).to_numpy()
        self.controls = every[free]
        self.lower, self.upper = self.controls.lower.to_numpy(), self.controls.upper.to_numpy()
        self._stepped = np.flatnonzero(self.controls.positions)
        self._step = ((self.upper - self.lower) / (self.controls.positions.to_numpy() - 1))[self._stepped]

        # A candidate's settings are one row: these parts side by side, per unit, with the controls written in.
        start = System(study, network.units.regulates.to_numpy(bool)).as_given()
        self._phase = start.voltage / np.abs(start.voltage)
        parts = {
            kinds.P: system.p,
            kinds.STATIC_Q: system.q,
            kinds.Q: np.zeros(system.grid.nodes),
            kinds.VOLTAGE: np.abs(start.voltage[0]),
            kinds.TAP: system.built_ratio,
            kinds.SHUNT: np.zeros(len(study.shunts)),
        }
        edges = np.cumsum([0, *map(len, parts.values())])
        self._parts = [slice(*pair) for pair in zip(edges, edges[1:], strict=False)]
        place = every.kind.map(dict(zip(parts, edges, strict=False))).to_numpy(int) + every.target.to_numpy()
        scale = np.where(every.kind.isin([kinds.VOLTAGE, kinds.TAP]), 1.0, self.base_mva)
        self._settings = np.concatenate(list(parts.values()))
        self._settings[place] = every.lower / scale
        self._place, self._scale = place[free], scale[free]
        self.held = system.held & ~np.isin(np.arange(system.grid.nodes), every.target[every.kind == kinds.Q])

        outputs = self.controls.target[self.controls.kind == kinds.P]  # they are the first columns
        self._zones = Zones(self.lower, self.upper, list(network.units.zones_mw[outputs]))

    def snap(self, x: np.ndarray) -> np.ndarray:
        """Candidates with each stepped control at its nearest position."""
        x, low = x.copy(), self.lower[self._stepped]
        position = np.rint((x[:, self._stepped] - low) / self._step)
        x[:, self._stepped] = np.minimum(low + position * self._step, self.upper[self._stepped])
        return x

    def repair(self, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Candidates with every output moved out of the prohibited zones, by (27) and (28)."""
        return self._zones.repair(x, rng)

    def operate(self, x: np.ndarray) -> Points:
        """The operating point (10), (11) of each candidate."""
        settings = np.tile(self._settings, (len(x), 1))
        settings[:, self._place] = self.snap(x) / self._scale
        p, static_q, plant_q, magnitude, ratio, susceptance = (settings[:, part] for part in self._parts)
        q = self.system.share(static_q, plant_q)
        return self.system.solve(p, q, magnitude, ratio, susceptance, self.held, self._phase)

    def encode(self, points: Points) -> np.ndarray:
        """The candidates that give these points: the inverse of `operate`."""
        plant_q = self.system.at_nodes(points.q * self.system.regulates)
        settings = np.hstack([points.p, points.q, plant_q, np.abs(points.voltage), points.ratio, points.susceptance])
        return np.clip(settings[:, self._place] * self._scale, self.lower, self.upper)

    def cost(self, points: Points) -> np.ndarray:
        """The objective: the fuel cost (2), the losses in MW, or the user's own."""
        if not self.custom_objective:
            return self._bill(points.p * self.base_mva) if self._bill else points.loss * self.base_mva
        values = np.asarray(self.custom_objective(points), dtype=float)
        if values.shape != points.converged.shape:
            raise InputError(f"the objective returned shape {values.shape}; expected {points.converged.shape}")
        return values

    def evaluate(self, x: np.ndarray, cases: Sequence[Outage] | None = None) -> Scores:
        """Score candidates of shape (candidates, controls). Stepped controls are rounded to a position.

        The margin (9) is tested in all of `self.cases`, or only in the `cases` given.
        """
        points = self.operate(self._checked(x))
        good = points.converged
        solved = points if good.all() else points.take(good)
        cost = np.full(len(good), np.inf)
        excess = np.zeros((len(good), len(self.constraints.lower) + 1))
        if good.any():
            cost[good] = self.cost(solved)
            excess[good, :-1] = self.constraints.excess(solved)
            if required := self.study.min_margin:
                excess[good, -1] = required - self.system.margins(solved, cases or self.cases, required).min(axis=0)
        violations = np.where(excess > TOLERANCE, excess, 0.0)
        failed = ~np.isfinite(cost)
        cost[failed] = violations[failed, -1] = np.inf
        return Scores(cost, violations.sum(axis=1), violations, points)

    def margin(self, x: np.ndarray) -> np.ndarray:
        """Each candidate's margin, traced to its end, in the worst case; -1 if its power flow diverges."""
        points = self.operate(self._checked(x))
        margin = np.full(len(points.p), -1.0)
        if points.converged.any():
            margin[points.converged] = self.system.margins(points.take(points.converged), self.cases).min(axis=0)
        return margin

    def _checked(self, x: np.ndarray) -> np.ndarray:
        x = np.atleast_2d(np.asarray(x, dtype=float))
        if x.ndim != 2 or x.shape[1] != len(self.lower) or not len(x):
            raise InputError(f"candidates have shape {x.shape}; expected (candidates, {len(self.lower)})")
        inside = (x >= self.lower - 1e-9) & (x <= self.upper + 1e-9)
        if not inside.all():
            row, k = np.argwhere(~inside)[0]
            bounds = f"{self.lower[k]:g} to {self.upper[k]:g}"
            raise InputError(f"candidate {row}: '{self.controls.index[k]}' is {x[row, k]:g}, outside {bounds}")
        return x
