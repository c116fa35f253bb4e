"""The regulators at an operating point: their settings, their limits and their set points. Per unit."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from vscopf.core.points import Points
from vscopf.core.study import StudyData
from vscopf.engine.grids import Grids
from vscopf.engine.plants import PlantLimits, Plants
from vscopf.engine.regulators.regulation import BANK, IDLE, Regulation


class RegulatorLimits(NamedTuple):
    """By regulator: whether it acts, and the range of its setting."""

    acting: np.ndarray
    low: np.ndarray
    high: np.ndarray


class VoltageControl:
    """In a `dispatched` network, the voltages that a point has are its set points. Otherwise the network's own are."""

    def __init__(self, study: StudyData, plants: Plants, grids: Grids, dispatched: bool, q_limits: bool) -> None:
        self._regulation: Regulation = study.regulation
        self._plants = plants
        self._grids = grids
        self._dispatched = dispatched
        self._q_limits = q_limits
        # By shunt of the study: whether it is no SVC or STATCOM, which the power flow sets for itself.
        self.is_stepped = np.array([shunt.kind == BANK for shunt in study.shunts], bool)

    def settings(self, points: Points) -> np.ndarray:
        """(points, regulators): each one's setting, as in `Member`."""
        regulation = self._regulation
        found = self._plants.output(points.q)[:, regulation.node]

        is_shunt = ~regulation.is_plant & ~regulation.is_tap
        not_controls = np.zeros((len(points.p), len(regulation.shunts) - len(self.is_stepped)))
        sizes = np.c_[points.susceptance, not_controls]
        found[:, is_shunt] = sizes[:, regulation.column[is_shunt]]
        found[:, regulation.is_tap] = self._grids.factors(points.ratio)[:, regulation.column[regulation.is_tap]]
        return found

    def limits(self, held: np.ndarray, plants: PlantLimits) -> RegulatorLimits:
        """The limits in a case in which these nodes are `held`, and these `plants` are running."""
        regulation = self._regulation
        q_min = plants.q_min[regulation.node] if self._q_limits else -np.inf
        q_max = plants.q_max[regulation.node] if self._q_limits else np.inf
        is_running = plants.present[regulation.node] | ~regulation.is_plant
        return RegulatorLimits(
            acting=(held != IDLE) & is_running,
            low=np.where(regulation.is_plant, q_min, regulation.low),
            high=np.where(regulation.is_plant, q_max, regulation.high),
        )

    @cached_property
    def at_the_point(self) -> RegulatorLimits:
        """The limits at the operating point, where the slow regulators sit on their steps."""
        limits = self.limits(self._regulation.held(), self._plants.limits)
        return limits._replace(acting=limits.acting & self._regulation.is_fast)

    @cached_property
    def held(self) -> np.ndarray:
        """(nodes,) bool: those whose voltage is held at the operating point."""
        return self._grids.intact.held(self.at_the_point.acting[None])[0]

    def set_points(self, points: Points) -> np.ndarray:
        """(points, nodes): `Scenarios.magnitude`. As given, a regulator may be on a limit, and so off its set point."""
        magnitude = np.abs(points.voltage)
        return magnitude if self._dispatched else np.where(self.held, self._grids.magnitude, magnitude)
