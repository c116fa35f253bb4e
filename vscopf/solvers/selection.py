"""Contingency selection: which cases get a copy of the network, in IPOPT's model and in the lower bound's alike.

A copy for every outage would be far too large, and most would not bind. So a solver starts with none, the engine tests
its answer in every case, and those that fail worst are added.
"""

from collections.abc import Sequence
from itertools import takewhile

import numpy as np

from vscopf.core import quantities
from vscopf.core.equations import Copies
from vscopf.core.limits import SEARCH_TOLERANCE, LimitSet
from vscopf.core.outages import INTACT, Outage
from vscopf.study.problem import CaseExcess, Problem

# A round adds so many copies, and a share of those that there are already, so that the rounds stay few.
_LOADED_A_ROUND, _LIMITED_A_ROUND = (1, 1 / 2), (4, 1 / 4)


def first_copies(problem: Problem) -> Copies:
    """None, unless the objective gains from margin, which would be unbounded without one."""
    return Copies(loaded=(INTACT,) if problem.loading.is_free else ())


def more_copies(copies: Copies, cases: Sequence[Outage], excess: CaseExcess, eager: bool) -> Copies:
    """`copies`, followed by a few for the cases that one point fails worst. `excess` is that point's, in `cases`.

    Many outages break the same limit, and curing the worst tends to cure all. So only the worst for each limit is
    taken. If that has a copy already, the others wait for it to be cured, unless `eager`.
    """
    shortfall, of_limits = excess.margin[:, 0], excess.limits[:, 0]
    short = [cases[k] for k in np.argsort(-shortfall, kind="stable") if shortfall[k] > 0]
    if eager:
        of_limits = np.where([[case in copies.unloaded] for case in cases], 0.0, of_limits)
    else:
        short = list(takewhile(lambda case: case not in copies.loaded, short))
    worst, by = of_limits.argmax(axis=0).tolist(), of_limits.max(axis=0)
    breaking = [cases[worst[column]] for column in np.argsort(-by, kind="stable") if by[column] > SEARCH_TOLERANCE]
    # A loaded copy has no Qmin, so it cannot show a surplus of reactive power that leaves a new slack no solution.
    unsolved = [case for case, by in zip(cases, shortfall, strict=True) if case.slacks and by >= 1]
    limited = dict.fromkeys([*_with_a_few(copies.unloaded, breaking, *_LIMITED_A_ROUND), *unsolved])
    return Copies(tuple(limited), _with_a_few(copies.loaded, short, *_LOADED_A_ROUND))


def _with_a_few(have: tuple[Outage, ...], wanted: list[Outage], least: int, share: float) -> tuple[Outage, ...]:
    new = [case for case in dict.fromkeys(wanted) if case not in have]
    return *have, *new[: least + int(share * len(have))]


def closeness(limits: LimitSet, share: float, other: float) -> np.ndarray:
    """By column of the limits: a distance from it, per unit. It is that `share` of a rating, and else `other`."""
    is_flow = [limit.quantity is quantities.flow for limit, _ in limits.places]
    return np.where(is_flow, share * limits.upper, other)
