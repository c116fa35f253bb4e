"""The regulators' limits as a kind of event. See `events` for what a kind supplies.

The device here is a held node with all its regulators, and its number is the node's place in the order of elimination.
It holds its voltage while the demand on them moves through a *segment*, at whose end one of them reaches a limit or
leaves it. Beyond the last segment all are on their limits. The voltage is then free to fall below its set point, or at
the other end to rise above it, and the device takes hold again when it comes back.
"""

from typing import NamedTuple

import numpy as np

from vscopf.engine.grid.filling import own
from vscopf.engine.grid.lanes import WIDTH, inline, routine
from vscopf.engine.grid.model import Growth
from vscopf.engine.grid.plan import HELD, NUMBER, HeldNodes, Plan
from vscopf.engine.grid.work import (
    CORRECTION,
    DEAD,
    DEMAND,
    FREE,
    IMAG,
    LEAST,
    MAGNITUDE,
    MOST,
    REAL,
    SEGMENT_HIGH,
    SEGMENT_LOW,
    TANGENT,
    WEIGHT,
    Work,
)

_SET_POINT, _BOUND = range(2)  # fields of `Devices.table`; the last is +1 past the highest demand, -1 the lowest, or 0
ROUNDING = 1e-12  # of a room


class Devices(NamedTuple):
    """A thread's held nodes."""

    numbers: np.ndarray  # this and the next two: as in `HeldNodes`
    remote: np.ndarray
    first: np.ndarray
    table: np.ndarray  # (nodes, fields, WIDTH)
    saved: np.ndarray  # (WIDTH, 2, nodes, 4): for two points of each lane, the bound, the demand and its segment
    leeway: float  # by which a demand may pass its segment, so that a node that sits on a limit does not chatter


def new_devices(held: HeldNodes, leeway: float) -> Devices:
    """For all the regulators of a grid."""
    nodes = len(held.first) - 1
    return Devices(*held, np.zeros((nodes, 2, WIDTH)), np.empty((WIDTH, 2, nodes, 4)), leeway)


@routine
def _enter(regulators: np.ndarray, power: np.ndarray, i: int, lane: int, demand: float, direction: float) -> bool:
    """Put node i's demand into the next segment from `demand` on; False if none of its `regulators` moves there."""
    start, behind, ahead = np.inf, -np.inf, np.inf  # all three times the direction
    near, far = (LEAST, MOST) if direction > 0 else (MOST, LEAST)
    for k in range(len(regulators)):
        if direction * regulators[k, far, lane] > direction * demand and _has_range(regulators, k, lane):
            start = min(start, max(direction * regulators[k, near, lane], direction * demand))
    if start == np.inf:
        return False
    for k in range(len(regulators)):
        for field in (LEAST, MOST):
            end = direction * regulators[k, field, lane]
            if _has_range(regulators, k, lane):
                behind, ahead = (max(behind, end), ahead) if end <= start else (behind, min(ahead, end))
    low, high = (behind, ahead) if direction > 0 else (-ahead, -behind)
    power[i, DEMAND, lane], power[i, SEGMENT_LOW, lane], power[i, SEGMENT_HIGH, lane] = direction * start, low, high
    return True


@inline
def _has_range(regulators: np.ndarray, k: int, lane: int) -> bool:
    return regulators[k, LEAST, lane] < regulators[k, MOST, lane]


@inline
def fill(plan: Plan, work: Work, devices: Devices, growth: Growth, scenario: int, lane: int) -> None:
    """Put a scenario's limits into a lane that `filling.fill_lane` has filled."""
    table, low, high = work.regulator, growth.low[own(growth.low, scenario)], growth.high[own(growth.high, scenario)]
    for k in range(len(table)):
        if _has_range(table, k, lane):
            number, weight = plan.regulators[k, NUMBER], table[k, WEIGHT, lane]
            most = high[number] / weight
            least = most if high[number] - low[number] <= devices.leeway else low[number] / weight
            table[k, LEAST, lane], table[k, MOST, lane] = min(least, most), max(least, most)
    for i in devices.numbers:
        devices.table[i, _SET_POINT, lane], devices.table[i, _BOUND, lane] = work.voltage[i, MAGNITUDE, lane], 0.0
        its_own = table[devices.first[i] : devices.first[i + 1]]
        holds = _enter(its_own, work.power, i, lane, 0.0, 1.0) or _enter(its_own, work.power, i, lane, 0.0, -1.0)
        if not (holds or work.power[i, DEAD, lane]):
            work.voltage[i, FREE, lane] = 1.0  # no range, so no control of the voltage


@inline
def is_limited(work: Work, i: int, lane: int) -> bool:
    """Whether the device has lost control of its voltage."""
    return work.voltage[i, FREE, lane] > 0


@inline
def room(work: Work, devices: Devices, i: int, lane: int, sense: float) -> float:
    """How far the device's unknown can move in `sense` before it switches, once the correction is applied."""
    table, correction = devices.table, work.step[i, CORRECTION + 1, lane]
    if not is_limited(work, i, lane):
        demand = work.power[i, DEMAND, lane] - correction
        return demand - work.power[i, SEGMENT_LOW, lane] if sense > 0 else work.power[i, SEGMENT_HIGH, lane] - demand
    if table[i, _BOUND, lane] == sense:
        return sense * (table[i, _SET_POINT, lane] / work.voltage[i, MAGNITUDE, lane] - 1 - correction)
    return np.inf


@inline
def rate(work: Work, i: int, lane: int) -> float:
    """How fast that unknown moves with the loading."""
    return work.step[i, TANGENT + 1, lane]


@inline
def leeway(work: Work, devices: Devices, i: int, lane: int) -> float:
    """How far a room may fall below zero. For a voltage that is next to nothing: a little of it can be much Q."""
    return ROUNDING if is_limited(work, i, lane) else devices.leeway


@inline
def switch(work: Work, devices: Devices, i: int, lane: int, sense: float) -> None:
    """Give a limited device its control back, or take one that holds into the segment that its correction asks for."""
    table = devices.table
    if is_limited(work, i, lane):
        scale = table[i, _SET_POINT, lane] / work.voltage[i, MAGNITUDE, lane]
        for field in (REAL, IMAG, MAGNITUDE):
            work.voltage[i, field, lane] *= scale
        table[i, _BOUND, lane] = work.voltage[i, FREE, lane] = 0.0
    else:
        asked, end = work.power[i, DEMAND, lane] - work.step[i, CORRECTION + 1, lane], SEGMENT_HIGH - (sense > 0)
        its_own = work.regulator[devices.first[i] : devices.first[i + 1]]
        while _enter(its_own, work.power, i, lane, work.power[i, end, lane], -sense):
            if not sense * (asked - work.power[i, end, lane]) < devices.leeway:
                break
        else:
            work.power[i, DEMAND, lane] = work.power[i, end, lane]
            table[i, _BOUND, lane], work.voltage[i, FREE, lane] = -sense, 1.0
    work.step[i, CORRECTION + 1, lane] = work.step[i, TANGENT + 1, lane] = 0.0  # they were for the old state


@inline
def limit_overtaxed(work: Work, devices: Devices, lane: int) -> bool:
    """Switch the remote devices of which the correction asks more than twice their segment; True if there is one."""
    found = False
    for i in devices.remote:
        width = work.power[i, SEGMENT_HIGH, lane] - work.power[i, SEGMENT_LOW, lane]
        sense = np.sign(work.step[i, CORRECTION + 1, lane])
        if not is_limited(work, i, lane) and sense and room(work, devices, i, lane, sense) < -width:
            switch(work, devices, i, lane, sense)
            found = True
    return found


@inline
def may_recover(devices: Devices, lane: int) -> bool:
    """Whether a device could regain control as the voltages fall, which one at its lowest demand can."""
    found = False
    for i in devices.numbers:
        found |= devices.table[i, _BOUND, lane] < 0
    return found


@inline
def save(work: Work, devices: Devices, lane: int, slot: int) -> None:
    """Keep the devices' part of a point."""
    saved = devices.saved[lane, slot]
    for i in devices.numbers:
        saved[i, 0] = devices.table[i, _BOUND, lane]
        for field in range(3):
            saved[i, 1 + field] = work.power[i, DEMAND + field, lane]


@inline
def restore(work: Work, devices: Devices, lane: int, slot: int) -> None:
    """The inverse of `save`."""
    saved = devices.saved[lane, slot]
    for i in devices.numbers:
        devices.table[i, _BOUND, lane] = saved[i, 0]
        for field in range(3):
            work.power[i, DEMAND + field, lane] = saved[i, 1 + field]


@inline
def undo_releases(work: Work, devices: Devices, lane: int, slot: int) -> bool:
    """Take control from each device that has regained it since a saved point; True if there is one."""
    found = False
    for i in devices.numbers:
        if devices.saved[lane, slot, i, 0] and not is_limited(work, i, lane):
            work.voltage[i, FREE, lane], found = 1.0, True
    return found


@inline
def report(plan: Plan, work: Work, devices: Devices, acting: np.ndarray, lane: int, bound: np.ndarray) -> None:
    """Write `Ends.bound`. A regulator without a range is on the limit that its voltage points to."""
    for k in range(len(work.regulator)):
        i, number = plan.regulators[k, HELD], plan.regulators[k, NUMBER]
        if not acting[number] or work.power[i, DEAD, lane]:
            bound[number] = 0
        elif not _has_range(work.regulator, k, lane):
            bound[number] = 1 if work.voltage[i, MAGNITUDE, lane] <= devices.table[i, _SET_POINT, lane] else -1
        elif work.regulator[k, MOST, lane] <= work.power[i, SEGMENT_LOW, lane]:
            bound[number] = 1
        elif work.regulator[k, LEAST, lane] >= work.power[i, SEGMENT_HIGH, lane]:
            bound[number] = -1
        else:
            bound[number] = devices.table[i, _BOUND, lane]
