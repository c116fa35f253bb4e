"""SaDE.

Qin, Huang and Suganthan, "Differential Evolution Algorithm With Strategy Adaptation for Global Numerical
Optimization", 2009.
"""

from dataclasses import dataclass

import numpy as np

from .algorithm import Algorithm
from .operators import crossover, distinct
from .population import SearchState

STRATEGIES = RAND_1, RAND_TO_BEST_2, RAND_2, CURRENT_TO_RAND_1 = range(4)
PERIOD = 50  # the generations that are remembered, and that pass before anything adapts
FLOOR = 0.01  # added to each success rate, so that no strategy dies out


@dataclass
class SaDE(Algorithm):
    """Four strategies, each used in proportion to its recent success and with its own centre for CR."""

    usual_bounds = "redraw"
    smallest = 6

    def start(self, search: SearchState) -> None:
        self.chance = np.full(len(STRATEGIES), 1 / len(STRATEGIES))
        self.centre = np.full(len(STRATEGIES), 0.5)
        self.generation = 0
        self.tried = np.zeros((PERIOD, len(STRATEGIES)))
        self.winner = np.full((PERIOD, len(search.population)), -1)  # each trial's strategy, or -1 if it lost
        self.past_cr = np.zeros(self.winner.shape)

    def propose(self, search: SearchState, parents: np.ndarray) -> np.ndarray:
        search.built_in_step = True
        population, rng, n = search.population, search.rng, len(parents)
        # Stochastic universal sampling: evenly spaced pointers give each strategy its share to within one trial.
        pointers = (rng.permutation(n) + rng.random()) / n
        self.strategy = self.chance[:-1].cumsum().searchsorted(pointers)
        self.cr = _normal_within_unit(self.centre[self.strategy], rng)
        f, k = rng.normal(0.5, 0.3, (n, 1)), rng.random((n, 1))

        x = population.x[parents]
        x1, x2, x3, x4, x5 = population.x[distinct(parents, [len(population)] * 5, rng)]
        one_difference = f * (x2 - x3)
        two_differences = one_difference + f * (x4 - x5)
        by_strategy = [
            x1 + one_difference,  # rand/1
            x + f * (population.best - x) + two_differences,  # rand-to-best/2
            x1 + two_differences,  # rand/2
            x + k * (x1 - x) + one_difference,  # current-to-rand/1
        ]
        mutants = np.array(by_strategy)[self.strategy, np.arange(n)]
        cr = np.where(self.strategy == CURRENT_TO_RAND_1, 1.0, self.cr)  # that strategy has no crossover
        return crossover(x, mutants, cr, rng)

    def learn(self, search: SearchState, parents: np.ndarray, gain: np.ndarray) -> None:
        row = self.generation % PERIOD
        self.generation += 1
        self.tried[row] = np.bincount(self.strategy, minlength=len(STRATEGIES))
        self.winner[row] = -1
        self.winner[row, parents] = np.where(gain > 0, self.strategy, -1)
        self.past_cr[row, parents] = self.cr
        if self.generation < PERIOD:
            return
        wins = np.zeros(len(STRATEGIES))
        for strategy in STRATEGIES:
            successful = np.sort(self.past_cr[self.winner == strategy])
            wins[strategy] = n = len(successful)
            if n:
                self.centre[strategy] = (successful[(n - 1) // 2] + successful[n // 2]) / 2  # np.median is slower
        merit = wins / np.maximum(self.tried.sum(axis=0), 1) + FLOOR
        self.chance = merit / merit.sum()

    def report(self) -> dict[str, float]:
        """The centre of CR, averaged over the strategies that cross over."""
        return {"mu_cr": self.centre[:CURRENT_TO_RAND_1].sum() / CURRENT_TO_RAND_1}


def _normal_within_unit(centres: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A normal draw with deviation 0.1 around each centre, repeated until it lies in [0, 1]."""
    values = centres + 0.1 * rng.standard_normal(len(centres))
    while True:
        outside = ((values < 0) | (values > 1)).nonzero()[0]
        if not len(outside):
            return values
        values[outside] = centres[outside] + 0.1 * rng.standard_normal(len(outside))
