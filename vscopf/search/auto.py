"""A DE whose population needs no tuning: its size follows the budget that is left."""

from dataclasses import dataclass

import numpy as np

from .jade import JADE
from .operators import crossover, draw_cr, draw_f, indices, lehmer_mean, nearest
from .population import SearchState

PER_ROOT = 0.5  # the first size, over the square root of the budget: members and generations then grow alike
LAST_SIZE = 6
P = 0.11  # the share of the population that pbest is drawn from
C = 0.05  # how fast the centres of F and CR move: slowly, since few members give noisy evidence
JUMPS = 0.5  # the share of the first trials in which one variable jumps
FIRST_CR = 0.7  # higher than JADE's, since a network couples its controls


@dataclass
class AutoDE(JADE):
    """JADE, with a population that falls by the same factor for each equal share of the budget.

    So it explores with many members, and spends most of its generations with few. `population` is the first size.
    """

    population: int | None = None

    def starting_size(self, search: SearchState) -> int:
        return self.population or max(nearest(PER_ROOT * search.evaluations**0.5), LAST_SIZE)

    def start(self, search: SearchState) -> None:
        super().start(search)
        self.first = len(search.population)
        self.mu_cr = FIRST_CR

    def propose(self, search: SearchState, parents: np.ndarray) -> np.ndarray:
        """(21), but the difference points towards the fitter of two members."""
        search.built_in_step = True
        population, rng, n = search.population, search.rng, len(parents)
        self.f = draw_f(self.mu_f, n, rng)
        self.cr = draw_cr(self.mu_cr, n, rng)
        size, ranking = len(population), population.ranking()
        x = np.concatenate([population.x, self.replaced])
        pbest = ranking[indices(max(2, nearest(P * size)), n, rng)]
        r1 = ranking[np.minimum(indices(size, n, rng), indices(size, n, rng))]
        r2 = indices(len(x) - 1, n, rng)
        r2 += r2 >= r1  # any other
        mutants = x[parents] + self.f[:, None] * (x[pbest] - x[parents] + x[r1] - x[r2])
        return self._with_jumps(search, crossover(x[parents], mutants, self.cr, rng))

    def _with_jumps(self, search: SearchState, trials: np.ndarray) -> np.ndarray:
        """Few members soon agree on a variable, and no difference moves it again. A jump is 1 to 100% of its range."""
        rng, lower, upper = search.rng, search.lower, search.upper
        left = 1 - search.used / search.evaluations
        rows = np.flatnonzero(rng.random(len(trials)) < JUMPS * left**3)
        at = indices(len(lower), len(rows), rng)
        jumps = (upper - lower)[at] * rng.choice([-1, 1], len(rows)) * 0.01 ** rng.random(len(rows))
        trials[rows, at] = trials[rows, at].clip(lower[at], upper[at]) + jumps
        return trials

    def learn(self, search: SearchState, parents: np.ndarray, gain: np.ndarray) -> None:
        """As JADE, but the archive has the latest parents, twice the size, so that it shows where the search heads."""
        won = gain.nonzero()[0]
        if len(won):
            self.mu_f = (1 - C) * self.mu_f + C * lehmer_mean(self.f[won])
            self.mu_cr = (1 - C) * self.mu_cr + C * self.cr[won].mean()
        if self.archive:
            replaced = np.concatenate([self.replaced, search.population.x[parents[won]]])
            self.replaced = replaced[-2 * len(search.population) :]

    def resize(self, search: SearchState) -> np.ndarray | None:
        size = nearest(LAST_SIZE * (self.first / LAST_SIZE) ** (1 - search.used / search.evaluations))
        return search.population.ranking()[:size] if size < len(search.population) else None
