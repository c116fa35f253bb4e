"""A study's `out_of_service`: one outage, whose aftermath becomes the base case."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from vscopf._util.errors import listed
from vscopf.core.devices import ON_BRANCHES, Regulator, Shunt
from vscopf.core.network import Network
from vscopf.core.outages import Group
from vscopf.core.study import StudyData
from vscopf.engine.injections import Numbers, lost_power, pickup
from vscopf.engine.islands import islands
from vscopf.engine.operating import as_given
from vscopf.engine.regulators.regulation import PLANT, is_of_a_converter
from vscopf.engine.system import System
from vscopf.formats.catalogue import FAMILIES
from vscopf.formats.names import with_names
from vscopf.formats.reading import regulator_frame
from vscopf.study.keys.fields import Fields
from vscopf.study.keys.outages import Elements, kind_in
from vscopf.study.keys.security import groups_of

KEY = "out_of_service"


class KeptRows(NamedTuple):
    """For each row of a table that is left, its row in the whole network's."""

    nodes: np.ndarray
    branches: np.ndarray
    units: np.ndarray


class OutOfService:
    """Takes the elements of the key out of a study's data, which is that of the `whole` network."""

    def __init__(self, whole: StudyData, fields: Fields) -> None:
        self._whole = whole
        self._where = f"{fields.where}: {KEY}"
        self._elements = Elements(whole.network)
        self._asked = groups_of(fields, "outages")
        groups = groups_of(fields, KEY)
        if kinds := [kind_in(group) for group in groups if kind_in(group)]:
            fields.refuse(KEY, f"has {kinds[0]!r}, which stands for many outages; name each element")
        self._outage = self._elements.outage_of(Group([name for each in groups for name in each.elements]), self._where)
        if self._outage.left_out:
            fields.refuse(KEY, self._outage.left_out)

        network, outage = whole.network, self._outage
        is_cut_off = np.isin(network.ends, outage.dead).any(axis=1)
        self.kept = KeptRows(
            nodes=np.setdiff1d(network.nodes.index, outage.dead),
            branches=np.setdiff1d(np.flatnonzero(~is_cut_off), outage.branches),
            units=np.setdiff1d(network.units.index, outage.units),
        )
        self._new_slacks = [row for row in outage.slacks if not network.units.slack[row]]

    def data(self) -> StudyData:
        """Without those elements. What the keys about outages say, and the regulation, are still to be derived."""
        whole, kept = self._whole, self.kept
        network = self._rest_of(self._rebalanced())
        source = FAMILIES[network.family].without(whole.network.source, whole.network, network)
        stress = whole.stress._replace(new_slacks=tuple(whole.network.units.bus[self._new_slacks].tolist()))
        if stress.sink is not None and stress.source is not None:
            follows_slack = np.array_equal(stress.source, whole.network.units.slack)
            supplying = network.units.slack.to_numpy(bool) if follows_slack else stress.source[kept.units]
            stress = stress._replace(sink=stress.sink[kept.nodes], source=supplying)
        taps = (tap for tap in whole.taps if tap.branch in kept.branches)
        lost_converters = {(each.bus, each.kind) for each in whole.network.listed_regulators() if self._is_lost(each)}
        return replace(
            whole,
            network=replace(network, source=source, notes=(*network.notes, *self._notes())),
            as_read=self._rest_of(whole.as_read),
            unedited=self._rest_of(whole.unedited),
            growth=None if whole.growth is None else whole.growth[:, kept.nodes],
            stress=stress,
            taps=tuple(tap._replace(branch=int(kept.branches.searchsorted(tap.branch))) for tap in taps),
            shunts=self._shunts([each for each in whole.shunts if (each.bus, each.kind) not in lost_converters]),
            fixed_shunts=self._shunts(list(whole.fixed_shunts)),
        )

    def renamed(self, groups: list[Group]) -> list[Group]:
        """Groups of the whole network's elements, without those that are out already."""
        network = self._whole.network
        left = {network.branch_ids[row] for row in self.kept.branches}
        left |= {" ".join(network.unit_ids[row].split()[:2]) for row in self.kept.units}  # a DC line, without its end
        names = {each.name for each in groups}
        found = []
        for group in groups:
            if kind_in(group) or " + ".join(group.elements) in names:
                found.append(group)
                continue
            lost = (self._elements.find(name, self._where.replace(KEY, "outages")) for name in group.elements)
            if elements := [element for each in lost for element in each.elements if element in left]:
                found.append(Group(elements, group.name))
        return found

    def _rebalanced(self) -> Network:
        """The whole network with the outputs and the slack that it has after the outage."""
        system = System(self._whole)
        point, network = as_given(system), self._whole.network.copy()
        units, nodes = network.units, network.nodes
        moved = pickup(Numbers(system), self._outage, point.p, system.loads.by_voltage(np.abs(point.voltage)))
        units["p_mw"] += np.ravel(moved) * network.base_mva
        part = islands(network, self._outage.branches)
        for row in self._new_slacks:
            node = units.node[row]
            if not units.regulates[row]:
                nodes.loc[node, "vm_pu"] = abs(point.voltage[0, node])
            # The formats take the first unit on a bus as its slack, and pandapower gives a generator the angle 0.
            is_able = (units.node == node) & (units.element == units.element[row]) & network.is_generator
            first = min(set(units.index[is_able]) - set(self._outage.units))
            units.loc[is_able, "regulates"] = True
            units.loc[first, "slack"] = True
            nodes.loc[part == part[node], "va_degree"] -= nodes.va_degree[node]
        return network

    def _rest_of(self, network: Network) -> Network:
        kept, network = self.kept, with_names(network)
        buses = network.buses[network.buses.node.isin(kept.nodes)]
        branches = network.branches.loc[kept.branches].reset_index(drop=True)
        units = network.units.loc[kept.units].reset_index(drop=True)
        new_node = kept.nodes.searchsorted
        return replace(
            network,
            buses=buses.assign(node=new_node(buses.node)),
            nodes=network.nodes.loc[kept.nodes].reset_index(drop=True),
            branches=branches.assign(from_node=new_node(branches.from_node), to_node=new_node(branches.to_node)),
            units=units.assign(node=new_node(units.node)),
            regulators=regulator_frame(list(self._regulators(network))),
        )

    def _regulators(self, network: Network) -> Iterator[Regulator]:
        for each in network.listed_regulators():
            if network.buses.node[each.bus] not in self.kept.nodes or self._is_lost(each):
                continue
            if each.kind not in ON_BRANCHES:
                yield each
            elif each.row in self.kept.branches:
                yield each._replace(row=int(self.kept.branches.searchsorted(each.row)))

    def _is_lost(self, regulator: Regulator) -> bool:
        """Whether it is a plant's or a converter's, and goes out with that."""
        units = self._whole.network.units
        on_its_bus = units[units.bus == regulator.bus]
        is_out = on_its_bus.index.isin(self._outage.units)
        if is_of_a_converter(regulator):
            return bool((is_out & (on_its_bus.end != "")).any())
        if regulator.kind != PLANT:
            return False
        is_its_own = (on_its_bus["index"] == regulator.row) & (on_its_bus.end == "")
        return bool(is_out.all() or (is_out & is_its_own).any())

    def _shunts(self, shunts: list[Shunt]) -> tuple[Shunt, ...]:
        nodes = self.kept.nodes
        return tuple(each._replace(node=int(nodes.searchsorted(each.node))) for each in shunts if each.node in nodes)

    def _notes(self) -> Iterator[str]:
        network, outage = self._whole.network, self._outage
        yield f"Out of service: {outage.label}."
        if outage.splits:
            system = System(self._whole)
            generation, load = np.multiply(lost_power(system, outage, system.units.p), network.base_mva)
            buses = listed(network.buses.index[network.buses.node.isin(outage.dead)])
            lost = f"{load:z.6g} MW of load and {generation:z.6g} MW of generation"
            yield f"That cuts off bus {buses}, so {lost} are left out."
        if void := [each.name or " + ".join(each.elements) for each in self._asked if not self.renamed([each])]:
            yield f"So these outages are not studied: {listed(void)}."
        for row in self._new_slacks:
            yield f"The plant at bus {network.units.bus[row]} becomes the slack, and keeps its reactive limits."
