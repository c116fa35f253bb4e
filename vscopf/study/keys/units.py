"""A study's [[units]] and [limits], laid over the network's own."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from vscopf._util.errors import InputError, listed, warn
from vscopf.core.costs import Cost, Fuel, Range
from vscopf.core.network import GENERATORS, ROUNDING_PU, Network, bus_pair
from vscopf.study.keys.fields import Fields
from vscopf.study.keys.uncertain_units import UNCERTAIN_KEYS, set_uncertainty

UNIT_LIMITS = ("p_min_mw", "p_max_mw", "q_min_mvar", "q_max_mvar")
CURVE_KEYS = ("cost", "cost_points", "valve_e", "valve_f", "valve_origin_mw")
_COST_KEYS = (*CURVE_KEYS, "fuels", *UNCERTAIN_KEYS)
UNIT_KEYS = ("bus", "unit", "name", *UNIT_LIMITS, *_COST_KEYS, "emission", "zones_mw", "controllable")
LIMIT_KEYS = ("vm_min", "vm_max", "generator_vm_min", "generator_vm_max", "buses", "ratings_mva")
_MAX_VALVE_POINTS = 10_000
_MAX_EXPONENT = 50


def bus_of(entry: Fields, network: Network) -> int:
    """The bus that an entry names."""
    return network.find_bus(entry.get("bus", (Integral, str), "a bus number or name"), entry.where)


def branch_rows(network: Network, name: str, where: str) -> list[int]:
    """The rows of the one element called '6-9', 'line 4', or as a planner does: '6-9 2'."""
    if bus_pair(name) or name in network.branch_ids:
        return network.find_branch(name, where)
    from vscopf.formats.names import PlannersNames

    return PlannersNames(network).branch(name, where) or network.find_branch(name, where)


def with_units(network: Network, entries: list[Fields]) -> pd.DataFrame:
    """The units table with each entry's keys in place of the network's values."""
    units = network.units.to_dict("records")
    on_bus = network.units[network.units.element.isin(GENERATORS)].groupby("bus").groups
    seen: dict[int, str] = {}
    for entry in entries:
        bus = bus_of(entry, network)
        rows = list(on_bus.get(bus, ()))
        if not rows:
            entry.refuse("bus", f"has no unit in service; units are on bus {', '.join(map(str, list(on_bus)[:30]))}")
        if len(rows) > 1 and "unit" not in entry:
            entry.refuse("bus", f"has {len(rows)} units in service; say which with unit = 1 to {len(rows)}")
        row = _unit_of(entry, network, rows)
        if seen.setdefault(row, entry.where) != entry.where:
            entry.refuse("bus", f"names the same unit as {seen[row]}")
        _update(units[row], entry)
    return pd.DataFrame(units)


def _unit_of(entry: Fields, network: Network, rows: list[int]) -> int:
    """Which of the `rows` on its bus an entry means: by its place among them, or in quotes by the file's own ID."""
    wanted = entry.table.get("unit")
    if not isinstance(wanted, str):
        return rows[entry.integer("unit", 1, least=1, most=len(rows)) - 1]
    names = [network.units.file_id[row] or str(place) for place, row in enumerate(rows, 1)]
    found = [row for row, name in zip(rows, names, strict=True) if wanted.strip() in (name, name.partition(" ")[2])]
    if len(found) != 1:
        entry.refuse("unit", f"is not the ID of one unit in service on that bus, which has {listed(map(repr, names))}")
    return found[0]


def _update(unit: dict[str, Any], entry: Fields) -> None:
    unit["name"] = entry.get("name", str, "text", unit["name"])
    unit["controllable"] = entry.get("controllable", bool, "true or false", bool(unit["controllable"]))
    for low, high in UNIT_LIMITS[:2], UNIT_LIMITS[2:]:
        own = unit[low], unit[high]  # if these contradict each other, only a search is refused
        unit[low], unit[high] = (entry.number(key, unit[key], finite=False) for key in (low, high))
        is_empty = unit[low] > unit[high] or unit[low] == np.inf or unit[high] == -np.inf
        if is_empty and (unit[low], unit[high]) != own:
            raise InputError(f"{entry.where}: {low} = {unit[low]:g} is above {high} = {unit[high]:g}")
    if "fuels" in entry:
        unit["cost"] = _fuels(entry)
    else:
        unit["cost"] = _cost(entry, unit["cost"], unit["p_min_mw"], unit["p_max_mw"])
    set_uncertainty(unit, entry)
    if "emission" in entry:
        unit["emission"] = read_emission(entry, unit["p_min_mw"], unit["p_max_mw"])
    if "zones_mw" in entry:
        set_zones(unit, entry)


def _cost(entry: Fields, cost: Cost | None, low: float, high: float) -> Cost | None:
    if "cost" in entry and "cost_points" in entry:
        entry.refuse("cost_points", "cannot be given as well as cost")
    if "cost" in entry:
        if not len(entry.numbers("cost")):
            entry.refuse("cost", "needs at least one coefficient")
        cost = Cost(polynomial=tuple(entry.numbers("cost").tolist()))
    if "cost_points" in entry:
        points = entry.numbers("cost_points", 2)
        if len(points) < 2 or (np.diff(points[:, 0]) <= 0).any():
            entry.refuse("cost_points", "must be two or more [MW, cost] pairs in rising MW")
        cost = Cost(points=tuple(map(tuple, points.tolist())))
    if not any(key in entry for key in ("valve_e", "valve_f", "valve_origin_mw")):
        return cost
    e, f = entry.number("valve_e", least=0), entry.number("valve_f", least=0)
    if cost is None:
        entry.refuse("valve_e", "needs a cost to be added to")
    if not (e and f):
        return cost
    if not np.isfinite([low, high]).all():
        entry.refuse("valve_e", "needs finite p_min_mw and p_max_mw")
    if f * (high - low) / np.pi > _MAX_VALVE_POINTS:
        entry.refuse("valve_f", f"gives over {_MAX_VALVE_POINTS} valve points; it is in radians per MW")
    return replace(cost, valve_e=e, valve_f=f, valve_origin=entry.number("valve_origin_mw", low))


def _fuels(entry: Fields) -> Cost:
    for key in CURVE_KEYS:
        if key in entry:
            entry.refuse(key, "cannot be given as well as fuels; give it for each fuel")
    fuels: list[Fuel] = []
    for fuel in entry.tables("fuels", ("from_mw", "to_mw", "cost", "valve_e", "valve_f", "valve_origin_mw")):
        start, end = fuel.number("from_mw"), fuel.number("to_mw")
        if start >= end:
            fuel.refuse("from_mw", f"is not below to_mw = {end:g}")
        if fuels and start != fuels[-1].to_mw:
            fuel.refuse("from_mw", f"must be {fuels[-1].to_mw:g}, where the fuel before it ends")
        fuels.append(Fuel(start, end, _cost(fuel, None, start, end) or fuel.refuse("cost", "")))
    if not fuels:
        entry.refuse("fuels", "needs at least one fuel")
    return Cost(fuels=tuple(fuels)) if fuels[1:] else fuels[0].cost


def read_emission(entry: Fields, low: float, high: float) -> tuple[float, ...]:
    """The coefficients of a unit whose output runs from `low` to `high`."""
    terms = entry.numbers("emission").tolist()
    if len(terms) != 5:
        entry.refuse("emission", "must be [α, β, γ, ω, μ] of α + β P + γ P² + ω exp(μ P), with P in MW")
    if any(terms[-1] * limit > _MAX_EXPONENT for limit in (low, high) if np.isfinite(limit)):
        entry.refuse("emission", f"has μ P over {_MAX_EXPONENT} within the unit's limits; P is in MW, not per unit")
    return tuple(terms)


def set_zones(unit: dict[str, Any], entry: Fields) -> None:
    """Keep the zones that matter. A limit that is inside a zone moves to the zone's other edge."""
    zones = _zones(entry)
    if not (unit["controllable"] or unit["slack"]):
        unit["zones_mw"] = tuple((start, end) for start, end in zones if start < unit["p_mw"] < end)
        return
    low, high = unit["p_min_mw"], unit["p_max_mw"]
    for start, end in zones:
        if start < low and high < end:
            entry.refuse("zones_mw", f"leaves nothing of the unit's {low:g} to {high:g} MW")
        if start < low < end:
            unit["p_min_mw"] = end
        if start < high < end:
            unit["p_max_mw"] = start
    unit["zones_mw"] = tuple((start, end) for start, end in zones if low <= start and end <= high)


def _zones(entry: Fields) -> list[Range]:
    zones = sorted(map(tuple, entry.numbers("zones_mw", 2).tolist()))
    for k, (start, end) in enumerate(zones):
        if start >= end:
            entry.refuse("zones_mw", f"has a zone whose start {start:g} is not below its end {end:g}")
        if k and start < zones[k - 1][1]:
            entry.refuse("zones_mw", f"has zones that overlap: {start:g} is inside {list(zones[k - 1])}")
    return zones


def with_voltage_limits(network: Network, limits: Fields) -> pd.DataFrame:
    """The nodes table with the limits for all buses, then for generator buses, then for single buses."""
    nodes, units = network.nodes.copy(), network.units
    generators = units.node[units.element.isin(["gen", "ext_grid"])].to_numpy()
    scopes = [(limits, "", np.flatnonzero(network.has_bus)), (limits, "generator_", generators)]
    for entry in limits.tables("buses", ("bus", "vm_min", "vm_max")):
        scopes.append((entry, "", np.array([network.buses.node[bus_of(entry, network)]])))
    for fields, prefix, rows in scopes:
        for side in ("vm_min", "vm_max"):
            if prefix + side in fields:
                if fields.number(prefix + side, least=0) > 2:
                    fields.refuse(prefix + side, "is above 2; it is in per unit")
                nodes.loc[rows, side] = fields.number(prefix + side)
    changed = (nodes.vm_min != network.nodes.vm_min) | (nodes.vm_max != network.nodes.vm_max)
    for node in nodes[changed & (nodes.vm_min > nodes.vm_max)].itertuples():
        raise InputError(
            f"{limits.where}: bus {node.label}: vm_min = {node.vm_min:g} is above vm_max = {node.vm_max:g}"
        )
    return nodes


def with_room_for_set_points(network: Network, as_read: Network) -> Network:
    """As in `runopp`, a set point that is not a control overrides the network's own voltage limits at its bus."""
    nodes, units = network.nodes.copy(), network.units
    fixed = units.node[~units.controllable & (units.regulates | (units.element == "gen"))].unique()
    for side, sense in ("vm_min", -1), ("vm_max", 1):
        passed = (sense * (nodes.vm_pu - nodes[side]) > ROUNDING_PU) & (nodes[side] == as_read.nodes[side])
        passed &= nodes.index.isin(fixed) & (nodes.vm_max > 0) & (nodes.vm_min <= nodes.vm_max)
        if passed.any():
            warn(
                f"{network.origin}: bus {listed(nodes.label[passed])}: the voltage is held at "
                f"{listed(nodes.vm_pu[passed].round(6))} pu by a unit that is not controllable, so the {side} of "
                f"{listed(nodes[side][passed])} is not kept there"
            )
        nodes.loc[passed, side] = nodes.vm_pu[passed]
    return replace(network, nodes=nodes)


def with_ratings(network: Network, limits: Fields) -> pd.DataFrame:
    """The branches table with the ratings that the study gives; 0 means unlimited. They limit power, not current."""
    table = limits.get("ratings_mva", Mapping, 'a table such as {"1-2" = 130}', {})
    ratings = Fields(table, f"{limits.where}: ratings_mva", table)
    rating, given = network.branches.rating_mva.to_numpy().copy(), np.zeros(len(network.branches), bool)
    for name in table:
        rows = branch_rows(network, str(name), ratings.where)
        rating[rows], given[rows] = ratings.number(name, least=0, finite=False) or np.inf, True
    branches = network.branches.assign(rating_mva=rating)
    branches.loc[given, ["rated_vm_from", "rated_vm_to"]] = np.nan
    return branches
