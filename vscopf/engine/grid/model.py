"""What all scenarios share (`Grid`) and what differs between them (`Scenarios`). Per unit and radians."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numba import config
from scipy.sparse.linalg import spsolve

from vscopf.engine.grid.plan import TAP, HeldNodes, locate, make_plan

NEAR, FAR = [0, 0, 1, 1], [0, 1, 0, 1]  # the ends that each of a branch's four admittances joins
_NO_TAPS = np.empty((0, 2), dtype=int)
_NO_NODES = np.empty(0, dtype=int)
_SCENARIO_KINDS = tuple(map(np.dtype, (complex, float, complex, bool, float, float, np.int64, bool)))
_GROWTH_KINDS = (np.dtype(complex), *[np.dtype(float)] * 5)


class Regulators(NamedTuple):
    """Each holds one node's voltage with one *setting*, within that setting's limits.

    Those that hold the same node answer one *demand*: each setting is its weight times that, as far as its limits
    allow. A setting comes on top of what the scenario has, so it is 0 for a regulator that does not act.
    """

    kind: np.ndarray  # POWER, CURRENT or SUSCEPTANCE, which supply the setting times |V| to the power 0, 1 or 2; or TAP
    at: np.ndarray  # its node; for a tap, whose setting is added to the ratio, its row of `Grid.taps`
    held: np.ndarray  # the node
    weight: np.ndarray  # negative if the held voltage falls as the setting rises


class DependentLoads(NamedTuple):
    """Each draws a polynomial in its node's |V|, on top of the constant power that the scenario has."""

    node: np.ndarray
    coefficients: np.ndarray  # (loads, 3) complex, from the constant on

    def drawn(self, magnitude: np.ndarray) -> np.ndarray:
        """(..., loads) complex, from the magnitudes (..., nodes)."""
        return (self.coefficients * magnitude[..., self.node, None] ** np.arange(3)).sum(axis=-1)


_NO_REGULATORS = Regulators(_NO_NODES, _NO_NODES, _NO_NODES, np.empty(0))
_NO_LOADS = DependentLoads(_NO_NODES, np.empty((0, 3), complex))


class Scenarios(NamedTuple):
    """Operating conditions, one on each row. An array with a single row serves every scenario."""

    power: np.ndarray  # (·, nodes) complex: net injection, without regulators and dependent loads
    magnitude: np.ndarray  # (·, nodes): the set point where held, else a first guess
    phase: np.ndarray  # (·, nodes) complex of size 1: fixed at reference nodes, else a first guess
    acting: np.ndarray  # (·, regulators) bool
    ratio: np.ndarray = np.ones((1, 0))  # (·, taps): factor on the ratio that the branch was given with
    susceptance: np.ndarray = np.zeros((1, 0))  # (·, shunts): added at each switched shunt
    outage: np.ndarray = np.full((1, 0), -1)  # (·, any number): the branches that are out, padded with -1
    # (·, nodes) bool, or no columns for none: nodes that `outage` cuts off. Their other entries are ignored.
    dead: np.ndarray = np.zeros((1, 0), bool)

    def take(self, rows: Any) -> "Scenarios":
        """The scenarios on the given rows."""
        return Scenarios(*(array if len(array) == 1 else array[rows] for array in self))


class Growth(NamedTuple):
    """What changes with the loading λ, and what limits it. Rows are as in `Scenarios`."""

    power: np.ndarray  # (·, nodes) complex: the injection is `Scenarios.power` + λ times this
    low: np.ndarray  # (·, regulators): the limits of their settings; infinite for none
    high: np.ndarray
    loads: np.ndarray = np.zeros((1, 0))  # (·, dependent loads): each is multiplied by 1 + λ times this
    vm_min: np.ndarray = np.zeros((1, 0))  # (1, nodes), or no columns: the curve ends where a voltage falls to this
    most: np.ndarray = np.full((1, 1), np.inf)  # (·, 1): the loading at which it ends at the latest

    def take(self, rows: Any) -> "Growth":
        """The given scenarios' rows."""
        return Growth(*(array if len(array) == 1 else array[rows] for array in self))


class Wiring(NamedTuple):
    """What a kernel needs to turn a scenario's taps, shunts and outage into an admittance matrix."""

    y: np.ndarray  # (entries,) complex, in the plan's pattern
    ends: np.ndarray  # (branches, 2)
    branch_y: np.ndarray  # (branches, 4) complex
    branch_entry: np.ndarray  # (branches, 4): where in `y` each of those is added
    taps: np.ndarray  # (taps, 2): branch, side
    shunt_entry: np.ndarray  # (shunts,)


class Grid:
    """Nodes joined by two-port branches, planned for batches of power flows.

    `ends` is (branches, 2). `admittance` is (branches, 4): from-from, from-to, to-from, to-to. `shunt` and
    `slack` are (nodes,). Each row of `taps` is a branch and the side (0 from, 1 to) of an ideal transformer
    whose ratio scenarios set; `switched` lists the nodes whose susceptance they set.

    A `slack` node keeps its voltage and supplies any P and Q. A node listed in `balancing` keeps its angle and supplies
    any P, but holds its magnitude only through its regulators. Both kinds are a `reference` for the angles.
    """

    def __init__(
        self,
        ends: np.ndarray,
        admittance: np.ndarray,
        shunt: np.ndarray,
        slack: np.ndarray,
        taps: np.ndarray = _NO_TAPS,
        switched: np.ndarray = _NO_NODES,
        balancing: np.ndarray = _NO_NODES,
        regulators: Regulators = _NO_REGULATORS,
        loads: DependentLoads = _NO_LOADS,
    ) -> None:
        self.ends = ends
        self.admittance = admittance
        self.shunt = shunt
        self.slack = slack
        self.taps = taps
        self.switched = switched
        self.regulators = regulators
        self.loads = loads
        self.nodes = len(slack)
        self.reference = slack | np.isin(np.arange(self.nodes), balancing)
        self.threads: int = config.NUMBA_NUM_THREADS
        self.spare_workspaces: list[Any] = []

        strength = np.bincount(ends.ravel(), np.abs(admittance[:, [0, 3]]).ravel(), self.nodes)
        self.rounding = 1e-14 * float(strength.max(initial=0))  # mismatches below this are lost in rounding
        self.is_tap = regulators.kind == TAP
        self.terminals = np.column_stack([regulators.at] * 2)  # of each regulator: its node twice, or a tap's two ends
        branch, side = taps[regulators.at[self.is_tap]].T
        self.terminals[self.is_tap] = np.c_[ends[branch, side], ends[branch, 1 - side]]
        wired = np.c_[regulators.kind, self.terminals, regulators.held, regulators.at]
        self.plan = plan = make_plan(ends, slack, self.reference & ~slack, strength, wired, loads.node)
        self.held_nodes = HeldNodes.of(plan)
        self.place = place = np.argsort(plan.order)

        entry = locate(plan.y_start, plan.y_column, place[ends[:, NEAR]], place[ends[:, FAR]])
        diagonal = locate(plan.y_start, plan.y_column, place, place)
        y = np.zeros(len(plan.y_column), dtype=complex)
        np.add.at(y, entry, admittance)
        y[diagonal] += shunt
        self.wiring = Wiring(
            y,
            np.array(ends, dtype=np.int64, order="C"),
            np.array(admittance, dtype=complex, order="C"),
            np.array(entry, dtype=np.int64, order="C"),
            np.array(taps, dtype=np.int64, order="C"),
            diagonal[switched].astype(np.int64),
        )

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "spare_workspaces": []}

    def with_regulators(self, regulators: Regulators) -> "Grid":
        """The same grid with these in place of its own."""
        fixed = self.ends, self.admittance, self.shunt, self.slack, self.taps, self.switched
        return Grid(*fixed, np.flatnonzero(self.reference & ~self.slack), regulators, self.loads)

    def held(self, acting: np.ndarray) -> np.ndarray:
        """(·, nodes) bool: the slacks, and the nodes that the `acting` regulators hold."""
        held = np.tile(self.slack, (len(acting), 1))
        rows, regulators = acting.nonzero()
        held[rows, self.regulators.held[regulators]] = True
        return held

    def ratios(self, scenarios: Scenarios, setting: np.ndarray) -> np.ndarray:
        """(scenarios, taps): `Scenarios.ratio`, moved by the regulators' settings."""
        ratio = scenarios.ratio + np.zeros((len(setting), 1))
        ratio[:, self.regulators.at[self.is_tap]] += setting[:, self.is_tap]
        return ratio

    def checked(self, scenarios: Scenarios) -> Scenarios:
        """The scenarios in the kernels' types. Kernels do not check bounds, so shapes are checked here."""
        nodes = self.nodes
        taps = len(self.taps)
        shunts = len(self.switched)
        outages, dead = scenarios.outage.shape[-1], nodes if scenarios.dead.size else 0
        columns = (nodes, nodes, nodes, len(self.terminals), taps, shunts, outages, dead)
        if scenarios.outage.size and np.count_nonzero(scenarios.outage >= len(self.ends)):
            raise ValueError(f"outage of branch {scenarios.outage.max()}, but the grid has {len(self.ends)}")
        return Scenarios(*_conform(scenarios, columns, _SCENARIO_KINDS))

    def checked_growth(self, growth: Growth) -> Growth:
        """The same for growth."""
        regulators, floors = len(self.terminals), self.nodes if growth.vm_min.size else 0
        columns = self.nodes, regulators, regulators, len(self.loads.node), floors, 1
        return Growth(*_conform(growth, columns, _GROWTH_KINDS))

    def behind_taps(self, factor: np.ndarray) -> np.ndarray:
        """(..., branches, 2): the voltage that each end of a branch sees, as a share of its node's.

        This is all that a tap does. `factor` (..., taps) is 1 / `Scenarios.ratio`, as numbers or as symbols.
        """
        shares = np.ones((*factor.shape[:-1], len(self.ends), 2), factor.dtype)
        shares[..., self.taps[:, 0], self.taps[:, 1]] = factor
        return shares

    def branch_admittance(self, ratio: np.ndarray) -> np.ndarray:
        """(..., branches, 4): `admittance` with the taps set as in `Scenarios.ratio`."""
        shares = self.behind_taps(1 / ratio)
        return self.admittance * shares[..., NEAR] * shares[..., FAR]

    def flat_start(self, scenarios: Scenarios) -> Scenarios:
        """The scenarios with another first guess: 1 pu, at the angles that the phase shifts give without load."""
        from_to, to_to = self.admittance[:, 1], self.admittance[:, 3]
        shift = np.angle(-from_to * to_to.conj())
        angle = self.estimated_angles(np.zeros(self.nodes), shift, np.angle(scenarios.phase[0]))
        phase = np.where(self.reference, scenarios.phase, np.exp(1j * angle))
        return scenarios._replace(
            magnitude=np.where(self.held(scenarios.acting), scenarios.magnitude, 1.0), phase=phase
        )

    def estimated_angles(self, power: np.ndarray, shift: np.ndarray, angle: np.ndarray) -> np.ndarray:
        """A first guess from the DC power flow. `shift` is per branch; `angle` counts at references only."""
        weight = np.abs(self.admittance[:, 1])
        branches = np.repeat(np.arange(len(weight)), 2)
        signs = np.tile([1.0, -1.0], len(weight))
        incidence = sp.csc_array((signs, (branches, self.ends.ravel())), (len(weight), self.nodes))
        laplacian = sp.csc_array(incidence.T @ sp.diags_array(weight) @ incidence)
        angle = np.where(self.reference, angle, 0.0)
        free = np.flatnonzero(~self.reference)
        if len(free):
            push = power + incidence.T @ (weight * shift) - laplacian @ angle
            angle[free] = spsolve(laplacian[free][:, free], push[free])
        return angle


def count(*arrays: np.ndarray) -> int:
    """The number of scenarios in arrays that have one row each or a row for every scenario."""
    sizes = set(map(len, arrays)) - {1}
    if len(sizes) > 1:
        raise ValueError(f"arrays disagree on the number of scenarios: {sorted(sizes)}")
    return sizes.pop() if sizes else 1


def _conform(arrays: Any, columns: tuple[int, ...], kinds: tuple[np.dtype, ...]) -> list[np.ndarray]:
    """A named tuple's arrays, contiguous, writable and of the given types, so that one compilation serves all."""
    conformed = []
    for name, array, width, kind in zip(arrays._fields, arrays, columns, kinds, strict=True):
        if array.shape[1:] != (width,):
            raise ValueError(f"{name} has shape {array.shape}; expected (scenarios, {width})")
        ready = array.dtype == kind and array.flags.carray
        conformed.append(array if ready else np.array(array, kind, order="C"))
    return conformed


def power_derivatives(terms: sp.csr_array) -> tuple[sp.csr_array, sp.csr_array]:
    """Each node's complex power by each angle and by each magnitude's logarithm, from V[i] conj(Y[i, j] V[j])."""
    power = sp.diags_array(terms.sum(axis=1))
    return sp.csr_array(1j * (power - terms)), sp.csr_array(power + terms)
