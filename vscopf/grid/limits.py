"""Reactive limits along a curve: how far a generator node is from switching, and the switch itself.

A node either holds its voltage, or sits at Qmax with the voltage at or below its set point, or at Qmin with it at
or above. Each switch is the node's second unknown (see `newton`) running out of *room* in one *sense*, +1 or -1.
"""

import numpy as np

from vscopf.grid.lanes import inline
from vscopf.grid.newton import CORRECTION, FREE, IMAG, MAGNITUDE, Q_LIMITED, Q_NEEDED, REAL, TANGENT, Work

Q_MIN, Q_MAX, SET_POINT, BOUND = range(4)  # fields of the `limits` table; BOUND is +1 at Qmax, -1 at Qmin, else 0


@inline
def room(work: Work, limits: np.ndarray, i: int, lane: int, sense: float) -> float:
    """How far node i's second unknown can move in `sense` before the node switches."""
    if not work.voltage[i, FREE, lane]:
        needed = work.power[i, Q_NEEDED, lane]
        return needed - limits[i, Q_MIN, lane] if sense > 0 else limits[i, Q_MAX, lane] - needed
    if limits[i, BOUND, lane] == sense:
        return sense * (limits[i, SET_POINT, lane] / work.voltage[i, MAGNITUDE, lane] - 1)
    return np.inf


@inline
def switch(work: Work, limits: np.ndarray, i: int, lane: int, sense: float) -> None:
    """Put a node that holds its voltage on a limit, or give a limited one its voltage back."""
    if work.voltage[i, FREE, lane]:
        scale = limits[i, SET_POINT, lane] / work.voltage[i, MAGNITUDE, lane]
        for field in (REAL, IMAG, MAGNITUDE):
            work.voltage[i, field, lane] *= scale
        limits[i, BOUND, lane] = 0.0
    else:
        limits[i, BOUND, lane] = -sense
        work.power[i, Q_LIMITED, lane] = limits[i, Q_MIN if sense > 0 else Q_MAX, lane]
    work.voltage[i, FREE, lane] = 1.0 - work.voltage[i, FREE, lane]
    work.step[i, CORRECTION + 1, lane] = work.step[i, TANGENT + 1, lane] = 0.0  # they were in the old unknown


@inline
def switch_ahead(work: Work, limits: np.ndarray, nodes: np.ndarray, lane: int, advance: float, slack: float) -> int:
    """Switch every node that the coming move would leave out of room; return how many."""
    switched = 0
    for i in nodes:
        change = work.step[i, CORRECTION + 1, lane] + advance * work.step[i, TANGENT + 1, lane]
        for sense in (1.0, -1.0):
            if room(work, limits, i, lane, sense) - sense * change < -slack:
                switch(work, limits, i, lane, sense)
                switched += 1
                break
    return switched


@inline
def next_event(
    work: Work, limits: np.ndarray, nodes: np.ndarray, lane: int, slope: float, reach: float, slack: float
) -> tuple[int, float, float, int]:
    """Along the tangent times `slope`: the node that switches first within `reach`, or -1; its sense; its distance
    (negative if it is behind); and the number of nodes that switch within reach."""
    first, first_sense, nearest, crowd = -1, 0.0, np.inf, 0
    for i in nodes:
        rate = slope * work.step[i, TANGENT + 1, lane]
        sense = 1.0 if rate > 0 else -1.0
        left = room(work, limits, i, lane, sense)
        if left - abs(rate) * reach < -slack:
            crowd += 1
            if left / abs(rate) < nearest:
                first, first_sense, nearest = int(np.int64(i)), sense, left / abs(rate)
    return first, first_sense, nearest, crowd


@inline
def overrun(work: Work, limits: np.ndarray, nodes: np.ndarray, lane: int, slack: float) -> int:
    """The number of nodes that should have switched already."""
    found = 0
    for i in nodes:
        found += min(room(work, limits, i, lane, 1.0), room(work, limits, i, lane, -1.0)) < -slack
    return found
