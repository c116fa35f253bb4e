"""Plants. The units on one node that hold a voltage act as one, within the sum of their reactive limits."""

from typing import NamedTuple

import numpy as np

from vscopf.core.network import Network

_WIDE = 1e3  # stands in for an infinite reactive limit when units share their plant's output


class PlantLimits(NamedTuple):
    """By node: whether it has a plant, and that plant's reactive limits."""

    present: np.ndarray
    q_min: np.ndarray
    q_max: np.ndarray


class Plants:
    """`regulates` (units,) says which units hold a voltage. Per unit."""

    def __init__(self, network: Network, regulates: np.ndarray) -> None:
        self._network = network
        self._node = network.units.node.to_numpy(int)
        self._unit_q_min = network.units.q_min_mvar.to_numpy() / network.base_mva
        self._unit_q_max = network.units.q_max_mvar.to_numpy() / network.base_mva
        self.regulates = regulates
        self.limits = self.limits_of(regulates)
        self.present = self.limits.present
        self._q_origin, self._q_share = self._shares()

    def limits_of(self, regulates: np.ndarray) -> PlantLimits:
        """The plants that these units make up."""
        q_min = self._network.at_nodes(np.where(regulates, self._unit_q_min, 0.0))
        q_max = self._network.at_nodes(np.where(regulates, self._unit_q_max, 0.0))
        return PlantLimits(self._network.at_nodes(regulates), q_min, q_max)

    def _shares(self) -> tuple[np.ndarray, np.ndarray]:
        """By unit: its Q when its plant gives none, and its share of any more.

        A plant's units run at the same fraction of their reactive ranges, so none passes a limit alone.
        """
        low, high = np.clip([self._unit_q_min, self._unit_q_max], -_WIDE, _WIDE) * self.regulates
        weight = (high - low + 1e-12) * self.regulates
        share = weight / np.maximum(self._network.at_nodes(weight)[self._node], 1e-300)
        return low - share * self._network.at_nodes(low)[self._node], share

    def share(self, q: np.ndarray, plant_q: np.ndarray) -> np.ndarray:
        """`q` (points, units) with the regulating units' parts of `plant_q` (points, nodes) filled in."""
        return np.where(self.regulates, self._q_origin + self._q_share * plant_q[:, self._node], q)

    def output(self, q: np.ndarray) -> np.ndarray:
        """(points, nodes): each plant's reactive output, from the units' `q`."""
        return self._network.at_nodes(q * self.regulates)
