"""Outages: which elements are lost, and what is left of the network afterwards."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from vscopf._util.errors import InputError, suggest
from vscopf.model.network import GENERATORS, Network

ALL, UNITS, SPLITS = "all", "units", "splits"  # words that stand for every outage of a kind
KINDS = {
    "branch": "of a branch",
    "unit": "of a unit",
    "split": "splitting the network",
    "group": "of a group",
}
# Why an outage is listed but not studied.
SPLITS_THE_NETWORK, SKIPPED, NO_UNIT_LEFT = "splits the network", "skipped", "leaves no unit to be the slack"


class Outage(NamedTuple):
    """The loss of one element or of a group. The numbers are rows of the network's tables."""

    name: str  # such as 'line 4' or 'gen 2'
    buses: str  # such as '6-9' or '13'
    kind: str = ""  # one of KINDS
    branches: tuple[int, ...] = ()
    units: tuple[int, ...] = ()  # lost, or cut off
    dead: tuple[int, ...] = ()  # nodes that are cut off from the part that goes on
    slacks: tuple[int, ...] = ()  # the slack units afterwards, if they are not the same as before
    left_out: str = ""

    @property
    def label(self) -> str:
        """For people."""
        return f"{self.buses} ({self.name})" if self.buses else self.name

    @property
    def splits(self) -> bool:
        """Whether it cuts a bus off from every slack."""
        return bool(self.dead)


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
        rows = np.flatnonzero(network.units.element.isin(GENERATORS)).tolist()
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
    )
    return [_aftermath(network, together)]


def _element(network: Network, name: str, where: str) -> Outage:
    if name in network.unit_ids and name.startswith(GENERATORS):
        return _unit(network, network.unit_ids.index(name))
    if name.startswith(GENERATORS):
        units = ", ".join(network.unit_ids[:20])
        raise InputError(f"{where}: {name!r} is not a unit in service in {network.origin}; it has {units}")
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


def _terminals(network: Network, rows: list[int]) -> list[tuple[int, int]]:
    """The (row, node) of each terminal of an element that is connected to a bus."""
    return [(row, node) for row in rows for node in network.ends[row] if network.has_bus[node]]


def _branch(network: Network, rows: list[int]) -> Outage:
    terminals = _terminals(network, rows)
    # The last winding of a three-winding transformer stays, without current, so that its star point has a voltage.
    out = tuple(row for row, _ in terminals[:-1])
    buses = "-".join(network.nodes.label.iat[node] for _, node in terminals)
    return Outage(network.branch_ids[rows[0]], buses, "branch", branches=out)


def _unit(network: Network, row: int) -> Outage:
    return Outage(network.unit_ids[row], str(network.units.bus[row]), "unit", units=(row,))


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

    units, node = network.units, network.units.node.to_numpy()
    running = ~np.isin(np.arange(len(units)), outage.units)
    slack = units.slack.to_numpy() & running
    able = running & units.regulates.to_numpy() & units.element.isin(["gen", "ext_grid"]).to_numpy()
    live, whole = np.ones(len(part), bool), islands(network)
    for island in np.unique(whole[~np.isin(part, part[node[slack]])]):
        # Of the parts that have a unit to balance them, the one with most load goes on.
        inside = whole == island
        candidates = np.unique(part[node[able & inside[node]]])
        if not len(candidates):
            return outage._replace(left_out=NO_UNIT_LEFT)
        main = part == candidates[np.bincount(part, network.nodes.load_mw)[candidates].argmax()]
        if (slack & main[node]).any():
            live[inside] = np.isin(part, part[node[slack]])[inside]
        else:
            live[inside] = main[inside]
            heirs = np.flatnonzero(able & main[node])
            slack[heirs[units.p_max_mw.to_numpy()[heirs].argmax()]] = True

    slack &= live[node]
    return outage._replace(
        kind="split" if outage.kind == "branch" else outage.kind,
        units=tuple(np.flatnonzero(~(running & live[node])).tolist()),
        dead=tuple(np.flatnonzero(~live).tolist()),
        slacks=() if (slack == units.slack).all() else tuple(np.flatnonzero(slack).tolist()),
    )
