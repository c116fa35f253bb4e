"""How far the controls may move in one round, since a cut is true only near the point at which it was made."""

import numpy as np

from vscopf.core.controls import SHUNT, TAP
from vscopf.engine.boxes import Box
from vscopf.engine.system import System
from vscopf.solvers.hybrid.ipopt import Solution
from vscopf.solvers.hybrid.polar import MAGNITUDE

# A radius of 1 lets an output, a tap or a shunt cross its range, and a voltage move by 0.1 pu.
_FIRST_RADIUS, _VOLTAGE_RANGE, _SHRINK = 0.3, 0.1, 0.35
LONG_STEP, NO_STEP = 0.2, 1e-4


class TrustRegion:
    """A box around the controls. `step` is the length of the last move, in the unit of the radius."""

    def __init__(self, system: System) -> None:
        self._system = system
        self._radius = _FIRST_RADIUS
        self.step = 1.0

    def around(self, found: Solution) -> dict[str, Box]:
        """The region around a solution, by variable."""
        reach = {name: self._radius * size for name, size in self._ranges(found).items()}
        return {name: Box(found.values[name] - by, found.values[name] + by) for name, by in reach.items()}

    def note_step(self, before: Solution, found: Solution) -> None:
        """Measure a round's move."""
        moves = (np.abs(found.values[name] - before.values[name]) / size for name, size in self._ranges(found).items())
        self.step = max(each.max(initial=0) for each in moves)

    def shrink(self) -> None:
        """Shrink it to well within the last step."""
        self._radius = max(_SHRINK * min(self._radius, self.step), NO_STEP / 2)

    def double(self) -> None:
        """Double the radius, but not beyond the first."""
        self._radius = min(2 * self._radius, _FIRST_RADIUS)

    def widen_to(self, radius: float) -> None:
        """Widen it to this radius, if it is narrower."""
        self._radius = max(self._radius, radius)

    def _ranges(self, found: Solution) -> dict[str, np.ndarray]:
        """By variable: how far it may move within a radius of 1. What only follows the controls is free."""
        program, system = found.nlp.program, self._system
        ranges = {name: np.ptp(program.bounds(name), axis=0).clip(1e-9, 10) for name in ("p", "static q", TAP, SHUNT)}
        ranges["p"][system.units.slacks] = ranges[SHUNT][~system.control.is_stepped] = np.inf
        return ranges | {MAGNITUDE: np.where(system.control.held, _VOLTAGE_RANGE, np.inf)}
