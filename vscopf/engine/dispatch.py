"""The engine as the core sees it: three calls on the dispatches of one study."""

import copy
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Self

import numpy as np
import pandas as pd

from vscopf.core.controls import KINDS, SHUNT, STATIC_Q, TAP, VOLTAGE, P, PlantControls, Q, list_controls
from vscopf.core.outages import Outage
from vscopf.core.points import CaseStates, Points
from vscopf.core.study import StudyData
from vscopf.engine import cases as in_cases
from vscopf.engine import grid
from vscopf.engine.operating import Settings, as_given, power_flow
from vscopf.engine.regulators.regulation import Regulation
from vscopf.engine.regulators.sharing import without_last_limit
from vscopf.engine.system import System

_SAME_SOLUTION = 0.02  # per unit: the two branches are closer than this only at the very nose


def controls_of(study: StudyData) -> pd.DataFrame:
    """The core's table of controls, for the plants as the regulators leave them."""
    return list_controls(study, _plant_controls(study))


def _plant_controls(study: StudyData) -> PlantControls:
    """Which plants have their Q set by the search, and which nodes their voltage."""
    regulation: Regulation = study.regulation
    summary = {"controllable": "all", "slack": "any", "q_min_mvar": "sum", "q_max_mvar": "sum", "bus": "first"}
    plants = study.network.units[study.regulating].groupby("node", sort=False).agg(summary)
    as_regulator = regulation.node[regulation.is_plant].searchsorted(plants.index)
    held = regulation.held()
    controllable = plants.controllable.to_numpy()

    # A plant without reactive range cannot hold a voltage, whichever controls the study prefers.
    has_range = (plants.q_min_mvar < plants.q_max_mvar).to_numpy()
    prefers_q = (study.reactive_controls == "q") & ~regulation.sharing(held)[as_regulator]
    by_q = ~plants.slack.to_numpy() & (~has_range | prefers_q)

    compensators = np.flatnonzero(regulation.is_fast & ~regulation.is_plant)
    holders = [*as_regulator[controllable & ~by_q], *compensators]
    fixed = set(held[as_regulator[~controllable & has_range]])  # by a plant that is no control

    def label(node: int) -> str:
        return f"bus {plants.bus.get(node, study.network.nodes.label.iat[node])}"

    return PlantControls(
        by_q={node: label(node) for node in plants.index[controllable & by_q]},
        by_set_point={node: label(node) for node in held[holders].tolist() if node not in fixed},
    )


class DispatchEngine:
    """The core's `Engine`. `controls` is the study's whole table: those with equal bounds are set once, here.

    It keeps one row with the value of every target of every kind of control, as the network has them. A candidate's
    values are written into a copy of that row.
    """

    def __init__(self, study: StudyData, controls: pd.DataFrame) -> None:
        self.system = system = System(study, dispatched=True)
        regulation = system.regulation
        by_q = regulation.is_plant & np.isin(regulation.node, controls.target[controls.kind == Q])
        self._acting = system.control.at_the_point.acting & ~by_q
        self._limits = _limits_for_sharing(system, self._acting)
        self.held = system.grid.held(self._acting[None])[0]  # (nodes,) bool

        start, self._phase = _as_given(system)
        parts = [kind.of_points(study, start)[0] for kind in KINDS.values()]
        edges = np.cumsum([0, *map(len, parts)])
        self._part = {kind: slice(*ends) for kind, ends in zip(KINDS, pairwise(edges), strict=True)}
        self._row = np.concatenate(parts)

        place = np.array([self._part[kind].start for kind in controls.kind], int) + controls.target.to_numpy()
        scale = np.array([system.base_mva if KINDS[kind].is_power else 1.0 for kind in controls.kind])
        self._row[place] = controls.lower / scale
        is_free = (controls.lower < controls.upper).to_numpy()
        self._place, self._scale = place[is_free], scale[is_free]

    def power_flow(self, settings: np.ndarray) -> Points:
        rows = np.tile(self._row, (len(settings), 1))
        rows[:, self._place] = settings / self._scale
        of = {kind: rows[:, part] for kind, part in self._part.items()}
        q = self.system.plants.share(of[STATIC_Q] + of[P] * self.system.units.q_per_p, of[Q])
        given = Settings(of[P], q, of[VOLTAGE], self._phase, of[TAP], of[SHUNT])
        return power_flow(self.system, given, self._acting, self._limits)

    def after_outages(self, points: Points, outages: Sequence[Outage]) -> Iterator[tuple[list[Outage], CaseStates]]:
        for batch in in_cases.batches(self.system, points, outages):
            yield batch, in_cases.states(self.system, points, batch)

    def margins(self, points: Points, cases: Sequence[Outage], target: float = np.inf) -> np.ndarray:
        return in_cases.margins(self.system, points, cases, target)

    def settings_of(self, points: Points) -> np.ndarray:
        """The settings that give these points: the inverse of `power_flow`."""
        rows = np.hstack([kind.of_points(self.system.study, points) for kind in KINDS.values()])
        return rows[:, self._place] * self._scale

    def starting_from(self, point: Points) -> Self:
        """The same engine, whose power flows start from this point's voltages instead of the network's own."""
        voltage = self._on_the_upper_branch(point)
        magnitude = np.abs(voltage[0])
        other = copy.copy(self)
        other._phase = voltage / magnitude
        other._row = self._row.copy()
        guesses = other._row[self._part[VOLTAGE]]  # a view
        guesses[~self.held] = magnitude[~self.held]
        return other

    def _on_the_upper_branch(self, point: Points) -> np.ndarray:
        """Its voltages, unless its settings have another solution whose branches absorb less reactive power.

        A solver may end at any solution of the equations, but a grid can run only at that one.
        """
        own = self.power_flow(self.settings_of(point))
        if not own.converged[0] or np.abs(own.voltage - point.voltage).max() < _SAME_SOLUTION:
            return point.voltage
        flows = grid.branch_power(self.system.grid, point.voltage, self.system.grids.factors(point.ratio))
        return own.voltage if (own.from_power + own.to_power).imag.sum() < flows.imag.sum() else point.voltage

    def for_study(self, study: StudyData) -> Self:
        """The same engine for a study that differs only in its objective, and in its limits on terms."""
        other = copy.copy(self)
        other.system = copy.copy(self.system)
        other.system.study = study
        return other


def _as_given(system: System) -> tuple[Points, np.ndarray]:
    """The network's own outputs and set points, with first guesses for the other voltages; and their phases."""
    given = System(system.study)
    point = as_given(given)
    phase = point.voltage / np.abs(point.voltage)
    follows_from_others = system.network.is_load | system.plants.regulates
    q = np.where(follows_from_others, 0.0, system.units.q)
    return point._replace(p=system.units.p[None], q=q[None], voltage=given.control.set_points(point) * phase), phase


def _limits_for_sharing(system: System, acting: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """The regulators' limits that the power flow itself must keep, if any.

    Regulators that hold one node share the work according to their limits. Every other limit is left open here, and is
    a constraint on the result.
    """
    regulation = system.regulation
    shared = regulation.sharing(regulation.held()) & acting
    if not shared.any():
        return None
    limits, regulators = system.control.at_the_point, system.grid.regulators
    low, high = np.full(len(acting), -np.inf), np.full(len(acting), np.inf)
    low[shared], high[shared] = without_last_limit(
        regulators.held[shared], regulators.weight[shared], limits.low[shared], limits.high[shared]
    )
    return low, high
