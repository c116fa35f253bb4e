"""A proven lower bound on the objective, by spatial branch and bound on a convex relaxation.

`cone` writes the equations in products of voltages, where they relax to second-order cones, and `envelopes` encloses
whatever else is not convex. The optimum of that `relaxation` is a bound, and it is closer in a smaller region. So the
`tree` narrows and splits regions, and the least of their bounds holds for the whole. `conic` makes each bound safe from
the solver's errors. Leaving out an outage can only lower the bound, so only those that bind get a copy.

`python -m benchmarks stages` measures what each stage buys for a fixed amount of work.
"""

from typing import NamedTuple

import numpy as np

from vscopf._util.budget import Budget
from vscopf._util.errors import InputError
from vscopf.core.equations import Copies
from vscopf.core.limits import BINDING
from vscopf.core.points import Points
from vscopf.core.study import MARGIN
from vscopf.core.terms import Objective
from vscopf.engine.cases import margins
from vscopf.report.stops import not_covered
from vscopf.solvers.bound.relaxation import Relaxation
from vscopf.solvers.bound.tree import Proof, Tree
from vscopf.solvers.selection import first_copies, more_copies
from vscopf.solvers.symbolic.forms import FORMS, require_forms
from vscopf.study.problem import Problem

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

    # Split the units' ranges, with the cones alone. Where the costs cause the gap, that is the quickest way.
    still_gaining = tree.split_outputs(until=proof.used + _OUTPUTS_SHARE)
    if (wanted := _copies_for(tree)) != copies or proof.done:
        return wanted

    # Start again with semidefinite cliques, which are far tighter in a meshed network.
    tighter = Tree(proof, relaxation, semidefinite=relaxation.has_cliques)
    # Narrow the ranges at its root. Every later node gains from that.
    tighter.narrow_root(until=proof.used + _NARROWING_SHARE)
    # A solve with cliques is slower, so keep them only if they added enough, against what the first tree was still
    # gaining when it stopped.
    if not still_gaining or tighter.value - tree.values[0] > _WORTH_CLIQUES * still_gaining:
        tree = tighter

    # Split and narrow the weakest node.
    while not proof.done and tree.step():
        pass
    # If nothing is left to split, try the outages that had to wait.
    return _copies_for(tree, eager=True)


class Bound(NamedTuple):
    """No feasible point costs less than `value`. It is infinite if the study is proven to have none."""

    value: float
    root: float  # the bound of the first relaxation
    relaxations: int  # solved
    stop: str  # why it ended, and any term of the objective that it does not cover


def prove(problem: Problem, budget: Budget, best: Points | None = None, cost: float = np.inf) -> Bound:
    """As `lower_bound`. A feasible point `best`, with its `cost`, shows which cases bind and which ranges matter."""
    if problem.objective.function:
        raise InputError("a bound can be proven for the named objectives only")
    require_forms(problem, "the lower bound")
    proof = Proof(problem, budget, cost)
    copies = first_copies(problem)
    if best:
        copies = _with_binding(problem, copies, best)
    while (wanted := _tighten(proof, copies)) != copies:
        copies = wanted
    return Bound(float(proof.value), float(proof.root), proof.relaxations, "; ".join([proof.stop, *caveats(problem)]))


def caveats(problem: Problem) -> list[str]:
    """A remark for each term that has no convex form, in the objective or under a limit, and one on sharing."""
    floors = {name: form.convex for name, form in FORMS.items() if not callable(form.convex)}
    regulation = problem.system.regulation
    return not_covered(
        floors={name: floors[name] for name in problem.objective.weights if name in floors},
        limited_terms=[name for name in problem.study.term_limits if name in floors],
        has_sharing=regulation.has_sharing,
    )


def quick_bound(problem: Problem, cost: float, best: Points) -> float:
    """A bound from a small, fixed effort, which ends as soon as it is plain that it will not close the gap."""
    system, terms = problem.system, problem.objective.weights.keys()
    size = system.grid.nodes + len(system.grid.ends) + len(system.units.node)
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
    widest = problem.with_objective(Objective({MARGIN: 1.0}), {MARGIN: floor})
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
        loading = np.clip(margins(problem.system, point, problem.system.study.governed_cases).min(), *problem.loading)
    excess = problem.case_excess(point, problem.cases, loading * (1 + _NEAR_MARGIN))
    return more_copies(copies, problem.cases, excess._replace(limits=excess.limits + BINDING), eager)
