"""Changes that a user has typed into a study's tables. They are kept as data, and laid over the study's keys."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import asdict, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from vscopf._util.errors import InputError, listed, warn
from vscopf.core.costs import Cost, Fuel
from vscopf.core.network import GENERATORS, TABLES, Network
from vscopf.core.uncertainty import Uncertainty
from vscopf.study.keys.fields import Fields
from vscopf.study.keys.uncertain_units import fit_rating
from vscopf.study.keys.units import UNIT_LIMITS, read_emission, set_zones

_DRAWN = ("load_mw", "load_mvar", "fixed_mw", "fixed_mvar", "shunt_mw", "shunt_mvar")
_FINITE = ("p_mw", "q_mvar", "q_per_p", "vm_pu", "va_degree", *_DRAWN)
_RATINGS = ("rating_mva", "rating_b_mva", "rating_c_mva", "nameplate_mva")
_MAY_BE_NAN = ("rated_vm_from", "rated_vm_to")
_EDITABLE = {
    "buses": ("name",),
    "nodes": ("vm_min", "vm_max", "vm_pu", "va_degree", *_DRAWN),
    "branches": ("name", *_RATINGS, *_MAY_BE_NAN, "angle_min_degree", "angle_max_degree"),
    "units": (
        "name",
        "p_mw",
        "q_mvar",
        *UNIT_LIMITS,
        "controllable",
        "q_curve",
        "q_per_p",
        "cost",
        "zones_mw",
        "emission",
    ),
}
_IN_THE_NETWORK = "change it in the network's own file or net, and load that"
_USE_SHUNTS = "use the key shunts, as in load_study(study, shunts=[{'bus': 5, 'mvar': 10}])"
_USE_TAPS = "use the key taps, as in load_study(study, taps=[{'branch': '6-9', 'min': 0.9, 'max': 1.1}])"
_INSTEAD = dict.fromkeys(("ratio", "tap_side", "tap_ratio", "tap_min", "tap_max", "tap_positions"), _USE_TAPS)
_INSTEAD |= dict.fromkeys(("shunt_mw", "shunt_mvar"), _USE_SHUNTS)


class Edit(NamedTuple):
    """A value that a user has put into one of the network's tables."""

    table: str
    row: int
    column: str
    value: Any


def has_changed(network: Network, built: Network) -> bool:
    """Whether anything in its tables differs."""
    return not all(getattr(network, name).equals(getattr(built, name)) for name in TABLES)


def value_of(edit: Edit, network: Network) -> Any:
    """What its cell holds."""
    return getattr(network, edit.table).at[edit.row, edit.column]


def changes_cell(edit: Edit, network: Network) -> bool:
    """Whether its cell holds something else."""
    return not _same(edit.value, value_of(edit, network))


def find_edits(network: Network, built: Network, where: str) -> tuple[Edit, ...]:
    """The cells in which the two differ. Raise if one cannot be honoured, and warn of any that can have no effect."""
    edits = []
    for name in TABLES:
        table, before = getattr(network, name), getattr(built, name)
        if not table.index.equals(before.index) or not set(before.columns) <= set(table.columns):
            raise InputError(
                f"{where}: network.{name} has had rows added, dropped or reordered, or a column dropped. To lose an "
                f"element, use the key outages; otherwise {_IN_THE_NETWORK}"
            )
        if unknown := [column for column in table.columns if column not in before.columns]:
            unused = f"vscopf does not use the column {listed(unknown)}"
            if any("load" in str(column) for column in unknown):
                unused += "; to change a load, use the key loads"
            warn(f"{where}: network.{name}: {unused}")
        for edit in (Edit(name, *cell) for cell in _changed_cells(table, before)):
            if reason := _why_idle(edit, built):
                warn(f"{where}: network.{name}: {edit.column} has no effect for {reason}")
            else:
                edits.append(_checked(edit, built, where))
    return tuple(edits)


def _changed_cells(table: pd.DataFrame, before: pd.DataFrame) -> Iterator[tuple[int, str, Any]]:
    for column in before.columns:
        if not table[column].equals(before[column]):
            cells = zip(before.index.tolist(), table[column].tolist(), before[column].tolist(), strict=True)
            yield from ((row, column, new) for row, new, old in cells if not _same(new, old))


def _same(new: Any, old: Any) -> bool:
    if _is_blank(new) or _is_blank(old):
        return _is_blank(new) and _is_blank(old)
    return not isinstance(new, np.ndarray) and bool(new == old)


def _is_blank(value: Any) -> bool:
    return value is None or value is pd.NA or (isinstance(value, float) and math.isnan(value))


def _checked(edit: Edit, network: Network, where: str) -> Edit:
    """The edit, with its value in the type that the column has."""
    table, row, column, value = edit
    place = f"{where}: network.{table}, row {row}"
    if reason := _why_not(edit, network):
        raise InputError(f"{place}: {column} = {value!r:.80} cannot be set in this table; {reason}")
    if column in ("cost", "emission", *_MAY_BE_NAN) and _is_blank(value):
        return edit._replace(value=np.nan if column in _MAY_BE_NAN else None)
    if column == "name":
        return edit._replace(value="" if _is_blank(value) else str(value))
    if value is None:
        raise InputError(f"{place}: {column} is empty")

    cell = Fields({column: value.tolist() if isinstance(value, np.generic | np.ndarray) else value}, place, [column])
    if column in ("controllable", "q_curve"):
        return edit._replace(value=bool(value) if value in (0, 1) else cell.get(column, bool, "True or False"))
    if column == "cost":
        return edit._replace(value=cell.get(column, Cost, "a cost curve; to give coefficients, use the key units"))
    if column == "emission":
        return edit._replace(value=read_emission(cell, *network.units.loc[row, list(UNIT_LIMITS[:2])]))
    if column == "zones_mw":
        return edit._replace(value=tuple(map(tuple, cell.numbers(column, 2).tolist())))
    number = cell.number(column, finite=column in _FINITE)
    if column in ("vm_pu", *_RATINGS, *_MAY_BE_NAN) and number <= 0:
        cell.refuse(column, "must be positive; inf is no limit" if column in _RATINGS else "must be positive")
    return edit._replace(value=number)


def _why_not(edit: Edit, network: Network) -> str:
    table, row, column, _ = edit
    if column not in _EDITABLE.get(table, ()):
        return _INSTEAD.get(column, _IN_THE_NETWORK)
    if table == "nodes" and not network.has_bus[row]:
        return "that node is inside an element, and is not a bus"
    if column == "q_per_p" and not network.is_load[row]:
        return f"that unit is not a dispatchable load, so {_IN_THE_NETWORK}"
    return ""


def _why_idle(edit: Edit, network: Network) -> str:
    """The kind of row in which a column means nothing. An edit of a whole column also reaches those."""
    table, row, column, _ = edit
    if table == "nodes" and column in ("vm_min", "vm_max") and not network.has_bus[row]:
        return "a node inside an element"
    if table != "units" or column == "name" or column not in _EDITABLE[table]:
        return ""
    if network.is_load[row]:
        return "a dispatchable load, which keeps its q_per_p" if column in UNIT_LIMITS[2:] else ""
    element = network.units.element[row]
    acts = element in GENERATORS or (element == "dcline" and column in (*UNIT_LIMITS[2:], "controllable"))
    return "" if acts else f"a unit that is part of {'a DC line' if element == 'dcline' else 'an xward'}"


def edited_network(network: Network, edits: Sequence[Edit], where: str) -> Network:
    """A copy with the edits made. A unit's zones and limits are then fitted to each other, as for the key `units`."""
    edited = network.copy()
    for table, row, column, value in edits:
        getattr(edited, table).at[row, column] = value
    rows = {edit.row for edit in edits if edit.table == "units"}
    if not rows:
        return edited
    units = edited.units.to_dict("records")
    for row in sorted(rows):
        place = f"{where}: network.units, row {row}"
        rerate = any(edit[:3] == ("units", row, "p_max_mw") for edit in edits)
        fit_rating(units[row], place, rerate)
        set_zones(units[row], Fields({"zones_mw": units[row]["zones_mw"]}, place, ["zones_mw"]))
    return replace(edited, units=pd.DataFrame(units))


def edits_to_plain(edits: Sequence[Edit]) -> list[list[Any]]:
    """The edits as values that JSON holds."""
    return [[*edit[:3], asdict(edit.value) if isinstance(edit.value, Cost) else edit.value] for edit in edits]


def edits_from_plain(rows: Sequence[Sequence[Any]], unedited: Network, where: str) -> tuple[Edit, ...]:
    """The inverse of `edits_to_plain`."""
    edits = (
        Edit(table, row, column, _cost(value) if isinstance(value, dict) else value)
        for table, row, column, value in rows
    )
    return tuple(_checked(edit, unedited, where) for edit in edits)


def read_edits(fields: Fields, network: Network) -> tuple[Edit, ...]:
    """A study file's [[edits]]. TOML has no null, so an entry without a `value` empties its cell."""
    rows = []
    for entry in fields.tables("edits", Edit._fields):
        table = entry.choice("table", *_EDITABLE)
        row, column = entry.get("row", int, "a whole number"), entry.get("column", str, "a column's name")
        if row not in getattr(network, table).index:
            entry.refuse("row", f"is not a row of network.{table}")
        rows.append((table, row, column, entry.table.get("value")))
    try:
        return edits_from_plain(rows, network, fields.where)
    except (KeyError, TypeError) as error:
        raise InputError(f"{fields.where}: edits: a cost is not as `Study.save` writes it: {error!r}") from None


def _cost(plain: dict[str, Any]) -> Cost:
    fuels = tuple(Fuel(start, end, _cost(cost)) for start, end, cost in plain["fuels"])
    tuples = {"polynomial": tuple(plain["polynomial"]), "points": tuple(map(tuple, plain["points"])), "fuels": fuels}
    if uncertainty := plain.get("uncertainty"):
        from vscopf.study.keys.wind_and_sun import Solar, Wind

        resource = (Wind if "shape" in uncertainty["resource"] else Solar)(**uncertainty["resource"])
        plain = plain | {"uncertainty": Uncertainty(**uncertainty | {"resource": resource})}
    return Cost(**plain | tuples)
