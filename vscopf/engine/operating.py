"""The power flow (10), (11) at an operating point: of a batch of dispatches, or of the network as it is given."""

import numpy as np

from vscopf.core.points import Points
from vscopf.engine import grid
from vscopf.engine.grid import Grid, Growth, Scenarios
from vscopf.engine.regulators.regulation import IDLE
from vscopf.engine.system import System

_LOWER_BRANCH = 0.05  # pu; the two branches are closer than this only within about 0.2% of the nose


def power_flow(
    system: System,
    p: np.ndarray,
    q: np.ndarray,
    magnitude: np.ndarray,
    ratio: np.ndarray,
    susceptance: np.ndarray,
    acting: np.ndarray,
    phase: np.ndarray,
    limits: tuple[np.ndarray, np.ndarray] | None = None,
    on: Grid | None = None,
) -> Points:
    """Of each row, `on` the intact grid by default, with the `acting` regulators within any `limits`.

    `q` and `susceptance` count for the units and shunts that do not act.
    """
    regulation, on = system.regulation, on or system.grid
    holds = np.zeros(on.nodes, bool)
    holds[regulation.node[acting & regulation.is_plant]] = True
    (others,) = (acting & ~regulation.is_plant).nonzero()
    q, susceptance = np.where(system.regulates & holds[system.node], 0.0, q), susceptance.copy()
    susceptance[:, regulation.column[others]] = 0.0
    given, factor = system.at_nodes(p + 1j * q) - system.demand, system.factors(ratio)
    scenarios = Scenarios(given, magnitude, phase, acting[None], factor, susceptance)
    if limits is None:
        flows: grid.PowerFlows | grid.States = grid.power_flow(on, scenarios)
    else:  # it grows as for a margin, since a start that fails is tried again with less load
        flows = grid.states(on, scenarios, Growth(given, limits[0][None], limits[1][None], 0 * system.load_growth))

    extra, p = flows.power - given, p.copy()
    if len(system.loads.node):
        extra[:, system.loads.node] += system.loads.drawn(np.abs(flows.voltage))
    for k in others:
        susceptance[:, regulation.column[k]], node = flows.setting[:, k], regulation.node[k]
        extra[:, node] -= 1j * flows.setting[:, k] * np.abs(flows.voltage[:, node]) ** on.regulators.kind[k]
    p[:, system.slack_units] += extra.real[:, system.node[system.slack_units]] / system.slacks_at_node
    q = system.share(q, extra.imag * holds + system.plant_q(q))
    from_power, to_power = grid.branch_power(on, flows.voltage, factor)
    return Points(p, q, flows.voltage, ratio, susceptance, from_power, to_power, flows.converged)


def as_given(system: System) -> Points:
    """The network's own operating point. If it has none, the voltages are a first guess and `converged` is false.

    Unless the system `is_plain`, the regulators keep to their limits there, as far as that leaves a solution.
    """
    start = _with_own_buses_held(system)
    if system.is_plain:
        return start
    (acting, low, high), phase = system.at_the_point, start.voltage / np.abs(start.voltage)
    settings = system.p[None], system.q[None], system.set_points(start), start.ratio, start.susceptance
    found = power_flow(system, *settings, acting, phase, (low, high))
    return found if found.converged[0] else start


def _with_own_buses_held(system: System) -> Points:
    """Without limits, and with all else as stored: from the stored voltages, or from the angles of a DC power flow.

    Newton can also converge to a solution on the lower branch, as it does from angles that ignore a phase shift.
    A later start then counts.
    """
    regulation, flat = system.regulation, np.where(system.has_plant, system.magnitude, 1.0)
    estimate = system.grid.estimated_angles(system.at_nodes(system.p) - system.demand.real, system.shift, system.angle)
    magnitude, angle = (
        np.array([system.magnitude, flat, system.magnitude]),
        np.array([system.angle, estimate, estimate]),
    )
    settings = system.p, system.q, system.built_ratio, _stored_sizes(system)
    p, q, ratio, susceptance = (np.tile(each, (len(angle), 1)) for each in settings)
    on = system.grid if regulation.is_plain else system.planned(system.slack_units, np.full(len(regulation.node), IDLE))
    plants = regulation.is_plant & system.has_plant[regulation.node]
    found = power_flow(system, p, q, magnitude, ratio, susceptance, plants, np.exp(1j * angle), on=on)
    if not found.converged.any():
        return found._replace(p=p, q=q, voltage=(flat * np.exp(1j * system.unloaded_angles))[None]).take([0])
    best, *others = np.flatnonzero(found.converged)
    for other in others:
        best = other if _is_collapsed(system, found.voltage[best], found.voltage[other]) else best
    return found.take([best])


def _stored_sizes(system: System) -> np.ndarray:
    """By shunt of the study. The others are changes, from 0."""
    stored = system.network.listed_regulators()
    places = [(shunt.bus, shunt.kind) for shunt in system.study.shunts]
    sizes = [sum(each.setting for each in stored if (each.bus, each.kind) == place) for place in places]
    return np.where(system.is_stepped, 0.0, sizes) / system.base_mva


def _is_collapsed(system: System, voltage: np.ndarray, other: np.ndarray) -> bool:
    """Whether one solution is on the lower branch, by its magnitudes or its angles beside another's."""
    lower, (near, far) = np.abs(other) - np.abs(voltage), system.grid.ends.T
    past_90_degrees = [(v[near] / v[far] * np.exp(-1j * system.shift)).real < 0 for v in (voltage, other)]
    return bool(lower.max() > max(_LOWER_BRANCH, -lower.min()) or past_90_degrees[0].sum() > past_90_degrees[1].sum())
