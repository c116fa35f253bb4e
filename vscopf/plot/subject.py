"""What a figure is about: checks on a plot's argument, and the words that describe it."""

from collections.abc import Iterable
from typing import Any

from vscopf._util.errors import InputError
from vscopf.analysis.result import Result
from vscopf.analysis.stability.margin import Margin


def expect(value: object, *kinds: type) -> None:
    """Raise unless `value` is of one of these kinds."""
    if not isinstance(value, kinds):
        wanted = " or a ".join(kind.__name__ for kind in kinds)
        raise InputError(f"this plot takes a {wanted}, not a {type(value).__name__}")


def operating_margin(result: Result) -> Margin:
    """The margin at the result's point. Raises if there is no such point."""
    expect(result, Result)
    if result.stability is None:
        raise InputError(f"{result.study.name}: no candidate's power flow converged, so there is no point to draw")
    return result.stability


def caution(subject: object) -> str:
    """The title that keeps an infeasible result from passing for a solution; else empty."""
    return (
        "NO FEASIBLE POINT: this is the least violating one"
        if isinstance(subject, Result) and not subject.feasible
        else ""
    )


def objective_label(results: Iterable[Result]) -> str:
    """An axis label for `cost`."""
    return next(iter(results)).objective.label


def listed(buses: Any) -> list:
    """One bus or several, as a list."""
    chosen = list(dict.fromkeys(buses)) if isinstance(buses, Iterable) and not isinstance(buses, str) else [buses]
    if not chosen:
        raise InputError("buses is empty; give one or more, or leave it out")
    return chosen
