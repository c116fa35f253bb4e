"""A study's [[regulators]], and what its network's regulators make of the set points and shunts."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from vscopf._util.errors import listed
from vscopf.core.devices import Regulator, Shunt
from vscopf.core.network import Network
from vscopf.engine.regulators.regulation import (
    BANK,
    FAST,
    PLANT,
    STATCOM,
    SVC,
    Regulation,
    is_meant_to_act,
    place_of,
)
from vscopf.formats.reading import regulator_frame
from vscopf.study.keys.fields import Fields

_MOST_MVAR = 9999.0  # in place of no limit, since the lower bound needs a finite range
_SAME_PU = 1e-4  # set points this close are no conflict


def with_regulator_keys(network: Network, fields: Fields, shunts: Sequence[Shunt]) -> Network:
    """The network with that key applied, and its regulators' set points in `vm_pu`. `shunts` are the study's."""
    given: dict[tuple[str, int], Regulator] = {}
    if "regulators" in fields:
        from vscopf.study.keys.regulator_entries import read_regulators

        given = read_regulators(network, fields)
    if not (given or len(network.regulators)):
        return network

    fixed = {each.bus for each in shunts if each.replaces} - {each.bus for each in shunts if each.low < each.high}
    own = [each for each in network.listed_regulators() if place_of(each) not in given]
    kept = [each for each in (*given.values(), *own) if not (each.kind == BANK and each.bus in fixed)]
    return _with_set_points(replace(network, regulators=regulator_frame(kept)), list(given.values()))


def _with_set_points(network: Network, given: list[Regulator]) -> Network:
    """Where several hold one bus, a plant on it decides, or else the first plant. Of a band, the nearest counts."""
    node = network.buses.node
    nodes = network.nodes.copy()
    units = network.units
    fast = [each for each in network.listed_regulators() if each.kind in FAST and is_meant_to_act(each, network)]
    from_afar = {node[each.bus] for each in fast if each.kind == PLANT and node[each.held_bus] != node[each.bus]}
    holding = units.node[units.regulates & (units.slack | (units.q_min_mvar < units.q_max_mvar))]
    settled = set(holding) - from_afar - {node[each.bus] for each in given if each.kind == PLANT}
    conflicts: dict[str, None] = {}
    for each in sorted(fast, key=lambda each: each.kind != PLANT):
        held = node[each.held_bus]
        target = float(np.clip(nodes.vm_pu[held], each.target_min, each.target_max))
        if held not in settled:
            nodes.loc[held, "vm_pu"] = target
        elif abs(target - nodes.vm_pu[held]) > _SAME_PU:
            conflicts[f"{each.held_bus} ({nodes.vm_pu[held]:.5g} pu)"] = None
        settled.add(held)
    if not conflicts:
        return replace(network, nodes=nodes)
    doubt = f"regulators have different set points for one bus, so all hold the same at bus {listed(conflicts)}"
    return replace(network, nodes=nodes, doubts=(*network.doubts, doubt))


def compensators(network: Network, shunts: Sequence[Shunt]) -> Iterator[Shunt]:
    """For the SVCs or STATCOMs of each bus: a shunt of their range, and a fixed one to take off their stored size."""
    replaced = {each.bus for each in shunts if each.replaces}
    by_place: dict[tuple[str, int], list[Regulator]] = {}
    for each in network.listed_regulators():
        if each.kind in (SVC, STATCOM) and is_meant_to_act(each, network):
            by_place.setdefault(place_of(each), []).append(each)
    for (kind, bus), devices in by_place.items():
        low, high, stored = np.sum([(each.low, each.high, each.setting) for each in devices], axis=0).tolist()
        node = int(network.buses.node[bus])
        if not network.slack[node]:
            yield Shunt(bus, node, max(low, -_MOST_MVAR), min(high, _MOST_MVAR), 0, False, kind, stored)
            if stored and bus not in replaced:
                yield Shunt(bus, node, -stored, -stored, 0, False)


def regulator_notes(regulation: Regulation) -> list[str]:
    """What a report should say of the slow regulators that stay where they are."""
    idle = regulation.not_holding(fast=False)
    if not idle:
        return []
    why = "Either another holds that bus already, or its voltage would not follow"
    return [f"A regulator that cannot hold its bus stays as it is: {listed(idle)}. {why}."]


def regulator_doubts(regulation: Regulation) -> list[str]:
    """The doubts about fast regulators that hold another bus than the network says."""
    moved = regulation.not_holding(fast=True)
    if not moved:
        return []
    return [f"the {listed(moved)} cannot move the voltage that it is to hold, so it holds that of its own bus instead"]
