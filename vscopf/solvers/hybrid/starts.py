"""Starting points for IPOPT: warm, from an earlier point, or random."""

from collections.abc import Iterator

import numpy as np

from vscopf.core.controls import KINDS
from vscopf.core.outages import INTACT, Outage
from vscopf.core.points import CaseStates, Points
from vscopf.engine import cases
from vscopf.engine.boxes import DEVICES, Box, device_box
from vscopf.solvers.hybrid.holding import CopyNames
from vscopf.solvers.hybrid.polar import ANGLE, MAGNITUDE, Polar
from vscopf.solvers.hybrid.task import Start, Switching
from vscopf.study.problem import Problem

_SET_POINTS = (0.8, 1.2)  # pu, where a bus has wider limits or none
_SHORT_OF_THE_END = 1e-3  # of a margin: at the very end of a curve, a power flow need not converge


def warm_start(program: Polar, start: Start) -> Start:
    """A start from another model, completed for this one. The copies at today's load begin as the engine finds them."""
    system, point = program.system, start.point
    voltage = point.voltage[0]
    values = {
        "p": point.p[0],
        "static q": point.q[0],
        "plant q": system.plants.output(point.q)[0],
        **{kind: KINDS[kind].of_points(system.study, point)[0] for kind in DEVICES},
        MAGNITUDE: np.abs(voltage),
        ANGLE: system.grids.unloaded_angles + np.angle(voltage * np.exp(-1j * system.grids.unloaded_angles)),
        **start.values,
    }
    values |= {name: (weights @ values["p"] + constant)[None] for name, (weights, constant) in program.totals.items()}

    switching, known = {}, values.keys() & {CopyNames.of(case, True).magnitude for case in program.copies.loaded}
    values = _start_of_copy(program, point, INTACT, False, values[ANGLE], None) | values
    for case in program.copies.loaded:
        if CopyNames.of(case, True).magnitude not in known:
            state = _loaded_state(program, point, case) if (case, True) in program.switching else None
            values |= _start_of_copy(program, point, case, True, values[ANGLE], state)
    for case in program.copies.unloaded:
        after, holders = cases.states(system, point, [case]), program.switching[case, False]
        values |= _start_of_copy(program, point, case, False, values[ANGLE], after)
        found = Switching.known(holders.bound(after.bound[0]))
        switching[case] = found if after.converged[0] else Switching.unknown(len(holders.nodes))
    return Start(point, values, switching)


def _loaded_state(program: Polar, point: Points, case: Outage) -> CaseStates:
    """At the case's loading, or else as near as the point can come."""
    problem = program.problem
    reached = cases.margins(program.system, point, [case], problem.loading_in(case, problem.loading.most)).item()
    return cases.states(program.system, point, [case], reached - _SHORT_OF_THE_END * abs(reached))


def _start_of_copy(
    program: Polar, point: Points, case: Outage, loaded: bool, angle: np.ndarray, state: CaseStates | None
) -> dict[str, np.ndarray]:
    """Its variables as they are in `state`, or without one as at the point, whose angles are `angle`."""
    names = CopyNames.of(case, loaded)
    voltage = point.voltage[0]
    regulation = program.system.regulation
    before = program.system.control.settings(point)[0]
    own, settings = voltage, before
    if state and state.converged[0]:
        own, settings = np.where(np.isnan(state.voltage[0]), voltage, state.voltage[0]), state.setting[0]
    values = {names.magnitude: np.abs(own), names.angle: angle + np.angle(own / voltage)}
    values[names.settings] = settings[program.moving(case, loaded)]
    if holders := program.sharing.get((case, loaded)):
        values[names.demand] = holders.total((settings - before * ~regulation.is_fast)[holders.members] * holders.sense)
    if holders := program.switching.get((case, loaded)):
        rise = (np.abs(own) - np.abs(voltage))[holders.nodes]
        values[names.effort] = holders.total((settings if loaded else before)[holders.members] * holders.sense)
        values[names.above], values[names.below] = rise.clip(min=0), (-rise).clip(min=0)
    return values


def random_starts(problem: Problem, outputs: Box, like: Points, rng: np.random.Generator) -> Iterator[Start]:
    """Random outputs, steps and set points. They come in antithetic pairs, which spreads them better."""
    system = problem.system
    boxes = {"p": outputs, **{kind: device_box(system, kind) for kind in DEVICES}, MAGNITUDE: problem.voltage_box()}
    while True:
        drawn = {name: rng.random(len(box.low)) for name, box in boxes.items()}
        for shares in drawn, {name: 1 - share for name, share in drawn.items()}:
            values = {name: low + shares[name] * (high - low) for name, (low, high) in boxes.items()}
            set_points = values.pop(MAGNITUDE).clip(*_SET_POINTS)
            magnitude = np.where(system.control.held, set_points, set_points[system.control.held].mean())
            point = like._replace(
                q=0 * system.units.q[None], voltage=(magnitude * np.exp(1j * system.grids.unloaded_angles))[None]
            )
            yield Start(point, values | {"p": values["p"] / problem.base_mva})
