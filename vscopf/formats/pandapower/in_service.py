"""Taking elements of a pandapower net out of service."""

from typing import Any

import pandas as pd

from vscopf.core.network import Network
from vscopf.formats.pandapower.regulators import plain_net


def net_without(source: Any, whole: Network, rest: Network) -> Any:
    """A copy of the net of the `whole` network, in which only the `rest` is in service."""
    net = plain_net(source)  # the loads go on drawing what they did
    for element, index in _elements(whole) - _elements(rest):
        net[element].loc[index, "closed" if element == "switch" else "in_service"] = False
    net.bus.loc[whole.buses.index.difference(rest.buses.index), "in_service"] = False
    net.gen.loc[rest.units["index"][rest.units.slack & (rest.units.element == "gen")], "slack"] = True
    return net


def _elements(network: Network) -> set[tuple[str, int]]:
    table = pd.concat([network.units, network.branches])
    return set(zip(table.element, table["index"], strict=True))
