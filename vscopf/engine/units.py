"""A network's units as arrays, per unit."""

import numpy as np

from vscopf.core.network import Network


class Units:
    """Each attribute has an entry for every unit, except those of the slacks."""

    def __init__(self, network: Network) -> None:
        table, base_mva = network.units, network.base_mva
        self.node = table.node.to_numpy(int)
        self.p = table.p_mw.to_numpy() / base_mva  # as the network gives it
        self.q = table.q_mvar.to_numpy() / base_mva
        self.p_min = table.p_min_mw.to_numpy() / base_mva
        self.p_max = table.p_max_mw.to_numpy() / base_mva
        self.capacity = network.capacity_mw / base_mva
        self.dispatchable = network.is_dispatchable
        self.scheduled = table.scheduled_mw.to_numpy(float) / base_mva  # by the end of a DC line
        self.q_per_p = table.q_per_p.fillna(0).to_numpy()  # of a dispatchable load

        self.slacks = np.flatnonzero(table.slack)
        slack_nodes = self.node[self.slacks]
        self.slacks_at_node = np.bincount(slack_nodes)[slack_nodes]  # by slack: how many share its node
