"""JADE, and the paper's variant with a variable population size.

Zhang and Sanderson, "JADE: Adaptive Differential Evolution With Optional External Archive", 2009.
"""

from dataclasses import dataclass
from math import ceil

import numpy as np

from vscopf._util.errors import InputError

from .algorithm import Algorithm
from .operators import crossover, current_to_pbest_1, draw_cr, draw_f, lehmer_mean, trim
from .population import SearchState

P = 0.05  # the share of the population that pbest is drawn from
C = 0.1  # how fast the centres of F and CR move
C1 = 0.01  # how fast the centre of NPn moves


@dataclass
class JADE(Algorithm):
    """Mutation (21) and crossover (14), with F and CR drawn around centres that follow the successful values."""

    archive: bool = True

    usual_bounds = "midway"
    smallest = 3

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.archive not in (True, False):
            raise InputError(f"archive must be True or False, not {self.archive!r}")

    def start(self, search: SearchState) -> None:
        self.mu_f = self.mu_cr = 0.5
        self.replaced = np.empty((0, len(search.lower)))

    def propose(self, search: SearchState, parents: np.ndarray) -> np.ndarray:
        search.built_in_step = True
        population, rng = search.population, search.rng
        self.f = draw_f(self.mu_f, len(parents), rng)
        self.cr = draw_cr(self.mu_cr, len(parents), rng)
        mutants = current_to_pbest_1(population, parents, self.f, P, self.replaced, rng)
        return crossover(population.x[parents], mutants, self.cr, rng)

    def learn(self, search: SearchState, parents: np.ndarray, gain: np.ndarray) -> None:
        won = gain.nonzero()[0]
        if not len(won):
            return
        self.mu_f = (1 - C) * self.mu_f + C * lehmer_mean(self.f[won])
        self.mu_cr = (1 - C) * self.mu_cr + C * self.cr[won].sum() / len(won)
        if self.archive:
            replaced = np.concatenate([self.replaced, search.population.x[parents[won]]])
            self.replaced = trim(replaced, len(search.population), search.rng)

    def report(self) -> dict[str, float]:
        return {"mu_f": self.mu_f, "mu_cr": self.mu_cr}


@dataclass
class JADEvPS(JADE):
    """JADE that updates NP of its PS members a generation, and grows PS towards NP: (16) to (20).

    A trial's NPn has no bearing on its success, so the centre of NPn only drifts.
    """

    population: int | None = None

    def start(self, search: SearchState) -> None:
        super().start(search)
        first = len(search.population)
        self.ps_min, self.ps_max = ceil(first / 2), 2 * first
        self.most_added = ceil(first / 20)
        self.mu_npn = 0.5
        self.wanted = first  # NP

    def choose(self, search: SearchState) -> np.ndarray:
        return search.rng.permutation(len(search.population))[: self.wanted]

    def propose(self, search: SearchState, parents: np.ndarray) -> np.ndarray:
        self.npn = search.rng.normal(self.mu_npn, 0.1, len(parents))  # (16)
        return super().propose(search, parents)

    def learn(self, search: SearchState, parents: np.ndarray, gain: np.ndarray) -> None:
        super().learn(search, parents, gain)
        successful = self.npn[gain > 0]
        if len(successful):
            self.mu_npn = (1 - C1) * self.mu_npn + C1 * successful.sum() / len(successful)  # (17)
        wanted = self.ps_min + ceil(self.mu_npn * (self.ps_max - self.ps_min))  # (18)
        self.wanted = min(max(wanted, self.ps_min), self.ps_max)

    def resize(self, search: SearchState) -> np.ndarray | None:
        size = len(search.population)
        added = min(self.wanted - size, self.most_added)  # (19)
        if added <= 0:
            return None
        return np.concatenate([np.arange(size), search.population.ranking()[:added]])  # (20)

    def report(self) -> dict[str, float]:
        return super().report() | {"mu_npn": self.mu_npn}
