"""The margin to voltage collapse: for a batch of scenarios, or for one with its whole curve."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from vscopf.grid import newton, tracer
from vscopf.grid.lanes import WIDTH, table
from vscopf.grid.limits import BOUND
from vscopf.grid.model import Grid, Scenarios, conform, count
from vscopf.grid.powerflow import branch_power, power_flow
from vscopf.grid.tracer import Job, Tracer
from vscopf.grid.workspace import Workspace, in_threads

# Where today's load has no solution, the curve is picked up at the first of these loadings that has one.
_LIGHTER = (-0.1, -0.3, -0.5, -0.75, -0.9, -0.99, -0.9999)
_LEAP_OVER = 2  # events in one step
_UNWATCHED = newton.END + 1
_EXACT_EVENTS = 300  # with more switching nodes than this, locating each event would dominate the time


class Stop(IntEnum):
    """Why a curve ended."""

    NOSE = tracer.NOSE
    LIMIT_INDUCED = tracer.LIMIT_INDUCED
    REACHED = tracer.REACHED  # the target loading
    NO_GROWTH = tracer.NO_GROWTH  # nothing grows but at the slack; the margin is infinite
    STALLED = tracer.STALLED  # no step succeeds; the margin is the last loading solved, a lower bound
    NO_SOLUTION = tracer.NO_SOLUTION  # not even with next to no load; the margin is -1


class Growth(NamedTuple):
    """What changes with the loading λ, and what limits it. Rows are as in `Scenarios`."""

    power: np.ndarray  # (·, nodes) complex: the injection is `Scenarios.power` + λ times this
    q_min: np.ndarray  # (·, nodes): limits of the reactive output that holds a voltage; infinite for none
    q_max: np.ndarray

    def take(self, rows: np.ndarray) -> "Growth":
        """The given scenarios' rows."""
        return Growth(*(array if len(array) == 1 else array[rows] for array in self))


class Margins(NamedTuple):
    """Results by scenario."""

    margin: np.ndarray  # (scenarios,) negative where load must be shed
    stop: np.ndarray  # (scenarios,) values of `Stop`
    weakness: np.ndarray  # (scenarios, nodes) on request: how fast each voltage falls at the end, the fastest 1


class States(NamedTuple):
    """Operating points with reactive limits, by scenario. A row that did not converge holds NaN, and a dead node 0."""

    voltage: np.ndarray  # (scenarios, nodes) complex
    power: np.ndarray  # (scenarios, nodes) complex: net injection
    bound: np.ndarray  # (scenarios, nodes) int8: +1 at Qmax, -1 at Qmin, else 0
    converged: np.ndarray  # (scenarios,) bool


class _Ends(NamedTuple):
    """All that a trace can give: `Margins`, then the arrays of `States`. What was not asked for has no columns."""

    margin: np.ndarray
    stop: np.ndarray
    weakness: np.ndarray
    voltage: np.ndarray
    power: np.ndarray
    bound: np.ndarray


@dataclass(frozen=True)
class Curve:
    """One scenario's PV curve."""

    margin: float
    stop: Stop
    weakness: np.ndarray  # (nodes,)
    loading: np.ndarray  # (points,)
    magnitude: np.ndarray  # (points, nodes), NaN at dead nodes
    upper_points: int  # the rest are the lower branch
    events: list[tuple[int, int, int]]  # point, node, and +1 for reaching Qmax, -1 for Qmin, 0 for release


class _Settings(NamedTuple):
    longest: float  # this and the next four: see `tracer.Job`
    crowd: int
    target: float = np.inf
    tolerance: float = 1e-8
    lower_branch: bool = False
    weakness: bool = False
    state: bool = False
    record: Callable[[Tracer, int], None] | None = None  # called with each accepted point's lane


def margins(
    grid: Grid,
    scenarios: Scenarios,
    growth: Growth,
    target: float = np.inf,
    weakness: bool = False,
    tolerance: float = 1e-8,
) -> Margins:
    """Each scenario's margin, or `target` for those that get that far: the quick test of a required margin.

    The quick test leaps over crowded limit events. It can miss a fold that a switch within the same step undoes.
    """
    crowd = _LEAP_OVER if target < np.inf else _crowd(grid, scenarios, growth)
    ends = _trace(grid, scenarios, growth, _Settings(0.2, crowd, target, tolerance, weakness=weakness))
    return Margins(ends.margin, ends.stop, ends.weakness)


def states(grid: Grid, scenarios: Scenarios, growth: Growth, loading: float = 0.0) -> States:
    """The point at `loading` on the upper branch of each curve. At 0 it is the power flow with reactive limits."""
    starts = (min(loading, 0.0), *(start for start in _LIGHTER if start < loading))
    ends = _trace(grid, scenarios, growth, _Settings(0.2, _LEAP_OVER, loading, 1e-10, state=True), starts)
    reached = ends.stop == tracer.REACHED
    if not reached.all():
        ends.voltage[~reached] = ends.power[~reached] = complex(np.nan, np.nan)
    return States(ends.voltage, ends.power, ends.bound, reached)


def curve(grid: Grid, scenario: Scenarios, growth: Growth, lower_branch: bool = False) -> Curve:
    """Trace one scenario in steps short enough to plot."""
    if count(*scenario, *growth) != 1:
        raise ValueError("a curve is traced for one scenario at a time")
    points: list[tuple[float, np.ndarray, np.ndarray]] = []

    def record(t: Tracer, lane: int) -> None:
        loading = t.work.lane[0, newton.LOADING, lane]
        if loading >= t.job.start - 1e-6:
            bound = t.limits[grid.place, BOUND, lane].astype(np.int8)
            dead = t.work.power[grid.place, newton.DEAD, lane]
            magnitude = np.where(dead, np.nan, t.work.voltage[grid.place, newton.MAGNITUDE, lane])
            points.append((loading, magnitude, bound))

    settings = _Settings(0.03, _crowd(grid, scenario, growth), lower_branch=lower_branch, weakness=True, record=record)
    ends = _trace(grid, scenario, growth, settings)
    loading = np.array([point[0] for point in points])
    magnitude, bounds = (np.array([point[k] for point in points]).reshape(-1, grid.nodes) for k in (1, 2))
    changes = np.argwhere(np.diff(bounds, axis=0, prepend=0))
    at_end = np.flatnonzero(np.abs(loading - ends.margin[0]) < 2e-7 * max(1, ends.margin[0]))
    return Curve(
        margin=float(ends.margin[0]),
        stop=Stop(ends.stop[0]),
        weakness=ends.weakness[0],
        loading=loading,
        magnitude=magnitude,
        upper_points=int(at_end[-1]) + 1 if len(at_end) else len(loading),
        events=[(int(point), int(node), int(bounds[point, node])) for point, node in changes],
    )


@functools.cache
def warm_up() -> None:
    """Compile or load every kernel now, so that a clock started afterwards does not count that."""
    grid = Grid(np.array([[0, 1]]), np.array([[-1j, 1j, 1j, -1j]]), np.zeros(2), np.array([True, False]))
    ones = np.ones((1, 2))
    scenario = Scenarios(-0.1 * ones, ones, ones, grid.slack[None])
    branch_power(grid, power_flow(grid, scenario).voltage, scenario.ratio)
    states(grid, scenario, Growth(scenario.power, -ones, ones))


def _switching(grid: Grid, scenarios: Scenarios, growth: Growth) -> np.ndarray:
    limited = np.isfinite(growth.q_min).any(axis=0) | np.isfinite(growth.q_max).any(axis=0)
    return np.sort(grid.place[limited & scenarios.held.any(axis=0) & ~grid.slack]).astype(np.uint32)


def _crowd(grid: Grid, scenarios: Scenarios, growth: Growth) -> int:
    return grid.nodes if len(_switching(grid, scenarios, growth)) <= _EXACT_EVENTS else _LEAP_OVER


def _weakness(t: Tracer, lane: int) -> np.ndarray:
    voltage = t.work.voltage[:, :, lane]
    fall = np.abs(t.work.step[:, newton.TANGENT + 1, lane]) * voltage[:, newton.MAGNITUDE] * voltage[:, newton.FREE]
    fall[t.size :] = 0
    fastest = fall.max()
    return fall / fastest if 0 < fastest < np.inf else np.zeros_like(fall)


def _trace(
    grid: Grid, scenarios: Scenarios, growth: Growth, settings: _Settings, starts: tuple[float, ...] = (0.0, *_LIGHTER)
) -> _Ends:
    longest, crowd, target, tolerance, lower_branch, weakness, state, record = settings
    scenarios = grid.checked(scenarios)
    growth = Growth(*conform(growth, (grid.nodes,) * 3, (complex, float, float)))
    total = count(*scenarios, *growth)
    shape = (total, grid.nodes if state else 0)
    ends = _Ends(
        margin=np.empty(total),
        stop=np.empty(total, np.int64),
        weakness=np.zeros((total, grid.nodes if weakness else 0)),
        voltage=np.empty(shape, complex),
        power=np.empty(shape, complex),
        bound=np.zeros(shape, np.int8),
    )
    job = Job(
        *growth,
        nodes=_switching(grid, scenarios, growth),
        start=float(starts[0]),
        target=float(target),
        tolerance=float(max(tolerance, grid.rounding)),
        longest=longest,
        crowd=crowd,
        lower_branch=bool(lower_branch),
        watch=newton.POINT if record else newton.END if weakness else _UNWATCHED,
        margin=ends.margin,
        stop=ends.stop,
        voltage=ends.voltage,
        power=ends.power,
        bound=ends.bound,
    )

    def run(workspace: Workspace, first: int, stop: int) -> None:
        t = Tracer(workspace.work, job, table(grid.nodes, 4), table(grid.nodes, 6), len(grid.plan.tiny_pivot))
        lanes = np.zeros(WIDTH, tracer.STATE)

        def watch(reason: int, lane: int) -> None:
            if reason == newton.POINT and record:
                record(t, lane)
            elif ends.stop[scenario := lanes[lane]["scenario"]] != Stop.NO_SOLUTION:
                ends.weakness[scenario] = _weakness(t, lane)[grid.place]

        workspace.watcher = watch
        tracer.trace(grid.plan, grid.wiring, scenarios, t, lanes, first, stop)

    in_threads(grid, total, 30 if target > 0.5 else 6, run)
    lost = np.flatnonzero(ends.stop == tracer.NO_SOLUTION)
    ends.margin[lost] = -1.0
    if len(lost) and len(starts) > 1:
        again = _trace(grid, scenarios.take(lost), growth.take(lost), settings, starts[1:])
        for whole, part in zip(ends, again, strict=True):
            whole[lost] = part
    return ends
