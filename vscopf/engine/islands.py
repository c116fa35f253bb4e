"""What an outage leaves of the network: the parts that are cut off, and the slack of each part that goes on."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from vscopf.core.network import Network
from vscopf.core.outages import NO_UNIT_LEFT, Outage


def dc_lines(network: Network) -> dict[str, tuple[int, ...]]:
    """By name, such as 'dcline 1': the units that are its two ends."""
    ends = network.units[network.units.element == "dcline"]
    return {f"dcline {index}": tuple(rows.tolist()) for index, rows in ends.groupby("index").groups.items()}


def islands(network: Network, without: Sequence[int] = ()) -> np.ndarray:
    """(nodes,): a number that the nodes of each connected part share, once the branches `without` are out."""
    near, far = np.delete(network.ends, list(without), axis=0).T
    links = sp.coo_array((np.ones(len(near)), (near, far)), shape=(len(network.nodes),) * 2)
    return connected_components(links, directed=False)[1]


def aftermath(network: Network, outage: Outage) -> Outage:
    """The outage with what follows from it: the nodes and units that are cut off, and the new slack."""
    part = islands(network, outage.branches)
    if not outage.units and np.isin(part, part[network.slack]).all():
        return outage

    units = network.units
    node = network.units.node.to_numpy()
    whole = islands(network)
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
        new_slack = candidates[0]
        if not slack[new_slack]:
            slack[new_slack] = True
            live[inside] = (part == part[node[new_slack]])[inside]

    running &= live[node]
    if (units.element[~running] == "dcline").any():
        for ends in map(list, dc_lines(network).values()):
            running[ends] = running[ends].all()
    slack &= running
    splits = any(not _is_inside(network, each) for each in np.flatnonzero(network.has_bus & ~live).tolist())
    return outage._replace(
        splits=splits,
        kind="split" if splits and outage.kind == "branch" else outage.kind,
        units=tuple(np.flatnonzero(~running).tolist()),
        dead=tuple(np.flatnonzero(~live).tolist()),
        slacks=() if (slack == units.slack).all() else tuple(np.flatnonzero(slack).tolist()),
    )


def _is_inside(network: Network, node: int) -> bool:
    """Whether a bus only joins the parts of one line or transformer."""
    wholes = network.branches.part_of[(network.ends == node).any(axis=1)]
    is_busy = network.nodes.load_mw[node] or network.nodes.fixed_mw[node] or (network.units.node == node).any()
    return len(wholes) > 1 and wholes.all() and wholes.nunique() == 1 and not is_busy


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
