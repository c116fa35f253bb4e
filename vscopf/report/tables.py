"""An operating point as tables, under the user's own numbers and names. `Result` lists their columns."""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from vscopf.core.limits import TOLERANCE, LimitSet
from vscopf.core.network import Network
from vscopf.core.outages import INTACT, Outage
from vscopf.core.points import CaseStates, Points
from vscopf.core.quantities import branch_load
from vscopf.core.study import StudyData

LIMIT_COLUMNS = ["value", "lower", "upper", "violation", "unit", "excess_pu"]


def dispatch_table(network: Network, point: Points) -> pd.DataFrame:
    """A row for each unit."""
    p_mw, q_mvar = point.p[0] * network.base_mva, point.q[0] * network.base_mva
    cost = [float(curve(mw)) if curve else np.nan for curve, mw in zip(network.units.cost, p_mw, strict=True)]
    vm_pu = np.abs(point.voltage[0, network.units.node])
    table = unit_table(network).assign(p_mw=p_mw, q_mvar=q_mvar, vm_pu=vm_pu, cost=cost)
    return with_file_ids(table, network.units.file_id)


def unit_table(network: Network) -> pd.DataFrame:
    """The bus and the name of each unit."""
    return network.units[["bus", "name"]].set_axis(pd.Index(network.unit_ids, name="unit"))


def with_file_ids(table: pd.DataFrame, names: Iterable[str]) -> pd.DataFrame:
    """The table with the last column `file_id`, if its rows have such names."""
    names = list(names)
    return table.drop(columns="file_id", errors="ignore").assign(file_id=names) if any(names) else table


def uncertain_unit_table(network: Network, point: Points) -> pd.DataFrame:
    """A row for each unit of wind or sun."""
    rows = {}
    for (unit, row), cost in zip(dispatch_table(network, point).iterrows(), network.costs, strict=True):
        if uncertainty := cost.uncertainty:
            short, over = uncertainty.shortfall_mw(row.p_mw), uncertainty.surplus_mw(row.p_mw)
            rows[unit] = row.bus, row.p_mw, uncertainty.expected_mw, short, over, *cost.parts(row.p_mw), row.cost
    in_mw = ["p_mw", "expected_mw", "shortfall_mw", "surplus_mw"]
    columns = ["bus", *in_mw, "own_cost", "shortfall_cost", "surplus_cost", "cost"]
    return pd.DataFrame.from_dict(rows, "index", columns=columns).rename_axis("unit")


def tap_table(study: StudyData, point: Points) -> pd.DataFrame:
    """A row for each tap of the study."""
    rows = [(ratio, tap.low, tap.high) for tap, ratio in zip(study.taps, point.ratio[0], strict=True)]
    index = pd.Index([tap.label for tap in study.taps], name="branch")
    names = (study.network.branches.file_id[tap.branch] for tap in study.taps)
    return with_file_ids(pd.DataFrame(rows, index, ["ratio", "min", "max"]), names)


def shunt_table(study: StudyData, point: Points) -> pd.DataFrame:
    """A row for each shunt of the study."""
    sizes = point.susceptance[0] * study.network.base_mva
    rows = [(mvar, shunt.low, shunt.high) for shunt, mvar in zip(study.shunts, sizes, strict=True)]
    index = pd.Index([shunt.bus for shunt in study.shunts], name="bus")
    return pd.DataFrame(rows, index, ["mvar", "min_mvar", "max_mvar"])


def voltage_table(network: Network, point: Points) -> pd.DataFrame:
    """A row for each bus."""
    buses, nodes = network.buses, network.nodes
    voltage = point.voltage[0, buses.node]
    limits = {side: nodes[side].to_numpy()[buses.node] for side in ("vm_min", "vm_max")}
    return buses[["name"]].assign(vm_pu=np.abs(voltage), va_degree=np.angle(voltage, deg=True), **limits)


def loading_table(network: Network, point: Points | CaseStates) -> pd.DataFrame:
    """A row for each branch."""
    ends = np.stack([point.from_power[0], point.to_power[0]], axis=1) * network.base_mva
    rating = shown_ratings(network)
    as_rated = branch_load(network, point, np.arange(len(rating)))[0] * network.base_mva
    columns = {
        "buses": network.branch_buses,
        "name": network.branches.name,
        "p_from_mw": ends[:, 0].real,
        "s_mva": (np.abs(ends) * network.has_bus[network.ends]).max(axis=1),
        "rating_mva": rating,
        "loading_percent": np.where(np.isfinite(rating), 100 * as_rated / rating, np.nan),
    }
    table = pd.DataFrame(columns)
    ids = [f"{branch} {w}".strip() for branch, w in zip(network.branch_ids, network.branches.winding, strict=True)]
    return with_file_ids(table.set_axis(pd.Index(ids, name="branch")), network.branches.file_id)


def shown_ratings(network: Network) -> np.ndarray:
    """(branches,): the MVA that is shown as 100%. Where a branch has no limit, that is its nameplate rating."""
    rating = network.branches.rating_mva.to_numpy()
    return np.where(np.isfinite(rating), rating, network.branches.nameplate_mva)


def limit_table(
    limits: LimitSet, values: ArrayLike, columns: Sequence[int], cases: Sequence[Outage] | None = None
) -> pd.DataFrame:
    """The `values` of some `columns` of the limits, each in its case or else intact."""
    values = np.asarray(values, float)
    places = [limits.places[column] for column in columns]
    excess = limits.excess(values, list(columns))
    scale = np.array([each.scale for each, _ in places])
    figures = {
        "value": values * scale,
        "lower": np.array([each.lower[place] for each, place in places], float),
        "upper": np.array([each.upper[place] for each, place in places], float),
        "violation": np.where(excess > TOLERANCE, excess * scale, 0.0),
        "unit": [each.unit for each, _ in places],
        "excess_pu": excess,
    }
    in_cases = zip(places, cases or [INTACT] * len(places), strict=True)
    labels = [each.label(place, case) for (each, place), case in in_cases]
    return pd.DataFrame(figures, pd.MultiIndex.from_tuples(labels, names=["limit", "at"]))


def broken(table: pd.DataFrame) -> pd.DataFrame:
    """The rows of a table of limits that are violated, worst first."""
    return table[table.violation > 0].sort_values("excess_pu", ascending=False, kind="stable").drop(columns="excess_pu")
