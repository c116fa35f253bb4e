"""A study's network as the kernels need it: a `Grid`, planned once for the intact network and for most outages."""

from functools import cached_property

import numpy as np

from vscopf.core.outages import INTACT, Outage
from vscopf.core.study import StudyData
from vscopf.engine.grid import DependentLoads, Grid, Regulators, plan
from vscopf.engine.islands import areas
from vscopf.engine.regulators.regulation import BANK, IDLE, PLANT, STATCOM, SVC, TAP_CHANGER, Regulation
from vscopf.engine.units import Units

# Per unit, at a new slack. If nothing flows in the network, its voltage is undetermined once it is on a reactive limit.
# This makes that the collapse that it is, and is far below every tolerance.
_TRACE_OF_CHARGING = 1e-9j
_KERNEL_KINDS = {  # what a regulator's setting is to the kernels
    PLANT: plan.POWER,
    STATCOM: plan.CURRENT,
    SVC: plan.SUSCEPTANCE,
    BANK: plan.SUSCEPTANCE,
    TAP_CHANGER: plan.TAP,
}


class Grids:
    """The grids of one study, with the voltages and ratios that its network states. Per unit and radians."""

    def __init__(self, study: StudyData, units: Units, loads: DependentLoads) -> None:
        self._study = study
        self._units = units
        self._loads = loads
        self._regulation: Regulation = study.regulation
        self._planned: dict[tuple, Grid] = {}
        self._areas: dict[Outage, np.ndarray] = {}

        network = study.network
        self.magnitude = network.nodes.vm_pu.to_numpy(float)  # by node
        self.angle = np.radians(network.nodes.va_degree.to_numpy(float))
        self.shift = np.radians(network.branches.shift_degree.to_numpy(float))  # by branch
        self.built_ratio = np.array([tap.built for tap in study.taps])  # by tap of the study
        self.intact = self.after(INTACT)

    def after(self, outage: Outage) -> Grid:
        """A grid is planned around its slacks and held nodes, so an outage that moves one needs a grid of its own."""
        key: tuple = outage.slacks
        held = self._regulation.held()
        if not self._regulation.is_plain:
            after = self._regulation.held(outage)
            held = np.where(after == IDLE, held, after)
            key = (*key, held.tobytes())
        if key not in self._planned:
            self._planned[key] = self.planned(np.array(outage.slacks or self._units.slacks), held)
        return self._planned[key]

    def planned(self, slacks: np.ndarray, held: np.ndarray) -> Grid:
        """A grid with these units as the slacks, and these nodes `held`. A new slack keeps its limits."""
        network, regulation = self._study.network, self._regulation
        is_own = np.isin(slacks, self._units.slacks) & regulation.free_slack[self._units.node[slacks]]
        own_slack_nodes = self._units.node[slacks[is_own]]
        new_slack_nodes = self._units.node[slacks[~is_own]]
        shunt = network.shunt_admittance.copy()
        shunt[new_slack_nodes] += _TRACE_OF_CHARGING
        regulators = Regulators(
            kind=np.array([_KERNEL_KINDS[each] for each in regulation.kind.tolist()]),
            at=np.where(regulation.is_tap, regulation.column, regulation.node),
            held=np.where(held == IDLE, regulation.node, held),
            weight=regulation.weights(held),
        )
        return Grid(
            network.ends,
            network.admittance,
            shunt,
            slack=np.isin(np.arange(len(network.nodes)), own_slack_nodes),
            taps=np.array([(tap.branch, tap.side) for tap in regulation.taps], dtype=int).reshape(-1, 2),
            switched=np.array([shunt.node for shunt in self._study.shunts], dtype=int),
            balancing=new_slack_nodes,
            regulators=regulators,
            loads=self._loads,
        )

    def areas(self, outage: Outage) -> np.ndarray:
        """(areas, nodes) bool: the parts that each balance their own power after an outage. See `islands.areas`."""
        if len(self._units.slacks) == 1:
            return np.ones((1, self.intact.nodes), bool)
        if outage not in self._areas:
            self._areas[outage] = areas(self._study.network, outage)
        return self._areas[outage]

    def factors(self, ratio: np.ndarray) -> np.ndarray:
        """`Scenarios.ratio`, from the ratios (points, taps) of the study's own taps."""
        factors = np.ones((len(ratio), len(self.intact.taps)))
        factors[:, : len(self.built_ratio)] = ratio / self.built_ratio
        return factors

    @cached_property
    def unloaded_angles(self) -> np.ndarray:
        """(nodes,): the angles that the slack and the phase shifts alone would give."""
        return self.intact.estimated_angles(np.zeros(self.intact.nodes), self.shift, self.angle)
