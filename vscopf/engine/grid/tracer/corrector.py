"""The corrector: what one Newton iteration means for a lane, in each of its phases."""

import numpy as np

from vscopf.engine.grid.lanes import inline
from vscopf.engine.grid.newton import COLLAPSED
from vscopf.engine.grid.tracer import events, track
from vscopf.engine.grid.tracer.predictor import SHORTEST, STILL
from vscopf.engine.grid.tracer.track import (
    FOLD_TEST,
    START,
    SWITCHED,
    TO_EVENT,
    TO_LOADING,
    TO_NOSE,
    LaneState,
    Track,
    read,
)
from vscopf.engine.grid.work import (
    CORRECTION,
    DEAD,
    FASTEST,
    FREE,
    LOADING,
    LOWEST,
    MAGNITUDE,
    MOVING,
    NEGATIVE_PIVOTS,
    RESIDUAL,
    SIZE,
    SPEED,
    TANGENT,
)

GO_ON, ACCEPT, REJECT = range(3)  # what an iteration comes to

# Sizes of a correction, in radians or relative voltage. Once it is applied, about its square is left.
_DIVERGED = 1e3
_LARGEST = 0.5  # a larger one is cut to this
_NEAR = 0.15  # the regulators' settings begin to mean something
_ROUGH = 1e-2  # enough for a point on the way, since the next step corrects it further
_FINE = 3e-5  # enough for a point that decides the margin

# Three guards against taking another branch. They cost few further iterations.
_TRUSTS_TANGENT = 1 / 4  # of the step length: only after a smaller correction does the tangent belong to the step's end
_ROUGH_FOR_STEP = 1 / 10  # of the step length: a point's error is no more, however short the step
_STILL_FAST = 0.3  # the parameter's share of the fastest speed, below which it no longer pins down the point
# A slope is off by about the size of its point's correction, so a secant needs points this many times further apart.
# Without that, one of those 3212 margins comes out differently.
_SECANT_APART, _NEW_SECANT_APART = 10, 50

_WELL_SHORT, _OF_SHORTFALL = 0.005, 0.01  # see `continuation.margins`
LOW_VOLTAGE, _VERY_LOW = 0.8, 0.5  # per unit
_OVERRUN = 1e-6  # per unit, as the tolerance of a limit
_START_ITERATIONS, _STEP_ITERATIONS, _ITERATIONS_A_SWITCH = 40, 12, 6  # Newton needs about four where it converges


@inline
def advance(t: Track, s: LaneState, lane: int) -> float:
    """The change of loading with which the correction leaves the continuation parameter where it belongs."""
    if s.phase == TO_EVENT:
        room = events.room(t.work, t.devices, t.floors, s.event, lane, s.sense)
        return s.sense * room / events.rate(t.work, s.event, lane)
    if s.phase in (START, TO_LOADING, FOLD_TEST) or read(t, SPEED, lane) < STILL:
        return 0.0
    parameter = int(read(t, FASTEST, lane)) if s.phase == SWITCHED else s.parameter
    return -track.component(t, parameter, CORRECTION, lane) / track.component(t, parameter, TANGENT, lane)


@inline
def correct(t: Track, s: LaneState, lane: int) -> int:
    """Judge this round's iteration, and set up the next if the step goes on."""
    if s.phase == START:
        return _start(t, s, lane)
    if s.phase == FOLD_TEST:
        return ACCEPT if read(t, NEGATIVE_PIVOTS, lane) == s.negatives else REJECT
    if s.phase == SWITCHED:
        return _after_event(t, s, lane)
    if _diverging(t, s, lane):
        return REJECT
    return _at_fixed_loading(t, s, lane) if s.phase == TO_LOADING else _at_fixed_parameter(t, s, lane)


@inline
def _allowed_error(t: Track, lane: int) -> float:
    """The share by which the end of this curve may be misplaced, if it comes here.

    Of a curve that ends well short of its target, only the shortfall's size matters. It must be sure to end, though.
    """
    target = t.method.target
    if target == np.inf or t.method.exact or t.method.every_point or events.may_recover(t.devices, lane):
        return 0.0
    shortfall = (target - read(t, LOADING, lane)) / (1 + abs(target))
    return _OF_SHORTFALL * shortfall if shortfall > _WELL_SHORT else 0.0


@inline
def _converged(t: Track, s: LaneState, lane: int, decisive: bool) -> bool:
    """Whether the point is good enough. A `decisive` one may turn out to end the curve."""
    size, residual = read(t, SIZE, lane), read(t, RESIDUAL, lane)
    if t.method.every_point or (t.ends.voltage.size > 0 and track.at_target(t, lane)):  # it is handed over as it is
        return size < _FINE and residual < t.method.tolerance
    rough = size < max(min(_ROUGH, _ROUGH_FOR_STEP * s.length), SHORTEST)
    fine = size < _FINE and size * residual < t.method.tolerance  # the product is about the mismatch that is left
    return fine or (rough and (not decisive or _ROUGH_FOR_STEP * size < _allowed_error(t, lane)))


@inline
def _diverging(t: Track, s: LaneState, lane: int) -> bool:
    growing = not read(t, SIZE, lane) < min(max(s.size, _FINE), _LARGEST)
    return growing or s.iterations > _STEP_ITERATIONS or read(t, LOWEST, lane) < COLLAPSED


@inline
def _flipped(t: Track, s: LaneState, lane: int) -> bool:
    """Whether the determinant has changed its sign since the last point accepted."""
    return (int(read(t, NEGATIVE_PIVOTS, lane)) - s.negatives) % 2 == 1


@inline
def _settle(t: Track, s: LaneState, lane: int) -> bool:
    """Switch the devices that are out of room at this loading. True if there were none, and the point has converged.

    Switching all at once and at every iteration is quick, but can go round in circles. So after a few iterations each
    switch is given time to take effect, and with care devices switch one at a time, the first in order.
    """
    size, careful = read(t, SIZE, lane), t.method.careful
    just_switched = s.size == np.inf
    waiting = size > (_FINE if careful else _NEAR) or (just_switched and s.iterations > _ITERATIONS_A_SWITCH)
    switched = 0 if waiting else events.switch_due(t.work, t.devices, lane, 0.0, careful)
    s.size, s.switches = np.inf if switched else size, s.switches + switched
    return not waiting and not switched and _converged(t, s, lane, track.at_target(t, lane))


@inline
def _start(t: Track, s: LaneState, lane: int) -> int:
    """An iteration of the power flow with limits, at the first loading."""
    size = read(t, SIZE, lane)
    if size > _NEAR and s.iterations < _START_ITERATIONS and events.limit_overtaxed(t.work, t.devices, lane):
        s.iterations, s.size = s.iterations + 1, np.inf  # this correction means nothing, so it is not applied
        return GO_ON
    if not s.switches:
        s.negatives = int(read(t, NEGATIVE_PIVOTS, lane))
    extra = _ITERATIONS_A_SWITCH * min(s.switches, 2 * len(t.devices.numbers)) if t.method.careful else 0
    failed = s.iterations > _START_ITERATIONS + extra or not size < _DIVERGED or read(t, LOWEST, lane) < COLLAPSED
    settled = not failed and _settle(t, s, lane)
    if failed or (settled and _flipped(t, s, lane)):  # limits that flip the sign have led to a lower branch
        track.conclude(t, s, lane, track.NO_SOLUTION, -1.0)
    elif settled and t.method.wary and _looks_like_a_lower_branch(t, lane):
        track.conclude(t, s, lane, track.DOUBTFUL, -1.0)
    elif settled and events.passes_floor(t.work, t.devices, t.floors, lane, 0.0):
        track.conclude(t, s, lane, track.FLOOR, -1.0)
    elif settled:
        return ACCEPT
    else:
        track.move(t, s, lane, 0.0)
        t.work.lane[0, MOVING, lane] = min(1.0, _LARGEST / size)
    return GO_ON


@inline
def _looks_like_a_lower_branch(t: Track, lane: int) -> bool:
    """Whether a voltage is very low, or is low and does not fall with the loading."""
    if read(t, LOWEST, lane) >= LOW_VOLTAGE:
        return False
    for i in range(t.saved.shape[2]):
        magnitude = t.work.voltage[i, MAGNITUDE, lane]
        is_low = magnitude < LOW_VOLTAGE and t.work.voltage[i, FREE, lane] and not t.work.power[i, DEAD, lane]
        if is_low and (magnitude < _VERY_LOW or t.work.step[i, TANGENT + 1, lane] >= 0):
            return True
    return False


@inline
def _at_fixed_loading(t: Track, s: LaneState, lane: int) -> int:
    """An iteration in which devices switch freely."""
    if read(t, NEGATIVE_PIVOTS, lane) != s.negatives:
        return REJECT
    if _settle(t, s, lane):
        return REJECT if events.passes_floor(t.work, t.devices, t.floors, lane, 0.0) else ACCEPT
    track.move(t, s, lane, 0.0)
    return GO_ON


@inline
def _at_fixed_parameter(t: Track, s: LaneState, lane: int) -> int:
    """An iteration that holds a voltage, an angle or an event function, and leaves the loading free."""
    size, speed = read(t, SIZE, lane), s.heading * track.component(t, s.parameter, TANGENT, lane)
    s.size, s.moved = size, s.moved + track.movement(t, s, lane, 0.0)
    if size < max(_TRUSTS_TANGENT * s.length, _FINE):
        nearby = -_ROUGH < s.moved < 2 * s.max_length + _ROUGH
        still_fast = abs(speed) > _STILL_FAST * read(t, SPEED, lane)
        turned = speed * s.direction < 0
        other_branch = _flipped(t, s, lane) and not turned and s.phase != TO_NOSE
        if other_branch or not (nearby and still_fast):
            return REJECT
        if s.stop < 0 and (turned or s.phase == TO_NOSE):
            return _locate_nose(t, s, lane, 1 / speed)
        if _converged(t, s, lane, s.phase == TO_EVENT):
            return _end_step(t, s, lane, 1 / speed, 0.0)
    track.move(t, s, lane, 0.0)
    return GO_ON


@inline
def _locate_nose(t: Track, s: LaneState, lane: int, slope: float) -> int:
    """Move the parameter to where the slope vanishes, by the secant method."""
    size, apart = read(t, SIZE, lane), s.moved - s.secant_moved
    if s.phase != TO_NOSE or abs(apart) > _SECANT_APART * size:
        s.curvature = (s.secant_slope - slope) / apart
        if abs(apart) > _NEW_SECANT_APART * size:
            s.secant_moved, s.secant_slope = s.moved, slope
    s.phase, s.size = TO_NOSE, np.inf
    shift = slope / s.curvature
    if not s.curvature > 0:
        return REJECT
    below_nose = slope * shift / 2
    if abs(shift) < _FINE or below_nose < _allowed_error(t, lane) * (1 + abs(s.loading)):
        if _converged(t, s, lane, True):
            return _end_step(t, s, lane, slope, below_nose)
        shift = 0.0
    track.move_parameter(t, s, lane, shift * slope)
    return GO_ON


@inline
def _end_step(t: Track, s: LaneState, lane: int, slope: float, below_nose: float) -> int:
    """Judge a corrected point: it is beyond an event or the target, on an event, at the nose, or simply the next."""
    work, devices, loading = t.work, t.devices, read(t, LOADING, lane)
    event, sense, to_event, _ = events.next_event(work, devices, t.floors, lane, slope, 0.0)
    reaching_limit = s.phase == TO_EVENT and not events.is_release(work, s.event, lane)
    release_comes_first = reaching_limit and events.is_release(work, event, lane)
    missed = to_event < 0 and not (s.phase == TO_EVENT and event == s.event)
    if missed or release_comes_first:
        s.phase, s.event, s.sense, s.size = TO_EVENT, event, sense, np.inf
        track.move_parameter(t, s, lane, to_event * slope)
        return GO_ON
    if events.overrun(work, devices, t.floors, lane) > max(_OVERRUN, _allowed_error(t, lane)):
        return REJECT  # a device passed its limit and is on its way back
    if loading > t.method.target:
        if s.phase == TO_NOSE:
            return REJECT
        # Step back to the target. Should that fail, the halved length keeps the next step from passing it again.
        s.phase, s.size, s.length = TO_LOADING, np.inf, s.length / 2
        track.move(t, s, lane, t.method.target - loading)
        return GO_ON
    s.direction = np.sign(slope)
    if s.phase == TO_EVENT:
        s.negatives = int(read(t, NEGATIVE_PIVOTS, lane))
        track.cross_event(t, s, lane, 0.0)
        return GO_ON if s.phase == SWITCHED else ACCEPT
    if s.phase == TO_NOSE:
        track.conclude(t, s, lane, track.NOSE, loading + below_nose)
    return ACCEPT


@inline
def _after_event(t: Track, s: LaneState, lane: int) -> int:
    """With a fresh tangent, see which way the curve goes on."""
    if not read(t, SIZE, lane) < _ROUGH:
        track.conclude(t, s, lane, track.STALLED, s.loading)
        return GO_ON
    if _flipped(t, s, lane):
        s.direction = -s.direction
        if s.stop < 0:
            t.ends.culprit[s.scenario] = s.event
            track.conclude(t, s, lane, track.LIMIT_INDUCED, read(t, LOADING, lane))
    return ACCEPT
