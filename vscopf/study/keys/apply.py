"""From the keys of a study and a network to the study's data. Each key is checked as it is applied."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from vscopf._util.errors import InputError
from vscopf.core.devices import Shunt
from vscopf.core.network import Network
from vscopf.core.study import DEFAULT_MARGIN, MARGIN, StudyData, holds_a_voltage
from vscopf.core.terms import TERMS, is_maximised
from vscopf.engine.regulators.regulation import Regulation
from vscopf.study.keys.devices import SHUNT_KEYS, TAP_KEYS, read_shunt, read_taps, with_shunts, with_stored_sizes
from vscopf.study.keys.fields import Fields
from vscopf.study.keys.loads import LOAD_KEYS, with_generation_scale, with_loads
from vscopf.study.keys.objective import parse_objective
from vscopf.study.keys.regulators import compensators, regulator_doubts, regulator_notes, with_regulator_keys
from vscopf.study.keys.security import SECURITY_KEYS, groups_of, read_after_outage, read_outages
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

if TYPE_CHECKING:
    from vscopf.study.keys.out_of_service import KeptRows

STUDY_FORMAT = 4  # each version only adds keys
# By term, the key that limits it. That of the margin is `min_margin`.
TERM_KEYS = {name: f"{'min' if term.is_maximised else 'max'}_{name}" for name, term in TERMS.items()}
# These say what is asked for, and change nothing in the network or in what follows from it.
REQUEST_KEYS = tuple(
    dict.fromkeys(["name", "objective", "min_margin", "reactive_controls", "best_known", *TERM_KEYS.values()])
)
KEYS = (
    *REQUEST_KEYS,
    *SECURITY_KEYS,
    *LOAD_KEYS,
    "limits",
    "units",
    "taps",
    "shunts",
    "regulators",
    "growth",
    "stress",
    "generation_scale",
    "out_of_service",
)
FILE_KEYS = ("format_version", "extends", "network", "bus_offset", "unit_table", "edits", *KEYS)
TableRows = Sequence[tuple[str, dict]]  # further units, each with its place in a unit table


class Keyed(NamedTuple):
    """A network with a study's keys applied to its tables, and the shunts that they add."""

    network: Network
    shunts: list[Shunt]


def apply_to_tables(as_read: Network, fields: Fields, table_rows: TableRows) -> Keyed:
    """Apply the keys that change the network's tables."""
    own_shunts = [read_shunt(each, as_read) for each in fields.tables("shunts", SHUNT_KEYS)]
    network = with_units_and_limits(with_generation_scale(as_read, fields), fields, table_rows)
    network = with_loads(network, fields)
    network = with_regulator_keys(network, fields, own_shunts)
    shunts = [*with_stored_sizes(own_shunts, as_read), *compensators(network, own_shunts)]
    network = replace(network, nodes=with_shunts(as_read, network.nodes, shunts))
    return Keyed(with_room_for_set_points(network, as_read), shunts)


class Derived(NamedTuple):
    """A study's data but for the request. With `out_of_service`, its tables have only the `kept` rows."""

    data: StudyData
    kept: "KeptRows | None" = None


def derive_data(as_read: Network, keyed: Keyed, network: Network, fields: Fields) -> Derived:
    """All that follows from the keys for `network`, which is the keyed one with any edits."""
    after_outage, rating_factor = read_after_outage(fields, network)
    data = StudyData(
        name=fields.get("name", str, "text", fields.where),
        network=network,
        outages=(),
        after_outage=after_outage,
        rating_factor=rating_factor,
        growth=_growth(fields.tables("growth", ("bus", "load_mw", "load_mvar", "generation_mw")), network),
        stress=read_stress(fields, network),
        taps=read_taps(fields.tables("taps", TAP_KEYS), network),
        shunts=tuple(shunt for shunt in keyed.shunts if shunt.low < shunt.high),
        regulation=None,
        as_read=as_read,
        unedited=keyed.network,
        fixed_shunts=tuple(shunt for shunt in keyed.shunts if shunt.low == shunt.high),
    )
    if not groups_of(fields, "out_of_service"):
        return Derived(_with_notes(_with_regulation(replace(data, outages=read_outages(fields, network)))))
    from vscopf.study.keys.out_of_service import OutOfService

    out = OutOfService(_with_regulation(data), fields)
    data = out.data()
    after_outage, rating_factor = read_after_outage(fields, data.network)
    outages = read_outages(fields, data.network, out.renamed)
    data = replace(data, outages=outages, after_outage=after_outage, rating_factor=rating_factor)
    return Derived(_with_notes(_with_regulation(data)), out.kept)


def _with_regulation(data: StudyData) -> StudyData:
    regulation = Regulation(data.network, holds_a_voltage(data.network), data.taps, data.shunts, data.stress)
    return replace(data, regulation=regulation)


def _with_notes(data: StudyData) -> StudyData:
    notes = (*data.network.notes, *stress_notes(data), *regulator_notes(data.regulation))
    doubts = (*data.network.doubts, *regulator_doubts(data.regulation))
    return replace(data, network=replace(data.network, notes=notes, doubts=doubts))


def with_request(data: StudyData, fields: Fields) -> StudyData:
    """The data with what the `REQUEST_KEYS` ask for."""
    return replace(
        data,
        term_bounds=_term_bounds(fields),
        name=fields.get("name", str, "text", fields.where),
        objective=_objective(fields),
        min_margin=fields.number("min_margin", DEFAULT_MARGIN, least=0),
        reactive_controls=fields.choice("reactive_controls", "voltage", "q"),
        best_known=fields.number("best_known") if "best_known" in fields else None,
    )


def _term_bounds(fields: Fields) -> dict[str, float]:
    bounds = {}
    for name, key in TERM_KEYS.items():
        if name == MARGIN or key not in fields:
            continue
        bound = fields.number(key, finite=False)
        no_limit = -np.inf if is_maximised(name) else np.inf
        if bound == -no_limit:
            fields.refuse(key, f"must be a number, or {no_limit} for no limit")
        if bound != no_limit:
            bounds[name] = bound
    return bounds


def with_units_and_limits(network: Network, fields: Fields, table_rows: TableRows) -> Network:
    """The network with the values that the keys `units` and `limits` set."""
    limits = Fields(fields.table.get("limits") or {}, f"{fields.where}: limits", LIMIT_KEYS)
    units = with_units(network, unit_entries(fields, table_rows))
    return replace(
        network, units=units, nodes=with_voltage_limits(network, limits), branches=with_ratings(network, limits)
    )


def unit_entries(fields: Fields, table_rows: TableRows) -> list[Fields]:
    """The entries of the key `units`, and then those of a unit table."""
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
