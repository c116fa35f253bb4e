"""What IPOPT is asked, and where it starts."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum
from typing import NamedTuple

import numpy as np

from vscopf.core.outages import Outage
from vscopf.core.points import Points
from vscopf.core.quantities import Limit
from vscopf.engine.boxes import Box
from vscopf.solvers.symbolic.slopes import Slopes


class SlackVariables(Enum):
    """Whether the copies may pass their limits: the weight of the objective, and the price of passing them.

    The scaled objective has gradients of about 10, so both prices are far above what any limit is worth.
    """

    FIXED = 1.0, 0.0  # they may not
    PENALISED = 1.0, 1e3  # the same optimum where none is passed, and no long search for a point that does not exist
    MINIMISED = 1e-3, 100.0  # as little as possible; a trace of the objective keeps the optimum unique


class Cuts(NamedTuple):
    """Limits after outages, each linearised at one point. Those on the same limit share a slack variable."""

    cases: list[Outage]
    columns: np.ndarray  # of the limits after outages; one beyond the last is the margin
    excess: np.ndarray  # at that point, per unit
    slopes: Slopes
    at: Mapping[str, np.ndarray]  # the variables' values at that point

    def take(self, rows: list[int]) -> "Cuts":
        """The cuts on these rows."""
        slopes = Slopes._make(each[rows] for each in self.slopes)
        return Cuts([self.cases[row] for row in rows], self.columns[rows], self.excess[rows], slopes, self.at)

    def real_excess(self, of_case: Mapping[Outage, np.ndarray]) -> np.ndarray:
        """By cut: its limit's excess as the engine finds it; -inf where the case was not tested, or has no solution."""
        pairs = zip(self.cases, self.columns, strict=True)
        return np.array([of_case[case][column] if case in of_case else -np.inf for case, column in pairs])

    @classmethod
    def joined(cls, parts: Sequence["Cuts"]) -> "Cuts":
        """Several sets that are at the same point."""
        cases, columns, excess, slopes, at = zip(*parts, strict=True)
        slopes_of_all = Slopes._make(map(np.concatenate, zip(*slopes, strict=True)))
        return cls(sum(cases, []), np.concatenate(columns), np.concatenate(excess), slopes_of_all, at[0])


class Task(NamedTuple):
    """One smooth problem."""

    outputs: Box  # MW
    steps: Box  # see `Steps`
    exact: bool  # the true cost, for which `outputs` must be one piece; else a convex function below it
    tighter: Mapping[tuple[Outage, Limit], float] = {}  # per unit
    slack_variables: SlackVariables = SlackVariables.FIXED
    approximate: bool = False  # enough to tell which further copies are needed. It saves most of the work
    cuts: Cuts | None = None
    trust_region: Mapping[str, Box] = {}  # by variable


class Switching(NamedTuple):
    """Which plants of one copy are taken to be on a reactive limit. See `switching`."""

    bound: np.ndarray  # +1 at Qmax, -1 at Qmin, else 0
    changes: np.ndarray  # how often that has changed

    @classmethod
    def unknown(cls, plants: int) -> "Switching":
        """The states of so many plants, with every choice left to IPOPT."""
        return cls(np.zeros(plants, int), np.full(plants, 2))

    @classmethod
    def known(cls, bound: np.ndarray) -> "Switching":
        """These states, with no choice left to IPOPT."""
        return cls(bound, np.zeros_like(bound))

    @property
    def undecided(self) -> np.ndarray:
        """(plants,) bool: those that have changed and changed back."""
        return self.changes >= 2

    def after(self, bound: np.ndarray) -> "Switching":
        """The states once the engine has found these bounds."""
        bound = np.where(self.undecided, self.bound, bound)
        return Switching(bound, self.changes + (bound != self.bound))


@dataclass(frozen=True, eq=False)
class Start:
    """Where a solve begins. A model takes the variables that it knows by name, and the rest from `point`."""

    point: Points
    values: Mapping[str, np.ndarray] = field(default_factory=dict)
    switching: Mapping[Outage, Switching] = field(default_factory=dict)
