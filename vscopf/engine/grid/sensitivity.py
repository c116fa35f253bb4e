"""How the margin changes with the network, from the equations at the point of collapse.

There, the power that the voltages give equals the schedule plus λ times the growth. Weights on these equations are
found under which no voltage that is free to move has any effect. What is left of any small change to the equations,
once weighted, must then be made up by λ. At a nose the weights are the Jacobian's left null vector (Greene, Dobson and
Alvarado, "Sensitivity of the loading margin to voltage collapse with respect to arbitrary parameters"). At a
limit-induced bifurcation one node is both on its limit and at its set point, and at a floor one is at its lowest
voltage, so that node's voltage is not free.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from vscopf.engine.grid.continuation import Collapse, States, Stop
from vscopf.engine.grid.model import FAR, NEAR, Grid, Growth, Scenarios, power_derivatives
from vscopf.engine.grid.plan import TAP

_NUDGE = 1e-10  # on the Jacobian's diagonal, so that it can be factorised even exactly at a nose


class Gradient(NamedTuple):
    """The derivatives of one figure, such as a margin, per unit."""

    p: np.ndarray  # (nodes,) by active power injected at every loading; the slack takes it up
    q: np.ndarray  # (nodes,) by reactive power injected
    susceptance: np.ndarray  # (nodes,) by a capacitor
    set_point: np.ndarray  # (nodes,) by the voltage at which a node is held; 0 if it is not held there
    ratio: np.ndarray  # (branches, 2) by the logarithm of the scenario's ratio at the from and at the to end


class _Equations:
    """Those of one scenario, linearised at a state. The second unknown of the node `pinned` is its voltage."""

    def __init__(
        self, grid: Grid, scenario: Scenarios, growth: Growth, state: States, loading: float, pinned: int = -1
    ) -> None:
        self.grid = grid
        self.v = state.voltage[0]
        regulators = grid.regulators
        v = self.v
        live = self.v != 0
        shape = (grid.nodes, grid.nodes)
        ratio = grid.ratios(scenario, state.setting)[0]
        rows, columns = (grid.ends[:, NEAR], grid.ends[:, FAR])
        terms = v[rows] * (grid.branch_admittance(ratio) * v[columns]).conj()
        terms[scenario.outage[scenario.outage >= 0]] = 0
        self.terms = terms  # (branches, 4): V conj(y V), for each of a branch's admittances
        shunt = grid.shunt + 1j * np.bincount(grid.switched, scenario.susceptance[0], grid.nodes)
        by_node = sp.csr_array((terms.ravel(), (rows.ravel(), columns.ravel())), shape)
        by_angle, by_magnitude = power_derivatives(by_node + sp.diags_array(np.abs(v) ** 2 * shunt.conj()))
        # A ratio divides a branch's term once for each of the term's two voltages that lie on its side.
        on_side = terms[:, :, None] * (np.eye(2)[NEAR] + np.eye(2)[FAR])
        self._by_ratio = -on_side.reshape(-1, 2, 2, 2).sum(axis=2)  # (branches, the end whose power it is, side)

        own, self.direction = np.zeros(grid.nodes, complex), growth.power[0] * live
        loads = grid.loads
        at = grid.terminals[:, 0]
        exponent = np.where(grid.is_tap, 0, regulators.kind)
        self.direction[loads.node] -= growth.loads[0] * loads.drawn(np.abs(v)) * live[loads.node]
        slope = loads._replace(coefficients=loads.coefficients * np.arange(3)).drawn(np.abs(v))
        own[loads.node] = slope * (1 + loading * growth.loads[0])
        np.add.at(own, at, -1j * exponent * state.setting[0] * np.abs(v[at]) ** exponent)
        self.by_magnitude = by_magnitude + sp.diags_array(own)

        moving = scenario.acting[0] & (state.bound[0] == 0) & (regulators.held != pinned)
        self.holding = grid.held(moving[None])[0] & live
        effect = np.c_[-1j * np.abs(v[at]) ** exponent, 0 * at]  # of each setting, on its two terminals
        tap = regulators.at[regulators.kind == TAP]
        branch, side = grid.taps[tap].T
        by_tap = self._by_ratio[branch[:, None], np.c_[side, 1 - side], side[:, None]]
        effect[grid.is_tap] = by_tap / ratio[tap, None]
        # The limits of a tap stay where they are if the scenario's ratio moves.
        follows = (state.bound[0] == 0) & (regulators.held != pinned) | ~scenario.acting[0]
        self._by_ratio[branch, :, side] *= (follows[grid.is_tap] * scenario.ratio[0, tap] / ratio[tap])[:, None]
        effect *= (regulators.weight * moving)[:, None]
        by_demand = sp.csr_array((effect.ravel(), (grid.terminals.ravel(), np.repeat(regulators.held, 2))), shape)

        by_second = self.by_magnitude @ sp.diags_array(1.0 * ~self.holding) - by_demand
        self.used = np.flatnonzero(np.r_[live & ~grid.reference, live & ~grid.slack])
        blocks = [[by_angle.real, by_second.real], [by_angle.imag, by_second.imag]]
        self.jacobian = sp.block_array(blocks, format="csr")[:, self.used]
        self.factors = splu(sp.csc_array(self.jacobian[self.used] + _NUDGE * sp.eye_array(len(self.used))))

    def gradient(self, weights: np.ndarray, pinned: int = -1) -> Gradient:
        """From `weights` on the equations for P, then for Q."""
        on_p, on_q = np.split(np.where(np.abs(weights) < 100 * _NUDGE * np.abs(weights).max(), 0.0, weights), 2)
        weight = on_p - 1j * on_q  # its product with a change of power has the weighted change as real part
        magnitude = np.abs(self.v)
        fixed = self.holding | self.grid.slack | (np.arange(len(weight)) == pinned)
        set_point = np.divide((weight @ self.by_magnitude).real, magnitude, out=np.zeros(len(weight)), where=fixed)
        ratio = (weight[self.grid.ends][..., None] * self._by_ratio).sum(axis=1).real
        return Gradient(0.0 - on_p, 0.0 - on_q, 0.0 - on_q * magnitude**2, set_point, ratio)


def margin_gradient(grid: Grid, scenario: Scenarios, growth: Growth, end: Collapse) -> Gradient:
    """Of a curve that ends in a collapse or at a floor. It costs one sparse factorisation."""
    equations = _Equations(grid, scenario, growth, end.state, end.margin, end.culprit)
    used, factors = equations.used, equations.factors
    direction = np.r_[equations.direction.real, equations.direction.imag][used]
    # At a nose the tangent is the right null vector, and a transposed solve turns that into the left one.
    exempt = factors.solve(direction) if end.stop == Stop.NOSE else (used == grid.nodes + end.culprit).astype(float)
    weights = np.zeros(2 * grid.nodes)
    weights[used] = factors.solve(exempt, trans="T")
    return equations.gradient(weights / (weights[used] @ direction), end.culprit if end.stop != Stop.FLOOR else -1)


class Figure(NamedTuple):
    """How a figure depends on a state directly."""

    by_magnitude: np.ndarray  # (nodes,) by its logarithm
    by_angle: np.ndarray | float = 0.0  # (nodes,)
    by_ratio: np.ndarray | float = 0.0  # as `Gradient.ratio`
    by_slack: np.ndarray | float = 0.0  # (nodes,) by the active power that a slack there adds


class Linearised:
    """One scenario's state at today's load. After one factorisation, a figure's gradient costs one transposed solve."""

    def __init__(self, grid: Grid, scenario: Scenarios, growth: Growth, state: States) -> None:
        self._grid, self._equations = grid, _Equations(grid, scenario, growth, state, 0.0)

    def of_flows(self, weights: np.ndarray) -> Figure:
        """The real part of `weights`, (branches, 2) complex, times the power into each branch's ends, summed."""
        terms = self._equations.terms
        ends = self._grid.ends.ravel()
        nodes = self._grid.nodes
        own, across = weights * terms[:, [0, 3]], weights * terms[:, [1, 2]]
        by_angle, by_magnitude = (across[:, ::-1] - across).imag, (2 * own + across + across[:, ::-1]).real
        return Figure(
            np.bincount(ends, by_magnitude.ravel(), nodes), np.bincount(ends, by_angle.ravel(), nodes), -by_magnitude
        )

    def gradient(self, figure: Figure) -> Gradient:
        """With the regulators that are on a limit staying there."""
        equations, none = self._equations, np.zeros(self._grid.nodes)
        weights = np.r_[figure.by_slack * self._grid.reference, none]
        direct = np.r_[figure.by_angle + none, figure.by_magnitude * ~equations.holding][equations.used]
        weights[equations.used] = -equations.factors.solve(direct + weights @ equations.jacobian, trans="T")
        found, held = equations.gradient(weights), equations.holding | self._grid.slack
        by_set_point = np.divide(figure.by_magnitude, np.abs(equations.v), out=np.zeros(len(held)), where=held)
        return found._replace(set_point=found.set_point + by_set_point, ratio=found.ratio + figure.by_ratio)
