"""The hybrid: IPOPT inside the smooth pieces of the problem, and a search for the best pieces.

Valve points, zones and fuels cut each unit's range into *pieces* in which its cost is smooth, and taps and shunts move
in *steps*. Once pieces and steps are chosen, IPOPT finds a local optimum quickly. `securing` makes that hold in every
outage. The engine scores each answer, and the best so far is the *incumbent*.

`python -m benchmarks stages` switches each stage off in turn, to show what it buys.
"""

from collections.abc import Sequence

import numpy as np

from vscopf._util.budget import Budget, Cutoff
from vscopf.core.points import Points
from vscopf.report.notes import Note
from vscopf.report.stops import SearchEnd, local_optimum
from vscopf.solvers.ending import Ending
from vscopf.solvers.hybrid.ipopt import Solution, Status
from vscopf.solvers.hybrid.stages import Progress, Stages
from vscopf.solvers.screening import Screen, as_columns
from vscopf.solvers.symbolic.forms import require_forms


def hybrid(
    screen: Screen,
    budget: Budget,
    evaluations: int,
    seed: int,
    starts: Sequence[Points] = (),
    resume: Solution | None = None,
    report: Progress = lambda *_: None,
    follows: bool = False,
) -> Ending:
    """One run. `starts` are good points, `resume` is a root that is known, and `report` gets the share of work done.

    A run that `follows` has starts that are optima of nearly the same problem, and so needs no random ones.
    """
    require_forms(screen.incumbent.problem, "the hybrid")
    stages = Stages(screen, budget, evaluations, report, resume)
    stop = _run(stages, starts, follows, np.random.default_rng(seed))
    return Ending(
        screen,
        as_columns(stages.history()),
        stop,
        solver_calls=stages.solver.calls,
        multipliers=stages.multipliers(),
        lower_bound=stages.lower_bound,
        stuck=stages.stuck,
        failure=_note_on(stages.stuck.failure if stages.stuck else ""),
    )


def _run(stages: Stages, starts: Sequence[Points], follows: bool, rng: np.random.Generator) -> str:
    """The method. It returns why it ended."""
    has_pieces, has_steps = stages.pieces.many, stages.steps.many

    # The root: continuous steps, and each cost replaced by a convex curve below it. It solves a smooth study.
    stages.solve_root()
    if stages.is_far_from_secure and not starts:
        return SearchEnd.FAR_FROM_SECURE
    stages.try_points(starts)

    # A cheap lower bound. Where it closes the gap, it spares the later stages and gives a proof.
    follows = follows and stages.incumbent.feasible and not (has_pieces or has_steps)
    if not follows and stages.prove():
        return SearchEnd.GAP_CLOSED
    # Random starts, since smooth costs can have several optima too.
    # Where there are pieces, the branching explores more than they would, so they serve only to find a root.
    further = stages.multistart(rng, starts if follows else ()) if not (has_pieces and stages.root) else 0
    # JADE, if there are few controls. It needs no IPOPT, should that fail, and now and then finds a better optimum.
    if has_pieces or has_steps or not stages.incumbent.feasible:
        stages.evolve(rng)
    if has_pieces:
        stages.branch_on_pieces()
        stages.exchange()  # local search among the pieces, for when the branching runs out of work
    if has_steps:
        stages.branch_on_steps()

    if stages.root and stages.incumbent.feasible and not (has_pieces or has_steps):
        return local_optimum(starts=1 + further)
    return SearchEnd.COMPLETE if stages.used < 1 else Cutoff.WORK


def _note_on(status: str) -> str:
    """What to say of IPOPT's return code, which is empty if it succeeded."""
    known: dict[str, str] = {"": "", Status.STOPPED: Note.IPOPT_STOPPED, Status.INFEASIBLE: Note.IPOPT_INFEASIBLE}
    return str(known.get(status, Note.IPOPT_FAILED.format(status=status)))
