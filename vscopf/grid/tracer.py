"""The continuation kernel. Each lane follows its own curve, and takes the next scenario when that ends.

A round is one Newton iteration in every lane, then one decision a lane. A step moves along the tangent (the
predictor) and is corrected with one quantity *pinned*: the *guide*, the voltage or angle that moves fastest, which
carries the step round the nose; or a node's room, which lands it exactly on a limit event. Where events crowd into
a step, or the target is within it, it *leaps* instead: the loading is pinned, and nodes switch as Newton converges.

The loading rises as long as the Jacobian's determinant keeps its sign. A switch that changes the sign is therefore
a limit-induced bifurcation. A leap could hide a fold that a node's release then undoes, so it is *probed*: the
pivots must also keep their signs with every node free that was on a limit at either end, which is the weakest that
the network can have been on the way.
"""

import numpy as np

from vscopf.grid import newton, track
from vscopf.grid.lanes import WIDTH, call_python, inline, kernel, store
from vscopf.grid.limits import ROUNDING, any_on_lower_limit, next_event, overrun, room, switch, switch_ahead
from vscopf.grid.model import Growth, Scenarios, Wiring
from vscopf.grid.newton import (
    ACTIVE,
    ADVANCE,
    CORRECTION,
    FREE,
    GUIDE,
    LOADING,
    LOWEST,
    MOVING,
    NEGATIVE_PIVOTS,
    RESIDUAL,
    SIZE,
    SPEED,
    TANGENT,
)
from vscopf.grid.plan import Plan
from vscopf.grid.track import State, Track

NOSE, LIMIT_INDUCED, REACHED, NO_GROWTH, STALLED, NO_SOLUTION = range(6)  # why a curve ends
START, _LEAP, _PROBE, _TO_GUIDE, _TO_EVENT, _TO_NOSE, _RESUME = range(7)  # what a lane is doing
_GO_ON, _ACCEPT, _RETREAT = range(3)  # what an iteration comes to

# Sizes of a correction, in radians or relative voltage. Once it is applied, about its square is left.
_LARGEST = 0.5  # a larger one is cut to this
_NEAR = 0.15  # the reactive outputs begin to mean something
_ROUGH = 1e-2  # enough for a point on the way, since the next step corrects it further
_FINE = 3e-5  # enough for a point that decides the margin

_WELL_SHORT = 0.005  # of the load at the target
_START_ITERATIONS, _STEP_ITERATIONS, _HASTY_ITERATIONS = 40, 12, 6
_MAX_STEPS = 2000  # and a few more for each node that can switch
_SHORTEST_LEAP, _SHORTEST = 1e-4, 1e-9
_STILL = 1e-13  # a speed at which no voltage moves, though a generator's reactive output may


@inline
def _read(t: Track, field: int, lane: int) -> float:
    return t.work.lane[0, field, lane]


@inline
def _part(t: Track, guide: int, side: int, lane: int) -> float:
    """A guide's part of the correction or of the tangent."""
    return t.work.step[guide // 2, side + guide % 2, lane]


@inline
def _allowance(t: Track, lane: int) -> float:
    """The share by which the end of this curve may be misplaced, if it comes here.

    Of a curve that ends well short of its target, only the shortfall's size matters. It must be sure to end, though,
    and it could recover from a fold if a node left its lower limit.
    """
    target = t.method.target
    if target == np.inf or t.method.every_point or any_on_lower_limit(t.limits, lane):
        return 0.0
    shortfall = (target - _read(t, LOADING, lane)) / (1 + abs(target))
    return shortfall / 100 if shortfall > _WELL_SHORT else 0.0


@inline
def _converged(t: Track, s: State, lane: int, decisive: bool) -> bool:
    """Whether the point is good enough. A `decisive` one may turn out to end the curve."""
    size, residual = _read(t, SIZE, lane), _read(t, RESIDUAL, lane)
    if t.method.every_point or (t.ends.voltage.size > 0 and _at_target(t, lane)):  # it is handed over as it is
        return size < _FINE and residual < t.method.tolerance
    rough = size < max(min(_ROUGH, s.stride / 10), _SHORTEST)
    fine = size < _FINE and size * residual < t.method.tolerance  # the product is about the mismatch that is left
    return fine or (rough and (not decisive or size < 10 * _allowance(t, lane)))


@inline
def _at_target(t: Track, lane: int) -> bool:
    return abs(_read(t, LOADING, lane) - t.method.target) < 1e-14 * (1 + abs(_read(t, LOADING, lane)))


@inline
def _flipped(t: Track, s: State, lane: int) -> bool:
    """Whether the determinant has changed its sign since the last point accepted."""
    return (int(_read(t, NEGATIVE_PIVOTS, lane)) - s.negatives) % 2 == 1


@inline
def _conclude(t: Track, s: State, lane: int, stop: int, margin: float) -> None:
    """Record the end of the upper branch. The lane goes on only to trace the lower one."""
    turning = s.stop < 0 and stop in (NOSE, LIMIT_INDUCED)
    if s.stop < 0:
        t.ends.margin[s.scenario], t.ends.stop[s.scenario], s.stop = margin, stop, stop
    if not (turning and t.method.lower_branch):
        t.work.lane[0, ACTIVE, lane] = 0.0


@inline
def _push(t: Track, s: State, lane: int, advance: float) -> None:
    """Have this round's move apply the correction, and change the loading by `advance` along the tangent."""
    t.work.lane[0, MOVING, lane], t.work.lane[0, ADVANCE, lane] = 1.0, advance
    s.iterations += 1


@inline
def _guide_movement(t: Track, s: State, lane: int, advance: float) -> float:
    """How far `newton.move` takes the guide onwards, in the tangent's terms: radians or the logarithm of a voltage."""
    change = _part(t, s.guide, CORRECTION, lane) + advance * _part(t, s.guide, TANGENT, lane)
    return s.heading * (np.log1p(change) if s.guide % 2 else 2 * np.arctan(change / 2))


@inline
def _slide(t: Track, s: State, lane: int, advance: float) -> None:
    """`_push`, for a `travel` that has the correction in it already."""
    s.travel += _guide_movement(t, s, lane, advance) - _guide_movement(t, s, lane, 0.0)
    _push(t, s, lane, advance)


@inline
def _pinned_advance(t: Track, s: State, lane: int) -> float:
    """The change of loading with which the correction leaves the pinned quantity where it belongs."""
    if s.phase == _TO_EVENT:
        return s.sense * room(t.work, t.limits, s.event, lane, s.sense) / t.work.step[s.event, TANGENT + 1, lane]
    if s.phase in (START, _LEAP, _PROBE) or _read(t, SPEED, lane) < _STILL:
        return 0.0
    guide = int(_read(t, GUIDE, lane)) if s.phase == _RESUME else s.guide
    return -_part(t, guide, CORRECTION, lane) / _part(t, guide, TANGENT, lane)


@inline
def _predict(t: Track, s: State, lane: int) -> None:
    """Leave the last point accepted along its tangent: by a leap, up to the first event, or by a full step."""
    method, work, limits = t.method, t.work, t.limits
    s.steps += 1
    exhausted = min(s.reach, s.ahead) < _SHORTEST or s.steps > _MAX_STEPS + 8 * len(limits.nodes)
    if exhausted or (s.stop >= 0 and s.loading < method.start):
        return _conclude(t, s, lane, STALLED, s.loading)

    still = _read(t, SPEED, lane) < _STILL
    s.slope = s.direction if still else s.direction / _read(t, SPEED, lane)
    s.guide = int(_read(t, GUIDE, lane))
    s.heading = 1.0 if still else np.sign(s.slope * _part(t, s.guide, TANGENT, lane))
    s.iterations, s.size = 0, np.inf

    # The tangent passes the nose's loading half way to the nose, and a leap must stay below that loading.
    to_target = (method.target - s.loading) / s.slope if s.slope > 0 else np.inf
    longest_leap = np.inf if still else min(s.reach, 0.45 * s.ahead)
    longest_step = np.inf if still else min(s.reach, 1.2 * s.ahead)
    leap = min(longest_leap, to_target)
    s.event, s.sense, to_event, crowd = next_event(work, limits, lane, s.slope, leap)
    may_leap = method.leaps and leap > _SHORTEST_LEAP and not still
    if still and min(to_event, to_target) == np.inf:
        return _conclude(t, s, lane, NO_GROWTH, np.inf)

    last = leap == to_target
    if (may_leap and (crowd > 1 or last)) or (last and not crowd):
        s.phase, s.stride = _LEAP, leap
        switch_ahead(work, limits, lane, leap * s.slope, len(limits.nodes))
        return _push(t, s, lane, method.target - s.loading if last else leap * s.slope)
    s.phase, s.stride = _TO_GUIDE, longest_step
    if to_event < longest_step:
        left = max(room(work, limits, s.event, lane, s.sense), 0.0)
        s.phase, s.stride = _TO_EVENT, left / abs(s.slope * work.step[s.event, TANGENT + 1, lane])
        if still or left < ROUNDING:
            return _cross(t, s, lane, s.stride * s.slope)
    s.travel, s.known_travel, s.known_slope = 0.0, 0.0, s.slope
    return _slide(t, s, lane, s.stride * s.slope)


@inline
def _cross(t: Track, s: State, lane: int, advance: float) -> None:
    """Switch the node whose event the lane has come to."""
    switch(t.work, t.limits, s.event, lane, s.sense)
    s.phase = _RESUME
    _push(t, s, lane, advance)


@inline
def _settle(t: Track, s: State, lane: int) -> bool:
    """Switch the nodes that are out of room at this loading. True if there were none, and the point has converged.

    Switching all at once and at every iteration is quick, but can go round in circles. So after a few iterations each
    switch is given time to take effect, and with care nodes switch one at a time, the first in order.
    """
    size, careful = _read(t, SIZE, lane), t.method.careful
    just_switched = s.size == np.inf
    waiting = size > (_FINE if careful else _NEAR) or (just_switched and s.iterations > _HASTY_ITERATIONS)
    switched = 0 if waiting else switch_ahead(t.work, t.limits, lane, 0.0, 1 if careful else len(t.limits.nodes))
    s.size, s.switches = np.inf if switched else size, s.switches + switched
    return not waiting and not switched and _converged(t, s, lane, _at_target(t, lane))


@inline
def _start(t: Track, s: State, lane: int) -> int:
    """An iteration of the power flow with reactive limits, at the first loading."""
    size = _read(t, SIZE, lane)
    if not s.switches:
        s.negatives = int(_read(t, NEGATIVE_PIVOTS, lane))
    extra = 6 * min(s.switches, 2 * len(t.limits.nodes)) if t.method.careful else 0
    hopeless = s.iterations > _START_ITERATIONS + extra or not size < 1e3 or _read(t, LOWEST, lane) < newton.COLLAPSED
    settled = not hopeless and _settle(t, s, lane)
    if hopeless or (settled and _flipped(t, s, lane)):  # limits that flip the sign have led to a lower branch
        _conclude(t, s, lane, NO_SOLUTION, -1.0)
    elif settled:
        return _ACCEPT
    else:
        _push(t, s, lane, 0.0)
        t.work.lane[0, MOVING, lane] = min(1.0, _LARGEST / size)
    return _GO_ON


@inline
def _diverging(t: Track, s: State, lane: int) -> bool:
    size = _read(t, SIZE, lane)
    growing = not size < min(max(s.size, _FINE), _LARGEST)
    return growing or s.iterations > _STEP_ITERATIONS or _read(t, LOWEST, lane) < newton.COLLAPSED


@inline
def _leap(t: Track, s: State, lane: int) -> int:
    """An iteration at fixed loading, in which nodes switch freely."""
    if _diverging(t, s, lane) or _read(t, NEGATIVE_PIVOTS, lane) != s.negatives:
        return _RETREAT
    if _settle(t, s, lane):
        return _ACCEPT
    _push(t, s, lane, 0.0)
    return _GO_ON


@inline
def _correct(t: Track, s: State, lane: int) -> int:
    """An iteration with the guide or an event pinned."""
    if _diverging(t, s, lane):
        return _RETREAT
    size, pace = _read(t, SIZE, lane), s.heading * _part(t, s.guide, TANGENT, lane)
    s.size, s.travel = size, s.travel + _guide_movement(t, s, lane, 0.0)
    if size < max(s.stride / 4, _FINE):  # near enough for the tangent to be trusted
        in_reach = -_ROUGH < s.travel < 2 * s.reach + _ROUGH
        still_guides = abs(pace) > 0.3 * _read(t, SPEED, lane)
        turned = pace * s.direction < 0
        other_branch = _flipped(t, s, lane) and not turned and s.phase != _TO_NOSE
        if other_branch or not (in_reach and still_guides):
            return _RETREAT
        if s.stop < 0 and (turned or s.phase == _TO_NOSE):
            return _seek_nose(t, s, lane, 1 / pace)
        if _converged(t, s, lane, s.phase == _TO_EVENT):
            return _arrive(t, s, lane, 1 / pace, 0.0)
    _push(t, s, lane, 0.0)
    return _GO_ON


@inline
def _seek_nose(t: Track, s: State, lane: int, slope: float) -> int:
    """Move the guide to where the slope vanishes, by the secant method."""
    size, apart = _read(t, SIZE, lane), s.travel - s.known_travel
    # A slope is off by about the size of its point's correction, so a secant needs points far enough apart.
    if s.phase != _TO_NOSE or abs(apart) > 10 * size:
        s.bend = (s.known_slope - slope) / apart
        if size < abs(apart) / 50:
            s.known_travel, s.known_slope = s.travel, slope
    s.phase, s.size = _TO_NOSE, np.inf
    shift = slope / s.bend
    if not s.bend > 0:
        return _RETREAT
    left = slope * shift / 2
    if abs(shift) < _FINE or left < _allowance(t, lane) * (1 + abs(s.loading)):
        if _converged(t, s, lane, True):
            return _arrive(t, s, lane, slope, left)
        shift = 0.0
    _slide(t, s, lane, shift * slope)
    return _GO_ON


@inline
def _arrive(t: Track, s: State, lane: int, slope: float, left: float) -> int:
    """Judge a corrected point: beyond an event, on one, at the nose (`left` below it), or simply the next point."""
    work, limits, loading = t.work, t.limits, _read(t, LOADING, lane)
    event, sense, to_event, _ = next_event(work, limits, lane, slope, 0.0)
    pinned_on_limit = s.phase == _TO_EVENT and not work.voltage[s.event, FREE, lane]
    tied_release = pinned_on_limit and event >= 0 and work.voltage[event, FREE, lane] > 0
    unforeseen = to_event < 0 and not (s.phase == _TO_EVENT and event == s.event)
    if unforeseen or tied_release:
        s.phase, s.event, s.sense, s.size = _TO_EVENT, event, sense, np.inf
        _slide(t, s, lane, to_event * slope)
        return _GO_ON
    if overrun(work, limits, lane) > max(1e-6, _allowance(t, lane)):  # a node passed its limit and is on its way back
        return _RETREAT
    if loading > t.method.target:
        if s.phase == _TO_NOSE:
            return _RETREAT
        # Leap back to the target. Should that fail, the halved stride keeps the next step from passing it again.
        s.phase, s.size, s.stride = _LEAP, np.inf, s.stride / 2
        _push(t, s, lane, t.method.target - loading)
        return _GO_ON
    s.direction = np.sign(slope)
    if s.phase == _TO_EVENT:
        s.negatives = int(_read(t, NEGATIVE_PIVOTS, lane))
        _cross(t, s, lane, 0.0)
        return _GO_ON
    if s.phase == _TO_NOSE:
        _conclude(t, s, lane, NOSE, loading + left)
    return _ACCEPT


@inline
def _resume(t: Track, s: State, lane: int) -> int:
    """With a fresh tangent after a switch, see which way the curve goes on."""
    if not _read(t, SIZE, lane) < _ROUGH:
        _conclude(t, s, lane, STALLED, s.loading)
        return _GO_ON
    if _flipped(t, s, lane):
        s.direction = -s.direction
        if s.stop < 0:
            t.ends.culprit[s.scenario] = s.event
            _conclude(t, s, lane, LIMIT_INDUCED, _read(t, LOADING, lane))
    return _ACCEPT


@inline
def _accept(t: Track, s: State, lane: int) -> None:
    """Make the lane's point the last one accepted, and size the next step."""
    loading, slope = _read(t, LOADING, lane), 1 / _read(t, SPEED, lane)
    if s.phase == _RESUME:
        s.ahead *= 1.5
    elif s.phase == START or s.stop >= 0 or not slope < abs(s.slope):
        s.ahead = np.inf
    else:  # near a nose, the square of the slope falls in proportion to the loading
        s.ahead = max(2 * slope * (loading - s.loading) / (s.slope**2 - slope**2), s.stride / 8)
    s.reach = t.method.longest if s.phase == _TO_NOSE else min(t.method.longest, 2 * s.reach)
    s.slot, s.loading, s.negatives = 1 - s.slot, loading, int(_read(t, NEGATIVE_PIVOTS, lane))
    if t.method.every_point:
        call_python(t.work.callback, newton.POINT, lane)
    if s.phase in (START, _LEAP, _PROBE) and _at_target(t, lane):
        _conclude(t, s, lane, REACHED, t.method.target)


@inline
def _decide(t: Track, s: State, lane: int) -> bool:
    """Act on this round's iteration. True if the lane is then at the last point accepted, ready for a step."""
    if s.phase == START:
        outcome = _start(t, s, lane)
    elif s.phase == _LEAP:
        outcome = _leap(t, s, lane)
    elif s.phase == _PROBE:
        outcome = _ACCEPT if _read(t, NEGATIVE_PIVOTS, lane) == s.negatives else _RETREAT
    elif s.phase == _RESUME:
        outcome = _resume(t, s, lane)
    else:
        outcome = _correct(t, s, lane)

    # A new point goes into the spare slot, so that the last one accepted is still there if the probe fails.
    if outcome == _RETREAT or s.phase == _PROBE:
        track.restore(t, lane, s.slot if outcome == _RETREAT else 1 - s.slot)
    elif outcome == _ACCEPT:
        track.save(t, lane, 1 - s.slot)
        if s.phase == _LEAP and track.free_released(t, lane, s.slot):
            s.phase = _PROBE
            return False

    if outcome == _ACCEPT:
        _accept(t, s, lane)
    elif outcome == _RETREAT and s.phase in (_LEAP, _PROBE):
        s.ahead = s.stride
    elif outcome == _RETREAT:
        s.reach = s.stride / 2
    return outcome != _GO_ON


@inline
def _begin(t: Track, s: State, lane: int, scenario: int) -> None:
    t.work.lane[0, LOADING, lane] = s.loading = t.method.start
    s.scenario, s.phase, s.stop, s.direction = scenario, START, -1, 1.0
    s.slot = s.steps = s.iterations = s.switches = 0
    s.reach = s.stride = t.method.longest
    s.ahead = s.size = np.inf


@kernel("the continuation power flow")
def trace(
    plan: Plan,
    wiring: Wiring,
    scenarios: Scenarios,
    growth: Growth,
    t: Track,
    states: np.ndarray,
    first: int,
    stop: int,
) -> None:
    """Trace scenarios `first` to `stop`."""
    work, waiting = t.work, first
    store(work.lane, 0, ACTIVE, 0)
    while True:
        running = 0
        for lane in range(WIDTH):
            if not work.lane[0, ACTIVE, lane] and waiting < stop:
                newton.fill_lane(plan, wiring, work, scenarios, waiting, lane)
                track.fill_growth(t, plan.order, growth, waiting, lane)
                _begin(t, states[lane], lane, waiting)
                waiting += 1
            running += work.lane[0, ACTIVE, lane] != 0
        if not running:
            return

        newton.mismatch(plan, work, True)
        newton.solve(plan, work, True)
        newton.survey(plan, work)
        for lane in range(WIDTH):
            work.lane[0, ADVANCE, lane] = _pinned_advance(t, states[lane], lane) if work.lane[0, ACTIVE, lane] else 0.0
        newton.pin(plan, work)

        store(work.lane, 0, MOVING, 0)
        for lane in range(WIDTH):
            s = states[lane]
            if work.lane[0, ACTIVE, lane]:
                on_upper_branch = s.stop < 0
                ready = _decide(t, s, lane)
                # A lane that goes on to the lower branch only sets up its move here, so its point is still the end.
                if ready and work.lane[0, ACTIVE, lane]:
                    _predict(t, s, lane)
                if on_upper_branch and s.stop >= 0 and s.stop != NO_SOLUTION:
                    track.deliver(t, plan.order, scenarios, s.scenario, lane)
        newton.move(plan, work, True)
