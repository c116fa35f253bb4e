"""Running anyone's optimiser within a budget of evaluations."""

import copy
import threading
import warnings
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from vscopf._util.budget import Budget
from vscopf._util.errors import InputError
from vscopf.core.problem import Scores
from vscopf.report.stops import SearchEnd
from vscopf.solvers.ending import Ending
from vscopf.solvers.optimiser import Optimiser, name_of
from vscopf.solvers.screening import Screen, as_columns
from vscopf.study.problem import Problem


class SearchOver(BaseException):
    """Ends an optimiser from inside `problem.evaluate`. It is no `Exception`, so `except Exception` lets it pass."""


def run_outside(
    function: Optimiser, screen: Screen, evaluations: int, seed: int, budget: Budget, show: Callable[[], object]
) -> Ending:
    """Run `function` until it returns or has spent `evaluations`.

    The history has a row for each improvement, and one for the end.
    """
    meter = _Meter(screen, evaluations, budget, show)
    try:
        function(meter.problem(), evaluations, seed)
    except SearchOver:
        pass
    except Exception:
        if not meter.stopped:  # else a library has turned `SearchOver` into an exception of its own
            raise
    if not screen.evaluations:
        raise InputError(f"algorithm {name_of(function)!r} returned without calling problem.evaluate")
    stop = SearchEnd.BUDGET_SPENT if screen.evaluations >= evaluations else SearchEnd.OPTIMISER_RETURNED
    return Ending(screen, meter.history(), stop)


class _Meter:
    """Stands between an optimiser and the screen: it keeps the budget and the history."""

    def __init__(self, screen: Screen, evaluations: int, budget: Budget, show: Callable[[], object]) -> None:
        self.screen = screen
        self.evaluations = evaluations
        self.budget = budget
        self.show = show
        self.stopped = False
        self._rows: list[dict] = []

    def problem(self) -> Problem:
        """A copy of the problem whose `evaluate` is counted, and whose bounds the optimiser is free to change."""
        lock = threading.Lock()

        # A function and not a method, so that a library which deep-copies the problem still reaches this meter.
        def evaluate(x: ArrayLike) -> Scores:
            with lock:
                return self._score(np.atleast_2d(np.asarray(x, dtype=float)))

        problem = copy.copy(self.screen.incumbent.problem)
        problem.lower, problem.upper = problem.lower.copy(), problem.upper.copy()
        problem.evaluate = evaluate  # type: ignore[method-assign, assignment]
        return problem

    def history(self) -> dict[str, np.ndarray]:
        rows = self._rows
        if rows[-1]["evaluations"] < self.screen.evaluations:
            rows = [*rows, self.screen.row()]
        return as_columns(rows)

    def _score(self, x: np.ndarray) -> Scores:
        """Of a batch that overruns the budget, the part that fits is scored before the optimiser is stopped."""
        screen = self.screen
        left = self.evaluations - screen.evaluations
        if not left or (screen.evaluations and self.budget.stop):
            raise self._stop()
        before = screen.incumbent
        scores = screen.score(x[:left])
        if not self._rows or screen.incumbent is not before:
            self._rows.append(screen.row())
        self.show()
        if len(x) > left:
            raise self._stop()
        return scores

    def _stop(self) -> SearchOver:
        if self.stopped:
            warnings.warn(
                "the optimiser goes on after it was told to stop; write `except Exception:` in place of `except:`",
                stacklevel=4,
            )
        self.stopped = True
        return SearchOver()
