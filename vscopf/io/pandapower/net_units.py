"""A pandapower net's generating units and their costs, as the `units` table of a `Network`."""

from typing import Any

import numpy as np
import pandas as pd

from vscopf._util.errors import InputError, listed
from vscopf.model.costs import Cost

LIMIT_COLUMNS = {"p_min_mw": "min_p_mw", "p_max_mw": "max_p_mw", "q_min_mvar": "min_q_mvar", "q_max_mvar": "max_q_mvar"}


def column(table: pd.DataFrame, name: str, default: float) -> np.ndarray:
    """An optional column as floats, with `default` where it or a value is missing."""
    if name not in table:
        return np.full(len(table), default, dtype=float)
    return table[name].astype("Float64").fillna(default).to_numpy(float, na_value=np.nan)


def names(table: pd.DataFrame) -> np.ndarray:
    """The name column as text."""
    return np.array(["" if pd.isna(name) else str(name) for name in table.name], dtype=object)


def units_of(net: Any, node: pd.Series, origin: str) -> pd.DataFrame:
    """External grids, generators, static generators and the voltage sources inside extended wards."""
    costs, frames = _costs(net, origin), []
    for element in ("ext_grid", "gen", "sgen", "xward"):
        live = (net[element].in_service.astype(bool) & net[element].bus.isin(node.index)).to_numpy()
        table, at = net[element][live], node[net[element].bus[live]].to_numpy()
        if element == "xward" and live.any():
            at = net._pd2ppc_lookups["bus"][net._pd2ppc_lookups["aux"]["xward"][live]]
        scaling = column(table, "scaling", 1)
        frame = {
            "element": element,
            "index": table.index.to_numpy(int),
            "name": names(table),
            "bus": table.bus.to_numpy(int),
            "node": at.astype(int),
            "p_mw": column(table, "p_mw", 0) * scaling,
            "q_mvar": column(table, "q_mvar", 0) * scaling,
            **{ours: column(table, name, -np.inf if "min" in name else np.inf) for ours, name in LIMIT_COLUMNS.items()},
            "slack": column(table, "slack", element == "ext_grid") != 0,
            "regulates": element != "sgen",
            "controllable": column(table, "controllable", element == "gen") != 0,  # pandapower's defaults
            "cost": np.array([costs.get((element, index)) for index in table.index], dtype=object),
        }
        frames.append(pd.DataFrame(frame))
    units = pd.concat([frame for frame in frames if len(frame)], ignore_index=True)
    return units.assign(zones_mw=[()] * len(units), emission=None, q_per_p=np.nan)


def _costs(net: Any, origin: str) -> dict[tuple[str, int], Cost]:
    found = []
    for row in net.poly_cost.itertuples():
        terms = (float(row.cp0_eur), float(row.cp1_eur_per_mw), float(row.cp2_eur_per_mw2))
        if not np.isfinite(terms).all():
            raise InputError(f"{origin}: poly_cost {row.Index}: the coefficients {terms} must be numbers")
        found.append((row, Cost(polynomial=terms)))
    for row in net.pwl_cost[net.pwl_cost.power_type == "p"].itertuples():
        found.append((row, _piecewise(row.points, f"{origin}: pwl_cost {row.Index}")))
    costs: dict[tuple[str, int], Cost] = {}
    for row, cost in found:
        if costs.setdefault((row.et, int(row.element)), cost) is not cost:
            raise InputError(f"{origin}: {row.et} {row.element} has more than one cost")
    return costs


def _piecewise(segments: Any, where: str) -> Cost:
    """From pandapower's [from, to, slope] segments, the first of which lies on a line through the origin."""
    try:
        start, end, slope = np.array(segments, dtype=float).T
        valid = np.isfinite([start, end, slope]).all() and (end > start).all() and (start[1:] == end[:-1]).all()
    except (TypeError, ValueError, IndexError):
        valid = False
    if not valid:
        raise InputError(f"{where}: points is {segments}; expected adjoining [from, to, slope] segments")
    cost = start[0] * slope[0] + np.r_[0, np.cumsum((end - start) * slope)]
    return Cost(points=tuple(zip(np.r_[start[0], end].tolist(), cost.tolist(), strict=True)))


def cost_notes(units: pd.DataFrame) -> tuple[str, ...]:
    """Where our total differs from that of `runopp`."""
    fixed = units["index"][(units.element == "sgen") & ~units.controllable & units.cost.notna()]
    if fixed.empty:
        return ()
    return (f"The cost of sgen {listed(fixed)} is counted, though it is not controllable; runopp leaves it out.",)


def unmodelled_in(net: Any) -> tuple[str, ...]:
    """What pandapower's own optimiser would use and ours does not."""
    found = []
    for element in ("load", "storage"):
        flexible = net[element].in_service.astype(bool) & (column(net[element], "controllable", 0) != 0)
        found += [f"a controllable {element} ({element} {index})" for index in net[element].index[flexible][:1]]
    reactive = {
        "poly_cost": np.nan_to_num(net.poly_cost.filter(regex="^cq").to_numpy(float)).any(axis=1),
        "pwl_cost": (net.pwl_cost.power_type != "p").to_numpy(),
    }
    for table, rows in reactive.items():
        found += [f"a cost of reactive power ({table} {index})" for index in net[table].index[rows][:1]]
    return tuple(found)
