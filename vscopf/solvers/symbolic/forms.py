"""The terms of the objective, in forms that IPOPT and the lower bound can minimise. `core.terms` has their values."""

from collections.abc import Callable
from typing import NamedTuple

import casadi as ca
import numpy as np

from vscopf._util.errors import InputError
from vscopf.core.program import Expression, State
from vscopf.core.terms import emission_coefficients, load_nodes
from vscopf.engine.grid.model import FAR, NEAR
from vscopf.solvers.symbolic.program import SymbolicProgram, has_form, pick, summing
from vscopf.study.problem import Problem

Form = Callable[[SymbolicProgram, State], Expression]  # the state is the intact network's
_TANGENTS = 100  # to a unit's emission


class Forms(NamedTuple):
    """A term of the objective in a solver's symbols."""

    smooth: Form  # exact, for IPOPT
    convex: Form | float  # for the lower bound, and nowhere above the value: a linear form, or else a finite constant


def _cost_form(program: SymbolicProgram, state: State) -> Expression:
    return program.fuel_cost(state.p)


def _losses_form(program: SymbolicProgram, state: State) -> Expression:
    return ca.sum1(state.flows.p_from + state.flows.p_to) * program.system.base_mva


def _emission_form(program: SymbolicProgram, state: State) -> Expression:
    alpha, beta, gamma, omega, mu = emission_coefficients(program.system.network)
    p = state.p * program.system.base_mva
    return ca.sum1(p * beta + p**2 * gamma + ca.exp(p * mu) * omega + alpha)


def _emission_floor(program: SymbolicProgram, state: State) -> Expression:
    """Each unit's convex parts lie above their tangents, and its concave parts above their chord."""
    system, total = program.system, 0
    ranges = np.array(program.span(state.p)).T * system.base_mva
    reach = (
        2 * np.abs(system.loads.demand).sum() * system.base_mva
    )  # a slack without limits needs no tangents beyond this
    for unit, (alpha, beta, gamma, omega, mu) in enumerate(emission_coefficients(system.network).T):
        ends = ranges[unit]
        first, last = np.clip(ends, -reach, reach)
        at = np.unique(np.linspace(first, last, _TANGENTS if gamma > 0 or omega > 0 else 1))
        square, exponential = max(gamma, 0) * at**2, omega * np.exp(mu * at) if omega > 0 else 0.0
        slopes = 2 * max(gamma, 0) * at + mu * exponential
        concave = min(gamma, 0) * ends**2 + (omega * np.exp(mu * ends) if omega < 0 else 0.0)
        chord = (concave[1] - concave[0]) / (ends[1] - ends[0]) if ends[1] > ends[0] else 0.0
        p = state.p[unit] * system.base_mva
        tangents = (p - at) * slopes + square + exponential
        total += _highest(program, f"emission {unit}", tangents) + p * beta + alpha + (p - ends[0]) * chord + concave[0]
    return total


def _highest(program: SymbolicProgram, name: str, lines: Expression) -> Expression:
    """A variable that, once minimised, is the largest of some linear expressions."""
    low, high = program.span(lines)
    highest = program.variable(name, low.max(keepdims=True), high.max())
    program.require(highest - lines, 0, np.inf)
    return highest


def _voltage_deviation_form(program: SymbolicProgram, state: State) -> Expression:
    off = pick(state.voltages.magnitude, load_nodes(program.system.study)) - 1
    size = program.variable("deviation", np.full(off.numel(), -np.inf), np.inf, start=0.1)
    program.require(size - off, 0, np.inf)
    program.require(size + off, 0, np.inf)
    return ca.sum1(size)


def _voltage_deviation_floor(program: SymbolicProgram, state: State) -> Expression:
    """|V - 1| = |V² - 1| / (V + 1), and the divisor is at most 2 below 1 pu, and the highest V + 1 above."""
    squared = pick(state.voltages.squared, load_nodes(program.system.study))
    highest = np.sqrt(np.maximum(program.span(squared).high, 1))
    size = program.variable("deviation", np.zeros(len(highest)), highest)
    program.require(size - (1 - squared) / 2, 0, np.inf)
    program.require(size - (squared - 1) / (highest + 1), 0, np.inf)
    return ca.sum1(size)


def _l_index_form(program: SymbolicProgram, state: State) -> Expression:
    """U becomes variables: it equals V at the generators, and draws no current anywhere else."""
    system = program.system
    grid = program.system.grid
    voltages = state.voltages
    free, angle = np.flatnonzero(~system.plants.present), system.grids.unloaded_angles
    v_real, v_imag = voltages.magnitude * ca.cos(voltages.angle), voltages.magnitude * ca.sin(voltages.angle)
    unbounded, spread = np.full(len(free), -np.inf), summing(free, grid.nodes)
    real = v_real * system.plants.present + spread @ program.variable(
        "unloaded real", unbounded, np.inf, np.cos(angle[free])
    )
    imag = v_imag * system.plants.present + spread @ program.variable(
        "unloaded imag", unbounded, np.inf, np.sin(angle[free])
    )

    susceptance = summing(grid.switched, grid.nodes) @ program.susceptance + grid.shunt.imag
    behind_taps = program.behind_taps(program.tap_shares())
    current_real = real * grid.shunt.real - imag * susceptance
    current_imag = imag * grid.shunt.real + real * susceptance
    for y, near, far in zip(grid.admittance.T, NEAR, FAR, strict=True):
        into, through = summing(grid.ends[:, near], grid.nodes), behind_taps[near] * behind_taps[far]
        far_real, far_imag = pick(real, grid.ends[:, far]) * through, pick(imag, grid.ends[:, far]) * through
        current_real += into @ (far_real * y.real - far_imag * y.imag)
        current_imag += into @ (far_imag * y.real + far_real * y.imag)
    program.require(pick(current_real, free))
    program.require(pick(current_imag, free))

    largest = program.variable("l_index", np.array([1e-6]), np.inf, start=0.5)
    squared = ((v_real - real) ** 2 + (v_imag - imag) ** 2) / voltages.squared
    program.require(pick(squared, load_nodes(system.study)) / largest - largest, -np.inf, 0)
    return largest


def _margin_form(program: SymbolicProgram, _: State) -> Expression:
    return program.loading * program.system.loading_scale


FORMS = {
    "cost": Forms(_cost_form, _cost_form),
    "losses": Forms(_losses_form, _losses_form),
    "emission": Forms(_emission_form, _emission_floor),
    "voltage_deviation": Forms(_voltage_deviation_form, _voltage_deviation_floor),
    "l_index": Forms(_l_index_form, 0.0),
    "margin": Forms(_margin_form, _margin_form),
}


def without_a_form(problem: Problem) -> list[str]:
    """The terms and limits of a problem that the solvers cannot write down, as in "the term 'reserve'"."""
    terms = dict.fromkeys([*problem.objective.weights, *problem.study.term_limits])
    unknown = [f"the term '{name}'" for name in terms if name not in FORMS]
    for limit in *problem.limits, *problem.outage_limits:
        if not has_form(limit, problem.study):
            unknown.append(f"the limit '{limit.name}'")
    return unknown


def require_forms(problem: Problem, solver: str) -> None:
    """Raise if the solver would have to leave out a part of the problem."""
    if unknown := without_a_form(problem):
        raise InputError(
            f"{problem.study.name}: {solver} cannot take {' or '.join(unknown)}, which has no form in "
            'vscopf/solvers/symbolic. Add one, or use `solve` with an evolutionary algorithm such as "jade"'
        )
