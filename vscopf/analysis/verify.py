"""The independent check. pandapower re-solves a point: as it is, at the required loading, and after outages."""

from typing import NamedTuple

import numpy as np

from vscopf.analysis.stability.margin import Margin
from vscopf.analysis.stability.scope import scope
from vscopf.formulation import cases
from vscopf.formulation.limits import BINDING, TOLERANCE
from vscopf.formulation.problem import Problem
from vscopf.io.witness import Stress, Witness
from vscopf.model.outages import INTACT, Outage
from vscopf.model.points import Points

_SAME_BRANCH = 1e-4  # pu: near the nose voltages are sensitive, but the lower branch is further off than this
_ROUNDING = 1e-8  # pu of output
_MOST_BINDING_MARGINS = 10  # outages far from the weak spot can tie by the hundred


class Verdict(NamedTuple):
    """What `runpp` made of a point."""

    passed: bool
    message: str  # what failed; or what was checked, and what was not
    cost: float = np.nan  # the objective, from runpp's results
    voltage_error_pu: float = np.nan  # the largest difference from our voltages
    violation_pu: float = np.nan  # the largest excess over a limit in runpp's results


def new_witness(problem: Problem) -> Witness:
    """One serves any number of the problem's points, in one thread."""
    return Witness(problem.study, max(1e-10, 10 * problem.system.grid.rounding))


def verify(problem: Problem, witness: Witness, point: Points, cost: float, stability: Margin) -> Verdict:
    """Check the claims that `point` is within its limits, has this `cost`, and keeps the required margin."""
    theirs = witness.solve(point)
    if theirs is None:
        return Verdict(False, "pandapower's runpp does not converge at this point")
    error = float(np.abs(theirs.voltage - point.voltage).max())
    violation = max(0.0, float(problem.limits.excess(problem.limits.measure(theirs)).max()))
    # A cost may jump at an output, and rounding must not decide the side.
    same_outputs = np.where(np.abs(theirs.p - point.p) < _ROUNDING, point.p, theirs.p)
    their_cost = float(problem.cost(theirs._replace(p=same_outputs))[0])
    figures = their_cost, error, violation
    faults = {
        f"voltages differ by {error:.1e} pu": not error < TOLERANCE,
        f"a limit is passed by {violation:.1e} pu": not violation <= TOLERANCE,
        f"the cost is {their_cost:.8g}": not np.isclose(their_cost, cost, rtol=1e-6, atol=1e-6),
    }
    if any(faults.values()):
        found = " and ".join(fault for fault, present in faults.items() if present)
        return Verdict(False, f"by pandapower's runpp, {found}", *figures)

    loading = max(problem.study.min_margin, stability.at_least if "margin" in problem.objective.weights else 0.0)
    loaded, limited = _loaded_cases(problem, stability, loading), _limited_cases(problem, stability)
    fault = _unproven(problem, stability)
    for case in loaded:  # a margin that falls short by less than the tolerance counts as met
        fault = fault or _fault_in(problem, witness, point, case, max(loading - TOLERANCE, 0.0))
    for case in limited:
        fault = fault or _fault_in(problem, witness, point, case, None)
    return Verdict(not fault, fault or _confirmed(problem, stability, loading, loaded, limited), *figures)


def _loaded_cases(problem: Problem, stability: Margin, loading: float) -> list[Outage]:
    """The intact network, the worst outage, and the others whose margin binds."""
    if not 0 < loading < np.inf:
        return []
    ranked, outages = stability.studied.margin.drop(INTACT.name, errors="ignore"), _by_name(problem)
    binding = max(1, min(int((ranked < loading + BINDING).sum()), _MOST_BINDING_MARGINS))
    return [INTACT, *(outages[name] for name in ranked.index[:binding])]


def _limited_cases(problem: Problem, stability: Margin) -> list[Outage]:
    """The outages after which a limit binds, and those with the heaviest flow and the lowest voltage."""
    if not len(problem.outage_limits):
        return []
    table, outages = stability.studied.drop(INTACT.name, errors="ignore"), _by_name(problem)
    extremes = [*table.loading_percent.nlargest(1).index, *table.vm_min.nsmallest(1).index]
    return [outages[name] for name in dict.fromkeys([*stability.limits.outage, *extremes])]


def _by_name(problem: Problem) -> dict[str, Outage]:
    return {case.name: case for case in problem.study.cases}


def _unproven(problem: Problem, stability: Margin) -> str:
    """What the engine itself did not establish."""
    required = problem.study.min_margin
    if required and np.isnan(stability.margin) and not stability.at_least >= required - TOLERANCE:
        return f"the margin is unknown ({stability.worst}): vscopf's curve stalled at {stability.at_least:.4f}"
    if required and stability.margin < required - TOLERANCE:
        return f"the margin is {stability.margin:.6f} ({stability.worst}), below the {required:g} required"
    if len(problem.outage_limits):
        table = stability.studied.drop(INTACT.name, errors="ignore")
        for name in table.index[table.vm_min.isna()]:
            return f"no power flow was found after {_by_name(problem)[name].label}"
    return "a limit is broken after an outage" if len(stability.violations) else ""


def _fault_in(problem: Problem, witness: Witness, point: Points, case: Outage, loading: float | None) -> str:
    """Have pandapower solve a case at `loading`, or for None at today's load, where the limits after outages apply.

    The engine says which plants are on a limit. That is the right choice if, in pandapower's solution, the others
    are within their limits, those at Qmax are at or below their set point, and those at Qmin at or above.
    """
    system = problem.system
    where = ("" if case == INTACT else f"after {case.label} ") + (f"at a loading of {loading:.4g}" if loading else "")
    ours = cases.states(system, point, [case], loading or 0.0)
    if not ours.converged[0]:
        return f"vscopf found no power flow to confirm {where.strip()}"
    given, growth = cases.conditions(system, point, [case])
    bound, q_min, q_max, set_point = ours.bound[0], growth.q_min[0], growth.q_max[0], given.magnitude[0]
    slack = system.grid_after(case).slack
    plants = given.held[0] & cases.live_nodes(system, case) & system.network.has_bus & ~slack
    on_limit = np.select([bound > 0, bound < 0], [q_max, q_min], 0.0)
    held = (plants & (bound == 0)) | slack
    stress = Stress(
        outage=case,
        power=given.power[0] + (loading or 0.0) * growth.power[0] + 1j * on_limit,
        held=held,
        slack=slack,
        voltage=np.where(held, set_point * np.exp(1j * np.angle(ours.voltage[0])), ours.voltage[0]),
    )
    expected = point._replace(voltage=ours.voltage, from_power=ours.from_power, to_power=ours.to_power)
    if (solved := witness.solve_stressed(stress, expected)) is None:
        return f"pandapower's runpp does not converge {where.strip()}"

    theirs, plant_q = solved
    past_q_limit = np.maximum(plant_q - q_max, q_min - plant_q)[plants & (bound == 0)]
    wrong_side = (bound * (np.abs(theirs.voltage[0]) - set_point))[plants]
    differences = np.abs(theirs.voltage - ours.voltage)[0, cases.live_nodes(system, case)]
    limits = problem.outage_limits
    faults = {
        "its voltages are not ours": not (differences < _SAME_BRANCH).all(),
        "a generator passes its reactive limit": (past_q_limit > TOLERANCE).any(),
        "a generator on a reactive limit could hold its voltage": (wrong_side > TOLERANCE).any(),
        "a limit is passed": loading is None and (limits.excess(limits.measure(theirs)) > TOLERANCE).any(),
    }
    found = " and ".join(fault for fault, present in faults.items() if present)
    return found and f"by pandapower's runpp {where.strip()}, {found}"


def _confirmed(problem: Problem, stability: Margin, loading: float, loaded: list[Outage], limited: list[Outage]) -> str:
    confirmed = ["limits and cost" if problem.objective.single == "cost" else "limits and objective"]
    if loaded:
        outages = f", intact and after {_listed(loaded[1:])}" if loaded[1:] else ""
        confirmed.append(f"a power flow within reactive limits at a loading of {loading:.4g}{outages}")
    if limited:
        confirmed.append(f"the limits after {_listed(limited)}")
    own = "Any margin beyond that loading" if loaded else "The margin"
    lines = [f"pandapower's runpp confirms {'; '.join(confirmed)}.", f"{own} is vscopf's own figure."]
    if problem.study.outages:
        lines += scope(problem.study, stability.outages, with_margin=bool(loaded))
    return " ".join(lines).removesuffix(".")


def _listed(outages: list[Outage]) -> str:
    return outages[0].label if len(outages) == 1 else f"the {len(outages)} closest outages"
