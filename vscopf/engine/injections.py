"""What each element injects in a *case*, intact or after an outage, and at a loading λ. Per unit.

This is the one definition. The engine and the reports evaluate it on arrays, and IPOPT and the lower bound on symbols.
The final check has a second one on purpose, in `check.stress`, so that it can disagree.

    element             today                              added at λ = 1           after an outage
    generator           its P; its Q, unless it regulates  its P                    lost, or picks up a share
    load                its P and Q                        both                     lost with its bus
    dispatchable load   its P and Q, as dispatched         both                     lost with its bus
    storage             its P and Q                        nothing                  lost with its bus
    end of a DC line    the scheduled P                    nothing                  lost with either end

In a *transfer* only the sink's loads grow, and the source's generators add as much as that would draw at the operating
point. A study's own `growth` takes the place of the middle column. The slack supplies whatever is still missing.
What a load draws beyond its stated figure, by its voltage, is in `Loads.dependent`.
"""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from vscopf.core.outages import INTACT, Outage
from vscopf.engine.control import RegulatorLimits
from vscopf.engine.plants import PlantLimits
from vscopf.engine.system import System

# Numbers with a row for each point, or a column of symbols. It goes on the left of an operator.
Vector = Any
NO_ROOM = 1e-9  # added to the total headroom, so that none is not a division by zero


class Changes(NamedTuple):
    """Changes to the study's data. They are zero, but a solver that wants their prices makes them symbols."""

    load: Vector = 0.0  # by node: more active load
    p_min: Vector = 0.0  # by unit
    p_max: Vector = 0.0
    low: Vector = 0.0  # by regulator: the limits at which one stops sharing
    high: Vector = 0.0


class Algebra(ABC):
    """The few operations that differ between numbers and symbols."""

    def __init__(self, system: System) -> None:
        self.system = system
        self.changes = Changes()

    @abstractmethod
    def at_nodes(self, by_unit: Vector) -> Vector:
        """The sum over each node's units."""

    @abstractmethod
    def total(self, vector: Vector) -> Vector:
        """The sum over all the units, or all the nodes."""

    @abstractmethod
    def share(self, wanted: Vector, room: Vector, units: np.ndarray) -> Vector:
        """By unit: `wanted`, if positive, shared among the `units` (a mask) in proportion to `room`, up to that."""

    def in_proportion(self, wanted: Vector, room: Vector, units: np.ndarray, fits: bool) -> Vector:
        """As `share`, but for either sign and without a limit. If it `fits`, the caller keeps it within the room."""
        room = self.positive(room) * units
        return room * (wanted / (self.total(room) + NO_ROOM))

    @abstractmethod
    def positive(self, vector: Vector) -> Vector:
        """The vector with 0 in place of what is negative."""

    def times(self, loading: Vector, growth: Vector) -> Vector:
        """The product of the two, which a convex program must write in its own way."""
        return loading * growth


class Numbers(Algebra):
    """The operations on arrays that have a row for each point."""

    def at_nodes(self, by_unit: np.ndarray) -> np.ndarray:
        return self.system.network.at_nodes(by_unit)

    def total(self, vector: np.ndarray) -> np.ndarray:
        return vector.sum(axis=-1, keepdims=True)

    def positive(self, vector: np.ndarray) -> np.ndarray:
        return np.maximum(vector, 0)

    def share(self, wanted: np.ndarray, room: np.ndarray, units: np.ndarray) -> np.ndarray:
        room = self.positive(room)
        return room * np.clip(wanted / (self.total(room) + NO_ROOM), 0, 1)


class Injections(NamedTuple):
    """By node, without what the slack adds and without the Q that holds a voltage."""

    generation: Vector
    load: Vector  # the active power drawn by what grows
    fixed: Vector  # and by what does not
    q: Vector  # net
    load_q: Vector  # the reactive power drawn by what grows
    output: Vector  # by unit: its part of `generation`
    by_voltage: Vector  # what `load` leaves out at the operating point

    @property
    def p(self) -> Vector:
        """Net."""
        return self.generation - self.load - self.fixed


class Added(NamedTuple):
    """What a loading adds to the `Injections`."""

    p: Vector  # by node, net
    q: Vector
    transfer: Vector = 0.0  # the total that the source supplies,
    headroom: Vector | None = None  # and the most that it can, if that ends the curve


def running_units(system: System, case: Outage) -> np.ndarray:
    """(units,) bool."""
    return ~_marked(case.units, len(system.units.node))


def live_nodes(system: System, case: Outage) -> np.ndarray:
    """(nodes,) bool."""
    return ~_marked(case.dead, system.grid.nodes)


def _marked(numbers: tuple[int, ...], size: int) -> np.ndarray:
    marked = np.zeros(size, bool)
    if numbers:
        marked[list(numbers)] = True
    return marked


def regulating_units(system: System, case: Outage) -> np.ndarray:
    """(units,) bool: those that hold a voltage. One that becomes the slack does, whatever it did before."""
    return (system.plants.regulates | _marked(case.slacks, len(system.units.node))) & running_units(system, case)


def plants(system: System, case: Outage) -> PlantLimits:
    """The plants that run in a case. `Grids.planned` decides whether a slack keeps its limits."""
    if not case.units:
        return system.plants.limits
    return system.plants.limits_of(regulating_units(system, case))


def regulator_limits(system: System, case: Outage) -> RegulatorLimits:
    """By regulator: whether it acts in a case, and the limits of its setting."""
    if case == INTACT and not system.regulation.has_slow:
        return system.control.at_the_point
    return system.control.limits(system.regulation.held(case), plants(system, case))


def injections(algebra: Algebra, case: Outage, p: Vector, q: Vector, by_voltage: Vector = 0.0) -> Injections:
    """What the nodes inject in a case, from the operating point.

    That is given as the units' outputs `p` and `q`, and by node what its voltage adds to its load's P.
    """
    system, network = algebra.system, algebra.system.network
    running, live = running_units(system, case), live_nodes(system, case)
    generators, loads = running & ~network.is_load, running & network.is_load

    output = (p + pickup(algebra, case, p, by_voltage)) * generators
    load_p, load_q = (algebra.changes.load + system.loads.stated.real) * live, system.loads.stated.imag * live
    if loads.any():
        load_p, load_q = -algebra.at_nodes(p * loads) + load_p, -algebra.at_nodes(q * loads) + load_q
    fixed = system.loads.storage * live - system.network.at_nodes(system.units.scheduled * running)
    net_q = algebra.at_nodes(q * (generators & ~regulating_units(system, case))) - load_q - fixed.imag
    return Injections(algebra.at_nodes(output), load_p, fixed.real, net_q, load_q, output, by_voltage * live)


def load_growth(system: System, case: Outage, given: Injections) -> tuple[Vector, Vector]:
    """By node: the P and the Q that the loads add at a loading of `System.loading_scale`."""
    if system.loads.growth is not None:
        more = system.loads.growth[1] * live_nodes(system, case)
        return more.real, more.imag
    sink = system.study.stress.sink
    return (given.load, given.load_q) if sink is None else (given.load * sink, given.load_q * sink)


def added(algebra: Algebra, case: Outage, given: Injections, loading: Vector) -> Added:
    """What a case adds at a `loading` that is counted in `System.loading_scale`."""
    system, stress = algebra.system, algebra.system.study.stress
    more_p, more_q = load_growth(system, case, given)
    if stress.source is None:
        ramp = given.generation if system.loads.growth is None else system.loads.growth[0].real * can_ramp(system, case)
        return Added(algebra.times(loading, ramp - more_p), algebra.times(loading, -more_q))

    transfer = algebra.times(loading, algebra.total(more_p + given.by_voltage * stress.sink))
    more_p, more_q = algebra.times(loading, more_p), algebra.times(loading, more_q)
    # As in a pickup, the slack supplies all if there is no source left, or if its headroom has no end.
    running = running_units(system, case)
    units = stress.source & running
    room = given.output
    headroom = None
    if stress.share == "headroom":
        slack = _marked(case.slacks or tuple(system.units.slacks), len(running))
        if np.isinf(system.units.p_max[units & slack]).any():
            return Added(-more_p, -more_q)
        units &= system.units.dispatchable & (system.units.p_max > 0) & np.isfinite(system.units.p_max)
        room = (-given.output + algebra.changes.p_max + np.where(units, system.units.p_max, 0)) * units
        # Only a network as given can have a unit beyond its limit.
        headroom = algebra.total(room if system.dispatched else algebra.positive(room))
    if not units.any():
        return Added(-more_p, -more_q, transfer, headroom)
    supplied = algebra.in_proportion(transfer, room, units, fits=headroom is not None)
    return Added(algebra.at_nodes(supplied) - more_p, -more_q, transfer, headroom)


def can_ramp(system: System, case: Outage) -> np.ndarray:
    """(nodes,) bool: where a study's `generation_mw` still has a generator behind it, or any unit if there was none."""
    generator, running = system.network.is_generator, running_units(system, case)
    return np.where(
        system.network.at_nodes(generator),
        system.network.at_nodes(generator & running),
        system.network.at_nodes(running),
    )


def pickup(algebra: Algebra, case: Outage, p: Vector, by_voltage: Vector) -> Vector:
    """By unit: the change of output that makes up for an outage, where the study asks for that by headroom.

    In each area, what is lost is shared in proportion to Pmax - P, and a surplus in proportion to P - Pmin. The
    running, dispatchable generators that have that limit take part, unless a slack without it takes everything.
    """
    system, changes = algebra.system, algebra.changes
    moved = 0.0
    if system.study.after_outage.pickup != "headroom" or not (case.units or case.dead):
        return moved
    running, live = running_units(system, case), live_nodes(system, case)
    slack = _marked(case.slacks or tuple(system.units.slacks), len(running))
    for area in system.grids.areas(case):
        lost = area[system.units.node] & ~running
        dead = area & ~live
        staying = area[system.units.node] & running
        if not (lost.any() or dead.any()):
            continue
        cut_off = algebra.total(
            (by_voltage + changes.load + system.loads.stated.real + system.loads.storage.real) * dead
        )
        shortage = algebra.total((p + system.units.scheduled) * lost) - cut_off
        for sense, limit, change in (1, system.units.p_max, changes.p_max), (-1, system.units.p_min, changes.p_min):
            units = staying & system.units.dispatchable & (system.units.p_max > 0) & np.isfinite(limit)
            if units.any() and np.isfinite(limit[staying & slack]).all():
                room = sense * (-p + change + np.where(units, limit, 0)) * units
                moved = sense * algebra.share(sense * shortage, room, units) + moved
    return moved


def shortfalls(algebra: Algebra, case: Outage, given: Injections, sent: Vector) -> list[Vector]:
    """For each area whose capacity is finite: the load and the losses, less all that the running generators could give.

    `sent` is the active power that each node sends into the network at today's load, which adds up to the losses, with
    what its voltage adds to its load.
    """
    system = algebra.system
    found = []
    live, generators = live_nodes(system, case), running_units(system, case) & system.network.is_generator
    for area in system.grids.areas(case):
        units = generators & area[system.units.node]
        capacity = system.units.capacity[units].sum()
        if np.isfinite(capacity):
            needed = algebra.total((sent + given.load + given.fixed) * (area & live))
            found.append(needed - algebra.total(algebra.changes.p_max * (units & system.units.dispatchable)) - capacity)
    return found


def lost_power(system: System, case: Outage, p: np.ndarray) -> tuple[float, float]:
    """The generation and the load that an outage takes out or cuts off, for the outputs `p` (units,)."""
    lost, is_load = ~running_units(system, case), system.network.is_load
    cut_off = (system.loads.stated + system.loads.storage).real[list(case.dead)].sum()
    return p[lost & ~is_load].sum(), cut_off - p[lost & is_load].sum()
