"""Reactive limits along a curve: how far a generator node is from switching, and the switch itself.

A node either holds its voltage, or sits at Qmax with the voltage at or below its set point, or at Qmin with it at
or above. Each switch is the node's second unknown (see `newton`) running out of *room* in one *sense*, +1 or -1.
Rooms are those left once the correction is applied, so they are far more accurate than the point itself.
"""

from typing import NamedTuple

import numpy as np

from vscopf.grid.lanes import inline
from vscopf.grid.newton import CORRECTION, FREE, IMAG, MAGNITUDE, Q_LIMITED, Q_NEEDED, REAL, TANGENT, Work

Q_MIN, Q_MAX, SET_POINT, BOUND = range(4)  # fields of `Limits.table`; BOUND is +1 at Qmax, -1 at Qmin, else 0
ROUNDING = 1e-12  # of a room


class Limits(NamedTuple):
    """A thread's reactive limits."""

    nodes: np.ndarray  # those that may switch, in elimination order
    table: np.ndarray  # (nodes of the grid, fields, WIDTH)
    leeway: float  # by which a reactive output may pass its limit, so that a node that sits on it does not chatter


@inline
def room(work: Work, limits: Limits, i: int, lane: int, sense: float) -> float:
    """How far node i's second unknown can move in `sense` before the node switches."""
    table, correction = limits.table, work.step[i, CORRECTION + 1, lane]
    if not work.voltage[i, FREE, lane]:
        needed = work.power[i, Q_NEEDED, lane] - correction
        return needed - table[i, Q_MIN, lane] if sense > 0 else table[i, Q_MAX, lane] - needed
    if table[i, BOUND, lane] == sense:
        return sense * (table[i, SET_POINT, lane] / work.voltage[i, MAGNITUDE, lane] - 1 - correction)
    return np.inf


@inline
def _leeway(work: Work, limits: Limits, i: int, lane: int) -> float:
    """A voltage gets next to none: behind a small impedance, a little of it is much reactive power."""
    return ROUNDING if work.voltage[i, FREE, lane] else limits.leeway


@inline
def switch(work: Work, limits: Limits, i: int, lane: int, sense: float) -> None:
    """Put a node that holds its voltage on a limit, or give a limited one its voltage back."""
    table = limits.table
    if work.voltage[i, FREE, lane]:
        scale = table[i, SET_POINT, lane] / work.voltage[i, MAGNITUDE, lane]
        for field in (REAL, IMAG, MAGNITUDE):
            work.voltage[i, field, lane] *= scale
        table[i, BOUND, lane] = 0.0
    else:
        table[i, BOUND, lane] = -sense
        work.power[i, Q_LIMITED, lane] = table[i, Q_MIN if sense > 0 else Q_MAX, lane]
    work.voltage[i, FREE, lane] = 1.0 - work.voltage[i, FREE, lane]
    work.step[i, CORRECTION + 1, lane] = work.step[i, TANGENT + 1, lane] = 0.0  # they were in the old unknown


@inline
def switch_ahead(work: Work, limits: Limits, lane: int, advance: float, most: int) -> int:
    """Switch the nodes, up to `most`, that a change of loading by `advance` would leave out of room; count them."""
    switched = 0
    for i in limits.nodes:
        change = advance * work.step[i, TANGENT + 1, lane]
        up, down = room(work, limits, i, lane, 1.0) - change, room(work, limits, i, lane, -1.0) + change
        if min(up, down) < -_leeway(work, limits, i, lane) and switched < most:
            switch(work, limits, i, lane, 1.0 if up < down else -1.0)
            switched += 1
    return switched


@inline
def next_event(work: Work, limits: Limits, lane: int, slope: float, near: float) -> tuple[int, float, float, int]:
    """Along the tangent times `slope`: the node that switches first, or -1; its sense; its distance, negative if it is
    behind; and the number of nodes that switch within `near`.

    The leeway counts in the distance. So in a tie, nodes regain control of their voltage before others lose it.
    """
    first, first_sense, nearest, crowd = -1, 0.0, np.inf, 0
    for i in limits.nodes:
        rate = slope * work.step[i, TANGENT + 1, lane]
        sense = 1.0 if rate > 0 else -1.0
        if abs(rate) > ROUNDING:
            distance = (room(work, limits, i, lane, sense) + _leeway(work, limits, i, lane)) / abs(rate)
            crowd += distance < near
            if distance < nearest:
                first, first_sense, nearest = int(np.int64(i)), sense, distance
    return first, first_sense, nearest, crowd


@inline
def any_on_lower_limit(limits: Limits, lane: int) -> bool:
    """Whether a node is at Qmin."""
    found = False
    for i in limits.nodes:
        found |= limits.table[i, BOUND, lane] < 0
    return found


@inline
def overrun(work: Work, limits: Limits, lane: int) -> float:
    """The most by which any node is out of room, beyond the leeway of a reactive output."""
    worst = 0.0
    for i in limits.nodes:
        worst = max(worst, -room(work, limits, i, lane, 1.0), -room(work, limits, i, lane, -1.0))
    return worst - limits.leeway
