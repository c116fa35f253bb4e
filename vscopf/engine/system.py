"""The bridge from a study's tables to the engine's arrays. Per unit and radians."""

from functools import cached_property

import numpy as np

from vscopf.core.costs import Cost, FuelBill
from vscopf.core.outages import INTACT, Outage, areas
from vscopf.core.points import Points
from vscopf.core.study import Study
from vscopf.engine.grid import DependentLoads, Grid, Regulators, plan
from vscopf.engine.regulators.regulation import BANK, IDLE, PLANT, STATCOM, SVC, TAP_CHANGER

_WIDE = 1e3  # stands in for an infinite reactive limit when units share their plant's output
# Per unit, at a new slack. If nothing flows in the network, its voltage is undetermined once it is on a reactive limit.
# This makes that the collapse that it is, and is far below every tolerance.
_TRACE_OF_CHARGING = 1e-9j
_NO_VOLTAGE = 0.05  # pu: a load that falls with the voltage may never cause a collapse, so its curve ends here
_IN_THE_ENGINE = {
    PLANT: plan.POWER,
    STATCOM: plan.CURRENT,
    SVC: plan.SUSCEPTANCE,
    BANK: plan.SUSCEPTANCE,
    TAP_CHANGER: plan.TAP,
}


class System:
    """A study's grid, with its units and loads attached: as the network is given, or else to be `dispatched`.

    `regulates` (units,) says which units hold a voltage. Those on one node are a *plant*, and share the sum of their
    reactive limits. In a dispatch, the voltages that a point has are its set points.
    """

    def __init__(self, study: Study, dispatched: bool = False, q_limits: bool = True) -> None:
        self.study, self.network, self.regulation, self.dispatched = study, study.network, study.regulation, dispatched
        nodes, units = study.network.nodes, study.network.units
        regulates = study.regulating if dispatched else units.regulates.to_numpy(bool)
        self.base_mva = base = study.network.base_mva
        self.node, self.regulates, self.q_limits = units.node.to_numpy(int), regulates, q_limits
        self.slack_units = np.flatnonzero(units.slack)
        self.slacks_at_node = np.bincount(self.node[self.slack_units])[self.node[self.slack_units]]
        self.load = (nodes.load_mw + 1j * nodes.load_mvar).to_numpy() / base
        self.storage = (nodes.fixed_mw + 1j * nodes.fixed_mvar).to_numpy() / base
        self.scheduled = units.scheduled_mw.to_numpy(float) / base
        self.loading_scale = study.loading_scale
        self.growth = None if study.growth is None else study.growth * self.loading_scale / base
        self.built_ratio = np.array([tap.built for tap in study.taps])
        self.loads, self.load_growth, self.vm_min = self._dependence_on_voltage()
        self._grids: dict[tuple, Grid] = {}
        self.grid = self.grid_after(INTACT)
        self._areas: dict[Outage, np.ndarray] = {}

        # The first unit of each node, then the second, and so on: within a layer no node comes twice.
        rank = units.groupby("node").cumcount().to_numpy()
        self._layers = [(np.flatnonzero(rank == k), self.node[rank == k]) for k in range(rank.max() + 1)]
        self.demand = self.load + self.storage - self.at_nodes(self.scheduled)  # in the intact network, today
        self.capacity = study.network.capacity_mw / base
        self.p_min, self.p_max = units.p_min_mw.to_numpy() / base, units.p_max_mw.to_numpy() / base
        self.unit_q_min, self.unit_q_max = units.q_min_mvar.to_numpy() / base, units.q_max_mvar.to_numpy() / base
        self.dispatchable = (units.controllable | units.slack).to_numpy()
        self.has_plant, self.q_min, self.q_max = self.plants_of(regulates)
        self._q_origin, self._q_share = self._sharing()

        self.p, self.q = units.p_mw.to_numpy() / base, units.q_mvar.to_numpy() / base
        self.q_per_p = units.q_per_p.fillna(0).to_numpy()
        self.magnitude = nodes.vm_pu.to_numpy(float)
        self.angle = np.radians(nodes.va_degree.to_numpy(float))
        self.shift = np.radians(study.network.branches.shift_degree.to_numpy(float))

    def _dependence_on_voltage(self) -> tuple[DependentLoads, np.ndarray, np.ndarray]:
        """`Grid.loads`, `Growth.loads` and `Growth.vm_min`."""
        stress, polynomials = self.study.stress, np.zeros((0, 3), complex)
        if stress.dependent_loads:
            polynomials = self.network.load_polynomials() / self.base_mva
        at = np.flatnonzero(polynomials.any(axis=1))
        grows = np.full(len(at), self.growth is None) if stress.sink is None else stress.sink[at]
        floor = np.maximum(stress.vm_min * self.network.has_bus, _NO_VOLTAGE * bool(len(at)))
        return DependentLoads(at, polynomials[at]), 1.0 * grows[None], floor[None] if floor.any() else np.zeros((1, 0))

    def planned(self, slacks: np.ndarray, held: np.ndarray) -> Grid:
        """With these units as the slacks, and these nodes `held`. Only the network's own slacks have no limits."""
        network, own, regulation = self.network, np.isin(slacks, self.slack_units), self.regulation
        shunt = (network.nodes.shunt_mw + 1j * network.nodes.shunt_mvar).to_numpy() / self.base_mva
        shunt[self.node[slacks[~own]]] += _TRACE_OF_CHARGING
        kind = np.array([_IN_THE_ENGINE[each] for each in regulation.kind.tolist()])
        at = np.where(regulation.is_tap, regulation.column, regulation.node)
        return Grid(
            network.ends,
            network.admittance,
            shunt,
            np.isin(np.arange(len(network.nodes)), self.node[slacks[own]]),
            np.array([(tap.branch, tap.side) for tap in regulation.taps], dtype=int).reshape(-1, 2),
            np.array([shunt.node for shunt in self.study.shunts], dtype=int),
            balancing=self.node[slacks[~own]],
            regulators=Regulators(kind, at, np.where(held == IDLE, regulation.node, held), regulation.weights(held)),
            loads=self.loads,
        )

    def grid_after(self, outage: Outage) -> Grid:
        """The engine plans around its slacks and held nodes, so an outage that moves one needs a grid of its own."""
        key: tuple = outage.slacks
        held = self.regulation.held()
        if not self.regulation.is_plain:
            after = self.regulation.held(outage)
            held = np.where(after == IDLE, held, after)
            key = (*key, held.tobytes())
        if key not in self._grids:
            self._grids[key] = self.planned(np.array(outage.slacks or self.slack_units), held)
        return self._grids[key]

    def areas(self, outage: Outage) -> np.ndarray:
        """(areas, nodes) bool: the parts that each balance their own power after an outage. See `outages.areas`."""
        if len(self.slack_units) == 1:
            return np.ones((1, self.grid.nodes), bool)
        if outage not in self._areas:
            self._areas[outage] = areas(self.network, outage)
        return self._areas[outage]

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

    def plants_of(self, regulates: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """By node: whether any of these units, (..., units), is there, and the sums of their reactive limits."""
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

    def by_voltage(self, magnitude: np.ndarray) -> np.ndarray | float:
        """(points, nodes): the active power that loads draw at these voltages, beyond what is stated for them."""
        if not len(self.loads.node):
            return 0.0
        drawn = np.zeros(magnitude.shape)
        drawn[:, self.loads.node] = self.loads.drawn(magnitude).real
        return drawn

    def factors(self, ratio: np.ndarray) -> np.ndarray:
        """`Scenarios.ratio`, from the ratios (points, taps) of the study's own taps."""
        factors = np.ones((len(ratio), len(self.grid.taps)))
        factors[:, : len(self.built_ratio)] = ratio / self.built_ratio
        return factors

    @cached_property
    def is_stepped(self) -> np.ndarray:
        """By shunt of the study, bool: it is no SVC or STATCOM, which the engine sets for itself."""
        return np.array([shunt.kind == BANK for shunt in self.study.shunts], bool)

    def settings(self, points: Points) -> np.ndarray:
        """(points, regulators), as in `Member`."""
        regulation, count = self.regulation, len(points.p)
        sizes = np.c_[points.susceptance, np.zeros((count, len(regulation.shunts) - len(self.study.shunts)))]
        found, is_shunt = self.plant_q(points.q)[:, regulation.node], ~regulation.is_plant & ~regulation.is_tap
        found[:, is_shunt] = sizes[:, regulation.column[is_shunt]]
        found[:, regulation.is_tap] = self.factors(points.ratio)[:, regulation.column[regulation.is_tap]]
        return found

    def limits(self, held: np.ndarray, plants: tuple[np.ndarray, ...]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """By regulator: whether it acts, and the limits of its setting. `plants` is from `plants_of`."""
        regulation, (has_plant, q_min, q_max) = self.regulation, (each[self.regulation.node] for each in plants)
        if not self.q_limits:
            q_min, q_max = -np.inf, np.inf
        low, high = (
            np.where(regulation.is_plant, q_min, regulation.low),
            np.where(regulation.is_plant, q_max, regulation.high),
        )
        return (held != IDLE) & (has_plant | ~regulation.is_plant), low, high

    @cached_property
    def at_the_point(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """`limits` at the operating point, where the slow regulators sit on their steps."""
        acting, low, high = self.limits(self.regulation.held(), (self.has_plant, self.q_min, self.q_max))
        return acting & self.regulation.is_fast, low, high

    def set_points(self, points: Points) -> np.ndarray:
        """(points, nodes): `Scenarios.magnitude`. As given, a regulator may be on a limit, and so off its set point."""
        magnitude = np.abs(points.voltage)
        return magnitude if self.dispatched else np.where(self.held, self.magnitude, magnitude)

    @cached_property
    def held(self) -> np.ndarray:
        """(nodes,) bool: those whose voltage is held at the operating point."""
        return self.grid.held(self.at_the_point[0][None])[0]

    @cached_property
    def unloaded_angles(self) -> np.ndarray:
        """(nodes,): the angles that the slack and the phase shifts alone would give."""
        return self.grid.estimated_angles(np.zeros(self.grid.nodes), self.shift, self.angle)

    @property
    def is_plain(self) -> bool:
        """Whether the operating point can ignore the reactive limits, since nothing but the curve depends on them."""
        return self.regulation.is_plain and self.study.stress.sink is None and not len(self.loads.node)
