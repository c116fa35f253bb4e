"""An operating point in each *case*: the intact network, or after an outage. Per unit.

Controls are set beforehand. In every case the generators hold the point's voltages as far as their reactive limits
allow, and the loading λ scales what is left of the load and generation.
"""

from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np

from vscopf import grid
from vscopf.formulation.per_unit import System
from vscopf.grid import Growth, Margins, Scenarios, Stop
from vscopf.model.outages import INTACT, Outage
from vscopf.model.points import Points

_CHUNK = 400_000  # scenarios × nodes traced in one call: it bounds the memory, and the wait for Ctrl-C
NO_ROOM = 1e-9  # added to the total headroom, so that none is not a division by zero


class States(NamedTuple):
    """Power flows with reactive limits, a row for each case and point. NaN marks what is out or has no solution."""

    voltage: np.ndarray  # (rows, nodes) complex
    from_power: np.ndarray  # (rows, branches) complex
    to_power: np.ndarray
    bound: np.ndarray  # (rows, nodes): +1 for a plant at Qmax, -1 at Qmin, else 0
    converged: np.ndarray  # (rows,)


def _marked(rows: Sequence[Sequence[int]], size: int) -> np.ndarray:
    """(len(rows), size) bool: true at the numbers that each row lists."""
    marked = np.zeros((len(rows), size), bool)
    for k, numbers in enumerate(rows):
        if numbers:
            marked[k, list(numbers)] = True
    return marked


def running_units(system: System, case: Outage) -> np.ndarray:
    """(units,) bool."""
    return ~_marked([case.units], len(system.node))[0]


def live_nodes(system: System, case: Outage) -> np.ndarray:
    """(nodes,) bool."""
    return ~_marked([case.dead], system.grid.nodes)[0]


def lost_load(system: System, case: Outage) -> float:
    """The active power that was drawn at the nodes that are cut off."""
    return float(system.demand.real[list(case.dead)].sum())


def sharing(system: System, case: Outage, limit: np.ndarray) -> np.ndarray:
    """(units,) bool: those that move towards their `limit`, Pmax or Pmin, to make up for what is lost.

    They are the running, dispatchable generators that have that limit. A slack without one takes everything.
    """
    lost_nodes = [*system.node[list(case.units)], *case.dead]
    if system.study.after_outage.pickup != "headroom" or not lost_nodes:
        return np.zeros(len(limit), bool)
    nearby = running_units(system, case) & np.isin(system.island[system.node], system.island[lost_nodes])
    slacks = np.array(case.slacks or system.slack_units)
    unlimited_slack = (nearby & np.isinf(limit))[slacks].any()
    return nearby & system.dispatchable & (system.p_max > 0) & np.isfinite(limit) & ~unlimited_slack


def outputs_after(system: System, p: np.ndarray, case: Outage) -> np.ndarray:
    """(points, units): the outputs `p` after the outage. The slack then adds whatever is still missing."""
    if not case.units and not case.dead:
        return p
    running = running_units(system, case)
    shortage = p[:, ~running].sum(axis=1, keepdims=True) - lost_load(system, case)
    after = p * running
    for sense, limit in (1, system.p_max), (-1, system.p_min):
        room = np.where(sharing(system, case, limit), np.maximum(sense * (limit - p), 0), 0)
        share = np.clip(sense * shortage / (room.sum(axis=1, keepdims=True) + NO_ROOM), 0, 1)
        after += sense * share * room
    return after


def conditions(system: System, points: Points, cases: Sequence[Outage]) -> tuple[Scenarios, Growth]:
    """Each point in each case, cases outermost, for the engine. The cases must have the same `System.grid_after`."""
    count, nodes = len(points.p), system.grid.nodes

    def by_point(array: np.ndarray) -> np.ndarray:
        return array if count == 1 or len(cases) == 1 else np.tile(array, (len(cases), 1))

    def by_case(array: np.ndarray) -> np.ndarray:
        return array if count == 1 or len(cases) == 1 else np.repeat(array, count, axis=0)

    static_q = points.q * ~system.regulates
    if any(case.units or case.dead for case in cases):
        running = ~_marked([case.units for case in cases], len(system.node))
        p = np.concatenate([outputs_after(system, points.p, case) for case in cases])
        generation = system.at_nodes(p + 1j * by_point(static_q) * by_case(running))
        held, q_min, q_max = map(by_case, system.regulation(system.regulates & running))
        dead = by_case(_marked([case.dead for case in cases], nodes))
    else:
        generation = by_point(system.at_nodes(points.p + 1j * static_q))
        held, q_min, q_max = system.held[None], system.q_min[None], system.q_max[None]
        dead = np.zeros((1, nodes), bool)
    if not system.q_limits:
        q_min, q_max = np.full((1, nodes), -np.inf), np.full((1, nodes), np.inf)

    branches_out = np.full((len(cases), max(2, *(len(case.branches) for case in cases))), -1)
    for row, case in zip(branches_out, cases, strict=True):
        row[: len(case.branches)] = case.branches
    magnitude = np.abs(points.voltage)
    scenarios = Scenarios(
        power=generation - system.demand,
        magnitude=by_point(magnitude),
        phase=by_point(points.voltage / magnitude),
        held=held,
        ratio=by_point(points.ratio / system.built_ratio),
        susceptance=by_point(points.susceptance),
        outage=by_case(branches_out),
        dead=dead,
    )
    growth = generation.real - system.load if system.direction is None else system.direction[None]
    return scenarios, Growth(growth, q_min, q_max)


def batches(system: System, points: Points, cases: Sequence[Outage]) -> Iterator[list[Outage]]:
    """The cases in their order, as many at a time as the engine should take."""
    size = max(1, max(64, _CHUNK // system.grid.nodes) // len(points.p))
    for _, same_grid in groupby(cases, lambda case: case.slacks):
        run = list(same_grid)
        yield from (run[first : first + size] for first in range(0, len(run), size))


def trace(
    system: System, points: Points, batch: Sequence[Outage], target: float = np.inf, weakness: bool = False
) -> Margins:
    """Where the curve of each row of `conditions` ends, or that it reaches `target`."""
    return grid.margins(system.grid_after(batch[0]), *conditions(system, points, batch), target, weakness)


def margins(system: System, points: Points, cases: Sequence[Outage] = (INTACT,), target: float = np.inf) -> np.ndarray:
    """(cases, points): the margin, or `target` where it is at least that. For a stalled curve, a lower bound."""
    ends = [trace(system, points, batch, target).margin for batch in batches(system, points, cases)]
    return np.concatenate(ends).reshape(len(cases), -1)


def worst_margin(system: System, points: Points) -> np.ndarray:
    """(points,): the least margin over the study's cases; NaN where that one's curve stalled."""
    ends = [trace(system, points, batch) for batch in batches(system, points, system.study.cases)]
    margin = np.concatenate([each.margin for each in ends]).reshape(-1, len(points.p))
    stalled = np.concatenate([each.stop for each in ends]).reshape(margin.shape) == Stop.STALLED
    worst = margin.argmin(axis=0), np.arange(len(points.p))
    return np.where(stalled[worst], np.nan, margin[worst])


def states(system: System, points: Points, batch: Sequence[Outage], loading: float = 0.0) -> States:
    """The power flow of each row of `conditions`, on the upper branch of its curve."""
    scenarios, growth = conditions(system, points, batch)
    found = grid.states(system.grid_after(batch[0]), scenarios, growth, loading)
    voltage = np.where(scenarios.dead, np.nan, found.voltage)
    power = grid.branch_power(system.grid, voltage, scenarios.ratio)
    out = _marked([case.branches for case in batch], len(system.grid.ends))
    power[:, np.repeat(out, len(points.p), axis=0)] = np.nan
    return States(voltage, power[0], power[1], found.bound, found.converged)
