"""What `equations` asks of a solver: to make variables and keep constraints. Everything is per unit."""

from typing import Any, NamedTuple, Protocol

import numpy as np

from vscopf.core.outages import Outage
from vscopf.core.quantities import Limit

Expression = (
    Any  # a column of the solver's symbols. Put it on the left of an operator, and the numpy array on the right
)


class Voltages(NamedTuple):
    """A network's voltages, through the products in which every flow is linear."""

    squared: Expression  # by node: |V|²
    near: Expression  # by branch: |V|² at its from end, behind any tap
    far: Expression  # the same at its to end
    cos: Expression  # by branch: the two magnitudes times the cosine of the angle across it
    sin: Expression
    switched_q: Expression  # by node: what its switched shunts, SVCs and STATCOMs generate
    settings: Expression  # of the regulators that are not plants, in the solver's own terms
    magnitude: Expression = None  # by node, where the solver has them
    angle: Expression = None


class BranchFlows(NamedTuple):
    """The power into each branch at its two ends."""

    p_from: Expression
    q_from: Expression
    p_to: Expression
    q_to: Expression


class State(NamedTuple):
    """One copy of the network: in one case, at today's load or `loaded` to the margin."""

    case: Outage
    loaded: bool
    p: Expression  # by unit, before any outage
    static_q: Expression  # by unit; 0 for those that hold a voltage
    plant_q: Expression  # by node
    voltages: Voltages
    flows: BranchFlows
    sent: Expression  # by node: the active power into its branches and shunts, and what the voltage adds to its load


class Injection(NamedTuple):
    """By node: generation less load, without what a plant supplies to hold a voltage."""

    p: Expression
    q: Expression
    loading: Expression = None  # the λ to which it has grown, if it has


class Program(Protocol):
    """A mathematical program while it is being written down."""

    def controls(self) -> tuple[Expression, Expression, Expression]:
        """Variables for the taps and shunts; and the `p`, `static_q` and `plant_q` of a `State`, which it returns."""

    def voltages_in(self, case: Outage, loaded: bool) -> Voltages:
        """Variables for the voltages of one copy of the network."""

    def set_loading(self, least: float, most: float) -> None:
        """A variable for the loading λ that the loaded copies must reach."""

    def injection(self, p: Expression, static_q: Expression, voltages: Voltages) -> Injection:
        """What the nodes inject at the operating point."""

    def injection_in(self, case: Outage, intact: State, loaded: bool) -> Injection:
        """What is left of that after an outage, and what it grows to in a loaded copy."""

    def dependent_load(self, voltages: Voltages, case: Outage, loading: Expression) -> tuple[Expression, Expression]:
        """By node: the P and the Q that loads draw beyond their stated figures, because of their voltage."""

    def sum_at(self, nodes: np.ndarray, values: Expression) -> Expression:
        """By node: the sum of the `values` that belong to it."""

    def require_zero(self, values: Expression, where: np.ndarray | None = None) -> None:
        """Keep the values at zero: all of them, or those for which `where` is true."""

    def keep(self, limit: Limit, state: State) -> None:
        """Keep a copy of the network within one of the problem's limits."""

    def regulate(self, state: State, intact: State) -> None:
        """Make each plant hold its voltage at the operating point, as far as its reactive limits allow."""
