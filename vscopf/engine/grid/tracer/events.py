"""Events along a curve. The rest of the tracer knows devices only from here.

An event belongs to one unknown, and has an *event function* for each *sense*, +1 or -1, in which that can move: its
*room*, which is zero at the event. There are two kinds. At a *floor* a voltage has fallen to the lowest allowed, and
the curve ends; its number is its node's plus the number of nodes. At the other kind a device reaches a limit, or leaves
it, and `regulator_limits` supplies the following.

    room, rate, leeway         the event function, its change with the loading, and how far it may go negative
    is_limited, switch         the device's state, and the event itself
    limit_overtaxed            the events that cannot wait for Newton to converge
    may_recover                whether a device could still rescue a curve that folds
    undo_releases              the weakest state that the devices can have had since a saved point
    new_devices, fill          its tables, and a scenario's values in them
    save, restore              its part of a point
    report                     which limit each regulator is on
"""

import numpy as np

from vscopf.engine.grid.lanes import inline
from vscopf.engine.grid.tracer import regulator_limits as kind
from vscopf.engine.grid.tracer.regulator_limits import ROUNDING, Devices
from vscopf.engine.grid.work import CORRECTION, FREE, MAGNITUDE, TANGENT, Work

switch, limit_overtaxed, may_recover = kind.switch, kind.limit_overtaxed, kind.may_recover
undo_releases, new_devices, fill = kind.undo_releases, kind.new_devices, kind.fill
save, restore, report = kind.save, kind.restore, kind.report


@inline
def is_floor(work: Work, event: int) -> bool:
    """Whether the event with this number ends the curve."""
    return event >= len(work.voltage)


@inline
def _above_floor(work: Work, floors: np.ndarray, i: int, lane: int) -> float:
    rise = work.step[i, CORRECTION + 1, lane] * work.voltage[i, FREE, lane]
    return 1 + rise - floors[i] / work.voltage[i, MAGNITUDE, lane]


@inline
def room(work: Work, devices: Devices, floors: np.ndarray, event: int, lane: int, sense: float) -> float:
    """How far the event's unknown can move in `sense`, once the correction is applied."""
    if is_floor(work, event):
        return _above_floor(work, floors, event - len(work.voltage), lane)
    return kind.room(work, devices, event, lane, sense)


@inline
def rate(work: Work, event: int, lane: int) -> float:
    """How fast that unknown moves with the loading."""
    if is_floor(work, event):
        i = event - len(work.voltage)
        return work.step[i, TANGENT + 1, lane] * work.voltage[i, FREE, lane]
    return kind.rate(work, event, lane)


@inline
def is_release(work: Work, event: int, lane: int) -> bool:
    """Whether a device regains control at this event."""
    return event >= 0 and not is_floor(work, event) and kind.is_limited(work, event, lane)


@inline
def next_event(
    work: Work, devices: Devices, floors: np.ndarray, lane: int, slope: float, length: float
) -> tuple[int, float, float, int]:
    """Along the tangent times `slope`: the first event, or -1; its sense; its distance, negative if it is behind; and
    the number of events within a step of this `length`.

    The leeway counts in the distance. So in a tie, devices regain control before others lose it.
    """
    first, first_sense, nearest, within = -1, 0.0, np.inf, 0
    for i in devices.numbers:
        speed = slope * kind.rate(work, i, lane)
        sense = 1.0 if speed > 0 else -1.0
        if abs(speed) > ROUNDING:
            distance = (kind.room(work, devices, i, lane, sense) + kind.leeway(work, devices, i, lane)) / abs(speed)
            within += distance < length
            if distance < nearest:
                first, first_sense, nearest = int(np.int64(i)), sense, distance
    for i in range(len(floors)):
        fall = -slope * rate(work, len(work.voltage) + i, lane)
        if fall > ROUNDING:
            distance = (_above_floor(work, floors, i, lane) + devices.leeway) / fall
            within += distance < length
            if distance < nearest:
                first, first_sense, nearest = len(work.voltage) + i, -1.0, distance
    return first, first_sense, nearest, within


@inline
def passes_floor(work: Work, devices: Devices, floors: np.ndarray, lane: int, advance: float) -> bool:
    """Whether a change of loading by `advance` would leave a voltage below its floor."""
    found = False
    for i in range(len(floors)):
        change = advance * rate(work, len(work.voltage) + i, lane)
        found |= _above_floor(work, floors, i, lane) + change < -devices.leeway
    return found


@inline
def switch_due(work: Work, devices: Devices, lane: int, advance: float, only_first: bool) -> int:
    """Switch the devices that a change of loading by `advance` would leave out of room, and count them."""
    switched = 0
    for i in devices.numbers:
        change = advance * kind.rate(work, i, lane)
        up, down = kind.room(work, devices, i, lane, 1.0) - change, kind.room(work, devices, i, lane, -1.0) + change
        if min(up, down) < -kind.leeway(work, devices, i, lane) and not (only_first and switched):
            switch(work, devices, i, lane, 1.0 if up < down else -1.0)
            switched += 1
    return switched


@inline
def overrun(work: Work, devices: Devices, floors: np.ndarray, lane: int) -> float:
    """The most by which any event has been passed, beyond the largest leeway."""
    worst = 0.0
    for i in devices.numbers:
        worst = max(worst, -kind.room(work, devices, i, lane, 1.0), -kind.room(work, devices, i, lane, -1.0))
    for i in range(len(floors)):
        worst = max(worst, -_above_floor(work, floors, i, lane))
    return worst - devices.leeway
