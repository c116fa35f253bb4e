"""The bridge from a study's tables to the kernels' arrays."""

from vscopf.core.study import StudyData
from vscopf.engine.control import VoltageControl
from vscopf.engine.grids import Grids
from vscopf.engine.loads import Loads
from vscopf.engine.plants import Plants
from vscopf.engine.regulators.regulation import Regulation
from vscopf.engine.units import Units


class System:
    """A study's units, loads and grid in per unit: as the network is given, or else to be `dispatched`.

    In a dispatch every generator holds a voltage, whatever its bus type. Without `q_limits` the plants have none.
    """

    def __init__(self, study: StudyData, dispatched: bool = False, q_limits: bool = True) -> None:
        self.study = study
        self.network = study.network
        self.regulation: Regulation = study.regulation
        self.base_mva = study.network.base_mva
        self.loading_scale = study.loading_scale
        self.dispatched = dispatched
        self.q_limits = q_limits

        regulates = study.regulating if dispatched else study.network.units.regulates.to_numpy(bool)
        self.units = Units(study.network)
        self.plants = Plants(study.network, regulates)
        self.loads = Loads(study, self.units)
        self.grids = Grids(study, self.units, self.loads.dependent)
        self.grid = self.grids.intact
        self.control = VoltageControl(study, self.plants, self.grids, dispatched, q_limits)

    @property
    def is_plain(self) -> bool:
        """Whether the operating point can ignore the reactive limits, since nothing but the curve depends on them."""
        return self.regulation.is_plain and self.study.stress.sink is None and not len(self.loads.dependent.node)
