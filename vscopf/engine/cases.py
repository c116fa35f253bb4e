"""An operating point in each *case*: the intact network, or after an outage. Per unit.

Controls are set beforehand. In every case the regulators hold the point's voltages as far as their limits allow.
`injections` says what is left of the load and generation, and how it grows with the loading λ.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import reduce
from itertools import groupby
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from vscopf.core.outages import INTACT, Outage
from vscopf.core.points import Points
from vscopf.engine import grid
from vscopf.engine.grid import Curve, Growth, Scenarios, Stop
from vscopf.engine.grid.tracer.track import Ends
from vscopf.engine.injections import (
    Added,
    Injections,
    Numbers,
    added,
    injections,
    live_nodes,
    regulator_limits,
    shortfalls,
)
from vscopf.engine.system import System

_CHUNK = 400_000  # scenarios × nodes traced in one call: it bounds the memory, and the wait for Ctrl-C


class CaseStates(NamedTuple):
    """Power flows with limits, a row for each case and point. NaN marks what is out or has no solution."""

    voltage: np.ndarray  # (rows, nodes) complex
    from_power: np.ndarray  # (rows, branches) complex
    to_power: np.ndarray
    setting: np.ndarray  # (rows, regulators), as in `System.settings`
    bound: np.ndarray  # (rows, regulators), as in `Ends`
    converged: np.ndarray  # (rows,)
    shortfall: np.ndarray  # (rows,) of generation, in the worst area; without the losses if there is no solution


def alike(case: Outage) -> Outage:
    """A case with the same injections. Those that lose only branches have the intact network's."""
    return case if case.units or case.dead else INTACT


def _injected(system: System, points: Points, cases: Sequence[Outage]) -> dict[Outage, Injections]:
    outputs = points.p, points.q, system.by_voltage(np.abs(points.voltage))
    return {case: injections(Numbers(system), case, *outputs) for case in dict.fromkeys(map(alike, cases))}


def _steps(system: System, points: Points) -> np.ndarray:
    """(points, regulators): where the slow ones sit, from which the engine counts their settings; else 0."""
    regulation = system.regulation
    return system.settings(points) * ~regulation.is_fast if regulation.has_slow else np.zeros((len(points.p), 1))


def _most(more: Added) -> np.ndarray:
    """`Growth.most`."""
    if more.headroom is None:
        return np.full(1, np.inf)
    with np.errstate(all="ignore"):
        return np.where(more.transfer > 0, np.maximum(more.headroom, 0) / more.transfer, np.inf)


def conditions(system: System, points: Points, cases: Sequence[Outage]) -> tuple[Scenarios, Growth]:
    """Each point in each case, cases outermost, for the engine. The cases must have the same `System.grid_after`.

    The engine's loading of 1 is the study's `System.loading_scale`.
    """
    count = len(points.p)

    def by_point(array: np.ndarray) -> np.ndarray:
        return array if count == 1 or len(cases) == 1 else np.tile(array, (len(cases), 1))

    def by_case(array: np.ndarray) -> np.ndarray:
        return array if count == 1 or len(array) == 1 else np.repeat(array, count, axis=0)

    def by_row(arrays: list[np.ndarray]) -> np.ndarray:
        if len(arrays) > 1:
            return np.concatenate([np.broadcast_to(each, (count, each.shape[-1])) for each in arrays])
        return by_point(arrays[0]) if arrays[0].ndim == 2 else arrays[0][None]

    injected = _injected(system, points, cases)
    kinds = [INTACT] if injected.keys() == {INTACT} else list(map(alike, cases))
    more = {case: added(Numbers(system), case, given, 1.0) for case, given in injected.items()}
    regulated = kinds if system.regulation.is_plain else cases
    limits = {case: regulator_limits(system, case) for case in dict.fromkeys(regulated)}
    acting, low, high = (np.array(each) for each in zip(*map(limits.get, regulated), strict=True))
    if not system.regulation.has_slow:
        low, high = by_case(low), by_case(high)
    else:
        low, high = (by_row(list(each[:, None] - _steps(system, points))) for each in (low, high))

    branches_out = np.full((len(cases), max(2, *(len(case.branches) for case in cases))), -1)
    for row, case in zip(branches_out, cases, strict=True):
        row[: len(case.branches)] = case.branches
    scenarios = Scenarios(
        power=by_row([injected[case].p + 1j * injected[case].q for case in kinds]),
        magnitude=by_point(system.set_points(points)),
        phase=by_point(points.voltage / np.abs(points.voltage)),
        acting=by_case(acting),
        ratio=by_point(system.factors(points.ratio)),
        susceptance=by_point(points.susceptance * system.is_stepped),
        outage=by_case(branches_out),
        dead=by_case(~np.array([live_nodes(system, case) for case in kinds])),
    )
    power, most = (
        by_row([more[case].p + 1j * more[case].q for case in kinds]),
        by_row([_most(more[case]) for case in kinds]),
    )
    return scenarios, Growth(power, low, high, system.load_growth, system.vm_min, most)


def batches(system: System, points: Points, cases: Sequence[Outage]) -> Iterator[list[Outage]]:
    """The cases in their order, as many at a time as the engine should take."""
    size = max(1, max(64, _CHUNK // system.grid.nodes) // len(points.p))
    for _, same_grid in groupby(cases, system.grid_after):
        run = list(same_grid)
        yield from (run[first : first + size] for first in range(0, len(run), size))


def trace(
    system: System, points: Points, batch: Sequence[Outage], target: float = np.inf, weakness: bool = False
) -> Ends:
    """Where the curve of each row of `conditions` ends, or that it reaches `target`."""
    scale = system.loading_scale
    ends = grid.margins(system.grid_after(batch[0]), *conditions(system, points, batch), target / scale, weakness)
    return ends._replace(margin=np.where(ends.margin == target / scale, target, ends.margin * scale))


def curve(system: System, point: Points, case: Outage, lower_branch: bool) -> Curve:
    """The whole curve of one point in one case."""
    found = grid.curve(system.grid_after(case), *conditions(system, point, [case]), lower_branch)
    return replace(found, margin=found.margin * system.loading_scale, loading=found.loading * system.loading_scale)


def as_reported(margin: ArrayLike, stop: ArrayLike) -> np.ndarray:
    """A user is shown NaN for a curve that stalled, and -1 for one without any solution."""
    return np.select([np.equal(stop, Stop.STALLED), np.equal(stop, Stop.NO_SOLUTION)], [np.nan, -1.0], margin)


def margins(system: System, points: Points, cases: Sequence[Outage] = (INTACT,), target: float = np.inf) -> np.ndarray:
    """(cases, points): the margin, or `target` where it is at least that. For a stalled curve, a lower bound."""
    ends = [trace(system, points, batch, target).margin for batch in batches(system, points, cases)]
    return np.concatenate(ends).reshape(len(cases), -1)


def governed(system: System) -> list[Outage]:
    """The cases that `min_margin` and the objective's term `margin` are about."""
    return list(filter(system.study.follows_min_margin, system.study.cases))


def worst_margin(system: System, points: Points) -> np.ndarray:
    """(points,): the least margin over the `governed` cases, `as_reported`."""
    ends = [trace(system, points, batch) for batch in batches(system, points, governed(system))]
    margin = np.concatenate([each.margin for each in ends]).reshape(-1, len(points.p))
    stop = np.concatenate([each.stop for each in ends]).reshape(margin.shape)
    return as_reported(margin, stop)[margin.argmin(axis=0), np.arange(len(points.p))]


def states(system: System, points: Points, batch: Sequence[Outage], loading: float = 0.0) -> CaseStates:
    """The power flow of each row of `conditions`, on the upper branch of its curve."""
    scenarios, growth = conditions(system, points, batch)
    found = grid.states(system.grid_after(batch[0]), scenarios, growth, loading / system.loading_scale)
    return with_flows(system, points, batch, scenarios, found)


def with_flows(
    system: System, points: Points, batch: Sequence[Outage], scenarios: Scenarios, found: grid.States
) -> CaseStates:
    """The engine's states for these `conditions`, with all that follows from them."""
    voltage = np.where(scenarios.dead, np.nan, found.voltage)
    power = grid.branch_power(system.grid, voltage, system.grid.ratios(scenarios, found.setting))
    by_case = power.reshape(2, len(batch), len(points.p), -1)
    sent, shortfall = (
        np.nan_to_num(found.power.real + system.by_voltage(np.abs(voltage))).reshape(len(batch), len(points.p), -1),
        [],
    )
    none = np.full((len(points.p), 1), -np.inf)
    injected = _injected(system, points, batch)
    for k, case in enumerate(batch):
        by_case[:, k][:, :, list(case.branches)] = np.nan
        shortfall.append(reduce(np.maximum, shortfalls(Numbers(system), case, injected[alike(case)], sent[k]), none))
    setting = found.setting + np.tile(_steps(system, points), (len(batch), 1))
    return CaseStates(voltage, power[0], power[1], setting, found.bound, found.converged, np.ravel(shortfall))
