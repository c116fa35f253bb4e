"""A proven lower bound on the objective, by spatial branch and bound on a convex relaxation.

`cone` writes the equations in products of voltages, where they relax to second-order cones, and `envelopes` encloses
whatever else is not convex. The optimum of that `relaxation` is a bound, and it is closer in a smaller region. So the
`tree` narrows and splits regions, and the least of their bounds holds for the whole. `conic` makes each bound safe from
the solver's errors. Leaving out an outage can only lower the bound, so only those that bind get a copy.

The comment on each stage says what it buys for a fixed amount of work. `python -m benchmarks stages` measures that.
"""

import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from vscopf._util.budget import Budget
from vscopf._util.errors import InputError
from vscopf._util.progress import progress_bar
from vscopf._util.stopping import KeepingBest, Stoppable
from vscopf.core.equations import Copies
from vscopf.core.limits import BINDING
from vscopf.core.points import Points
from vscopf.core.problem import Problem
from vscopf.core.study import StudySource
from vscopf.core.terms import MARGIN
from vscopf.engine.cases import governed, margins
from vscopf.solvers.bound.relaxation import Relaxation
from vscopf.solvers.bound.tree import Proof, Tree
from vscopf.solvers.selection import first_copies, more_copies
from vscopf.solvers.symbolic.forms import TERMS

_OUTPUTS_SHARE, _NARROWING_SHARE = 0.05, 0.3  # of the budget, so that most of it is left for the last stage
_WORTH_CLIQUES = 0.25  # of the rise from the later half of the splits of outputs
_NEAR_MARGIN = 0.01  # of the required margin: this close, a case counts as binding
_QUICK_WORK, _QUICK_SIZE = 6e4, 400  # of `quick_bound`: its work, about 0.2 s, and the most nodes, branches and units


def _tighten(proof: Proof, copies: Copies) -> Copies:
    """The method. It returns early if an outage without a copy binds, and is then called again with that copy."""
    relaxation = Relaxation(proof.problem, proof.pieces, copies, with_cliques=not proof.done)
    tree = Tree(proof, relaxation, semidefinite=False)
    if (wanted := _copies_for(tree)) != copies:
        return wanted

    # Split the units' ranges, with the cones alone. That closes the gap of ieee30-paper in a seventh of the time.
    still_gaining = tree.split_outputs(until=proof.used + _OUTPUTS_SHARE)
    if (wanted := _copies_for(tree)) != copies or proof.done:
        return wanted

    # Start again with semidefinite cliques, without which the bundled studies' gaps are mostly 5 to 300 times wider.
    tighter = Tree(proof, relaxation, semidefinite=relaxation.has_cliques)
    # Narrow the ranges at its root. On ieee30-stressed the gap ends at 0.09%, and at 0.55% without this.
    tighter.narrow_root(until=proof.used + _NARROWING_SHARE)
    # A solve with cliques is slower, so keep them only if they added enough, against what the first tree was still
    # gaining when it stopped. On case118 with valve points, going back to the first tree gives 0.8% rather than 1.0%.
    if not still_gaining or tighter.value - tree.values[0] > _WORTH_CLIQUES * still_gaining:
        tree = tighter

    # Split and narrow the weakest node. Without this the gap is 0.5% on ieee30-stressed.
    while not proof.done and tree.step():
        pass
    # If nothing is left to split, try the outages that had to wait. That helped one random study in 14: 10% to 2%.
    return _copies_for(tree, eager=True)


class Bound(NamedTuple):
    """No feasible point costs less than `value`. It is infinite if the study is proven to have none."""

    value: float
    root: float  # the bound of the first relaxation
    relaxations: int  # solved
    stop: str  # why it ended, and any term of the objective that it does not cover


def lower_bound(study: StudySource, time_limit: float = 10.0, *, progress: bool | None = None) -> Bound:
    """Bound a study's objective from below, tightening the first relaxation for up to `time_limit` seconds."""
    if not time_limit >= 0:
        raise InputError(f"time_limit = {time_limit!r} must be at least 0 seconds")
    with progress_bar(progress, "lower bound"):
        with Stoppable():
            problem = Problem(study)
        with KeepingBest() as interrupts:
            bound = prove(problem, Budget(max(time_limit, 1e-9)))
    if interrupts.count:
        warnings.warn(f"{problem.study.name}: interrupted, so this is only the bound proven so far", stacklevel=2)
    return bound


def prove(problem: Problem, budget: Budget, best: Points | None = None, cost: float = np.inf) -> Bound:
    """As `lower_bound`. A feasible point `best`, with its `cost`, shows which cases bind and which ranges matter."""
    if problem.objective.function:
        raise InputError("a bound can be proven for the named objectives only")
    proof, copies = Proof(problem, budget, cost), first_copies(problem)
    copies = _with_binding(problem, copies, best) if best else copies
    while (wanted := _tighten(proof, copies)) != copies:
        copies = wanted
    return Bound(float(proof.value), float(proof.root), proof.relaxations, "; ".join([proof.stop, *caveats(problem)]))


def caveats(problem: Problem) -> list[str]:
    """A remark for each term that has no convex form, in the objective or under a limit, and one on sharing."""
    floors = {name: term.convex for name, term in TERMS.items() if not callable(term.convex)}
    weights, limits = problem.objective.weights, problem.study.term_limits
    remarks = [f"{name} is not covered, and counts as {floors[name]:g}" for name in weights if name in floors]
    regulation = problem.system.regulation
    if regulation.sharing(regulation.held()).any():
        remarks.append("the shares of regulators that hold one bus are not covered")
    return remarks + [f"the limit on {name} is not covered" for name in limits if name in floors]


def quick_bound(problem: Problem, cost: float, best: Points) -> float:
    """A bound from a small, fixed effort, which ends as soon as it is plain that it will not close the gap."""
    system, terms = problem.system, problem.objective.weights.keys()
    size = system.grid.nodes + len(system.grid.ends) + len(system.node)
    if size > _QUICK_SIZE or terms - {"cost", "losses"} or _with_binding(problem, Copies(), best) != Copies():
        return -np.inf
    proof = Proof(problem, Budget(None), cost)
    tree = Tree(proof, Relaxation(problem, proof.pieces, Copies(), with_cliques=False), semidefinite=False)
    while not proof.done and proof.work < _QUICK_WORK and tree.outputs_could_close() and tree.split_output():
        pass
    return float(proof.value)


def margin_ceiling(problem: Problem, budget: Budget, at_least: float) -> float:
    """No point within the other limits has a larger margin than this. Some point is known to have `at_least`."""
    floor = at_least if at_least > 0 else 0.0
    if floor == np.inf:
        return np.inf
    widest = Problem(replace(problem.study, objective=MARGIN, min_margin=floor))
    return 0.0 - prove(widest, budget, cost=-floor).value


def _copies_for(tree: Tree, eager: bool = False) -> Copies:
    """The tree's own, and those that the solution of its weakest node calls for."""
    relaxation, x = tree.relaxation, tree.weakest.x
    if tree.proof.done or x is None or not relaxation.problem.cases:
        return relaxation.copies
    return _with_binding(relaxation.problem, relaxation.copies, relaxation.point(x), eager)


def _with_binding(problem: Problem, copies: Copies, point: Points, eager: bool = False) -> Copies:
    """`copies`, and a few more for the cases whose margin or limits the point breaks or sits on."""
    if not problem.cases:
        return copies
    loading = problem.loading.least
    if problem.loading.is_free:
        loading = np.clip(margins(problem.system, point, governed(problem.system)).min(), *problem.loading)
    excess = problem.case_excess(point, problem.cases, loading * (1 + _NEAR_MARGIN))
    return more_copies(copies, problem.cases, excess._replace(limits=excess.limits + BINDING), eager)
