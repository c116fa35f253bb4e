"""`margin`: how far a network is from voltage collapse, intact or after outages."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from vscopf import grid
from vscopf._util.progress import progress_bar
from vscopf.analysis.display import Report, Section
from vscopf.formulation.per_unit import System
from vscopf.grid import Stop
from vscopf.io.load import load_study
from vscopf.model.outages import INTACT, Outage
from vscopf.model.points import Points
from vscopf.model.study import Study

STOPS = {
    Stop.NOSE: "nose",
    Stop.LIMIT_INDUCED: "limit-induced bifurcation",
    Stop.NO_GROWTH: "no growth away from the slack",
    Stop.STALLED: "stalled",
    Stop.NO_SOLUTION: "no solution at any load",
}
SPLITS = "splits the network"
_EVENTS = {1: "reaches Qmax", -1: "reaches Qmin", 0: "regains voltage control"}
_WEAKEST = 3


@dataclass(frozen=True, eq=False, repr=False)
class Margin(Report):
    """A margin and its curve. With outages, all but the base case's figures describe the `worst` case."""

    margin: float  # λ: load and generation can be multiplied by 1 + λ. Negative if load must be shed
    stop: str  # why the curve ends
    collapse_load_mw: float
    load_mw: float  # this and the next three: the base case, without reactive limits; NaN if it has no solution
    loss_mw: float
    vm_min: float
    vm_max: float
    voltages: pd.DataFrame  # the base case by bus: name, vm_pu, va_degree
    curve: pd.DataFrame  # voltage magnitudes: a row for each loading, a column for each bus
    upper_points: int  # the rows after these are the lower branch
    events: pd.DataFrame  # point (a row of `curve`), loading, bus, event
    weakest: pd.Series  # by bus, how fast the voltage falls at the end, the fastest first and 1
    worst: str  # "intact", or the outage with the least margin
    outages: pd.DataFrame  # ranked by margin, the intact network among them; empty if none were asked for

    def _headline(self) -> list[str]:
        if self.stop == STOPS[Stop.NO_GROWTH]:
            first = f"No margin to find: {self.stop}."
        elif self.stop == STOPS[Stop.STALLED]:
            first = f"Margin at least {self.margin:.6f}: the curve could not be followed further."
        else:
            first = f"Margin {self.margin:.6f} ({self.stop}): collapse at {self.collapse_load_mw:.6g} MW of load."
        lines = [first]
        if self.margin < 0:
            lines.append(f"There is no solution at today's load: {-self.margin:.2%} of it must go.")
        if len(self.outages):
            split = int((self.outages.stop == SPLITS).sum())
            lines.append(f"Worst case: {self.worst}. {split} of {len(self.outages) - 1} outages split the network.")
        solved = f"{self.loss_mw:.6g} MW lost, voltages {self.vm_min:.4f} to {self.vm_max:.4f} pu"
        lines.append(
            f"Base case: {self.load_mw:.6g} MW of load, {'no solution' if np.isnan(self.loss_mw) else solved}."
        )
        if len(self.weakest):
            lines.append(f"Weakest buses: {', '.join(map(str, self.weakest.index[:5]))}.")
        return lines

    def _sections(self) -> list[Section]:
        split = self.outages.stop == SPLITS
        return [
            ("Limit events", self.events.set_index("point")),
            ("Outages, worst first", self.outages[~split]),
            ("Outages that split the network, left out of the worst case", self.outages.loc[split, ["buses"]]),
        ]


def margin(
    network: Any,
    *,
    q_limits: bool = True,
    outages: Any = None,
    growth: Any = None,
    lower_branch: bool = False,
    progress: bool | None = None,
) -> Margin:
    """The margin of a network at its own dispatch. `network` is anything that `load_study` takes.

    `outages` is "all" (every line and transformer) or a list such as ["1-2", "line 4", "gen 3"]. `growth` replaces
    the proportional growth by a list such as [{"bus": 30, "load_mw": 10, "load_mvar": 2}], added at λ = 1.
    """
    study = load_study(network, outages=outages, growth=growth)
    system = System(study, study.network.units.regulates.to_numpy(bool), q_limits)
    return margin_at(study, system, system.as_given(), lower_branch, progress)


def margin_at(
    study: Study, system: System, point: Points, lower_branch: bool = False, progress: bool | None = False
) -> Margin:
    """The margin of one operating point."""
    buses, labels = study.network.buses, _bus_numbers(study)
    outages, worst = _ranked(study, system, point, progress)
    curve = grid.curve(system.grid, *system.conditions(point, [worst]), lower_branch)
    load_mw = float(study.network.nodes.load_mw.sum())
    growth_mw = load_mw if study.growth is None else study.growth[1].real.sum()
    voltage = point.voltage[0, buses.node] if point.converged[0] else np.full(len(buses), np.nan)
    events = [(k, curve.loading[k], labels[node], _EVENTS[bound]) for k, node, bound in curve.events]
    weakest = pd.Series(curve.weakness[buses.node], buses.index, name="weakness")
    return Margin(
        margin=curve.margin,
        stop=STOPS[curve.stop],
        collapse_load_mw=float(load_mw + curve.margin * growth_mw) if growth_mw else load_mw,
        load_mw=load_mw,
        loss_mw=float(point.loss[0] * study.network.base_mva) if point.converged[0] else np.nan,
        vm_min=float(np.abs(voltage).min()),
        vm_max=float(np.abs(voltage).max()),
        voltages=buses[["name"]].assign(vm_pu=np.abs(voltage), va_degree=np.degrees(np.angle(voltage))),
        curve=pd.DataFrame(curve.magnitude[:, buses.node], pd.Index(curve.loading, name="loading"), buses.index),
        upper_points=curve.upper_points,
        events=pd.DataFrame(events, columns=["point", "loading", "bus", "event"]),
        weakest=weakest[weakest > 0].sort_values(ascending=False, kind="stable"),
        worst=worst.label,
        outages=outages,
    )


def _bus_numbers(study: Study) -> np.ndarray:
    """By node: the bus of a unit on it, else its first bus, else -1."""
    network = study.network
    numbers = np.full(len(network.nodes), -1)
    numbers[network.buses.node.to_numpy()[::-1]] = network.buses.index[::-1]
    numbers[network.units.node] = network.units.bus
    return numbers


def _ranked(study: Study, system: System, point: Points, progress: bool | None) -> tuple[pd.DataFrame, Outage]:
    cases = [INTACT, *(outage for outage in study.outages if not outage.splits)] if study.outages else []
    labels, found = _bus_numbers(study), []
    with progress_bar(progress, "margin", "outages", len(cases)) as bar:
        for ends in system.traces(point, cases, weakness=True):
            for value, stop, weakness in zip(*ends[:2], ends.weakness * study.network.has_bus, strict=True):
                weak = [str(labels[node]) for node in np.argsort(-weakness)[:_WEAKEST] if weakness[node] > 0]
                found.append((value, STOPS[stop], ", ".join(weak)))
            bar.update(len(ends.margin))
    ranked = sorted(zip(cases, found, strict=True), key=lambda pair: pair[1][0])
    ranked += [(outage, (np.nan, SPLITS, "")) for outage in study.outages if outage.splits]
    rows = [(outage.name, outage.buses, *figures) for outage, figures in ranked]
    table = pd.DataFrame(rows, columns=["outage", "buses", "margin", "stop", "weakest"]).set_index("outage")
    return table, ranked[0][0] if ranked else INTACT
