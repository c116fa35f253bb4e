"""An operating point in each *case*: the intact network, or after an outage. Per unit.

Controls are set beforehand. In every case the regulators hold the point's voltages as far as their limits allow.
`injections` says what is left of the load and generation, and how it grows with the loading λ.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import groupby
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from vscopf.core.outages import INTACT, Outage
from vscopf.core.points import CaseStates, Points
from vscopf.engine import grid
from vscopf.engine.control import RegulatorLimits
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


def alike(case: Outage) -> Outage:
    """A case with the same injections. Those that lose only branches have the intact network's."""
    return case if case.units or case.dead else INTACT


def _injected(system: System, points: Points, cases: Sequence[Outage]) -> dict[Outage, Injections]:
    outputs = points.p, points.q, system.loads.by_voltage(np.abs(points.voltage))
    return {case: injections(Numbers(system), case, *outputs) for case in dict.fromkeys(map(alike, cases))}


def _steps(system: System, points: Points) -> np.ndarray:
    """(points, regulators): where the slow ones sit, from which the kernels count their settings; else 0."""
    if not system.regulation.has_slow:
        return np.zeros((len(points.p), 1))
    return np.where(system.regulation.is_fast, 0.0, system.control.settings(points))


def _most(more: Added) -> np.ndarray:
    """`Growth.most`."""
    if more.headroom is None:
        return np.full(1, np.inf)
    with np.errstate(all="ignore"):
        return np.where(more.transfer > 0, np.maximum(more.headroom, 0) / more.transfer, np.inf)


class _Layout(NamedTuple):
    """Lays arrays out with a row for each point in each case, cases outermost. A single row serves all."""

    cases: int
    points: int

    def by_point(self, array: np.ndarray) -> np.ndarray:
        """Lay out an array that has a row for each point."""
        return array if self.points == 1 or self.cases == 1 else np.tile(array, (self.cases, 1))

    def by_case(self, array: np.ndarray) -> np.ndarray:
        """Lay out an array that has a row for each case."""
        return array if self.points == 1 or len(array) == 1 else np.repeat(array, self.points, axis=0)

    def by_both(self, arrays: Sequence[np.ndarray]) -> np.ndarray:
        """Lay out an array for each case, or one for all. Each has a row for each point, or is one row."""
        if len(arrays) > 1:
            return np.concatenate([np.broadcast_to(each, (self.points, each.shape[-1])) for each in arrays])
        (array,) = arrays
        return self.by_point(array) if array.ndim == 2 else array[None]


def conditions(system: System, points: Points, cases: Sequence[Outage]) -> tuple[Scenarios, Growth]:
    """Each point in each case, cases outermost, for the kernels. The cases must have the same `Grids.after`.

    A loading of 1 there is the study's `loading_scale`.
    """
    rows = _Layout(len(cases), len(points.p))
    injected = _injected(system, points, cases)
    more = {case: added(Numbers(system), case, given, 1.0) for case, given in injected.items()}
    # If only branches are lost, the intact network's injections serve every case.
    kinds = [INTACT] if injected.keys() == {INTACT} else [alike(case) for case in cases]
    limits = _regulator_limits(system, points, kinds if system.regulation.is_plain else cases, rows)

    scenarios = Scenarios(
        power=rows.by_both([injected[case].p + 1j * injected[case].q for case in kinds]),
        magnitude=rows.by_point(system.control.set_points(points)),
        phase=rows.by_point(points.voltage / np.abs(points.voltage)),
        acting=limits.acting,
        ratio=rows.by_point(system.grids.factors(points.ratio)),
        susceptance=rows.by_point(points.susceptance * system.control.is_stepped),
        outage=rows.by_case(_branches_out(cases)),
        dead=rows.by_case(~np.array([live_nodes(system, case) for case in kinds])),
    )
    growth = Growth(
        power=rows.by_both([more[case].p + 1j * more[case].q for case in kinds]),
        low=limits.low,
        high=limits.high,
        loads=system.loads.dependent_growth,
        vm_min=system.loads.vm_min,
        most=rows.by_both([_most(more[case]) for case in kinds]),
    )
    return scenarios, growth


def _regulator_limits(system: System, points: Points, cases: Sequence[Outage], rows: _Layout) -> RegulatorLimits:
    """The limits in `rows`. Those of a slow regulator are counted from the step that it sits on."""
    of_case = {case: regulator_limits(system, case) for case in dict.fromkeys(cases)}
    acting = np.array([of_case[case].acting for case in cases])
    low = np.array([of_case[case].low for case in cases])
    high = np.array([of_case[case].high for case in cases])
    if not system.regulation.has_slow:
        return RegulatorLimits(rows.by_case(acting), rows.by_case(low), rows.by_case(high))
    steps = _steps(system, points)
    is_slow = ~system.regulation.is_fast  # one that is stored outside its range may stay there
    low_from_step = rows.by_both([np.where(is_slow & (each > steps), 0.0, each - steps) for each in low])
    high_from_step = rows.by_both([np.where(is_slow & (each < steps), 0.0, each - steps) for each in high])
    return RegulatorLimits(rows.by_case(acting), low_from_step, high_from_step)


def _branches_out(cases: Sequence[Outage]) -> np.ndarray:
    """`Scenarios.outage`, with a row for each case."""
    branches = np.full((len(cases), max(2, *(len(case.branches) for case in cases))), -1)
    for row, case in zip(branches, cases, strict=True):
        row[: len(case.branches)] = case.branches
    return branches


def batches(system: System, points: Points, cases: Sequence[Outage]) -> Iterator[list[Outage]]:
    """The cases in their order, as many at a time as the engine should take."""
    size = max(1, max(64, _CHUNK // system.grid.nodes) // len(points.p))
    for _, same_grid in groupby(cases, system.grids.after):
        run = list(same_grid)
        yield from (run[first : first + size] for first in range(0, len(run), size))


def trace(
    system: System, points: Points, batch: Sequence[Outage], target: float = np.inf, weakness: bool = False
) -> Ends:
    """Where the curve of each row of `conditions` ends, or that it reaches `target`."""
    scale = system.loading_scale
    ends = grid.margins(system.grids.after(batch[0]), *conditions(system, points, batch), target / scale, weakness)
    return ends._replace(margin=np.where(ends.margin == target / scale, target, ends.margin * scale))


def curve(system: System, point: Points, case: Outage, lower_branch: bool) -> Curve:
    """The whole curve of one point in one case."""
    found = grid.curve(system.grids.after(case), *conditions(system, point, [case]), lower_branch)
    return replace(found, margin=found.margin * system.loading_scale, loading=found.loading * system.loading_scale)


def as_reported(margin: ArrayLike, stop: ArrayLike) -> np.ndarray:
    """A user is shown NaN for a curve that stalled, and -1 for one without any solution."""
    return np.select([np.equal(stop, Stop.STALLED), np.equal(stop, Stop.NO_SOLUTION)], [np.nan, -1.0], margin)


def margins(system: System, points: Points, cases: Sequence[Outage] = (INTACT,), target: float = np.inf) -> np.ndarray:
    """(cases, points): the margin, or `target` where it is at least that. For a stalled curve, a lower bound."""
    ends = [trace(system, points, batch, target).margin for batch in batches(system, points, cases)]
    return np.concatenate(ends).reshape(len(cases), -1)


def worst_margin(system: System, points: Points) -> np.ndarray:
    """(points,): the least margin over the study's `governed_cases`, `as_reported`."""
    ends = [trace(system, points, batch) for batch in batches(system, points, system.study.governed_cases)]
    margin = np.concatenate([each.margin for each in ends]).reshape(-1, len(points.p))
    stop = np.concatenate([each.stop for each in ends]).reshape(margin.shape)
    return as_reported(margin, stop)[margin.argmin(axis=0), np.arange(len(points.p))]


def states(system: System, points: Points, batch: Sequence[Outage], loading: float = 0.0) -> CaseStates:
    """The power flow of each row of `conditions`, on the upper branch of its curve."""
    scenarios, growth = conditions(system, points, batch)
    found = grid.states(system.grids.after(batch[0]), scenarios, growth, loading / system.loading_scale)
    return with_flows(system, points, batch, scenarios, found)


def states_at(system: System, point: Points, batch: Sequence[Outage], loadings: np.ndarray) -> CaseStates:
    """As `states`, for one point and with a positive loading for each case. Each case's growth is scaled to that."""
    scenarios, growth = conditions(system, point, batch)
    furthest = loadings.max()
    share = (loadings / furthest)[:, None]
    growth = growth._replace(power=growth.power * share, loads=growth.loads * share)
    found = grid.states(system.grids.after(batch[0]), scenarios, growth, furthest / system.loading_scale)
    return with_flows(system, point, batch, scenarios, found)


def with_flows(
    system: System, points: Points, batch: Sequence[Outage], scenarios: Scenarios, found: grid.States
) -> CaseStates:
    """The kernels' states for these `conditions`, with the flows and the shortfall that follow from them."""
    by_case = len(batch), len(points.p), -1
    voltage = np.where(scenarios.dead, np.nan, found.voltage)
    power = grid.branch_power(system.grid, voltage, system.grid.ratios(scenarios, found.setting))
    power_by_case = power.reshape(2, *by_case)  # a view
    sent = np.nan_to_num(found.power.real + system.loads.by_voltage(np.abs(voltage))).reshape(by_case)
    injected = _injected(system, points, batch)

    shortfall = np.full((len(batch), len(points.p), 1), -np.inf)
    for k, case in enumerate(batch):
        power_by_case[:, k][:, :, list(case.branches)] = np.nan
        for of_area in shortfalls(Numbers(system), case, injected[alike(case)], sent[k]):
            shortfall[k] = np.maximum(shortfall[k], of_area)
    setting = found.setting + np.tile(_steps(system, points), (len(batch), 1))
    return CaseStates(voltage, power[0], power[1], setting, found.bound, found.converged, shortfall.ravel())
