"""From the names of outages to the elements that each loses."""

from collections.abc import Sequence

import numpy as np

from vscopf._util.errors import InputError, listed, suggest
from vscopf.core.network import GENERATORS, Network
from vscopf.core.outages import ALL, INTACT, SKIPPED, SPLITS, SPLITS_THE_NETWORK, UNITS, Group, Outage
from vscopf.engine.islands import aftermath, dc_lines
from vscopf.formats.names import PlannersNames, is_of_a_unit, unit_names

_NOT_STUDIED = {
    "bus": "List its branches as a group, such as '1-2 + 2-3'",
    **dict.fromkeys(
        ("load", "shunt", "storage", "motor", "ward", "xward", "asymmetric_load", "asymmetric_sgen"),
        "Take it out of service in the network, and study that",
    ),
}


def find_outages(network: Network, wanted: Sequence[Group], skip: Sequence[Group], where: str) -> tuple[Outage, ...]:
    """The outages that `wanted` names. Those in `skip` are kept in the list, marked as left out."""
    elements = Elements(network)
    found: dict[str, Outage] = {}
    for group in wanted:
        for outage in _named(elements, group, f"{where}: outages"):
            if outage.name == INTACT.name:
                raise InputError(f"{where}: outages: {outage.name!r} is the network without outages; rename the group")
            earlier = found.setdefault(outage.name, outage)
            if (earlier.branches, earlier.units) != (outage.branches, outage.units):
                raise InputError(f"{where}: outages: two different outages are called {outage.name!r}")
            if earlier.left_out:
                found[outage.name] = outage
    for group in skip:
        given = " + ".join(group.elements)
        names = [given] if given in found else [outage.name for outage in _named(elements, group, f"{where}: skip")]
        for name in found.keys() & names:
            found[name] = found[name]._replace(left_out=found[name].left_out or SKIPPED)
    return tuple(found.values())


def kind_in(group: Group) -> str:
    """The word, if the group is one that stands for every outage of a kind. Otherwise ""."""
    word = " + ".join(group.elements).strip().lower()
    return word if word in (ALL, UNITS, SPLITS) else ""


def _named(elements: "Elements", group: Group, where: str) -> list[Outage]:
    network, kind = elements.network, kind_in(group)
    if kind == UNITS:
        return [aftermath(network, _unit(network, row)) for row in np.flatnonzero(network.is_generator).tolist()]
    if kind == SPLITS:
        return [outage for outage in _every_branch(network) if outage.splits]
    if kind == ALL:
        every = _every_branch(network)
        return [outage._replace(left_out=SPLITS_THE_NETWORK) if outage.splits else outage for outage in every]
    return [elements.outage_of(group, where)]


def _together(parts: Sequence[Outage]) -> Outage:
    return Outage(
        name=" + ".join(part.name for part in parts),
        buses=", ".join(dict.fromkeys(part.buses for part in parts)),
        kind="group" if len(parts) > 1 else parts[0].kind,
        branches=tuple(row for part in parts for row in part.branches),
        units=tuple(row for part in parts for row in part.units),
        elements=tuple(element for part in parts for element in part.elements),
        file_id=" + ".join(part.file_id for part in parts) if all(part.file_id for part in parts) else "",
    )


class Elements:
    """Finds a network's elements by any of their names."""

    def __init__(self, network: Network) -> None:
        self.network = network
        self._planners_names = PlannersNames(network)

    def outage_of(self, group: Group, where: str) -> Outage:
        """The loss of all the group's elements, with what follows from it."""
        together = _together(list(dict.fromkeys(self.find(name, where) for name in group.elements)))
        return aftermath(self.network, together._replace(name=group.name or together.name))

    def find(self, given: str, where: str) -> Outage:
        """The loss of one element, without what follows."""
        network, name = self.network, " ".join(given.lower().split())
        self._planners_names.warn_if_hidden(given, where)
        if name in network.unit_ids and name.startswith(GENERATORS):
            return _unit(network, network.unit_ids.index(name))
        if (row := self._planners_names.unit(name, where)) is not None:
            return _unit(network, row)
        rows = self._planners_names.branch(name, where) or self._branch_rows(name, where)
        if not rows:
            return _dc_line(network, name, where)
        if len(_terminals(network, rows)) < 2:
            raise InputError(f"{where}: {name!r} is already open at one end")
        return _branch(network, rows)

    def _branch_rows(self, name: str, where: str) -> list[int]:
        """There are none for a DC line. Raise for a name that is neither."""
        network = self.network
        if name.startswith("dcline"):
            return []
        if name.startswith(GENERATORS) or is_of_a_unit(name):
            pairs = zip(network.unit_ids, unit_names(network), strict=True)
            units = listed((f"{unit} ({own!r})" for unit, own in pairs if own), 20)
            raise InputError(f"{where}: {name!r} is not a unit in service in {network.origin}; it has {units}")
        if (kind := name.partition(" ")[0]) in _NOT_STUDIED:
            raise InputError(
                f"{where}: {name!r}: vscopf does not study the loss of a {kind}, only of branches, units and DC lines. "
                f"{_NOT_STUDIED[kind]}"
            )
        if name.isalpha():
            raise InputError(f"{where}: {name!r} is not an element or a kind; {suggest(name, (ALL, UNITS, SPLITS))}")
        return network.find_branch(name, where)


def _every_branch(network: Network) -> list[Outage]:
    rows_of: dict[str, list[int]] = {}
    part_of = network.branches.part_of.tolist()
    for row in np.flatnonzero(~network.branches.element.isin(["xward", "switch"])).tolist():
        rows_of.setdefault(part_of[row] or network.branch_ids[row], []).append(row)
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
    """One line or transformer. Its rows may be the windings of one element, or several elements that make it up."""
    branches = network.branches
    elements = tuple(dict.fromkeys(network.branch_ids[row] for row in rows))
    terminals = _terminals(network, rows)
    ends = [node for node in terminals if terminals.count(node) == 1] or terminals
    buses = "-".join(network.nodes.label.iat[node] for node in ends)
    file_id = (len(elements) > 1 and branches.part_of.iat[rows[0]]) or branches.file_id.iat[rows[0]]
    return Outage(" + ".join(elements), buses, "branch", branches=tuple(rows), elements=elements, file_id=file_id)


def _unit(network: Network, row: int) -> Outage:
    name, units = network.unit_ids[row], network.units
    return Outage(name, str(units.bus[row]), "unit", units=(row,), elements=(name,), file_id=units.file_id[row])


def _dc_line(network: Network, name: str, where: str) -> Outage:
    lines = dc_lines(network)
    if name not in lines:
        raise InputError(
            f"{where}: {name!r} is not a DC line in service in {network.origin}; it has {listed(lines) or 'none'}"
        )
    buses = "-".join(str(network.units.bus[row]) for row in lines[name])
    return Outage(name, buses, "dcline", units=lines[name], elements=(name,))
