"""The check's whole method. pandapower solves a point again: as it is, at the required loading, and after outages."""

import numpy as np

from vscopf.check.cases import check_cases
from vscopf.check.runpp_model import RunppModel
from vscopf.core.limits import TOLERANCE
from vscopf.core.outages import INTACT, Outage
from vscopf.core.points import Points
from vscopf.report.subjects import MarginFigures
from vscopf.report.verdict import Confirmed, Fault, Verdict, by_runpp, confirmation
from vscopf.study.problem import Problem

_ROUNDING = 1e-8  # pu of output
_MOST_NODES, _FEWEST_OUTAGES = 500_000, 10  # in all the copies at one loading, which bounds the wait on a large network


def new_runpp_model(problem: Problem) -> RunppModel:
    """One model serves any number of the problem's points, in one thread."""
    return RunppModel(problem.study, max(1e-10, 10 * problem.system.grid.rounding))


def verify(problem: Problem, runpp_model: RunppModel, point: Points, cost: float, stability: MarginFigures) -> Verdict:
    """Check the claims that `point` is within its limits, has this `cost`, and keeps the required margin."""
    verdict = _check_point(problem, runpp_model, point, cost)
    if not verdict.passed:
        return verdict
    if fault := _unproven(problem, stability) or _check_sharing(problem, runpp_model, point):
        return verdict._replace(passed=False, message=fault)

    confirmed = []
    allowance = TOLERANCE * problem.study.loading_scale  # a margin that falls short by less counts as met
    for loading, chosen in _cases_by_loading(problem, stability).items():
        solved_at = None if loading is None else max(loading - allowance, 0.0)
        fault, slacks = check_cases(problem, runpp_model, point, chosen, solved_at)
        if fault:
            return verdict._replace(passed=False, message=fault)
        confirmed.append(Confirmed(loading, chosen, slacks))
    return verdict._replace(message=confirmation(problem.study, problem.objective, confirmed, stability.outages))


def _check_point(problem: Problem, runpp_model: RunppModel, point: Points, cost: float) -> Verdict:
    """The verdict on the intact network at today's load."""
    theirs = runpp_model.solve(point)
    if theirs is None:
        return Verdict(False, str(Fault.POINT_DIVERGES))
    voltage_error = float(np.abs(theirs.voltage - point.voltage).max())
    # A cost may jump at an output, and rounding must not decide the side.
    theirs = theirs._replace(p=np.where(np.abs(theirs.p - point.p) < _ROUNDING, point.p, theirs.p))
    their_cost = float(problem.cost(theirs)[0])
    violation = max(0.0, float(problem.limits.excess(problem.limits.measure(theirs)).max()))

    faults = []
    if not voltage_error < TOLERANCE:
        faults.append(Fault.VOLTAGE_ERROR.format(pu=voltage_error))
    if not violation <= TOLERANCE:
        faults.append(Fault.VIOLATION.format(pu=violation))
    if not np.isclose(their_cost, cost, rtol=1e-6, atol=1e-6):
        faults.append(Fault.OTHER_COST.format(cost=their_cost))
    return Verdict(not faults, by_runpp(faults) if faults else "", their_cost, voltage_error, violation)


def _unproven(problem: Problem, stability: MarginFigures) -> str:
    """The first claim that the engine itself did not establish, or ''."""
    study = problem.study
    for case, margin in stability.by_case().items():
        required = study.required(case)
        least = required - TOLERANCE * study.loading_scale
        if required and np.isnan(margin) and not stability.at_least >= least:
            return Fault.STALLED.format(case=case.label, reached=stability.at_least)
        if required and margin < least:
            return Fault.SHORT_MARGIN.format(margin=margin, case=case.label, required=required)
    if len(problem.outage_limits):
        table = stability.studied.drop(INTACT.name, errors="ignore")
        for name in table.index[table.vm_min.isna()]:
            return Fault.UNSOLVED_OUTAGE.format(case=study.case_called[name].label)
    return str(Fault.BROKEN_AFTER_OUTAGE) if len(stability.violations) else ""


def _check_sharing(problem: Problem, runpp_model: RunppModel, point: Points) -> str:
    """Regulators that hold one bus must take their shares at the point itself. It returns the fault, or ''."""
    if not problem.system.regulation.has_sharing:
        return ""
    return check_cases(problem, runpp_model, point, [INTACT], 0).fault


def _cases_by_loading(problem: Problem, stability: MarginFigures) -> dict[float | None, list[Outage]]:
    """The cases to solve at each loading that is claimed; and under None, those whose limits are to be tested."""
    claimed = problem.loading.least
    if problem.loading.is_free:  # the objective counts the point's whole margin
        claimed = max(claimed, stability.governed)
    outages = _outages_to_check(problem, stability)

    by_loading: dict[float | None, list[Outage]] = {}
    for case in INTACT, *outages:
        loading = problem.loading_in(case, claimed)
        if 0 < loading < np.inf:
            by_loading.setdefault(loading, []).append(case)
    if outages and len(problem.outage_limits):
        by_loading[None] = outages
    return by_loading


def _outages_to_check(problem: Problem, stability: MarginFigures) -> list[Outage]:
    """All of them, unless there are too many on a large network. Then those that bind, and the least margins."""
    outages = problem.study.cases[1:]
    most = max(_FEWEST_OUTAGES, _MOST_NODES // problem.system.grid.nodes)
    if len(outages) <= most:
        return list(outages)
    table = stability.studied.drop(INTACT.name)  # the least margin first
    extremes = [table.index[0], *table.loading_percent.nlargest(1).index, *table.vm_min.nsmallest(1).index]
    needed = dict.fromkeys([*extremes, *stability.limits.outage])
    in_order = list(needed | dict.fromkeys(table.index))
    return [problem.study.case_called[name] for name in in_order[: max(most, len(needed))]]
