"""Whether a regulator can move the voltage that it is to hold, by a linear model of reactive power alone.

The model depends on the branches only, so the answer is the same at every dispatch. A regulator is *out of reach* if it
would have to move too far, or the wrong way, to raise its voltage while the others hold theirs.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

_TRACE = 1e-9  # of an effect on its held node, so that one with none at all has a response, if a huge one
_COUPLED = 0.1  # of a regulator's own response: with so much from another's set point, the two are in each other's way
_MOST_TESTED, _SUSPECT = (
    100,
    0.01,
)  # of more regulators, only those are tested that a trial moves by this share of the most


class ReactiveNetwork:
    """Branches with the susceptances `b` between the `ends`. Only the `free` nodes can change their voltage."""

    def __init__(self, ends: np.ndarray, b: np.ndarray, free: np.ndarray) -> None:
        near, far = ends.T
        entries = np.r_[b, b, -b, -b], (np.r_[near, far, near, far], np.r_[near, far, far, near])
        self._whole, self._free = sp.csc_array(entries, (len(free),) * 2), free
        self.stiffness = np.abs(self._whole.diagonal())

    def effects(self, pushes: sp.csc_array, held: np.ndarray) -> np.ndarray:
        """Of each column of `pushes`, reactive power by node, on its own node in `held`."""
        rise, free = np.zeros(pushes.shape), self._free
        matrix = self._whole[free][:, free] + _TRACE * sp.eye_array(free.sum())
        rise[free] = splu(sp.csc_array(matrix)).solve(pushes[free].toarray())
        return rise[held, np.arange(len(held))]

    def out_of_reach(self, pushes: sp.csc_array, held: np.ndarray, weight: np.ndarray, thorough: bool) -> np.ndarray:
        """Some of the regulators that cannot hold their nodes in `held`. If none is returned, all can.

        Each column of `pushes` is the most that one may be asked for, to raise its node by 1 pu. Those that hold the
        same node share by `weight`, but each must be able to do it alone. Of two in each other's way, the later fails.
        """
        free, size, count = self._free, len(self._free), len(held)
        together = pushes @ sp.csc_array((weight, (np.arange(count), held)), (count, size))
        is_held = np.isin(np.arange(size), held)
        trace = _TRACE * np.where(is_held, -1 - np.abs(together).sum(axis=0), 1)
        matrix = self._whole @ sp.diags_array(1.0 * ~is_held) - together + sp.diags_array(trace)
        factors, at = splu(sp.csc_array(matrix[free][:, free])), np.cumsum(free)[held] - 1
        raising, tested = -self._whole[free][:, held], np.arange(count)
        if count > _MOST_TESTED and not thorough:
            trial = factors.solve(raising @ np.cos(tested**2))  # any irregular change of the set points
            tested = tested[(np.abs(trial[at]) > _SUSPECT) | (weight < 1)]
        response = factors.solve(raising[:, tested].toarray())[at[tested]]
        # How much of its group's demand each one's own push would spare.
        worth = -factors.solve(pushes[free][:, tested].toarray())[at[tested], np.arange(len(tested))]
        own, failing = response.diagonal(), list[int]()
        for k in np.flatnonzero(~((own > 0) & (own < worth)))[::-1]:
            if not (np.abs(response[k, failing]) > _COUPLED * abs(own[k])).any():
                failing.append(k)
        return tested[failing]
