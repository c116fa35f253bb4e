"""Constraint rules. Each turns the costs and violations of a group into one fitness a member; lower is better."""

from collections.abc import Callable

import numpy as np

from .population import Population

Rule = Callable[[Population], np.ndarray]


def penalty(group: Population) -> np.ndarray:
    """The self-adaptive penalty, (22) to (26).

    v' is the mean over the constraints that some member breaks. Counting the rest too would shrink it with every
    idle limit, until a network's thousands of limits left violations all but free.
    """
    feasible = group.feasible
    share = np.count_nonzero(feasible) / len(group)  # r_f
    if share == 1:
        return _scaled(group.cost)
    largest = group.violations.max(axis=0)
    broken = largest.nonzero()[0]
    v = (group.violations.T[broken] / largest[broken, None]).sum(axis=0) / len(broken)
    if share == 0:
        return v
    f = _scaled(group.cost)
    return np.hypot(f, v) + (1 - share) * v + share * np.where(feasible, 0.0, f)


def deb(group: Population) -> np.ndarray:
    """Deb's rule: feasible members in order of cost, then the others in order of summed violation.

    The first score from 0 to 1 and the others from 2 to 3, so that a gain in fitness has a size, which L-SHADE needs.
    """
    feasible = group.feasible
    fitness = 2 + _scaled(group.violation)
    if feasible.any():
        fitness[feasible] = _scaled(group.cost[feasible])
    return fitness


RULES: dict[str, Rule] = {"penalty": penalty, "deb": deb}


def score(group: Population, rule: Rule) -> np.ndarray:
    """Fitness under `rule`, which never sees the failed members. Theirs is infinite."""
    sound = np.isfinite(group.cost).nonzero()[0]
    if len(sound) == len(group):
        return rule(group)
    fitness = np.full(len(group), np.inf)
    if len(sound):
        fitness[sound] = rule(group.take(sound))
    return fitness


def _scaled(values: np.ndarray) -> np.ndarray:
    """`values` mapped onto [0, 1], or zeros if they are all equal."""
    excess = values - values.min()
    return excess / (excess.max() or 1.0)
