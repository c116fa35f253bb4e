"""Rules for bounds. Each brings back the components of `trials` that lie outside; `current` are their parents."""

from collections.abc import Callable

import numpy as np

from .operators import clip, midway, uniform
from .population import SearchState

BoundRule = Callable[[SearchState, np.ndarray, np.ndarray], np.ndarray]


def to_midway(search: SearchState, current: np.ndarray, trials: np.ndarray) -> np.ndarray:
    """To midway between the bound and the parent, so that a search nears a bound but never lands on it."""
    return midway(current, trials, search.lower, search.upper)


def to_bound(search: SearchState, current: np.ndarray, trials: np.ndarray) -> np.ndarray:
    """Onto the bound."""
    return clip(trials, search.lower, search.upper)


def reflect(search: SearchState, current: np.ndarray, trials: np.ndarray) -> np.ndarray:
    """As far inside the bound as it was outside, but no further than the other bound."""
    mirrored = 2 * clip(trials, search.lower, search.upper) - trials
    return clip(mirrored, search.lower, search.upper)


def redraw(search: SearchState, current: np.ndarray, trials: np.ndarray) -> np.ndarray:
    """To a uniform draw between the bounds."""
    outside = (trials < search.lower) | (trials > search.upper)
    return np.where(outside, uniform(search.lower, search.upper, len(trials), search.rng), trials)


BOUNDS: dict[str, BoundRule] = {"midway": to_midway, "clip": to_bound, "reflect": reflect, "redraw": redraw}
