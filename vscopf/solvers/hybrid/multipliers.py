"""From IPOPT's Lagrange multipliers to the worth of load, of limits and of the margin.

The Lagrangian is the objective plus each constraint times its multiplier. At an optimum, its slope by any datum is the
optimum's own. A load or a limit can act in several copies of the network, and its worth is the sum over all of them.
"""

from collections.abc import Iterator
from typing import NamedTuple

import casadi as ca
import numpy as np
import pandas as pd

from vscopf.core import quantities
from vscopf.core.limits import BINDING
from vscopf.core.outages import INTACT, Outage
from vscopf.core.program import Expression
from vscopf.core.quantities import Limit
from vscopf.engine.injections import Changes
from vscopf.solvers.ending import Multipliers
from vscopf.solvers.hybrid import cut_rows
from vscopf.solvers.hybrid.ipopt import Solution
from vscopf.solvers.hybrid.polar import Polar

_NO_SLOPE = 1e-4  # beside gradients of about 10: an interior point leaves multipliers this small on idle limits


class _Derivatives(NamedTuple):
    """The Lagrangian's derivatives at a solution, in the objective's units, and the solution itself."""

    by_variable: np.ndarray
    by_constraint: np.ndarray  # the multipliers
    by_change: Changes
    x: np.ndarray
    towards_low: np.ndarray  # see `LimitRows`; the copies follow one another


class _Saving(NamedTuple):
    """What one copy gains, per unit, if a limit is wider at some of its places."""

    limit: Limit
    case: Outage  # the one that the limit is listed under
    places: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def worth_of_output(solution: Solution) -> np.ndarray:
    """(units,): what a further MW from each is worth to everything but its own cost, in the units of that cost."""
    program, by_constraint = solution.nlp.program, _by_constraint(solution)
    by_constraint[program.fuel_rows] = 0.0
    rest = program.value - program.pieces.weight * program.fuel + ca.dot(by_constraint, solution.nlp.symbols["g"])
    (by_variable,) = _at(solution, ca.gradient(rest, solution.nlp.symbols["x"]))
    return -by_variable[program.positions["p"]] / program.system.base_mva / (program.pieces.weight or 1.0)


def multipliers(solution: Solution) -> Multipliers:
    """They hold within the solution's pieces and steps."""
    program, slopes = solution.nlp.program, _slopes(solution)
    savings = [*_as_kept(program, slopes), *_of_cuts(solution)]
    savings += [*_of_zones(program, slopes), *_of_headroom(program, slopes), *_of_regulators(program, slopes)]
    rows = [
        (*limit.label(place, case), below / limit.scale, above / limit.scale)
        for limit, case, places, lower, upper in (*savings, *_of_ratings(program, savings))
        for place, below, above in zip(places, lower, upper, strict=True)
    ]
    by_limit = pd.DataFrame(rows, columns=["limit", "at", "lower", "upper"]).groupby(["limit", "at"], sort=False).sum()
    of_margin = max(0.0, slopes.by_variable[program.positions["loading"]].item()) / program.system.loading_scale
    within_pieces = program.pieces.many or bool(program.problem.controls.positions.any())
    return Multipliers(slopes.by_change.load / program.system.base_mva, by_limit, of_margin, within_pieces)


def _by_constraint(solution: Solution) -> np.ndarray:
    return solution.nlp.program.scale * np.array(solution.raw["lam_g"]).ravel()


def _at(solution: Solution, *expressions: Expression) -> list[np.ndarray]:
    symbols, raw = solution.nlp.symbols, solution.raw
    function = ca.Function("at", [symbols["x"], symbols["p"]], list(expressions))
    return [np.array(part).ravel() for part in function.call([raw["x"], raw["p"]])]


def _slopes(solution: Solution) -> _Derivatives:
    program, by_constraint = solution.nlp.program, _by_constraint(solution)
    lagrangian = program.value + ca.dot(by_constraint, solution.nlp.symbols["g"])
    data = solution.nlp.symbols["x"], *program.changes
    edges = np.cumsum([0, *(each.numel() for each in data)]).tolist()
    gradients = ca.vertsplit(ca.gradient(lagrangian, ca.vertcat(*data)), edges)  # one sweep serves them all
    towards = ca.vertcat(ca.SX(0, 1), *(each.towards_low for each in program.limit_rows))
    towards_low, by_variable, *by_change = _at(solution, towards, *gradients)
    if cuts := solution.task.cuts:
        on_cuts = program.scale * solution.cut_multipliers
        for name, slope in cut_rows.by_variable(cuts.slopes).items():
            by_variable[program.positions[name]] += on_cuts @ slope
        by_variable[program.positions["loading"]] += on_cuts @ (cuts.columns == len(program.problem.outage_limits))
        by_change = [
            own + on_cuts @ getattr(cuts.slopes, name) for name, own in zip(Changes._fields, by_change, strict=True)
        ]
    for each in by_variable, by_constraint, *by_change:
        each[np.abs(each) < _NO_SLOPE * program.scale] = 0.0
    return _Derivatives(
        by_variable, by_constraint, Changes(*by_change), np.array(solution.raw["x"]).ravel(), towards_low
    )


def _as_kept(program: Polar, slopes: _Derivatives) -> Iterator[_Saving]:
    """Each limit in the copy that it was written for."""
    for limit, case, places, positions, is_variable, slope in program.kept:
        push = -slopes.by_variable[positions] if is_variable else slopes.by_constraint[positions] * slope
        if is_variable:  # its bound may be a piece's or a set point, which relaxing the limit would not move
            pushed = np.where(push > 0, limit.upper, limit.lower) / limit.scale
            push = push * (np.abs(slopes.x[positions] - pushed) < BINDING)
        yield _Saving(limit, case, places, np.maximum(-push, 0), np.maximum(push, 0))


def _of_cuts(solution: Solution) -> Iterator[_Saving]:
    """Each limit in the outage whose cut binds."""
    program, cuts = solution.nlp.program, solution.task.cuts
    if cuts:
        for k in np.flatnonzero(
            (solution.cut_multipliers > _NO_SLOPE) & (cuts.columns < len(program.problem.outage_limits))
        ):
            limit, place = program.problem.outage_limits.places[cuts.columns[k]]
            push = program.scale * solution.cut_multipliers[[k]] * cuts.slopes.sense[k]
            yield _Saving(limit, cuts.cases[k], np.array([place]), np.maximum(-push, 0), np.maximum(push, 0))


def _of_zones(program: Polar, slopes: _Derivatives) -> Iterator[_Saving]:
    """A zone's edge is the end of a piece, and so a bound on the output."""
    p, zones = program.positions["p"], program.system.network.prohibited_zones
    limit = program.problem.limits.own[quantities.zone_depth]
    on_edge = zones.depth(slopes.x[None, p] * limit.scale)[0] > -BINDING * limit.scale
    saving = np.abs(slopes.by_variable[p[zones.unit]]) * on_edge
    yield _Saving(limit, INTACT, limit.rows, 0 * saving, saving)


def _of_headroom(program: Polar, slopes: _Derivatives) -> Iterator[_Saving]:
    """A unit's limits also set its share of the pickup after an outage. That can be harm as well as gain."""
    limit = program.problem.limits.own[quantities.output]
    lower, upper = slopes.by_change.p_min[limit.rows], -slopes.by_change.p_max[limit.rows]
    yield _Saving(limit, INTACT, np.arange(len(limit.rows)), lower, upper)


def _of_regulators(program: Polar, slopes: _Derivatives) -> Iterator[_Saving]:
    """The limits of a plant, an SVC or a STATCOM hold in every copy, and they end its sharing with others."""
    regulation, own = program.system.regulation, program.problem.limits.own
    regulators, rows = (np.concatenate([np.zeros(0, int), *(each[k] for each in program.limit_rows)]) for k in (0, 1))
    push = slopes.by_constraint[rows]
    on_low = slopes.towards_low > 0
    count = len(regulation.node)
    lower = np.bincount(regulators, -push * on_low, count) + slopes.by_change.low
    upper = np.bincount(regulators, push * ~on_low, count) - slopes.by_change.high
    for limit, of_kind, at in (
        (own[quantities.plant_q], regulation.is_plant, regulation.node),
        (own[quantities.compensation], regulation.is_fast & ~regulation.is_plant, regulation.column),
    ):
        chosen = of_kind & np.isin(at, limit.rows)
        yield _Saving(limit, INTACT, np.searchsorted(limit.rows, at[chosen]), lower[chosen], upper[chosen])


def _of_ratings(program: Polar, savings: list[_Saving]) -> Iterator[_Saving]:
    """A rating after an outage may be a multiple of the normal one."""
    normal, emergency = program.problem.limits.own[quantities.flow], program.problem.outage_limits.own[quantities.flow]
    factor = np.broadcast_to(program.system.study.rating_factor, len(program.system.grid.ends))
    for limit, _, places, _, upper in savings:
        if limit is emergency:
            branches = emergency.rows[places]
            own = np.isin(branches, normal.rows)
            saving = (upper * factor[branches])[own]
            yield _Saving(normal, INTACT, np.searchsorted(normal.rows, branches[own]), 0 * saving, saving)
