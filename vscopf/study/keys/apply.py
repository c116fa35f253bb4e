"""From the keys of a study file and a network to a `Study`."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from vscopf._util.errors import InputError
from vscopf.core.network import Network
from vscopf.core.study import DEFAULT_MARGIN, Edit, Study
from vscopf.core.terms import TERM_KEYS, parse_objective
from vscopf.study.edits import changes_cell, with_edits
from vscopf.study.keys.devices import SHUNT_KEYS, TAP_KEYS, read_shunt, read_taps, with_shunts
from vscopf.study.keys.fields import Fields
from vscopf.study.keys.loads import LOAD_KEYS, with_loads
from vscopf.study.keys.regulators import compensators, with_regulator_keys
from vscopf.study.keys.security import SECURITY_KEYS, read_after_outage, read_outages
from vscopf.study.keys.stress import read_stress, stress_notes
from vscopf.study.keys.units import (
    LIMIT_KEYS,
    UNIT_KEYS,
    bus_of,
    with_ratings,
    with_room_for_set_points,
    with_units,
    with_voltage_limits,
)

STUDY_FORMAT = 3  # each version only adds keys
_PLAIN_FIELDS = ("name", "objective", "min_margin", "reactive_controls", "best_known")  # of a `Study`, and keys too
_CAPS = tuple(key for key in TERM_KEYS.values() if key not in _PLAIN_FIELDS)  # see `Study.term_limits`
_TABLES = ("limits", "units", "taps", "shunts", "regulators", "growth", "stress")
KEYS = (*_PLAIN_FIELDS, *_CAPS, *SECURITY_KEYS, *LOAD_KEYS, *_TABLES)
TableRows = Sequence[tuple[str, dict]]  # further units, each with its place in a unit table


def build_study(
    as_read: Network, settings: dict[str, Any], where: str, table_rows: TableRows = (), edits: Sequence[Edit] = ()
) -> Study:
    """Check every key and apply it, and then the `edits`."""
    fields = Fields(settings, where, KEYS)
    own_shunts = [read_shunt(each, as_read) for each in fields.tables("shunts", SHUNT_KEYS)]
    keyed = with_loads(with_units_and_limits(as_read, fields, table_rows), fields)
    keyed = with_regulator_keys(keyed, fields, own_shunts)
    shunts = [*own_shunts, *compensators(keyed, own_shunts)]
    unedited = with_room_for_set_points(replace(keyed, nodes=with_shunts(as_read, keyed.nodes, shunts)), as_read)
    network = with_room_for_set_points(with_edits(unedited, edits, where), as_read) if edits else unedited
    after_outage, rating_factor = read_after_outage(fields, network)
    for key in _CAPS:
        if fields.number(key, np.inf, finite=False) == -np.inf:
            fields.refuse(key, "must be a number, or inf for no limit")
    derived: dict[str, Any] = {
        "name": fields.get("name", str, "text", where),
        "objective": _objective(fields),
        "min_margin": fields.number("min_margin", DEFAULT_MARGIN, least=0),
        "reactive_controls": fields.choice("reactive_controls", "voltage", "q"),
        "best_known": fields.number("best_known") if "best_known" in fields else None,
        "taps": read_taps(fields.tables("taps", TAP_KEYS), network),
        "shunts": tuple(shunt for shunt in shunts if shunt.low < shunt.high),
        "outages": read_outages(fields, network),
        "after_outage": after_outage,
        "growth": _growth(fields.tables("growth", ("bus", "load_mw", "load_mvar", "generation_mw")), network),
        "stress": read_stress(fields, network),
    }
    study = Study(
        **derived,
        settings=copy.deepcopy(
            {**settings, "units": [dict(entry.table) for entry in _unit_entries(fields, table_rows)]}
        ),
        as_read=as_read,
        network=network.copy(),
        fixed_shunts=tuple(shunt for shunt in shunts if shunt.low == shunt.high),
        rating_factor=rating_factor,
        unedited=unedited,
        edits=tuple(edit for edit in edits if changes_cell(edit, unedited)),
        as_built={**derived, "network": network},
    )
    notes, doubts = study.regulation.remarks() if len(network.regulators) else ([], [])
    if not (notes := [*stress_notes(study), *notes]) and not doubts:
        return study
    network = replace(network, notes=(*network.notes, *notes), doubts=(*network.doubts, *doubts))
    return replace(study, network=network.copy(), as_built={**derived, "network": network})


def settings_of(study: Study) -> dict[str, Any]:
    """Its keys, with any of the plain fields that `dataclasses.replace` has changed since it was built."""
    replaced = [key for key in _PLAIN_FIELDS if getattr(study, key) != study.as_built.get(key, getattr(study, key))]
    return study.settings | {key: getattr(study, key) for key in replaced}


def refuse_replaced_fields(study: Study) -> None:
    """Raise if building the study again would undo a change to one of its other fields."""
    for key, built in study.as_built.items():
        if key not in (*_PLAIN_FIELDS, "network") and getattr(study, key) is not built:
            raise InputError(
                f"{study.name}: its field {key} has been replaced; use the key, as in load_study(study, {key}=...)"
            )


def with_units_and_limits(network: Network, fields: Fields, table_rows: TableRows) -> Network:
    """The network with the values that the keys `units` and `limits` set."""
    limits = Fields(fields.table.get("limits") or {}, f"{fields.where}: limits", LIMIT_KEYS)
    units = with_units(network, _unit_entries(fields, table_rows))
    return replace(
        network, units=units, nodes=with_voltage_limits(network, limits), branches=with_ratings(network, limits)
    )


def _unit_entries(fields: Fields, table_rows: TableRows) -> list[Fields]:
    return fields.tables("units", UNIT_KEYS) + [Fields(entry, place, UNIT_KEYS) for place, entry in table_rows]


def _objective(fields: Fields) -> str | dict[str, float]:
    given = fields.get("objective", (str, Mapping), "a name or a table of weights", "cost")
    objective = parse_objective(given, f"{fields.where}: objective")
    return objective.single or objective.weights


def _growth(entries: list[Fields], network: Network) -> np.ndarray | None:
    growth = np.zeros((2, len(network.nodes)), dtype=complex)
    for entry in entries:
        node = network.buses.node[bus_of(entry, network)]
        if "generation_mw" in entry and node not in network.units.node.to_numpy():
            raise InputError(f"{entry.where}: generation_mw is given for a bus without a unit")
        growth[0, node] += entry.number("generation_mw", 0)
        growth[1, node] += complex(entry.number("load_mw", 0), entry.number("load_mvar", 0))
    return growth if entries else None
