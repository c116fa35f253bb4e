"""The margin to voltage collapse: for a batch of scenarios, or for one with its whole curve."""

import functools
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from vscopf.engine.grid.attempts import PAST_A_DIP, SHORT_STEP, Recorder, trace_all
from vscopf.engine.grid.model import Grid, Growth, Scenarios, count
from vscopf.engine.grid.powerflow import branch_power, power_flow
from vscopf.engine.grid.tracer import track
from vscopf.engine.grid.tracer.track import Ends, Method, Track
from vscopf.engine.grid.work import DEAD, LOADING, MAGNITUDE, P_FLOW, Q_FLOW

_AT_THE_END = 2e-7  # of the loading: a recorded point this near to the margin is the end
_EVERY_EVENT = 300  # with more switching nodes than this, locating each event would dominate a curve's time


class Stop(IntEnum):
    """Why a curve ended."""

    NOSE = track.NOSE
    LIMIT_INDUCED = track.LIMIT_INDUCED
    FLOOR = track.FLOOR  # a voltage fell to `Growth.vm_min`; the margin is -1 if it is lower even with next to no load
    EXHAUSTED = track.EXHAUSTED  # at `Growth.most`
    REACHED = track.REACHED  # the target loading
    NO_GROWTH = track.NO_GROWTH  # nothing grows but at the slack; the margin is infinite
    STALLED = track.STALLED  # no step succeeds; the margin is the last loading solved, a lower bound
    NO_SOLUTION = track.NO_SOLUTION  # none was found, even with next to no load; the margin is -1


class States(NamedTuple):
    """Operating points with limits, by scenario. A row that did not converge holds NaN, and a dead node 0."""

    voltage: np.ndarray  # (scenarios, nodes) complex
    power: np.ndarray  # (scenarios, nodes) complex: net injection
    setting: np.ndarray  # (scenarios, regulators)
    bound: np.ndarray  # (scenarios, regulators) int8: as in `Ends`
    converged: np.ndarray  # (scenarios,) bool


@dataclass(frozen=True)
class Curve:
    """One scenario's PV curve."""

    margin: float
    stop: Stop
    weakness: np.ndarray  # (nodes,)
    loading: np.ndarray  # (points,)
    magnitude: np.ndarray  # (points, nodes), NaN at dead nodes
    reference_power: np.ndarray  # (points, reference nodes) complex: the net injection at each
    upper_points: int  # the rest are the lower branch
    events: list[tuple[int, int, int]]  # point, regulator, and its `Ends.bound` from there on


class Collapse(NamedTuple):
    """The point at which one scenario's upper branch ends."""

    margin: float
    stop: Stop
    state: States  # one row
    culprit: int  # the node whose switch causes a limit-induced bifurcation, or that is at its floor; else -1


def margins(
    grid: Grid,
    scenarios: Scenarios,
    growth: Growth,
    target: float = np.inf,
    weakness: bool = False,
    tolerance: float = 1e-8,
) -> Ends:
    """Each scenario's margin, or `target` for those that get that far: the quick test of a required margin.

    A margin that falls short of the target by more than 0.5% of the load is located to about 1% of its shortfall.
    """
    return _within_most(grid, scenarios, growth, Method(target=float(target), tolerance=float(tolerance)), weakness)


def states(grid: Grid, scenarios: Scenarios, growth: Growth, loading: float = 0.0) -> States:
    """The point at `loading` on the upper branch of each curve. At 0 it is the power flow with the limits."""
    method, without_floors = Method(target=float(loading), tolerance=1e-10), growth._replace(vm_min=np.zeros((1, 0)))
    ends = trace_all(grid, scenarios, without_floors, method, point=True)
    reached = ends.stop == track.REACHED
    if not reached.all():
        ends.voltage[~reached] = ends.power[~reached] = complex(np.nan, np.nan)
        ends.setting[~reached] = np.nan
    return States(ends.voltage, ends.power, ends.setting, ends.bound, reached)


def collapse(grid: Grid, scenario: Scenarios, growth: Growth) -> Collapse:
    """Trace one scenario to its end, without keeping the curve."""
    ends = _within_most(grid, scenario, growth, Method(), point=True)
    (stop,) = map(Stop, ends.stop)
    culprit = int(grid.plan.order[ends.culprit[0]]) if stop in (Stop.LIMIT_INDUCED, Stop.FLOOR) else -1
    state = States(ends.voltage, ends.power, ends.setting, ends.bound, ends.margin > -1)
    return Collapse(float(ends.margin[0]), stop, state, culprit)


def curve(grid: Grid, scenario: Scenarios, growth: Growth, lower_branch: bool = False) -> Curve:
    """Trace one scenario in steps short enough to plot."""
    if count(*scenario, *growth) != 1:
        raise ValueError("a curve is traced for one scenario at a time")
    points: list[tuple[float, np.ndarray, np.ndarray, np.ndarray]] = []
    references = grid.place[grid.reference]

    def record(t: Track, lane: int, first: bool) -> None:
        loading = t.work.lane[0, LOADING, lane]
        if first:  # a curve that goes on after a dip keeps its upper branch so far
            just_before = [k for k, point in enumerate(points) if abs(loading - PAST_A_DIP - point[0]) < _AT_THE_END]
            del points[just_before[0] + 1 if just_before else 0 :]
        if first or loading >= t.method.start - 1e-6:
            dead = t.work.power[grid.place, DEAD, lane]
            magnitude = np.where(dead, np.nan, t.work.voltage[grid.place, MAGNITUDE, lane])
            bound = t.bound * (growth.high[0] - growth.low[0] > t.devices.leeway)
            power = t.work.power[references, P_FLOW, lane] + 1j * t.work.power[references, Q_FLOW, lane]
            points.append((loading, magnitude, bound, power))

    every_event = int((grid.held(scenario.acting) & ~grid.slack).sum()) <= _EVERY_EVENT
    method = Method(max_length=SHORT_STEP, every_event=every_event, every_point=True, lower_branch=bool(lower_branch))
    ends = _within_most(grid, scenario, growth, method, weakness=True, record=record)
    margin = float(ends.margin[0])
    loading = np.array([point[0] for point in points])
    magnitude = np.reshape([point[1] for point in points], (-1, grid.nodes))
    bounds = np.reshape([point[2] for point in points], (len(points), len(grid.terminals)))
    changes = np.argwhere(np.diff(bounds, axis=0, prepend=0))
    at_end = np.flatnonzero(np.abs(loading - margin) < _AT_THE_END * max(1, margin))
    return Curve(
        margin=margin,
        stop=Stop(ends.stop[0]),
        weakness=ends.weakness[0],
        loading=loading,
        magnitude=magnitude,
        reference_power=np.reshape([point[3] for point in points], (-1, len(references))),
        upper_points=int(at_end[-1]) + 1 if len(at_end) else len(loading),
        events=[(int(point), int(k), int(bounds[point, k])) for point, k in changes],
    )


@functools.cache
def warm_up() -> None:
    """Compile or load every kernel now, so that a clock started afterwards does not count that."""
    grid = Grid(np.array([[0, 1]]), np.array([[-1j, 1j, 1j, -1j]]), np.zeros(2), np.array([True, False]))
    ones = np.ones((1, 2))
    scenario = Scenarios(-0.1 * ones, ones, ones, np.ones((1, 0), bool))
    branch_power(grid, power_flow(grid, scenario).voltage, scenario.ratio)
    states(grid, scenario, Growth(scenario.power, ones[:, :0], ones[:, :0]))


def _within_most(
    grid: Grid,
    scenarios: Scenarios,
    growth: Growth,
    method: Method,
    weakness: bool = False,
    point: bool = False,
    record: Recorder | None = None,
) -> Ends:
    """`trace_all`, with each curve cut off at its `Growth.most`."""
    most = growth.most[:, 0]
    if most.min() >= method.target:
        return trace_all(grid, scenarios, growth, method, weakness, point, record)
    nearer = method._replace(target=min(method.target, float(most.max())), exact=method.target == np.inf)
    ends = trace_all(grid, scenarios, growth, nearer, weakness, point, record)
    ends.stop[(ends.margin >= most) & (most < method.target)] = Stop.EXHAUSTED
    return ends._replace(margin=np.minimum(ends.margin, most))
