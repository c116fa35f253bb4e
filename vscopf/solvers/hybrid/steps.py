"""Putting stepped taps and shunts on their positions: by rounding, and by branching."""

from collections.abc import Callable

import numpy as np

from vscopf.engine.boxes import DEVICES, Box, device_box
from vscopf.engine.system import System
from vscopf.solvers.hybrid.ipopt import Solution

_ON_POSITION = 1e-3  # of a step


class Steps:
    """The ranges of all the `DEVICES`, kind after kind, as one box `whole`. `stepped` lists those with positions."""

    def __init__(self, system: System) -> None:
        self.whole = whole = Box(*np.hstack([device_box(system, kind) for kind in DEVICES]))
        positions = np.array([each.positions for devices in DEVICES.values() for each in devices(system.study)])
        self.stepped = np.flatnonzero((positions > 0) & (whole.low < whole.high))
        self.many = bool(len(self.stepped))  # whether there is any position to choose
        self._size = (whole.high - whole.low) / np.maximum(positions - 1, 1)
        self._failures = np.zeros(len(self.stepped))

    def _position(self, solution: Solution) -> np.ndarray:
        settings = np.concatenate([solution.values[kind] for kind in DEVICES])
        return (settings - self.whole.low)[self.stepped] / self._size[self.stepped]

    def _fixed(self, box: Box, chosen: np.ndarray, positions: np.ndarray) -> Box:
        fixed, k = box.copy(), self.stepped[chosen]
        fixed.low[k] = fixed.high[k] = np.clip(box.low[k] + positions * self._size[k], box.low[k], box.high[k])
        return fixed

    def round(
        self, solution: Solution, solve: Callable[[Box, Solution], Solution | None], give_up: Callable[[], bool]
    ) -> Solution | None:
        """Fix the steps at their nearest positions: all at once, or in ever smaller groups where `solve` fails.

        A single step is tried on its other side too. One that fails on both was left too little room by those before
        it, so next time it goes first.
        """
        box, at_once = self.whole, len(self.stepped)
        while (loose := (box.low < box.high)[self.stepped]).any():
            position = self._position(solution)
            nearest = np.rint(position)
            next_first = np.lexsort((np.abs(position - nearest), -self._failures, ~loose))
            chosen = next_first[: min(at_once, loose.sum())]
            tries = [nearest[chosen]]
            if len(chosen) == 1:
                tries.append((nearest + np.sign(position - nearest))[chosen])
            for positions in tries:
                trial = self._fixed(box, chosen, positions)
                if found := solve(trial, solution):
                    box, solution = trial, found
                    break
            else:
                if len(chosen) == 1 or give_up():
                    self._failures[chosen[0]] += 1
                    return None
                at_once = len(chosen) // 2
        return solution

    def split(self, box: Box, solution: Solution) -> list[Box]:
        """Branch on the step that is furthest from a position; no branch if they are all on one."""
        position = self._position(solution)
        off = np.abs(position - np.rint(position))
        if off.max() < _ON_POSITION:
            return []
        k = self.stepped[off.argmax()]
        below = self.whole.low[k] + np.floor(position[off.argmax()]) * self._size[k]
        return box.cut(k, max(below, box.low[k]), min(below + self._size[k], box.high[k]))
