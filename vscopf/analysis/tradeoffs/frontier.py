"""`frontier`: what each further percent of margin costs."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from vscopf._util.errors import InputError
from vscopf._util.parallel import check_jobs
from vscopf._util.progress import progress_bar
from vscopf._util.stopping import Stoppable
from vscopf.analysis.explain import widest
from vscopf.analysis.result import Result
from vscopf.analysis.run import Run
from vscopf.analysis.runner import Runner
from vscopf.analysis.tradeoffs.sweep import Sweep
from vscopf.core.outages import INTACT
from vscopf.core.study import MARGIN
from vscopf.report.summary_table import Table, what_binds
from vscopf.study.keys.apply import KEYS
from vscopf.study.keys.fields import Fields
from vscopf.study.load import OutageNames, StudySource, load_study, recipe_of
from vscopf.study.problem import Problem
from vscopf.study.study import Study

_OWN_ROWS = 8


class Frontier(Table):
    """A row for each required margin: feasible, cost, margin (attained), marginal_cost, worst, binding.

    `marginal_cost` is the rise from the row before, per percentage point of margin. `results` has each row's result.
    """

    _metadata = ["results"]
    results: dict[float, Result]


def frontier(
    study: StudySource,
    margins: Iterable[float] | None = None,
    *,
    outages: OutageNames | None = None,
    to_max: bool = False,
    seed: int = 1,
    jobs: int = 1,
    progress: bool | None = None,
    **keys: Any,
) -> Frontier:
    """The cheapest verified dispatch that the hybrid finds at each required margin. It does not depend on `jobs`.

    Without `margins`, the rows run from the cheapest dispatch's own margin to the largest that can be found. With
    `to_max`, that largest margin takes the place of those in `margins` that are beyond it. `keys` replace the study's.
    """
    run = Run.of_hybrid(seed)
    check_jobs(jobs)
    if "min_margin" in keys:
        raise InputError("a frontier sets min_margin itself; list the values in `margins`")
    with Stoppable(), progress_bar(progress, "frontier"):
        study = load_study(study, outages=outages, **keys)
        given = margins = None if margins is None else list(margins)
        if margins is None or to_max:
            margins, run = _up_to_the_largest(study, margins, run, progress)
        if not margins:
            raise InputError("margins is empty; give one or more required margins")
        required = [Fields({"min_margin": each}, study.name, KEYS).number("min_margin", least=0) for each in margins]
        results = Sweep(Problem(study.recipe)).at_each(MARGIN, required, run, jobs, progress)
    call = {"frontier": {"margins": given and [float(each) for each in given], "to_max": bool(to_max)}}
    return _tabulate({margin: replace(row, settings=row.settings | call) for margin, row in results.items()})


def _up_to_the_largest(
    study: Study, margins: Iterable[float] | None, run: Run, progress: bool | None
) -> tuple[list[float], Run]:
    """The margins to solve for, and a run that starts from the point with the largest."""
    best = widest(study, run, progress=progress)
    if not (best.feasible and np.isfinite(best.terms[MARGIN])):  # there is no largest, so none is beyond it
        return [0.0] if margins is None else list(margins), run
    largest = _rounded_down(best.terms[MARGIN], study)
    if margins is None:
        cheapest = Runner(Problem(recipe_of(study.recipe, min_margin=0)))(run)
        own = cheapest.stability.term if cheapest.stability else 0.0
        margins = [_rounded_down(each, study) for each in np.linspace(np.fmax(own, 0), largest, _OWN_ROWS)]
    return [*(margin for margin in margins if margin < largest), largest], replace(run, starts=(best.point,))


def _rounded_down(margin: float, study: Study) -> float:
    """To 0.001, or to as many digits where the study's growth makes margins larger or smaller."""
    steps = 10.0 ** (3 - round(np.log10(study.loading_scale)))
    return max(0.0, float(np.floor(margin * steps) / steps))


def _worst(result: Result) -> str:
    """The worst of the cases that the rows' margin is required of."""
    return result.stability.worst if result.stability and result.study.after_outage.min_margin is None else INTACT.label


def binding_limits(results: dict[float, Result]) -> dict[float, list[tuple[str, str]]]:
    """(limit, at) for each feasible row. The margin binds wherever it has raised the cost, even if overshot."""
    feasible = {margin: result for margin, result in results.items() if result.feasible}
    cheapest, found = min((result.cost for result in feasible.values()), default=0), {}
    for margin, result in feasible.items():
        raised = result.cost > cheapest + 1e-6 * abs(cheapest)
        first = [(MARGIN, _worst(result))] if result.stability and raised else []
        found[margin] = list(dict.fromkeys([*first, *result.binding.index]))
    return found


def _row(result: Result) -> tuple[bool, float, float, str]:
    if not result.feasible or not result.stability:
        return False, np.nan, np.nan, ""
    return True, result.cost, result.stability.term, _worst(result)


def _tabulate(results: dict[float, Result]) -> Frontier:
    rows = [_row(result) for result in results.values()]
    index = pd.Index(list(results), name="min_margin")
    table = Frontier(rows, index, ["feasible", "cost", "margin", "worst"])
    table.insert(3, "marginal_cost", table.cost.diff() / (100 * index.to_series().diff()))
    limits = binding_limits(results)
    table["binding"] = [what_binds(result, limits.get(margin, [])) for margin, result in results.items()]
    table.results = results
    return table
