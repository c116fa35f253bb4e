"""Single outages of branches and units."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from vscopf._util.errors import InputError
from vscopf.model.network import Network, supplied

ALL = "all"


class Outage(NamedTuple):
    """The loss of one element."""

    name: str  # such as 'line 4' or 'gen 2'
    buses: str  # such as '6-9' or '13'
    branches: tuple[int, int] = (-1, -1)  # rows of the network's branches
    unit: int = -1  # row of its units
    splits: bool = False  # it cuts a bus off from every slack

    @property
    def label(self) -> str:
        """For people."""
        return f"{self.buses} ({self.name})" if self.buses else self.name


INTACT = Outage("intact", "")


def find_outages(network: Network, wanted: Sequence[str], where: str) -> tuple[Outage, ...]:
    """The outages named in `wanted`, where 'all' stands for every line and transformer."""
    found: dict[str, Outage] = {}
    for name in wanted:
        text = " ".join(name.lower().split())
        if text == ALL:
            branches = network.branches[~network.branches.element.isin(["xward", "switch"])]
            groups = sorted(rows.tolist() for rows in branches.groupby(["element", "index"]).groups.values())
            outages = [_branch_outage(network, rows) for rows in groups if _closed(network, rows)[1:]]
        elif text in network.unit_ids:
            outages = [_unit_outage(network, network.unit_ids.index(text), where)]
        elif text.startswith(("gen", "sgen", "ext_grid")):
            units = ", ".join(network.unit_ids[:20])
            raise InputError(f"{where}: {name!r} is not a unit in service in {network.origin}; it has {units}")
        else:
            rows = network.find_branch(name, where)
            if not _closed(network, rows)[1:]:
                raise InputError(f"{where}: {name!r} is already open at one end")
            outages = [_branch_outage(network, rows)]
        found |= {outage.name: outage for outage in outages}
    return tuple(found.values())


def _closed(network: Network, rows: list[int]) -> list[tuple[int, int]]:
    """The (row, node) of each terminal of an element that is connected to a bus."""
    return [(row, node) for row in rows for node in network.ends[row] if network.has_bus[node]]


def _branch_outage(network: Network, rows: list[int]) -> Outage:
    terminals = _closed(network, rows)
    # The last winding of a three-winding transformer stays, without current, so that its star point has a voltage.
    out = [row for row, _ in terminals[:-1]]
    splits = not supplied(np.delete(network.ends, out, axis=0), network.slack).all()
    buses = "-".join(network.nodes.label.iat[node] for _, node in terminals)
    return Outage(network.branch_ids[rows[0]], buses, (out[0], out[1] if out[1:] else -1), splits=splits)


def _unit_outage(network: Network, unit: int, where: str) -> Outage:
    if network.units.slack[unit]:
        raise InputError(f"{where}: {network.unit_ids[unit]} is the slack, which makes up for the others' outages")
    return Outage(network.unit_ids[unit], str(network.units.bus[unit]), unit=unit)
