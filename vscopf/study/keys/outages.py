"""From the names of outages to the elements that each loses."""

from collections.abc import Sequence

import numpy as np

from vscopf._util.errors import InputError, listed, suggest
from vscopf.core.network import GENERATORS, Network
from vscopf.core.outages import ALL, INTACT, SKIPPED, SPLITS, SPLITS_THE_NETWORK, UNITS, Group, Outage
from vscopf.engine.islands import aftermath, dc_lines

_NOT_STUDIED = {
    "bus": "List its branches as a group, such as '1-2 + 2-3'",
    **dict.fromkeys(
        ("load", "shunt", "storage", "motor", "ward", "xward", "asymmetric_load", "asymmetric_sgen"),
        "Take it out of service in the network, and study that",
    ),
}


def find_outages(network: Network, wanted: Sequence[Group], skip: Sequence[Group], where: str) -> tuple[Outage, ...]:
    """The outages that `wanted` names. Those in `skip` are kept in the list, marked as left out."""
    found: dict[str, Outage] = {}
    for group in wanted:
        for outage in _named(network, group, f"{where}: outages"):
            if outage.name == INTACT.name:
                raise InputError(f"{where}: outages: {outage.name!r} is the network without outages; rename the group")
            earlier = found.setdefault(outage.name, outage)
            if (earlier.branches, earlier.units) != (outage.branches, outage.units):
                raise InputError(f"{where}: outages: two different outages are called {outage.name!r}")
            if earlier.left_out:
                found[outage.name] = outage
    for group in skip:
        given = " + ".join(group.elements)
        names = [given] if given in found else [outage.name for outage in _named(network, group, f"{where}: skip")]
        for name in found.keys() & names:
            found[name] = found[name]._replace(left_out=found[name].left_out or SKIPPED)
    return tuple(found.values())


def _named(network: Network, group: Group, where: str) -> list[Outage]:
    words = [" ".join(name.lower().split()) for name in group.elements]
    if words == [UNITS]:
        rows = np.flatnonzero(network.is_generator).tolist()
        return [aftermath(network, _unit(network, row)) for row in rows]
    if words == [SPLITS]:
        return [outage for outage in _every_branch(network) if outage.splits]
    if words == [ALL]:
        every = _every_branch(network)
        return [outage._replace(left_out=SPLITS_THE_NETWORK) if outage.splits else outage for outage in every]

    parts = list(dict.fromkeys(_element(network, word, where) for word in words))
    together = Outage(
        name=group.name or " + ".join(part.name for part in parts),
        buses=", ".join(dict.fromkeys(part.buses for part in parts)),
        kind="group" if len(parts) > 1 else parts[0].kind,
        branches=tuple(row for part in parts for row in part.branches),
        units=tuple(row for part in parts for row in part.units),
        elements=tuple(part.name for part in parts),
    )
    return [aftermath(network, together)]


def _element(network: Network, name: str, where: str) -> Outage:
    if name in network.unit_ids and name.startswith(GENERATORS):
        return _unit(network, network.unit_ids.index(name))
    if name.startswith(GENERATORS):
        units = ", ".join(network.unit_ids[:20])
        raise InputError(f"{where}: {name!r} is not a unit in service in {network.origin}; it has {units}")
    if name.startswith("dcline"):
        return _dc_line(network, name, where)
    if (kind := name.partition(" ")[0]) in _NOT_STUDIED:
        raise InputError(
            f"{where}: {name!r}: vscopf does not study the loss of a {kind}, only of branches, units and DC lines. "
            f"{_NOT_STUDIED[kind]}"
        )
    if name.isalpha():
        raise InputError(f"{where}: {name!r} is not an element or a kind; {suggest(name, (ALL, UNITS, SPLITS))}")
    rows = network.find_branch(name, where)
    if len(_terminals(network, rows)) < 2:
        raise InputError(f"{where}: {name!r} is already open at one end")
    return _branch(network, rows)


def _every_branch(network: Network) -> list[Outage]:
    rows_of: dict[str, list[int]] = {}
    for row in np.flatnonzero(~network.branches.element.isin(["xward", "switch"])).tolist():
        rows_of.setdefault(network.branch_ids[row], []).append(row)
    closed = [rows for rows in rows_of.values() if len(_terminals(network, rows)) >= 2]
    outages, in_loops = [_branch(network, rows) for rows in closed], _in_loops(network)
    harmless = [len(outage.branches) == 1 and in_loops[outage.branches[0]] for outage in outages]
    return [each if plain else aftermath(network, each) for each, plain in zip(outages, harmless, strict=True)]


def _in_loops(network: Network) -> np.ndarray:
    """(branches,) bool: those whose loss alone splits nothing, which spares them a search of the whole network."""
    import networkx

    bridges = {frozenset(pair) for pair in networkx.bridges(networkx.MultiGraph(network.ends.tolist()))}
    return np.array([frozenset(pair) not in bridges for pair in network.ends.tolist()])


def _terminals(network: Network, rows: list[int]) -> list[int]:
    """The node of each terminal of an element that is connected to a bus."""
    return [node for row in rows for node in network.ends[row] if network.has_bus[node]]


def _branch(network: Network, rows: list[int]) -> Outage:
    buses = "-".join(network.nodes.label.iat[node] for node in _terminals(network, rows))
    name = network.branch_ids[rows[0]]
    return Outage(name, buses, "branch", branches=tuple(rows), elements=(name,))


def _unit(network: Network, row: int) -> Outage:
    name = network.unit_ids[row]
    return Outage(name, str(network.units.bus[row]), "unit", units=(row,), elements=(name,))


def _dc_line(network: Network, name: str, where: str) -> Outage:
    lines = dc_lines(network)
    if name not in lines:
        raise InputError(
            f"{where}: {name!r} is not a DC line in service in {network.origin}; it has {listed(lines) or 'none'}"
        )
    buses = "-".join(str(network.units.bus[row]) for row in lines[name])
    return Outage(name, buses, "dcline", units=lines[name], elements=(name,))
