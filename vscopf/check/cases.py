"""The check after outages and at a loading: pandapower's solution of each case, beside ours and beside the limits."""

from collections.abc import Iterator, Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np

from vscopf.check.rules import broken_rules
from vscopf.check.runpp_model import RunppModel, RunppSolution
from vscopf.core.limits import TOLERANCE, LimitSet
from vscopf.core.outages import INTACT, Outage
from vscopf.core.points import CaseStates, Points
from vscopf.engine import cases
from vscopf.report.verdict import Fault, SlackOutput, by_runpp, in_case
from vscopf.study.problem import Problem

_SAME_BRANCH = 1e-4  # pu: near the nose voltages are sensitive, but the lower branch is further off than this
_NODES_AT_ONCE = 20_000  # in all the copies that one call of `runpp` solves; a larger net saves no more time


class Checked(NamedTuple):
    """What `runpp` made of some cases."""

    fault: str  # the first, or ""
    slacks: list[tuple[Outage, SlackOutput]]


def check_cases(
    problem: Problem, runpp_model: RunppModel, point: Points, chosen: Sequence[Outage], loading: float | None
) -> Checked:
    """Have pandapower solve cases at `loading`, or for None at today's load, where the limits after outages apply.

    It is told which elements are lost, and is given our voltages to start from. It works out all the rest.
    """
    slacks: list[tuple[Outage, SlackOutput]] = []
    for some in _solved_by_us(problem, point, chosen, loading or 0.0):
        for case, ours in some:
            if not ours.converged:
                return Checked(Fault.NOTHING_TO_CONFIRM.format(where=in_case(case, loading)), slacks)
        lost = [case.elements for case, _ in some]
        start = np.array([ours.voltage for _, ours in some])
        moved = np.array([ours.setting for _, ours in some]) - problem.system.control.settings(point)
        solutions = runpp_model.solve_stressed(lost, loading or 0.0, start, moved)
        for (case, ours), theirs in zip(some, solutions, strict=True):
            if theirs is None:
                return Checked(Fault.CASE_DIVERGES.format(where=in_case(case, loading)), slacks)
            if faults := list(_faults(problem, point, case, ours, theirs, loading)):
                return Checked(by_runpp(faults, in_case(case, loading)), slacks)
            slacks += [(case, output) for output in theirs.slacks]
    return Checked("", slacks)


def _solved_by_us(
    problem: Problem, point: Points, chosen: Sequence[Outage], loading: float
) -> Iterator[list[tuple[Outage, CaseStates]]]:
    """Each case with its one row of states, as many at a time as go into one net."""
    system = problem.system
    size = max(1, _NODES_AT_ONCE // system.grid.nodes)
    for first in range(0, len(chosen), size):
        yield [
            (case, CaseStates(*row))
            for batch in cases.batches(system, point, chosen[first : first + size])
            for case, *row in zip(batch, *cases.states(system, point, batch, loading), strict=True)
        ]


def _faults(
    problem: Problem, point: Points, case: Outage, ours: CaseStates, theirs: RunppSolution, loading: float | None
) -> Iterator[str]:
    if (np.isnan(ours.voltage) != np.isnan(theirs.voltage))[problem.study.network.has_bus].any():
        yield Fault.OTHER_BUSES

    # A slack's angle is given, and pandapower forgets it if no other bus is left.
    is_slack = problem.system.grids.after(case).reference
    error = np.where(is_slack, np.abs(theirs.voltage) - np.abs(ours.voltage), theirs.voltage - ours.voltage)
    if np.nanmax(np.abs(error)) > _SAME_BRANCH:
        yield Fault.OTHER_VOLTAGES

    yield from broken_rules(problem.system, point, case, ours.setting, theirs)
    lowest = problem.study.stress.vm_min
    if loading and (np.abs(theirs.voltage) < lowest - TOLERANCE).any():
        yield Fault.LOW_VOLTAGE.format(pu=lowest)
    if theirs.overdrawn > TOLERANCE:
        yield Fault.OVERDRAWN
    if loading is None:
        for limit, at in _passed_limits(problem.outage_limits, ours, theirs)[:1]:
            yield Fault.LIMIT_PASSED.format(limit=limit, at=at)


def _passed_limits(limits: LimitSet, ours: CaseStates, theirs: RunppSolution) -> list[tuple[str, str]]:
    """The labels of those that pandapower's figures pass."""

    def merged(our: np.ndarray, their: np.ndarray) -> np.ndarray:
        """pandapower has no figure inside an element or for a switch, and has 0 for a branch that is out."""
        return np.where(np.isnan(their) | (np.isnan(our) & (their == 0)), our, their)[None]

    voltage, from_power, to_power = map(merged, ours[:3], theirs[:3])
    shortfall = np.array([theirs.shortfall])
    measured = limits.measure(
        CaseStates(voltage, from_power, to_power, ours.setting[None], ours.bound[None], np.ones(1, bool), shortfall)
    )
    passed = compress(limits.places, limits.excess(measured)[0] > TOLERANCE)
    return [limit.label(place, INTACT) for limit, place in passed]
