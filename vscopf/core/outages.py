"""Outages: which elements are lost, and what is left of the network afterwards."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from vscopf._util.errors import InputError, listed, suggest
from vscopf.core.network import GENERATORS, Network

ALL, UNITS, SPLITS = "all", "units", "splits"  # words that stand for every outage of a kind
KINDS = {
    "branch": "of a branch",
    "unit": "of a unit",
    "dcline": "of a DC line",
    "split": "splitting the network",
    "group": "of a group",
}
# Why an outage is listed but not studied.
SPLITS_THE_NETWORK, SKIPPED, NO_UNIT_LEFT = "splits the network", "skipped", "leaves no unit to be the slack"
_NOT_STUDIED = {
    "bus": "List its branches as a group, such as '1-2 + 2-3'",
    **dict.fromkeys(
        ("load", "shunt", "storage", "motor", "ward", "xward", "asymmetric_load", "asymmetric_sgen"),
        "Take it out of service in the network, and study that",
    ),
}


class Outage(NamedTuple):
    """The loss of one element or of a group: the `elements` named, and what follows, as rows of the tables."""

    name: str  # such as 'line 4' or 'gen 2'
    buses: str  # such as '6-9' or '13'
    kind: str = ""  # one of KINDS
    branches: tuple[int, ...] = ()
    units: tuple[int, ...] = ()  # lost, or cut off
    dead: tuple[int, ...] = ()  # nodes that are cut off, or are inside an element that is lost
    slacks: tuple[int, ...] = ()  # the slack units afterwards, if they are not the same as before
    left_out: str = ""
    elements: tuple[str, ...] = ()  # such as ('line 4', 'dcline 1')
    splits: bool = False  # whether it cuts a bus off from the part that goes on

    @property
    def label(self) -> str:
        """For people."""
        return f"{self.buses} ({self.name})" if self.buses else self.name


INTACT = Outage("intact", "")


class Group(NamedTuple):
    """Elements that go out together, by name. Without a name of its own, a group is called after them."""

    elements: Sequence[str]
    name: str = ""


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
        return [_aftermath(network, _unit(network, row)) for row in rows]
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
    return [_aftermath(network, together)]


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
    return [each if plain else _aftermath(network, each) for each, plain in zip(outages, harmless, strict=True)]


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


def dc_lines(network: Network) -> dict[str, tuple[int, ...]]:
    """By name, such as 'dcline 1': the units that are its two ends."""
    ends = network.units[network.units.element == "dcline"]
    return {f"dcline {index}": tuple(rows.tolist()) for index, rows in ends.groupby("index").groups.items()}


def islands(network: Network, without: Sequence[int] = ()) -> np.ndarray:
    """(nodes,): a number that the nodes of each connected part share, once the branches `without` are out."""
    near, far = np.delete(network.ends, list(without), axis=0).T
    links = sp.coo_array((np.ones(len(near)), (near, far)), shape=(len(network.nodes),) * 2)
    return connected_components(links, directed=False)[1]


def _aftermath(network: Network, outage: Outage) -> Outage:
    """The outage with what follows from it: the nodes and units that are cut off, and the new slack."""
    part = islands(network, outage.branches)
    if not outage.units and np.isin(part, part[network.slack]).all():
        return outage

    units, node, whole = network.units, network.units.node.to_numpy(), islands(network)
    running = ~np.isin(np.arange(len(units)), outage.units)
    slack = units.slack.to_numpy() & running
    able = slack | (running & network.is_generator & (units.element != "sgen").to_numpy())
    live = np.isin(part, part[node[slack]])
    # Of the parts that have a unit to balance them, the one with most load goes on, under its slack or largest unit.
    ranked = np.lexsort((-network.capacity_mw, ~slack, -load_by_part(network, part)[part[node]]))
    for island in np.unique(whole[~live]):
        inside = whole == island
        candidates = ranked[(able & inside[node])[ranked]]
        if not len(candidates):
            return outage._replace(left_out=NO_UNIT_LEFT)
        if not slack[first := candidates[0]]:
            live[inside], slack[first] = (part == part[node[first]])[inside], True

    running &= live[node]
    if (units.element[~running] == "dcline").any():
        for ends in map(list, dc_lines(network).values()):
            running[ends] = running[ends].all()
    slack &= running
    splits = bool((network.has_bus & ~live).any())
    return outage._replace(
        splits=splits,
        kind="split" if splits and outage.kind == "branch" else outage.kind,
        units=tuple(np.flatnonzero(~running).tolist()),
        dead=tuple(np.flatnonzero(~live).tolist()),
        slacks=() if (slack == units.slack).all() else tuple(np.flatnonzero(slack).tolist()),
    )


def load_by_part(network: Network, part: np.ndarray) -> np.ndarray:
    """In MW, for the parts that `islands` numbers. A dispatchable load counts in full, and rounding breaks no tie."""
    loads = network.units[network.is_load]
    dispatchable = np.bincount(loads.node.to_numpy(int), -loads.p_min_mw.to_numpy(), len(part))
    return np.bincount(part, network.nodes.load_mw.to_numpy() + dispatchable).round(6)


def areas(network: Network, outage: Outage) -> np.ndarray:
    """(areas, nodes) bool: the parts that go on after an outage. What an island loses joins its part with most load."""
    part, whole = islands(network, outage.branches), islands(network)
    dead, load = np.isin(np.arange(len(part)), outage.dead), load_by_part(network, part)[part]
    for island in np.unique(whole[dead]):
        live = np.flatnonzero((whole == island) & ~dead)
        part[(whole == island) & dead] = part[live[load[live].argmax()]]
    return part == np.unique(part)[:, None]
