"""The ε-constraint method: one study, solved at each of several limits on a term. `frontier` and `pareto` use it."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

from vscopf._util.parallel import run_all
from vscopf._util.progress import progress_bar
from vscopf.analysis.conclude import checked
from vscopf.analysis.result import Result
from vscopf.analysis.run import Run
from vscopf.analysis.runner import Runner
from vscopf.analysis.saved import TO_REPEAT
from vscopf.check.verify import new_runpp_model
from vscopf.core.study import MARGIN
from vscopf.core.terms import Objective, is_maximised
from vscopf.report.prices import NoPrices, Prices
from vscopf.solvers.screening import Candidate
from vscopf.study.problem import Problem

_OF_THE_SEARCH = ("algorithm", "seed", "evaluations", "solver_calls", "stop", *TO_REPEAT)  # fields of a result


class Sweep:
    """Solves variants of one problem. They share its grid, and the net that checks them."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._runpp_model = new_runpp_model(problem)

    def __reduce__(self) -> tuple:
        return Sweep, (self.problem,)  # another process builds its own net

    def solve(self, objective: Objective, limits: Mapping[str, float], run: Run) -> Result:
        """The best verified point within these limits on terms, and the study's other limits."""
        return Runner(self.problem.with_objective(objective, limits), self._runpp_model)(run)

    def at_each(
        self, term: str, bounds: Iterable[float], run: Run, jobs: int = 1, progress: bool | None = False
    ) -> dict[float, Result]:
        """The study's own objective at one or more finite bounds, the loosest first. It does not depend on `jobs`."""
        ordered, objective = sorted(set(bounds), reverse=not is_maximised(term)), self.problem.objective
        loosest, *others = ordered
        with progress_bar(progress, "frontier", "rows", len(ordered)) as bar:
            first = self.solve(objective, {term: loosest}, run)
            found = {loosest: first}
            # That point serves every bound that it happens to meet, and starts the search for the rest.
            beyond = [bound for bound in others if not _meets(first, term, bound)]
            bar.update(len(ordered) - len(beyond))
            warm = replace(run, starts=(first.point, *run.starts) if first.stability else run.starts)
            tasks = {bound: (self, objective, {term: bound}, warm) for bound in beyond}
            for bound, result in run_all(Sweep.solve, tasks, jobs):
                found[bound] = result
                bar.update()
        return {each: self._best(term, each, found) or self.solve(objective, {term: each}, warm) for each in ordered}

    def _best(self, term: str, bound: float, found: dict[float, Result]) -> Result | None:
        """A point found for one bound is feasible for any looser one, so a tighter bound is never cheaper."""
        own = found.get(bound)
        others = [result for result in found.values() if _meets(result, term, bound) and result is not own]
        for other in sorted(others, key=lambda result: result.cost):
            if own and own.feasible and own.cost <= other.cost:
                break
            if (borrowed := self._borrowed(term, bound, other)).feasible:
                return borrowed
        return own

    def _borrowed(self, term: str, bound: float, other: Result) -> Result:
        """Another bound's point, checked against this one."""
        problem = self.problem.with_objective(self.problem.objective, {term: bound})
        candidate = Candidate(0.0, other.cost, other.controls.to_numpy(), problem.starting_from(other.point))
        result = checked(candidate, self._runpp_model, {name: getattr(other, name) for name in _OF_THE_SEARCH})
        if not result.feasible:
            return result
        binds = term in other.binding.index.get_level_values("limit")  # its prices then belong to that bound
        prices = Prices(NoPrices.BORROWED.format(term=term)) if binds else other.prices
        return replace(result, cost=other.cost, history=other.history, prices=prices)


def _meets(result: Result, term: str, bound: float) -> bool:
    if not (result.feasible and result.stability):
        return False
    if term == MARGIN:  # even a curve that stalled has come so far, and a bound of 0 asks for nothing
        return not bound or result.stability.governed >= bound
    return result.terms[term] >= bound if is_maximised(term) else result.terms[term] <= bound
