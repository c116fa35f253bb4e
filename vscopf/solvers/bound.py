"""A proven lower bound on the objective: the relaxation, with the cases that bind, narrowed and branched on."""

import heapq
from dataclasses import replace
from itertools import product, takewhile
from typing import NamedTuple

import numpy as np

from vscopf._util.budget import Budget
from vscopf._util.errors import InputError
from vscopf.formulation.cases import margins
from vscopf.formulation.controls import Box
from vscopf.formulation.limits import BINDING
from vscopf.formulation.objectives import TERMS
from vscopf.formulation.problem import Problem
from vscopf.model.outages import INTACT
from vscopf.model.points import Points
from vscopf.model.study import StudySource
from vscopf.solvers.pieces import Pieces
from vscopf.solvers.relaxation import CHOICE, CURRENT, Branch, Copies, Region, Relaxation

GAP = 1e-5  # a bound this close to a point's cost, relatively, proves it the best
_GAIN = 1e-6  # a relative rise in the bound below this is not worth a relaxation
_USUAL_GAP = 0.01  # relative; taken for the gap where no point is known
_GOOD_STEP = 0.05  # of the gap
_AT_ONCE = 4  # copies added, errors of one kind narrowed, or splits tried
_PATIENCE = 12  # steps on the network that may pass without a rise
_NEAR_MARGIN = 0.01  # of the required margin: this close, a case counts as binding
_OUTPUTS_FIRST, _NARROWING = 0.05, 0.3  # shares of the budget
_WORK = 5e6  # see `Relaxation.work`; allowed where there is no time limit
_QUICK_WORK, _QUICK_SIZE = 6e4, 400  # the same for `quick_bound`, and the most nodes, branches and units that it takes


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
    """As `lower_bound`. A feasible point `best`, with its `cost`, shows which cases bind and which ranges matter."""
    if problem.objective.function:
        raise InputError("a bound can be proven for the named objectives only")
    proof = _Proof(problem, budget, cost)
    copies = Copies(loaded=(INTACT,)) if "margin" in problem.objective.weights else Copies()
    wanted: Copies | None = _with_binding(problem, copies, best) if best else copies
    while wanted is not None:
        wanted = proof.search(wanted)
    return Bound(float(proof.value), float(proof.root), proof.relaxations, "; ".join([proof.stop, *caveats(problem)]))


def caveats(problem: Problem) -> list[str]:
    """A remark for each term of the objective that has no convex form."""
    return [f"{name} is not covered, and counts as 0" for name in problem.objective.weights if not TERMS[name].convex]


def quick_bound(problem: Problem, cost: float, best: Points) -> float:
    """A bound from a small, fixed effort, which ends as soon as it is plain that it will not come within `GAP`."""
    system, terms = problem.system, problem.objective.weights.keys()
    size = system.grid.nodes + len(system.grid.ends) + len(system.node)
    if size > _QUICK_SIZE or terms - {"cost", "losses"} or _with_binding(problem, Copies(), best) != Copies():
        return -np.inf
    proof = _Proof(problem, Budget(None), cost)
    tree = _Tree(proof, Relaxation(problem, proof.pieces, Copies(), with_cliques=False), semidefinite=False)
    while not proof.done and proof.work < _QUICK_WORK and tree.outputs_could_close() and tree.split_output():
        pass
    return float(proof.value)


def margin_ceiling(problem: Problem, budget: Budget, at_least: float) -> float:
    """No point within the other limits has a larger margin than this. Some point is known to have `at_least`."""
    floor = at_least if at_least > 0 else 0.0
    if floor == np.inf:
        return np.inf
    widest = Problem(replace(problem.study, objective="margin", min_margin=floor))
    return 0.0 - prove(widest, budget, cost=-floor).value


def _with_binding(problem: Problem, copies: Copies, point: Points, eager: bool = False) -> Copies:
    """`copies`, and a few more for the cases whose margin or limits the point breaks or sits on.

    A case is passed over, unless `eager`, if one that has a copy already is worse in the same respect.
    """
    cases, required = problem.cases, problem.study.min_margin
    if not cases:
        return copies
    if "margin" in problem.objective.weights:
        required = np.clip(margins(problem.system, point, cases).min(), required, problem.most_loading)
    excess = problem.case_excess(point, cases, required * (1 + _NEAR_MARGIN))[:, 0]

    # Where no margin is asked for, a case falls short by having no power flow at all.
    copied, shortfall = copies.loaded if problem.most_loading else copies.limited, excess[:, -1]
    short = [cases[k] for k in np.argsort(-shortfall, kind="stable") if shortfall[k] > 0]
    worse = takewhile(lambda case: eager or case not in copied, short)
    by_margin = [case for case in worse if case not in copied][: 1 + len(copied) // 2]

    of_limits = excess[:, :-1]
    if eager:
        of_limits[[case in copies.limited for case in cases]] = -np.inf
    worst, where = of_limits.max(axis=0), of_limits.argmax(axis=0)
    broken = dict.fromkeys(cases[where[k]] for k in np.argsort(-worst, kind="stable") if worst[k] > -BINDING)
    by_limit = [case for case in broken if case not in copies.limited][:_AT_ONCE]
    if problem.most_loading:
        return Copies((*copies.limited, *by_limit), (*copies.loaded, *by_margin))
    return Copies((*copies.limited, *dict.fromkeys(by_margin + by_limit)))


class _Proof:
    """One run: the best bound that any tree has reached, and the effort so far."""

    def __init__(self, problem: Problem, budget: Budget, cost: float) -> None:
        self.problem, self.budget, self.cost, self.pieces = problem, budget, cost, Pieces(problem)
        self.enough = cost - GAP / 2 * abs(cost) if cost < np.inf else np.inf
        self.value, self.root = -np.inf, np.nan
        self.relaxations = self.work = 0

    @property
    def used(self) -> float:
        """The share of the budget that is spent."""
        if self.budget.stop:
            return 1.0
        return self.budget.time_used if self.budget.time_limit else self.work / _WORK

    @property
    def done(self) -> bool:
        return self.value >= self.enough or self.used >= 1

    @property
    def stop(self) -> str:
        """Why it ended."""
        if self.value >= self.enough:
            return "no point is feasible" if self.value == np.inf else "the gap is closed"
        return self.budget.stop or ("solver work spent" if self.used >= 1 else "nothing left to branch on")

    def should_stop(self) -> bool:
        """Whether to cut a relaxation short. Time alone does not cut the first."""
        return self.budget.interrupted or (bool(self.budget.stop) and not np.isnan(self.root))

    def search(self, copies: Copies) -> Copies | None:
        """Raise `value` with these copies, until that ends or more copies are wanted, which it then returns."""
        relaxation = Relaxation(self.problem, self.pieces, copies, with_cliques=not self.done)
        tree = _Tree(self, relaxation, semidefinite=False)
        if wanted := self._wanted(tree):
            return wanted

        # The cones and the costs alone settle many studies, and they are the cheapest to try.
        until = self.used + _OUTPUTS_FIRST
        while not self.done and self.used < until and tree.split_output():
            pass
        if self.done or (tree.size > 1 and (wanted := self._wanted(tree))):
            return wanted

        exhausted = self.used < until
        tighter = _Tree(self, relaxation, semidefinite=relaxation.has_cliques)
        tighter.narrow_top(until=self.used + _NARROWING)
        if exhausted or tighter.value - tree.root > tree.recent_rise / 4:
            tree = tighter
        check_at = 1
        while not self.done:
            if tree.size >= check_at:
                if wanted := self._wanted(tree):
                    return wanted
                check_at = 4 * tree.size
            if not tree.step():
                break
        return self._wanted(tree, eager=True)

    def _wanted(self, tree: "_Tree", eager: bool = False) -> Copies | None:
        """The copies that the solution of the weakest node calls for, if the tree lacks any of them."""
        relaxation, x = tree.relaxation, tree.weakest.x
        if self.done or x is None or not self.problem.cases:
            return None
        wanted = _with_binding(self.problem, relaxation.copies, relaxation.point(x), eager)
        return None if wanted == relaxation.copies else wanted


class _Node(NamedTuple):
    """A region with its bound and the solution that gave it. Nodes order by their bound."""

    value: float
    number: int
    region: Region
    x: np.ndarray | None
    settled: bool = False  # narrowing it again would gain little


class _Tree:
    """Regions that together hold every feasible point that is cheaper than the known one."""

    def __init__(self, proof: _Proof, relaxation: Relaxation, semidefinite: bool) -> None:
        self.proof, self.relaxation, self.semidefinite = proof, relaxation, semidefinite
        self._nodes: list[_Node] = []
        self._values: list[float] = []  # the bound after each change
        self._idle = 0  # steps on the network since the bound last rose
        self._replace_weakest(self._top())
        self.root = self._last_rise = self.value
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
        """Of the bound, over the later half of the changes."""
        return self.value - self._values[len(self._values) // 2]

    @property
    def _least_rise(self) -> float:
        return _GAIN * abs(self.value) + 1e-12

    @property
    def _good_rise(self) -> float:
        gap = self.proof.cost - self.value if self.proof.cost < np.inf else _USUAL_GAP * abs(self.value)
        return _GOOD_STEP * gap

    def _replace_weakest(self, *nodes: _Node) -> None:
        if self._nodes:
            heapq.heappop(self._nodes)
        for node in nodes:
            heapq.heappush(self._nodes, node)
        self._values.append(self.value)
        self.proof.value = max(self.proof.value, self.value)

    def _count(self, semidefinite: bool) -> None:
        self.proof.relaxations += 1
        self.proof.work += self.relaxation.work(semidefinite)

    def _solved(self, region: Region, at_least: float) -> _Node:
        self._count(self.semidefinite)
        bound, x = self.relaxation.solve(region, self.semidefinite, self.proof.should_stop)
        return _Node(max(bound, at_least), self.proof.relaxations, region, x)

    def _top(self) -> _Node:
        """The whole problem. A margin that is maximised has a cap, which is valid only if it is beyond reach."""
        relaxation, proof, region = self.relaxation, self.proof, self.relaxation.whole
        if "margin" in proof.problem.objective.weights:
            (loading,) = relaxation.program.positions["loading"]
            self._count(False)
            region, _ = relaxation.narrowed(region, loading, -1, np.inf, False, proof.should_stop)
            if region.ranges.high[loading] >= proof.problem.most_loading / proof.problem.system.loading_scale:
                return _Node(-np.inf, 0, region, None)
        return self._solved(region, -np.inf)

    def outputs_could_close(self) -> bool:
        """False once the weakest node has a solution outside all zones whose true cost leaves a gap."""
        node, pieces = self.weakest, self.proof.pieces
        if node.x is None:
            return False
        p_mw = self.relaxation.outputs(node.x)
        in_zone = any(abs(pieces.nearest_allowed(u, p_mw[[u]])[0] - p_mw[u]) > 1e-3 for u in pieces.units)
        return in_zone or node.value + self.relaxation.understated(node.region, node.x) >= self.proof.enough

    def step(self) -> bool:
        """Tighten the weakest node in the cheapest way that promises a good rise; False if no way is left."""
        node = self.weakest
        if node.x is None:
            return False
        if self.split_output(self._good_rise):
            return True
        if self.value > self._last_rise + GAP * abs(self.value):
            self._last_rise, self._idle = self.value, 0
        self._idle += 1
        errors = self._errors(node)
        if not errors or self._idle > _PATIENCE:
            return self.split_output()
        if node.settled:
            return self._split_network(errors[:_AT_ONCE], 0.0) or self.split_output()
        choices = [branch for branch in errors[:_AT_ONCE] if branch.kind == CHOICE]
        if not self._split_network(choices[:1], self._good_rise):
            self._narrow(self.semidefinite, until=1)
        return True

    def split_output(self, at_least: float = 0.0) -> bool:
        """Split the weakest node on a unit that is in a zone, or whose cost it understates by `at_least`."""
        node = self.weakest
        if node.x is None:
            return False
        p_mw = self.relaxation.outputs(node.x)
        halves = self.proof.pieces.split(node.region.outputs, p_mw, max(at_least, self._least_rise))
        if halves:
            self._replace_weakest(*(self._solved(node.region._replace(outputs=half), node.value) for half in halves))
        return bool(halves)

    def _errors(self, node: _Node) -> list[Branch]:
        """Where the node's solution is not a true power flow, the worst first."""
        errors = {} if node.x is None else self.relaxation.errors(node.region, node.x)
        return sorted(errors, key=lambda branch: -errors[branch])

    def _split_network(self, branches: list[Branch], at_least: float) -> bool:
        """Split the weakest node on the best of `branches`, if that raises both halves by `at_least`."""
        node, least, good = self.weakest, self._least_rise, self._good_rise
        best: list[_Node] = []
        best_merit = 2 * least
        for branch in branches:
            if node.x is None or self.proof.done or best_merit > good + 2 * least:
                break
            halves = [self._solved(half, node.value) for half in self.relaxation.split(node.region, node.x, branch)]
            rises = np.minimum([half.value - node.value for half in halves], good / _GOOD_STEP)
            merit = float(np.sqrt(np.prod(rises + least)))  # a split is good only if both halves rise
            if merit > best_merit and rises.min() >= at_least:
                best, best_merit = halves, merit
        if best:
            self._replace_weakest(*best)
        return bool(best)

    def narrow_top(self, until: float) -> None:
        """Before any split, as all later nodes gain from it: narrow with the cones, and then with the cliques."""
        for semidefinite in sorted({False, self.semidefinite}):
            while self._errors(self.weakest) and not self.proof.done and self.proof.used < until:
                self._narrow(semidefinite, until)
                if self.weakest.settled:
                    break

    def _narrow(self, semidefinite: bool, until: float) -> None:
        """Shrink the ranges behind the weakest node's worst errors to what a point cheaper than the known can have."""
        node, relaxation, proof, good = self.weakest, self.relaxation, self.proof, self._good_rise
        assert node.x is not None
        errors, region = self._errors(node), node.region
        currents = [branch for branch in errors if branch.kind == CURRENT][:_AT_ONCE]
        others = [branch for branch in errors if branch.kind != CURRENT][:_AT_ONCE]
        variables = list(dict.fromkeys(k for branch in others + currents for k in relaxation.involved(branch)))
        reached = Box(node.x, node.x)  # by some solution, so a range cannot shrink past it
        for k, sense in product(variables, (1, -1)):
            low, high = region.ranges.low[k], region.ranges.high[k]
            room = reached.low[k] - low if sense > 0 else high - reached.high[k]
            if room > _GOOD_STEP * (high - low) + _GAIN and proof.used < until and not region.empty:
                self._count(semidefinite)
                region, x = relaxation.narrowed(region, k, sense, proof.cost, semidefinite, proof.should_stop)
                if x is not None:
                    reached = Box(np.minimum(reached.low, x), np.maximum(reached.high, x))

        after = self._solved(region, node.value)
        before, now = (np.ptp(each.ranges, axis=0)[variables] for each in (node.region, region))
        shrank = (now < before / 4).any()  # the next round may gain from it, even if this one did not
        self._replace_weakest(after._replace(settled=not shrank and after.value < node.value + good))
