"""What the loop asks of an algorithm."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from .checks import check_count

if TYPE_CHECKING:
    from .loop import Search


@dataclass
class Algorithm(ABC):
    """Subclass this and write `propose`; the other steps have defaults.

    The fields are settings. What a run learns goes in attributes set by `start`: each run works on its own copy.
    Draw random numbers from `search.rng` only, so that a seed repeats.
    """

    population: int | None = 50

    smallest: ClassVar[int] = 4  # the fewest members that the mutation can work with
    per_dimension: ClassVar[int] = 3  # members a variable, when `population` is None

    def __post_init__(self) -> None:
        if self.population is not None:
            check_count(f"the population of {type(self).__name__}", self.population, self.smallest)

    def first_size(self, dimensions: int) -> int:
        """The size of the first population."""
        return self.population or max(self.smallest, self.per_dimension * dimensions)

    def start(self, search: Search) -> None:
        """Set up the state of a run. `search.population` is the first population, already scored."""
        return

    def choose(self, search: Search) -> np.ndarray:
        """The distinct members that get a trial. The loop cuts the list short where the budget ends."""
        return np.arange(len(search.population))

    @abstractmethod
    def propose(self, search: Search, parents: np.ndarray) -> np.ndarray:
        """One trial for each index in `parents`, (n, D). The loop clips whatever lies out of bounds."""

    def learn(self, search: Search, parents: np.ndarray, gain: np.ndarray) -> None:
        """Adapt, while the parents are still in the population.

        `gain` is how much fitter each trial is than its parent: 0 if it lost, infinite if it beat a failed parent.
        """
        return

    def resize(self, search: Search) -> np.ndarray | None:
        """The members that go on to the next generation, where a repeated index makes a copy; None keeps all."""
        return None

    def report(self) -> dict[str, float]:
        """Figures for the history, under the same names in every generation."""
        return {}
