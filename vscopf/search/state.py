"""What an algorithm sees of a run."""

from dataclasses import dataclass

import numpy as np

from .population import Population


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
