"""The problem as equations, in per unit. IPOPT and the lower bound each fill a `Program` from here.

The numbers are those of Nakawiro and Erlich, "A New Adaptive Differential Evolution Algorithm for Voltage Stability
Constrained Optimal Power Flow".
"""

from typing import NamedTuple

import numpy as np

from vscopf.core.network import Network
from vscopf.core.outages import INTACT, Outage
from vscopf.core.problem import Problem
from vscopf.core.program import BranchFlows, Expression, Program, State, Voltages


class Copies(NamedTuple):
    """The cases that get a copy of the network."""

    unloaded: tuple[Outage, ...] = ()  # at today's load, for the limits after an outage
    loaded: tuple[Outage, ...] = ()  # at the loading λ, for the margin


def secure_dispatch(program: Program, problem: Problem, copies: Copies) -> State:
    """The constraints of (1). The solver then minimises the objective, such as (2) and (3), at the state returned."""
    network = problem.study.network
    intact = operating_point(program, network)  # (6), (10), (11)
    for limit in problem.limits:
        program.keep(limit, intact)  # (4), (5), (7), (8), and any on a term of the objective

    for case in copies.unloaded:
        after = same_dispatch(program, network, intact, case, loaded=False)
        for limit in problem.outage_limits:
            program.keep(limit, after)  # (7), (8), and enough generation

    program.set_loading(problem.loading.least, problem.loading.most)  # (9)
    for case in copies.loaded:
        same_dispatch(program, network, intact, case, loaded=True)  # a power flow exists at that loading
    return intact


def operating_point(program: Program, network: Network) -> State:
    """The controls, and the intact network's voltages under them."""
    p, static_q, plant_q = program.controls()  # (6)
    voltages = program.voltages_in(INTACT, loaded=False)
    flows = branch_flows(network, voltages, INTACT)
    p_out, q_out = leaving_nodes(program, network, voltages, flows, INTACT)

    injection = program.injection(p, static_q, voltages)
    program.require_zero(p_out - injection.p)  # (10)
    program.require_zero(q_out - injection.q - plant_q)  # (11)

    intact = State(INTACT, False, p, static_q, plant_q, voltages, flows, p_out)
    program.regulate(intact, intact)
    return intact


def same_dispatch(program: Program, network: Network, intact: State, case: Outage, loaded: bool) -> State:
    """The network in `case` with the controls of `intact`: at today's load, or with load and generation grown."""
    injection = program.injection_in(case, intact, loaded)
    voltages = program.voltages_in(case, loaded)
    flows = branch_flows(network, voltages, case)
    p_out, q_out = leaving_nodes(program, network, voltages, flows, case, injection.loading)

    program.require_zero(p_out - injection.p, where=balanced_nodes(network, case))  # (10)
    plant_q = q_out - injection.q  # (11): the plants supply the difference

    state = State(case, loaded, intact.p, intact.static_q, plant_q, voltages, flows, p_out)
    program.regulate(state, intact)
    return state


def balanced_nodes(network: Network, case: Outage) -> np.ndarray:
    """(nodes,) bool: all that are still supplied, but for the slack, which makes up the rest."""
    slacks = list(case.slacks) or np.flatnonzero(network.units.slack)
    balanced = np.ones(len(network.nodes), bool)
    balanced[[*case.dead, *network.units.node[slacks]]] = False
    return balanced


def branch_flows(network: Network, v: Voltages, case: Outage) -> BranchFlows:
    """S = V conj(I) at both ends of each branch. One that is out carries nothing."""
    admittance = network.admittance.copy()
    admittance[list(case.branches)] = 0
    own_from, across_from, across_to, own_to = admittance.T
    return BranchFlows(
        p_from=v.near * own_from.real + v.cos * across_from.real + v.sin * across_from.imag,
        q_from=-v.near * own_from.imag - v.cos * across_from.imag + v.sin * across_from.real,
        p_to=v.far * own_to.real + v.cos * across_to.real - v.sin * across_to.imag,
        q_to=-v.far * own_to.imag - v.cos * across_to.imag - v.sin * across_to.real,
    )


def leaving_nodes(
    program: Program, network: Network, v: Voltages, flows: BranchFlows, case: Outage, loading: Expression = None
) -> tuple[Expression, Expression]:
    """The sums in (10) and (11): P and Q that leave each node through its branches and shunts, or as dependent load."""
    from_node, to_node = network.ends.T
    p_branches = program.sum_at(from_node, flows.p_from) + program.sum_at(to_node, flows.p_to)
    q_branches = program.sum_at(from_node, flows.q_from) + program.sum_at(to_node, flows.q_to)
    shunt = network.shunt_admittance
    p_load, q_load = program.dependent_load(v, case, loading)
    p_out = p_branches + v.squared * shunt.real + p_load
    q_out = q_branches - v.squared * shunt.imag - v.switched_q + q_load
    return p_out, q_out
