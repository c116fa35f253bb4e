"""A pandapower net's generating units and their costs, as the `units` table of a `Network`."""

from typing import Any

import numpy as np
import pandas as pd

from vscopf._util.errors import InputError, listed
from vscopf.core.costs import Cost
from vscopf.core.network import GENERATORS

LIMIT_COLUMNS = {"p_min_mw": "min_p_mw", "p_max_mw": "max_p_mw", "q_min_mvar": "min_q_mvar", "q_max_mvar": "max_q_mvar"}
_DISPATCH = (*LIMIT_COLUMNS.values(), "controllable")
_UNIT_COLUMNS = {
    "ext_grid": _DISPATCH,
    "gen": (*_DISPATCH, "p_mw", "scaling", "slack"),
    "sgen": (*_DISPATCH, "p_mw", "q_mvar", "scaling", "reactive_capability_curve", "q_per_p"),
    "xward": (),
    "dcline": (*LIMIT_COLUMNS.values(), "end", "scheduled_mw"),
}


def column(table: pd.DataFrame, name: str, default: float) -> np.ndarray:
    """An optional column as floats, with `default` where it or a value is missing."""
    if name not in table:
        return np.full(len(table), default, dtype=float)
    values = table[name].to_numpy(object, na_value=np.nan).astype(float)
    return np.where(np.isnan(values), default, values)


def names(table: pd.DataFrame, heading: str = "name") -> np.ndarray:
    """An optional column as text."""
    cells = table.get(heading, [None] * len(table))
    return np.array(["" if pd.isna(name) else str(name) for name in cells], dtype=object)


def in_service(net: Any, element: str) -> pd.DataFrame:
    """The rows in service of a table, which the net need not have."""
    table = net.get(element, pd.DataFrame({"in_service": []}))
    return table[table.in_service.astype(bool)]


def dc_terminals(net: Any) -> pd.DataFrame:
    """The ends of the DC lines in service, as rows of a `gen` table with the further column `end`."""
    lines = in_service(net, "dcline")
    sent = lines.p_mw.abs()
    received, forward = sent * (1 - lines.loss_percent / 100) - lines.loss_mw, lines.p_mw > 0
    ends = []
    for end, sends in ("from", forward), ("to", ~forward):
        own = {f"{end}_bus": "bus", f"min_q_{end}_mvar": "min_q_mvar", f"max_q_{end}_mvar": "max_q_mvar"}
        table = lines.filter(["name", *own]).rename(columns=own)
        ends.append(table.assign(end=end, scheduled_mw=received.mask(sends, -sent), min_p_mw=0.0, max_p_mw=0.0))
    return pd.concat(ends)


def units_of(net: Any, node: pd.Series, origin: str) -> pd.DataFrame:
    """External grids, generators, static generators, the voltage sources in extended wards, and DC lines' ends."""
    costs, frames = _costs(net, origin), []
    for element, used in _UNIT_COLUMNS.items():
        table = dc_terminals(net) if element == "dcline" else in_service(net, element)
        table = table[table.bus.isin(node.index)].filter(
            ["name", "file_id", "bus", *used]
        )  # a user may have added others
        at = node[table.bus].to_numpy()
        if element == "xward" and len(table):
            lookups = net._pd2ppc_lookups
            at = lookups["bus"][lookups["aux"]["xward"][net.xward.index.get_indexer(table.index)]]
        scaling = column(table, "scaling", 1)
        frame = {
            "element": element,
            "index": table.index.to_numpy(int),
            "end": np.asarray(table.get("end", [""] * len(table)), object),
            "name": names(table),
            "bus": table.bus.to_numpy(int),
            "node": at.astype(int),
            "p_mw": column(table, "p_mw", 0) * scaling,
            "q_mvar": column(table, "q_mvar", 0) * scaling,
            **{ours: column(table, name, -np.inf if "min" in name else np.inf) for ours, name in LIMIT_COLUMNS.items()},
            "slack": column(table, "slack", element == "ext_grid") != 0,
            "regulates": element != "sgen",
            "controllable": column(table, "controllable", element in ("gen", "dcline")) != 0,  # as in runopp
            "cost": np.array([costs.get((element, index)) for index in table.index], dtype=object),
            "q_curve": column(table, "reactive_capability_curve", 0) != 0,
            "q_per_p": column(table, "q_per_p", np.nan),
            "scheduled_mw": column(table, "scheduled_mw", 0),
            "file_id": names(table, "file_id"),
        }
        frames.append(pd.DataFrame(frame))
    units = pd.concat([frame for frame in frames if len(frame)], ignore_index=True)
    return units.assign(zones_mw=[()] * len(units), emission=None)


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
    return {unit: cost for unit, cost in costs.items() if unit[0] in GENERATORS}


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


def runopp_notes(net: Any, units: pd.DataFrame) -> tuple[str, ...]:
    """Where our problem differs from that of `runopp`."""
    costed = units["index"][(units.element == "sgen") & ~units.controllable & units.cost.notna()]
    impedances = in_service(net, "impedance")
    unrated = impedances.index[np.isnan(column(impedances, "max_loading_percent", np.nan))]
    notes = {
        "The cost of sgen {} is counted, though it is not controllable; runopp leaves it out.": costed,
        "The sn_mva of impedance {} is no limit without a max_loading_percent; runopp takes it as one.": unrated,
    }
    return tuple(note.format(listed(rows)) for note, rows in notes.items() if len(rows))


def unmodelled_in(net: Any) -> tuple[str, ...]:
    """What pandapower's own optimiser would use and ours does not."""
    found = []
    for element in ("load", "storage"):
        flexible = net[element].in_service.astype(bool) & (column(net[element], "controllable", 0) != 0)
        found += [f"a controllable {element} ({element} {index})" for index in net[element].index[flexible][:1]]
    reactive = {
        "poly_cost": np.nan_to_num(net.poly_cost.filter(regex="^cq[012]_eur").to_numpy(float)).any(axis=1),
        "pwl_cost": (net.pwl_cost.power_type != "p").to_numpy(),
    }
    for table, rows in reactive.items():
        found += [f"a cost of reactive power ({table} {index})" for index in net[table].index[rows][:1]]
    return tuple(found)
