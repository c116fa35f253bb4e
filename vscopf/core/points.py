"""What the power flow gives: operating points, and the states after outages."""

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


class CaseStates(NamedTuple):
    """Power flows after outages, a row for each case and point. NaN marks what is out or has no solution."""

    voltage: np.ndarray  # (rows, nodes) complex
    from_power: np.ndarray  # (rows, branches) complex
    to_power: np.ndarray
    setting: np.ndarray  # (rows, regulators), for the engine's own use, as is the next
    bound: np.ndarray  # (rows, regulators): 1 on the upper limit, -1 on the lower, else 0
    converged: np.ndarray  # (rows,)
    shortfall: np.ndarray  # (rows,) of generation, in the worst area; without the losses if there is no solution
