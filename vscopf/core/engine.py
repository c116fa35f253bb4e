"""The three things that the problem asks of the engine. All else about a power flow is the engine's own affair."""

from collections.abc import Iterator, Sequence
from typing import Protocol

import numpy as np

from vscopf.core.outages import Outage
from vscopf.core.points import CaseStates, Points


class Engine(Protocol):
    """It is built for one study and its controls. `engine/dispatch.py` has the real one."""

    def power_flow(self, settings: np.ndarray) -> Points:
        """The operating point (10), (11) for each row of `settings`, which has a value for each control."""

    def after_outages(self, points: Points, outages: Sequence[Outage]) -> Iterator[tuple[list[Outage], CaseStates]]:
        """The state of each point after each outage, at today's load.

        They might not all fit in memory, so they come a few outages at a time, each with a row for each point.
        """

    def margins(self, points: Points, cases: Sequence[Outage], target: float = np.inf) -> np.ndarray:
        """(cases, points): the loading λ at which the voltages collapse, or `target` if they hold as far as that.

        If a curve cannot be followed to its end, this is the loading that it is known to reach.
        """
