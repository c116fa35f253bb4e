"""From IPOPT's Lagrange multipliers to the worth of load, of limits and of the margin.

A load or a limit can act in several copies of the network, and its worth is the sum over all of them.
"""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
import pandas as pd

from vscopf.formulation.injections import Changes
from vscopf.formulation.limits import BINDING, Limit, Quantity, place_after
from vscopf.formulation.program import Expression
from vscopf.model.outages import INTACT, Outage
from vscopf.solvers.polar import Polar

_NO_SLOPE = 1e-4  # beside gradients of about 10: an interior point leaves multipliers this small on idle limits


class Multipliers(NamedTuple):
    """What the objective would gain or lose from small changes, by the multipliers of a solution."""

    by_node: np.ndarray  # per MW of load
    by_limit: pd.DataFrame  # by (limit, at): the saving if its `lower` or `upper` end were wider by one of its unit
    of_margin: float  # per unit of λ
    within_pieces: bool  # whether the solution is one of several pieces or positions


class _Slopes(NamedTuple):
    """The Lagrangian's derivatives at a solution, in the objective's units, and the solution itself."""

    by_variable: np.ndarray
    by_constraint: np.ndarray  # the multipliers
    by_change: Changes
    x: np.ndarray
    leaning: np.ndarray  # see `Supplied`; the copies follow one another


class _Saving(NamedTuple):
    """What one copy gains, per unit, if a limit is wider at some of its places."""

    limit: Limit
    case: Outage  # the one that the limit is listed under
    places: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


class Lagrangian:
    """The objective plus each constraint times its multiplier. `raw` is a solution as IPOPT gives it."""

    def __init__(self, program: Polar, nlp: Mapping[str, Expression], objective: Expression) -> None:
        self._program = program
        multipliers = ca.SX.sym("multipliers", len(program.constraints))
        whole = objective + program.scale * ca.dot(multipliers, nlp["g"])
        of_network = multipliers * ~np.isin(np.arange(multipliers.numel()), program.fuel_rows)
        without_fuel = objective - program.pieces.weight * program.fuel + program.scale * ca.dot(of_network, nlp["g"])
        leaning = ca.vertcat(ca.SX(0, 1), *(copy.leaning for copy in program.supplied))
        symbols = nlp["x"], *program.changes
        edges = np.cumsum([0, *(each.numel() for each in symbols)]).tolist()
        gradients = ca.vertsplit(ca.gradient(whole, ca.vertcat(*symbols)), edges)  # one sweep serves them all
        outputs = [ca.gradient(without_fuel, nlp["x"]), leaning, *gradients]
        self._function = ca.Function("gradients", [nlp["x"], nlp["p"], multipliers], outputs)

    def _at(self, raw: Mapping[str, Any]) -> list[np.ndarray]:
        return [np.array(part).ravel() for part in self._function(raw["x"], raw["p"], raw["lam_g"])]

    def worth_of_output(self, raw: Mapping[str, Any]) -> np.ndarray:
        """(units,): what a further MW from each is worth to everything but its own cost, in the units of that cost."""
        program = self._program
        return -self._at(raw)[0][program.positions["p"]] / program.system.base_mva / program.pieces.weight

    def multipliers(self, raw: Mapping[str, Any]) -> Multipliers:
        """They hold within the solution's pieces and steps."""
        program, system = self._program, self._program.system
        _, leaning, by_variable, *by_change = self._at(raw)
        by_constraint = program.scale * np.array(raw["lam_g"]).ravel()
        for each in by_variable, by_constraint, *by_change:
            each[np.abs(each) < _NO_SLOPE * program.scale] = 0.0
        slopes = _Slopes(by_variable, by_constraint, Changes(*by_change), np.array(raw["x"]).ravel(), leaning)

        rows = [
            (limit.name, place_after(at, case), below / limit.scale, above / limit.scale)
            for limit, case, places, lower, upper in (*self._as_kept(slopes), *self._in_other_copies(slopes))
            for at, below, above in zip(limit.at[places].tolist(), lower, upper, strict=True)
        ]
        savings = pd.DataFrame(rows, columns=["limit", "at", "lower", "upper"])
        by_limit = savings.groupby(["limit", "at"], sort=False).sum()
        of_margin = max(0.0, by_variable[program.positions["loading"]].item()) / system.loading_scale
        within_pieces = program.pieces.many or bool(program.problem.controls.positions.any())
        return Multipliers(slopes.by_change.load / system.base_mva, by_limit, of_margin, within_pieces)

    def _as_kept(self, slopes: _Slopes) -> Iterator[_Saving]:
        """Each limit in the copy that it was written for."""
        program = self._program
        for limit, case, places, positions, is_variable, slope in program.kept:
            push = -slopes.by_variable[positions] if is_variable else slopes.by_constraint[positions] * slope
            if is_variable:  # its bound may be a piece's or a set point, which relaxing the limit would not move
                pushed = np.where(push > 0, limit.upper, limit.lower) / limit.scale
                push = push * (np.abs(slopes.x[positions] - pushed) < BINDING)
            yield _Saving(limit, case, places, np.maximum(-push, 0), np.maximum(push, 0))
        p, zones = program.positions["p"], program.problem.limits.zones
        for limit in program.problem.limits:
            if limit.quantity is Quantity.ZONE_DEPTH:
                on_edge = zones.depth(slopes.x[None, p] * limit.scale)[0] > -BINDING * limit.scale
                saving = np.abs(slopes.by_variable[p[zones.unit]]) * on_edge
                yield _Saving(limit, INTACT, limit.rows, 0 * saving, saving)

    def _in_other_copies(self, slopes: _Slopes) -> Iterator[_Saving]:
        """What the intact network's limits do after an outage and at the required loading. That can also be harm."""
        for limit in self._program.problem.limits:
            if limit.quantity is Quantity.OUTPUT:  # they set the headroom
                lower, upper = slopes.by_change.p_min[limit.rows], -slopes.by_change.p_max[limit.rows]
                yield _Saving(limit, INTACT, np.arange(len(limit.rows)), lower, upper)
            elif limit.quantity is Quantity.PLANT_Q:
                yield from self._of_plants(limit, slopes)
            elif limit.quantity is Quantity.FLOW:
                yield from self._of_ratings(limit, slopes)

    def _of_plants(self, limit: Limit, slopes: _Slopes) -> Iterator[_Saving]:
        first = 0
        for copy in self._program.supplied:
            at_q_min, first = slopes.leaning[first : first + len(copy.nodes)] > 0, first + len(copy.nodes)
            push, own = slopes.by_constraint[copy.rows], np.isin(copy.nodes, limit.rows) & copy.held
            places = np.searchsorted(limit.rows, copy.nodes[own])
            yield _Saving(limit, INTACT, places, (-push * at_q_min)[own], (push * ~at_q_min)[own])

    def _of_ratings(self, limit: Limit, slopes: _Slopes) -> Iterator[_Saving]:
        """A rating after an outage may be a multiple of the normal one."""
        system = self._program.system
        factor = np.broadcast_to(system.study.rating_factor, len(system.grid.ends))
        for after, case, places, _, upper in self._as_kept(slopes):
            if after.quantity is Quantity.FLOW and case != INTACT:
                branches = after.rows[places]
                own = np.isin(branches, limit.rows)
                saving = (upper * factor[branches])[own]
                yield _Saving(limit, INTACT, np.searchsorted(limit.rows, branches[own]), 0 * saving, saving)
