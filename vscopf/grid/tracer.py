"""The continuation kernel. Each lane follows its own curve, and takes the next scenario when that ends.

A round is one Newton iteration in every lane, then one decision a lane. A step moves along the tangent (the
predictor) and is corrected with one quantity *pinned*: the *guide*, the voltage or angle that moves fastest, which
carries the step round the nose; or a node's room, which lands it exactly on a limit event; or the loading. Where
many events crowd into a step it *leaps* instead: the loading is fixed and nodes switch as Newton converges.

Along a curve the loading rises while the Jacobian's determinant keeps the sign it started with. A switch that
changes that sign is therefore a limit-induced bifurcation.
"""

from typing import Any, NamedTuple

import numpy as np

from vscopf.grid import newton
from vscopf.grid.lanes import WIDTH, call_python, inline, kernel, store
from vscopf.grid.limits import BOUND, Q_MAX, Q_MIN, SET_POINT, next_event, overrun, room, switch, switch_ahead
from vscopf.grid.model import Scenarios, Wiring
from vscopf.grid.newton import (
    ACTIVE,
    ADVANCE,
    CORRECTION,
    DEAD,
    DETERMINANT_SIGN,
    FREE,
    LOADING,
    MAGNITUDE,
    MOVING,
    Q_LIMITED,
    RESIDUAL,
    TANGENT,
    Work,
    own,
)
from vscopf.grid.plan import Plan

NOSE, LIMIT_INDUCED, REACHED, NO_GROWTH, STALLED, NO_SOLUTION = range(6)  # why a curve ends
_START, _LEAP, _TO_GUIDE, _TO_EVENT, _TO_TARGET, _RESUME = range(6)  # what a lane is doing
_SAVED_Q, _SAVED_BOUND = 4, 5  # fields of `saved`, after a copy of the voltage's four

_START_ITERATIONS, _LEAP_ITERATIONS, _STEP_ITERATIONS = 60, 10, 8
_MAX_STEPS = 2000  # and a few more for each node that can switch
_SHORTEST = 1e-9

STATE = np.dtype(
    [(name, np.int64) for name in ("scenario", "phase", "iterations", "steps", "guide", "axis", "event", "ended")]
    + [
        (name, np.float64)
        for name in (
            "saved_loading",
            "sign",  # of the determinant where the loading rises
            "direction",  # +1 while the loading rises, else -1
            "heading",  # the sign of the guide's movement
            "slope",  # loading per unit of the guide's movement, at the saved point
            "reach",  # the longest step allowed now
            "stride",  # the guide's movement as predicted
            "travel",  # the guide's movement so far
            "sense",  # of the pinned event
            "residual",  # of the iteration before
        )
    ]
)
State = Any  # one record of that type


class Job(NamedTuple):
    """What to trace, and where the answers go."""

    growth: np.ndarray  # (·, nodes) complex
    q_min: np.ndarray  # (·, nodes)
    q_max: np.ndarray
    nodes: np.ndarray  # those that may switch, in elimination order
    start: float  # loading
    target: float  # stop on reaching this loading
    tolerance: float  # of the mismatch
    longest: float  # step, in radians or relative voltage
    crowd: int  # leap if a step holds more events than this
    lower_branch: bool
    watch: int  # call back for this reason (newton.POINT, newton.END) and later ones
    margin: np.ndarray  # (scenarios,)
    stop: np.ndarray  # (scenarios,)
    voltage: np.ndarray  # this and the next two: the point at the target, (scenarios, nodes), or no columns if unwanted
    power: np.ndarray
    bound: np.ndarray


class Tracer(NamedTuple):
    """A thread's whole state."""

    work: Work
    job: Job
    limits: np.ndarray  # per node: see `limits`
    saved: np.ndarray  # per node: the last point accepted
    size: int  # nodes that are not slack


@inline
def _slack(t: Tracer) -> float:
    """A limit counts as passed only beyond what a converged point can be wrong by."""
    return 20 * t.job.tolerance


@inline
def _begin(t: Tracer, order: np.ndarray, s: State, lane: int) -> None:
    job, work, limits = t.job, t.work, t.limits
    for i, node in enumerate(order):
        growth = 0j if work.power[i, DEAD, lane] else job.growth[own(job.growth, s.scenario), node]
        work.power[i, newton.P_GROWTH, lane], work.power[i, newton.Q_GROWTH, lane] = growth.real, growth.imag
        work.power[i, Q_LIMITED, lane] = limits[i, BOUND, lane] = 0.0
    for i in job.nodes:
        dead = work.power[i, DEAD, lane]
        limits[i, Q_MIN, lane] = -np.inf if dead else job.q_min[own(job.q_min, s.scenario), order[i]]
        limits[i, Q_MAX, lane] = np.inf if dead else job.q_max[own(job.q_max, s.scenario), order[i]]
        limits[i, SET_POINT, lane] = work.voltage[i, MAGNITUDE, lane]
        if not work.voltage[i, FREE, lane] and limits[i, Q_MAX, lane] - limits[i, Q_MIN, lane] <= _slack(t):
            work.voltage[i, FREE, lane] = 1.0  # no range, so no control of the voltage
            work.power[i, Q_LIMITED, lane] = limits[i, Q_MAX, lane]
    work.lane[0, LOADING, lane] = job.start
    s.phase, s.iterations, s.steps, s.ended = _START, 0, 0, False
    s.direction, s.reach, s.residual = 1.0, job.longest, np.inf


@inline
def _conclude(t: Tracer, s: State, lane: int, stop: int, margin: float) -> None:
    """Record the end of the upper branch. The lane goes on only to trace the lower one."""
    turning = not s.ended and stop in (NOSE, LIMIT_INDUCED)
    if not s.ended:
        t.job.margin[s.scenario], t.job.stop[s.scenario], s.ended = margin, stop, True
        if t.job.watch <= newton.END:
            call_python(t.work.callback, newton.END, lane)
    if not (turning and t.job.lower_branch):
        t.work.lane[0, ACTIVE, lane] = 0.0


@inline
def _accept(t: Tracer, s: State, lane: int) -> None:
    for i in range(t.size):
        for field in range(4):
            t.saved[i, field, lane] = t.work.voltage[i, field, lane]
    for i in t.job.nodes:
        t.saved[i, _SAVED_Q, lane] = t.work.power[i, Q_LIMITED, lane]
        t.saved[i, _SAVED_BOUND, lane] = t.limits[i, BOUND, lane]
    s.saved_loading = t.work.lane[0, LOADING, lane]
    if t.job.watch <= newton.POINT:
        call_python(t.work.callback, newton.POINT, lane)


@inline
def _retreat(t: Tracer, s: State, lane: int, reach: float) -> None:
    """Go back to the last point accepted, to try a shorter step."""
    for i in range(t.size):
        for field in range(4):
            t.work.voltage[i, field, lane] = t.saved[i, field, lane]
    for i in t.job.nodes:
        t.work.power[i, Q_LIMITED, lane] = t.saved[i, _SAVED_Q, lane]
        t.limits[i, BOUND, lane] = t.saved[i, _SAVED_BOUND, lane]
    t.work.lane[0, LOADING, lane] = s.saved_loading
    s.phase, s.reach = _RESUME, reach


@inline
def _push(t: Tracer, s: State, lane: int, advance: float) -> None:
    """Have this round's move apply the correction and change the loading by `advance`."""
    t.work.lane[0, MOVING, lane], t.work.lane[0, ADVANCE, lane] = 1.0, advance
    step = t.work.step
    s.travel += s.heading * (step[s.guide, CORRECTION + s.axis, lane] + advance * step[s.guide, TANGENT + s.axis, lane])
    s.iterations += 1


@inline
def _fastest(t: Tracer, lane: int) -> tuple[int, int, float]:
    """The node, the axis (0 angle, 1 magnitude) and the size of the tangent's largest part."""
    node, axis, speed = 0, 0, 0.0
    for i in range(t.size):
        turn = abs(t.work.step[i, TANGENT, lane])
        rise = abs(t.work.step[i, TANGENT + 1, lane]) * t.work.voltage[i, FREE, lane]
        if max(turn, rise) > speed:
            node, axis, speed = i, int(rise > turn), max(turn, rise)
    return node, axis, speed


@inline
def _predict(t: Tracer, s: State, lane: int) -> None:
    """Leave an accepted point along its tangent: a full step, or up to the first event or the target."""
    job, work = t.job, t.work
    loading = work.lane[0, LOADING, lane]
    s.steps += 1
    if loading >= job.target - 1e-12 and not s.ended:
        return _conclude(t, s, lane, REACHED, job.target)
    if s.reach < _SHORTEST or s.steps > _MAX_STEPS + 8 * len(job.nodes) or (s.ended and loading < job.start):
        return _conclude(t, s, lane, STALLED, loading)

    s.guide, s.axis, speed = _fastest(t, lane)
    still = speed < 1e-13  # no voltage moves, though a generator's reactive output may
    s.slope = s.direction if still else s.direction / speed
    reach = 1e12 if still else s.reach
    to_target = (job.target - loading) / s.slope if s.slope > 0 else np.inf
    s.event, s.sense, to_event, crowd = next_event(
        work, t.limits, job.nodes, lane, s.slope, min(reach, to_target), _slack(t)
    )
    if still and s.event < 0:
        return _conclude(t, s, lane, REACHED if job.target < np.inf else NO_GROWTH, job.target)
    if s.event >= 0 and (still or room(work, t.limits, s.event, lane, s.sense) <= _slack(t)):
        work.lane[0, LOADING, lane] += to_event * s.slope if still else 0.0
        return _cross(t, s, lane)

    s.heading = np.sign(s.slope * work.step[s.guide, TANGENT + s.axis, lane])
    s.stride, s.travel, s.iterations, s.residual = min(reach, to_target), 0.0, 0, np.inf
    if crowd > job.crowd:
        s.phase = _LEAP
        switch_ahead(work, t.limits, job.nodes, lane, s.stride * s.slope, _slack(t))
    elif s.event >= 0:
        s.phase, s.stride = _TO_EVENT, to_event
    else:
        s.phase = _TO_TARGET if to_target <= reach else _TO_GUIDE
    return _push(t, s, lane, s.stride * s.slope)


@inline
def _cross(t: Tracer, s: State, lane: int) -> None:
    """Switch the node whose event the lane has come to."""
    switch(t.work, t.limits, s.event, lane, s.sense)
    _accept(t, s, lane)
    s.phase = _RESUME


@inline
def _resume(t: Tracer, s: State, lane: int) -> bool:
    """With a fresh tangent after a switch or a retreat: see which way the curve goes on."""
    s.direction = s.sign * t.work.lane[0, DETERMINANT_SIGN, lane]
    if s.direction < 0 and not s.ended:
        _conclude(t, s, lane, LIMIT_INDUCED, s.saved_loading)
    return True


@inline
def _settle(t: Tracer, s: State, lane: int) -> bool:
    """An iteration at fixed loading in which nodes switch freely; True once it ends in an accepted point."""
    work, job, starting = t.work, t.job, s.phase == _START
    residual, sign = work.lane[0, RESIDUAL, lane], work.lane[0, DETERMINANT_SIGN, lane]
    failed = s.iterations >= (_START_ITERATIONS if starting else _LEAP_ITERATIONS) or not residual < 1e6
    failed = failed or _collapsed(t, lane)
    if not failed and residual < job.tolerance and not overrun(work, t.limits, job.nodes, lane, _slack(t)):
        if starting:
            s.sign = sign
        failed = sign * s.sign != s.direction
        if not failed:
            _accept(t, s, lane)
            s.reach = min(job.longest, 1.5 * s.reach)
            return True
    if failed and starting:
        _conclude(t, s, lane, NO_SOLUTION, np.nan)
    elif failed:
        _retreat(t, s, lane, s.stride / 2)
    else:
        # Far from a solution the reactive outputs mean nothing yet.
        if not starting or residual < 1e5 * job.tolerance:
            switch_ahead(work, t.limits, job.nodes, lane, 0.0, _slack(t))
        _push(t, s, lane, 0.0)
    return False


@inline
def _collapsed(t: Tracer, lane: int) -> bool:
    return newton.lowest(t.work, lane) < newton.COLLAPSED


@inline
def _pinned_advance(t: Tracer, s: State, lane: int) -> tuple[float, float]:
    """The change of loading that puts the pinned quantity where it belongs, and how far off that is now."""
    step = t.work.step
    if s.phase == _TO_TARGET:
        return 0.0, 0.0
    if s.phase == _TO_GUIDE:
        return -step[s.guide, CORRECTION + s.axis, lane] / step[s.guide, TANGENT + s.axis, lane], 0.0
    gap = s.sense * room(t.work, t.limits, s.event, lane, s.sense)
    return (gap - step[s.event, CORRECTION + 1, lane]) / step[s.event, TANGENT + 1, lane], abs(gap)


@inline
def _correct(t: Tracer, s: State, lane: int) -> bool:
    """An iteration of the corrector; True once it ends in an accepted point."""
    advance, gap = _pinned_advance(t, s, lane)
    residual = t.work.lane[0, RESIDUAL, lane] + gap
    if residual < t.job.tolerance:
        return _arrive(t, s, lane)
    if s.iterations >= _STEP_ITERATIONS or not residual < s.residual:
        _retreat(t, s, lane, s.stride / 2)
    else:
        s.residual = residual
        _push(t, s, lane, advance)
    return False


@inline
def _arrive(t: Tracer, s: State, lane: int) -> bool:
    """Judge a corrected point: off the curve, beyond an event, at or beyond the nose, or simply the next point."""
    work, job = t.work, t.job
    loading, sign = work.lane[0, LOADING, lane], work.lane[0, DETERMINANT_SIGN, lane]
    pace = s.heading * work.step[s.guide, TANGENT + s.axis, lane]
    slope, direction = 1 / pace, np.sign(pace)
    turned = direction != s.direction
    strayed = not 0 < s.travel < 2 * s.reach or abs(pace) < 0.3 * _fastest(t, lane)[2] or _collapsed(t, lane)
    if strayed or (not turned and sign * s.sign != direction):
        _retreat(t, s, lane, s.stride / 2)
        return False

    # Near the nose the slope falls linearly, so two slopes say how far off it is and what loading is left.
    ahead = slope * s.travel / (s.slope - slope) if slope < s.slope and not s.ended else np.inf
    left = abs(slope * ahead) / 2
    at_nose = left < 1e-7 * max(1.0, loading) and abs(slope) < 1e-2 * max(1.0, loading)
    if turned and not s.ended and not at_nose:
        _retreat(t, s, lane, min(s.travel + ahead, s.stride * (1.0 if s.phase == _TO_GUIDE else 0.9)))
        return False
    if loading > job.target + 1e-12 and job.voltage.size and not turned:  # the point is wanted at the target itself
        s.phase, s.iterations, s.residual = _TO_TARGET, 1, np.inf
        _push(t, s, lane, job.target - loading)
        return False
    if overrun(work, t.limits, job.nodes, lane, _slack(t)):
        _back_to_event(t, s, lane, slope)
        return False

    s.sign, s.direction = sign * direction, direction  # twin feeders turn together and leave the sign as it was
    if s.phase == _TO_EVENT and not at_nose:
        _cross(t, s, lane)
        return False
    _accept(t, s, lane)
    s.reach = min(job.longest, ahead, s.reach * (2.0 if s.iterations <= 3 else 1.0))
    if at_nose:
        s.reach = job.longest
        _conclude(t, s, lane, NOSE, loading + left)
    return True


@inline
def _back_to_event(t: Tracer, s: State, lane: int, slope: float) -> None:
    """Pin the earliest event that the step passed without the predictor seeing it."""
    s.event, s.sense, _, _ = next_event(t.work, t.limits, t.job.nodes, lane, slope, 0.0, _slack(t))
    s.steps += 1
    if s.event < 0 or s.phase == _TO_EVENT and s.iterations > _STEP_ITERATIONS // 2:
        _retreat(t, s, lane, s.stride / 2)
    else:
        s.iterations = _STEP_ITERATIONS // 2 if s.phase == _TO_EVENT else 1
        s.phase, s.residual = _TO_EVENT, np.inf
        _push(t, s, lane, _pinned_advance(t, s, lane)[0])


@inline
def _deliver(t: Tracer, order: np.ndarray, held: np.ndarray, scenario: int, lane: int) -> None:
    """Hand over the point at the target. A node without a reactive range counts as on the limit its voltage implies."""
    job, limits = t.job, t.limits
    newton.read_lane(order, t.work, lane, job.voltage[scenario], job.power[scenario])
    for i in job.nodes:
        bound = limits[i, BOUND, lane]
        if not bound and t.work.voltage[i, FREE, lane] and held[own(held, scenario), order[i]]:
            bound = 1.0 if t.work.voltage[i, MAGNITUDE, lane] <= limits[i, SET_POINT, lane] else -1.0
        job.bound[scenario, order[i]] = bound


@kernel("the continuation power flow")
def trace(
    plan: Plan, wiring: Wiring, scenarios: Scenarios, t: Tracer, states: np.ndarray, first: int, stop: int
) -> None:
    """Trace scenarios `first` to `stop`."""
    work, waiting = t.work, first
    store(work.lane, 0, ACTIVE, 0)
    while True:
        running = 0
        for lane in range(WIDTH):
            if not work.lane[0, ACTIVE, lane] and waiting < stop:
                states[lane].scenario = waiting
                newton.fill_lane(plan, wiring, work, scenarios, waiting, lane)
                _begin(t, plan.order, states[lane], lane)
                waiting += 1
            running += work.lane[0, ACTIVE, lane] != 0
        if not running:
            return
        newton.mismatch(plan, work, True)
        newton.solve(plan, work, True)
        store(work.lane, 0, MOVING, 0)
        for lane in range(WIDTH):
            s = states[lane]
            if not work.lane[0, ACTIVE, lane]:
                continue
            if s.phase == _RESUME:
                on_curve = _resume(t, s, lane)
            elif s.phase == _START or s.phase == _LEAP:
                on_curve = _settle(t, s, lane)
            else:
                on_curve = _correct(t, s, lane)
            if on_curve and work.lane[0, ACTIVE, lane]:
                _predict(t, s, lane)
            if s.ended and t.job.voltage.size and t.job.stop[s.scenario] == REACHED:
                _deliver(t, plan.order, scenarios.held, s.scenario, lane)
        newton.move(plan, work, True)
