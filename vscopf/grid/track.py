"""What the continuation keeps for each lane: its job, its state, its last point, and its answers."""

from typing import Any, NamedTuple

import numpy as np

from vscopf.grid import newton
from vscopf.grid.lanes import WIDTH, inline
from vscopf.grid.limits import BOUND, Q_MAX, Q_MIN, SET_POINT, Limits
from vscopf.grid.model import Growth, Scenarios
from vscopf.grid.newton import DEAD, FREE, MAGNITUDE, Q_LIMITED, Q_NEEDED, TANGENT, Work, own

_STEP, _Q_LIMITED, _Q_NEEDED, _BOUND, _FIELDS = 4, 8, 9, 10, 11  # fields of a saved node, after its voltage's four

_WHOLE = (
    "scenario",
    "phase",  # what the lane is doing: see `tracer`
    "stop",  # why the upper branch ended, or -1
    "slot",  # which of the lane's two saved points is the last one accepted
    "steps",
    "iterations",  # of this step
    "switches",  # made at fixed loading
    "negatives",  # negative pivots at the last point accepted
    "guide",  # of this step, as `newton.GUIDE` gives it
    "event",  # the node whose switch is pinned
)
_REAL = (
    "loading",  # at the last point accepted
    "direction",  # +1 while the loading rises, else -1
    "slope",  # loading per unit of the guide's movement, at the last point accepted
    "heading",  # the sign of the guide's movement
    "reach",  # the longest step allowed now; this and the next four are movements of the guide
    "ahead",  # how far off the nose seems to be
    "stride",  # this step as predicted
    "travel",  # this step so far
    "size",  # of the correction before this one; infinite if there was none, or nodes have switched since
    "sense",  # of the pinned switch
    "bend",  # in the search for a nose: the slope's fall per unit of travel,
    "known_travel",  # and the point from which that is measured
    "known_slope",
)
STATE = np.dtype([(name, np.int64) for name in _WHOLE] + [(name, np.float64) for name in _REAL])
State = Any  # one record of that type


class Method(NamedTuple):
    """How to trace."""

    start: float = 0.0  # loading
    target: float = np.inf  # stop on reaching this loading
    tolerance: float = 1e-8  # of the mismatch
    longest: float = 0.2  # step, in radians or relative voltage
    leaps: bool = True  # take crowded limit events in one step
    careful: bool = False  # at the start, switch one node at a time
    every_point: bool = False  # solve each point to the tolerance, and call back with it
    lower_branch: bool = False


class Ends(NamedTuple):
    """Where each scenario's upper branch ends. An array by node that is not wanted has no columns."""

    margin: np.ndarray  # (scenarios,)
    stop: np.ndarray  # (scenarios,)
    culprit: np.ndarray  # (scenarios,) at a limit-induced bifurcation, the place of the node that causes it
    weakness: np.ndarray  # (scenarios, nodes), as are the rest
    voltage: np.ndarray
    power: np.ndarray
    bound: np.ndarray


class Track(NamedTuple):
    """A thread's whole state."""

    work: Work
    limits: Limits
    method: Method
    ends: Ends
    saved: np.ndarray  # (WIDTH, 2, nodes that are not slack, fields): two points for each lane
    saved_lane: np.ndarray  # (WIDTH, 2, fields) their part of `Work.lane`


def new_track(work: Work, size: int, nodes: np.ndarray, method: Method, ends: Ends) -> Track:
    """For `size` nodes that are not slack, of which `nodes` may switch."""
    limits = Limits(nodes, np.zeros((size, 4, WIDTH)), 20 * method.tolerance)
    saved, saved_lane = np.empty((WIDTH, 2, size, _FIELDS)), np.empty((WIDTH, 2, newton.RESIDUAL))
    return Track(work, limits, method, ends, saved, saved_lane)


@inline
def fill_growth(t: Track, order: np.ndarray, growth: Growth, scenario: int, lane: int) -> None:
    """Put a scenario's growth and limits into a lane that `newton.fill_lane` has filled."""
    work, table = t.work, t.limits.table
    power = growth.power[own(growth.power, scenario)]
    q_min, q_max = growth.q_min[own(growth.q_min, scenario)], growth.q_max[own(growth.q_max, scenario)]
    for i, node in enumerate(order):
        rate = 0j if work.power[i, DEAD, lane] else power[node]
        work.power[i, newton.P_GROWTH, lane], work.power[i, newton.Q_GROWTH, lane] = rate.real, rate.imag
        work.power[i, Q_LIMITED, lane] = 0.0
    for i in t.limits.nodes:
        low, high = (-np.inf, np.inf) if work.power[i, DEAD, lane] else (q_min[order[i]], q_max[order[i]])
        table[i, Q_MIN, lane], table[i, Q_MAX, lane] = low, high
        table[i, SET_POINT, lane], table[i, BOUND, lane] = work.voltage[i, MAGNITUDE, lane], 0.0
        if not work.voltage[i, FREE, lane] and high - low <= t.limits.leeway:
            work.voltage[i, FREE, lane] = 1.0  # no range, so no control of the voltage
            work.power[i, Q_LIMITED, lane] = high


@inline
def save(t: Track, lane: int, slot: int) -> None:
    """Keep the lane's point, with its correction and tangent, so that coming back to it needs no new solve."""
    work, saved = t.work, t.saved[lane, slot]
    for i in range(len(saved)):
        for field in range(4):
            saved[i, field], saved[i, _STEP + field] = work.voltage[i, field, lane], work.step[i, field, lane]
    for i in t.limits.nodes:
        saved[i, _Q_LIMITED], saved[i, _Q_NEEDED] = work.power[i, Q_LIMITED, lane], work.power[i, Q_NEEDED, lane]
        saved[i, _BOUND] = t.limits.table[i, BOUND, lane]
    for field in range(newton.RESIDUAL):
        t.saved_lane[lane, slot, field] = work.lane[0, field, lane]


@inline
def restore(t: Track, lane: int, slot: int) -> None:
    """The inverse of `save`."""
    work, saved = t.work, t.saved[lane, slot]
    for i in range(len(saved)):
        for field in range(4):
            work.voltage[i, field, lane], work.step[i, field, lane] = saved[i, field], saved[i, _STEP + field]
    for i in t.limits.nodes:
        work.power[i, Q_LIMITED, lane], work.power[i, Q_NEEDED, lane] = saved[i, _Q_LIMITED], saved[i, _Q_NEEDED]
        t.limits.table[i, BOUND, lane] = saved[i, _BOUND]
    for field in range(newton.RESIDUAL):
        work.lane[0, field, lane] = t.saved_lane[lane, slot, field]


@inline
def free_released(t: Track, lane: int, slot: int) -> bool:
    """Free the voltage of each node that was on a limit at a saved point and is no longer; True if there is one."""
    found = False
    for i in t.limits.nodes:
        if t.saved[lane, slot, i, _BOUND] and not t.work.voltage[i, FREE, lane]:
            t.work.voltage[i, FREE, lane], found = 1.0, True
    return found


@inline
def deliver(t: Track, order: np.ndarray, scenarios: Scenarios, scenario: int, lane: int) -> None:
    """Write what is wanted of the lane's point into `Ends`."""
    work, ends, table = t.work, t.ends, t.limits.table
    if ends.weakness.size:
        for i in range(len(table)):
            magnitude = work.voltage[i, MAGNITUDE, lane] * work.voltage[i, FREE, lane]
            ends.weakness[scenario, order[i]] = abs(work.step[i, TANGENT + 1, lane]) * magnitude
    if ends.voltage.size:
        newton.read_lane(order, work, lane, ends.voltage[scenario], ends.power[scenario])
        held = scenarios.held[own(scenarios.held, scenario)]
        for i in t.limits.nodes:
            bound = table[i, BOUND, lane]
            if held[order[i]] and work.voltage[i, FREE, lane] and not bound:  # no range: the voltage says which limit
                bound = 1.0 if work.voltage[i, MAGNITUDE, lane] <= table[i, SET_POINT, lane] else -1.0
            ends.bound[scenario, order[i]] = bound
