"""`solve`: run a search on a study and check its answer."""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from vscopf._util.errors import InputError, check_count, suggest
from vscopf._util.progress import progress_bar
from vscopf.analysis.conclude import conclude
from vscopf.analysis.result import Result
from vscopf.formulation.problem import Objective, Problem
from vscopf.io.load import load_study
from vscopf.search import ALGORITHMS, RULES, Algorithm, Search
from vscopf.solvers.budget import Budget
from vscopf.solvers.screening import Screen

HYBRID = "hybrid"


def solve(
    study: Any,
    algorithm: str | Algorithm | None = None,
    evaluations: int = 5000,
    seed: int = 1,
    *,
    min_margin: float | None = None,
    outages: Any = None,
    rule: str = "penalty",
    objective: Objective | None = None,
    time_limit: float | None = None,
    bound: bool | float = False,
    progress: bool | None = None,
) -> Result:
    """The cheapest dispatch that the search finds for `study`, which is anything that `load_study` takes.

    `algorithm` is a name, a name and population such as "jade:25", or a `vscopf.search.Algorithm`. The default is
    "hybrid"; with an `objective` of your own (see `Problem`), which IPOPT cannot differentiate, it is "jade".
    `evaluations` is the budget of candidates. `rule` ranks infeasible ones: "penalty" or "deb".
    `min_margin` and `outages` replace the study's. The search ends early after `time_limit` seconds or on Ctrl-C,
    and returns its best point so far. `bound` also proves a lower bound, in up to 10 or that many seconds.
    """
    check_run(evaluations, seed, rule)
    for name, seconds in ("time_limit", time_limit), ("bound", None if bound is False else bound):
        if seconds is not None and not (isinstance(seconds, Real) and 0 < float(seconds) < np.inf):
            raise InputError(f"{name} = {seconds!r} must be a positive number of seconds")
    if objective and bound:
        raise InputError("a bound can be proven for the study's own objective only")
    chosen = find_algorithm(("jade" if objective else HYBRID) if algorithm is None else algorithm, objective)
    budget = Budget(time_limit)
    problem = Problem(load_study(study, min_margin=min_margin, outages=outages), objective)
    with budget.catching_ctrl_c():
        result = run_search(problem, chosen, evaluations, seed, rule, budget, progress)
    if bound and not budget.interrupted:
        from vscopf.solvers.bound import lower_bound

        found = lower_bound(problem.study) if bound is True else lower_bound(problem.study, bound)
        result = replace(result, lower_bound=found.value)
    return result


def check_run(evaluations: Any, seed: Any, rule: Any) -> None:
    """Raise unless these can start a search."""
    check_count("evaluations", evaluations, 1)
    check_count("seed", seed, 0)
    if rule not in RULES:
        raise InputError(f"unknown rule {rule!r}; {suggest(str(rule), RULES)}")


def find_algorithm(algorithm: Any, objective: Objective | None = None) -> Algorithm | None:
    """The algorithm that a name stands for; None for the hybrid."""
    if isinstance(algorithm, Algorithm):
        return algorithm
    if not isinstance(algorithm, str):
        raise InputError(f"algorithm = {algorithm!r} must be a name or an instance of vscopf.search.Algorithm")
    name, colon, population = algorithm.strip().lower().partition(":")
    if name == HYBRID and not colon:
        if objective:
            raise InputError("the hybrid cannot take an objective of your own; choose an evolutionary algorithm")
        return None
    if name not in ALGORITHMS:
        raise InputError(f"unknown algorithm {algorithm!r}; {suggest(name, [*ALGORITHMS, HYBRID])}")
    try:
        return ALGORITHMS[name](population=int(population)) if colon else ALGORITHMS[name]()
    except ValueError as error:
        raise InputError(f"algorithm {algorithm!r}: {error}") from None


def describe(algorithm: Algorithm | None) -> str:
    """Its name if it has the default settings, else its settings in full."""
    names = [name for name, kind in ALGORITHMS.items() if type(algorithm) is kind and algorithm == kind()]
    return HYBRID if algorithm is None else names[0] if names else repr(algorithm)


def run_search(
    problem: Problem,
    algorithm: Algorithm | None,
    evaluations: int,
    seed: int,
    rule: str = "penalty",
    budget: Budget | None = None,
    progress: bool | None = False,
    starts: Sequence[np.ndarray] = (),
) -> Result:
    """One search, with arguments already checked. The hybrid also tries the candidates in `starts`."""
    budget, solver_calls, name = budget or Budget(None), 0, describe(algorithm)
    with progress_bar(progress, name, "%", 100, bar_format="{l_bar}{bar}| {elapsed}{postfix}") as bar:

        def show(share: float, screen: Screen) -> None:
            if not bar.disable:
                bar.set_postfix_str(
                    f"best {screen.cost:.7g}" if screen.feasible else "none feasible yet", refresh=False
                )
                bar.update(min(100 * max(share, budget.time_used), 100) - bar.n)

        if not len(problem.lower):
            screen, stop = Screen(problem), "nothing to set"
            screen(screen.x[None])
            history = {"evaluations": np.ones(1, int), "cost": np.array([screen.cost]), "x": screen.x[None]}
            history["violation"] = np.array([screen.violation])
        elif algorithm is None:
            from vscopf.solvers.hybrid import Hybrid

            hybrid: Hybrid = Hybrid(problem, budget, lambda: show(hybrid.used, hybrid.screen))
            hybrid.run(evaluations, seed, starts)
            screen, solver_calls, stop = hybrid.screen, hybrid.solver_calls, "search complete"
            history = {key: np.array([row[key] for row in hybrid.history]) for key in hybrid.history[0]}
        else:
            screen, stop = Screen(problem), "budget spent"
            search = Search(problem.lower, problem.upper, algorithm, evaluations, seed, rule, problem.repair)
            while not search.done and not (search.used and budget.stop):
                search.tell(*screen(search.ask()))
                show(search.used / evaluations, screen)
            history = search.result().history
    run = {"algorithm": name, "seed": int(seed), "stop": budget.stop or stop, "solver_calls": solver_calls}
    return conclude(problem, screen.x, history, evaluations=screen.evaluations, **run)
