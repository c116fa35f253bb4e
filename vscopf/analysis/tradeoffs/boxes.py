"""Where to look next on a Pareto front of two terms, both minimised: the box method.

Any point that is not yet known lies in the *box* between two neighbours. A *probe* limits one term to a value inside a
box, and minimises the other. It finds a new point, or else shows that a part of the box is empty. Unlike a weighted
sum, it reaches the parts of a front that are not convex. The method is that of Hamacher, Pedersen and Ruzika, "Finding
representative systems for discrete bicriterion optimization problems"; here the probes are placed for an even spread.
"""

from collections.abc import Sequence
from typing import NamedTuple

import moocore
import numpy as np

_CROWDED = 0.3  # of the mean distance between rows: a point nearer than this to the one before it is no row
_TIE = 1e-7  # of a term's size: smaller differences are IPOPT's rounding


class Probe(NamedTuple):
    """A solve with a `bound` on one term."""

    term: int  # 0 or 1
    bound: float
    within: int  # the point at a corner of its box that meets the bound
    least: float = np.inf  # of the other term, as it was found


def scaled(points: np.ndarray, front: np.ndarray) -> np.ndarray:
    """(points, 2), with 0 at the front's best value of each term and 1 at its worst."""
    return (points - front.min(axis=0)) / np.ptp(front, axis=0)


def spread(points: np.ndarray, most: int) -> list[int]:
    """The rows of a front: of `points`, (count, 2), some that are neither dominated nor crowded, by the first term."""
    tie = _TIE * np.abs(points).max(axis=0)
    (best,) = moocore.is_nondominated(points).nonzero()
    first, *others = best[np.argsort(points[best, 0])].tolist()
    rows = [first]
    for k in others:
        rise, fall = (points[k] - points[rows[-1]]) * [1, -1]
        if fall > tie[1]:
            rows = [*rows, k] if rise > tie[0] else [*rows[:-1], k]
    if len(rows) < 3:
        return rows
    # A hole in the front is no part of its length.
    place = scaled(points, points[rows])
    near = _CROWDED * np.minimum(_distances(place[rows]), 2 / (most - 1)).sum() / (most - 1)
    while len(rows) > 2 and ((apart := _distances(place[rows])).min() < near or len(rows) > most):
        k = int(apart.argmin())  # of those two, the one that was found later goes, but never an end
        rows.remove(max({*rows[k : k + 2]} - {rows[0], rows[-1]}))
    return rows


def _distances(places: np.ndarray) -> np.ndarray:
    return np.hypot(*np.diff(places, axis=0).T)


def next_probe(points: np.ndarray, rows: list[int], probes: Sequence[Probe], wanted: int) -> Probe | None:
    """The one that brings the front closest to so many rows, evenly spread. None if no box has room for a row."""
    front = points[rows]
    size = np.ptp(front, axis=0)
    low, high = np.c_[front[:-1, 0], front[1:, 1]], np.c_[front[1:, 0], front[:-1, 1]]
    near = _CROWDED * _distances(scaled(front, front)).sum() / (wanted - 1)
    middle = (low + high) / 2
    for term, bound, _, least in probes:
        # A probe within a box has come back to one of its two corners, and so has shown that part to be empty.
        inside, at_allowed_corner = (low[:, term] < bound) & (bound < high[:, term]), least > middle[:, 1 - term]
        low[inside & at_allowed_corner, term] = high[inside & ~at_allowed_corner, term] = bound
    sides = (high - low) / size
    length, parts = np.hypot(*sides.T) * (sides.max(axis=1) > near), np.ones(len(sides), int)
    if len(rows) >= wanted or not length.any():
        return None
    for _ in range(wanted - len(rows)):
        parts[(length / (parts + 0.5)).argmax()] += 1
    k = int((length * (parts > 1)).argmax())
    term = int(sides[k].argmax())  # along the longer side, the new point lands nearest to where it is wanted
    share = parts[k] // 2 / parts[k]
    return Probe(term, float(low[k, term] + share * (high - low)[k, term]), rows[k + term])
