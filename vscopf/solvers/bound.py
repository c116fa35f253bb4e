"""A proven lower bound on the objective: the relaxation, with the cases that bind, narrowed and branched on."""

import heapq
from collections import defaultdict
from dataclasses import replace
from itertools import zip_longest
from typing import NamedTuple

import numpy as np

from vscopf._util.errors import InputError
from vscopf.formulation.cases import worst_margin
from vscopf.formulation.limits import BINDING
from vscopf.formulation.objectives import TERMS
from vscopf.formulation.problem import Problem
from vscopf.model.outages import INTACT
from vscopf.model.points import Points
from vscopf.model.study import StudySource
from vscopf.solvers.budget import Budget
from vscopf.solvers.conic import Answer
from vscopf.solvers.pieces import Pieces
from vscopf.solvers.relaxation import OUTPUT, Branch, Form, Region, Relaxation

GAP = 1e-5  # a bound this close to a point's cost, relatively, proves it the best
_GAIN = 1e-6  # a relative rise in the bound below this is not worth a relaxation
_WORK = 3e5  # relaxations times their variables, where there is no time limit
_QUICK_WORK, _QUICK_SIZE = 1e4, 400  # the same for `quick_bound`, and the most nodes, branches and units that it takes
_TRIALS = 8  # of branches or copies, before giving up on all of them
_NEAR_MARGIN = 0.01  # of the required margin
_CONES_FIRST = 0.1  # of the budget, before semidefinite cliques are tried
_MOST_FOR_CLIQUES = 1000  # nodes, in all copies together

CLOSED, EXHAUSTED, IMPOSSIBLE = "the gap is closed", "nothing left to branch on", "no point is feasible"


class Bound(NamedTuple):
    """No feasible point costs less than `value`. It is infinite if the study is proven to have none."""

    value: float
    root: float  # the bound of the first relaxation
    relaxations: int  # solved
    stop: str  # why it ended, and any term of the objective that it does not cover


def lower_bound(study: StudySource, time_limit: float = 10.0) -> Bound:
    """Bound a study's objective from below, tightening the first relaxation for up to `time_limit` seconds."""
    if not time_limit >= 0:
        raise InputError(f"time_limit = {time_limit!r} must be at least 0 seconds")
    problem, budget = Problem(study), Budget(max(time_limit, 1e-9))
    with budget.catching_ctrl_c():
        return prove(problem, budget)


def prove(problem: Problem, budget: Budget, best: Points | None = None, cost: float = np.inf) -> Bound:
    """As `lower_bound`. A feasible point `best`, with its `cost`, shows which cases bind and when to stop."""
    if problem.objective.function:
        raise InputError("a bound can be proven for the named objectives only")
    proof = _Proof(problem, budget, cost)
    stop = proof.run(best)
    uncovered = [name for name in problem.objective.weights if not TERMS[name].convex]
    notes = [f"{name} is not covered, and counts as 0" for name in uncovered]
    return Bound(float(proof.value), float(proof.root), proof.relaxations, "; ".join([stop, *notes]))


def quick_bound(problem: Problem, cost: float, best: Points) -> float:
    """A bound from a small, fixed effort, which ends as soon as it is plain that it will not come within `GAP`."""
    system, weights = problem.system, problem.objective.weights
    size = system.grid.nodes + len(system.grid.ends) + len(system.node)
    if size > _QUICK_SIZE or not weights.keys() <= {"cost", "losses", "emission"} or _binding(problem, best):
        return -np.inf
    proof = _Proof(problem, Budget(None), cost)
    tree = _Tree(proof, Form())
    while not proof.closed and proof.work < _QUICK_WORK and tree.outputs_could_reach(proof.enough):
        if not tree.branch(outputs_only=True):
            break
    return float(proof.value)


def margin_ceiling(problem: Problem, budget: Budget, at_least: float) -> float:
    """No point within the other limits has a larger margin than this. Some point is known to have `at_least`."""
    if at_least == np.inf:
        return np.inf
    floor = at_least if at_least > 0 else 0.0
    widest = Problem(replace(problem.study, objective="margin", min_margin=floor))
    return -prove(widest, budget, cost=-floor).value


def _binding(problem: Problem, point: Points) -> list[Form]:
    """A form with one copy for each case whose margin or limits the point breaks or sits on, the worst first."""
    cases, required = problem.cases, problem.study.min_margin
    if not cases:
        return []
    if "margin" in problem.objective.weights:
        required = max(required, min(np.nan_to_num(worst_margin(problem.system, point)[0]), problem.most_loading))
    excess = problem.case_excess(point, cases, required * (1 + _NEAR_MARGIN))[:, 0]
    shortfall = excess[:, -1]
    short = [cases[k] for k in np.argsort(-shortfall, kind="stable") if shortfall[k] > 0]
    # Where no margin is asked for, a case falls short by having no power flow at all.
    by_margin = [Form(loaded=(case,)) if problem.most_loading else Form(limited=(case,)) for case in short]

    # Many outages overload the same branch, and the worst of them stands for the rest.
    of_limits = np.where(excess[:, :-1] == 0, -np.inf, excess[:, :-1])  # zero marks what was not measured
    worst, where = of_limits.max(axis=0), of_limits.argmax(axis=0)
    broken = dict.fromkeys(cases[where[k]] for k in np.argsort(-worst, kind="stable") if worst[k] > -BINDING)
    by_limit = [Form(limited=(case,)) for case in broken]
    return [form for pair in zip_longest(by_margin, by_limit) for form in pair if form is not None]


class _Proof:
    """One run: the best bound that any tree has reached, and the effort so far."""

    def __init__(self, problem: Problem, budget: Budget, cost: float) -> None:
        self.problem, self.budget, self.cost, self.pieces = problem, budget, cost, Pieces(problem)
        self.enough = cost - GAP / 2 * abs(cost) if cost < np.inf else np.inf
        self.value, self.root = -np.inf, np.nan
        self.relaxations = self.work = 0

    @property
    def closed(self) -> bool:
        return self.value >= self.enough

    @property
    def used(self) -> float:
        """The share of the budget that is spent."""
        if self.budget.stop:
            return 1.0
        return self.budget.time_used if self.budget.time_limit else self.work / _WORK

    @property
    def done(self) -> bool:
        return self.closed or self.used >= 1

    def should_stop(self) -> bool:
        """Whether to cut a relaxation short. Time alone does not cut the first."""
        return self.budget.interrupted or (bool(self.budget.stop) and not np.isnan(self.root))

    def count(self, relaxation: Relaxation) -> None:
        self.relaxations += 1
        self.work += relaxation.size

    def run(self, best: Points | None) -> str:
        """Raise `value` as far as the budget allows, and say why that ended."""
        form = Form(loaded=(INTACT,)) if "margin" in self.problem.objective.weights else Form()
        for copy in _binding(self.problem, best)[: _TRIALS // 2] if best else []:
            form = form.with_copies(copy)
        tree = self._with_binding_copies(_Tree(self, form))
        tree = self._grown(tree, until=self.used + _CONES_FIRST)
        copies = 1 + len(tree.form.limited) + len(tree.form.loaded)
        if not self.done and copies * self.problem.system.grid.nodes <= _MOST_FOR_CLIQUES:
            tighter = _Tree(self, tree.form._replace(semidefinite=True))
            if tighter.value - tree.root > max(tree.recent_rise, _GAIN * abs(tree.root)):
                tree = tighter
        self._grown(tree, until=1)
        if self.closed:
            return IMPOSSIBLE if self.value == np.inf else CLOSED
        return self.budget.stop or ("solver work spent" if self.used >= 1 else EXHAUSTED)

    def _grown(self, tree: "_Tree", until: float) -> "_Tree":
        """Branch. Whenever the tree has doubled, start afresh if its weakest node needs a copy that it lacks."""
        check_at = 2 * max(tree.size, _TRIALS)
        while not self.done and self.used < until:
            branched = tree.branch()
            if not branched or tree.size >= check_at:
                wider = self._with_binding_copies(tree)
                if wider is tree and not branched:
                    break
                tree, check_at = wider, 2 * max(wider.size, _TRIALS)
        return tree

    def _with_binding_copies(self, tree: "_Tree") -> "_Tree":
        """A tree with the copies that raise the bound of this one's weakest node; this one, if there are none."""
        relaxation, outputs = tree.relaxation, tree.weakest.region.outputs
        answer = Answer(tree.value, tree.weakest.x)
        while answer.x is not None and not self.done:
            forms = [relaxation.form.with_copies(copy) for copy in _binding(self.problem, relaxation.point(answer.x))]
            for form in [form for form in forms if form != relaxation.form][: _TRIALS // 2]:
                wider = Relaxation(self.problem, self.pieces, form)
                self.count(wider)
                found = wider.solve(wider.whole._replace(outputs=outputs), self.should_stop)
                if found.bound > answer.bound + _GAIN * abs(answer.bound):
                    relaxation, answer = wider, found
                    break
                if self.done:
                    break
            else:
                break
        return tree if relaxation is tree.relaxation else _Tree(self, relaxation.form)


class _Node(NamedTuple):
    """A region that waits to be branched on. Nodes order by their bound."""

    value: float
    number: int
    region: Region
    x: np.ndarray | None


class _Tree:
    """Regions that together hold every feasible point that is cheaper than the known one."""

    def __init__(self, proof: _Proof, form: Form) -> None:
        self.proof, self.form = proof, form
        self.relaxation = Relaxation(proof.problem, proof.pieces, form)
        self._rates: dict[Branch, list[np.ndarray]] = defaultdict(list)  # the halves' rises, for each unit of error
        self._nodes = [self._top()]
        self._values: list[float] = []  # the bound after each step
        self._record()
        self.root = self.value
        if np.isnan(proof.root):
            proof.root = self.root

    @property
    def weakest(self) -> _Node:
        """The node whose bound is least, and so bounds them all."""
        return self._nodes[0]

    @property
    def value(self) -> float:
        return min(self.weakest.value, self.proof.cost)

    @property
    def size(self) -> int:
        return len(self._nodes)

    @property
    def recent_rise(self) -> float:
        """Of the bound, over the later half of the steps."""
        return self.value - self._values[len(self._values) // 2]

    def _top(self) -> _Node:
        """The whole problem. A margin that is maximised is capped, and that is valid only once proven beyond reach."""
        relaxation, proof, region = self.relaxation, self.proof, self.relaxation.whole
        if "margin" in proof.problem.objective.weights:
            (loading,) = relaxation.program.positions["loading"]
            proof.count(relaxation)
            region, _ = relaxation.narrowed(region, loading, -1, np.inf, lambda: proof.budget.interrupted)
            if region.ranges.high[loading] >= proof.problem.most_loading:
                return _Node(-np.inf, 0, region, None)
        return self._node(region, -np.inf)

    def _record(self) -> None:
        self._values.append(self.value)
        self.proof.value = max(self.proof.value, self.value)

    def _node(self, region: Region, at_least: float) -> _Node:
        self.proof.count(self.relaxation)
        bound, x = self.relaxation.solve(region, self.proof.should_stop)
        return _Node(max(bound, at_least), self.proof.relaxations, region, x)

    def outputs_could_reach(self, value: float) -> bool:
        """False once the weakest node has a solution outside all zones whose true cost is below `value`."""
        bound, _, region, x = self.weakest
        if x is None:
            return False
        pieces, p_mw = self.proof.pieces, self.relaxation.outputs(x)
        in_zone = any(abs(pieces.nearest_allowed(u, p_mw[[u]])[0] - p_mw[u]) > 1e-3 for u in pieces.units)
        return in_zone or bound + self.relaxation.understated(region, x).sum() >= value

    def branch(self, outputs_only: bool = False) -> bool:
        """Split the weakest node in the way that promises most; False if no way raises its bound."""
        node, proof = self.weakest, self.proof
        if node.x is None:
            return False
        least = _GAIN * abs(node.value) + 1e-12
        errors = {} if outputs_only else self.relaxation.errors(node.region, node.x)
        by_output = proof.pieces.split(node.region.outputs, self.relaxation.outputs(node.x), least)
        if by_output:
            unit = int(np.argmax(by_output[0].high != by_output[1].high))
            errors[Branch(OUTPUT, unit)] = max(self.relaxation.understated(node.region, node.x)[unit], least)

        def expected(branch: Branch) -> float:
            rates = self._rates[branch][-_TRIALS:]
            return _merit(np.mean(rates, axis=0) * errors[branch], least) if rates else np.inf

        # Try the untried, then the most promising, until none that is left promises more than the best so far.
        best: list[_Node] = []
        best_merit = 0.0
        ranked = sorted(errors, key=lambda branch: (-expected(branch), branch.kind != OUTPUT, -errors[branch]))
        for branch in ranked[:_TRIALS] + [branch for branch in ranked[_TRIALS:] if branch.kind == OUTPUT]:
            if best and (proof.done or expected(branch) <= _TRUST * best_merit):
                break
            if branch.kind == OUTPUT:
                regions = [node.region._replace(outputs=outputs) for outputs in by_output]
            else:
                regions = self.relaxation.split(node.region, node.x, branch)
            halves = [self._node(region, node.value) for region in regions]
            most = min(proof.cost - node.value, 0.01 * abs(node.value) + least)
            rises = np.sort([min(half.value - node.value, most) for half in halves])
            self._rates[branch].append(rises / errors[branch])
            if (branch.kind == OUTPUT or rises[1] > least) and _merit(rises, least) > best_merit:
                best_merit, best = _merit(rises, least), halves
        if best:
            heapq.heapreplace(self._nodes, best[0])
            heapq.heappush(self._nodes, best[1])
            self._record()
        return bool(best)


_TRUST = 2


def _merit(rises: np.ndarray, least: float) -> float:
    """Of a split whose halves' bounds rise by this much: it is good only if both do."""
    return float(np.sqrt(np.prod(rises + least)))
