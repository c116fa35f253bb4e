"""Regulators that hold one node together: each setting is a weight times their one demand, within its own limits."""

import numpy as np


def opened(held: np.ndarray, weight: np.ndarray, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The limits of some regulators, without that of the last at each node to run out, in either direction.

    They then hold any voltage. If that takes more than they all have, it shows as the last one passing its limit.
    """
    low, high = low.copy(), high.copy()
    for direction in -1, 1:
        raises = direction * weight > 0
        order = np.lexsort((direction * np.where(raises, high, low) / weight, held))
        last = order[np.diff(held[order], append=-1) != 0]
        high[last[raises[last]]], low[last[~raises[last]]] = np.inf, -np.inf
    return low, high
