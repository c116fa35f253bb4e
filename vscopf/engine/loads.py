"""A study's loads as arrays, per unit: what they draw, how they follow the voltage, and how they grow."""

import numpy as np

from vscopf.core.study import StudyData
from vscopf.engine.grid import DependentLoads
from vscopf.engine.units import Units

_NO_VOLTAGE = 0.05  # pu: a load that falls with the voltage may never cause a collapse, so its curve ends here


class Loads:
    """The arrays are by node and complex, unless a comment says otherwise."""

    def __init__(self, study: StudyData, units: Units) -> None:
        network, base_mva = study.network, study.network.base_mva
        nodes = network.nodes
        self.stated = (nodes.load_mw + 1j * nodes.load_mvar).to_numpy() / base_mva  # these grow
        self.storage = (nodes.fixed_mw + 1j * nodes.fixed_mvar).to_numpy() / base_mva  # and these do not
        self.demand = self.stated + self.storage - network.at_nodes(units.scheduled)  # in the intact network, today
        # (2, nodes): the study's own growth of generation and of load, at a loading of `loading_scale`.
        self.growth = None if study.growth is None else study.growth * study.loading_scale / base_mva

        self.dependent = _dependent_loads(study)
        self.dependent_growth = _growing(study, self.dependent.node)[None].astype(float)  # `Growth.loads`
        self.vm_min = _lowest_voltages(study, self.dependent)  # `Growth.vm_min`

    def by_voltage(self, magnitude: np.ndarray) -> np.ndarray | float:
        """(points, nodes): the active power that loads draw at these voltages, beyond what is stated for them."""
        if not len(self.dependent.node):
            return 0.0
        drawn = np.zeros(magnitude.shape)
        drawn[:, self.dependent.node] = self.dependent.drawn(magnitude).real
        return drawn


def _dependent_loads(study: StudyData) -> DependentLoads:
    polynomials = np.zeros((0, 3), complex)
    if study.stress.dependent_loads:
        polynomials = study.network.load_polynomials() / study.network.base_mva
    nodes = np.flatnonzero(polynomials.any(axis=1))
    return DependentLoads(nodes, polynomials[nodes])


def _growing(study: StudyData, nodes: np.ndarray) -> np.ndarray:
    """Whether the load that is at each of these nodes grows. A study's own `growth` adds constant power beside it."""
    if study.stress.sink is not None:
        return study.stress.sink[nodes]
    return np.full(len(nodes), study.growth is None)


def _lowest_voltages(study: StudyData, dependent: DependentLoads) -> np.ndarray:
    floor = np.where(study.network.has_bus, study.stress.vm_min, 0.0)
    if len(dependent.node):
        floor = np.maximum(floor, _NO_VOLTAGE)
    return floor[None] if floor.any() else np.zeros((1, 0))
