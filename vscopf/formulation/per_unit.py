"""The bridge from a study's tables to the engine's arrays. Per unit and radians."""

from functools import cached_property

import numpy as np

from vscopf import grid
from vscopf.grid import Grid, Scenarios
from vscopf.model.costs import Cost, FuelBill
from vscopf.model.outages import Outage, islands
from vscopf.model.points import Points
from vscopf.model.study import Study

_WIDE = 1e3  # stands in for an infinite reactive limit when units share their plant's output


class System:
    """A study's grid, with its units and loads attached. `regulates` (units,) says which units hold a voltage.

    The units that hold one node's voltage are a *plant*. They share the sum of their reactive limits.
    """

    def __init__(self, study: Study, regulates: np.ndarray, q_limits: bool = True) -> None:
        self.study, self.network = study, study.network
        nodes, units = study.network.nodes, study.network.units
        self.base_mva = base = study.network.base_mva
        self.node, self.regulates, self.q_limits = units.node.to_numpy(int), regulates, q_limits
        self.slack_units = np.flatnonzero(units.slack)
        self._slacks_at_node = np.bincount(self.node[self.slack_units])[self.node[self.slack_units]]
        self.load = (nodes.load_mw + 1j * nodes.load_mvar).to_numpy() / base  # the part of `demand` that grows
        self.demand = self.load + (nodes.fixed_mw + 1j * nodes.fixed_mvar).to_numpy() / base
        self.direction = None if study.growth is None else (study.growth[0] - study.growth[1]) / base
        self.built_ratio = np.array([tap.built for tap in study.taps])
        self.grid = self._grid(study.network.slack)
        self._other_grids: dict[tuple[int, ...], Grid] = {}

        # The first unit of each node, then the second, and so on: within a layer no node comes twice.
        rank = units.groupby("node").cumcount().to_numpy()
        self._layers = [(np.flatnonzero(rank == k), self.node[rank == k]) for k in range(rank.max() + 1)]
        self.p_min, self.p_max = units.p_min_mw.to_numpy() / base, units.p_max_mw.to_numpy() / base
        self.unit_q_min, self.unit_q_max = units.q_min_mvar.to_numpy() / base, units.q_max_mvar.to_numpy() / base
        self.dispatchable = (units.controllable | units.slack).to_numpy()
        self.held, self.q_min, self.q_max = self.regulation(regulates)
        self._q_origin, self._q_share = self._sharing()

        self.p, self.q = units.p_mw.to_numpy() / base, units.q_mvar.to_numpy() / base
        self.magnitude = nodes.vm_pu.to_numpy(float)
        self.angle = np.radians(nodes.va_degree.to_numpy(float))
        self.shift = np.radians(study.network.branches.shift_degree.to_numpy(float))

    def _grid(self, slack: np.ndarray) -> Grid:
        network = self.network
        return Grid(
            network.ends,
            network.admittance,
            (network.nodes.shunt_mw + 1j * network.nodes.shunt_mvar).to_numpy() / self.base_mva,
            slack,
            np.array([(tap.branch, tap.side) for tap in self.study.taps], dtype=int).reshape(-1, 2),
            np.array([shunt.node for shunt in self.study.shunts], dtype=int),
        )

    def grid_after(self, outage: Outage) -> Grid:
        """The engine plans around its slack nodes, so an outage that moves the slack needs a grid of its own."""
        if not outage.slacks:
            return self.grid
        if outage.slacks not in self._other_grids:
            slack = np.isin(np.arange(self.grid.nodes), self.node[list(outage.slacks)])
            self._other_grids[outage.slacks] = self._grid(slack)
        return self._other_grids[outage.slacks]

    @cached_property
    def island(self) -> np.ndarray:
        """(nodes,): a number that connected nodes share."""
        return islands(self.network)

    @cached_property
    def costs(self) -> list[Cost]:
        """Each unit's cost curve. A unit without one is free, as in pandapower."""
        return [Cost() if cost is None else cost for cost in self.network.units.cost]

    @cached_property
    def fuel_bill(self) -> FuelBill:
        """The total of `costs`, for a batch of outputs in MW."""
        return FuelBill(self.costs)

    def at_nodes(self, by_unit: np.ndarray) -> np.ndarray:
        """Sum (..., units) into (..., nodes)."""
        total = np.zeros((*by_unit.shape[:-1], self.grid.nodes), by_unit.dtype)
        for units, nodes in self._layers:
            total[..., nodes] += by_unit[..., units]
        return total

    def regulation(self, regulates: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """By node: whether these units, (..., units), hold its voltage, and the sums of their reactive limits."""
        low = self.at_nodes(np.where(regulates, self.unit_q_min, 0.0))
        high = self.at_nodes(np.where(regulates, self.unit_q_max, 0.0))
        return self.at_nodes(regulates), low, high

    def _sharing(self) -> tuple[np.ndarray, np.ndarray]:
        """A plant's units run at the same fraction of their reactive ranges, so none passes a limit alone."""
        low, high = np.clip([self.unit_q_min, self.unit_q_max], -_WIDE, _WIDE) * self.regulates
        weight = (high - low + 1e-12) * self.regulates
        share = weight / np.maximum(self.at_nodes(weight)[self.node], 1e-300)
        return low - share * self.at_nodes(low)[self.node], share

    def share(self, q: np.ndarray, plant_q: np.ndarray) -> np.ndarray:
        """`q` (points, units) with the regulating units' parts of `plant_q` (points, nodes) filled in."""
        return np.where(self.regulates, self._q_origin + self._q_share * plant_q[:, self.node], q)

    def plant_q(self, q: np.ndarray) -> np.ndarray:
        """(points, nodes): each plant's reactive output, from the units' `q`."""
        return self.at_nodes(q * self.regulates)

    def solve(
        self,
        p: np.ndarray,
        q: np.ndarray,
        magnitude: np.ndarray,
        ratio: np.ndarray,
        susceptance: np.ndarray,
        held: np.ndarray,
        phase: np.ndarray,
    ) -> Points:
        """The power flow of each row. `q` counts for units that do not regulate or whose node is not `held`."""
        given = self.at_nodes(p + 1j * q) - self.demand
        factor = ratio / self.built_ratio
        flows = grid.power_flow(self.grid, Scenarios(given, magnitude, phase, held[None], factor, susceptance))
        extra, p = flows.power - given, p.copy()
        p[:, self.slack_units] += extra.real[:, self.node[self.slack_units]] / self._slacks_at_node
        q = self.share(q, extra.imag * held + self.plant_q(q))
        from_power, to_power = grid.branch_power(self.grid, flows.voltage, factor)
        return Points(p, q, flows.voltage, ratio, susceptance, from_power, to_power, flows.converged)

    @cached_property
    def unloaded_angles(self) -> np.ndarray:
        """(nodes,): the angles that the slack and the phase shifts alone would give."""
        return self.grid.estimated_angles(np.zeros(self.grid.nodes), self.shift, self.angle)

    def as_given(self) -> Points:
        """The network's own operating point, from its stored voltages or else from a DC power flow.

        If neither converges, the voltages are a first guess and `converged` is false.
        """
        p, q, flat = self.p[None], self.q[None], np.where(self.held, self.magnitude, 1.0)
        ratio, susceptance = self.built_ratio[None], np.zeros((1, len(self.grid.switched)))

        def starting_from(magnitude: np.ndarray, angle: np.ndarray) -> Points:
            return self.solve(p, q, magnitude[None], ratio, susceptance, self.held, np.exp(1j * angle)[None])

        point = starting_from(self.magnitude, self.angle)
        if not point.converged[0]:
            power = self.at_nodes(self.p) - self.demand.real
            point = starting_from(flat, self.grid.estimated_angles(power, self.shift, self.angle))
        if point.converged[0]:
            return point
        return point._replace(p=p, q=q, voltage=(flat * np.exp(1j * self.unloaded_angles))[None])
