"""The predictor: where a step along the tangent should end, and how long the next may be."""

import numpy as np

from vscopf.engine.grid.lanes import inline
from vscopf.engine.grid.tracer import events, track
from vscopf.engine.grid.tracer.track import (
    START,
    SWITCHED,
    TO_EVENT,
    TO_LENGTH,
    TO_LOADING,
    TO_NOSE,
    LaneState,
    Track,
    read,
)
from vscopf.engine.grid.work import FASTEST, LOADING, SPEED, TANGENT

STILL = 1e-13  # a speed at which no voltage moves, though a regulator's setting may
SHORTEST = 1e-9  # step
_SHORTEST_TO_LOADING = 1e-4  # below this the nose is near, and each event is located
_MAX_STEPS, _STEPS_A_DEVICE = 2000, 8  # a usual curve takes 20 to 30 iterations in all

# Shares of the distance to the nose. The benchmarks `engine` and `stalls` show what a change to one of them does.
# For a step to a loading. On a parabola, the tangent passes the nose's loading half way to the nose.
_BELOW_NOSE = 0.45
_PAST_NOSE = 1.2  # for any other step, which brackets the nose. A longer one can land on another branch
_AFTER_EVENT = 1.5  # an event gives no new estimate, so the old one grows.
_LEAST_TO_NOSE = 1 / 8  # of the last step: the estimate is no less. Without that, some curves stall


@inline
def predict(t: Track, s: LaneState, lane: int) -> None:
    """Leave the last point accepted along its tangent: to a loading, to the first event, or by a full step."""
    method, work, devices = t.method, t.work, t.devices
    s.steps += 1
    too_many = s.steps > _MAX_STEPS + _STEPS_A_DEVICE * len(devices.numbers)
    if too_many or min(s.max_length, s.to_nose) < SHORTEST or (s.stop >= 0 and s.loading < method.start):
        return track.conclude(t, s, lane, track.STALLED, s.loading)

    still = read(t, SPEED, lane) < STILL
    s.slope = s.direction if still else s.direction / read(t, SPEED, lane)
    s.parameter = int(read(t, FASTEST, lane))
    s.heading = 1.0 if still else np.sign(s.slope * track.component(t, s.parameter, TANGENT, lane))
    s.iterations, s.size = 0, np.inf

    to_target = (method.target - s.loading) / s.slope if s.slope > 0 else np.inf
    to_loading = to_target if still else min(s.max_length, _BELOW_NOSE * s.to_nose, to_target)
    s.event, s.sense, to_event, events_within = events.next_event(work, devices, t.floors, lane, s.slope, to_loading)
    if still and min(to_event, to_target) == np.inf:
        return track.conclude(t, s, lane, track.NO_GROWTH, np.inf)

    last = to_loading == to_target
    may_pass_events = not method.every_event and to_loading > _SHORTEST_TO_LOADING and not still
    may_pass_events &= not events.passes_floor(work, devices, t.floors, lane, to_loading * s.slope)
    if (may_pass_events and (events_within > 1 or last)) or (last and not events_within):
        s.phase, s.length = TO_LOADING, to_loading
        events.switch_due(work, devices, lane, to_loading * s.slope, False)
        return track.move(t, s, lane, method.target - s.loading if last else to_loading * s.slope)

    s.phase, s.length = TO_LENGTH, np.inf if still else min(s.max_length, _PAST_NOSE * s.to_nose)
    if to_event < s.length:
        room = max(events.room(work, devices, t.floors, s.event, lane, s.sense), 0.0)
        s.phase, s.length = TO_EVENT, room / abs(s.slope * events.rate(work, s.event, lane))
        if still or room < events.ROUNDING:
            return track.cross_event(t, s, lane, s.length * s.slope)
    s.moved, s.secant_moved, s.secant_slope = 0.0, 0.0, s.slope
    return track.move_parameter(t, s, lane, s.length * s.slope)


@inline
def lengthen(t: Track, s: LaneState, lane: int) -> None:
    """After a step that is accepted: double the longest step allowed, and estimate the distance to the nose."""
    loading, slope = read(t, LOADING, lane), 1 / read(t, SPEED, lane)
    if s.phase == SWITCHED:
        s.to_nose *= _AFTER_EVENT
    elif s.phase == START or s.stop >= 0 or not slope < abs(s.slope):
        s.to_nose = np.inf
    else:  # near a nose, the square of the slope falls in proportion to the loading
        s.to_nose = max(2 * slope * (loading - s.loading) / (s.slope**2 - slope**2), _LEAST_TO_NOSE * s.length)
    s.max_length = t.method.max_length if s.phase == TO_NOSE else min(t.method.max_length, 2 * s.max_length)


@inline
def shorten(s: LaneState) -> None:
    """After a step that is rejected. One to a loading may have aimed beyond the nose; any other is halved."""
    if s.phase in (TO_LOADING, track.FOLD_TEST):
        s.to_nose = s.length
    else:
        s.max_length = s.length / 2
