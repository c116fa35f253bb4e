"""The power flow (10), (11) at an operating point: of a batch of dispatches, or of the network as it is given."""

from typing import NamedTuple

import numpy as np

from vscopf.core.points import Points
from vscopf.engine import grid
from vscopf.engine.grid import Grid, Growth, Scenarios
from vscopf.engine.regulators.regulation import IDLE
from vscopf.engine.system import System

_LOWER_BRANCH = 0.05  # pu; the two branches are closer than this only within about 0.2% of the nose


class Settings(NamedTuple):
    """What a power flow is given, with a row for each operating point."""

    p: np.ndarray  # by unit
    q: np.ndarray  # by unit; it counts for those whose plant does not act
    magnitude: np.ndarray  # by node: the set point where it is held, and else a first guess
    phase: np.ndarray  # by node, complex of size 1: fixed at a slack, and else a first guess. One row may serve all
    ratio: np.ndarray  # by tap
    susceptance: np.ndarray  # by shunt; it counts for those that do not act


def power_flow(
    system: System,
    settings: Settings,
    acting: np.ndarray,
    limits: tuple[np.ndarray, np.ndarray] | None = None,
    on: Grid | None = None,
) -> Points:
    """The operating points at which the `acting` regulators hold their voltages, within any `limits`.

    They are solved `on` the intact grid, unless another is given.
    """
    regulation, units, plants = system.regulation, system.units, system.plants
    on = on or system.grid
    plant_acts = np.zeros(on.nodes, bool)
    plant_acts[regulation.node[acting & regulation.is_plant]] = True
    compensators = np.flatnonzero(acting & ~regulation.is_plant)

    # What an acting regulator gives is a result, so it is left out of what is scheduled.
    q = np.where(plants.regulates & plant_acts[units.node], 0.0, settings.q)
    susceptance = settings.susceptance.copy()
    susceptance[:, regulation.column[compensators]] = 0.0
    scheduled = system.network.at_nodes(settings.p + 1j * q) - system.loads.demand
    factors = system.grids.factors(settings.ratio)
    scenarios = Scenarios(scheduled, settings.magnitude, settings.phase, acting[None], factors, susceptance)
    flows = _solved(system, on, scenarios, limits)

    # The rest of each node's power comes from its compensators, its slack and its plant.
    rest = flows.power - scheduled
    dependent = system.loads.dependent
    if len(dependent.node):
        rest[:, dependent.node] += dependent.drawn(np.abs(flows.voltage))
    for k in compensators:
        node = regulation.node[k]
        susceptance[:, regulation.column[k]] = flows.setting[:, k]
        rest[:, node] -= 1j * flows.setting[:, k] * np.abs(flows.voltage[:, node]) ** on.regulators.kind[k]
    p = settings.p.copy()
    p[:, units.slacks] += rest.real[:, units.node[units.slacks]] / units.slacks_at_node
    q = plants.share(q, rest.imag * plant_acts + plants.output(q))

    from_power, to_power = grid.branch_power(on, flows.voltage, factors)
    return Points(p, q, flows.voltage, settings.ratio, susceptance, from_power, to_power, flows.converged)


def _solved(
    system: System, on: Grid, scenarios: Scenarios, limits: tuple[np.ndarray, np.ndarray] | None
) -> grid.PowerFlows | grid.States:
    if limits is None:
        return grid.power_flow(on, scenarios)
    # It grows as for a margin, since a start that fails is tried again with less load.
    low, high = limits
    growth = Growth(scenarios.power, low[None], high[None], np.zeros_like(system.loads.dependent_growth))
    return grid.states(on, scenarios, growth)


def as_given(system: System) -> Points:
    """The network's own operating point. If it has none, the voltages are a first guess and `converged` is false.

    Unless the system `is_plain`, the regulators keep to their limits there, as far as that leaves a solution.
    """
    start = _with_own_buses_held(system)
    if system.is_plain:
        return start
    settings = Settings(
        p=system.units.p[None],
        q=system.units.q[None],
        magnitude=system.control.set_points(start),
        phase=start.voltage / np.abs(start.voltage),
        ratio=start.ratio,
        susceptance=start.susceptance,
    )
    acting, low, high = system.control.at_the_point
    found = power_flow(system, settings, acting, (low, high))
    return found if found.converged[0] else start


def with_set_points(system: System) -> Points:
    """The network's own operating point, but with each held node at its set point, even if that is out of reach."""
    point = as_given(system)
    if not point.converged[0]:
        return point._replace(voltage=(system.grids.magnitude * np.exp(1j * system.grids.angle))[None])
    return point._replace(voltage=system.control.set_points(point) * point.voltage / np.abs(point.voltage))


def _with_own_buses_held(system: System) -> Points:
    """The power flow in which each plant holds its own bus without limits, and all else is as stored.

    It is started from the stored voltages, and from the angles of a DC power flow. Newton can also converge to a
    solution on the lower branch, as it does from angles that ignore a phase shift. A later start then counts.
    """
    regulation, units, grids = system.regulation, system.units, system.grids
    flat = np.where(system.plants.present, grids.magnitude, 1.0)
    net_p = system.network.at_nodes(units.p) - system.loads.demand.real
    dc_angle = system.grid.estimated_angles(net_p, grids.shift, grids.angle)
    starts = [(grids.magnitude, grids.angle), (flat, dc_angle), (grids.magnitude, dc_angle)]
    settings = Settings(
        p=np.tile(units.p, (len(starts), 1)),
        q=np.tile(units.q, (len(starts), 1)),
        magnitude=np.array([magnitude for magnitude, _ in starts]),
        phase=np.exp(1j * np.array([angle for _, angle in starts])),
        ratio=np.tile(grids.built_ratio, (len(starts), 1)),
        susceptance=np.tile([each.stored / system.base_mva for each in system.study.shunts], (len(starts), 1)),
    )
    on = system.grid if regulation.is_plain else grids.planned(units.slacks, np.full(len(regulation.node), IDLE))
    plants = regulation.is_plant & system.plants.present[regulation.node]
    found = power_flow(system, settings, plants, on=on)

    if not found.converged.any():
        guess = flat * np.exp(1j * grids.unloaded_angles)
        return found._replace(p=settings.p, q=settings.q, voltage=guess[None]).take([0])
    best, *others = np.flatnonzero(found.converged)
    for other in others:
        if _is_collapsed(system, found.voltage[best], found.voltage[other]):
            best = other
    return found.take([best])


def _is_collapsed(system: System, voltage: np.ndarray, other: np.ndarray) -> bool:
    """Whether one solution is on the lower branch, by its magnitudes or its angles beside another's."""
    lower = np.abs(other) - np.abs(voltage)
    near, far = system.grid.ends.T
    past_90_degrees = [(v[near] / v[far] * np.exp(-1j * system.grids.shift)).real < 0 for v in (voltage, other)]
    return bool(lower.max() > max(_LOWER_BRANCH, -lower.min()) or past_90_degrees[0].sum() > past_90_degrees[1].sum())
