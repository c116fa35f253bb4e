"""The bridge from a network's tables to the engine's arrays. Per unit and radians."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from vscopf import grid
from vscopf.grid import Grid, Growth, Scenarios
from vscopf.model.outages import INTACT, Outage
from vscopf.model.points import Points
from vscopf.model.study import Study

_CHUNK = 400_000  # scenarios × nodes traced in one call: it bounds the memory, and the wait for Ctrl-C


class System:
    """A study's grid, with its units and loads attached. `regulates` (units,) says which units hold a voltage."""

    def __init__(self, study: Study, regulates: np.ndarray, q_limits: bool = True) -> None:
        network = study.network
        nodes, units, base = network.nodes, network.units, network.base_mva
        self.node, self.regulates = units.node.to_numpy(int), regulates
        self.slack_units = np.flatnonzero(units.slack)
        self._slacks_at_node = np.bincount(self.node[self.slack_units])[self.node[self.slack_units]]
        self.load = (nodes.load_mw + 1j * nodes.load_mvar).to_numpy() / base
        self.demand = self.load + (nodes.fixed_mw + 1j * nodes.fixed_mvar).to_numpy() / base
        self.direction = None if study.growth is None else (study.growth[0] - study.growth[1]) / base
        self.built_ratio = np.array([tap.built for tap in study.taps])
        self.grid = Grid(
            network.ends,
            network.admittance,
            (nodes.shunt_mw + 1j * nodes.shunt_mvar).to_numpy() / base,
            network.slack,
            np.array([(tap.branch, tap.side) for tap in study.taps], dtype=int).reshape(-1, 2),
            np.array([shunt.node for shunt in study.shunts], dtype=int),
        )
        # The first unit of each node, then the second, and so on: within a layer no node comes twice.
        rank = units.groupby("node").cumcount().to_numpy()
        self._layers = [(np.flatnonzero(rank == k), self.node[rank == k]) for k in range(rank.max() + 1)]
        self.unit_q_min, self.unit_q_max = units.q_min_mvar.to_numpy() / base, units.q_max_mvar.to_numpy() / base
        self.q_limits = q_limits
        self.held, self.q_min, self.q_max = self.regulation(regulates)
        self._q_origin, self._q_share = self._sharing()

        self.p, self.q = units.p_mw.to_numpy() / base, units.q_mvar.to_numpy() / base
        self.magnitude = nodes.vm_pu.to_numpy(float)
        self.angle = np.radians(nodes.va_degree.to_numpy(float))
        self.shift = np.radians(network.branches.shift_degree.to_numpy(float))
        self.phase = np.exp(1j * self.angle)

    def at_nodes(self, by_unit: np.ndarray) -> np.ndarray:
        """Sum (points, units) into (points, nodes)."""
        total = np.zeros((*by_unit.shape[:-1], self.grid.nodes), by_unit.dtype)
        for units, nodes in self._layers:
            total[..., nodes] += by_unit[..., units]
        return total

    def regulation(self, regulates: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """By node: whether these units hold its voltage, and the sums of their reactive limits."""
        node, size = self.node[regulates], self.grid.nodes
        low, high = (np.bincount(node, limit[regulates], size) for limit in (self.unit_q_min, self.unit_q_max))
        return np.bincount(node, minlength=size) > 0, low, high

    def _sharing(self) -> tuple[np.ndarray, np.ndarray]:
        """Units on one node run at the same fraction of their reactive ranges, so none passes a limit alone."""
        wide = 1e3  # stands in for an infinite limit
        low, high = np.clip([self.unit_q_min, self.unit_q_max], -wide, wide) * self.regulates
        weight = (high - low + 1e-12) * self.regulates
        share = weight / np.maximum(self.at_nodes(weight)[self.node], 1e-300)
        return low - share * self.at_nodes(low)[self.node], share

    def share(self, q: np.ndarray, by_node: np.ndarray) -> np.ndarray:
        """`q` (points, units) with the regulating units' parts of `by_node` (points, nodes) filled in."""
        return np.where(self.regulates, self._q_origin + self._q_share * by_node[:, self.node], q)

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
        q = self.share(q, extra.imag * held + self.at_nodes(q * self.regulates))
        from_power, to_power = grid.branch_power(self.grid, flows.voltage, factor)
        return Points(p, q, flows.voltage, ratio, susceptance, from_power, to_power, flows.converged)

    def as_given(self) -> Points:
        """The network's own operating point, from its stored voltages or else from a DC power flow.

        If neither converges, the voltages are that first guess and `converged` is false.
        """
        flat = np.where(self.held, self.magnitude, 1.0)
        power = self.at_nodes(self.p) - self.demand.real
        for attempt in range(2):
            angle = self.grid.estimated_angles(power, self.shift, self.angle) if attempt else self.angle
            magnitude, phase = (flat if attempt else self.magnitude)[None], np.exp(1j * angle)[None]
            settings = self.built_ratio[None], np.zeros((1, len(self.grid.switched)))
            point = self.solve(self.p[None], self.q[None], magnitude, *settings, self.held, phase)
            if point.converged[0]:
                return point
        unloaded = np.exp(1j * self.grid.estimated_angles(0 * power, self.shift, self.angle))
        return point._replace(p=self.p[None], q=self.q[None], voltage=(flat * unloaded)[None])

    def conditions(self, points: Points, outages: Sequence[Outage]) -> tuple[Scenarios, Growth]:
        """Each point after each outage, outages outermost, with generators holding the point's voltages."""
        count, lost = len(points.p), [outage.unit for outage in outages]

        def by_point(array: np.ndarray) -> np.ndarray:
            return array if count == 1 or len(outages) == 1 else np.tile(array, (len(outages), 1))

        supply = points.p + 1j * points.q * ~self.regulates
        if max(lost) < 0:
            generation = by_point(self.at_nodes(supply))
            held, q_min, q_max = self.held[None], self.q_min[None], self.q_max[None]
        else:
            running = np.arange(len(self.node)) != np.array(lost)[:, None]  # (outages, units)
            generation = self.at_nodes(by_point(supply) * np.repeat(running, count, axis=0))
            rows = zip(*(self.regulation(self.regulates & row) for row in running), strict=True)
            held, q_min, q_max = (np.repeat(arrays, count, axis=0) for arrays in rows)
        if not self.q_limits:
            q_min, q_max = np.full((1, self.grid.nodes), -np.inf), np.full((1, self.grid.nodes), np.inf)
        magnitude = np.abs(points.voltage)
        scenarios = Scenarios(
            generation - self.demand,
            by_point(magnitude),
            by_point(points.voltage / magnitude),
            held,
            by_point(points.ratio / self.built_ratio),
            by_point(points.susceptance),
            np.repeat([outage.branches for outage in outages], count, axis=0),
        )
        growth = generation.real - self.load if self.direction is None else self.direction[None]
        return scenarios, Growth(growth, q_min, q_max)

    def margins(self, points: Points, outages: Sequence[Outage] = (INTACT,), target: float = np.inf) -> np.ndarray:
        """(outages, points): the margin, or `target` where it is at least that."""
        return np.concatenate([ends.margin for ends in self.traces(points, outages, target)]).reshape(len(outages), -1)

    def traces(self, points: Points, outages: Sequence[Outage], target: float = np.inf, weakness: bool = False) -> Any:
        """The engine's `Margins` for the rows of `conditions`, a few outages at a time."""
        step = max(1, max(64, _CHUNK // self.grid.nodes) // len(points.p))
        for first in range(0, len(outages), step):
            yield grid.margins(self.grid, *self.conditions(points, outages[first : first + step]), target, weakness)
