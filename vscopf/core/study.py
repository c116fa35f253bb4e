"""The data of a study: a network, the controls, and what is required of it."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from vscopf.core.devices import Shunt, Tap
from vscopf.core.network import Network
from vscopf.core.outages import INTACT, Outage

DEFAULT_MARGIN = 0.06
MARGIN = "margin"  # the name of that term of the objective, and of the limit (9) on it


class AfterOutage(NamedTuple):
    """What must hold after an outage, and who makes up for lost power."""

    rating_mva: np.ndarray | None = None  # (branches,)
    rating: str = ""  # which rating that is, in words
    vm_min: float = -np.inf
    vm_max: float = np.inf
    pickup: str = "slack"  # or "headroom"
    min_margin: float | None = None  # if it is not the study's

    @property
    def limited(self) -> bool:
        """Whether there is a limit besides the margin. Pickup by headroom makes one of the generation."""
        banded = bool(np.isfinite([self.vm_min, self.vm_max]).any())
        return self.rating_mva is not None or banded or self.pickup == "headroom"


class Stress(NamedTuple):
    """How the network is driven towards collapse, and how it answers."""

    sink: np.ndarray | None = None  # (nodes,) bool: the loads that grow in a transfer; None if there is no transfer
    source: np.ndarray | None = None  # (units,) bool: the units that supply it
    share: str = "output"  # or "headroom"
    regulate: tuple[str, ...] = ()  # "taps", "shunts"
    dependent_loads: bool = False  # whether the loads follow the voltage
    vm_min: float = 0.0  # the curve ends where a bus falls to this
    is_given: bool = False  # whether the study says anything of it
    slack_limits: bool = False  # whether the network's own slack keeps its reactive limits
    new_slacks: tuple[int, ...] = ()  # the buses of those that stand in for one out of service, and always do

    @property
    def has_floor(self) -> bool:
        """Whether a low voltage can end the curve before it collapses."""
        return bool(self.vm_min or self.dependent_loads)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class StudyData:
    """All of it follows from a study's recipe. `vscopf.Study` adds that recipe, and the means to change and save it."""

    name: str
    network: Network  # with the study's units, limits, fixed shunts and edits in it

    # What is asked for.
    objective: str | dict[str, float] = "cost"  # a term, or the weights of several
    min_margin: float = DEFAULT_MARGIN
    term_bounds: dict[str, float] = field(default_factory=dict)  # on other terms, from keys such as `max_emission`
    best_known: float | None = None
    outages: tuple[Outage, ...]
    after_outage: AfterOutage
    rating_factor: np.ndarray | float  # by branch: how its rating after an outage follows its normal one
    growth: np.ndarray | None  # (2, nodes) complex MVA at λ = 1: generation, load. None if all grow in proportion
    stress: Stress

    # What the search may set, besides the units.
    reactive_controls: str = "voltage"  # or "q"
    taps: tuple[Tap, ...]
    shunts: tuple[Shunt, ...]  # switched, and then the SVCs and STATCOMs

    # The core reads none of these.
    regulation: Any  # for the engine: its `Regulation`, which says who holds which voltage
    as_read: Network  # for the formats: the network before the keys,
    unedited: Network  # the network after the keys, and before the edits,
    fixed_shunts: tuple[Shunt, ...]  # and the shunts that the keys have added to it

    @cached_property
    def regulating(self) -> np.ndarray:
        """(units,) bool: those that hold a voltage. The ones on a node make up its *plant*."""
        return holds_a_voltage(self.network)

    @cached_property
    def has_plant(self) -> np.ndarray:
        """(nodes,) bool."""
        return self.network.at_nodes(self.regulating)

    @property
    def term_limits(self) -> dict[str, float]:
        """The limit on each term of the objective that has one, by the keys such as `max_emission` and `min_margin`."""
        return self.term_bounds | {MARGIN: float(self.min_margin)}

    @cached_property
    def loading_scale(self) -> float:
        """The λ that solvers and tolerances count as 1, so that nothing depends on the size of `growth`.

        It adds as much at the bus that grows most as the largest load draws today. Without `growth`, that is λ = 1.
        """
        if self.growth is None or not self.growth.any():
            return 1.0
        network = self.network
        loads = network.units[network.is_load]  # a dispatchable load is a unit whose output is negative
        load = (network.nodes.load_mw + 1j * network.nodes.load_mvar).to_numpy(copy=True)
        np.subtract.at(load, loads.node, loads.p_min_mw * (1 + 1j * loads.q_per_p))
        return float((np.abs(load).max() or network.base_mva) / np.abs(self.growth).max())

    @cached_property
    def cases(self) -> tuple[Outage, ...]:
        """The intact network, then the outages that are studied."""
        return (INTACT, *(outage for outage in self.outages if not outage.left_out))

    @cached_property
    def governed_cases(self) -> list[Outage]:
        """The cases that `min_margin` and the objective's term `margin` are about."""
        return [case for case in self.cases if self.follows_min_margin(case)]

    def follows_min_margin(self, case: Outage) -> bool:
        """Whether `min_margin`, and so the objective's term `margin`, covers a case. Outages may have their own."""
        return case == INTACT or self.after_outage.min_margin is None

    def required(self, case: Outage) -> float:
        """The margin that a case must keep."""
        if self.follows_min_margin(case):
            return self.min_margin
        return self.after_outage.min_margin or 0.0

    @cached_property
    def case_called(self) -> dict[str, Outage]:
        """The cases by name and by label, which is how a result's tables refer to them."""
        return {key: case for case in self.cases for key in (case.label, case.name)}


def holds_a_voltage(network: Network) -> np.ndarray:
    """(units,) bool. In an optimisation every generator does, whatever its bus type. Loads do not."""
    units = network.units
    return (units.regulates | (units.element == "gen")).to_numpy(bool) & ~network.is_load
