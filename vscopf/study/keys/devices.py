"""A study's [[taps]] and [[shunts]]."""

import numpy as np
import pandas as pd

from vscopf.core.devices import Shunt, Tap
from vscopf.core.network import Network, bus_pair
from vscopf.formats.reading import TAP_RATIOS
from vscopf.study.keys.fields import Fields
from vscopf.study.keys.units import branch_rows, bus_of

TAP_KEYS = ("branch", "min", "max", "positions")
SHUNT_KEYS = ("bus", "mvar", "min_mvar", "max_mvar", "positions", "replace")
_MAX_POSITIONS = 10_000
_SAME_MVAR = 1e-6


def _range(entry: Fields, low: str, high: str) -> tuple[float, float, int]:
    if entry.number(low) > entry.number(high):
        entry.refuse(low, f"is above {high} = {entry.number(high):g}")
    return entry.number(low), entry.number(high), entry.integer("positions", 0, least=2, most=_MAX_POSITIONS)


def read_taps(entries: list[Fields], network: Network) -> tuple[Tap, ...]:
    """Each branch may be listed once."""
    taps: dict[int, Tap] = {}
    for entry in entries:
        tap = read_tap(entry, network)
        if taps.setdefault(tap.branch, tap) is not tap:
            entry.refuse("branch", "is listed twice")
    return tuple(taps.values())


def read_tap(entry: Fields, network: Network) -> Tap:
    """A tap, with the range that the entry gives, or else the network's."""
    name = entry.get("branch", str, 'a name such as "6-9" or "trafo 2"')
    rows = branch_rows(network, name, entry.where)
    table = network.branches
    row = min(rows, key=lambda row: (bool(table.tap_fault[row]), not table.tap_min[row] < table.tap_max[row]))
    branch = network.branches.loc[row]
    if branch.tap_fault:
        entry.refuse("branch", f"cannot have its tap controlled: {branch.tap_fault}")
    side = max(branch.tap_side, 0)
    if pair := bus_pair(name):
        side = int(network.buses.node[pair[0]] == branch.to_node)
        if branch.tap_side not in (-1, side):
            entry.refuse("branch", f'has its tap changer on the other side; write "{pair[1]}-{pair[0]}"')
    if "min" in entry or "max" in entry:
        low, high, positions = _range(entry, "min", "max")
        if not TAP_RATIOS[0] <= low <= high <= TAP_RATIOS[1]:
            entry.refuse(
                "min" if low < TAP_RATIOS[0] else "max", "must be a ratio near 1, not a position or a percentage"
            )
    elif branch.tap_min < branch.tap_max:
        low, high = branch.tap_min, branch.tap_max
        positions = entry.integer("positions", int(branch.tap_positions), least=2, most=_MAX_POSITIONS)
    else:
        entry.refuse("branch", "has no tap range in the network; give min, max and, if it is stepped, positions")
    label = network.branch_labels[row] if not branch.winding else network.branch_ids[row]
    return Tap(label, row, int(side), float(branch.tap_ratio), float(low), float(high), positions)


def read_shunt(entry: Fields, network: Network) -> Shunt:
    """A shunt, which is fixed or switched."""
    bus, replaces = bus_of(entry, network), entry.get("replace", bool, "true or false", False)
    if replaces and np.isnan(network.buses.shunt_mvar[bus]):
        entry.refuse("replace", f"is not possible: a shunt on bus {bus} has a step table")
    if "mvar" in entry and any(key in entry for key in ("min_mvar", "max_mvar", "positions")):
        entry.refuse("mvar", "is for a fixed shunt, so it cannot go with min_mvar, max_mvar or positions")
    size = _range(entry, "mvar", "mvar") if "mvar" in entry else _range(entry, "min_mvar", "max_mvar")
    return Shunt(bus, int(network.buses.node[bus]), *size, replaces)


def with_shunts(network: Network, nodes: pd.DataFrame, shunts: list[Shunt]) -> pd.DataFrame:
    """The `nodes` with the fixed shunts, and without those that are replaced."""
    for bus in {shunt.bus for shunt in shunts if shunt.replaces}:
        for size in ("shunt_mw", "shunt_mvar"):
            nodes.loc[network.buses.node[bus], size] -= network.buses[size][bus]
    for shunt in shunts:
        if shunt.low == shunt.high:
            nodes.loc[shunt.node, "shunt_mvar"] += shunt.low
    return nodes


def with_stored_sizes(shunts: list[Shunt], network: Network) -> list[Shunt]:
    """The switched shunts that replace a bus's own start at its size, and fill up in their order.

    A shunt that the network does not call switched is taken over only if all such can be. Otherwise the study has
    other equipment than the network, and that starts at 0.
    """
    is_fixed = {each.bus for each in shunts if each.replaces and each.low == each.high}
    left = {
        each.bus: network.buses.shunt_mvar[each.bus] for each in shunts if each.replaces and each.bus not in is_fixed
    }
    started = []
    for each in shunts:
        stored = 0.0
        if each.replaces and each.bus in left:
            stored = float(np.clip(left[each.bus], each.low, each.high))
            left[each.bus] -= stored
        started.append(each._replace(stored=stored))

    switched = set(network.regulators.bus[network.regulators.kind == "shunt"])
    if all(abs(rest) < _SAME_MVAR for bus, rest in left.items() if bus not in switched):
        return started
    return [new if new.bus in switched else old for old, new in zip(shunts, started, strict=True)]
