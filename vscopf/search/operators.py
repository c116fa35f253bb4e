"""The steps that the algorithms share. Each works on a whole generation at once.

`x` is the population, (members, D). `parents` indexes the n members that get a trial. `f` and `cr` are one number
for all, or one a parent. Rows are fetched with `take`, which is several times quicker than indexing at this size.
"""

from collections.abc import Sequence

import numpy as np
from numpy.random import Generator

from .population import Population

Rate = float | np.ndarray


def distinct(parents: np.ndarray, pools: Sequence[int], rng: Generator) -> np.ndarray:
    """Uniform indices, (len(pools), n), that differ from their parent and from each other.

    Row k is below `pools[k]`. The pools must not shrink from one to the next, and the first includes every parent.
    """
    # Each row draws a position among the indices still free, then steps over the taken ones: no draw is rejected.
    free = np.array([pool - taken for taken, pool in enumerate(pools, start=1)], dtype=float)
    picks = (rng.random((len(pools), len(parents))) * free[:, None]).astype(np.intp)
    for k in reversed(range(1, len(pools))):
        later = picks[k:]
        later += later >= picks[k - 1]
    return picks + (picks >= parents)


def rand_1(x: np.ndarray, parents: np.ndarray, f: Rate, rng: Generator) -> np.ndarray:
    """DE/rand/1 mutants, (12)."""
    x0, x1, x2 = x.take(distinct(parents, [len(x)] * 3, rng), axis=0)
    return x0 + _column(f) * (x1 - x2)


def current_to_best_1(population: Population, parents: np.ndarray, f: Rate, rng: Generator) -> np.ndarray:
    """DE/current-to-best/1 mutants, (13)."""
    current = population.x.take(parents, axis=0)
    x1, x2 = population.x.take(distinct(parents, [len(population)] * 2, rng), axis=0)
    return current + _column(f) * (population.best - current + x1 - x2)


def current_to_pbest_1(
    population: Population, parents: np.ndarray, f: Rate, p: float, archive: np.ndarray, rng: Generator
) -> np.ndarray:
    """DE/current-to-pbest/1 mutants, (21): towards one of the fittest share `p`, of at least two members."""
    x = np.concatenate([population.x, archive])
    leaders = population.ranking()[: max(2, nearest(p * len(population)))]
    pbest = x.take(leaders[indices(len(leaders), len(parents), rng)], axis=0)
    current = x.take(parents, axis=0)
    x1, x2 = x.take(distinct(parents, [len(population), len(x)], rng), axis=0)
    return current + _column(f) * (pbest - current + x1 - x2)


def crossover(current: np.ndarray, mutants: np.ndarray, cr: Rate, rng: Generator) -> np.ndarray:
    """Binomial crossover, (14): each component is the mutant's with probability `cr`, and one always is."""
    n, dimensions = current.shape
    mutated = rng.random((n, dimensions)) < _column(cr)
    mutated[np.arange(n), indices(dimensions, n, rng)] = True
    return np.where(mutated, mutants, current)


def midway(current: np.ndarray, trials: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Move each component that is out of bounds to midway between that bound and its parent."""
    bounded = clip(trials, lower, upper)
    return np.where(bounded == trials, trials, (bounded + current) / 2)


def clip(values: np.ndarray, lower: Rate, upper: Rate) -> np.ndarray:
    """`np.clip` without its overhead, which outweighs the work on arrays this small."""
    return np.minimum(np.maximum(values, lower), upper)


def uniform(lower: np.ndarray, upper: np.ndarray, n: int, rng: Generator) -> np.ndarray:
    """`n` points drawn uniformly between the bounds."""
    return lower + rng.random((n, len(lower))) * (upper - lower)


def indices(pool: int, n: int, rng: Generator) -> np.ndarray:
    """`n` uniform indices below `pool`; quicker than `rng.integers` for small `n`."""
    return (rng.random(n) * pool).astype(np.intp)


def draw_f(centre: Rate, n: int, rng: Generator) -> np.ndarray:
    """JADE's F: Cauchy with scale 0.1, given that it is positive, capped at 1."""
    # A Cauchy variate is the tangent of a uniform angle. Leaving out the angles that give F <= 0 equals redrawing.
    lowest = np.arctan(-centre / 0.1)
    angle = np.pi / 2 - rng.random(n) * (np.pi / 2 - lowest)
    return np.minimum(centre + 0.1 * np.tan(angle), 1.0)


def draw_cr(centre: Rate, n: int, rng: Generator) -> np.ndarray:
    """JADE's CR: normal with deviation 0.1, clipped to [0, 1]."""
    return clip(centre + 0.1 * rng.standard_normal(n), 0.0, 1.0)


def lehmer_mean(values: np.ndarray, weights: Rate = 1.0) -> float:
    """Σ w v² / Σ w v, a mean that leans to the large values; 0 if they are all 0."""
    weighted = weights * values
    return float((weighted * values).sum() / (weighted.sum() or 1.0))


def trim(archive: np.ndarray, capacity: int, rng: Generator) -> np.ndarray:
    """Drop rows at random until at most `capacity` remain."""
    if len(archive) <= capacity:
        return archive
    kept = rng.permutation(len(archive))[:capacity]
    return archive.take(kept, axis=0)


def nearest(value: float) -> int:
    """Round a size with halves going up; Python's `round` sends them to the even side."""
    return int(value + 0.5)


def _column(rate: Rate) -> Rate:
    return rate[:, None] if isinstance(rate, np.ndarray) and rate.ndim else rate
