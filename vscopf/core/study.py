"""What a user asks for: a network, its units' costs and limits, the controls, and the margin required."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from vscopf._util.display import Page
from vscopf._util.errors import counted
from vscopf.core.devices import Shunt, Tap
from vscopf.core.network import Network
from vscopf.core.outages import INTACT, Outage
from vscopf.core.terms import MARGIN, MAXIMISED, TERM_KEYS, Objective, parse_objective
from vscopf.engine.regulators.regulation import Regulation

DEFAULT_MARGIN = 0.06


class Edit(NamedTuple):
    """A value that a user has put into one of the network's tables."""

    table: str
    row: int
    column: str
    value: Any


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


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """Made by `load_study`, which also makes changed copies: `load_study(study, min_margin=0.2)`.

    The tables of `network` can be edited. Every call that takes the study reads them afresh, and keeps its own copy.
    """

    name: str
    settings: dict[str, Any]  # the study file's keys
    as_read: Network
    network: Network  # with the study's units, limits and fixed shunts in it, and then its `edits`
    objective: str | dict[str, float] = "cost"  # a term, or the weights of several
    min_margin: float = DEFAULT_MARGIN
    reactive_controls: str = "voltage"  # or "q"
    best_known: float | None = None
    taps: tuple[Tap, ...] = ()
    shunts: tuple[Shunt, ...] = ()  # switched, and then the SVCs and STATCOMs
    fixed_shunts: tuple[Shunt, ...] = ()
    outages: tuple[Outage, ...] = ()
    after_outage: AfterOutage = AfterOutage()
    growth: np.ndarray | None = None  # (2, nodes) complex MVA at λ = 1: generation, load
    sources: tuple[Path, ...] = ()  # every file that it was read from
    rating_factor: np.ndarray | float = 0.0  # by branch: how its rating after an outage follows its normal one
    unedited: Network | None = None  # `network` as the keys alone make it
    edits: tuple[Edit, ...] = ()  # those that the fields above take into account
    as_built: dict[str, Any] = field(default_factory=dict)  # those fields at first, by which later changes are found
    stress: Stress = Stress()

    @cached_property
    def regulation(self) -> Regulation:
        """Who holds which voltage."""
        return Regulation(self.network, self.regulating, self.taps, self.shunts, self.stress.regulate)

    @property
    def regulating(self) -> np.ndarray:
        """(units,): in an optimisation every generator holds its voltage, whatever its bus type. Loads do not."""
        units = self.network.units
        return (units.regulates | (units.element == "gen")).to_numpy(bool) & ~self.network.is_load

    @property
    def term_limits(self) -> dict[str, float]:
        """The limit on each term of the objective that has one, by the keys such as `max_emission` and `min_margin`."""
        given = {term: self.settings.get(key) for term, key in TERM_KEYS.items()} | {MARGIN: self.min_margin}
        return {term: float(bound) for term, bound in given.items() if bound is not None and np.isfinite(bound)}

    @cached_property
    def loading_scale(self) -> float:
        """The λ that solvers and tolerances count as 1, so that nothing depends on the size of `growth`.

        It adds as much at the bus that grows most as the largest load draws today. Without `growth`, that is λ = 1.
        """
        if self.growth is None or not self.growth.any():
            return 1.0
        network, loads = self.network, self.network.units[self.network.is_load]
        load = (network.nodes.load_mw + 1j * network.nodes.load_mvar).to_numpy(copy=True)
        np.subtract.at(load, loads.node, loads.p_min_mw * (1 + 1j * loads.q_per_p))
        return float((np.abs(load).max() or network.base_mva) / np.abs(self.growth).max())

    @cached_property
    def cases(self) -> tuple[Outage, ...]:
        """The intact network, then the outages that are studied."""
        return (INTACT, *(outage for outage in self.outages if not outage.left_out))

    def aiming_at(self, objective: Objective, limits: Mapping[str, float]) -> "Study":
        """What `load_study` gives for this objective and these `limits` on terms, but sharing these tables."""
        keys = {"objective": objective.single or objective.weights} | {TERM_KEYS[name]: limits[name] for name in limits}
        if all(self.settings.get(key, getattr(self, key, None)) == value for key, value in keys.items()):
            return self
        plain: dict[str, Any] = {key: keys[key] for key in keys.keys() & self.as_built.keys()} | {"best_known": None}
        settings = {key: value for key, value in (self.settings | keys).items() if key != "best_known"}
        return replace(self, **plain, settings=settings, as_built=self.as_built | plain)

    def follows_min_margin(self, case: Outage) -> bool:
        """Whether `min_margin`, and so the objective's term `margin`, covers a case. Outages may have their own."""
        return case == INTACT or self.after_outage.min_margin is None

    def required(self, case: Outage) -> float:
        """The margin that a case must keep."""
        return self.min_margin if self.follows_min_margin(case) else self.after_outage.min_margin or 0.0

    @cached_property
    def case_called(self) -> dict[str, Outage]:
        """The cases by name and by label, which is how a result's tables refer to them."""
        return {key: case for case in self.cases for key in (case.label, case.name)}

    def save(self, path: str | os.PathLike) -> None:
        """Write a study file with every key and edit, and beside it the network, as NAME-network.m or .json."""
        from vscopf.study.saving import save_study

        save_study(self, Path(path))

    def to_pandapower(self) -> Any:
        """A new net with the study's loads, limits, costs and edits, at the network's own dispatch."""
        from vscopf.study.saving import study_net

        return study_net(self)

    def _repr_html_(self) -> str:
        network, limits = self.network, ["p_min_mw", "p_max_mw", "q_min_mvar", "q_max_mvar"]
        units = network.units[["bus", "name", *limits]].set_axis(pd.Index(network.unit_ids, name="unit"))
        zones = [", ".join(f"{start:g} to {end:g}" for start, end in own) for own in network.units.zones_mw]
        taps = [(tap.label, tap.low, tap.high, tap.positions or "any") for tap in self.taps]
        shunts = [(each.bus, each.low, each.high, each.positions or "any") for each in self.shunts]
        outages = [(case.name, case.buses) for case in self.cases[1:]]
        tables = [
            ("Units", units.assign(prohibited_mw=zones) if any(zones) else units),
            ("Taps to set", pd.DataFrame(taps, columns=["branch", "min", "max", "positions"]).set_index("branch")),
            (
                "Shunts to set",
                pd.DataFrame(shunts, columns=["bus", "min_mvar", "max_mvar", "positions"]).set_index("bus"),
            ),
            ("Outages", pd.DataFrame(outages, columns=["outage", "buses"]).set_index("outage")),
        ]
        return Page([repr(self), *network.doubt_lines()], tables, most_rows=12)._repr_html_()

    def __repr__(self) -> str:
        network, objective, studied = self.network, parse_objective(self.objective), len(self.cases) - 1
        sizes = {"bus": network.buses, "branch": network.branches, "unit": network.units}
        parts = [
            f"largest {objective.single}" if objective.single in MAXIMISED else f"least {objective.name}",
            ", ".join(counted(len(table), noun) for noun, table in sizes.items()),
            f"{counted(len(self.taps), 'tap')} and {counted(len(self.shunts), 'shunt')} to set",
            f"{network.nodes.load_mw.sum():.6g} MW of load",
            f"margin of at least {self.min_margin:g}" if self.min_margin else "no margin required",
            *([f"{own:g} after an outage"] if (own := self.after_outage.min_margin) is not None else []),
            *(f"{term} of at most {bound:g}" for term, bound in self.term_limits.items() if term not in MAXIMISED),
        ]
        if studied:
            parts.append(f"{counted(studied, 'outage')} to withstand")
        return f"Study {self.name!r}: {'; '.join(parts)}"


# What `load_study` takes: a study, a bundled name or a path, or a pandapower net or PYPOWER case, which are mappings.
StudySource = Study | str | os.PathLike[str] | Mapping[str, Any]
OutageNames = str | Sequence[str | Sequence[str] | Mapping[str, Any]]  # as the study key `outages`
