"""The tables in which a thread works on WIDTH scenarios at once, and the names of their fields."""

from typing import NamedTuple

import numpy as np

# Of `Work.voltage`. FREE is 1 if the magnitude is an unknown, else 0.
REAL, IMAG, MAGNITUDE, FREE = range(4)
# Of `Work.power`: what is scheduled at no extra loading, its growth, what the voltages give, and DEAD (1 or 0).
P, Q, P_GROWTH, Q_GROWTH, P_FLOW, Q_FLOW, DEAD = range(7)
# On a node's regulators, and the ends of the *segment* of that in which the same ones move.
DEMAND, SEGMENT_LOW, SEGMENT_HIGH = 7, 8, 9
POWER_FIELDS = 10
# Of `Work.regulator`. It moves while the demand is between LEAST and MOST.
WEIGHT, LEAST, MOST, SETTING = range(4)
RATIO, IN_Y = 4, 5  # of a tap: the scenario's ratio, and one over the ratio that `Work.y` has now
OWN, ACROSS, BACK = 6, 8, 10  # its branch's admittances, seen from its side: each real, then imaginary
REGULATOR_FIELDS = 12
GROWS = 6  # of `Work.load`, after its three coefficients for P and its three for Q
CORRECTION, TANGENT = 0, 2  # of `Work.step`: each an angle, then the second unknown

LOADING = 0  # this and the rest: of a lane
SPEED = 1  # the largest part of the tangent, among angles and magnitudes
FASTEST = 2  # which part that is: twice its node, plus 1 for a magnitude
NEGATIVE_PIVOTS = 3  # how many; if odd, the Jacobian's determinant is negative
RESIDUAL = 4  # the largest mismatch
SIZE = 5  # the largest part of the correction, among angles and magnitudes
LOWEST = 6  # voltage magnitude
PIVOT_TROUBLE = 7  # above 1 if a pivot was too small to divide by
DAMAGED = 8  # 1 if an outage has changed the admittances
ACTIVE = 9  # 1 while the lane holds a scenario
MOVING = 10  # the share of the correction that `move` applies
ADVANCE = 11  # the change of loading that `add_advance` or `move` applies
LANE_FIELDS = 12


class Work(NamedTuple):
    """Each table is (rows, fields, WIDTH), with nodes in elimination order."""

    y: np.ndarray  # per admittance entry: REAL, IMAG
    voltage: np.ndarray  # per node
    power: np.ndarray  # per node
    regulator: np.ndarray  # per row of `Plan.regulators`
    load: np.ndarray  # per dependent load
    term: np.ndarray  # what those two add to the Jacobian: to P, then to Q
    step: np.ndarray  # per node: right-hand sides, then solutions
    solved: np.ndarray  # where those solutions wait while a lane is solved with pivoting
    upper: np.ndarray  # the blocks of U, scaled to a unit diagonal; L is used up as it is made
    row: np.ndarray  # the row being eliminated
    lane: np.ndarray  # one row: LOADING to ADVANCE
    callback: int
