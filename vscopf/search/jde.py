"""jDE.

Brest, Greiner, Bošković, Mernik and Žumer, "Self-Adapting Control Parameters in Differential Evolution:
A Comparative Study on Numerical Benchmark Problems", 2006.
"""

from dataclasses import dataclass

import numpy as np

from .algorithm import Algorithm
from .operators import crossover, rand_1
from .population import SearchState

TAU = 0.1  # the chance that a trial tries a new F, and likewise a new CR


@dataclass
class JDE(Algorithm):
    """DE/rand/1/bin, (12) and (14), where each member has its own F and CR. A new value stays if its trial wins."""

    def start(self, search: SearchState) -> None:
        self.f = np.full(len(search.population), 0.5)
        self.cr = np.full(len(search.population), 0.9)

    def propose(self, search: SearchState, parents: np.ndarray) -> np.ndarray:
        x, rng = search.population.x, search.rng
        redraw_f, new_f, redraw_cr, new_cr = rng.random((4, len(parents)))
        self.trial_f = np.where(redraw_f < TAU, 0.1 + 0.9 * new_f, self.f[parents])
        self.trial_cr = np.where(redraw_cr < TAU, new_cr, self.cr[parents])
        mutants = rand_1(x, parents, self.trial_f, rng)
        return crossover(x[parents], mutants, self.trial_cr, rng)

    def learn(self, search: SearchState, parents: np.ndarray, gain: np.ndarray) -> None:
        won = gain > 0
        self.f[parents[won]] = self.trial_f[won]
        self.cr[parents[won]] = self.trial_cr[won]

    def report(self) -> dict[str, float]:
        return {"mu_f": self.f.mean(), "mu_cr": self.cr.mean()}
