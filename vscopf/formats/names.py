"""The names that a planner uses: a unit's bus and ID, such as '106 1', and a branch's buses and circuit, '40-41 2'.

A format that has its own identifiers, such as XIIDM, uses those. Where a file has none, the units in service on a bus,
and the branches in service between the same buses, count from 1.
"""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from typing import NoReturn

import numpy as np

from vscopf._util.errors import InputError, listed, warn
from vscopf.core.network import GENERATORS, Network

_BUSES_AND_ID = re.compile(r"(?:(?:gen|unit|bus|branch|line) )?(\d+(?:-\d+){0,2}) (?:(?:id|ckt|circuit) )?(\S+)")


def unit_names(network: Network) -> list[str]:
    """By unit: its name, or "" for one that is part of another element."""
    units = network.units
    if units.file_id.any():
        return units.file_id.tolist()
    return _numbered(units.bus.astype(str).where(units.element.isin(GENERATORS), ""))


def branch_names(network: Network) -> list[str]:
    """By branch: its name, or "" for one that joins no two buses. A transformer's windings share theirs."""
    if network.branches.file_id.any():
        return network.branches.file_id.tolist()
    buses: dict[str, list[str]] = {element: [] for element in network.branch_ids}
    label = network.nodes.label.to_numpy()
    for element, ends in zip(network.branch_ids, network.ends, strict=True):
        buses[element] += [str(int(each)) for each in label[ends[network.has_bus[ends]]]]
    places = ("-".join(each) if len(each) > 1 else "" for each in buses.values())
    name_of = dict(zip(buses, _numbered(places), strict=True))
    return [name_of[element] for element in network.branch_ids]


def _numbered(places: Iterable[str]) -> list[str]:
    count: Counter[tuple[str, ...]] = Counter()
    names = []
    for place in places:
        either_way = tuple(sorted(place.split("-")))
        count[either_way] += 1
        names.append(place and f"{place} {count[either_way]}")
    return names


def _comparable(name: str) -> str:
    """Without case, quotes and filling words, and with the buses in one order."""
    text = " ".join(re.sub(r"""['"]""", " ", name.lower()).split())
    if match := _BUSES_AND_ID.fullmatch(re.sub(r" ?[-–] ?", "-", text)):
        return f"{'-'.join(sorted(match[1].split('-')))} {match[2]}"
    return text


def is_of_a_unit(name: str) -> bool:
    """Whether it has the form of a bus and an ID."""
    return bool(re.fullmatch(r"\d+ \S+", _comparable(name)))


def with_names(network: Network, offset: int = 0) -> Network:
    """The network with a `file_id` for every unit and branch, so that these outlast a change of their order.

    `offset` is added to the bus numbers in the names.
    """
    units = network.units.assign(file_id=[_moved(name, offset) for name in unit_names(network)])
    branches = network.branches.assign(file_id=[_moved(name, offset) for name in branch_names(network)])
    return replace(network, units=units, branches=branches)


def _moved(name: str, offset: int) -> str:
    if not (offset and (match := _BUSES_AND_ID.fullmatch(name))):
        return name
    return f"{'-'.join(str(int(bus) + offset) for bus in match[1].split('-'))} {match[2]}"


class PlannersNames:
    """Finds the rows of a network's tables that have a name. vscopf's own names, such as 'line 4', are never one."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._own = {*network.unit_ids, *network.branch_ids}
        self._units = _rows_by_name(unit_names(network))
        self._branches = _rows_by_name(branch_names(network))
        self._wholes = _rows_by_name(network.branches.part_of)

    def warn_if_hidden(self, given: str, where: str) -> None:
        """If the file calls one element just as vscopf calls another."""
        name, network = _comparable(given), self._network
        if name not in self._own:
            return
        file_ids = [*network.units.file_id, *network.branches.file_id]
        pairs = zip(file_ids, [*network.unit_ids, *network.branch_ids], strict=True)
        if hidden := [own for file_id, own in pairs if file_id == given and own != name]:
            warn(f"{where}: {given!r} is taken as vscopf's own {name!r}. What the file calls so is {hidden[0]!r}")

    def unit(self, name: str, where: str) -> int | None:
        """The row of the unit, if there is one."""
        rows = [] if name in self._own else self._units.get(_comparable(name), [])
        _refuse_several([self._network.unit_ids[row] for row in rows], name, where)
        return rows[0] if rows else None

    def branch(self, name: str, where: str) -> list[int]:
        """The rows of the line or transformer, if there is one."""
        if name in self._own:
            return []
        rows = self._branches.get(_comparable(name), [])
        ends = self._network.ends[rows]
        are_windings = len(np.unique(ends)) == len(rows) + 1  # they all meet in one star point
        if not are_windings:
            _refuse_several([self._network.branch_ids[row] for row in rows], name, where)
        rows = rows or self._wholes.get(_comparable(name), [])
        if not rows and (match := re.fullmatch(r"([\d-]+-\d+) \S+", _comparable(name))):
            self._refuse_circuit(match[1], name, where)
        return rows

    def _refuse_circuit(self, buses: str, name: str, where: str) -> NoReturn:
        circuits = [each.partition(" ")[2] for each in (*self._branches, *self._wholes) if each.startswith(f"{buses} ")]
        hint = f"those buses have circuit {listed(circuits)}" if circuits else "no branch in service joins those buses"
        raise InputError(f"{where}: {name!r} is not in service in {self._network.origin}; {hint}")


def _rows_by_name(names: Iterable[str]) -> dict[str, list[int]]:
    rows: dict[str, list[int]] = {}
    for row, name in enumerate(names):
        if name:
            rows.setdefault(_comparable(name), []).append(row)
    return rows


def _refuse_several(elements: list[str], name: str, where: str) -> None:
    if len(elements) > 1:
        choices = " or ".join(map(repr, elements))
        raise InputError(f"{where}: {len(elements)} elements are called {name!r}; name one as {choices}")
