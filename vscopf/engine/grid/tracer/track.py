"""What the continuation keeps for each lane: its job, its state, its last point, and its answers."""

from typing import Any, NamedTuple

import numpy as np

from vscopf.engine.grid.filling import own, read_lane
from vscopf.engine.grid.lanes import WIDTH, inline
from vscopf.engine.grid.model import Grid, Growth, Scenarios
from vscopf.engine.grid.plan import Plan
from vscopf.engine.grid.tracer import events
from vscopf.engine.grid.work import (
    ACTIVE,
    ADVANCE,
    CORRECTION,
    DEAD,
    FREE,
    GROWS,
    LOADING,
    MAGNITUDE,
    MOVING,
    P_GROWTH,
    Q_GROWTH,
    RESIDUAL,
    TANGENT,
    Work,
)

NOSE, LIMIT_INDUCED, FLOOR, EXHAUSTED, REACHED, NO_GROWTH, STALLED, NO_SOLUTION = range(8)  # why a curve ends
DOUBTFUL = 8  # its start may be on a lower branch. `continuation` settles that, so no caller sees it

# A lane's phase: what its Newton iterations are for.
START = 0  # the power flow at the first loading
TO_LOADING = 1  # a step that ends at a given loading, with devices switching on the way
FOLD_TEST = 2  # one factorisation after such a step: see `loop`
TO_LENGTH = 3  # a step that ends when the continuation parameter has moved by the step length
TO_EVENT = 4  # a step that ends on an event
TO_NOSE = 5  # a step that has passed the nose, and goes back to it
SWITCHED = 6  # one factorisation after an event, for the new tangent

_WHOLE = (
    "scenario",
    "phase",
    "stop",  # why the upper branch ended, or -1
    "slot",  # which of the lane's two saved points is the last one accepted
    "steps",
    "iterations",  # of this step
    "switches",  # made at fixed loading
    "negatives",  # negative pivots at the last point accepted
    "parameter",  # the continuation parameter of this step, as `work.FASTEST` gives it
    "event",  # on which this step ends
)
_REAL = (
    "loading",  # at the last point accepted
    "direction",  # +1 while the loading rises, else -1
    "slope",  # loading per unit of the parameter's movement, at the last point accepted
    "heading",  # the sign of the parameter's movement
    "length",  # of this step, as predicted; this and the next three are movements of the parameter
    "max_length",  # the longest step allowed now
    "to_nose",  # how far off the nose seems to be
    "moved",  # in this step so far
    "size",  # of the correction before this one; infinite if there was none, or devices have switched since
    "sense",  # of the event
    "curvature",  # in the search for a nose: the slope's fall per unit moved,
    "secant_moved",  # and the point from which that is measured
    "secant_slope",
)
LANE_STATE = np.dtype([(name, np.int64) for name in _WHOLE] + [(name, np.float64) for name in _REAL])
LaneState = Any  # one record of that type


class Method(NamedTuple):
    """How to trace."""

    start: float = 0.0  # loading
    target: float = np.inf  # stop on reaching this loading
    tolerance: float = 1e-8  # of the mismatch
    max_length: float = 0.2  # of a step, in radians or relative voltage
    every_event: bool = False  # locate each event, even where one step could take several
    careful: bool = False  # at the start, switch one device at a time
    every_point: bool = False  # solve each point to the tolerance, and call back with it
    lower_branch: bool = False
    exact: bool = False  # locate the end in full, even if that is well short of the target
    wary: bool = True  # stop at a start that is DOUBTFUL


class Ends(NamedTuple):
    """Where each scenario's upper branch ends. An array by node or regulator that is not wanted has no columns."""

    margin: np.ndarray  # (scenarios,) negative where load must be shed
    stop: np.ndarray  # (scenarios,) why it ends
    culprit: np.ndarray  # (scenarios,) at a limit-induced bifurcation or a floor, the node's place
    weakness: np.ndarray  # (scenarios, nodes), as are the next two: how fast each voltage falls at the end
    voltage: np.ndarray
    power: np.ndarray
    setting: np.ndarray  # (scenarios, regulators), as is the next
    bound: np.ndarray  # +1 if it can raise the voltage no further, -1 if it can lower it no further, else 0


class Track(NamedTuple):
    """A thread's whole state."""

    work: Work
    devices: events.Devices
    floors: np.ndarray  # by node that is not slack, or empty
    bound: np.ndarray  # by regulator: as in `Ends`, at the point of a callback
    method: Method
    ends: Ends
    saved: np.ndarray  # (WIDTH, 2, nodes that are not slack, 8): for two points of each lane, `voltage` and `step`
    saved_lane: np.ndarray  # (WIDTH, 2, fields) their part of `Work.lane`


def new_track(grid: Grid, work: Work, growth: Growth, method: Method, ends: Ends) -> Track:
    """For one call of the kernel."""
    plan, size = grid.plan, len(grid.plan.tiny_pivot)
    devices = events.new_devices(grid.held_nodes, leeway=20 * method.tolerance)  # well above the error of a point
    floors = growth.vm_min[0, plan.order[:size]] if growth.vm_min.size else np.empty(0)
    bound = np.zeros(growth.low.shape[1], np.int8)
    return Track(
        work, devices, floors, bound, method, ends, np.empty((WIDTH, 2, size, 8)), np.empty((WIDTH, 2, RESIDUAL))
    )


@inline
def read(t: Track, field: int, lane: int) -> float:
    """One of the lane's figures from this round's iteration."""
    return t.work.lane[0, field, lane]


@inline
def component(t: Track, parameter: int, side: int, lane: int) -> float:
    """A continuation parameter's part of the correction or of the tangent."""
    return t.work.step[parameter // 2, side + parameter % 2, lane]


@inline
def at_target(t: Track, lane: int) -> bool:
    """To within rounding."""
    return abs(read(t, LOADING, lane) - t.method.target) < 1e-14 * (1 + abs(read(t, LOADING, lane)))


@inline
def conclude(t: Track, s: LaneState, lane: int, stop: int, margin: float) -> None:
    """Record the end of the upper branch. The lane goes on only to trace the lower one."""
    turning = s.stop < 0 and stop in (NOSE, LIMIT_INDUCED)
    if s.stop < 0:
        t.ends.margin[s.scenario], t.ends.stop[s.scenario], s.stop = margin, stop, stop
    if not (turning and t.method.lower_branch):
        t.work.lane[0, ACTIVE, lane] = 0.0


@inline
def move(t: Track, s: LaneState, lane: int, advance: float) -> None:
    """Have this round apply the correction, and change the loading by `advance` along the tangent."""
    t.work.lane[0, MOVING, lane], t.work.lane[0, ADVANCE, lane] = 1.0, advance
    s.iterations += 1


@inline
def movement(t: Track, s: LaneState, lane: int, advance: float) -> float:
    """How far that takes the parameter onwards, in the tangent's terms: radians or the logarithm of a voltage."""
    change = component(t, s.parameter, CORRECTION, lane) + advance * component(t, s.parameter, TANGENT, lane)
    return s.heading * (np.log1p(change) if s.parameter % 2 else 2 * np.arctan(change / 2))


@inline
def move_parameter(t: Track, s: LaneState, lane: int, advance: float) -> None:
    """`move`, and add its part along the tangent to `moved`, which has the correction in it already."""
    s.moved += movement(t, s, lane, advance) - movement(t, s, lane, 0.0)
    move(t, s, lane, advance)


@inline
def cross_event(t: Track, s: LaneState, lane: int, advance: float) -> None:
    """Act on the event that the lane has come to."""
    if events.is_floor(t.work, s.event):
        if s.stop < 0:
            t.ends.culprit[s.scenario] = s.event - len(t.work.voltage)
        conclude(t, s, lane, FLOOR, read(t, LOADING, lane))
    else:
        events.switch(t.work, t.devices, s.event, lane, s.sense)
        s.phase = SWITCHED
        move(t, s, lane, advance)


@inline
def fill_growth(t: Track, plan: Plan, growth: Growth, scenario: int, lane: int) -> None:
    """Put a scenario's growth and devices into a lane that `filling.fill_lane` has filled."""
    work, power = t.work, growth.power[own(growth.power, scenario)]
    for i, node in enumerate(plan.order):
        rate = 0j if work.power[i, DEAD, lane] else power[node]
        work.power[i, P_GROWTH, lane], work.power[i, Q_GROWTH, lane] = rate.real, rate.imag
    for k in range(len(work.load)):
        work.load[k, GROWS, lane] = growth.loads[own(growth.loads, scenario), k]
    events.fill(plan, work, t.devices, growth, scenario, lane)


@inline
def save(t: Track, lane: int, slot: int) -> None:
    """Keep the lane's point, with its correction and tangent, so that coming back to it needs no new solve."""
    work, saved = t.work, t.saved[lane, slot]
    for i in range(len(saved)):
        for field in range(4):
            saved[i, field], saved[i, 4 + field] = work.voltage[i, field, lane], work.step[i, field, lane]
    for field in range(RESIDUAL):
        t.saved_lane[lane, slot, field] = work.lane[0, field, lane]
    events.save(work, t.devices, lane, slot)


@inline
def restore(t: Track, lane: int, slot: int) -> None:
    """The inverse of `save`."""
    work, saved = t.work, t.saved[lane, slot]
    for i in range(len(saved)):
        for field in range(4):
            work.voltage[i, field, lane], work.step[i, field, lane] = saved[i, field], saved[i, 4 + field]
    for field in range(RESIDUAL):
        work.lane[0, field, lane] = t.saved_lane[lane, slot, field]
    events.restore(work, t.devices, lane, slot)


@inline
def deliver(t: Track, plan: Plan, scenarios: Scenarios, scenario: int, lane: int) -> None:
    """Write what is wanted of the lane's point into `Ends`."""
    work, ends = t.work, t.ends
    if ends.weakness.size:
        for i in range(t.saved.shape[2]):
            magnitude = work.voltage[i, MAGNITUDE, lane] * work.voltage[i, FREE, lane]
            ends.weakness[scenario, plan.order[i]] = abs(work.step[i, TANGENT + 1, lane]) * magnitude
    if ends.voltage.size:
        read_lane(plan, work, lane, ends.voltage[scenario], ends.power[scenario], ends.setting[scenario])
        acting = scenarios.acting[own(scenarios.acting, scenario)]
        events.report(plan, work, t.devices, acting, lane, ends.bound[scenario])
