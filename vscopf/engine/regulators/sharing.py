"""Regulators that hold one node together.

They answer one *demand*: each setting is the regulator's weight times that demand, as far as its own limits allow.
"""

import numpy as np


def without_last_limit(
    held: np.ndarray, weight: np.ndarray, low: np.ndarray, high: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The limits `low` and `high` of some regulators, without that of the last one at each node to run out.

    Together they can then hold any voltage. If that takes more than they all have, the last one passes its true limit,
    and the problem sees a violation instead of a power flow that fails.
    """
    low, high = low.copy(), high.copy()
    for direction in -1, 1:  # of the demand
        setting_rises = direction * weight > 0
        limit_ahead = np.where(setting_rises, high, low)
        demand_at_limit = direction * limit_ahead / weight
        in_order = np.lexsort((demand_at_limit, held))  # by node, and at each node as they run out
        is_last_at_node = np.diff(held[in_order], append=-1) != 0
        last = in_order[is_last_at_node]
        high[last[setting_rises[last]]] = np.inf
        low[last[~setting_rises[last]]] = -np.inf
    return low, high
