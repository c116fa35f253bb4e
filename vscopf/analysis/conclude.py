"""From the points at which a search ended to a checked `Result`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from vscopf.analysis.prices import Prices, prices_at
from vscopf.analysis.result import Result
from vscopf.analysis.stability.margin import Margin, margin_at
from vscopf.check.runpp_model import Witness
from vscopf.check.verify import Verdict, verify
from vscopf.core.limits import COLUMNS, TOLERANCE
from vscopf.core.outages import INTACT, Outage
from vscopf.core.points import Points
from vscopf.core.problem import Problem
from vscopf.solvers.hybrid.ipopt import Solution, Status
from vscopf.solvers.hybrid.multipliers import Multipliers
from vscopf.solvers.screening import Candidate

_EVERY_FALLBACK = 8  # beyond so many points that fail the check, ever larger gaps are left between those tried


class Found(NamedTuple):
    """What a search hands over."""

    candidates: Sequence[Candidate]  # its best point, then the feasible ones that were the best before
    algorithm: str
    seed: int
    evaluations: int
    history: dict[str, np.ndarray]
    stop: str
    solver_calls: int = 0
    multipliers: Multipliers | None = None  # of the best point
    stuck: Solution | None = None  # where IPOPT ended, if it found no point to start from
    lower_bound: float = np.nan  # if one ended the search
    rule_for_bounds: str = ""
    to_repeat: Mapping[str, Any] = {}  # the fields of a `Result` that say how


class _Judged(NamedTuple):
    """The fields of a `Result` that describe its point."""

    feasible: bool
    cost: float
    controls: pd.Series
    point: Points
    limits: pd.DataFrame
    stability: Margin | None
    verdict: Verdict


def conclude(problem: Problem, witness: Witness, found: Found, progress: bool | None = False) -> Result:
    """The cheapest of the candidates that passes the check; if none does, the best one with what is wrong with it."""
    best = found.candidates[0]
    judged, chosen, notes = _judge(best, witness, progress), best, []
    if not judged.feasible:
        for other in _fallbacks(found.candidates):
            if (again := _judge(other, witness, progress)).feasible:
                notes.append(
                    f"A cheaper point failed the check, so this is the best that passed: {judged.verdict.message}."
                )
                judged, chosen = again, other
                break
    if found.stuck and found.stuck.failure and not judged.feasible:
        notes.append(_in_words(found.stuck.failure))
    return Result(
        study=problem.study,
        algorithm=found.algorithm,
        seed=found.seed,
        evaluations=found.evaluations,
        solver_calls=found.solver_calls,
        stop=found.stop,
        **judged._asdict(),
        history=_history_table(found.history, chosen, judged),
        lower_bound=found.lower_bound,
        objective=replace(problem.objective, function=None),
        notes=tuple(notes),
        rule_for_bounds=found.rule_for_bounds,
        **found.to_repeat,
        prices=_prices(problem, judged, found.multipliers if chosen is best else None),
    )


def _fallbacks(candidates: Sequence[Candidate]) -> list[Candidate]:
    last = len(candidates) - 1
    far = np.geomspace(_EVERY_FALLBACK, max(last, _EVERY_FALLBACK), _EVERY_FALLBACK).round().astype(int)
    return [candidates[k] for k in sorted({*range(1, _EVERY_FALLBACK), *far}) if k <= last]


def _in_words(status: str) -> str:
    if status == Status.STOPPED:
        return "IPOPT was stopped before it had finished."
    if status == Status.INFEASIBLE:
        return "IPOPT came to a point from which it could get no closer to the limits. That is a hint, not a proof."
    return f"The solver failed, which says nothing about the grid: IPOPT stopped with {status}."


def _judge(candidate: Candidate, witness: Witness, progress: bool | None) -> _Judged:
    """A candidate afresh: the full curve, every outage, and pandapower."""
    problem = candidate.problem
    x = problem.snap(candidate.x[None])
    point, controls = problem.operate(x), pd.Series(x[0], problem.controls.index, name="value")
    limits = problem.limits.table(problem.limits.measure(point)[0], range(len(problem.limits)))
    if not point.converged[0]:
        verdict = Verdict(False, "no candidate's power flow converged")
        return _Judged(False, np.nan, controls, point, limits[:0], None, verdict)

    stability, cost = margin_at(problem.system, point, progress=progress), float(problem.cost(point)[0])
    parts = [limits, stability.limits[COLUMNS], _margin_limits(problem, stability)]
    limits = pd.concat([part for part in parts if len(part)])
    verdict = verify(problem, witness, point, cost, stability)
    feasible = verdict.passed and not limits.violation.any()
    return _Judged(feasible, cost if feasible else np.nan, controls, point, limits, stability, verdict)


def _margin_limits(problem: Problem, stability: Margin) -> pd.DataFrame:
    """The margin (9): in the worst of the cases that have each requirement, and in every other that falls short."""
    study, scale, margins, worst = problem.study, problem.system.loading_scale, {}, dict[float, Outage]()
    for case, margin in stability.by_case().items():
        required = study.required(case)
        is_short = margin < required - TOLERANCE * scale and case in problem.cases and (required or case != INTACT)
        if is_short or (required and worst.setdefault(required, case) == case):
            margins[case], worst[required] = margin, worst.get(required, case)
    value, lower = np.array([*margins.values()]), np.array([*map(study.required, margins)])
    table = problem.margin_limit.table((value - lower + study.min_margin) / scale, [0] * len(margins), list(margins))
    return table.assign(value=value, lower=lower)


def _history_table(history: dict[str, np.ndarray], chosen: Candidate, judged: _Judged) -> pd.DataFrame:
    problem, figures = chosen.problem, dict(history)
    x = figures.pop("x")
    if judged.feasible:  # points that were cheaper failed the check, and are not shown as solutions
        failed = (figures["violation"] == 0) & (figures["cost"] < chosen.cost)
        figures["cost"], x = np.where(failed, chosen.cost, figures["cost"]), np.where(failed[:, None], chosen.x, x)
    x = problem.snap(x)
    distinct, row_of = np.unique(x, axis=0, return_inverse=True)
    margin = np.full(len(distinct), judged.stability.term if judged.stability else -1.0)
    if (earlier := (distinct != judged.controls.to_numpy()).any(axis=1)).any():
        margin[earlier] = problem.margin(distinct[earlier])
    controls = pd.DataFrame(x, columns=problem.controls.index.rename(None))
    table = pd.concat([pd.DataFrame(figures | {"margin": margin[row_of.ravel()]}), controls], axis=1)
    return table.rename_axis("generation")


def _prices(problem: Problem, judged: _Judged, multipliers: Multipliers | None) -> Prices:
    if not judged.feasible:
        return Prices("This result holds no prices, since it is not a solution.")
    if multipliers is None:
        return Prices("This result holds no prices: they exist only at an optimum that the hybrid's IPOPT has found.")
    return prices_at(problem, judged.limits, multipliers)
