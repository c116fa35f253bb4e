"""The hybrid: IPOPT inside the smooth pieces of the problem, and a search for the best pieces.

Valve points, zones and fuels cut each unit's range into *pieces* in which its cost is smooth, and taps and shunts move
in *steps*. Once pieces and steps are chosen, IPOPT finds a local optimum quickly. `securing` makes that hold in every
outage. The engine scores each answer, and the best so far is the *incumbent*.

The comment on each stage says what it buys. `python -m benchmarks stages` switches each off in turn.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from vscopf._util.budget import Budget, Cutoff
from vscopf.core.points import Points
from vscopf.solvers.hybrid.ipopt import Solution
from vscopf.solvers.hybrid.multipliers import Multipliers
from vscopf.solvers.hybrid.stages import Progress, Stages
from vscopf.solvers.screening import Screen, as_columns


class HybridEnd(NamedTuple):
    """What a run leaves, besides the incumbent in its screen."""

    history: dict[str, np.ndarray]
    stop: str
    solver_calls: int
    multipliers: Multipliers | None  # of the incumbent, if it is one of IPOPT's optima
    stuck: Solution | None  # where IPOPT ended, if it found no root
    lower_bound: float  # if one ended the search


def hybrid(
    screen: Screen,
    budget: Budget,
    evaluations: int,
    seed: int,
    starts: Sequence[Points] = (),
    resume: Solution | None = None,
    report: Progress = lambda *_: None,
    follows: bool = False,
) -> HybridEnd:
    """One run. `starts` are good points, `resume` is a root that is known, and `report` gets the share of work done.

    A run that `follows` has starts that are optima of nearly the same problem, and so needs no random ones.
    """
    stages = Stages(screen, budget, evaluations, report, resume)
    stop = _run(stages, starts, follows, np.random.default_rng(seed))
    history = as_columns(stages.history())
    return HybridEnd(history, stop, stages.solver.calls, stages.multipliers(), stages.stuck, stages.lower_bound)


def _run(stages: Stages, starts: Sequence[Points], follows: bool, rng: np.random.Generator) -> str:
    """The method. It returns why it ended."""
    has_pieces, has_steps = stages.pieces.many, stages.steps.many

    # The root: continuous steps, and each cost replaced by a convex curve below it. It solves a smooth study.
    stages.solve_root()
    if stages.is_far_from_secure and not starts:
        return "IPOPT stayed far from a limit after an outage"
    stages.try_points(starts)

    # A cheap lower bound. It ends ieee30-paper after 3 solves instead of 9, and with a proof.
    follows = follows and stages.incumbent.feasible and not (has_pieces or has_steps)
    if not follows and stages.prove():
        return "a lower bound has closed the gap"
    # Random starts, since smooth costs can have several optima too. The tests have one that is 0.4% dearer.
    # Where there are pieces, the branching explores more than they would, so they serve only to find a root.
    further = stages.multistart(rng, starts if follows else ()) if not (has_pieces and stages.root) else 0
    # JADE, if there are few controls. It needs no IPOPT, should that fail, and gains 0.02% on 2 of 118 random studies.
    if has_pieces or has_steps or not stages.incumbent.feasible:
        stages.evolve(rng)
    if has_pieces:
        stages.branch_on_pieces()  # 1.2% on ieee30-stressed, and 0.25% on case118 with valve points
        stages.exchange()  # local search among the pieces: 0.006% on 80 units, where the branching runs out of work
    if has_steps:
        stages.branch_on_steps()  # 0.4% of the losses of the 57-bus network, with stepped taps and shunts

    if stages.root and stages.incumbent.feasible and not (has_pieces or has_steps):
        return f"the best local optimum from {1 + further} starts" if further else "a local optimum from one start"
    return "search complete" if stages.used < 1 else str(Cutoff.WORK)
