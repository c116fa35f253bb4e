"""Which plants sit on a reactive limit after an outage, as a smooth problem has to be told."""

from typing import NamedTuple

import numpy as np


class Switching(NamedTuple):
    """For the plants of one copy of the network.

    Each either holds its voltage or sits on a limit. It is quickest to assume what the engine finds, solve, and ask
    the engine again. A plant that changes back is at the corner between the two, so the choice is left to the solver.
    """

    bound: np.ndarray  # +1 at Qmax, -1 at Qmin, else 0
    changes: np.ndarray  # how often that has changed

    @classmethod
    def unknown(cls, plants: int) -> "Switching":
        """With every choice left to the solver."""
        return cls(np.zeros(plants, int), np.full(plants, 2))

    @property
    def undecided(self) -> np.ndarray:
        """(plants,) bool."""
        return self.changes >= 2

    def after(self, bound: np.ndarray) -> "Switching":
        """Once the engine has found these bounds."""
        bound = np.where(self.undecided, self.bound, bound)
        return Switching(bound, self.changes + (bound != self.bound))

    def decided(self) -> "Switching":
        """With no choice left to the solver."""
        return Switching(self.bound, 0 * self.changes)
