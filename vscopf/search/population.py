"""What an algorithm sees of a run: its evaluated candidates, as arrays with one row a member, and its state."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from vscopf._util.errors import InputError

from .checks import as_floats


@dataclass(eq=False)
class Population:
    """A failed member has infinite `cost`, `violation` and `fitness`, and a row of zeros in `violations`."""

    x: np.ndarray  # (members, D)
    cost: np.ndarray  # (members,)
    violations: np.ndarray  # (members, constraints)
    violation: np.ndarray  # (members,) the sum over the constraints
    fitness: np.ndarray  # (members,) lower is better; comparable only among members scored together

    @classmethod
    def unscored(cls, x: np.ndarray, cost: ArrayLike, violations: ArrayLike | None) -> Population:
        """Check and copy what a user's function said of `x`. Any number that is not finite fails its candidate."""
        n = len(x)
        cost = as_floats("cost", cost)
        violations = np.zeros((n, 0)) if violations is None else as_floats("violations", violations)
        if cost.shape != (n,):
            raise InputError(f"cost must have shape ({n},), one value a candidate, not {cost.shape}")
        if violations.ndim != 2 or len(violations) != n:
            raise InputError(f"violations must have shape ({n}, constraints), not {violations.shape}")
        violation = violations.sum(axis=1)
        failed = ~(np.isfinite(cost) & np.isfinite(violation))
        if np.count_nonzero(failed):
            cost[failed] = violation[failed] = np.inf
            violations[failed] = 0.0
        if violations.size and violations.min() < 0:
            raise InputError(f"violations must be 0 where a constraint holds, else positive, not {violations.min()}")
        return cls(x, cost, violations, violation, np.full(n, np.inf))

    def __len__(self) -> int:
        return len(self.cost)

    @property
    def feasible(self) -> np.ndarray:
        return self.violation == 0

    @property
    def best(self) -> np.ndarray:
        """The variables of the fittest member."""
        return self.x[self.fitness.argmin()]

    def ranking(self) -> np.ndarray:
        """The members' indices, fittest first."""
        # The default sort orders ties differently from one processor to another, and a seed would not repeat.
        return self.fitness.argsort(kind="stable")

    def take(self, members: np.ndarray) -> Population:
        """These members, in this order."""
        return Population(
            self.x.take(members, axis=0),
            self.cost[members],
            self.violations.take(members, axis=0),
            self.violation[members],
            self.fitness[members],
        )

    def join(self, other: Population) -> Population:
        """These members, then the other's."""
        before, now = self.violations.shape[1], other.violations.shape[1]
        if before != now:
            raise InputError(f"violations must keep their {before} columns from batch to batch, not have {now}")
        return Population(
            np.concatenate([self.x, other.x]),
            np.concatenate([self.cost, other.cost]),
            np.concatenate([self.violations, other.violations]),
            np.concatenate([self.violation, other.violation]),
            np.concatenate([self.fitness, other.fitness]),
        )


@dataclass(eq=False, repr=False)
class SearchState:
    """The part of a `Search` that an algorithm's steps may read."""

    lower: np.ndarray  # (D,)
    upper: np.ndarray  # (D,)
    population: Population
    rng: np.random.Generator
    evaluations: int  # the budget
    used: int = 0  # the candidates scored so far
    built_in_step: bool = False  # whether a built-in `propose` with a rule for bounds of its own has been called
