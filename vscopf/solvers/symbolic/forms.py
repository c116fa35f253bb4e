"""The terms of an objective. Each has a value for a batch of points, and forms that the solvers can minimise."""

import warnings
from collections.abc import Callable, Set
from typing import NamedTuple

import casadi as ca
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from vscopf._util.errors import InputError
from vscopf.core.points import Points
from vscopf.core.quantities import When
from vscopf.core.terms import Objective
from vscopf.engine import cases
from vscopf.engine.grid.model import FAR, NEAR
from vscopf.engine.system import System
from vscopf.solvers.symbolic.program import Expression, Program, State, pick, summing

Form = Callable[[Program, State], Expression]  # the state is the intact network's
_TANGENTS = 100  # to a unit's emission


class Term(NamedTuple):
    """One thing to minimise. `model.objective` has its label and unit."""

    value: Callable[[System, Points], np.ndarray]  # (points,)
    smooth: Form  # exact, for IPOPT
    convex: Form | float  # for the lower bound, and nowhere above the value: a linear form, or else a finite constant
    slope: Callable[[System], float]  # about how much it changes when a variable moves by 1 per unit
    when: When = When.TODAY  # the states of the network that decide it


def load_nodes(system: System) -> np.ndarray:
    """The nodes of the buses that have no generator."""
    return np.flatnonzero(system.network.has_bus & ~system.has_plant)


def emission_coefficients(system: System) -> np.ndarray:
    """(5, units): α, β, γ, ω and μ, for P in MW. A unit without them emits nothing."""
    return np.array([own or (0.0,) * 5 for own in system.network.units.emission]).T


def _cost(system: System, points: Points) -> np.ndarray:
    """(2), (3)."""
    return system.fuel_bill(points.p * system.base_mva)


def _cost_form(program: Program, state: State) -> Expression:
    return program.fuel_cost(state.p)


def _cost_slope(system: System) -> float:
    outputs = np.clip(system.p, system.p_min, system.p_max) * system.base_mva
    prices = [abs(float(cost(p + 1) - cost(p))) for cost, p in zip(system.costs, outputs, strict=True)]
    return float(np.mean(prices)) * system.base_mva


def _losses(system: System, points: Points) -> np.ndarray:
    return points.loss * system.base_mva


def _losses_form(program: Program, state: State) -> Expression:
    return ca.sum1(state.flows.p_from + state.flows.p_to) * program.system.base_mva


def _emission(system: System, points: Points) -> np.ndarray:
    alpha, beta, gamma, omega, mu = emission_coefficients(system)
    p = points.p * system.base_mva
    return (alpha + beta * p + gamma * p**2 + omega * np.exp(mu * p)).sum(axis=1)


def _emission_form(program: Program, state: State) -> Expression:
    alpha, beta, gamma, omega, mu = emission_coefficients(program.system)
    p = state.p * program.system.base_mva
    return ca.sum1(p * beta + p**2 * gamma + ca.exp(p * mu) * omega + alpha)


def _emission_floor(program: Program, state: State) -> Expression:
    """Each unit's convex parts lie above their tangents, and its concave parts above their chord."""
    system, total = program.system, 0
    ranges = np.array(program.span(state.p)).T * system.base_mva
    reach = 2 * np.abs(system.demand).sum() * system.base_mva  # a slack without limits needs no tangents beyond this
    for unit, (alpha, beta, gamma, omega, mu) in enumerate(emission_coefficients(system).T):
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


def _highest(program: Program, name: str, lines: Expression) -> Expression:
    """A variable that, once minimised, is the largest of some linear expressions."""
    low, high = program.span(lines)
    highest = program.variable(name, low.max(keepdims=True), high.max())
    program.require(highest - lines, 0, np.inf)
    return highest


def _emission_slope(system: System) -> float:
    return float(np.abs(emission_coefficients(system)[1]).mean()) * system.base_mva


def _voltage_deviation(system: System, points: Points) -> np.ndarray:
    return np.abs(np.abs(points.voltage[:, load_nodes(system)]) - 1).sum(axis=1)


def _voltage_deviation_form(program: Program, state: State) -> Expression:
    off = pick(state.voltages.magnitude, load_nodes(program.system)) - 1
    size = program.variable("deviation", np.full(off.numel(), -np.inf), np.inf, start=0.1)
    program.require(size - off, 0, np.inf)
    program.require(size + off, 0, np.inf)
    return ca.sum1(size)


def _voltage_deviation_floor(program: Program, state: State) -> Expression:
    """|V - 1| = |V² - 1| / (V + 1), and the divisor is at most 2 below 1 pu, and the highest V + 1 above."""
    squared = pick(state.voltages.squared, load_nodes(program.system))
    highest = np.sqrt(np.maximum(program.span(squared).high, 1))
    size = program.variable("deviation", np.zeros(len(highest)), highest)
    program.require(size - (1 - squared) / 2, 0, np.inf)
    program.require(size - (squared - 1) / (highest + 1), 0, np.inf)
    return ca.sum1(size)


def _l_index(system: System, points: Points) -> np.ndarray:
    """Kessel and Glavitsch: the largest |1 - U / V| of a load bus, where U is its voltage with all load removed."""
    grid, count = system.grid, len(points.voltage)
    if not len(load_nodes(system)):
        return np.zeros(count)
    of_branches = grid.branch_admittance(system.factors(points.ratio))
    values = np.hstack([of_branches.reshape(count, -1), np.tile(grid.shunt, (count, 1)), 1j * points.susceptance])
    diagonal = np.r_[np.arange(grid.nodes), grid.switched]
    rows, columns = np.r_[grid.ends[:, NEAR].ravel(), diagonal], np.r_[grid.ends[:, FAR].ravel(), diagonal]

    # One block-diagonal admittance matrix holds the whole batch.
    offset = grid.nodes * np.arange(count)[:, None]
    y = sp.csr_array((values.ravel(), ((rows + offset).ravel(), (columns + offset).ravel())))
    held, unloaded = np.tile(system.has_plant, count), points.voltage.ravel().copy()
    try:
        unloaded[~held] = -splu(y[~held][:, ~held].tocsc()).solve(y[~held][:, held] @ unloaded[held])
    except RuntimeError:  # the unloaded network resonates, so the index is not defined
        return np.full(count, np.nan)
    return np.abs(1 - unloaded.reshape(count, -1) / points.voltage)[:, load_nodes(system)].max(axis=1)


def _l_index_form(program: Program, state: State) -> Expression:
    """U becomes variables: it equals V at the generators, and draws no current anywhere else."""
    system, grid, voltages = program.system, program.system.grid, state.voltages
    free, angle = np.flatnonzero(~system.has_plant), system.unloaded_angles
    v_real, v_imag = voltages.magnitude * ca.cos(voltages.angle), voltages.magnitude * ca.sin(voltages.angle)
    unbounded, spread = np.full(len(free), -np.inf), summing(free, grid.nodes)
    real = v_real * system.has_plant + spread @ program.variable(
        "unloaded real", unbounded, np.inf, np.cos(angle[free])
    )
    imag = v_imag * system.has_plant + spread @ program.variable(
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
    program.require(pick(squared, load_nodes(system)) / largest - largest, -np.inf, 0)
    return largest


def _margin(system: System, points: Points) -> np.ndarray:
    return cases.margins(system, points, cases.governed(system)).min(axis=0)


def _margin_form(program: Program, _: State) -> Expression:
    return program.loading * program.system.loading_scale


TERMS = {
    "cost": Term(_cost, _cost_form, _cost_form, _cost_slope),
    "losses": Term(_losses, _losses_form, _losses_form, lambda system: system.base_mva / 10),
    "emission": Term(_emission, _emission_form, _emission_floor, _emission_slope),
    "voltage_deviation": Term(_voltage_deviation, _voltage_deviation_form, _voltage_deviation_floor, lambda _: 1.0),
    "l_index": Term(_l_index, _l_index_form, 0.0, lambda _: 0.1),
    "margin": Term(_margin, _margin_form, _margin_form, lambda system: system.loading_scale, When.LOADED),
}


def objective_value(objective: Objective, system: System, points: Points) -> np.ndarray:
    """(points,): the weighted sum."""
    if objective.function is None:
        return np.sum([weight * TERMS[name].value(system, points) for name, weight in objective.signed.items()], axis=0)
    values = np.asarray(objective.function(points), dtype=float)
    if values.shape != points.converged.shape:
        raise InputError(f"the objective returned shape {values.shape}; expected {points.converged.shape}")
    return values


def defined_terms(system: System) -> list[str]:
    """The terms for which the study has the data."""
    units = system.network.units
    return [name for name in TERMS if name not in units or units[name].notna().any()]


def check_terms(names: Set[str], system: System) -> None:
    """Raise if no unit has the data that a term needs, and warn if only some have."""
    study, network = system.study, system.network
    remedies = {
        "cost": 'a cost. Give costs in a study file (`vscopf init` writes one), or set objective = "losses"',
        "emission": "emission coefficients, which the term 'emission' needs. Give emission = [α, β, γ, ω, μ]",
    }
    for name in remedies.keys() & names:
        missing = network.units[name].isna().to_numpy()
        if missing.all():
            raise InputError(f"{study.name}: no unit has {remedies[name]}")
        can_move = system.dispatchable & (system.p_min < system.p_max)
        can_move &= [not cost.uncertainty for cost in system.costs]  # wind and sun emit nothing
        if free := [network.unit_ids[row] for row in np.flatnonzero(missing & can_move)]:
            listed = ", ".join(free[:5])
            warnings.warn(f"{study.name}: no {name} for {listed}; that output is counted as free", stacklevel=4)
