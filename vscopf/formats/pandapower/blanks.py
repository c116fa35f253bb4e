"""Blank pandapower nets and rows. Each is created once, because a copy is several times quicker to make."""

import copy
from functools import cache
from typing import Any

import numpy as np
import pandas as pd


def empty_net() -> Any:
    """What `pandapower.create_empty_network()` gives."""
    return copy.deepcopy(_empty())


def plain_rows(element: str, count: int) -> pd.DataFrame:
    """A table of "load", "gen" or "ext_grid" with `count` rows, each with pandapower's defaults."""
    return _one_of_each()[element].take(np.zeros(count, int)).reset_index(drop=True)


@cache
def _empty() -> Any:
    import pandapower as pp

    return pp.create_empty_network()


@cache
def _one_of_each() -> Any:
    import pandapower as pp

    net = empty_net()
    bus = pp.create_bus(net, 1.0)
    pp.create_load(net, bus, 0.0)
    pp.create_gen(net, bus, 0.0)
    pp.create_ext_grid(net, bus)
    return net
