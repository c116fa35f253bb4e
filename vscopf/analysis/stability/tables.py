"""The tables that a margin has of its outages, and the bus numbers that its tables use."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from vscopf.core.network import Network
from vscopf.core.outages import Outage
from vscopf.report.tables import LIMIT_COLUMNS

OUTAGE_COLUMNS = [
    *("buses", "margin", "stop", "weakest"),
    *("loading_percent", "heaviest", "vm_min", "vm_max", "lost_load_mw", "lost_generation_mw", "shortfall_mw"),
]


class Survey(NamedTuple):
    """See the fields of `Margin` with the same names."""

    outages: pd.DataFrame
    limits: pd.DataFrame
    worst: Outage


def no_outages() -> pd.DataFrame:
    """The outage table of a study without outages."""
    return pd.DataFrame(np.empty((0, len(OUTAGE_COLUMNS))), pd.Index([], name="outage"), OUTAGE_COLUMNS)


def no_limits() -> pd.DataFrame:
    """The table of limits after outages, of a study without any."""
    index = pd.MultiIndex([[], []], [[], []], names=["limit", "at"])
    return pd.DataFrame(np.empty((0, len(LIMIT_COLUMNS) + 1)), index, [*LIMIT_COLUMNS, "outage"])


def bus_numbers(network: Network) -> np.ndarray:
    """By node: the bus of a unit on it, else its first bus, else -1."""
    numbers = np.full(len(network.nodes), -1)
    numbers[network.buses.node.to_numpy()[::-1]] = network.buses.index[::-1]
    numbers[network.units.node] = network.units.bus
    return numbers
