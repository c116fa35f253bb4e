"""A node's QV curve: the reactive power that a condenser must supply to hold it at each voltage."""

from typing import NamedTuple

import numpy as np

from vscopf.engine.grid.continuation import States, Stop, curve, states
from vscopf.engine.grid.model import Grid, Growth, Regulators, Scenarios
from vscopf.engine.grid.plan import POWER

_ABOVE = np.linspace(0.1, 0.01, 10)  # how far above its own voltage the node is held
_WITHOUT_SOLUTION = np.linspace(1.2, 0.8, 9)  # where it is held if the network has no solution without support


class QV(NamedTuple):
    """A QV curve, from high voltages to low."""

    magnitude: np.ndarray  # (points,)
    support: np.ndarray  # (points,) per unit; negative where the condenser absorbs
    bottom: int  # the point of collapse, or -1 if there are no points
    stop: Stop  # why the curve goes no lower


def qv_curve(grid: Grid, scenario: Scenarios, growth: Growth, node: int) -> QV:
    """The curve of a live node that is not a slack, at no extra loading.

    Below the operating point it is traced as a continuation in which only that node's reactive load grows. So its
    bottom is located as a margin is, and each regulator keeps to its limits.
    """
    origin = states(grid, scenario, growth)
    solved = origin.converged[0]
    magnitude = np.abs(origin.voltage[0, node]) + _ABOVE if solved else _WITHOUT_SOLUTION
    held, support = _held_at(grid, scenario, growth, node, magnitude)
    found = np.flatnonzero(np.isfinite(support))
    if solved:
        voltage, first_support, above = origin.voltage[0], 0.0, found
    elif len(found):
        voltage, first_support, above = held.voltage[found[0]], support[found[0]], found[:0]
    else:
        return QV(np.empty(0), np.empty(0), -1, Stop.NO_SOLUTION)

    here = np.arange(grid.nodes)[None] == node
    start = scenario._replace(
        power=scenario.power + 1j * first_support * here,
        magnitude=np.where(grid.held(scenario.acting), scenario.magnitude, np.abs(voltage)),
        phase=np.exp(1j * np.angle(voltage))[None],
    )
    below = curve(grid, start, Growth(-1j * here, growth.low, growth.high, 0 * growth.loads), lower_branch=True)
    if not len(below.loading):
        return QV(np.empty(0), np.empty(0), -1, Stop.NO_SOLUTION)

    # Further on, the lower branch may turn back to higher voltages. The lowest point may already be past that turn.
    rising = np.flatnonzero(np.diff(below.magnitude[below.upper_points - 1 :, node]) > 1e-9)
    kept = below.upper_points + max(rising[0] - 1, 0) if len(rising) else len(below.loading)
    return QV(
        magnitude=np.r_[magnitude[above], below.magnitude[:kept, node]],
        support=np.r_[support[above], first_support - below.loading[:kept]],
        bottom=len(above) + below.upper_points - 1,
        stop=below.stop,
    )


def _held_at(
    grid: Grid, scenario: Scenarios, growth: Growth, node: int, magnitude: np.ndarray
) -> tuple[States, np.ndarray]:
    """The states with the node held at each magnitude, and the support that each takes; not finite where none does."""
    condenser, rows = Regulators(*np.array([[POWER], [node], [node], [1]])), np.ones((len(magnitude), 1))
    with_condenser = grid.with_regulators(Regulators(*map(np.append, grid.regulators, condenser)))
    # Its own regulators pull towards their set point with all that they have, and so do those that stand on it.
    own = (grid.regulators.held == node) | ((grid.terminals[:, 0] == node) & ~grid.is_tap)
    pulls_down = (magnitude[:, None] > scenario.magnitude[0, node]) == (grid.regulators.weight > 0)
    limit = np.where(pulls_down, growth.low, growth.high)
    low, high = np.where(own, limit, growth.low), np.where(own, limit, growth.high)
    unbounded = (np.isinf(limit) & own & scenario.acting).any(axis=1)
    holding = scenario._replace(
        magnitude=np.where(np.arange(grid.nodes) == node, magnitude[:, None], scenario.magnitude),
        acting=np.c_[scenario.acting & ~(own & np.isinf(limit)), rows > 0],
    )
    found = states(
        with_condenser, holding, growth._replace(low=np.c_[low, -np.inf * rows], high=np.c_[high, np.inf * rows])
    )
    return found, np.where(unbounded, np.nan, found.setting[:, -1])
