"""L-SHADE.

Tanabe and Fukunaga, "Improving the Search Performance of SHADE Using Linear Population Size Reduction", 2014.
"""

from dataclasses import dataclass

import numpy as np

from .algorithm import Algorithm
from .operators import crossover, current_to_pbest_1, draw_cr, draw_f, indices, lehmer_mean, nearest, trim
from .population import SearchState

P = 0.11  # the share of the population that pbest is drawn from
MEMORY = 6  # pairs of centres for F and CR
ARCHIVE = 2.6  # the archive's capacity, in populations


@dataclass
class LSHADE(Algorithm):
    """JADE's operators, (21) and (14), with a memory of centres and a population that falls linearly to 4."""

    population: int | None = None

    usual_bounds = "midway"
    per_dimension = 18

    def start(self, search: SearchState) -> None:
        self.first = len(search.population)
        self.memory_f, self.memory_cr = np.full((2, MEMORY), 0.5)
        self.slot = 0
        self.replaced = np.empty((0, len(search.lower)))

    def propose(self, search: SearchState, parents: np.ndarray) -> np.ndarray:
        search.built_in_step = True
        population, rng, n = search.population, search.rng, len(parents)
        self.replaced = trim(self.replaced, nearest(ARCHIVE * len(population)), rng)
        slots = indices(MEMORY, n, rng)
        self.f = draw_f(self.memory_f[slots], n, rng)
        # A centre of 0 is the authors' terminal value: its slot gives CR = 0 for the rest of the run.
        centres = self.memory_cr[slots]
        self.cr = np.where(centres > 0, draw_cr(centres, n, rng), 0.0)
        mutants = current_to_pbest_1(population, parents, self.f, P, self.replaced, rng)
        return crossover(population.x[parents], mutants, self.cr, rng)

    def learn(self, search: SearchState, parents: np.ndarray, gain: np.ndarray) -> None:
        won = gain.nonzero()[0]
        if not len(won):
            return
        # Beating a failed parent is an infinite gain. It counts as 1, the whole range of the scaled cost.
        weights = np.where(gain[won] < np.inf, gain[won], 1.0)
        self.memory_f[self.slot] = lehmer_mean(self.f[won], weights)
        if self.memory_cr[self.slot] > 0:
            self.memory_cr[self.slot] = lehmer_mean(self.cr[won], weights)
        self.slot = (self.slot + 1) % MEMORY
        self.replaced = np.concatenate([self.replaced, search.population.x[parents[won]]])

    def resize(self, search: SearchState) -> np.ndarray | None:
        dropped = (self.first - self.smallest) * search.used / search.evaluations
        size = nearest(self.first - dropped)
        return search.population.ranking()[:size] if size < len(search.population) else None

    def report(self) -> dict[str, float]:
        return {"mu_f": self.memory_f.sum() / MEMORY, "mu_cr": self.memory_cr.sum() / MEMORY}
