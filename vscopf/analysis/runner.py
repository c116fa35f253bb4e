"""The one path of a run, which `solve`, `compare` and the sweeps share: search, then check and conclude."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from vscopf._util.budget import Budget
from vscopf._util.lazy import Lazy
from vscopf._util.progress import progress_bar
from vscopf.analysis.conclude import conclude
from vscopf.analysis.result import Result
from vscopf.analysis.run import Run, describe
from vscopf.check.runpp_model import RunppModel
from vscopf.check.verify import new_runpp_model
from vscopf.report.stops import SearchEnd
from vscopf.search import ALGORITHMS, Algorithm, Search
from vscopf.solvers.ending import Ending
from vscopf.solvers.screening import Screen, as_columns
from vscopf.study.problem import Problem

hybrid = Lazy("vscopf.solvers.hybrid.method:hybrid")  # which loads CasADi and Clarabel


class Runner:
    """Makes runs on one problem, one at a time. It keeps pandapower's net from one to the next."""

    def __init__(self, problem: Problem, runpp_model: RunppModel | None = None) -> None:
        self.problem = problem
        self._runpp_model = runpp_model or new_runpp_model(problem)

    def __call__(self, run: Run, budget: Budget | None = None, progress: bool | None = False) -> Result:
        """Search, and return the best point that passes the check."""
        return self.check(run, self.search(run, budget, progress), progress)

    def search(self, run: Run, budget: Budget | None = None, progress: bool | None = False) -> Ending:
        """The first half of a call."""
        budget = budget or Budget(None)
        screen = Screen(self.problem)
        with progress_bar(progress, describe(run.algorithm), total=1) as bar:

            def show(share: float, status: str = "") -> None:
                best = f"best {screen.incumbent.cost:.7g}" if screen.incumbent.feasible else "none feasible yet"
                bar.status = "; ".join(filter(None, [best, status]))
                bar.count = min(max(share, budget.time_used), 1)

            ending = self._search(run, screen, budget, show)
        return ending._replace(stop=budget.stop or ending.stop)

    def check(self, run: Run, ending: Ending, progress: bool | None = False) -> Result:
        """The second half."""
        return conclude(run, ending, self._runpp_model, progress)

    def each(self, runs: Sequence[Run]) -> Iterator[Result]:
        """What a call gives for each run, and sooner where one batch can hold a generation of all the searches.

        On a small network most of a batch's time does not depend on its size, and a candidate's scores never do. That
        is not done with outages, where each search tests its own, nor with a user's code, which may keep state.
        """
        problem = self.problem
        all_ours = not problem.objective.function and all(type(run.algorithm) in ALGORITHMS.values() for run in runs)
        if not all_ours or problem.study.outages or not len(problem.lower):
            yield from map(self, runs)
            return
        screens = [Screen(problem) for _ in runs]
        yield from map(self.check, runs, _evolve(problem, runs, screens, Budget(None), lambda: None))

    def _search(self, run: Run, screen: Screen, budget: Budget, show: Callable[..., None]) -> Ending:
        if not len(self.problem.lower):
            screen.score(screen.incumbent.x[None])
            return Ending(screen, as_columns([screen.row()]), SearchEnd.NOTHING_TO_SET)
        if isinstance(run.algorithm, str):
            return hybrid(screen, budget, run.evaluations, run.seed, run.starts, run.resume, show, run.follows)

        def show_share() -> None:
            show(screen.evaluations / run.evaluations)

        if isinstance(run.algorithm, Algorithm):
            return _evolve(self.problem, [run], [screen], budget, show_share)[0]
        from vscopf.solvers.outside import run_outside

        return run_outside(run.algorithm, screen, run.evaluations, run.seed, budget, show_share)


def _evolve(
    problem: Problem, runs: Sequence[Run], screens: Sequence[Screen], budget: Budget, show: Callable[[], None]
) -> list[Ending]:
    """Make evolutionary runs in step, with one batch for a generation of them all, tested in the first one's cases."""
    searches = [(_evolution(problem, run), screen) for run, screen in zip(runs, screens, strict=True)]
    while going := [(search, screen) for search, screen in searches if not search.done]:
        asked = [search.ask() for search, _ in going]
        scores = problem.evaluate(np.concatenate(asked), screens[0].active)
        first = 0
        for (search, screen), x in zip(going, asked, strict=True):
            own = screen.note(x, scores.take(slice(first, first + len(x))), problem)
            search.tell(own.cost, own.violations)
            first += len(x)
        show()
        if budget.stop:
            break
    return [
        Ending(screen, search.result().history, SearchEnd.BUDGET_SPENT, search.rule_for_bounds)
        for search, screen in searches
    ]


def _evolution(problem: Problem, run: Run) -> Search:
    assert isinstance(run.algorithm, Algorithm)
    lower, upper = problem.lower, problem.upper
    return Search(lower, upper, run.algorithm, run.evaluations, run.seed, run.rule, problem.repair, bounds=run.bounds)
