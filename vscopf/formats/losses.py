"""What an export cannot hold, and the names that it changes. The call warns of both."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from vscopf._util.errors import listed, warn
from vscopf.core.network import Network
from vscopf.core.study import StudyData
from vscopf.formats.names import with_names

_MOST_NAMES = 3


def with_lasting_names(study: StudyData, to_net: bool) -> StudyData:
    """In the other family the elements have another order, so their names are written out."""
    network = study.network
    if to_net == (network.family == "pandapower"):
        return study
    return replace(study, network=with_names(network, 0 if to_net else _bus_offset(network)))


def _bus_offset(network: Network) -> int:
    """MATPOWER counts from 1."""
    return max(0, 1 - network.buses.index.min())


def warn_of_net(study: StudyData, units: pd.DataFrame, branches: pd.DataFrame) -> None:
    """For a pandapower net. `units` and `branches` have the `element` and `index` there of each of the study's."""
    network = study.network
    cubic = [any(cost.burning(mw).polynomial[3:]) for cost, mw in zip(network.costs, network.units.p_mw, strict=True)]
    lost = [*_of_the_study(study), *_of_units(network, "the cost above a quadratic", cubic)]
    if network.family == "matpower":
        offsets = [bool(cost.points) and not _passes_origin(cost.points) for cost in network.costs]
        lost += _of_units(network, "the constant in the cost", offsets)
        lost += _of_units(network, "the capability curve", network.units.q_curve)
        as_static = network.is_generator & (units.element == "sgen")
        lost += _of_units(network, "the ability to hold a voltage or be the slack", as_static)
        lost += ["the names of areas and zones"] if network.areas.name.any() or network.zones.name.any() else []
        lost += network.unmodelled
    there = pd.concat([units, branches])
    _warn(study, "a pandapower net", lost, _renamed(network, there.element + " " + there["index"].astype(str)))


def warn_of_case(study: StudyData) -> None:
    """For a MATPOWER case."""
    network = study.network
    units, branches = network.units, network.branches
    lost = [*_of_the_study(study), *network.unmodelled]
    if network.family == "matpower":
        _warn(study, "a MATPOWER case", lost, [])
        return
    lost += _of_units(network, "the inability to hold a voltage or be the slack", _is_static(network))
    lost += _of_units(network, "the fixed set point", units.regulates & ~units.controllable & network.is_generator)
    if len(inner := branches[branches.element.isin(["xward", "switch"])]):
        lost.append(f"that {listed(inner.element + ' ' + inner['index'].astype(str))} is never an outage")

    is_dc = units.element == "dcline"
    of_units = np.where(is_dc, "dcline ", "gen ") + (units.groupby("end").cumcount() + 1).astype(str)
    of_branches = "branch " + pd.Series(branches.index + 1).astype(str)
    renamed = _renamed(network, pd.concat([of_units, of_branches]))
    if offset := _bus_offset(network):
        warn(f"{study.name}: a MATPOWER case counts from 1, so the number of each bus is {offset} higher there")
    if len(joined := network.buses.index[network.buses.node.duplicated()]):
        lost.append(f"bus {listed(joined)}, which a closed switch joins to another")
    _warn(study, "a MATPOWER case", lost, renamed)


def _is_static(network: Network) -> np.ndarray:
    return network.is_generator & (network.units.element == "sgen").to_numpy()


def _passes_origin(points: tuple[tuple[float, float], ...]) -> bool:
    (mw, cost), (next_mw, next_cost) = points[:2]
    return bool(np.isclose(cost, mw * (next_cost - cost) / (next_mw - mw)))


def _of_the_study(study: StudyData) -> Iterator[str]:
    """What neither format has a place for."""
    network, costs = study.network, study.network.costs
    has_valves = [any(each.valve_e for each in (cost, *(fuel.cost for fuel in cost.fuels))) for cost in costs]
    yield from _of_units(network, "the valve points", has_valves)
    yield from _of_units(network, "the other fuels", [bool(cost.fuels) for cost in costs])
    yield from _of_units(network, "the uncertainty", [bool(cost.uncertainty) for cost in costs])
    yield from _of_units(network, "the prohibited zones", network.units.zones_mw.map(bool))
    yield from _of_units(network, "the emission", network.units.emission.notna())
    if study.outages:
        yield "the study's outages"
    if study.stress.is_given or study.stress.slack_limits:
        yield "its [stress]" + (", in which the slack keeps its limits" if study.stress.slack_limits else "")
    if study.stress.new_slacks:
        yield f"that the new slack at bus {listed(study.stress.new_slacks)} keeps its limits, as with slack_limits"
    if study.growth is not None:
        yield "its [[growth]]"


def _of_units(network: Network, what: str, chosen: ArrayLike) -> list[str]:
    names = np.array(network.unit_ids)[np.asarray(chosen, bool)]
    return [f"{what} of {listed(names, _MOST_NAMES)}"] if len(names) else []


def _renamed(network: Network, there: pd.Series) -> list[str]:
    """`there` has the new name of each unit, and then of each branch."""
    here = pd.concat([network.units, network.branches])
    pairs = zip(here.element + " " + here["index"].astype(str), there, strict=True)
    return list(dict.fromkeys(f"{old} is {new}" for old, new in pairs if old != new))


def _warn(study: StudyData, into: str, lost: list[str], renamed: list[str]) -> None:
    if lost:
        warn(f"{study.name}: {into} cannot hold {'; '.join(lost)}. A saved study or result has it all")
    if renamed:
        kept = "A unit keeps its ID and a branch its circuit, as the column file_id shows"
        warn(f"{study.name}: names change in {into}: {listed(renamed, _MOST_NAMES)}. {kept}")
