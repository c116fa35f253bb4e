"""Whether a regulator can move the voltage that it is to hold, by a linear model of reactive power alone.

The model depends on the branches only, so the answer is the same at every dispatch. A regulator is *out of reach* if it
would have to move too far, or the wrong way, to raise its voltage while the others hold theirs.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import SuperLU, splu

_TRACE = 1e-9  # of an effect on its held node, so that one with none at all has a response, if a huge one
_COUPLED = 0.1  # of a regulator's own response: with so much from another's set point, the two are in each other's way
_MOST_TESTED = 100  # beyond so many regulators, one trial picks out the suspects, and only those are tested
_SUSPECT = 0.01  # of the most that a regulator may be asked for: a trial that moves it so far makes it a suspect


class ReactiveNetwork:
    """Branches with the susceptances `b` between the `ends`. Only the `free` nodes can change their voltage.

    A regulator's *push* is the reactive power, by node, of the most that it may be asked for to raise its node by 1 pu.
    """

    def __init__(self, ends: np.ndarray, b: np.ndarray, free: np.ndarray) -> None:
        near, far = ends.T
        entries = np.r_[b, b, -b, -b], (np.r_[near, far, near, far], np.r_[near, far, far, near])
        self._susceptance = sp.csc_array(entries, (len(free), len(free)))
        self._free = free
        self.stiffness = np.abs(self._susceptance.diagonal())

    def effects(self, pushes: sp.csc_array, held: np.ndarray) -> np.ndarray:
        """By column of `pushes`: how far it raises the voltage of its own node in `held`."""
        free = self._free
        matrix = self._susceptance[free][:, free] + _TRACE * sp.eye_array(free.sum())
        rise = np.zeros(pushes.shape)
        rise[free] = splu(sp.csc_array(matrix)).solve(pushes[free].toarray())
        return rise[held, np.arange(len(held))]

    def out_of_reach(self, pushes: sp.csc_array, held: np.ndarray, weight: np.ndarray, thorough: bool) -> np.ndarray:
        """Some of the regulators that cannot hold their nodes in `held`. If none is returned, all can.

        Those that hold the same node share by `weight`, but each must be able to do it alone. Of two that are in each
        other's way, the later fails.
        """
        free = self._free
        factors = self._factorised(pushes, held, weight)
        row_of_demand = np.cumsum(free)[held] - 1  # by regulator, among the unknowns
        raising = -self._susceptance[free][:, held]  # a column for each regulator: its set point rises by 1 pu

        tested = np.arange(len(held))
        if len(held) > _MOST_TESTED and not thorough:
            trial = factors.solve(raising @ np.cos(tested**2))  # any irregular change of the set points
            tested = tested[(np.abs(trial[row_of_demand]) > _SUSPECT) | (weight < 1)]

        # The demand on each, as each set point rises; and how much of that demand its own push would meet.
        response = factors.solve(raising[:, tested].toarray())[row_of_demand[tested]]
        needed = response.diagonal()
        available = -factors.solve(pushes[free][:, tested].toarray())[row_of_demand[tested], np.arange(len(tested))]
        can_reach = (needed > 0) & (needed < available)

        failing: list[int] = []
        for k in np.flatnonzero(~can_reach)[::-1]:
            is_hindered = (np.abs(response[k, failing]) > _COUPLED * abs(needed[k])).any()
            if not is_hindered:  # one that is may manage, once the other has given up
                failing.append(k)
        return tested[failing]

    def _factorised(self, pushes: sp.csc_array, held: np.ndarray, weight: np.ndarray) -> SuperLU:
        """The balance of the free nodes. The unknown is a node's voltage, or if that is held, the demand there."""
        nodes, count = len(self._free), len(held)
        by_demand = pushes @ sp.csc_array((weight, (np.arange(count), held)), (count, nodes))
        is_held = np.isin(np.arange(nodes), held)
        by_voltage = self._susceptance @ sp.diags_array(np.where(is_held, 0.0, 1.0))
        trace = _TRACE * np.where(is_held, -1 - np.abs(by_demand).sum(axis=0), 1)
        matrix = by_voltage - by_demand + sp.diags_array(trace)
        return splu(sp.csc_array(matrix[self._free][:, self._free]))
