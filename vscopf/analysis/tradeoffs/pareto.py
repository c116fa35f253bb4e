"""`pareto`: the dispatches in which neither of two terms can be bettered without making the other worse."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from typing import Any, NamedTuple

import moocore
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from vscopf._util.errors import InputError, check_count
from vscopf._util.progress import Bar, progress_bar
from vscopf._util.stopping import Stoppable
from vscopf.analysis.result import Result
from vscopf.analysis.run import Run
from vscopf.analysis.tradeoffs.boxes import Probe, next_probe, scaled, spread
from vscopf.analysis.tradeoffs.sweep import Sweep
from vscopf.core.points import Points
from vscopf.core.study import MARGIN
from vscopf.core.terms import Objective, is_maximised, term_value
from vscopf.report.summary_table import Table
from vscopf.study.keys.objective import term_names
from vscopf.study.load import StudySource, recipe_of
from vscopf.study.problem import Problem

_PROBES_A_ROW = 3  # at most; on a front with holes, some find nothing new
# An end may have several optima. The other term then decides, with this weight on the scale of the box. That point
# takes the end's place if it gains so much of that term's range, and the best compromise must gain as much.
_TIE_BREAK, _WORTH_A_ROW = 1e-4, 0.01
_MOST_POINTS = 10_000


class ParetoFront(Table):
    """A row for each point, from the best in the first term to the best in the second, with a column for each term.

    `compromise` marks the row with the largest sum of linear memberships. `results` has each row's verified result.
    The front's *box* runs from its best value of each term to its worst, and is scaled to a unit square for scores.
    """

    _metadata = ["_results", "terms", "_whole"]
    _results: dict[int, Result]  # by point
    terms: list[str]  # the two names
    _whole: np.ndarray  # (rows, 2), as minimised. A part of the table keeps the box of the whole

    @property
    def results(self) -> dict[Any, Result]:
        """By the table's own index, even once that has been reset."""
        if self.index.name == "point":
            return self._results
        for term, figures in zip(self.terms, (self._whole * _signs(self.terms)).T, strict=True):
            if term in self and self[term].isin(figures).all():
                by_figure = dict(zip(figures, self._results.values(), strict=True))
                return {label: by_figure[figure] for label, figure in self[term].items()}
        raise InputError(
            "this table has neither the front's index nor its figures; take `results` from the front itself"
        )

    def hypervolume(self, points: pd.DataFrame | ArrayLike | None = None) -> float:
        """The share of the box that these points dominate, by default the front's own. More is better.

        `points` is a table with a column for each term, or an array of shape (points, 2). Pass feasible ones only.
        """
        return float(moocore.hypervolume(places, ref=[1, 1])) if len(places := self._in_box(points)) else 0.0

    def igd(self, points: pd.DataFrame | ArrayLike) -> float:
        """The inverted generational distance: the mean distance in the box from a row to its nearest point."""
        return (
            float(moocore.igd(places, ref=scaled(self._whole, self._whole)))
            if len(places := self._in_box(points))
            else np.inf
        )

    def figures_of(self, points: pd.DataFrame | ArrayLike | None) -> np.ndarray:
        """(points, 2), in the terms' own units."""
        given = self if points is None else points
        try:
            figures = np.asarray(given[self.terms] if isinstance(given, pd.DataFrame | pd.Series) else given, float)
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"points must be numbers, with a column for each of {self.terms}: {error}") from None
        figures = np.atleast_2d(figures) if figures.size else np.empty((0, 2))
        if figures.shape[1:] != (2,):
            raise InputError(f"points have shape {figures.shape}; expected (points, 2), for {self.terms}")
        for row, column in np.argwhere(~np.isfinite(figures))[:1]:
            value = figures[row, column]
            raise InputError(f"point {row}: {self.terms[column]} is {value}; leave out those that are not feasible")
        return figures

    def _in_box(self, points: pd.DataFrame | ArrayLike | None) -> np.ndarray:
        if len(self._whole) < 2:
            raise InputError("this front has fewer than two points, so it has no box in which to score")
        return scaled(self.figures_of(points) * _signs(self.terms), self._whole)


def pareto(
    study: StudySource,
    terms: Sequence[str] = ("cost", "emission"),
    points: int = 20,
    *,
    seed: int = 1,
    progress: bool | None = None,
    **keys: Any,
) -> ParetoFront:
    """So many points of the front between two terms, within all the study's limits. Its own objective plays no part.

    A front that is made of a few separate points has fewer rows. If no feasible point is found, it has none.
    `keys` replace the study's.
    """
    if len(names := term_names(terms, "terms")) != 2:
        raise InputError(f"terms = {terms!r:.80} must name two terms, such as ['cost', 'emission']")
    check_count("points", points, 2)
    if points > _MOST_POINTS:
        raise InputError(f"points = {points} is over the limit of {_MOST_POINTS}; each takes a search of its own")
    run = Run.of_hybrid(seed)
    with Stoppable(), progress_bar(progress, "front", "rows", points) as bar:
        problem = Problem(recipe_of(study, **keys), dict.fromkeys(names, 1.0))
        rows = _front(Sweep(problem), names, points, run, bar)
    if len(rows) < 2:
        why = "one point is the best in both terms" if rows else "no feasible point was found; `solve` says why"
        warnings.warn(f"{problem.study.name}: there is no front of {' and '.join(names)}: {why}", stacklevel=2)
    call = {"pareto": {"terms": list(names), "points": int(points)}}
    rows = [row._replace(result=replace(row.result, settings=row.result.settings | call)) for row in rows]
    return _tabulate(rows, names)


def _front(sweep: Sweep, names: list[str], points: int, run: Run, bar: Bar) -> list["_Point"]:
    """The ends, the knee, and then a point wherever the rows are furthest apart."""
    found, probes = _ends(sweep, names, run), list[Probe]()
    found += _knee(sweep, names, found, run) if len(found) == 2 < points else []
    while len(rows := spread(_minimised(found), points) if found else []) > 1:
        bar.count = len(rows)
        probe = next_probe(_minimised(found), rows, probes, points)
        if not probe or len(probes) >= _PROBES_A_ROW * points:
            break
        limit, other = {names[probe.term]: float(probe.bound * _signs(names)[probe.term])}, 1 - probe.term
        warm = replace(run, starts=_starts([found[probe.within]]), follows=True)
        new = _solved(sweep, names, {names[other]: 1.0}, limit, warm)
        probes.append(probe._replace(least=_minimised(new)[:, other].min(initial=np.inf)))
        found += new
    return [found[k] for k in rows]


def _signs(names: Sequence[str]) -> np.ndarray:
    return np.array([-1.0 if is_maximised(name) else 1.0 for name in names])


class _Point(NamedTuple):
    """A verified result, and its two terms, with a minus sign on one that is maximised."""

    result: Result
    minimised: np.ndarray


def _minimised(points: Sequence[_Point]) -> np.ndarray:
    return np.reshape([point.minimised for point in points], (-1, 2))


def _solved(
    sweep: Sweep, names: list[str], weights: dict[str, float], limits: dict[str, float], run: Run
) -> list[_Point]:
    """One point; or none if it is not feasible, or if a curve that stalled leaves its margin unknown."""
    result = sweep.solve(Objective(weights), limits, run)
    if not (result.feasible and result.stability):
        return []
    margin = result.stability.term
    values = np.array([margin if name == MARGIN else term_value(name, result.study, result.point)[0] for name in names])
    for name in compress(names, np.isinf(values)):
        raise InputError(f"{result.study.name}: the {name} is infinite, so it has no front")
    return [] if np.isnan(values).any() else [_Point(result, values * _signs(names))]


def _ends(sweep: Sweep, names: list[str], run: Run) -> list[_Point]:
    """The best point in each term. A search that finds none is made again, from the other's."""
    second = _solved(sweep, names, {names[1]: 1.0}, {}, run)
    first = _solved(sweep, names, {names[0]: 1.0}, {}, replace(run, starts=_starts(second)))
    if first and not second:
        second = _solved(sweep, names, {names[1]: 1.0}, {}, replace(run, starts=_starts(first)))
    if len(ends := first + second) < 2 or not (size := np.ptp(_minimised(ends), axis=0)).all():
        return ends
    for own, other in (0, 1), (1, 0):
        weights = {names[own]: 1.0, names[other]: float(_TIE_BREAK * size[own] / size[other])}
        for tied in _solved(sweep, names, weights, {}, replace(run, starts=_starts([ends[own]]), follows=True)):
            if (ends[own].minimised - tied.minimised)[other] > _WORTH_A_ROW * size[other]:
                ends[own] = tied
    return ends


def _knee(sweep: Sweep, names: list[str], ends: list[_Point], run: Run) -> list[_Point]:
    """The best compromise, which has the least sum in the box. A front that does not bulge has none but its ends."""
    if len(spread(box := _minimised(ends), 2)) < 2:
        return []
    first, second = np.ptp(box, axis=0).tolist()
    warm = replace(run, starts=_starts(ends), follows=True)
    found = _solved(sweep, names, {names[0]: 1.0, names[1]: first / second}, {}, warm)
    return [each for each in found if scaled(each.minimised, box).sum() < 1 - _WORTH_A_ROW]


def _starts(points: Sequence[_Point]) -> tuple[Points, ...]:
    return tuple(point.result.point for point in points)


def _tabulate(rows: list[_Point], names: list[str]) -> ParetoFront:
    figures = _minimised(rows)
    front = ParetoFront(figures * _signs(names), pd.RangeIndex(len(rows), name="point"), names)
    front["compromise"] = front.index == (scaled(figures, figures).sum(axis=1).argmin() if len(rows) > 1 else 0)
    front._results = {k: row.result for k, row in enumerate(rows)}
    front.terms = names
    front._whole = figures
    return front
