"""Solved operating points."""

from typing import Any, NamedTuple

import numpy as np


class Points(NamedTuple):
    """Operating points, one on each row, per unit. A row whose power flow diverged holds NaN."""

    p: np.ndarray  # (points, units), the slack's included
    q: np.ndarray  # (points, units)
    voltage: np.ndarray  # (points, nodes) complex
    ratio: np.ndarray  # (points, taps)
    susceptance: np.ndarray  # (points, switched shunts)
    from_power: np.ndarray  # (points, branches) complex, into the branch
    to_power: np.ndarray
    converged: np.ndarray  # (points,) bool

    @classmethod
    def without_flows(cls, *settings: np.ndarray) -> "Points":
        """One point from a solver, which gives the first five fields. The engine works out the flows."""
        none = np.zeros((1, 0))
        return cls._make([*(each[None] for each in settings), none, none, np.ones(1, bool)])

    @property
    def loss(self) -> np.ndarray:
        """(points,) active power lost in the branches."""
        return (self.from_power.real + self.to_power.real).sum(axis=1)

    def take(self, rows: Any) -> "Points":
        """The points on the given rows."""
        return Points(*(array[rows] for array in self))
