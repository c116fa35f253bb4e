"""The branch and bound tree: regions that together hold every feasible point, each with its own bound."""

import heapq
from itertools import product
from typing import NamedTuple

import numpy as np

from vscopf._util.budget import Budget, Cutoff
from vscopf.engine.boxes import Box
from vscopf.report.stops import ProofEnd
from vscopf.solvers.bound.envelopes import Nonconvex, Split
from vscopf.solvers.bound.relaxation import Region, Relaxation
from vscopf.solvers.pieces import BESIDE, Pieces
from vscopf.study.problem import Problem

GAP = 1e-5  # a bound this close to a point's cost, relatively, proves it the best
_WORK = 5e6  # see `Relaxation.work`; allowed without a time limit. It is about twenty seconds
_GAIN = 1e-6  # a relative rise in the bound below this is within the solver's accuracy
_USUAL_GAP = 0.01  # relative; taken for the gap where no point is known. A first relaxation leaves about that
_WORTH_A_SOLVE = 0.05  # of the gap, for a rise in the bound; or of a range, for narrowing it
_WELL_NARROWED = 0.25  # of its width. The next round may gain from such a range, even if this one did not
_AT_ONCE = 4  # errors of one kind that are narrowed, or splits that are tried


class Proof:
    """One run: the best bound that any tree has reached, and the effort so far. `cost` is the incumbent's."""

    def __init__(self, problem: Problem, budget: Budget, cost: float) -> None:
        self.problem = problem
        self.budget = budget
        self.cost = cost
        self.pieces = Pieces(problem)
        self.enough = cost - GAP / 2 * abs(cost) if cost < np.inf else np.inf
        self.value, self.root = -np.inf, np.nan
        self.relaxations = self.work = 0

    def count(self, work: int) -> None:
        """One more relaxation has been solved."""
        self.relaxations, self.work = self.relaxations + 1, self.work + work

    def record(self, bound: float) -> None:
        """A tree has proven this."""
        self.value, self.root = max(self.value, bound), bound if np.isnan(self.root) else self.root

    @property
    def used(self) -> float:
        """The share of the budget that is spent."""
        return self.budget.used(self.work / _WORK)

    @property
    def done(self) -> bool:
        return self.value >= self.enough or self.used >= 1

    @property
    def stop(self) -> str:
        """Why it ended."""
        if self.value >= self.enough:
            return ProofEnd.IMPOSSIBLE if self.value == np.inf else ProofEnd.GAP_CLOSED
        if self.used >= 1:
            return self.budget.stop or Cutoff.WORK
        return ProofEnd.NO_BRANCH

    def should_stop(self) -> bool:
        """Whether to cut a relaxation short. Time alone does not cut the first."""
        return self.budget.interrupted or (bool(self.budget.stop) and not np.isnan(self.root))


class Node(NamedTuple):
    """A region with its bound and the solution that gave it. Nodes order by their bound."""

    value: float
    number: int
    region: Region
    x: np.ndarray | None
    settled: bool = False  # narrowing it again would gain little


class Tree:
    """Only points that are cheaper than the incumbent need be in it."""

    def __init__(self, proof: Proof, relaxation: Relaxation, semidefinite: bool) -> None:
        self.proof = proof
        self.relaxation = relaxation
        self._semidefinite = semidefinite
        self._nodes = [self._root()]
        self.values = [self.value]  # at first, and after each change
        proof.record(self.value)

    @property
    def weakest(self) -> Node:
        """The node whose bound is least, and so bounds them all."""
        return self._nodes[0]

    @property
    def value(self) -> float:
        return min(self.weakest.value, self.proof.cost)

    def split_outputs(self, until: float) -> float:
        """Split until that share of the budget is spent. Returns the rise over the later half, or 0 if none is left."""
        while not self.proof.done and self.proof.used < until:
            if not self.split_output():
                return 0.0
        return self.value - self.values[len(self.values) // 2]

    def narrow_root(self, until: float) -> None:
        """Before any split, as all later nodes gain from it: narrow with the cones, and then with the cliques."""
        for semidefinite in sorted({False, self._semidefinite}):
            while self._errors() and not self.proof.done and self.proof.used < until:
                self._narrow(semidefinite, until)
                if self.weakest.settled:
                    break

    def step(self) -> bool:
        """Tighten the weakest node in the cheapest way that promises a good rise; False if no way is left."""
        if self.split_output(self._good_rise):
            return True
        if self._errors() and not self.weakest.settled:
            self._narrow(self._semidefinite, until=1)
            return True
        return self._split_network() or self.split_output()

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

    def outputs_could_close(self) -> bool:
        """False once the weakest node has a solution outside all zones whose true cost leaves a gap."""
        node, pieces = self.weakest, self.proof.pieces
        if node.x is None:
            return False
        p_mw = self.relaxation.outputs(node.x)
        in_zone = any(abs(pieces.nearest_allowed(u, p_mw[[u]])[0] - p_mw[u]) > BESIDE for u in pieces.units)
        return in_zone or node.value + self.relaxation.understated(node.region, node.x) >= self.proof.enough

    @property
    def _least_rise(self) -> float:
        return _GAIN * abs(self.value) + 1e-12

    @property
    def _gap(self) -> float:
        return self.proof.cost - self.value if self.proof.cost < np.inf else _USUAL_GAP * abs(self.value)

    @property
    def _good_rise(self) -> float:
        return _WORTH_A_SOLVE * self._gap

    def _root(self) -> Node:
        """The whole problem. A loading that is free has a cap, which is valid only if it is beyond reach."""
        problem, region = self.proof.problem, self.relaxation.whole
        if problem.loading.is_free:
            (loading,) = self.relaxation.program.positions["loading"]
            region, _ = self._narrowed(region, loading, -1, np.inf, False)
            if region.ranges.high[loading] >= problem.loading.most / problem.system.loading_scale:
                return Node(-np.inf, 0, region, None)
        return self._solved(region, -np.inf)

    def _replace_weakest(self, *nodes: Node) -> None:
        heapq.heappop(self._nodes)
        for node in nodes:
            heapq.heappush(self._nodes, node)
        self.values.append(self.value)
        self.proof.record(self.value)

    def _solved(self, region: Region, at_least: float) -> Node:
        self.proof.count(self.relaxation.work(self._semidefinite))
        bound, x = self.relaxation.solve(region, self._semidefinite, self.proof.should_stop)
        return Node(max(bound, at_least), self.proof.relaxations, region, x)

    def _narrowed(
        self, region: Region, k: int, sense: int, cutoff: float, semidefinite: bool
    ) -> tuple[Region, np.ndarray | None]:
        self.proof.count(self.relaxation.work(semidefinite))
        return self.relaxation.narrowed(region, k, sense, cutoff, semidefinite, self.proof.should_stop)

    def _errors(self) -> list[Split]:
        """Where the weakest node's solution is not a true power flow, the worst first."""
        node = self.weakest
        return [] if node.x is None else self.relaxation.envelopes.errors(node.region.ranges, node.x)

    def _split_network(self) -> bool:
        """Strong branching: try a few splits of the weakest node, and keep the one that raises both halves most."""
        node, least = self.weakest, self._least_rise
        best: list[Node] = []
        best_merit = 2 * least
        for split in self._errors()[:_AT_ONCE]:
            if node.x is None or self.proof.done or best_merit > self._good_rise + 2 * least:
                break
            boxes = self.relaxation.envelopes.split(node.region.ranges, node.x, split)
            halves = [self._solved(node.region._replace(ranges=box), node.value) for box in boxes]
            rises = np.minimum([half.value - node.value for half in halves], self._gap)
            if (merit := float(np.sqrt(np.prod(rises + least)))) > best_merit:
                best, best_merit = halves, merit
        if best:
            self._replace_weakest(*best)
        return bool(best)

    def _narrow(self, semidefinite: bool, until: float) -> None:
        """Bound tightening: shrink the ranges behind the weakest node's worst errors to those of cheaper points."""
        node = self.weakest
        errors = self._errors()
        good = self._good_rise
        assert node.x is not None
        currents = [split for split in errors if split.kind is Nonconvex.CURRENT][:_AT_ONCE]
        others = [split for split in errors if split.kind is not Nonconvex.CURRENT][:_AT_ONCE]
        involved = self.relaxation.envelopes.involved
        variables = list(dict.fromkeys(k for split in others + currents for k in involved(split)))
        region, reached = node.region, Box(node.x, node.x)  # by some solution, so a range cannot shrink past it
        for k, sense in product(variables, (1, -1)):
            low, high = region.ranges.low[k], region.ranges.high[k]
            room = reached.low[k] - low if sense > 0 else high - reached.high[k]
            if room > _WORTH_A_SOLVE * (high - low) + _GAIN and self.proof.used < until and not region.empty:
                region, x = self._narrowed(region, k, sense, self.proof.cost, semidefinite)
                if x is not None:
                    reached = Box(np.minimum(reached.low, x), np.maximum(reached.high, x))

        after = self._solved(region, node.value)
        before, now = (np.ptp(each.ranges, axis=0)[variables] for each in (node.region, region))
        settled = not (now < _WELL_NARROWED * before).any() and after.value < node.value + good
        self._replace_weakest(after._replace(settled=settled))
