"""Differential evolution with fixed F and CR (Storn and Price, 1997)."""

from dataclasses import dataclass

import numpy as np

from .algorithm import Algorithm
from .checks import check_range
from .operators import crossover, current_to_best_1, rand_1
from .population import SearchState


@dataclass
class DE1(Algorithm):
    """DE/rand/1/bin: mutation (12), crossover (14)."""

    f: float = 0.7
    cr: float = 0.2

    usual_bounds = "midway"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_range("f", self.f, 0, 2)
        check_range("cr", self.cr, 0, 1)

    def mutate(self, search: SearchState, parents: np.ndarray) -> np.ndarray:
        return rand_1(search.population.x, parents, self.f, search.rng)

    def propose(self, search: SearchState, parents: np.ndarray) -> np.ndarray:
        search.built_in_step = True
        mutants = self.mutate(search, parents)
        return crossover(search.population.x[parents], mutants, self.cr, search.rng)


@dataclass
class DE2(DE1):
    """DE/current-to-best/1/bin: mutation (13), crossover (14)."""

    smallest = 3

    def mutate(self, search: SearchState, parents: np.ndarray) -> np.ndarray:
        return current_to_best_1(search.population, parents, self.f, search.rng)
