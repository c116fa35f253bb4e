"""What it costs to schedule a unit whose available power W is uncertain. The paper has no such units.

The cost is that of the expected shortfall and surplus at a schedule s, whose difference is E[W] - s.
"""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np


class Resource(Protocol):
    """The distribution of W, such as that of wind or sun. A `share` is a schedule over the unit's rating."""

    @property
    def mean(self) -> float:
        """E[W], over the rating."""

    @property
    def capped(self) -> bool:
        """Whether W never exceeds the rating."""

    def chance_below(self, share: np.ndarray) -> np.ndarray:
        """The chance that W is less than the schedule."""

    def shortfall(self, share: Any, ops: Any = np) -> Any:
        """E[(s - W)⁺], over the rating. `ops` is numpy for arrays, or casadi for symbols."""


@dataclass(frozen=True)
class Uncertainty:
    """What a unit pays beyond its own cost, for each MW by which it is expected to fall short or to have more."""

    resource: Resource
    rating_mw: float
    shortfall_cost: float
    surplus_cost: float

    @property
    def expected_mw(self) -> float:
        """E[W]."""
        return self.rating_mw * self.resource.mean

    def shortfall_mw(self, p_mw: np.ndarray) -> np.ndarray:
        """E[(s - W)⁺], at any schedule."""
        inside = np.clip(p_mw, 0, self.rating_mw if self.resource.capped else np.inf)
        return self.rating_mw * self.resource.shortfall(inside / self.rating_mw) + np.maximum(p_mw - inside, 0)

    def surplus_mw(self, p_mw: np.ndarray) -> np.ndarray:
        """E[(W - s)⁺], at any schedule."""
        return self.shortfall_mw(p_mw) + self.expected_mw - p_mw

    def _cost(self, p_mw: Any, shortfall_mw: Any) -> Any:
        return shortfall_mw * self.shortfall_cost + (shortfall_mw - p_mw + self.expected_mw) * self.surplus_cost

    def __call__(self, p_mw: np.ndarray) -> np.ndarray:
        return self._cost(p_mw, self.shortfall_mw(p_mw))

    def smooth(self, p_mw: Any, ops: Any) -> Any:
        """The cost from 0 to the rating, without the kinks at those two ends, on which IPOPT would stumble."""
        return self._cost(p_mw, self.resource.shortfall(p_mw / self.rating_mw, ops) * self.rating_mw)

    def tangents(self, p_mw: np.ndarray) -> np.ndarray:
        """(points, 2): slopes and intercepts. The cost is convex, so it is nowhere below them."""
        at = np.unique(np.clip(p_mw, 0, self.rating_mw))
        short = self.resource.chance_below(at / self.rating_mw)
        slope = self.shortfall_cost * short - self.surplus_cost * (1 - short)
        return np.c_[slope, self(at) - slope * at]
