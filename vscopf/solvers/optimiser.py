"""Anyone's optimiser as an algorithm: a function `f(problem, evaluations, seed)` that calls `problem.evaluate`."""

import inspect
from collections.abc import Callable
from functools import partial

from vscopf._util.errors import InputError
from vscopf.study.problem import Problem

Optimiser = Callable[[Problem, int, int], object]


def name_of(function: Optimiser) -> str:
    """Its name, which unlike its repr is the same in every process."""
    if isinstance(function, partial):
        return name_of(function.func)
    return getattr(function, "__name__", type(function).__name__)


def check_optimiser(function: Optimiser) -> None:
    """Raise unless `function` can be called with a problem, a budget and a seed."""
    if isinstance(function, type):
        raise InputError(f"algorithm must be an instance, not a class: write {function.__name__}(), with the brackets")
    try:
        inspect.signature(function).bind("problem", "evaluations", "seed")
    except TypeError as error:
        raise InputError(f"algorithm {name_of(function)!r} must take (problem, evaluations, seed): {error}") from None
    except ValueError:
        pass  # a compiled function may have no signature to read
