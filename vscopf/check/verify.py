"""The independent check. pandapower re-solves a point: as it is, at the required loading, and after outages."""

from collections.abc import Iterator, Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np

from vscopf.analysis.stability.margin import Margin
from vscopf.check.rules import broken_rules
from vscopf.check.runpp_model import Testimony, Witness
from vscopf.check.stress import SlackOutput
from vscopf.core.limits import BINDING, TOLERANCE, LimitSet
from vscopf.core.outages import INTACT, Outage
from vscopf.core.points import Points
from vscopf.core.problem import Problem
from vscopf.engine import cases
from vscopf.engine.cases import CaseStates
from vscopf.report.outages import more_load, scope

_SAME_BRANCH = 1e-4  # pu: near the nose voltages are sensitive, but the lower branch is further off than this
_ROUNDING = 1e-8  # pu of output
_NODES_AT_ONCE = 20_000  # in all the copies that one call of `runpp` solves; a larger net saves no more time
_MOST_NODES, _FEWEST_OUTAGES = 500_000, 10  # in all the copies at one loading, which bounds the wait on a large network


class Verdict(NamedTuple):
    """What `runpp` made of a point."""

    passed: bool
    message: str  # what failed; or what was checked, and what was not, a line for each subject
    cost: float = np.nan  # the objective, from runpp's results
    voltage_error_pu: float = np.nan  # the largest difference from our voltages
    violation_pu: float = np.nan  # the largest excess over a limit in runpp's results


class Checked(NamedTuple):
    """What `runpp` made of some cases."""

    fault: str  # the first, or ""
    slacks: list[tuple[Outage, SlackOutput]]


def new_witness(problem: Problem) -> Witness:
    """One serves any number of the problem's points, in one thread."""
    return Witness(problem.study, max(1e-10, 10 * problem.system.grid.rounding))


def verify(problem: Problem, witness: Witness, point: Points, cost: float, stability: Margin) -> Verdict:
    """Check the claims that `point` is within its limits, has this `cost`, and keeps the required margin."""
    theirs = witness.solve(point)
    if theirs is None:
        return Verdict(False, "pandapower's runpp does not converge at this point")
    error = float(np.abs(theirs.voltage - point.voltage).max())
    # A cost may jump at an output, and rounding must not decide the side.
    theirs = theirs._replace(p=np.where(np.abs(theirs.p - point.p) < _ROUNDING, point.p, theirs.p))
    their_cost = float(problem.cost(theirs)[0])
    violation = max(0.0, float(problem.limits.excess(problem.limits.measure(theirs)).max()))
    figures = their_cost, error, violation
    faults = {
        f"voltages differ by {error:.1e} pu": not error < TOLERANCE,
        f"a limit is passed by {violation:.1e} pu": not violation <= TOLERANCE,
        f"the cost is {their_cost:.8g}": not np.isclose(their_cost, cost, rtol=1e-6, atol=1e-6),
    }
    if any(faults.values()):
        found = " and ".join(fault for fault, present in faults.items() if present)
        return Verdict(False, f"by pandapower's runpp, {found}", *figures)

    if fault := _unproven(problem, stability):
        return Verdict(False, fault, *figures)
    loading = max(problem.loading.least, stability.governed if problem.loading.is_free else 0.0)
    outages, loaded = _outages_to_check(problem, stability), dict[float, list[Outage]]()
    for case in INTACT, *outages:
        if 0 < (own := problem.loading_in(case, loading)) < np.inf:
            loaded.setdefault(own, []).append(case)
    limited, regulation, remarks = outages if len(problem.outage_limits) else [], problem.system.regulation, []
    if regulation.sharing(regulation.held()).any() and (
        fault := check_cases(problem, witness, point, [INTACT], 0).fault
    ):
        return Verdict(False, fault, *figures)
    # A margin that falls short by less than the tolerance counts as met.
    short = TOLERANCE * problem.system.loading_scale
    when = "At that loading" if len(loaded) == 1 else "At a loading of {:.4g}"
    checks = [(chosen, max(own - short, 0.0), when.format(own)) for own, chosen in loaded.items()]
    for chosen, at, words in *checks, (limited, None, "At today's load"):
        checked = check_cases(problem, witness, point, chosen, at)
        if checked.fault:
            return Verdict(False, checked.fault, *figures)
        remarks += _slack_remark(words, checked.slacks, problem.base_mva)
    return Verdict(True, _confirmed(problem, stability, loaded, limited, remarks), *figures)


def _outages_to_check(problem: Problem, stability: Margin) -> list[Outage]:
    """All of them, unless there are too many on a large network. Then those that bind, and the least margins."""
    outages, most = problem.study.cases[1:], max(_FEWEST_OUTAGES, _MOST_NODES // problem.system.grid.nodes)
    if len(outages) <= most:
        return list(outages)
    table, by_name = stability.studied.drop(INTACT.name), problem.study.case_called
    extremes = [table.index[0], *table.loading_percent.nlargest(1).index, *table.vm_min.nsmallest(1).index]
    needed = dict.fromkeys([*extremes, *stability.limits.outage])
    return [by_name[name] for name in list(needed | dict.fromkeys(table.index))[: max(most, len(needed))]]


def _unproven(problem: Problem, stability: Margin) -> str:
    """What the engine itself did not establish."""
    for case, margin in stability.by_case().items():
        least = (required := problem.study.required(case)) - TOLERANCE * problem.system.loading_scale
        if required and np.isnan(margin) and not stability.at_least >= least:
            return f"the margin is unknown ({case.label}): vscopf's curve stalled at {stability.at_least:.4f}"
        if required and margin < least:
            return f"the margin is {margin:.6f} ({case.label}), below the {required:g} required"
    if len(problem.outage_limits):
        table = stability.studied.drop(INTACT.name, errors="ignore")
        for name in table.index[table.vm_min.isna()]:
            return f"no power flow was found after {problem.study.case_called[name].label}"
    return "a limit is broken after an outage" if len(stability.violations) else ""


def check_cases(
    problem: Problem, witness: Witness, point: Points, chosen: Sequence[Outage], loading: float | None
) -> Checked:
    """Have pandapower solve cases at `loading`, or for None at today's load, where the limits after outages apply.

    The witness is told which elements are lost, and is given our voltages to start from. It works out all the rest.
    """
    slacks: list[tuple[Outage, SlackOutput]] = []
    at = f" at a loading of {loading:.4g}" if loading else ""
    for some in _solved_by_us(problem, point, chosen, loading or 0.0):
        for case, ours in some:
            if not ours.converged:
                return Checked(f"vscopf found no power flow to confirm{_after(case)}{at}", slacks)
        start = np.array([ours.voltage for _, ours in some])
        moved = np.array([ours.setting for _, ours in some]) - problem.system.settings(point)
        testimonies = witness.solve_stressed([case.elements for case, _ in some], loading or 0.0, start, moved)
        for (case, ours), theirs in zip(some, testimonies, strict=True):
            if theirs is None:
                return Checked(f"pandapower's runpp does not converge{_after(case)}{at}", slacks)
            if faults := _faults(problem, point, case, ours, theirs, loading):
                return Checked(f"by pandapower's runpp{_after(case)}{at}, {' and '.join(faults)}", slacks)
            slacks += [(case, output) for output in theirs.slacks]
    return Checked("", slacks)


def _after(case: Outage) -> str:
    return "" if case == INTACT else f" after {case.label}"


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
    problem: Problem, point: Points, case: Outage, ours: CaseStates, theirs: Testimony, loading: float | None
) -> list[str]:
    same_buses = (np.isnan(ours.voltage) == np.isnan(theirs.voltage))[problem.study.network.has_bus].all()
    passed = _passed_limits(problem.outage_limits, ours, theirs) if loading is None else []
    # A slack's angle is given, and pandapower forgets it if no other bus is left.
    of_magnitude = np.abs(theirs.voltage) - np.abs(ours.voltage)
    error = np.abs(np.where(problem.system.grid_after(case).reference, of_magnitude, theirs.voltage - ours.voltage))
    lowest = problem.study.stress.vm_min if loading else 0.0
    faults = {
        "other buses are cut off": not same_buses,
        "its voltages are not ours": np.nanmax(error) > _SAME_BRANCH,
        **dict.fromkeys(broken_rules(problem.system, point, case, ours.setting, theirs), True),
        f"a voltage is below {lowest:g} pu": (np.abs(theirs.voltage) < lowest - TOLERANCE).any(),
        "the source passes its capacity": theirs.overdrawn > TOLERANCE,
        **{f"a limit is passed ({name}, {place})": True for name, place in passed[:1]},
    }
    return [fault for fault, present in faults.items() if present]


def _passed_limits(limits: LimitSet, ours: CaseStates, theirs: Testimony) -> list[tuple[str, str]]:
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


def _slack_remark(when: str, slacks: list[tuple[Outage, SlackOutput]], base_mva: float) -> list[str]:
    """A sentence on the furthest that a slack goes beyond its limits, in active and in reactive power."""

    def beyond(output: SlackOutput) -> float:
        return max(output.value - output.upper, output.lower - output.value)

    clauses = []
    for unit in "MW", "MVAr":
        past = [(case, each) for case, each in slacks if each.unit == unit and beyond(each) > BINDING * base_mva]
        if past:
            case, worst = max(past, key=lambda pair: round(beyond(pair[1]) / base_mva, 6))
            limit = f"most is {worst.upper:.5g}" if worst.value > worst.upper else f"least is {worst.lower:.5g}"
            clauses.append(f"{worst.value:.4g} {unit} at bus {worst.bus}{_after(case)}, where its {limit}")
    return [f"{when} the slack passes its own limits, which are not enforced: {'; '.join(clauses)}."] * bool(clauses)


def _confirmed(
    problem: Problem, stability: Margin, loaded: dict[float, list[Outage]], limited: list[Outage], remarks: list[str]
) -> str:
    confirmed = [f"the limits and the {'cost' if problem.objective.single == 'cost' else 'objective'}"]
    for loading, chosen in loaded.items():
        outages = [case for case in chosen if case != INTACT]
        where = f", {'intact and ' * (INTACT in chosen)}after {_listed(problem, outages)}" if outages else ""
        load = more_load(problem.study, loading) or f"a loading of {loading:.4g}"
        confirmed.append(f"that the network can carry {load}{where}")
    if limited:
        confirmed.append(f"the limits after {_listed(problem, limited)}")
    whole = f"pandapower, a separate program, confirms {'; and '.join(confirmed)}."
    lines = [f"{whole} It does not look for the collapse itself.", *remarks]
    if problem.study.outages:
        lines += scope(problem.system, stability.outages, with_margin=bool(loaded))
    if doubts := problem.study.network.doubt_lines():
        lines += ["That holds for the network as vscopf read it, which may not be yours.", *doubts]
    return "\n".join(lines).removesuffix(".")


def _listed(problem: Problem, outages: list[Outage]) -> str:
    if len(outages) < len(problem.study.cases) - 1:
        return f"the {len(outages)} closest outages"
    return outages[0].label if len(outages) == 1 else "every outage"
