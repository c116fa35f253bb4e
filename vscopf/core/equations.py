"""The problem as equations, in per unit.

The numbers are those of Nakawiro and Erlich, "A New Adaptive Differential Evolution Algorithm for Voltage Stability
Constrained Optimal Power Flow". `program` is a solver's notebook: IPOPT and the lower bound each fill one from here.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from vscopf.core.controls import SHUNT, TAP, device_box, output_box, static_q_box
from vscopf.core.outages import INTACT, Outage
from vscopf.core.problem import Problem
from vscopf.engine.injections import added, live_nodes
from vscopf.solvers.symbolic.program import BranchFlows, Expression, Program, State, Voltages, pick, summing

HIGHEST_VOLTAGE = 2.0  # for a copy of the network that has no limits of its own


class Copies(NamedTuple):
    """The cases that get a copy of the network."""

    limited: tuple[Outage, ...] = ()  # at today's load, for the limits after an outage
    loaded: tuple[Outage, ...] = ()  # at the loading λ, for the margin


def secure_dispatch(program: Program, problem: Problem, copies: Copies) -> State:
    """The constraints of (1). The solver then minimises the objective, such as (2) and (3), at the state returned."""
    intact = operating_point(program, problem)  # (6), (10), (11)
    for limit in problem.limits:
        program.keep(limit, intact)  # (4), (5), (7), (8), and any on a term of the objective

    for case in copies.limited:
        after = same_dispatch(program, intact, case, loaded=False)
        for limit in problem.outage_limits:
            program.keep(limit, after)  # (7), (8), and enough generation

    required, most = np.array(problem.loading) / problem.system.loading_scale
    program.loading = program.variable("loading", np.array([required]), most, required)  # (9)
    for case in copies.loaded:
        same_dispatch(program, intact, case, loaded=True)  # a power flow exists at that loading
    return intact


def operating_point(program: Program, problem: Problem) -> State:
    """The controls, and the intact network's voltages under them."""
    system = problem.system
    p = program.variable("p", *output_box(system), start=system.p)
    program.ratio = program.variable(TAP, *device_box(system, TAP), start=system.built_ratio)  # (6)
    program.susceptance = program.variable(SHUNT, *device_box(system, SHUNT))
    static_q = program.variable("static q", *static_q_box(system)) + p * problem.q_per_p
    unlimited = np.where(system.has_plant, np.inf, 0.0)
    plant_q = program.variable("plant q", -unlimited, unlimited)

    voltages = program.voltages(INTACT, False, *problem.voltage_box())
    flows = branch_flows(program, voltages, INTACT)
    p_out, q_out = leaving_nodes(program, voltages, flows, INTACT)
    if len(nodes := system.loads.node):
        most = np.abs(system.loads.coefficients) @ HIGHEST_VOLTAGE ** np.arange(3)
        program.by_voltage = summing(nodes, system.grid.nodes) @ program.variable("by voltage", -most, most)
        program.require(pick(program.by_voltage - drawn_by_voltage(program, voltages, np.real, INTACT, None), nodes))
    given = program.injected(INTACT, p, static_q)
    program.require(p_out - given.p)  # (10)
    program.require(q_out - given.q - plant_q)  # (11)
    intact = State(INTACT, False, p, static_q, plant_q, voltages, flows, p_out)
    program.share_demands(intact, intact)
    return intact


def same_dispatch(program: Program, intact: State, case: Outage, loaded: bool) -> State:
    """The network in `case` with the controls of `intact`: at today's load, or with load and generation grown."""
    system, nodes = program.system, program.system.grid.nodes
    given = program.injected(case, intact.p, intact.static_q)
    p_in, q_in, loading, lowest = given.p, given.q, None, np.zeros(nodes)
    if loaded:
        loading, lowest = program.loading_in(case), system.vm_min[0] if system.vm_min.size else lowest
        more = added(program, case, given, loading)
        p_in, q_in = p_in + more.p, q_in + more.q
        if more.headroom is not None:
            program.require(more.headroom - more.transfer, 0, np.inf)

    voltages = program.voltages(case, loaded, lowest, np.full(nodes, HIGHEST_VOLTAGE))
    flows = branch_flows(program, voltages, case)
    p_out, q_out = leaving_nodes(program, voltages, flows, case, loading)
    balanced = np.flatnonzero(live_nodes(system, case) & ~system.grid_after(case).reference)  # the slack takes the rest
    program.require(pick(p_out - p_in, balanced))  # (10)
    plant_q = q_out - q_in  # (11): the plants supply the difference
    state = State(case, loaded, intact.p, intact.static_q, plant_q, voltages, flows, p_out)
    program.hold_voltages(state, intact)
    program.share_demands(state, intact)
    return state


def branch_flows(program: Program, v: Voltages, case: Outage) -> BranchFlows:
    """S = V conj(I) at both ends of each branch. One that is out carries nothing."""
    admittance = program.system.grid.admittance.copy()
    admittance[list(case.branches)] = 0
    own_from, across_from, across_to, own_to = admittance.T
    return BranchFlows(
        p_from=v.near * own_from.real + v.cos * across_from.real + v.sin * across_from.imag,
        q_from=-v.near * own_from.imag - v.cos * across_from.imag + v.sin * across_from.real,
        p_to=v.far * own_to.real + v.cos * across_to.real - v.sin * across_to.imag,
        q_to=-v.far * own_to.imag - v.cos * across_to.imag - v.sin * across_to.real,
    )


def leaving_nodes(
    program: Program, v: Voltages, flows: BranchFlows, case: Outage, loading: Expression = None
) -> tuple[Expression, Expression]:
    """The sums in (10) and (11): P and Q that leave each node through its branches and shunts, or as dependent load."""
    grid = program.system.grid
    at_from, at_to = summing(grid.ends[:, 0], grid.nodes), summing(grid.ends[:, 1], grid.nodes)
    p_out = at_from @ flows.p_from + at_to @ flows.p_to + v.squared * grid.shunt.real
    q_out = at_from @ flows.q_from + at_to @ flows.q_to - v.squared * grid.shunt.imag - v.switched_q
    if not len(grid.loads.node):
        return p_out, q_out
    p_drawn, q_drawn = (drawn_by_voltage(program, v, part, case, loading) for part in (np.real, np.imag))
    return p_out + p_drawn, q_out + q_drawn


def drawn_by_voltage(program: Program, v: Voltages, part: Callable, case: Outage, loading: Expression) -> Expression:
    """By node: what loads of constant current and constant impedance draw beyond their stated P, or Q."""
    system, (nodes, coefficients) = program.system, program.system.loads
    constant, current, impedance = part(coefficients).T * live_nodes(system, case)[nodes]
    drawn = pick(v.magnitude, nodes) * current + pick(v.squared, nodes) * impedance + constant
    if loading is not None:
        drawn += program.times(loading, drawn * system.load_growth[0])
    return summing(nodes, system.grid.nodes) @ drawn
