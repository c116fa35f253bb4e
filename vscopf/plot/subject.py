"""What a figure is about: checks on a plot's argument, and the words that describe it."""

from collections.abc import Iterable, Sequence
from typing import Any

from vscopf._util.errors import InputError
from vscopf.analysis.result import Result
from vscopf.analysis.stability.margin import Margin, margin
from vscopf.core.network import Network
from vscopf.core.points import Points
from vscopf.study.load import StudySource

Subject = Result | Margin | StudySource  # of a plot of one operating point


def expect(value: object, *kinds: type) -> None:
    """Raise unless `value` is of one of these kinds."""
    if not isinstance(value, kinds):
        wanted = " or a ".join(kind.__name__ for kind in kinds)
        raise InputError(f"this plot takes a {wanted}, not a {type(value).__name__}")


def margin_of(subject: Subject, with_outages: bool = True) -> Margin:
    """At a result's point, or at a network's own dispatch. Raises if a result has no point."""
    if isinstance(subject, Margin):
        return subject
    if not isinstance(subject, Result):
        return margin(subject) if with_outages else margin(subject, outages=[], secure=False, skip=[])
    if subject.stability is None:
        raise InputError(f"{subject.study.name}: no candidate's power flow converged, so there is no point to draw")
    return subject.stability


def point_of(found: Margin) -> tuple[Network, Points]:
    """What it was measured on."""
    assert found.origin
    return found.origin.study.network, found.origin.point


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


def check_labels(labels: Sequence[str], count: int) -> None:
    """Raise unless there is one for each curve."""
    if isinstance(labels, str) or len(labels) != count:
        raise InputError(f"labels = {labels!r:.60} must be a list of {count}, one for each curve")
