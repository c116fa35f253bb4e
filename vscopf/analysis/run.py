"""The one path of a run, which `solve`, `compare` and the sweeps share: search, then conclude and verify."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from vscopf._util.budget import Budget
from vscopf._util.errors import InputError, check_count, suggest
from vscopf._util.progress import progress_bar
from vscopf.analysis.conclude import Found, conclude
from vscopf.analysis.result import Result
from vscopf.check.runpp_model import Witness
from vscopf.check.verify import new_witness
from vscopf.core.points import Points
from vscopf.core.problem import Problem
from vscopf.search import ALGORITHMS, BOUNDS, RULES, Algorithm, Search
from vscopf.search.algorithm import rules_of
from vscopf.solvers.hybrid.ipopt import Solution
from vscopf.solvers.hybrid.method import hybrid
from vscopf.solvers.outside import Optimiser, check_optimiser, name_of, run_outside
from vscopf.solvers.provenance import record_of
from vscopf.solvers.screening import Screen, as_columns

HYBRID = "hybrid"
_OWN_EVALUATIONS = 2000
Method = Algorithm | Optimiser | str  # as a name, only HYBRID


@dataclass(frozen=True)
class Run:
    """The settings of one search. The hybrid also tries the points in `starts`, and goes on from `resume`."""

    algorithm: Method
    evaluations: int
    seed: int
    rule: str = "penalty"
    bounds: str | None = None
    starts: tuple[Points, ...] = ()
    resume: Solution | None = None
    follows: bool = False  # the `starts` are optima of nearly the same problem, and take the place of random ones
    record: Mapping[str, Any] = field(default_factory=dict)  # from `record_of`

    @classmethod
    def of_hybrid(cls, seed: int) -> "Run":
        """For a search that vscopf makes of its own accord."""
        return cls(HYBRID, _OWN_EVALUATIONS, seed, record=record_of(HYBRID))

    def __post_init__(self) -> None:
        check_count("evaluations", self.evaluations, 1)
        check_count("seed", self.seed, 0)
        if not isinstance(self.rule, str) or self.rule not in RULES:
            raise InputError(f"unknown rule {self.rule!r}; {suggest(str(self.rule), RULES)}")
        if self.bounds is not None and (not isinstance(self.bounds, str) or self.bounds not in BOUNDS):
            raise InputError(f"unknown rule for bounds {self.bounds!r}; {suggest(str(self.bounds), BOUNDS)}")


def find_algorithm(algorithm: object, own_objective: bool = False) -> Method:
    """What a name such as 'jade:25' stands for. An algorithm or a function stands for itself."""
    if isinstance(algorithm, Algorithm):
        return algorithm
    if callable(algorithm):
        check_optimiser(algorithm)
        return algorithm
    if not isinstance(algorithm, str):
        raise InputError(f"algorithm = {algorithm!r} must be a name, a function or a vscopf.search.Algorithm")
    name, colon, population = algorithm.strip().lower().partition(":")
    if name == HYBRID and not colon:
        if own_objective:
            raise InputError("the hybrid cannot take an objective of your own; choose an evolutionary algorithm")
        return HYBRID
    if name not in ALGORITHMS:
        raise InputError(f"unknown algorithm {algorithm!r}; {suggest(name, [*ALGORITHMS, HYBRID])}")
    try:
        return ALGORITHMS[name](population=int(population)) if colon else ALGORITHMS[name]()
    except ValueError as error:
        raise InputError(f"algorithm {algorithm!r}: {error}") from None


def describe(algorithm: Method) -> str:
    """Its name if it has the default settings, else its settings in full."""
    if isinstance(algorithm, str):
        return algorithm
    if not isinstance(algorithm, Algorithm):
        return name_of(algorithm)
    names = [name for name, kind in ALGORITHMS.items() if type(algorithm) is kind and algorithm == kind()]
    return names[0] if names else repr(algorithm)


class Runner:
    """Makes runs on one problem, one at a time. It keeps pandapower's net from one to the next."""

    def __init__(self, problem: Problem, witness: Witness | None = None) -> None:
        self.problem, self.witness = problem, witness or new_witness(problem)

    def __call__(self, run: Run, budget: Budget | None = None, progress: bool | None = False) -> Result:
        """Search, and return the best point that passes the check."""
        return self.check(self.search(run, budget, progress), progress)

    def check(self, found: Found, progress: bool | None = False) -> Result:
        """The second half of a call."""
        return conclude(self.problem, self.witness, found, progress)

    def search(self, run: Run, budget: Budget | None = None, progress: bool | None = False) -> Found:
        """The first half."""
        budget, screen = budget or Budget(None), Screen(self.problem)
        with progress_bar(progress, describe(run.algorithm), total=1) as bar:

            def show(share: float, status: str = "") -> None:
                best = f"best {screen.incumbent.cost:.7g}" if screen.incumbent.feasible else "none feasible yet"
                bar.status = "; ".join(filter(None, [best, status]))
                bar.count = min(max(share, budget.time_used), 1)

            found = self._search(run, screen, budget, show)
        return found._replace(stop=str(budget.stop or found.stop))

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
        yield from map(self.check, _evolve(problem, runs, screens, Budget(None), lambda: None))

    def _search(self, run: Run, screen: Screen, budget: Budget, show: Callable[..., None]) -> Found:
        problem, algorithm = self.problem, run.algorithm
        if not len(problem.lower):
            screen.score(screen.incumbent.x[None])
            return _found(run, screen, as_columns([screen.row()]), "nothing to set")
        if isinstance(algorithm, str):
            end = hybrid(screen, budget, run.evaluations, run.seed, run.starts, run.resume, show, run.follows)
            return _found(run, screen, **end._asdict())

        def show_share() -> None:
            show(screen.evaluations / run.evaluations)

        if not isinstance(algorithm, Algorithm):
            return _found(run, screen, *run_outside(algorithm, screen, run.evaluations, run.seed, budget, show_share))
        return _evolve(problem, [run], [screen], budget, show_share)[0]


def _evolve(
    problem: Problem, runs: Sequence[Run], screens: Sequence[Screen], budget: Budget, show: Callable[[], None]
) -> list[Found]:
    """Make evolutionary runs in step, with one batch for a generation of them all, tested in the first one's cases."""
    searches = [(_evolution(problem, run), screen) for run, screen in zip(runs, screens, strict=True)]
    while going := [(search, screen) for search, screen in searches if not search.done]:
        asked = [search.ask() for search, _ in going]
        scores, first = problem.evaluate(np.concatenate(asked), screens[0].active), 0
        for (search, screen), x in zip(going, asked, strict=True):
            own = screen.note(x, scores.take(slice(first, first + len(x))), problem)
            search.tell(own.cost, own.violations)
            first += len(x)
        show()
        if budget.stop:
            break
    return [
        _found(run, screen, search.result().history, "budget spent", rule_for_bounds=search.rule_for_bounds)
        for run, (search, screen) in zip(runs, searches, strict=True)
    ]


def _evolution(problem: Problem, run: Run) -> Search:
    assert isinstance(run.algorithm, Algorithm)
    lower, upper = problem.lower, problem.upper
    return Search(lower, upper, run.algorithm, run.evaluations, run.seed, run.rule, problem.repair, bounds=run.bounds)


def _found(run: Run, screen: Screen, *ending: Any, **more: Any) -> Found:
    """`ending` and `more` are the fields of `Found` from `history` on."""
    candidates = [screen.incumbent, *reversed(screen.former)]
    found = Found(candidates, describe(run.algorithm), int(run.seed), screen.evaluations, *ending, **more)
    return found._replace(to_repeat=_to_repeat(run, found.rule_for_bounds))


def _to_repeat(run: Run, rule_for_bounds: str) -> dict[str, Any]:
    """The rules are those that the run followed, wherever they were set. The hybrid and a function follow none."""
    settings: dict[str, Any] = {"evaluations": int(run.evaluations), "seed": int(run.seed)}
    if isinstance(run.algorithm, Algorithm):
        declared, rule = rules_of(run.algorithm, run.bounds, run.rule)
        settings |= {"rule": rule, "bounds": rule_for_bounds or declared}
    return {"settings": settings, **run.record}
