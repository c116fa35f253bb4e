"""A study's [[loads]], `load_scale` and `generation_scale`."""

from dataclasses import replace

import pandas as pd

from vscopf._util.errors import listed
from vscopf.core.network import LOAD_SHARES, Network
from vscopf.study.keys.fields import Fields
from vscopf.study.keys.units import bus_of

LOAD_KEYS = ("loads", "load_scale")
_PARTS = ("current", "impedance")
_POWERS = {"p_mw": "mw", "q_mvar": "mvar"}
_PERCENTS = tuple(f"{part}{of}_percent" for part in _PARTS for of in ("", "_q"))


def with_loads(network: Network, fields: Fields) -> Network:
    """The network with the entries applied in their order, and then the scale. A load's parts keep their shares."""
    if not any(key in fields for key in LOAD_KEYS):
        return network
    nodes, sized = network.nodes.copy(), set()
    for entry in fields.tables("loads", ("bus", *_POWERS, *_PERCENTS)):
        is_sized = any(key in entry for key in _POWERS)
        rows = [network.buses.node[bus_of(entry, network)]] if is_sized or "bus" in entry else list(nodes.index)
        if is_sized and len(joined := network.buses.index[network.buses.node == rows[0]]) > 1:
            shared = f"load_mw and load_mvar in row {rows[0]} of study.network.nodes"
            entry.refuse("bus", f"is one of the joined buses {listed(joined)}, whose loads count as one; edit {shared}")
        for key, unit in _POWERS.items():
            if key in entry:
                if (rows[0], key) in sized:
                    entry.refuse(key, "is the second for that bus; each replaces its load, so give their sum")
                sized.add((rows[0], key))
                old, parts = nodes.at[rows[0], f"load_{unit}"], [f"{part}_{unit}" for part in _PARTS]
                nodes.loc[rows, parts] *= entry.number(key) / old if old else 0.0
                nodes.loc[rows, f"load_{unit}"] = entry.number(key)
        if not is_sized or any(key in entry for key in _PERCENTS):
            _set_parts(nodes, rows, entry)
    if (scale := fields.number("load_scale", 1)) <= 0:
        fields.refuse("load_scale", "must be positive")
    nodes[["load_mw", "load_mvar", *LOAD_SHARES]] *= scale
    return replace(network, nodes=nodes)


def with_generation_scale(network: Network, fields: Fields) -> Network:
    """The network with the active power of each generator multiplied. Their limits stay."""
    if "generation_scale" not in fields:
        return network
    p_mw = network.units.p_mw
    scaled = p_mw.mask(network.is_generator, p_mw * fields.number("generation_scale", least=0))
    return replace(network, units=network.units.assign(p_mw=scaled))


def _set_parts(nodes: pd.DataFrame, rows: list[int], entry: Fields) -> None:
    of_p = [entry.number(f"{part}_percent", 0, least=0) for part in _PARTS]
    of_q = [entry.number(f"{part}_q_percent", same, least=0) for part, same in zip(_PARTS, of_p, strict=True)]
    for unit, of, percents in ("mw", "", of_p), ("mvar", "_q", of_q):
        if sum(percents) > 100:
            key = next(key for part in _PARTS[::-1] if (key := f"{part}{of}_percent") in entry)
            entry.refuse(key, f"makes the parts of the load add up to {sum(percents):g}%")
        for part, percent in zip(_PARTS, percents, strict=True):
            nodes.loc[rows, f"{part}_{unit}"] = nodes.loc[rows, f"load_{unit}"] * percent / 100
