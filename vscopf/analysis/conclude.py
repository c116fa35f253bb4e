"""From the points at which a search ended to a checked `Result`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from vscopf.analysis.prices import prices_at
from vscopf.analysis.result import Result
from vscopf.analysis.run import Run, describe
from vscopf.analysis.stability.margin import Margin, margin_at
from vscopf.check.runpp_model import RunppModel
from vscopf.check.verify import verify
from vscopf.core.limits import TOLERANCE
from vscopf.core.outages import INTACT, Outage
from vscopf.report.notes import Note
from vscopf.report.prices import NoPrices, Prices
from vscopf.report.tables import LIMIT_COLUMNS, limit_table
from vscopf.report.verdict import Fault, Verdict
from vscopf.solvers.ending import Ending
from vscopf.solvers.screening import Candidate
from vscopf.study.problem import Problem

_EVERY_FALLBACK = 8  # beyond so many points that fail the check, ever larger gaps are left between those tried


def conclude(run: Run, ending: Ending, runpp_model: RunppModel, progress: bool | None = False) -> Result:
    """The cheapest of the search's points that passes the check; if none does, the best with what is wrong with it."""
    of_run = {
        "algorithm": describe(run.algorithm),
        "seed": int(run.seed),
        "evaluations": ending.screen.evaluations,
        "solver_calls": ending.solver_calls,
        "stop": str(ending.stop),
        "lower_bound": ending.lower_bound,
        "rule_for_bounds": ending.rule_for_bounds,
        **run.to_repeat(ending.rule_for_bounds),
    }
    best = ending.screen.incumbent
    result = checked(best, runpp_model, of_run, progress)
    if result.feasible:
        if ending.multipliers:
            result = replace(result, prices=prices_at(best.problem, result.limits, ending.multipliers))
        return _with_history(result, ending.history, best)

    for other in _fallbacks(ending.screen.former):
        passed = checked(other, runpp_model, of_run, progress)
        if passed.feasible:
            note = Note.CHEAPER_POINT_FAILED.format(why=result.verdict.message)
            return _with_history(replace(passed, notes=(note,)), ending.history, other)
    if ending.failure:
        result = replace(result, notes=(ending.failure,))
    return _with_history(result, ending.history, best)


def checked(
    candidate: Candidate, runpp_model: RunppModel, of_run: Mapping[str, Any], progress: bool | None = False
) -> Result:
    """A candidate's result, afresh: the full curve, every outage, and pandapower. It has no history or prices yet."""
    problem = candidate.problem
    x = problem.snap(candidate.x[None])
    point = problem.operate(x)
    limits = limit_table(problem.limits, problem.limits.measure(point)[0], range(len(problem.limits)))
    if point.converged[0]:
        cost = float(problem.cost(point)[0])
        stability = margin_at(problem.system, point, progress=progress)
        parts = [limits, stability.limits[LIMIT_COLUMNS], _margin_limits(problem, stability)]
        limits = pd.concat([part for part in parts if len(part)])
        verdict = verify(problem, runpp_model, point, cost, stability)
    else:
        cost = np.nan
        stability = None
        limits = limits[:0]
        verdict = Verdict(False, str(Fault.NO_CANDIDATE))

    feasible = verdict.passed and not limits.violation.any()
    return Result(
        study=problem.study,
        objective=replace(problem.objective, function=None),
        feasible=feasible,
        cost=cost if feasible else np.nan,
        controls=pd.Series(x[0], problem.controls.index, name="value"),
        point=point,
        limits=limits,
        stability=stability,
        verdict=verdict,
        history=pd.DataFrame(),
        prices=Prices(str(NoPrices.NOT_FROM_IPOPT if feasible else NoPrices.NOT_A_SOLUTION)),
        **of_run,
    )


def _fallbacks(former: Sequence[Candidate]) -> list[Candidate]:
    """Those of the earlier best points that are worth checking, the cheapest first."""
    far = np.geomspace(_EVERY_FALLBACK, max(len(former), _EVERY_FALLBACK), _EVERY_FALLBACK).round().astype(int)
    steps_back = sorted({*range(1, _EVERY_FALLBACK), *far})
    return [former[-back] for back in steps_back if back <= len(former)]


def _margin_limits(problem: Problem, stability: Margin) -> pd.DataFrame:
    """The margin (9): in the worst of the cases that have each requirement, and in every other that falls short."""
    study = problem.study
    margins: dict[Outage, float] = {}
    requirements_shown: set[float] = set()
    for case, margin in stability.by_case().items():  # the worst first
        required = study.required(case)
        is_worst_of_its_kind = required > 0 and required not in requirements_shown
        # With a requirement of 0, an outage that is tested must still leave a power flow.
        is_tested = case in problem.cases and (required > 0 or case != INTACT)
        falls_short = is_tested and margin < required - TOLERANCE * study.loading_scale
        if is_worst_of_its_kind or falls_short:
            margins[case] = margin
            requirements_shown.add(required)

    value = np.array(list(margins.values()))
    lower = np.array([study.required(case) for case in margins])
    # The limit has `min_margin` as its bound, so a case with another requirement is shifted by the difference.
    shifted = (value - lower + study.min_margin) / study.loading_scale
    table = limit_table(problem.margin_limit, shifted, [0] * len(margins), list(margins))
    return table.assign(value=value, lower=lower)


def _with_history(result: Result, history: dict[str, np.ndarray], chosen: Candidate) -> Result:
    """The result with the search's history as a table, which also has the margin of each best point."""
    problem = chosen.problem
    figures = dict(history)
    x = figures.pop("x")
    if result.feasible:  # points that were cheaper failed the check, and are not shown as solutions
        failed = (figures["violation"] == 0) & (figures["cost"] < chosen.cost)
        figures["cost"] = np.where(failed, chosen.cost, figures["cost"])
        x = np.where(failed[:, None], chosen.x, x)
    x = problem.snap(x)

    distinct, row_of = np.unique(x, axis=0, return_inverse=True)
    margin = np.full(len(distinct), result.stability.term if result.stability else -1.0)
    earlier = (distinct != result.controls.to_numpy()).any(axis=1)
    if earlier.any():
        margin[earlier] = problem.margin(distinct[earlier])
    figures["margin"] = margin[row_of.ravel()]

    controls = pd.DataFrame(x, columns=problem.controls.index.rename(None))
    table = pd.concat([pd.DataFrame(figures), controls], axis=1)
    return replace(result, history=table.rename_axis("generation"))
